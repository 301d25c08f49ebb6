"""Compiling each program once, in the background, with the options that suit it."""

import re
import uuid
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree

from smnp_jax.model.integration.tiling import on_cpu
from smnp_jax.samplers.running import cache

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Dividing so many small kernels among threads adds an eighth to the work of compiling.
    "xla_cpu_parallel_codegen_split_count": 1,
    # Keep optimisation barriers until after fusion, and leave small loops whole. Leave sums whole
    # too: those in float32 are over a tile, and dividing them makes more kernels and slower ones.
    "xla_disable_hlo_passes": (
        "cse_barrier_expander,cpu-parallel-task-assigner,tree_reduction_rewriter"
    ),
    # Each core has its own chain, so helper threads would only get in the way.
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
# In jaxlib 0.10.2, YNNPACK silently gets some long sums wrong (jax-ml/jax#39103). With 4,000
# households, that ruins the gradient in their spread.
_SAFE_OPTIONS: dict[str, str | bool] = {"xla_cpu_experimental_ynn_fusion_type": ""}
# For a program that runs only briefly. This halves the compiling, and doubles the running or more.
_BRIEF_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
# So that a seed fixes the draws. Large sums avoid scatters, which this would make slow.
_GPU_OPTIONS: dict[str, Any] = {"xla_gpu_exclude_nondeterministic_ops": True}


def compile_tuned(lowered: Lowered, brief: bool = False) -> Compiled:
    """Compile with the options that suit this package, or with as many as XLA still knows."""
    options = _CPU_OPTIONS | _SAFE_OPTIONS | (_BRIEF_OPTIONS if brief else {})
    options = options if jax.devices()[0].platform == "cpu" else _GPU_OPTIONS
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            named = set(re.findall(r"\w+", str(error))) & options.keys()
            if "compile option" not in str(error) or not named:
                raise
            options = {name: x for name, x in options.items() if name not in named}


def shapes(tree: PyTree, drop: int = 0) -> PyTree:
    """Describe a pytree without its first `drop` axes."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[drop:], x.dtype), tree)


def resized(tree: PyTree, like: PyTree, lanes: int = 0) -> PyTree:
    """Pad with zeros, or cut, to the shapes and types of `like`, after so many leading axes."""

    def fitted(array: Any, wanted: Any) -> np.ndarray:
        array, shape = np.asarray(array, wanted.dtype), (*np.shape(array)[:lanes], *wanted.shape)
        if array.shape == shape:
            return array
        whole, common = (
            np.zeros(shape, wanted.dtype),
            tuple(map(slice, map(min, shape, array.shape))),
        )
        whole[common] = array[common]
        return whole

    return jax.tree.map(fitted, tree, like)


class Built(NamedTuple):
    """The shapes of a program's output, which are known before it has compiled."""

    output: PyTree
    compiled: Future[Compiled]


@lru_cache(maxsize=32)
def _build(
    make: Callable[..., PyTree],
    static: Hashable,
    tree: PyTree,
    leaves: PyTree,
    mesh: Mesh | None,
    brief: bool,
    cpu_layout: bool,
) -> Built:
    devices = jax.local_devices()[:1] if mesh is None else list(mesh.devices)
    entry = cache.entry((make, static, str(tree), str(leaves), cpu_layout))
    if (found := cache.fetch(entry, devices)) is not None:
        ready: Future[Compiled] = Future()
        ready.set_result(found)
        return Built(shapes(found.out_info), ready)
    function = make(static)
    if entry is not None and jax.config.values["jax_compilation_cache_dir"]:
        # A program out of JAX's own cache cannot be stored again. A new name keeps it from there.
        function.__name__ = f"run_{uuid.uuid4().hex}"
    jitted = function if hasattr(function, "lower") else jax.jit(function)
    lowered = jitted.lower(*jax.tree.unflatten(tree, leaves))
    pool = ThreadPoolExecutor(1)
    compiled = pool.submit(lambda: cache.store(entry, compile_tuned(lowered, brief)))
    pool.shutdown(wait=False)
    return Built(shapes(lowered.out_info), compiled)


def build(
    make: Callable[..., PyTree],
    static: Hashable,
    arguments: PyTree,
    mesh: Mesh | None = None,
    brief: bool = False,
) -> Built:
    """Compile `make(static)` for these arguments' shapes in the background, or find it cached."""
    leaves, tree = jax.tree.flatten(shapes(arguments))
    return _build(make, static, tree, tuple(leaves), mesh, brief, on_cpu())
