"""A choice's probability when the errors are independent normals, by quadrature.

Given the chosen alternative's own error e, it is a product of normal CDFs. That times φ(e) is
log-concave, so Newton's method finds its peak. It is lopsided: steep below the peak, and no wider
than φ above. So the nodes spread out upwards, and the trapezoid rule takes them. Gauss-Hermite's
rule is several times less accurate with as many.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from smnp_jax.model.draws import Factors
from smnp_jax.model.integration import normal
from smnp_jax.model.observations import Event

_NEVER = 12.0  # a bound at which a rival's CDF is one, to float32
_FEW = 6  # alternatives, up to which one Newton step finds the peak
_keep = lax.optimization_barrier


class _Rule(NamedTuple):
    """With s the sd at the peak, nodes are `lower` s apart below it, and `upper` s^`power` far above.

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


_FOR_FEW = _Rule(1, 6, 1.2, 1.658, 0.272, 1.324, 0.852)
_FOR_MANY = _Rule(3, 7, 0.924, 1.265, 0.281, 0.874, 0.666)
_FOR_UNEQUAL = _Rule(4, 24, 0.338, 0.348, -0.062, -2.547, 3.521)  # sds up to three times apart


def log_probability_and_scores(
    mean: Float[Array, "J+1 n"], sd: Float[Array, " J+1"], event: Event, unequal: bool
) -> tuple[Float[Array, " n"], Float[Array, "J+1 n"], Factors]:
    """Return each case's log probability, and its own gradients in the means and the sds."""
    chosen = (jnp.arange(len(mean))[:, None] == event.choice).astype(mean.dtype)
    rival = (chosen == 0) if event.available is None else (chosen == 0) & event.available
    precision = jnp.where(rival, 1 / sd[:, None], 0)
    level = _keep(jnp.where(rival, ((mean * chosen).sum(axis=0) - mean) * precision, _NEVER))
    slope = _keep((sd[:, None] * chosen).sum(axis=0) * precision)
    rule = _FOR_UNEQUAL if unequal else _FOR_FEW if len(mean) <= _FEW else _FOR_MANY

    def newton(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        bounds = level + slope * carry[0]
        hazard = _keep(normal.hazard(bounds, normal.cdf_mantissa(bounds)))
        curvature = 1 + (slope**2 * jnp.clip(hazard * (hazard + bounds), 0, 1)).sum(axis=0)
        return carry[0] + ((slope * hazard).sum(axis=0) - carry[0]) / curvature, curvature

    zero = jnp.zeros_like(mean[0])
    centre, curvature = lax.fori_loop(0, rule.newton_steps, newton, (zero, zero))
    lower = rule.lower * lax.rsqrt(curvature)
    extra = rule.upper * curvature ** (-rule.power / 2) - lower
    places = np.arange(rule.nodes) - (rule.nodes - 1) / 2
    z = (places - rule.turn) / rule.width
    table = np.column_stack([places, rule.width * np.logaddexp(0, z), 1 / (1 + np.exp(-z))])

    def visit(carry: tuple[Array, ...], node: Array) -> tuple[tuple[Array, ...], None]:
        e = centre + lower * node[0] + extra * node[1]
        bounds = level + slope * e
        mantissa = _keep(normal.cdf_mantissa(bounds))
        logs = (jnp.log(mantissa) - normal.cdf_exponent(bounds)).sum(axis=0)
        log_weight = _keep(jnp.log(lower + extra * node[2]) - 0.5 * e**2 + logs)
        peak = jnp.maximum(carry[0], log_weight)
        old, new = _keep((carry[1] * jnp.exp(carry[0] - peak), jnp.exp(log_weight - peak)))
        share, hazard = new / (old + new), normal.hazard(bounds, mantissa)
        first, second = carry[2:]
        moments = first + share * (hazard - first), second + share * (hazard * e - second)
        return (peak, old + new, *moments), None

    empty: tuple[Array, ...] = zero + jnp.finfo(mean.dtype).min, zero, 0 * level, 0 * level
    peak, total, first, second = lax.scan(visit, empty, jnp.asarray(table, mean.dtype))[0]
    by_mean = chosen * (first * precision).sum(axis=0) - first * precision
    by_sd = chosen * (second * precision).sum(axis=0) - (level * first + slope * second) * precision
    scores = Factors(jnp.zeros((len(mean), 0, len(zero)), mean.dtype), 0 * level, by_sd)
    return peak + jnp.log(total / math.sqrt(2 * math.pi)), by_mean, scores
