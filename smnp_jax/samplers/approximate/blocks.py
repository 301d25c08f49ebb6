"""The compiled programs that go through a block of cases, tile by tile.

Every block has one shape, so one program serves any number of cases. Tiles of padding are skipped.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.integration.lattice import Lattice
from smnp_jax.model.integration.tiling import tile_width
from smnp_jax.model.likelihood import Cases, Inputs, Likelihood
from smnp_jax.model.small import host
from smnp_jax.model.specification import Model, Position, Specification

ROWS = 2**13  # in a block: enough to hide the cost of a call


class Block(NamedTuple):
    """Each array of `cases` has a leading axis of tiles, of which `used` are in use."""

    cases: Cases
    weight: Float[Array, "T n"]
    used: Int[Array, ""]
    number: Int[Array, ""]

    def ordered(self, order: Int[Array, "T K n"] | None) -> "Block":
        return self._replace(cases=self.cases._replace(order=order))


def cut(
    design: Design, specification: Specification, rows: np.ndarray, weight: np.ndarray
) -> list[Block]:
    """Return some rows of a design, with their weights, both (blocks, `ROWS`), on the device."""
    width = min(tile_width(specification.errors.entries), ROWS)
    arrays = Cases(design.features, specification.observation.event(design))

    def block(number: int) -> Block:
        index, own = rows[number].reshape(-1, width), weight[number].reshape(-1, width)
        cases = jax.tree.map(lambda x: np.moveaxis(np.asarray(x)[..., index], -2, 0), arrays)
        rest = own.astype(design.features.dtype), np.int32(own.any(axis=1).sum()), np.int32(number)
        return jax.device_put(Block(cases, *map(host, rest)))

    return [block(number) for number in range(len(rows))]


def _tile(block: Block, index: Array) -> Cases:
    return lax.optimization_barrier(jax.tree.map(lambda x: x[index], block.cases))


def _shift(specification: Specification, block: Block, index: Array, key: Array) -> Array:
    streams = np.arange(specification.errors.lattice_dimension)[:, None]
    key = random.fold_in(random.fold_in(key, block.number), index)
    return random.uniform(key, block.weight.shape[1:], block.weight.dtype, streams)


def orderer(specification: Specification) -> Callable[[Position, Block], Array]:
    def orders(position: Position, block: Block) -> Array:
        inputs = Inputs.of(specification.coordinates.at(position)).astype(block.weight.dtype)
        tiles, width = block.weight.shape

        def visit(index: Array, found: Array) -> Array:
            return found.at[index].set(Likelihood(specification).order(inputs, _tile(block, index)))

        empty = jnp.zeros((tiles, specification.errors.ordered, width), jnp.int8)
        return lax.fori_loop(0, block.used, visit, empty)

    return orders


def summer(specification: Specification) -> Callable[..., Array]:
    def total(
        model: Model, position: Position, block: Block, key: Array, rule: Lattice, powers: Array
    ) -> Array:
        """Return `powers` times the log likelihood and the log prior, and then its gradient."""

        def unpack(position: Position) -> tuple[Inputs, Array]:
            values = model.coordinates.at(position)
            return Inputs.of(values), model.log_prior(values)

        (inputs, log_prior), pull_back = jax.vjp(unpack, position)
        rounded = inputs.astype(block.weight.dtype)

        def visit(index: Array, sums: tuple[Array, Inputs]) -> tuple[Array, Inputs]:
            shift, weight = _shift(specification, block, index, key), block.weight[index]
            logs, gradient, _ = Likelihood(specification).gradient(
                rounded, _tile(block, index), shift, rule, weight
            )
            return jax.tree.map(jnp.add, sums, ((logs * weight).sum(dtype=float), gradient))

        zeros = jax.tree.map(jnp.zeros_like, (log_prior, inputs))
        value, by_input = lax.fori_loop(0, block.used, visit, zeros)
        (gradient,) = pull_back((jax.tree.map(lambda x: powers[0] * x, by_input), powers[1]))
        return jnp.append(powers[0] * value + powers[1] * log_prior, gradient)

    return total


def scorer(specification: Specification) -> Callable[..., Array]:
    def each(inputs: Inputs, block: Block, index: Array, key: Array, rule: Lattice) -> Array:
        """Return the scores of one tile."""
        inputs, shift = inputs.astype(block.weight.dtype), _shift(specification, block, index, key)
        return Likelihood(specification).scores(inputs, _tile(block, index), shift, rule)

    return each


def mapper(specification: Specification) -> Callable[[Position, Position], tuple[Inputs, Array]]:
    def along(position: Position, direction: Position) -> tuple[Inputs, Array]:
        """Return the inputs, and their slope along `direction` as one vector."""
        inputs, slopes = jax.jvp(
            lambda x: Inputs.of(specification.coordinates.at(x)), (position,), (direction,)
        )
        return inputs, jnp.concatenate(slopes)

    return along
