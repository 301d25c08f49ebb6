"""An observation's inequalities as constraints on a normal vector, ordered and whitened for GHK.

Each says that one utility minus another is negative. With skewness, -v must be negative too, and
the probability doubles. An order lists the K slots of one observation: see `observations.py`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from smnp_jax.model import flow
from smnp_jax.model.integration import normal
from smnp_jax.model.integration.ghk import REACH, System
from smnp_jax.model.observations import Event

_keep = lax.optimization_barrier


class Whitened(NamedTuple):
    """A system for GHK, with what `pull_back` needs."""

    system: System
    contrast: Float[Array, "K K n"]  # (constraint, variable, observation)
    pivots: list[Float[Array, " n"]]


class Adjoint(NamedTuple):
    """A gradient in a system's limits, and one in its Cholesky factor L, each by rows.

    The second is held as L'L̄: half its `diagonal`, and in `lower[k][:k]` the part below that.
    """

    limits: Float[Array, "K n"] | list[Float[Array, " n"]]
    diagonal: Float[Array, "K n"] | list[Float[Array, " n"]]
    lower: Float[Array, "K K-1 n"] | list[Float[Array, "_ n"]]


def contrasts(
    dimension: int, covariance: Float[Array, "V V"], event: Event, order: Int[Array, "K n"]
) -> tuple[Float[Array, "K V n"], Float[Array, "K K n"]]:
    """Return each constraint's coefficients on the variables, and the constraints' covariance.

    Sums of products stand in for gathers here and below, because XLA vectorises them.
    """
    size = len(covariance)
    slots = np.array([*range(dimension), dimension + 1][:size], order.dtype)[:, None]
    above = (event.superiors(order)[:, None] == slots) & (order[:, None] <= dimension)
    contrast = flow.kept((order[:, None] == slots).astype(covariance.dtype) - above)
    half: Any = flow.kept(sum(contrast[:, j] * covariance[j][:, None, None] for j in range(size)))
    joint: Any = sum(contrast[:, j, None] * half[j] for j in range(size))
    return contrast, flow.kept(joint)


def _moments(
    mean: Float[Array, "J n"],
    covariance: Float[Array, "K K"],
    event: Event,
    order: Int[Array, "K n"],
) -> tuple[Float[Array, "K K n"], Float[Array, "K n"], Float[Array, "K K n"]]:
    """Return each constraint's coefficients and limit, and the constraints' covariance."""
    contrast, joint = contrasts(len(mean), covariance, event, order)
    limits = -sum(contrast[:, j] * mean[j] for j in range(len(mean)))
    return contrast, _keep(jnp.asarray(limits)), joint


def inverse_sd(variance: Float[Array, "*n"], marginal: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Return 1 / sd, with a conditional variance that rounding has ruined held above zero."""
    return lax.rsqrt(jnp.maximum(variance, jnp.finfo(variance.dtype).eps * marginal + 1e-20))


def _eliminate(
    limits: Float[Array, "K n"], joint: Float[Array, "K K n"], binding: Bool[Array, "K n"] | bool
) -> tuple[Bool[Array, "K K n"], Float[Array, "K K n"]]:
    """Take the constraints by Genz and Bretz's rule, which cuts GHK's variance a hundredfold.

    Each in turn is the least likely to hold, given the expected values of the earlier ones.
    Return which one each turn picks, and the column of the Cholesky factor that it gives.
    """
    index, marginal = jnp.arange(len(limits), dtype=jnp.int32)[:, None], jnp.diagonal(joint).T

    def take(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        limits, joint, used = carry
        pivots = inverse_sd(jnp.diagonal(joint).T, marginal)
        bounds = jnp.where(binding, jnp.clip(limits * pivots, -REACH, REACH / 2), REACH)
        picked = index == jnp.argmin(jnp.where(used, jnp.inf, jnp.nan_to_num(bounds)), axis=0)
        bound = jnp.where(picked, bounds, 0).sum(axis=0)
        column = jnp.where(picked[:, None], joint * pivots[:, None], 0).sum(axis=0)
        limits += column * normal.hazard(bound, normal.cdf_mantissa(bound))
        return (limits, joint - column[:, None] * column[None], used | picked), (picked, column)

    start: tuple[Array, ...] = limits, joint, jnp.zeros(limits.shape, bool)
    return lax.scan(take, start, length=len(index))[1]


def tightest_first(
    mean: Float[Array, "J n"],
    covariance: Float[Array, "K K"],
    event: Event,
    natural: Int[Array, "K n"] | None = None,
) -> Int[Array, "K n"]:
    """Return the best order of each observation's slots, which by default are those of a choice."""
    natural = event.slots(len(covariance), False) if natural is None else natural
    _, limits, joint = _moments(mean, covariance, event, natural)
    picks = _eliminate(limits, joint, event.binding(natural))[0]
    return jnp.where(picks, natural, 0).sum(axis=1).astype(jnp.int8)


def whiten(
    mean: Float[Array, "J n"],
    covariance: Float[Array, "K K"],
    event: Event,
    order: Int[Array, "K n"],
) -> Whitened:
    """Return the constraints in terms of independent normals, by a Cholesky factor each.

    The factorisation runs along the observations at once; LAPACK would take them one by one.
    """
    order = order.astype(jnp.int32)
    contrast, limits, joint = _moments(mean, covariance, event, order)
    binding = jnp.broadcast_to(event.binding(order), order.shape)
    rests: list[Array] = []  # rests[m] is column m of the factor from row m down, over its pivot
    pivots: list[Array] = []
    system = []
    for k in range(len(order)):
        earlier = [rests[m][k - m] * pivots[m] for m in range(k)]
        known = sum(rests[m][k - m :] * (pivots[m] * earlier[m]) for m in range(k))
        rests.append(_keep(joint[k, k:] - known))
        pivots.append(_keep(inverse_sd(rests[k][0], joint[k, k])))
        limit = jnp.where(binding[k], jnp.minimum(limits[k] * pivots[k], REACH), REACH)
        system.append(_keep(jnp.stack([limit, *(entry * pivots[k] for entry in earlier)])))
    return Whitened(system, contrast, pivots)


def _adjoint(system: System, gradient: System) -> Adjoint:
    diagonals, lowers = [], []
    for k, row in enumerate(system):
        later = range(k + 1, len(system))
        # Scaling a constraint changes nothing, which gives the gradient in the diagonal of L.
        diagonal = -jnp.asarray(sum(gradient[k][m] * row[m] for m in range(k + 1)))
        diagonal += sum(system[m][k + 1] * gradient[m][k + 1] for m in later)
        diagonals.append(_keep(0.5 * diagonal))
        lower = gradient[k][1:] + sum(system[m][k + 1] * gradient[m][1 : k + 1] for m in later)
        lowers.append(_keep(lower))
    return Adjoint([row[0] for row in gradient], diagonals, lowers)


def pull_back(
    whitened: Whitened, gradient: System | Adjoint
) -> tuple[Float[Array, "K n"], list[Float[Array, "K n"]], list[Float[Array, "K n"]]]:
    """Turn a gradient in the system into one in the mean and the covariance.

    The covariance's is the symmetric part of Σₖ aₖbₖ', returned as the a and the b. This is the
    reverse of a Cholesky factorisation, (L⁻¹D)' tril(L'L̄) (L⁻¹D) with the diagonal halved, for
    contrasts D. Autodiff through `whiten` takes several times as long.
    """
    system, contrast, pivots = whitened
    by = gradient if isinstance(gradient, Adjoint) else _adjoint(system, gradient)
    by_mean = -sum(contrast[k] * (by.limits[k] * pivots[k]) for k in range(len(system)))
    lefts: list[Array] = []
    rights = []
    for k, row in enumerate(system):
        known = sum(row[m + 1] * lefts[m] for m in range(k))
        lefts.append(_keep(contrast[k] * pivots[k] - known))
        right = lefts[k] * by.diagonal[k]
        if k:
            right += sum(by.lower[k][m] * lefts[m] for m in range(k))
        rights.append(_keep(right))
    return jnp.asarray(by_mean), lefts, rights


def ordered_system(
    limits: Float[Array, "K n"], joint: Float[Array, "K K n"]
) -> tuple[System, Float[Array, "K K n"]]:
    """Order and whiten any constraints. Also return each new limit's slope in the given ones."""
    marginal = jnp.diagonal(joint).T
    picks, columns = _eliminate(limits, joint, True)
    system, slopes = [], []
    for k, picked in enumerate(picks):
        row = jnp.where(picked, jnp.concatenate([limits[None], columns[: k + 1]]), 0).sum(axis=1)
        pivot = inverse_sd(row[-1] ** 2, jnp.where(picked, marginal, 0).sum(axis=0))
        system.append(_keep(jnp.minimum(row[:-1] * pivot, REACH)))
        slopes.append(picked * pivot)
    return system, jnp.stack(slopes)
