"""GHK on fixed points, for the few cases that are too unlikely for Plackett's recursion.

Its error is relative, however small the probability. Each slope is a density times a probability
too, so it is the same walk with one or two variables held at their limits, and none is reversed.

Plain GHK is poor where several inequalities are tight, since each draw ignores those still to come.
So the draws are tilted towards them, much as in Botev's minimax method, and weighted back.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special

from smnp_jax.model import flow
from smnp_jax.model.integration import normal
from smnp_jax.model.integration.lattice import lattice
from smnp_jax.model.integration.plackett import LEAST_VARIANCE, Orthants, pairs

Values = Float[Array, "*n"]
_REACH = 1e6  # a bound beyond which nothing matters but that its square is finite
_MOST_TILT = 100.0  # in sds. Only a case that is all but impossible would want more.
_SWEEPS = 3  # of expectation propagation, by when the tilt is within a small part of an sd
_NARROWEST = 0.01  # share of its variance that one inequality leaves, which float32 can undo again


def _uniforms(points: int, size: int) -> Float[np.ndarray, "K points"]:
    """Each coordinate takes the middles of equal steps, and the first point is the central one."""
    steps = np.outer(lattice(points, size).generator, np.arange(points))
    return np.abs(2 * (((steps + 0.25) / points + 0.25) % 1) - 1)


def _held(size: int) -> np.ndarray:
    """Return the variables that each walk holds: none, then each one, and then each pair."""
    each = np.eye(size, dtype=bool)
    return np.vstack([0 * each[:1], each, each[pairs(size)].any(axis=1)]).T > 0


def _below(uniform: Values, bound: Values) -> tuple[Values, Values]:
    """Return log Φ of a bound, and a draw below it."""
    if flow.namespace(bound) is np:
        return (logs := special.log_ndtr(bound)), special.ndtri_exp(logs + np.log(uniform))
    mantissa = flow.kept(normal.cdf_mantissa(bound))
    logs = flow.namespace(bound).log(mantissa) - normal.cdf_exponent(bound)
    return logs, normal.truncated_quantile(uniform, bound, mantissa)


def _hazard(bound: Values) -> Values:
    """Return φ over Φ."""
    if flow.namespace(bound) is np:
        return math.sqrt(2 / math.pi) / special.erfcx(-bound / math.sqrt(2))
    return normal.hazard(bound, normal.cdf_mantissa(bound))


def _pushes(case: Orthants, held: Bool[np.ndarray, "K W"]) -> Float[Array, "K W"]:
    """Return how hard each inequality pushes its variable down, by expectation propagation.

    The walk is unbiased whatever these are, so they need only be rough. XLA makes so small a loop
    one kernel, in which it cannot have `flow.kept`.
    """
    xp, size, dtype = flow.namespace(case), len(held), case.limits.dtype

    def refine(step: Any, state: Any) -> Any:
        """The state's rows are the covariance, the mean, and each site's precision and offset."""
        k = step % size
        own, column = np.arange(size)[:, None] == k, state[k]
        mean, precision, offset = state[size:, k]
        variance = xp.maximum(column[k], LEAST_VARIANCE)
        free = variance / xp.maximum(1 - precision * variance, _NARROWEST**2)
        centre, sd = mean + free * (precision * mean - offset), xp.sqrt(free)
        bound = xp.clip((case.limits[k] - centre) / sd, -_REACH, _REACH)
        hazard, holding = _hazard(bound), xp.asarray(held)[k]
        left = xp.clip(xp.where(holding, 0, 1 - hazard * (bound + hazard)), _NARROWEST, 1)
        moved = centre + sd * xp.where(holding, bound, -hazard)
        site = xp.stack([1 / left - 1, moved / left - centre]) / free
        changes = (free * left - variance) / variance**2, (moved - mean) / variance
        covariance = state[:size] + column[:, None] * column * changes[0]
        sites = xp.where(own, site[:, None], state[size + 1 :])
        return xp.concatenate([covariance, (state[size] + column * changes[1])[None], sites])

    first = xp.pad(case.correlation, ((0, 3), (0, 0)))[..., None] * np.ones(held.shape[1], dtype)
    mean, precision, offset = flow.repeat(_SWEEPS * size, refine, first)[size:]
    return xp.nan_to_num(precision * mean - offset, posinf=0, neginf=0)


def log_probabilities(case: Orthants, points: int, slopes: bool) -> Float[Array, " 1+K+pairs"]:
    """Return the logarithms of what `plackett.probabilities` gives one case, one after another.

    Each walk takes the held variables first, and then the tightest at its central point.
    """
    xp, size, dtype = flow.namespace(case), len(case.limits), case.limits.dtype
    held, index = _held(size)[:, : None if slopes else 1, None], np.arange(size)[:, None, None]
    uniforms = xp.asarray(_uniforms(points, size), dtype)
    pushes = _pushes(case, held[..., 0])[..., None]

    def take(step: Any, carry: Any) -> Any:
        limits, joint, used, logs = carry
        variance: Any = sum(joint * (index == index[:, None]))
        scale = flow.kept(1 / xp.sqrt(xp.maximum(variance, LEAST_VARIANCE)))
        rank = xp.where(used, np.inf, xp.where(held, -np.inf, limits[..., :1] * scale))
        picked = index == xp.argmin(rank, axis=0)
        own, holding = picked * scale, sum(picked & held) > 0
        bound = flow.kept(xp.clip(sum(own * limits), -_REACH, _REACH))
        column: Any = flow.kept(sum(own[:, None] * joint))
        tilt = flow.kept(xp.clip(-sum(column * pushes * ~(used | picked)), -_MOST_TILT, _MOST_TILT))
        below, draw = _below(uniforms[step], bound - tilt)
        below, draw = below - tilt * (draw + tilt / 2), draw + tilt
        density = xp.log(sum(own) / math.sqrt(2 * math.pi)) - 0.5 * bound**2
        limits = limits - column * flow.kept(xp.where(holding, bound, draw))
        logs = logs + xp.where(holding, density, below)
        return limits, joint - column[:, None] * column, used | picked, logs

    first = (
        xp.broadcast_to(case.limits[:, None, None], (*held.shape[:2], points)),
        xp.broadcast_to(case.correlation[:, :, None, None], (size, *held.shape)),
        xp.zeros(held.shape, bool),
        xp.zeros((held.shape[1], points), dtype),
    )
    logs = flow.repeat(size, take, first)[3]
    peak = logs.max(axis=1)
    return peak + xp.log(xp.exp(xp.maximum(logs - peak[:, None], -60)).mean(axis=1))
