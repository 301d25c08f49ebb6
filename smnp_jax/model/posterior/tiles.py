"""Visiting the cases in tiles.

That keeps the work in the processor's cache and memory flat in N, and lets sums over float32 cases
accumulate in float64.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from smnp_jax.model.integration.tiling import on_cpu, tile_width

_SMALL_STEP, _LARGE_STEP = 128, 2**17  # between capacities: below a tile, and for very many rows


def capacity(rows: int) -> int:
    """Round a number of rows up to one of a few, so that data sets share their compiled programs.

    Tiles of padding are skipped, so only part of the last one costs time.
    """
    tile = tile_width(1)
    if rows <= tile or rows > _LARGE_STEP:
        step = _LARGE_STEP if rows > _LARGE_STEP else max(_SMALL_STEP, 2 ** (rows.bit_length() - 3))
        return step * math.ceil(rows / step)
    return tile * 2 ** math.ceil(math.log2(rows / tile))


class Tile(NamedTuple):
    """The cases from `start` on. Those that are not `new` were in the tile before."""

    start: Int[Array, ""]
    new: Bool[Array, " n"]

    def of(self, rows: PyTree) -> PyTree:
        part = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, self.start, len(self.new), -1), rows
        )
        return lax.optimization_barrier(part)


def over_tiles(
    visit: Callable[[Tile], tuple[PyTree, PyTree]],
    mask: Bool[Array, " N"],
    entries: int,
    outputs: PyTree,
    sums: PyTree = None,
) -> tuple[PyTree, PyTree]:
    """Fill `outputs` case by case, and add to `sums`, with what `visit` returns for each tile."""
    count = len(mask)
    width = min(count, tile_width(entries))
    last = jnp.max(jnp.where(mask, jnp.arange(count, dtype="int32"), -1))

    def body(index: Int[Array, ""], carry: PyTree) -> PyTree:
        # The last tile steps back over its neighbour, which saves a padded copy of the data.
        start = jnp.minimum(index * width, count - width)
        new = jnp.arange(width) >= index * width - start if count % width else jnp.ones(width, bool)
        by_row, totals = visit(Tile(start, new))

        def store(whole: Array, part: Array) -> Array:
            if count % width:
                part = jnp.where(new, part, lax.dynamic_slice_in_dim(whole, start, width, -1))
            return lax.dynamic_update_slice_in_dim(whole, part, start, -1)

        return (
            jax.tree.map(store, carry[0], by_row),
            jax.tree.map(lambda x, y: x + y.astype(x.dtype), carry[1], totals),
        )

    if not on_cpu():  # where the host would have to read back a count that is data
        tiles = jnp.arange(-(-count // width), dtype="int32")
        return lax.scan(lambda carry, x: (body(x, carry), None), (outputs, sums), tiles)[0]
    return lax.fori_loop(jnp.int32(0), last // width + 1, body, (outputs, sums))
