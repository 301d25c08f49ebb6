"""`constraints.whiten` and `pull_back` as loops, whose programs do not grow with K.

Triangles are held as squares, with zeros in their other half.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from smnp_jax.model.design import HIGHEST
from smnp_jax.model.integration.constraints import Adjoint, Whitened, inverse_sd
from smnp_jax.model.integration.ghk import REACH
from smnp_jax.model.observations import Event

Stack = Float[Array, "K n"]
Index = Int[Array, ""]
_BLOCK = 4  # terms of a sum that are added in registers, between two stores of its total
_keep = lax.optimization_barrier


class Stacked(NamedTuple):
    """Constraint k is eₖ < limits[k] - Σₘ slopes[m, k] eₘ, for independent standard normals e.

    It weighs the V variables by `contrast[k]`, and `pivots[k]` is 1 / its conditional sd.
    """

    limits: Stack
    slopes: Float[Array, "K K n"]
    pivots: Stack
    contrast: Float[Array, "K V n"]

    @classmethod
    def of(cls, whitened: Whitened) -> "Stacked":
        system, contrast, pivots = whitened
        rows = jnp.stack([jnp.pad(x, ((0, len(system) + 1 - len(x)), (0, 0))) for x in system], 1)
        return cls(_keep(rows[0]), _keep(rows[1:]), _keep(jnp.stack(pivots)), contrast)


def at(array: Array, index: Index, axis: int = 0) -> Array:
    """Return a slice, without the arithmetic that indexing spends on a negative index."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def _put(array: Array, index: Index, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def _combined(
    start: Float[Array, "W n"], weights: Stack, rows: Float[Array, "K W n"], count: Index
) -> Float[Array, "W n"]:
    """Return `start` plus the first `count` rows, each times its weight."""

    def add(block: Index, total: Array) -> Array:
        for offset in range(_BLOCK):
            m = block * _BLOCK + offset
            total += jnp.where(m < count, at(weights, m), 0) * at(rows, m)
        return total

    return lax.fori_loop(0, (count + _BLOCK - 1) // _BLOCK, add, start)


def whiten(
    mean: Float[Array, "J n"],
    covariance: Float[Array, "V V"],
    event: Event,
    order: Int[Array, "K n"],
) -> Stacked:
    """Return the constraints in terms of independent normals, by a Cholesky factor each.

    Their covariance is gathered, in K² steps, where sums of products would take K³.
    """
    order, dimension = order.astype(jnp.int32), len(mean)
    # Each side of a constraint is a slot. The base's is zero, and is the side above the skewness.
    sides = _keep((order, jnp.where(order > dimension, dimension, event.superiors(order))))
    slots = jnp.array([*range(dimension), dimension + 1][: len(covariance)], order.dtype)
    below, above = ((slots[:, None] == side[:, None]).astype(mean.dtype) for side in sides)
    width = len(covariance) + 1
    padded = jnp.insert(jnp.insert(covariance, dimension, 0, 0), dimension, 0, 1).ravel()
    means = jnp.pad(mean, ((0, 2), (0, 0)))
    low, high = (jnp.take_along_axis(means, x, 0, mode="clip") for x in sides)

    def with_each(slot: Int[Array, " n"]) -> Stack:
        """Return the covariance of one variable with each constraint."""
        one, other = (
            padded.at[slot * width + x].get(mode="clip", wrap_negative_indices=False) for x in sides
        )
        return one - other

    index = jnp.arange(len(order), dtype=jnp.int32)

    def factorise(carry: tuple[Array, Stack], k: Index) -> tuple[tuple[Array, Stack], None]:
        columns, pivots = carry
        joint = _keep(with_each(at(sides[0], k)) - with_each(at(sides[1], k)))
        marginal = _keep(at(joint, k))
        rest = _combined(joint, _keep(-at(columns, k, 1)), columns, k)
        pivot = _keep(inverse_sd(at(rest, k), marginal))
        column = jnp.where(index[:, None] > k, rest * pivot, 0)
        return (_put(columns, k, column), _put(pivots, k, pivot)), None

    start = jnp.zeros((len(order), *order.shape), mean.dtype), jnp.zeros_like(low)
    columns, pivots = lax.scan(factorise, start, index)[0]
    limits = jnp.where(event.binding(order), jnp.minimum((high - low) * pivots, REACH), REACH)
    return _keep(Stacked(limits, columns * pivots, pivots, below - above))


def pull_back(
    system: Stacked, adjoint: Adjoint, weight: Float[Array, " n"] | None
) -> tuple[Float[Array, "V n"], Float[Array, "V V n"] | Float[Array, "V V"]]:
    """Return the gradient in the mean, and a matrix whose symmetric part is that in the covariance.

    The second is each case's own, or else their weighted sum. See `constraints.pull_back`.
    """
    limits, diagonal, lower = map(jnp.asarray, adjoint)

    def solve(carry: tuple[Array, ...], k: Index) -> tuple[tuple[Array, ...], None]:
        by_mean, lefts, rights = carry
        scaled = at(system.contrast, k) * at(system.pivots, k)
        left = _combined(scaled, -at(system.slopes, k, 1), lefts, k)
        lefts = _put(lefts, k, left)
        right = _combined(left * at(diagonal, k), at(lower, k), lefts, k)
        return (by_mean - scaled * at(limits, k), lefts, _put(rights, k, right)), None

    zeros = jnp.zeros_like(system.contrast)
    start: tuple[Array, ...] = zeros[0], zeros, zeros
    by_mean, lefts, rights = lax.scan(solve, start, jnp.arange(len(zeros), dtype=jnp.int32))[0]
    return by_mean, _outer_sum(lefts, rights, weight)


def _outer_sum(
    lefts: Float[Array, "K V n"], rights: Float[Array, "K V n"], weight: Float[Array, " n"] | None
) -> Float[Array, "V V n"] | Float[Array, "V V"]:
    if weight is not None:
        return jnp.einsum("kvn,kwn->vw", lefts * weight, rights, precision=HIGHEST)

    def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        return total + pair[0][:, None] * pair[1], None

    start = jnp.zeros((lefts.shape[1], *lefts.shape[1:]), lefts.dtype)
    return lax.scan(add, start, (lefts, rights), unroll=_BLOCK)[0]
