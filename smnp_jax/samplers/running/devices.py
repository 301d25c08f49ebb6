"""Where the work runs. A *lane* is one element of a batch: a chain, or a whole posterior.

XLA does not spread small operations over a processor's cores, so on one CPU device the lanes go
to a pool of threads. With a GPU or several devices they are vmapped and sharded over all of them,
on every host that `jax.distributed` has joined.
"""

import math
from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from smnp_jax.errors import InputError
from smnp_jax.model.integration.tiling import on_cpu
from smnp_jax.samplers.running import memory
from smnp_jax.samplers.running.compilation import Built, build, shapes
from smnp_jax.samplers.running.resident import Group, Resident, take
from smnp_jax.samplers.running.threads import in_threads, on_any_host

Item = TypeVar("Item")
Result = TypeVar("Result")
_RUNG = 4  # times as many lanes in each size of a device's program, since each must be compiled
_SLACK = 1 / 8  # of a call's lanes, which may be padding to save dividing it into smaller calls


class _OutOfMemoryError(Exception):
    """Some host's device has run out, and every host has been told."""


def vector_width(lanes: int, rows: int) -> int:
    """Choose how many lanes a CPU core takes at once: several only if they share its cache."""
    return min(4096 // rows, 16) if lanes >= 64 and rows <= 1024 else 1


def _mesh() -> Mesh | None:
    single = on_cpu() and jax.device_count() == 1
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
    return jax.jit(run, in_shardings=(lanes, shared), out_shardings=lanes)


class Program:
    """`make(static)(lane, shared)`, compiled in the background and run over many lanes.

    On a mesh it has a few sizes, each compiled when first needed, so that few lanes are padding.

    Args:
        lane, shared: The shapes of the two arguments.
        most, fewest: The lanes that one call will bring. By default always the most.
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
        fewest: int | None = None,
    ) -> None:
        self._mesh, self._width = _mesh(), width
        self._devices = 1 if self._mesh is None else self._mesh.size
        self._recipe, self._fitted = (make, static, lane, shapes(shared)), False
        self._built: dict[int, Built] = {}
        self._most = width if self._mesh is None else self._whole(most / self._devices)
        self._fewest = self._whole((fewest or most) / self._devices)
        self.output = shapes(self._program(self._most).output, 1)

    def _whole(self, each: float) -> int:
        """Round one device's lanes up to whole vectors."""
        width = min(self._width, math.ceil(each)) if on_cpu() else 1
        return math.ceil(each / width) * width

    def _program(self, each: int) -> Built:
        """Return the one for `each` lanes on a device."""
        if each not in self._built:
            make, static, lane, shared = self._recipe
            size, vectors = each * self._devices, on_cpu() and each > self._width
            lanes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype), lane)
            static = make, static, math.gcd(self._width, each) if vectors else each, self._mesh
            self._built[each] = build(_over_lanes, static, (lanes, shared), self._mesh)
        return self._built[each]

    def wait(self) -> None:
        """Block until the program has compiled, at a size that takes half of the free memory."""
        compiled = self._program(self._most).compiled.result()
        while self._mesh is not None and not self._fitted and self._most > 1:
            share = memory.program_memory(compiled) / max(memory.device_memory() / 2, 1)
            if share <= 1:
                break
            self._most = max(int(self._most / share), 1)
            compiled = self._program(self._most).compiled.result()
        self._fitted = True

    def _groups(self, count: int) -> list[Group]:
        """Divide so many lanes among the program's sizes, the largest first."""
        sizes, groups, first = [self._most], [], 0
        if self._mesh is not None:
            smaller = (self._fewest * _RUNG**x for x in range(self._most.bit_length()))
            sizes += sorted((x for x in smaller if 2 * x <= self._most), reverse=True)
        sizes = [x * self._devices for x in sizes]
        while left := count - first:
            room = max(left + _SLACK * count, self._whole(left / self._devices) * self._devices)
            size = next((x for x in sizes if x <= room), sizes[-1])
            groups.append(Group(range(first, first := first + min(size, left)), size))
        return groups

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

    def carrying(
        self, lanes: PyTree, state: PyTree, kept: np.ndarray, shared: PyTree
    ) -> tuple[Resident, Resident]:
        """Run a program whose lanes end with a state, and whose outputs begin with the next one.

        Both parts stay on the devices. `state` may be an earlier one, whose `kept` lanes go on.
        """

        def attempt() -> Resident:
            groups, placed = self._groups(len(kept)), self.place(shared)
            if isinstance(state, Resident):
                states = state.regrouped(kept, groups).values
            else:
                states = [take(state, kept[x.padded]) for x in groups]

            def run(number: int) -> PyTree:
                return self.once((*take(lanes, groups[number].padded), states[number]), placed)

            return Resident(self._each(run, range(len(groups))), groups, self._mesh)

        found = self.retrying(attempt)
        return found.part(lambda x: x[0]), found.part(lambda x: x[1])

    def _each(self, use: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        return in_threads(use, items) if self._mesh is None else list(map(use, items))

    def over_groups(self, use: Callable[[Group], Result], count: int) -> list[Result]:
        """Divide so many lanes into groups, which a CPU's cores take side by side."""
        return self.retrying(lambda: self._each(use, self._groups(count)))

    def _call(self, group: PyTree, shared: PyTree) -> PyTree:
        compiled = self._program(len(jax.tree.leaves(group)[0]) // self._devices).compiled.result()
        group = group if self._mesh is None else self.place(group, "lanes")
        return jax.block_until_ready(compiled(group, shared))

    def once(self, group: PyTree, shared: PyTree) -> PyTree:
        """Run one whole group, on `shared` arrays that are in place, and fetch nothing.

        The program has no exchange between devices, so a host that fails holds no other up.
        """
        found = failure = None
        try:
            found = self._call(group, shared)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            failure = error
        if on_any_host(failure is not None):
            raise _OutOfMemoryError(len(jax.tree.leaves(group)[0]) // self._devices) from failure
        return found

    def retrying(self, run: Callable[[], Result]) -> Result:
        """If a device runs out of memory, all take fewer lanes."""
        self.wait()
        while True:
            try:
                return run()
            except _OutOfMemoryError as error:
                if error.args[0] == 1:
                    raise InputError(
                        "The device ran out of memory for a single chain. Use fewer cases, or "
                        "free the memory that other jobs hold."
                    ) from error
                self._most = error.args[0] // 2
