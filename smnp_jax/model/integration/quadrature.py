"""A choice's probability when the errors are independent normals, by quadrature.

Given the chosen alternative's own error e, it is a product of normal CDFs. That times φ(e) is
log-concave, so Newton's method finds its peak. It is lopsided: steep below the peak, and no wider
than φ above. So the nodes spread out upwards, and the trapezoid rule takes them. Gauss-Hermite's
rule is several times less accurate with as many.
"""

import math
import operator
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from smnp_jax.model.draws import Factors
from smnp_jax.model.integration import normal
from smnp_jax.model.observations import Event

_NEVER = 6.0  # a bound at which a rival's CDF is one, to nine digits
_SHORT = 32
_keep = lax.optimization_barrier


class _Rule(NamedTuple):
    """With s the sd at the peak, nodes are `lower` s apart below, and `upper` s^`power` above.

    The change is at `turn` nodes above the middle, and takes about `width` nodes. The figures were
    fitted to hold every probability within 0.0001, and within 1% of itself.
    """

    newton_steps: int
    nodes: int
    lower: float
    upper: float
    power: float
    turn: float
    width: float


_FOR_UP_TO = {  # alternatives
    6: _Rule(1, 6, 1.2, 1.658, 0.272, 1.324, 0.852),
    40: _Rule(3, 7, 0.924, 1.265, 0.281, 0.874, 0.666),
    math.inf: _Rule(3, 9, 0.796, 1.119, 0.171, 1.079, 0.935),
}
_FOR_UNEQUAL = _Rule(4, 24, 0.338, 0.348, -0.062, -2.547, 3.521)  # sds up to three times apart


def _total(rows: Float[Array, "k *shape"]) -> Float[Array, "*shape"]:
    """XLA vectorises a short sum of slices better than a reduction."""
    return reduce(operator.add, rows) if len(rows) <= _SHORT else rows.sum(axis=0)


def log_probability_and_scores(
    mean: Float[Array, "J+1 n"], sd: Float[Array, " J+1"], event: Event, unequal: bool
) -> tuple[Float[Array, " n"], Float[Array, "J+1 n"], Factors]:
    """Return each case's log probability, and its own gradients in the means and the sds.

    Only the hazards h = φ/Φ are computed, since log Φ is log φ less log h.
    """
    index = jnp.arange(len(mean))[:, None]
    chosen, later = index == event.pivot, index[:-1] >= event.pivot
    rule = next(x for most, x in _FOR_UP_TO.items() if len(mean) <= most)
    rule = _FOR_UNEQUAL if unequal else rule

    def of_rivals(values: Array) -> Array:
        return jnp.where(later, values[1:], values[:-1])

    def by_alternative(rivals: Array, winner: Array) -> Array:
        before, after = (jnp.pad(rivals, (x, (0, 0))) for x in ((0, 1), (1, 0)))
        return jnp.where(chosen, winner, jnp.where(index < event.pivot, before, after))

    sides = of_rivals(event.sides(len(mean))).astype(mean.dtype)
    precision = sides / of_rivals(sd[:, None])
    gaps = _total(jnp.where(chosen, mean, 0)) - of_rivals(mean)
    level = _keep(jnp.where(sides != 0, gaps * precision, _NEVER))
    slope = _keep(_total(jnp.where(chosen, sd[:, None], 0)) * precision)

    def newton(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        bounds = jnp.minimum(level + slope * carry[0], _NEVER)
        hazard = _keep(normal.plain_hazard(bounds))
        curvature = _keep(1 + _total(slope**2 * jnp.clip(hazard * (hazard + bounds), 0, 1)))
        return carry[0] + (_total(slope * hazard) - carry[0]) / curvature, curvature

    zero = jnp.zeros_like(mean[0])
    centre, curvature = lax.fori_loop(0, rule.newton_steps, newton, (zero, zero))
    lower = _keep(rule.lower * lax.rsqrt(curvature))
    extra = _keep(rule.upper * jnp.exp(-rule.power / 2 * jnp.log(curvature)) - lower)
    places = np.arange(rule.nodes, dtype=mean.dtype)[:, None] - (rule.nodes - 1) / 2
    z = (places - rule.turn) / rule.width
    e = _keep(centre + lower * places + extra * (rule.width * np.logaddexp(0, z)))
    bounds = jnp.minimum(level[:, None] + slope[:, None] * e, _NEVER)  # (rival, node, case)
    hazards = _keep(normal.plain_hazard(bounds))
    # Four hazards at a time cannot underflow, and save three logarithms.
    fours = jnp.pad(hazards, ((0, -len(hazards) % 4), (0, 0), (0, 0)), constant_values=1)
    fours = fours.reshape(4, -1, *e.shape) if len(hazards) > 4 else hazards[:, None]
    logs = _keep(-0.5 * (e**2 + _total(bounds**2)) - _total(jnp.log(math.prod(fours))))
    peak = _keep(reduce(jnp.maximum, logs))
    weights = _keep(jnp.exp(logs - peak) * (lower + extra / (1 + np.exp(-z))))
    total = _keep(_total(weights))

    def average(values: Array) -> Array:
        return _keep(_total((values * weights).swapaxes(0, 1)) * (precision / total))

    first, by_sd = average(hazards), 0 * mean
    if unequal:  # otherwise the sds are constants
        second = average(hazards * e)
        by_sd = by_alternative(-sides * (level * first + slope * second), _total(second))
    scores = Factors(jnp.zeros((len(mean), 0, len(zero)), mean.dtype), 0 * mean, by_sd)
    constant = len(mean) * math.log(2 * math.pi) / 2
    return peak + jnp.log(total) - constant, by_alternative(-first, _total(first)), scores
