"""The upper-truncated standard normal, without branches and exact far into the tail.

`jax.random.truncated_normal` overflows beyond about six standard deviations, and `ndtr`
underflows at -13 in float32. Here Φ(b) is held as `mantissa · exp(-exponent)`, so that one
formula serves every bound. The float32 forms are rational fits from `benchmarks/fit_normal.py`;
`benchmarks/floors.py` times them beside JAX's own functions.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from smnp_jax.model import flow

_TAIL_TOP = (5.660646884e-03, 5.043906208e-02, 2.113215130e-01, 4.745616575e-01, 5.000000211e-01)
_TAIL_BOTTOM = (1.418913693e-2, 1.264322584e-1, 5.438734728e-1, 1.316529784, 1.747010506, 1.0)
_QUANTILE_TOP = (2.297615405e-04, 6.385428177e-02, 1.795124222, 7.542140233, 3.129803763)
_QUANTILE_BOTTOM = (2.674028352e-5, 1.128737765e-2, 4.782093979e-1, 3.539363972, 4.835988879, 1.0)
_PEAK = 1 / math.sqrt(2 * math.pi)

Values = Float[Array, "*shape"]


def _horner(coefficients: Sequence[float], x: Values) -> Values:
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def _scaled_tail(x: Values) -> Values:
    """Return Φ(-x) exp(x² / 2) for x ≥ 0."""
    if x.dtype == jnp.float32:
        x = jnp.minimum(x, 1e7)  # beyond this x⁵ overflows, and x² / 2 swamps the result anyway
        return _horner(_TAIL_TOP, x) / _horner(_TAIL_BOTTOM, x)
    near, far = jnp.minimum(x, 35.0), jnp.maximum(x, 35.0)
    series = _PEAK / far * _horner((-945.0, 105.0, -15.0, 3.0, -1.0, 1.0), 1 / far**2)
    return jnp.where(x < 35.0, 0.5 * erfc(near / math.sqrt(2)) * jnp.exp(0.5 * near**2), series)


def gaussian(square: Values) -> Values:
    """Return exp(-square / 2), held above the subnormal range, where processors crawl."""
    xp = flow.namespace(square)
    return xp.exp(xp.maximum(-0.5 * square, -60.0))


def _gaussian(x: Values) -> Values:
    return gaussian(x * x)


@jax.jit
def cdf(bound: Values) -> Values:
    """Return Φ(b), for sums in which only its absolute error matters."""
    tail = _gaussian(bound) * _scaled_tail(jnp.abs(bound))
    return jnp.where(bound < 0, tail, 1 - tail)


@jax.jit
def cdf_mantissa(bound: Values) -> Values:
    """Return Φ(b) exp(`cdf_exponent`(b))."""
    tail = _scaled_tail(jnp.where(bound < 0, -bound, bound))
    return jnp.where(bound < 0, tail, 1 - _gaussian(bound) * tail)


def cdf_exponent(bound: Values) -> Values:
    """Return b² / 2 for negative b, and zero otherwise."""
    return 0.5 * jnp.minimum(bound, 0) ** 2


@jax.jit
def hazard(bound: Values, mantissa: Values) -> Values:
    """Return φ(b) / Φ(b): the slope of log Φ, and minus the mean of a normal cut off at b."""
    return _PEAK * _gaussian(jnp.maximum(bound, 0)) / mantissa


@jax.jit
def plain_hazard(bound: Values) -> Values:
    """Return `hazard` from the bound alone, with one division in float32."""
    if bound.dtype != jnp.float32:
        return hazard(bound, cdf_mantissa(bound))
    x, gaussian = jnp.minimum(jnp.abs(bound), 1e7), _gaussian(jnp.maximum(bound, 0))
    top, bottom = _horner(_TAIL_TOP, x), _horner(_TAIL_BOTTOM, x)
    return _PEAK * gaussian * bottom / jnp.where(bound < 0, top, bottom - gaussian * top)


@jax.jit
def truncated_quantile(uniform: Values, bound: Values, mantissa: Values) -> Values:
    """Return Φ⁻¹(u Φ(b)), which is a standard normal draw below b when u is uniform on (0, 1)."""
    p = uniform * mantissa
    upper = (bound >= 0) & (p > 0.5)
    smaller = jnp.where(upper, jnp.maximum(1 - p, jnp.finfo(p.dtype).epsneg / 2), p)
    log_tail = jnp.log(smaller) - cdf_exponent(bound)
    t = jnp.sqrt(-2 * log_tail)
    fitted = jnp.minimum(t, 1e4)
    x = t - _horner(_QUANTILE_TOP, fitted) / _horner(_QUANTILE_BOTTOM, fitted)
    if x.dtype != jnp.float32:  # one Newton step on log Φ(-x) doubles the digits
        tail = _scaled_tail(x)
        x = x + (jnp.log(tail) - 0.5 * x * x - log_tail) * tail / _PEAK
    return jnp.where(upper, x, -x)


@jax.jit
def quantile_slope(uniform: Values, bound: Values, quantile: Values) -> Values:
    """Return the derivative of `truncated_quantile` in b, u φ(b) / φ(x), which is in [0, 1]."""
    # Far in the tail the exponent is a difference of huge numbers; the cap absorbs its rounding.
    exponent = jnp.clip(0.5 * (quantile - bound) * (quantile + bound), -60.0, 60.0)
    return jnp.minimum(uniform * jnp.exp(exponent), 1.0)


def truncated_normal(uniform: Values, bound: Values) -> Values:
    """Turn uniforms into standard normal draws truncated above at `bound`, which may be +∞."""
    return jnp.minimum(truncated_quantile(uniform, bound, cdf_mantissa(bound)), bound)


@jax.custom_jvp
def log_cdf(bound: Values) -> Values:
    """Return log Φ(b), for autodiff."""
    return jnp.log(cdf_mantissa(bound)) - cdf_exponent(bound)


@log_cdf.defjvp
def _log_cdf_slope(values: tuple[Values], tangents: tuple[Values]) -> tuple[Values, Values]:
    return log_cdf(values[0]), hazard(values[0], cdf_mantissa(values[0])) * tangents[0]
