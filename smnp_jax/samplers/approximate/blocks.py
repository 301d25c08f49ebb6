"""The compiled programs that go through a block of cases, tile by tile.

Every block has one shape, so one program serves any number of cases. Tiles of padding are skipped.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.error_terms.base import Order, Shift
from smnp_jax.model.integration.lattice import Lattice
from smnp_jax.model.integration.tiling import tile_width
from smnp_jax.model.likelihood import Inputs
from smnp_jax.model.posterior.base import Integration, Point
from smnp_jax.model.posterior.pooled import PooledPosterior
from smnp_jax.model.posterior.tiles import Tile
from smnp_jax.model.small import host
from smnp_jax.model.specification import Model, Position, Specification

ROWS = 2**13  # in a block: enough to hide the cost of a call


class Block(NamedTuple):
    """Without an `order`, each case's is chosen at every position."""

    design: Design
    number: Int[Array, ""]
    order: Order | None = None


def width(specification: Specification) -> int:
    """Return that of a tile."""
    return min(tile_width(specification.errors.entries), ROWS)


def cut(design: Design, rows: Int[np.ndarray, "B ROWS"], used: np.ndarray) -> list[Block]:
    """Return blocks of a design's rows on the device. Only those that are `used` count."""
    parts = (design.take(x, y, design.choice[x]) for x, y in zip(rows, used, strict=True))
    return [jax.device_put(Block(x, host(np.int32(number)))) for number, x in enumerate(parts)]


def _shift(model: Model, block: Block, key: Array, first: Array | int, count: int) -> Shift:
    streams = np.arange(model.errors.lattice_dimension)[:, None]
    key, dtype = random.fold_in(key, block.number), block.design.features.dtype
    return random.uniform(key, (count,), dtype, streams, first)


def orderer(_: None) -> Callable[[Model, Position, Block], Order]:
    return lambda model, position, block: PooledPosterior(block.design, model).order_at(position)


def evaluator(_: None) -> Callable[..., Array]:
    def evaluate(
        model: Model, position: Position, block: Block, key: Array, rule: Lattice, prior: Array
    ) -> Float[Array, " 1+D"]:
        """Return the log density with the prior to this power, and then its gradient."""
        how = Integration(block.order, _shift(model, block, key, 0, ROWS), rule, prior=prior)
        found = PooledPosterior(block.design, model).evaluate(Point(position), how)
        return jnp.append(found.log_density, found.gradient.position)

    return evaluate


def scorer(_: None) -> Callable[..., Array]:
    def each(
        model: Model, inputs: Inputs, block: Block, first: Array, key: Array, rule: Lattice
    ) -> Array:
        """Return the scores of the tile that begins at row `first`."""
        posterior, count = PooledPosterior(block.design, model), width(model.specification)
        cases = Tile(first, jnp.ones(count, bool)).of(posterior.cases._replace(order=block.order))
        shift = _shift(model, block, key, first, count)
        return posterior.likelihood.scores(inputs.astype(shift.dtype), cases, shift, rule)

    return each


def linearizer(_: None) -> Callable[[Model, Position, Position], tuple[Inputs, Array]]:
    def along(model: Model, position: Position, direction: Position) -> tuple[Inputs, Array]:
        """Return the inputs, and their slope along `direction` as one vector."""
        inputs, slopes = jax.jvp(
            lambda x: Inputs.of(model.coordinates.at(model.placed(x))), (position,), (direction,)
        )
        return inputs, jnp.concatenate(slopes)

    return along
