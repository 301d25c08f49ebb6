"""Arrays that stay on the devices between calls, and how a part of them comes to the host."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike
from jaxtyping import Float, Int, PyTree

_SIZES_AN_OCTAVE = 4  # of a gather. Each is compiled, and fetches up to a fifth more than is asked.


def take(tree: PyTree, index: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[index], tree)


def to_host(array: jax.Array | np.ndarray) -> np.ndarray:
    """All that leaves a device comes through here. Every host must ask at the same time."""
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)


def _fetched(array: jax.Array | np.ndarray) -> np.ndarray:
    return array if isinstance(array, np.ndarray) else to_host(array)


def _rounded_up(index: np.ndarray, most: int) -> np.ndarray:
    size = 2 ** (math.ceil(_SIZES_AN_OCTAVE * math.log2(len(index))) / _SIZES_AN_OCTAVE)
    return np.resize(index, min(max(int(size), len(index)), most)).astype("int32")


@cache
def _gatherer(mesh: Mesh, dtype: np.dtype) -> Callable[..., jax.Array]:
    def gather(array: jax.Array, *indices: np.ndarray) -> jax.Array:
        return array[jnp.ix_(*indices)].astype(dtype)

    return jax.jit(gather, out_shardings=NamedSharding(mesh, PartitionSpec()))


@cache
def _regrouper(mesh: Mesh) -> Callable[..., PyTree]:
    def regroup(groups: list[PyTree], index: np.ndarray) -> PyTree:
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[index], *groups)

    return jax.jit(regroup, out_shardings=NamedSharding(mesh, PartitionSpec("lanes")))


class Group(NamedTuple):
    """Lanes that go through a program together. The last is repeated to fill its `size`."""

    lanes: range
    size: int

    @property
    def padded(self) -> Int[np.ndarray, " size"]:
        return np.minimum(self.lanes.start + np.arange(self.size), self.lanes[-1])


class Resident(NamedTuple):
    """The outputs of some groups. Without a mesh they are in the host's own memory."""

    values: Sequence[PyTree]
    groups: Sequence[Group]
    mesh: Mesh | None

    def part(self, select: Callable[[PyTree], PyTree]) -> "Resident":
        return self._replace(values=[select(x) for x in self.values])

    def fetch(self) -> PyTree:
        def joined(*parts: jax.Array) -> np.ndarray:
            pairs = zip(parts, self.groups, strict=True)
            return np.concatenate([_fetched(x)[: len(group.lanes)] for x, group in pairs])

        return jax.tree.map(joined, *self.values)

    def cells(
        self, rows: np.ndarray, columns: np.ndarray, dtype: DTypeLike = float
    ) -> Float[np.ndarray, "lanes rows columns"]:
        """Fetch a part of every lane's matrix."""

        def of(array: jax.Array, count: int) -> np.ndarray:
            if self.mesh is None:
                return to_host(array)[:count, rows][..., columns].astype(dtype)
            if not len(rows) * len(columns):
                return np.zeros((count, len(rows), len(columns)), dtype)
            indices = map(_rounded_up, (np.arange(count), rows), array.shape)
            found = _gatherer(self.mesh, np.dtype(dtype))(array, *indices, columns)
            return to_host(found)[:count, : len(rows)]

        pairs = zip(self.values, self.groups, strict=True)
        return np.concatenate([of(x, len(group.lanes)) for x, group in pairs])

    def revised(self, **fields: PyTree) -> "Resident":
        """Replace some fields of a named tuple by the host's arrays, which have every lane."""
        pairs = zip(self.values, self.groups, strict=True)
        return self._replace(values=[x._replace(**take(fields, y.padded)) for x, y in pairs])

    def regrouped(self, kept: Int[np.ndarray, " n"], groups: Sequence[Group]) -> "Resident":
        """Put the lanes that are `kept` into new groups, without leaving the devices."""
        if list(groups) == list(self.groups) and len(kept) == self.groups[-1].lanes.stop:
            return self
        if self.mesh is None:
            every = self.fetch()
            return Resident([take(every, kept[x.padded]) for x in groups], groups, None)
        firsts = np.cumsum([0, *(x.size for x in self.groups)])
        places = np.concatenate(
            [x + np.arange(len(y.lanes)) for x, y in zip(firsts, self.groups, strict=False)]
        )
        values = [_regrouper(self.mesh)(self.values, places[kept[x.padded]]) for x in groups]
        return Resident(values, groups, self.mesh)
