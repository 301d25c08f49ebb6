"""A choice's probability under a factor covariance, at a cost that is linear in the alternatives.

Given the factors, the mixing weight and the chosen alternative's own error, it is a product of
normal CDFs. Those few variables z are integrated on a lattice that is centred on the integrand.
If its negative Hessian there is H, the proposal's precision lies between I and H: H itself has
tails that are too light.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from smnp_jax.model.draws import Factors
from smnp_jax.model.integration import ghk, normal
from smnp_jax.model.integration.lattice import Lattice, fold
from smnp_jax.model.integration.tiling import keep
from smnp_jax.model.observations import Event

_NEWTON_STEPS = 7  # with four, a few surprising choices are left with most of the variance
_SHARPNESS = 0.3  # the precision is I + this × (H - I), which is near √H while H is below 8
_NEVER = 12.0  # a bound at which a rival's CDF is one, to float32


def _factorise(matrix: list[list[Array]]) -> list[list[Array]]:
    """Return the Cholesky factors of small matrices that run along the last axis."""
    lower: list[list[Array]] = []
    for i, row in enumerate(matrix):
        lower.append([])
        for j, entry in enumerate(row):
            rest = entry - sum(lower[i][m] * lower[j][m] for m in range(j))
            lower[i].append(keep(jnp.sqrt(rest) if i == j else rest / lower[j][j]))
    return lower


def _forward(lower: list[list[Array]], values: Array) -> Array:
    solved: list[Array] = []
    for i, row in enumerate(lower):
        solved.append((values[i] - sum(row[m] * solved[m] for m in range(i))) / row[i])
    return keep(jnp.stack(solved))


def _backward(lower: list[list[Array]], values: Array) -> Array:
    solved: dict[int, Array] = {}
    for i in reversed(range(len(lower))):
        solved[i] = (values[i] - sum(lower[m][i] * solved[m] for m in solved)) / lower[i][i]
    return keep(jnp.stack([solved[i] for i in range(len(lower))]))


def standard_normals(uniforms: Array) -> Array:
    infinite = jnp.full_like(uniforms, _NEVER)
    return normal.truncated_quantile(uniforms, infinite, jnp.ones_like(uniforms))


def half_normal(z: Array) -> Array:
    """Return the half-normal with the same rank as a standard normal."""
    edge = jnp.finfo(z.dtype).epsneg
    above = jnp.clip(normal.cdf_mantissa(-z) * jnp.exp(-normal.cdf_exponent(-z)), 1e-30, 1 - edge)
    return -normal.truncated_quantile(above, 0 * z, 0 * z + 0.5)


def _bounds(
    mean: Float[Array, "J+1 n"], errors: Factors, skewed: bool, event: Event
) -> tuple[Array, Array, Array, list[Array]]:
    chosen = (jnp.arange(len(mean))[:, None] == event.pivot).astype(mean.dtype)
    sides = event.sides(len(mean)).astype(mean.dtype)
    rival = sides != 0
    columns = [*errors.loadings.T, *[errors.skew] * skewed]
    precision = sides / errors.sd[:, None]
    # Each rival's bound is `level` plus `slopes` times the factors, w, and the winner's error.
    level = keep(jnp.where(rival, ((mean * chosen).sum(axis=0) - mean) * precision, _NEVER))
    slopes = [(x[event.pivot] - x[:, None]) * precision for x in columns]
    slopes = list(keep((*slopes, errors.sd[event.pivot] * precision)))
    return chosen, precision, level, slopes


def _variables(z: Array, skewed: bool) -> list[Array]:
    return keep([half_normal(x) if skewed and k == len(z) - 2 else x for k, x in enumerate(z)])


def placement(
    mean: Float[Array, "J+1 n"], errors: Factors, skewed: bool, event: Event
) -> Float[Array, "P n"]:
    """Return each case's proposal: its centre, and then its precision's factor by rows."""
    level, slopes = _bounds(mean, errors, skewed, event)[2:]
    size = len(slopes)

    def newton(_: Array, carry: tuple[Array, list[list[Array]]]) -> tuple[Array, list[list[Array]]]:
        centre, values, linear = carry[0], _variables(carry[0], skewed), list(slopes)
        if skewed:  # by the slope of w in its normal
            linear[-2] *= keep(0.5 * jnp.exp(0.5 * (values[-2] ** 2 - centre[-2] ** 2)))
        bounds = keep(level + sum(x * z for x, z in zip(slopes, values, strict=True)))
        hazard = keep(normal.hazard(bounds, normal.cdf_mantissa(bounds)))
        bend = keep(jnp.clip(hazard * (hazard + bounds), 0, 1))
        extra = [
            [(bend * x * y).sum(axis=0) for y in linear[: i + 1]] for i, x in enumerate(linear)
        ]
        lower = _factorise(
            [[x + (i == j) for j, x in enumerate(row)] for i, row in enumerate(extra)]
        )
        gradient = jnp.stack([(hazard * x).sum(axis=0) for x in linear]) - centre
        return centre + _backward(lower, _forward(lower, gradient)), extra

    zero = jnp.zeros_like(mean[0])
    blank = jnp.zeros((size, len(zero)), mean.dtype), [[zero] * (i + 1) for i in range(size)]
    centre, extra = lax.fori_loop(0, _NEWTON_STEPS, newton, blank)
    lower = _factorise(
        [[_SHARPNESS * x + (i == j) for j, x in enumerate(row)] for i, row in enumerate(extra)]
    )
    return jnp.stack([*centre, *(x for row in lower for x in row)])


def log_probability_and_scores(
    mean: Float[Array, "J+1 n"],
    errors: Factors,
    skewed: bool,
    event: Event,
    proposal: Float[Array, "P n"],
    shift: Float[Array, "d n"],
    rule: Lattice,
) -> tuple[Float[Array, " n"], Float[Array, "J+1 n"], Factors]:
    """Return each case's log probability, and its own gradients in the means and the errors."""
    chosen, precision, level, slopes = _bounds(mean, errors, skewed, event)
    size = len(slopes)
    centre, entries = proposal[:size], iter(proposal[size:])
    lower = [[next(entries) for _ in range(i + 1)] for i in range(size)]
    volume = -sum(jnp.log(row[-1]) for row in lower)

    def weigh(point: Float[Array, "d n"]) -> tuple[Array, Callable[[], list[Array]]]:
        # The winner's error matters most, so it takes the lattice's first and best dimension.
        noise = keep(standard_normals(fold(point[::-1])))
        z = centre + _backward(lower, noise)
        values = _variables(z, skewed)
        bounds = keep(level + sum(x * value for x, value in zip(slopes, values, strict=True)))
        mantissa = keep(normal.cdf_mantissa(bounds))
        log_weight = keep(jnp.log(mantissa) - normal.cdf_exponent(bounds)).sum(axis=0)
        log_weight += 0.5 * (noise**2 - z**2).sum(axis=0)
        hazard = keep(normal.hazard(bounds, mantissa))
        return keep(log_weight), lambda: [hazard * value for value in [1, *values]]

    logs, moments, _ = ghk.log_mean(weigh, [mean] * (size + 1), shift, rule)

    def shared_out(by_bound: Array) -> Array:
        """A rival's bound rises with the winner's value, and falls with its own."""
        return chosen * (by_bound * precision).sum(axis=0) - by_bound * precision

    by_columns = [shared_out(x) for x in moments[1:-1]]
    bounds = level * moments[0] + sum(x * y for x, y in zip(slopes, moments[1:], strict=True))
    by_sd = chosen * (moments[-1] * precision).sum(axis=0) - bounds * jnp.abs(precision)
    by_skew = by_columns.pop() if skewed else 0 * mean
    by_loadings = jnp.stack([*by_columns, by_sd], axis=1)[:, :-1]  # there may be no factor
    return logs + volume, shared_out(moments[0]), Factors(by_loadings, by_skew, by_sd)
