"""A choice's probability when the errors are independent, by quadrature.

Given the chosen alternative's own error e, it is a product of normal CDFs. That times φ(e) is
log-concave, so Newton's method finds its peak. It is lopsided: steep below the peak, and no wider
than φ above. So the nodes spread out upwards, and the trapezoid rule takes them. Gauss-Hermite's
rule is several times less accurate with as many.

The errors are normal, but one may be skew-normal. That changes one factor, which stays log-concave.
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
from smnp_jax.model.integration.skew_normal import Factor, Terms
from smnp_jax.model.observations import Event

Nodes = Float[Array, "k n"]
_NEVER = 6.0  # a bound at which a rival's CDF is one, to nine digits
_SHORT = 32
_keep = lax.optimization_barrier


class _Rule(NamedTuple):
    """With s the sd at the peak, nodes are `lower` s apart below, and `upper` s^`power` above.

    The change is at `turn` nodes above the middle, and takes about `width` nodes. The figures were
    fitted to hold every probability within 1% of itself, and within 0.0001. A clear favourite's
    among many can be off by 0.001.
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
# For unequal sds. What lies beyond a drop of this much is about 0.00001 of the integral.
_DROP, _NODES = 9.0, 20
_LEAST_RATE = 0.03  # of the spacings' growth, below which float32 would blur the nodes
_CLIMBS, _NARROWINGS, _MOST_NARROWING = 4, 2, 8  # steps to the peak and to the ends, and a limit


def _total(rows: Float[Array, "k *shape"]) -> Float[Array, "*shape"]:
    """XLA vectorises a short sum of slices better than a reduction."""
    return reduce(operator.add, rows) if len(rows) <= _SHORT else rows.sum(axis=0)


class _Integrand(NamedTuple):
    """φ(e) times each rival's Φ(level + slope × e), and any skewed alternative's factor."""

    level: Float[Array, "J n"]
    slope: Float[Array, "J n"]
    skewed: Factor | None

    def bounds(self, e: Nodes) -> Float[Array, "J k n"]:
        return jnp.minimum(self.level[:, None] + self.slope[:, None] * e, _NEVER)

    def at(self, e: Nodes) -> tuple[Float[Array, "J k n"], Terms | None]:
        """Only the hazards h = φ/Φ are computed, since log Φ is log φ less log h."""
        terms = None if self.skewed is None else self.skewed.at(e)
        return _keep(normal.plain_hazard(self.bounds(e))), terms

    def log(self, e: Nodes, hazards: Array, terms: Terms | None) -> Nodes:
        """Four hazards at a time cannot underflow, and save three logarithms."""
        fours = jnp.pad(hazards, ((0, -len(hazards) % 4), (0, 0), (0, 0)), constant_values=1)
        fours = fours.reshape(4, -1, *e.shape) if len(hazards) > 4 else hazards[:, None]
        logs = -0.5 * (e**2 + _total(self.bounds(e) ** 2)) - _total(jnp.log(math.prod(fours)))
        return _keep(logs if terms is None else logs + terms.log)

    def gradient(self, e: Nodes, hazards: Array, terms: Terms | None) -> Nodes:
        more = 0 if terms is None or self.skewed is None else self.skewed.slope * terms.pull
        return _keep(_total(self.slope[:, None] * hazards) - e + more)

    def curvature(self, e: Nodes, hazards: Array, terms: Terms | None) -> Nodes:
        more = 0 if terms is None or self.skewed is None else self.skewed.slope**2 * terms.bend
        bends = jnp.clip(hazards * (hazards + self.bounds(e)), 0, 1)
        return _keep(1 + _total(self.slope[:, None] ** 2 * bends) + more)


def _about_the_peak(integrand: _Integrand, rule: _Rule) -> tuple[Nodes, Nodes]:
    """Return the nodes and their spacings, for equal sds."""

    def newton(_: Array, carry: tuple[Nodes, Nodes]) -> tuple[Nodes, Nodes]:
        found = carry[0], *integrand.at(carry[0])
        curvature = integrand.curvature(*found)
        return carry[0] + integrand.gradient(*found) / curvature, curvature

    zero = jnp.zeros_like(integrand.level[:1])
    centre, curvature = lax.fori_loop(0, rule.newton_steps, newton, (zero, zero))
    lower = _keep(rule.lower * lax.rsqrt(curvature))
    extra = _keep(rule.upper * jnp.exp(-rule.power / 2 * jnp.log(curvature)) - lower)
    places = np.arange(rule.nodes, dtype=zero.dtype)[:, None] - (rule.nodes - 1) / 2
    z = (places - rule.turn) / rule.width
    e = _keep(centre + lower * places + extra * (rule.width * np.logaddexp(0, z)))
    return e, lower + extra / (1 + np.exp(-z))


def _end_to_end(integrand: _Integrand) -> tuple[Nodes, Nodes]:
    """Return nodes between the places where the logarithm has dropped by `_DROP`.

    With unequal sds, a cliff can lie on either side and far from the peak.
    """

    def climb(_: Array, carry: tuple[Nodes, ...]) -> tuple[Nodes, ...]:
        """The curvature is at least one, so the gradient bounds the distance to the peak."""
        e, low, high, best, peak = carry
        found = e, *integrand.at(e)
        gradient, log = integrand.gradient(*found), integrand.log(*found)
        low = jnp.maximum(low, e + jnp.minimum(gradient, 0))
        high = jnp.minimum(high, e + jnp.maximum(gradient, 0))
        step = e + gradient / integrand.curvature(*found)
        step = jnp.where((low <= step) & (step <= high), step, (low + high) / 2)
        return step, low, high, jnp.where(log > peak, e, best), jnp.maximum(log, peak)

    zero = jnp.zeros_like(integrand.level[:1])
    start: tuple[Nodes, ...] = zero, zero - jnp.inf, zero + jnp.inf, zero, zero - jnp.inf
    centre, peak = lax.fori_loop(0, _CLIMBS, climb, start)[3:]
    signs, reach = np.array([[-1], [1]], zero.dtype), math.sqrt(2 * _DROP)

    def narrow(_: Array, distances: Nodes) -> Nodes:
        """Newton's method takes the root of the drop, which is nearly linear."""
        found = (e := centre + signs * distances), *integrand.at(e)
        root = jnp.sqrt(jnp.maximum(2 * (peak - integrand.log(*found)), 1))
        step = (root - reach) * root / jnp.maximum(-signs * integrand.gradient(*found), 1)
        return jnp.clip(distances - step, distances / _MOST_NARROWING, 2 * reach)

    distances = lax.fori_loop(0, _NARROWINGS, narrow, jnp.vstack([zero, zero]) + reach)
    # Spacings grow geometrically towards the longer side, and half the nodes lie on each.
    rate = jnp.log(distances[1:] / distances[:1])
    rate = _keep(jnp.where(jnp.abs(rate) < _LEAST_RATE, _LEAST_RATE, rate))
    size = _keep(distances[1:] / (jnp.exp(rate) - 1))
    growth = _keep(jnp.exp(rate * np.linspace(-1, 1, _NODES, dtype=zero.dtype)[:, None]))
    return _keep(centre + size * (growth - 1)), size * rate * growth * (2 / (_NODES - 1))


def log_probability_and_scores(
    mean: Float[Array, "J+1 n"], errors: Factors, event: Event, unequal: bool, skewed: int | None
) -> tuple[Float[Array, " n"], Float[Array, "J+1 n"], Factors]:
    """Return each case's log probability, and its own gradients in the means and the errors.

    Args:
        unequal: Whether the sds may differ. If not they are constants, and have no gradient.
        skewed: The alternative whose error has a skew, if any.
    """
    index = jnp.arange(len(mean))[:, None]
    chosen, later = index == event.pivot, index[:-1] >= event.pivot

    def of_rivals(values: Array) -> Array:
        return jnp.where(later, values[1:], values[:-1])

    def by_alternative(rivals: Array, winner: Array) -> Array:
        before, after = (jnp.pad(rivals, (x, (0, 0))) for x in ((0, 1), (1, 0)))
        return jnp.where(chosen, winner, jnp.where(index < event.pivot, before, after))

    scale = errors.sd if skewed is None else jnp.hypot(errors.sd, errors.skew)
    top, own_scale = (_total(jnp.where(chosen, x, 0)) for x in (mean, scale[:, None]))
    sides, factor = event.sides(len(mean)).astype(mean.dtype), None
    if skewed is not None:
        lead, alpha = (top - mean[skewed]) / scale[skewed], errors.skew[skewed] / errors.sd[skewed]
        factor = Factor.of(lead, own_scale / scale[skewed], sides[skewed], chosen[skewed], alpha)
        sides *= index != skewed
    sides = of_rivals(sides)
    precision = sides / of_rivals(scale[:, None])
    level = _keep(jnp.where(sides != 0, (top - of_rivals(mean)) * precision, _NEVER))
    integrand = _Integrand(level, slope := _keep(own_scale * precision), factor)
    rule = next(x for most, x in _FOR_UP_TO.items() if len(mean) <= most)
    e, spacings = _end_to_end(integrand) if unequal else _about_the_peak(integrand, rule)
    hazards, terms = integrand.at(e)
    logs = integrand.log(e, hazards, terms)
    peak = _keep(reduce(jnp.maximum, logs))
    weights = _keep(jnp.exp(logs - peak) * spacings)
    total = _keep(_total(weights))

    def average(values: Array, times: Array | int = 1) -> Array:
        return _keep(_total(jnp.moveaxis(values * weights, -2, 0)) * (times / total))

    first, by_sd, by_skew = average(hazards, precision), 0 * mean, 0 * mean
    by_mean = by_alternative(-first, _total(first))
    if unequal:
        second = average(hazards * e, precision)
        by_sd = by_alternative(-sides * (level * first + slope * second), _total(second))
    if factor is not None and terms is not None:
        own, inverse = index == skewed, factor.side / scale[skewed]
        first, second = average(terms.pull, inverse), average(terms.pull * e, inverse)
        by_mean += jnp.where(own, -first, chosen * first)
        by_scale = by_sd[skewed] - factor.side * (factor.level * first + factor.slope * second)
        by_scale, by_alpha = by_scale / scale[skewed], average(terms.by_alpha) / errors.sd[skewed]
        by_skew = own * (by_scale * errors.skew[skewed] + by_alpha)
        by_own_sd = by_scale * errors.sd[skewed] - by_alpha * alpha
        by_sd = jnp.where(own, by_own_sd, by_sd + chosen * second)
    scores = Factors(jnp.zeros((len(mean), 0, len(top)), mean.dtype), by_skew, by_sd)
    return peak + jnp.log(total) - len(mean) * math.log(2 * math.pi) / 2, by_mean, scores
