"""A run as named arrays, and the file that keeps them safe while it goes on."""

import hashlib
import json
import math
import sys
import time
import zipfile
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from smnp_jax.errors import InputError, warn
from smnp_jax.files import PathLike, replacing, require_expansion, require_format, require_writable
from smnp_jax.model.draws import PARTS, Draws
from smnp_jax.model.parameters import Parameters
from smnp_jax.samplers.protocol import NEWER_FIELDS, STORED_NAMES
from smnp_jax.samplers.running.compilation import resized
from smnp_jax.samplers.running.run import Run, join
from smnp_jax.samplers.running.threads import agree, is_alone

FORMAT_VERSION = 4
_FIRST_WITH_ORIGINS = 3
_NEWER = ("alternatives", "outside")  # settings that older files do not state
Arrays = dict[str, np.ndarray]
_DAMAGE = OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile
_LONGEST_HEADER = 2**24  # bytes, far more than any settings take
_LEAST_GAP = 2.0  # seconds between writes
_MOST_OVERHEAD = 0.03  # the share of the time that writing may take


def _name(prefix: str, path: tuple[object, ...]) -> str:
    fields = jax.tree_util.keystr(path, simple=True, separator=".").split(".")
    return ".".join([prefix, *(STORED_NAMES.get(field, field) for field in fields)])


def flatten(prefix: str, tree: PyTree) -> Arrays:
    """Name each array by its path in the tree."""
    return {_name(prefix, path): np.asarray(x) for path, x in jax.tree.leaves_with_path(tree)}


def unflatten(prefix: str, arrays: Mapping[str, np.ndarray], like: PyTree) -> PyTree:
    """Undo `flatten`, given the shapes of one lane.

    Arrays are padded or cut to those shapes, since rows and households are padded, and a lattice's
    dimension may differ between releases. A field that is newer than the file is zero.
    """
    stored = under(prefix, arrays)
    (lanes,) = {
        stored[name].shape[: stored[name].ndim - x.ndim]
        for path, x in jax.tree.leaves_with_path(like)
        if (name := _name(prefix, path).removeprefix(f"{prefix}.")) in stored
    }

    def read(path: tuple[object, ...], wanted: jax.ShapeDtypeStruct) -> np.ndarray:
        if (name := _name(prefix, path)) in arrays or not name.endswith(NEWER_FIELDS):
            return resized(arrays[name], wanted, len(lanes))
        return np.zeros((*lanes, *wanted.shape), wanted.dtype)

    return jax.tree.map_with_path(read, like)


def under(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    """Return the arrays whose names start with `prefix` and a dot, without that."""
    start = f"{prefix}."
    return {name[len(start) :]: x for name, x in arrays.items() if name.startswith(start)}


def pack(run: Run) -> Arrays:
    arrays = flatten("states", run.states) | flatten("history", run.history)
    for index, pieces in enumerate(run.draws):
        arrays |= flatten(f"draws.{index}", join(pieces)) if pieces else {}
    counters = {name: getattr(run, name) for name in ("warmup", "step", "going", "seconds")}
    return arrays | flatten("run", counters)


def unpack(arrays: Arrays, state: PyTree, info: PyTree) -> Run:
    """Undo `pack`, given the shapes of the kernel's state and info."""
    counters, draws = under("run", arrays), []
    for index in range(len(counters["going"])):
        found = {part: under(f"draws.{index}.{part}", arrays) for part in Draws._fields}
        parts = {name: kind(**found[name]) for name, kind in PARTS.items() if found[name]}
        theta: Any = found["theta"]
        draws.append((Draws(Parameters(**theta), found["info"], **parts),) if theta else ())
    return Run(
        unflatten("states", arrays, state),
        int(counters["warmup"]),
        int(counters["step"]),
        unflatten("history", arrays, info) if under("history", arrays) else None,
        tuple(draws),
        counters["going"].astype(bool),
        float(counters["seconds"]),
    )


def digest(tree: PyTree) -> str:
    """Return a fingerprint of some arrays, blind to their last bits, which vary between hosts."""
    summed = hashlib.sha256()
    for leaf in map(np.asarray, jax.tree.leaves(tree)):
        summed.update(repr(leaf.shape).encode())
        summed.update(leaf.astype(np.float32 if leaf.dtype.kind == "f" else np.int64).tobytes())
    return summed.hexdigest()


def _declared(archive: zipfile.ZipFile, *names: str) -> int:
    """Return the bytes that an archive's arrays, or some, would take, from their headers alone."""
    total, npy = 0, np.lib.format
    for name in names or archive.namelist():
        with archive.open(name) as member:
            first = npy.read_magic(member) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
                member
            )
        total += abs(math.prod(shape)) * dtype.itemsize
    return total


def _in_header(path: PathLike | None, read: Callable[[Any], Any]) -> int | None:
    """Return None for a new checkpoint. `Checkpoint.read` reports damage."""
    if path is None:
        return None
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            if _declared(archive.zip, "header.npy") > _LONGEST_HEADER:
                return None
            return int(read(json.loads(str(archive["header"]))))
    except _DAMAGE:
        return None


def version_of(path: PathLike | None) -> int:
    return _in_header(path, lambda x: x["version"]) or FORMAT_VERSION


def chains_of(path: PathLike | None) -> int | None:
    return _in_header(path, lambda x: x["settings"]["chains"])


def predates_origins(path: PathLike | None) -> bool:
    """Whether a checkpoint measures logarithms from zero."""
    return version_of(path) < _FIRST_WITH_ORIGINS


class Checkpoint:
    """The checkpoint of the job described by `settings`. Without a path, it does nothing."""

    def __init__(self, path: PathLike | None, settings: Mapping[str, object]) -> None:
        self._path = None if path is None else require_writable(path)
        self._settings = json.loads(json.dumps(settings, default=lambda number: number.item()))
        self._due, self._failing, self.version = 0.0, False, FORMAT_VERSION

    def read(self) -> Arrays:
        """Return what was saved, or nothing if the job is new."""
        if self._path is None or not self._path.exists():
            return {}
        try:
            with self._path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                remedy = "Give another path, or delete the file to start again."
                size, what = self._path.stat().st_size, f"'{self._path}' declares"
                require_expansion(_declared(archive.zip), size, what, remedy)
                arrays = dict(archive)
            header = json.loads(str(arrays.pop("header")))
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"'{self._path}' is damaged, or is not an smnp-jax checkpoint. "
                "Give another path, or delete the file to start again."
            ) from error
        require_format(
            self._path, "checkpoint", header["format"], header["version"], FORMAT_VERSION
        )
        saved, self.version = header["settings"], header["version"]
        self._settings = {x: y for x, y in self._settings.items() if x in saved or x not in _NEWER}
        if changed := [x for x in self._settings | saved if saved.get(x) != self._settings.get(x)]:
            raise InputError(
                f"The checkpoint '{self._path}' is from a run with different {', '.join(changed)}. "
                "Use that run's settings, or give another path."
            )
        return arrays

    def write(self, arrays: Callable[[], Arrays], now: bool = False) -> None:
        """Save if it is time to. A failure warns, since stopping would lose the more."""
        started = time.perf_counter()
        if self._path is None or not (is_alone() or sys.exception() is None):
            return  # the other hosts may not have failed, and are needed to gather the states
        if not agree(now or started >= self._due):
            return
        found = arrays()
        if jax.process_index():
            return
        # A run from format 1 is held as format 2 once resumed, and neither has origins.
        header = {"format": "smnp-jax checkpoint", "version": max(self.version, 2)}
        text = json.dumps(header | {"settings": self._settings})
        try:
            with replacing(self._path) as scratch, scratch.open("wb") as file:
                np.savez(file, allow_pickle=False, header=np.array(text), **found)
            self._failing = False
        except (OSError, InputError) as error:
            if not self._failing:
                warn(
                    f"The checkpoint '{self._path}' could not be written ({error}). The run goes "
                    "on, and the last good checkpoint is intact. Free some disk space.",
                    RuntimeWarning,
                )
            self._failing = True
        ended = time.perf_counter()
        self._due = ended + max(_LEAST_GAP, (ended - started) / _MOST_OVERHEAD)
