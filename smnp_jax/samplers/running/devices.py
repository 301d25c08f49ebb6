"""Where the work runs. A *lane* is one element of a batch: a chain, or a whole posterior.

XLA does not spread small operations over a processor's cores, so on one CPU device the lanes go
to a pool of threads. With a GPU or several devices they are vmapped and sharded over all of them,
on every host that `jax.distributed` has joined.
"""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from smnp_jax.errors import InputError
from smnp_jax.samplers.running import memory
from smnp_jax.samplers.running.compilation import build, shapes
from smnp_jax.samplers.running.threads import in_threads

Result = TypeVar("Result")


def vector_width(lanes: int, rows: int) -> int:
    """Choose how many lanes a CPU core takes at once: several only if they share its cache."""
    return min(4096 // rows, 16) if lanes >= 64 and rows <= 1024 else 1


def _mesh() -> Mesh | None:
    single = jax.default_backend() == "cpu" and jax.device_count() == 1
    return None if single else Mesh(np.array(jax.devices()), ("lanes",))


def batched(
    function: Callable[[PyTree, PyTree], PyTree], width: int
) -> Callable[[PyTree, PyTree], PyTree]:
    """Apply `function(lane, shared)` over a leading axis, `width` lanes at a time."""

    def run(lanes: PyTree, shared: PyTree) -> PyTree:
        def group(lanes: PyTree) -> PyTree:
            if width == 1:
                return jax.tree.map(lambda x: x[None], function(take(lanes, 0), shared))
            return jax.vmap(function, (0, None))(lanes, shared)

        if (count := len(jax.tree.leaves(lanes)[0])) == width:
            return group(lanes)
        # `lax.map` has a batch size of its own, but it fails on binary choice's empty arrays.
        groups = jax.tree.map(lambda x: x.reshape(count // width, width, *x.shape[1:]), lanes)
        return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), jax.lax.map(group, groups))

    return run


def take(tree: PyTree, index: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[index], tree)


def to_host(array: jax.Array) -> np.ndarray:
    """All that leaves a device comes through here."""
    return np.asarray(array)


class Resident(NamedTuple):
    """Outputs that stay on the devices, in the groups of lanes that made them."""

    groups: list[PyTree]
    lanes: int

    def fetch(self) -> PyTree:
        def joined(*parts: jax.Array) -> np.ndarray:
            return np.concatenate([to_host(x) for x in parts])[: self.lanes]

        return jax.tree.map(joined, *self.groups)


def _over_lanes(
    static: tuple[Callable[..., PyTree], Hashable, int, Mesh | None],
) -> Callable[..., PyTree]:
    make, inner, width, mesh = static
    run = batched(make(inner), width)
    if mesh is None:
        return run
    specs = PartitionSpec("lanes"), PartitionSpec()
    run = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False)
    lanes, shared = (NamedSharding(mesh, spec) for spec in specs)
    return jax.jit(run, in_shardings=(lanes, shared), out_shardings=shared)


class Program:
    """`make(static)(lane, shared)`, compiled once in the background and run over many lanes.

    Args:
        lane, shared: The shapes of the two arguments.
        most: The most lanes that one call will bring.
        width: See `vector_width`. A GPU takes all its lanes at once.
    """

    def __init__(
        self,
        make: Callable[..., PyTree],
        static: Hashable,
        lane: PyTree,
        shared: PyTree,
        most: int,
        width: int,
    ) -> None:
        self._mesh, self._width = _mesh(), width
        self._recipe, self._fitted = (make, static, lane, shapes(shared)), False
        self._compile(width if self._mesh is None else math.ceil(most / self._mesh.size))

    def _compile(self, each: int) -> None:
        """Compile for `each` lanes on a device."""
        make, static, lane, shared = self._recipe
        width = min(self._width, each) if jax.default_backend() == "cpu" else each
        self._each = each // width * width
        self._group = self._each * (1 if self._mesh is None else self._mesh.size)
        lanes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((self._group, *x.shape), x.dtype), lane)
        static = make, static, width, self._mesh
        output, self._compiled = build(_over_lanes, static, (lanes, shared), self._mesh)
        self.output = shapes(output, 1)

    def wait(self) -> None:
        """Block until the program has compiled, at a size that takes half of the free memory."""
        compiled = self._compiled.result()
        while self._mesh is not None and not self._fitted and self._each > 1:
            share = memory.program_memory(compiled) / max(memory.device_memory() / 2, 1)
            if share <= 1:
                break
            self._compile(max(int(self._each / share), 1))
            compiled = self._compiled.result()
        self._fitted = True

    def place(self, tree: PyTree, *axes: str) -> PyTree:
        """Put arrays on the devices: whole on each, or divided along the axis "lanes"."""
        if self._mesh is None:
            return jax.device_put(tree)
        sharding = NamedSharding(self._mesh, PartitionSpec(*axes))

        def put(x: PyTree) -> PyTree:
            if isinstance(x, jax.Array) and x.sharding.device_set == sharding.device_set:
                return jax.device_put(x, sharding)
            return jax.make_array_from_callback(x.shape, sharding, np.asarray(x).__getitem__)

        return jax.tree.map(put, tree)

    def __call__(self, lanes: PyTree, shared: PyTree) -> PyTree:
        """Return the outputs of all lanes as NumPy arrays."""
        return self.retrying(lambda: self._run(lanes, None, shared)).fetch()

    def carrying(self, lanes: PyTree, state: PyTree, shared: PyTree) -> tuple[Resident, PyTree]:
        """Run a program whose lanes end with a state, and whose outputs begin with the next one.

        That is left on the devices, and may be given back as it is.
        """
        groups, count = self.retrying(lambda: self._run(lanes, state, shared))
        states, rest = (Resident(list(x), count) for x in zip(*groups, strict=True))
        return states, rest.fetch()

    @property
    def group(self) -> int:
        """How many lanes go through it together."""
        self.wait()
        return self._group

    def over_groups(self, use: Callable[[range], Result], count: int) -> list[Result]:
        """Divide so many lanes into those groups, which a CPU's cores take side by side."""
        groups = [range(count)[x : x + self._group] for x in range(0, count, self.group)]
        return in_threads(use, groups) if self._mesh is None else list(map(use, groups))

    def once(self, group: PyTree, shared: PyTree) -> PyTree:
        """Run one whole group, on `shared` arrays that are in place, and fetch nothing."""
        compiled = self._compiled.result()
        return compiled(group if self._mesh is None else self.place(group, "lanes"), shared)

    def retrying(self, run: Callable[[], Result]) -> Result:
        """A device that runs out of memory takes fewer lanes."""
        self.wait()
        while True:
            try:
                return run()
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if self._each == 1:
                    raise InputError(
                        "The device ran out of memory for a single chain. Use fewer cases, or "
                        "free the memory that other jobs hold."
                    ) from error
                self._compile(self._each // 2)

    def _run(self, lanes: PyTree, state: PyTree, shared: PyTree) -> Resident:
        """A short last group is padded."""
        count, shared = len(jax.tree.leaves(lanes)[0]), self.place(shared)
        if isinstance(state, Resident) and len(jax.tree.leaves(state.groups)[0]) != self._group:
            state = state.fetch()

        def run(own: range) -> PyTree:
            index = np.minimum(own.start + np.arange(self._group), count - 1)
            group = take(lanes, index)
            if isinstance(state, Resident):
                group = *group, state.groups[own.start // self._group]
            elif state is not None:
                group = *group, take(state, index)
            return jax.block_until_ready(self.once(group, shared))

        return Resident(self.over_groups(run, count), count)
