"""A choice's probability when the errors are independent normals, by Gauss-Hermite quadrature.

Given the chosen alternative's own error e, it is a product of normal CDFs. That times φ(e) is
log-concave, so Newton's method finds its peak, and a few nodes about that are enough.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from smnp_jax.model.draws import Factors
from smnp_jax.model.integration import normal
from smnp_jax.model.observations import Event

_NEVER = 12.0  # a bound at which a rival's CDF is one, to float32
_WIDENING = 1.08  # the integrand's upper tail is wider than its peak suggests
_FEW = 6  # alternatives, up to which one Newton step finds the peak
_keep = lax.optimization_barrier


def effort(alternatives: int, unequal: bool) -> tuple[int, int]:
    """Return the Newton steps and the nodes that hold a log probability within about 0.001.

    More rivals, or one whose sd is far from the winner's, make the integrand more lopsided.
    """
    if unequal:
        return 3, 15
    return (1, 7) if alternatives <= _FEW else (3, 9)


def log_probability_and_scores(
    mean: Float[Array, "J+1 n"], sd: Float[Array, " J+1"], event: Event, unequal: bool
) -> tuple[Float[Array, " n"], Float[Array, "J+1 n"], Factors]:
    """Return each case's log probability, and its own gradients in the means and the sds."""
    chosen = (jnp.arange(len(mean))[:, None] == event.choice).astype(mean.dtype)
    rival = (chosen == 0) if event.available is None else (chosen == 0) & event.available
    precision = jnp.where(rival, 1 / sd[:, None], 0)
    level = _keep(jnp.where(rival, ((mean * chosen).sum(axis=0) - mean) * precision, _NEVER))
    slope = _keep((sd[:, None] * chosen).sum(axis=0) * precision)
    steps, count = effort(len(mean), unequal)

    def newton(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        bounds = level + slope * carry[0]
        hazard = _keep(normal.hazard(bounds, normal.cdf_mantissa(bounds)))
        curvature = 1 + (slope**2 * jnp.clip(hazard * (hazard + bounds), 0, 1)).sum(axis=0)
        return carry[0] + ((slope * hazard).sum(axis=0) - carry[0]) / curvature, curvature

    zero = jnp.zeros_like(mean[0])
    centre, curvature = lax.fori_loop(0, steps, newton, (zero, zero))
    scale = _WIDENING * lax.rsqrt(curvature)
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    table = np.column_stack([nodes, np.log(weights / math.sqrt(2 * math.pi)) + nodes**2 / 2])

    def visit(carry: tuple[Array, ...], node: Array) -> tuple[tuple[Array, ...], None]:
        e = centre + scale * node[0]
        bounds = level + slope * e
        mantissa = _keep(normal.cdf_mantissa(bounds))
        logs = (jnp.log(mantissa) - normal.cdf_exponent(bounds)).sum(axis=0)
        log_weight = _keep(node[1] - 0.5 * e**2 + logs)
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
    return peak + jnp.log(total * scale), by_mean, scores
