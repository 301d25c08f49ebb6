"""Where the work runs. A *lane* is one element of a batch: a chain, or a whole posterior.

XLA does not spread small operations over a processor's cores, so on one CPU device the lanes go
to a pool of threads. With a GPU or several devices they are vmapped and sharded over all of them,
on every host that `jax.distributed` has joined.
"""

import math
import os
import uuid
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from smnp_jax.sampling import cache

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Keep optimisation barriers until after fusion, and leave small loops whole.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    # Each core has its own chain, so helper threads would only get in the way.
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}


def compile_tuned(lowered: Any) -> Any:
    """Compile with the options that suit this package, which change speed alone."""
    if jax.default_backend() == "cpu":
        try:
            return lowered.compile(_CPU_OPTIONS)
        except jax.errors.JaxRuntimeError as error:
            if "compile option" not in str(error):  # XLA does not promise to keep its options
                raise
    return lowered.compile()


def cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def host_memory() -> int:
    """Return the bytes free, within a container's or a Slurm job's limit."""
    free, root = psutil.virtual_memory().available, Path("/sys/fs/cgroup")
    try:
        group = root / Path("/proc/self/cgroup").read_text().rsplit(":", 1)[-1].strip().lstrip("/")
        limits = [folder / "memory.max" for folder in (group, *group.parents)]
        texts = [limit.read_text().strip() for limit in limits if limit.exists()]
    except OSError:
        return free
    return min([free, *(int(text) for text in texts if text.isdigit())])


def free_memory() -> int:
    """Return the bytes that a batch may take, over all devices."""
    stats = jax.local_devices()[0].memory_stats() or {}
    device = (
        stats.get("bytes_limit", math.inf) - stats.get("bytes_in_use", 0)
    ) * jax.device_count()
    return int(agree(min(host_memory(), device) / 2**20)) * 2**20


def agree(value: float) -> float:
    """Return the first host's value, so that all hosts take the same decisions."""
    if jax.process_count() == 1:
        return value
    return float(multihost_utils.broadcast_one_to_all(np.float32(value)))


def in_threads(function: Callable[[Any], Any], items: Any) -> list[Any]:
    """Map over `items` on every core. Ctrl-C drops the calls that have not begun."""

    def call(item: Any) -> Any:
        with jax.enable_x64(True):  # the setting belongs to a thread
            return function(item)

    pool = ThreadPoolExecutor(cores())
    try:
        return list(pool.map(call, items))
    finally:
        pool.shutdown(cancel_futures=True)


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
