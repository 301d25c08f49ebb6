"""Atomic writes: a file is either its old self or complete, whenever the process dies."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from smnp_jax.errors import InputError

PathLike = str | os.PathLike[str]
# Real tables pack 5 to 50 times. A gibibyte of text is some 30 million rows.
_MOST_RATIO, _ALWAYS_ALLOWED, _MOST_UNPACKED = 200, 2**27, 2**30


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


def expansion_limit(packed: int) -> int:
    """Return the most bytes that a file of this size may unpack to, or declare."""
    return min(max(_MOST_RATIO * packed, _ALWAYS_ALLOWED), max(_MOST_UNPACKED, 2 * packed))


def require_expansion(size: float, packed: int, what: str, remedy: str) -> None:
    if size > (limit := expansion_limit(packed)):
        raise InputError(
            f"{what} more than {limit / 2**20:,.0f} MiB, the limit for a file of its size. {remedy}"
        )


def _inherit(scratch: Path, target: Path) -> None:
    """Give a file another's mode and group. If the group cannot be kept, it gets no access."""
    try:
        old = target.stat()
    except FileNotFoundError:
        return
    mode = stat.S_IMODE(old.st_mode)
    try:
        if old.st_gid != scratch.stat().st_gid:
            os.chown(scratch, -1, old.st_gid)
    except OSError:
        mode &= ~stat.S_IRWXG
    with suppress(OSError):  # some network and FAT file systems have no modes
        scratch.chmod(mode)


@contextmanager
def replacing(path: PathLike, mode: int = 0o666) -> Iterator[Path]:
    """Yield a scratch path, which replaces `path` once the block has written it.

    An existing file keeps its permissions. A new one gets `mode`, less the umask.
    """
    target = require_writable(path).resolve()
    scratch = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        scratch.unlink(missing_ok=True)
        # The scratch file is never more open than the one that it replaces, even while empty.
        scratch.touch(mode=0o600 if target.exists() else mode, exist_ok=False)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        _inherit(scratch, target)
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
