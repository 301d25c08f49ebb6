"""Compiled programs, kept between processes under a key that needs no tracing.

JAX's own cache is a global setting, and its key is the traced program, which takes longer to make
than everything else in a warm start. This key is the package's source, the machine, and the
program's static description. Whatever goes wrong here is only a miss.
"""

import hashlib
import importlib.metadata
import os
import pickle
import platform
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from smnp_jax import cache_folder, source
from smnp_jax.files import replacing

_CHECKSUM = 32  # bytes. Running a damaged program could crash the process.


def _describe(value: Any) -> Any:
    """Return a description that is the same in every process. Others' functions have none."""
    if isinstance(value, tuple):
        return [_describe(item) for item in value]
    if isinstance(value, partial):
        return _describe((value.func, value.args, tuple(value.keywords.items())))
    if not callable(value):
        return value
    if not value.__module__.startswith("smnp_jax."):
        raise LookupError(value)
    captured = tuple(cell.cell_contents for cell in getattr(value, "__closure__", None) or ())
    return value.__module__, value.__qualname__, _describe(captured)


@cache
def _installation() -> str:
    """Fingerprint the package's source, the libraries and the processor."""
    abilities = platform.processor
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        abilities = next(line for line in lines if line.startswith(("flags", "Features"))).strip
    device = jax.devices()[0]
    parts = [abilities(), platform.machine(), platform.python_version(), np.__version__]
    parts += [jax.__version__, jaxlib.__version__, importlib.metadata.version("optax")]
    parts += [device.device_kind, device.client.platform_version, str(source.AT_IMPORT)]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def entry(description: tuple[object, ...]) -> Path | None:
    """Return where a program belongs, if it can be kept."""
    settings = jax.config.values
    if jax.process_count() > 1 or not settings["jax_enable_compilation_cache"]:
        return None
    if (folder := cache_folder.usable(settings["jax_compilation_cache_dir"])) is None:
        return None
    if source.AT_IMPORT is None or source.fingerprint() != source.AT_IMPORT:
        return None  # upgraded since, so this process may hold modules of both versions
    try:
        parts = [_describe(description), _installation(), sorted(settings.items())]
    except (LookupError, OSError):
        return None
    key = hashlib.sha256(repr([parts, os.getenv("XLA_FLAGS"), jax.device_count()]).encode())
    return folder / f"{cache_folder.PREFIX}{key.hexdigest()}"


def fetch(path: Path | None, devices: Sequence[jax.Device]) -> PyTree:
    """Return the stored program, or None."""
    try:
        if path is None or not cache_folder.is_private(path):
            return None
        content = path.read_bytes()
        if hashlib.sha256(content[_CHECKSUM:]).digest() != content[:_CHECKSUM]:
            return None
        with suppress(OSError):
            path.touch()
        # Lowering would have loaded the linear algebra routines that the program calls.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))
        stored = pickle.loads(content[_CHECKSUM:])
        return serialize_executable.deserialize_and_load(*stored, execution_devices=devices)  # type: ignore[misc]
    except Exception:
        return None


def store(path: Path | None, compiled: Any) -> PyTree:
    """Keep a program if that is possible, and return it."""
    if path is not None:
        with suppress(Exception):
            content = pickle.dumps(serialize_executable.serialize(compiled))
            path.unlink(missing_ok=True)  # or the new file would inherit a mode that is too open
            with replacing(path, 0o600) as scratch:
                scratch.write_bytes(hashlib.sha256(content).digest() + content)
            cache_folder.trim(path.parent)
    return compiled
