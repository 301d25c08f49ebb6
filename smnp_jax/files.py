"""Atomic writes: a file is either its old self or complete, whenever the process dies."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from smnp_jax.errors import InputError

PathLike = str | os.PathLike[str]


def require_writable(path: PathLike) -> Path:
    """Refuse a path that cannot be written, so that no long run ends in that discovery."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"'{path}' is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise InputError(f"The folder '{target.parent}' does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"The folder '{target.parent}' is not writable. Choose another.")
    return target


def require_file(path: PathLike) -> Path:
    """Refuse a path that is not a file."""
    if not (source := Path(path).expanduser()).is_file():
        raise InputError(f"There is no file '{path}'. Check its name and folder.")
    return source


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which replaces `path` once the block has written it."""
    target = require_writable(path).resolve()
    scratch = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as scratch:
        scratch.write_bytes(text.encode())


def require_format(path: PathLike, kind: str, name: object, version: object, newest: int) -> None:
    """Refuse a file of another kind, or from a later release."""
    if name != f"smnp-jax {kind}" or not str(version).isdigit():
        found = f"an {name}" if str(name).startswith("smnp-jax ") else "another program's file"
        raise InputError(f"'{path}' is {found}, not an smnp-jax {kind}. Check the file's name.")
    if int(str(version)) > newest:
        raise InputError(
            f"'{path}' has {kind} format {version}, which is newer than this release's "
            f"{newest}. Upgrade smnp-jax to open it."
        )
