"""How many cases to integrate at once. A CPU takes what fits its cache, and a GPU all it can."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

Item = TypeVar("Item")
Result = TypeVar("Result")
_WIDEST_TILE, _NARROWEST_TILE = 1024, 128  # a narrower one spends its time on loops' overhead
_ENTRIES = 40_000  # of one array, so that a tile's work fits a core's second-level cache
_DEVICE_TILE = 2**17  # enough rows to fill a GPU


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def keep(tree: Item) -> Item:
    """Stop a CPU from computing these again in each use. On a GPU that would split its kernels."""
    return lax.optimization_barrier(tree) if on_cpu() else tree


def tile_width(entries: int) -> int:
    """Return a power of two, for cases whose largest array has this many entries each.

    With 20 alternatives, a gradient takes a CPU 2.4 times as long in the widest tiles.
    """
    if not on_cpu():
        return _DEVICE_TILE
    return min(max(2 ** (_ENTRIES // entries).bit_length() // 2, _NARROWEST_TILE), _WIDEST_TILE)


def each_of_first(count: Int[Array, ""], function: Callable[[Item], Result], items: Item) -> Result:
    """Map over a leading axis, of which only the first `count` matter: on a CPU, one by one."""
    if not on_cpu():
        return jax.vmap(function)(items)
    function, length = jax.jit(function), len(jax.tree.leaves(items)[0])

    def one(index: Array, found: Result) -> Result:
        new = function(jax.tree.map(lambda x: x[index], items))
        return jax.tree.map(lambda x, y: x.at[index].set(y), found, new)

    shapes = jax.eval_shape(function, jax.tree.map(lambda x: x[0], items))
    return lax.fori_loop(
        0, count, one, jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)
    )
