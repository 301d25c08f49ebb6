"""Where the work runs. A *lane* is one element of a batch: a chain, or a whole posterior.

XLA does not spread small operations over a processor's cores, so on one CPU device the lanes go
to a pool of threads. With a GPU or several devices they are vmapped and sharded over all of them,
on every host that `jax.distributed` has joined.
"""

import math
import uuid
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from smnp_jax.sampling import cache
from smnp_jax.sampling.compilation import compile_tuned
from smnp_jax.sampling.threads import in_threads


def vector_width(lanes: int, rows: int) -> int:
    """Choose how many lanes a CPU core takes at once: several only if they share its cache."""
    return min(4096 // rows, 16) if lanes >= 64 and rows <= 1024 else 1


def _mesh() -> Mesh | None:
    single = jax.default_backend() == "cpu" and jax.device_count() == 1
    return None if single else Mesh(np.array(jax.devices()), ("lanes",))


def batched(function: Callable[[Any, Any], Any], width: int) -> Callable[[Any, Any], Any]:
    """Apply `function(lane, shared)` over a leading axis, `width` lanes at a time."""

    def run(lanes: Any, shared: Any) -> Any:
        def group(lanes: Any) -> Any:
            if width == 1:
                return jax.tree.map(lambda x: x[None], function(take(lanes, 0), shared))
            return jax.vmap(function, (0, None))(lanes, shared)

        if (count := len(jax.tree.leaves(lanes)[0])) == width:
            return group(lanes)
        # `lax.map` has a batch size of its own, but it fails on binary choice's empty arrays.
        groups = jax.tree.map(lambda x: x.reshape(count // width, width, *x.shape[1:]), lanes)
        return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), jax.lax.map(group, groups))

    return run


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], tree)


def shapes(tree: Any, drop: int = 0) -> Any:
    """Describe a pytree without its first `drop` axes."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[drop:], x.dtype), tree)


@lru_cache(maxsize=32)
def _build(
    make: Callable[..., Any], static: Hashable, width: int, mesh: Any, tree: Any, leaves: Any
) -> tuple[Any, Future[Any]]:
    entry = cache.entry((make, static, width, str(tree), str(leaves))) if mesh is None else None
    if (found := cache.fetch(entry)) is not None:
        ready: Future[Any] = Future()
        ready.set_result(found)
        return shapes(found.out_info, 1), ready
    run = batched(make(static), width)
    if entry is not None:
        # A program out of JAX's own cache cannot be stored again. A new name keeps it from there.
        run.__name__ = f"run_{uuid.uuid4().hex}"
    layout: dict[str, Any] = {}
    if mesh is not None:
        specs = PartitionSpec("lanes"), PartitionSpec()
        run = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False)
        lanes, shared = (NamedSharding(mesh, spec) for spec in specs)
        layout = {"in_shardings": (lanes, shared), "out_shardings": shared}
    lowered = jax.jit(run, **layout).lower(*jax.tree.unflatten(tree, leaves))
    pool = ThreadPoolExecutor(1)
    compiled = pool.submit(lambda: cache.store(entry, compile_tuned(lowered)))
    pool.shutdown(wait=False)
    return shapes(lowered.out_info, 1), compiled


class Program:
    """`make(static)(lane, shared)`, compiled once in the background and run over many lanes.

    Args:
        lane, shared: The shapes of the two arguments.
        most: The most lanes that one call will bring.
        width: See `vector_width`. A GPU takes all its lanes at once.
    """

    def __init__(
        self,
        make: Callable[..., Any],
        static: Hashable,
        lane: Any,
        shared: Any,
        most: int,
        width: int,
    ) -> None:
        self._mesh, self._group = _mesh(), width
        if self._mesh is not None:
            each = math.ceil(most / self._mesh.size)
            width = width if jax.default_backend() == "cpu" else each
            self._group = math.ceil(each / width) * width * self._mesh.size
        lanes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((self._group, *x.shape), x.dtype), lane)
        leaves, tree = jax.tree.flatten((lanes, shapes(shared)))
        self.output, self._compiled = _build(make, static, width, self._mesh, tree, tuple(leaves))

    def wait(self) -> None:
        """Block until compilation has finished."""
        self._compiled.result()

    def place(self, tree: Any, *axes: str) -> Any:
        """Put arrays on the devices: whole on each, or divided along the axis "lanes"."""
        if self._mesh is None:
            return jax.device_put(tree)
        sharding = NamedSharding(self._mesh, PartitionSpec(*axes))

        def put(x: Any) -> Any:
            if isinstance(x, jax.Array) and x.sharding == sharding:
                return x
            return jax.make_array_from_callback(x.shape, sharding, np.asarray(x).__getitem__)

        return jax.tree.map(put, tree)

    def __call__(self, lanes: Any, shared: Any) -> Any:
        """Return the outputs of all lanes as NumPy arrays. A short last group is padded."""
        count, compiled = len(jax.tree.leaves(lanes)[0]), self._compiled.result()
        shared = self.place(shared)

        def run(first: int) -> Any:
            group = take(lanes, np.minimum(np.arange(first, first + self._group), count - 1))
            output = compiled(group if self._mesh is None else self.place(group, "lanes"), shared)
            return jax.tree.map(lambda x: np.asarray(x)[: count - first], output)

        firsts = range(0, count, self._group)
        parts = in_threads(run, firsts) if self._mesh is None else list(map(run, firsts))
        return jax.tree.map(lambda *xs: np.concatenate(xs), *parts)
