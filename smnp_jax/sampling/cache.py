"""Compiled programs, kept in JAX's compilation cache under a key that needs no tracing.

JAX's own key is the traced program, and tracing takes longer than everything else in a warm start
(`benchmarks/startup.py`). This key is the package's source, the machine, and the program's
static description. Like JAX's own entries these are executable code, so the folder must be trusted.
"""

import hashlib
import os
import pickle
import platform
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from smnp_jax.errors import InputError
from smnp_jax.files import replacing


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
    captured = tuple(cell.cell_contents for cell in value.__closure__ or ())
    return value.__module__, value.__qualname__, _describe(captured)


def entry(description: tuple[Any, ...]) -> Path | None:
    """Return where a program for one CPU device belongs, if the user has set up a cache."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not folder or "://" in folder or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        abilities = next(line for line in lines if line.startswith(("flags", "Features")))
        parts = [_describe(description), abilities, sorted(jax.config.values.items())]
    except (LookupError, OSError, StopIteration):
        return None  # JAX's own cache still serves
    parts += [jax.__version__, np.__version__, platform.python_version(), os.getenv("XLA_FLAGS")]
    key = hashlib.sha256(repr(parts).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        key.update(source.read_bytes())
    return Path(folder) / f"smnp-{key.hexdigest()}"


def fetch(path: Path | None) -> Any:
    """Return the stored program, or None. A damaged entry is only a miss."""
    if path is None or not path.exists():
        return None
    try:
        # Lowering would have loaded the linear algebra routines that the program calls.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))
        return serialize_executable.deserialize_and_load(*pickle.loads(path.read_bytes()))
    except Exception:
        return None


def store(path: Path | None, compiled: Any) -> Any:
    """Keep a program if that is possible, and return it."""
    if path is not None:
        with suppress(OSError, InputError, ValueError, jax.errors.JaxRuntimeError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as scratch:
                scratch.write_bytes(pickle.dumps(serialize_executable.serialize(compiled)))
    return compiled
