"""The compiled programs that go through a block of cases, tile by tile.

Every block has one shape, so one program serves any number of cases. Tiles of padding are skipped.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from smnp_jax.model import random, scores
from smnp_jax.model.design import Design
from smnp_jax.model.integration.constraints import Event
from smnp_jax.model.integration.lattice import Lattice
from smnp_jax.model.integration.tiling import tile_width
from smnp_jax.model.specification import Model, Position, Specification

ROWS = 2**13  # in a block: enough to hide the cost of a call
_FACTOR_ENTRIES = 4  # for each alternative, in the largest array of a factor model's case


class Block(NamedTuple):
    """Each array of `cases` has a leading axis of tiles, of which `used` are in use."""

    cases: scores.Cases
    weight: Float[Array, "T n"]
    used: Int[Array, ""]
    number: Int[Array, ""]

    def ordered(self, order: Int[Array, "T K n"] | None) -> "Block":
        return self._replace(cases=self.cases._replace(order=order))


def cut(
    design: Design, specification: Specification, rows: np.ndarray, weight: np.ndarray
) -> list[Block]:
    """Return some rows of a design, with their weights, both (blocks, `ROWS`), on the device."""
    size = specification.constraints
    width = tile_width(size * (_FACTOR_ENTRIES if specification.factors else size))
    arrays = scores.Cases(design.features, Event(design.choice, design.available))

    def block(number: int) -> Any:
        index, own = rows[number].reshape(-1, width), weight[number].reshape(-1, width)
        cases = jax.tree.map(lambda x: np.moveaxis(np.asarray(x)[..., index], -2, 0), arrays)
        rest: Any = (
            own.astype(design.features.dtype),
            np.int32(own.any(axis=1).sum()),
            np.int32(number),
        )
        return jax.device_put(Block(cases, *rest))

    return [block(number) for number in range(len(rows))]


def _tile(block: Block, index: Array) -> scores.Cases:
    return lax.optimization_barrier(jax.tree.map(lambda x: x[index], block.cases))


def _shift(specification: Specification, block: Block, index: Array, key: Array) -> Array:
    streams = np.arange(scores.lattice_dimension(specification))[:, None]
    key = random.fold_in(random.fold_in(key, block.number), index)
    return random.uniform(key, block.weight.shape[1:], block.weight.dtype, streams)


def orderer(specification: Specification) -> Callable[..., Any]:
    def orders(position: Position, block: Block) -> Array:
        inputs = scores.inputs_at(specification, position).astype(block.weight.dtype)
        tiles, width = block.weight.shape

        def visit(index: Array, found: Array) -> Array:
            return found.at[index].set(
                scores.best_order(specification, inputs, _tile(block, index))
            )

        empty = jnp.zeros((tiles, specification.constraints, width), jnp.int8)
        return lax.fori_loop(0, block.used, visit, empty)

    return orders


def _inputs_and_log_prior(model: Model, position: Position) -> tuple[Array, Array]:
    inputs = scores.inputs_at(model.specification, position)
    return inputs, model.parameters_and_log_prior(position)[1]


def summer(specification: Specification) -> Callable[..., Any]:
    def total(
        model: Model, position: Position, block: Block, key: Array, rule: Lattice, powers: Array
    ) -> Array:
        """Return `powers` times the log likelihood and the log prior, and then its gradient."""
        (inputs, log_prior), pull_back = jax.vjp(
            lambda x: _inputs_and_log_prior(model, x), position
        )
        rounded = inputs.astype(block.weight.dtype)

        def visit(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            shift, weight = _shift(specification, block, index, key), block.weight[index]
            logs, gradient = scores.logs_and_gradient(
                specification, rounded, _tile(block, index), shift, rule, weight
            )
            return sums[0] + (logs * weight).sum(dtype=float), sums[1] + gradient

        value, gradient = lax.fori_loop(0, block.used, visit, (0 * log_prior, 0 * inputs))
        (gradient,) = pull_back((powers[0] * gradient, powers[1]))
        return jnp.append(powers[0] * value + powers[1] * log_prior, gradient)

    return total


def scorer(specification: Specification) -> Callable[..., Any]:
    def each(inputs: Array, block: Block, index: Array, key: Array, rule: Lattice) -> Array:
        """Return the scores of one tile."""
        inputs, shift = inputs.astype(block.weight.dtype), _shift(specification, block, index, key)
        return scores.logs_and_gradient(specification, inputs, _tile(block, index), shift, rule)[1]

    return each


def mapper(specification: Specification) -> Callable[..., Any]:
    def along(position: Position, direction: Position) -> tuple[Array, Array]:
        """Return the inputs, and their slope along `direction`."""
        return jax.jvp(lambda x: scores.inputs_at(specification, x), (position,), (direction,))

    return along
