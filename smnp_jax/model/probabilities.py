"""Choice probabilities under skew-normal or normal errors."""

import math
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from smnp_jax.errors import InputError, require_count
from smnp_jax.model.design import HIGHEST, Layout
from smnp_jax.model.error_terms.full import FullErrors
from smnp_jax.model.integration import ghk
from smnp_jax.model.integration.constraints import pull_back, whiten
from smnp_jax.model.integration.lattice import Lattice, lattice
from smnp_jax.model.observations import Event

DEFAULT_POINTS = 2039
LARGEST_MEAN = 1e12  # keeps differences of infinite means finite


def _log_normaliser(mean: Float[Array, "J n"], covariance: Float[Array, "K K"]) -> float:
    return math.log(2) * (len(covariance) - len(mean))


@jax.custom_jvp
def log_probability(
    mean: Float[Array, "J n"],
    covariance: Float[Array, "K K"],
    event: Event,
    order: Int[Array, "K n"],
    shift: Float[Array, "K-1 n"],
    rule: Lattice,
) -> Float[Array, " n"]:
    """Return the log of an estimate of each event's probability, unbiased over the shifts."""
    system = whiten(mean, covariance, event, order).system
    return ghk.log_orthant(system, shift, rule) + _log_normaliser(mean, covariance)


@log_probability.defjvp
def _log_probability_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    mean, covariance, event, order, shift, rule = primals
    whitened = whiten(mean, covariance, event, order)
    value, gradient = ghk.log_orthant_and_gradient(whitened.system, shift, rule)
    by_mean, lefts, rights = pull_back(whitened, gradient)
    symmetric = 0.5 * (tangents[1] + tangents[1].T)
    change = (by_mean[: len(mean)] * tangents[0]).sum(axis=0)
    for left, right in zip(lefts, rights, strict=True):
        change += (jnp.matmul(symmetric, left, precision=HIGHEST) * right).sum(axis=0)
    return value + _log_normaliser(mean, covariance), change


@cache
def _primes() -> list[int]:
    """Return enough for the most alternatives and random coefficients."""
    return [p for p in range(2, 2500) if all(p % q for q in range(2, math.isqrt(p) + 1))]


def common_shift(index: Array | int, size: int, like: Float[Array, "J n"]) -> Float[Array, "K-1 n"]:
    """Return the shift numbered `index`, the same for every row so that rows stay independent.

    Successive shifts fill the cube evenly, so their errors cancel over posterior draws.
    """
    steps = (np.sqrt(_primes()[: size - 1]) % 1 * 2**32).astype(np.uint32)
    turns = (jnp.asarray(index + 1).astype(jnp.uint32) * steps[:, None]).astype(
        like.dtype
    ) * 2.0**-32
    return jnp.broadcast_to(turns, (size - 1, like.shape[-1]))


def choice_probabilities(
    mean: ArrayLike,
    sigma: ArrayLike,
    delta: ArrayLike | None = None,
    *,
    available: ArrayLike | None = None,
    log: bool = False,
    points: int = DEFAULT_POINTS,
) -> Float[Array, "*batch J+1"]:
    """Return the probability of each alternative, base last. Works under jit, vmap and grad.

    Args:
        mean: The utilities' locations Xβ, relative to the base: (N, J), or (J,) for one case.
        sigma: The scale matrix Σ, (J, J).
        delta: The skewness δ, (J,). Σ - δδ' must be positive definite. None gives MNP.
        available: Which alternatives each case offers, (N, J + 1). Others get exactly zero.
        log: Return logarithms, which stay accurate where the probabilities underflow.
        points: The number of lattice points; primes are best. Error falls nearly as 1 / points.
    """
    require_count("points", points)
    location, scale = jnp.asarray(mean), jnp.asarray(sigma)
    skew = None if delta is None else jnp.asarray(delta)
    check_errors(scale, skew)
    if location.shape[-1:] != scale.shape[:1]:
        raise InputError(
            f"mean has shape {location.shape}, but sigma is for {len(scale)} utilities. "
            "Give one column for each alternative but the base."
        )
    shape = (*location.shape[:-1], len(scale) + 1)
    offered = None if available is None else jnp.asarray(available, bool)
    if offered is not None and offered.shape not in (shape, shape[-1:]):
        raise InputError(f"available must have shape {shape}, base last, not {offered.shape}.")
    if not isinstance(location, jax.core.Tracer) and np.isnan(location).any():
        raise InputError("mean holds NaN. Give a number, even for an unavailable alternative.")
    if not isinstance(offered, jax.core.Tracer | None) and not np.any(offered, axis=-1).all():
        raise InputError("Some case has no available alternative. Each needs at least one.")
    if offered is not None:
        offered = jnp.broadcast_to(offered, shape).reshape(-1, shape[-1]).T
    logs = _log_shares(location.reshape(-1, len(scale)).T, scale, skew, offered, points)
    return (logs if log else jnp.exp(logs)).T.reshape(shape)


@partial(jax.jit, static_argnames="points")
def _log_shares(
    mean: Float[Array, "J n"],
    sigma: Float[Array, "J J"],
    delta: Float[Array, " J"] | None,
    available: Bool[Array, "J+1 n"] | None,
    points: int,
) -> Float[Array, "J+1 n"]:
    dtype = jnp.result_type(mean, sigma, jnp.float32)
    errors = FullErrors(Layout(len(mean)), delta is not None)
    if not mean.size:
        return jnp.zeros((len(mean) + 1, 0), dtype)
    size, mean = errors.lattice_dimension, jnp.clip(mean.astype(dtype), -LARGEST_MEAN, LARGEST_MEAN)
    inputs = errors.inputs_at((sigma + sigma.T).astype(dtype) / 2, delta).astype(dtype)
    rule, shift = lattice(points if size else 1, size), common_shift(0, size + 1, mean)
    return errors.log_shares(mean, inputs, available, rule, shift).astype(dtype)


def check_errors(sigma: Float[Array, "J J"], delta: Float[Array, " J"] | None) -> None:
    """Refuse an error distribution that does not exist. Traced values are taken on trust."""
    if sigma.ndim != 2 or sigma.shape[0] != sigma.shape[1] or not sigma.size:
        raise InputError(f"sigma must be a square matrix, but its shape is {sigma.shape}.")
    if delta is not None and delta.shape != sigma.shape[:1]:
        raise InputError(f"delta must have shape ({len(sigma)},), not {delta.shape}.")
    if isinstance(sigma, jax.core.Tracer) or isinstance(delta, jax.core.Tracer):
        return
    scale = np.asarray(sigma, float)
    skew = np.zeros(len(scale)) if delta is None else np.asarray(delta, float)
    if not (np.isfinite(scale).all() and np.isfinite(skew).all()):
        raise InputError("sigma and delta must hold finite numbers.")
    if not np.allclose(scale, scale.T, rtol=1e-4) or np.linalg.eigvalsh(scale)[0] <= 0:
        raise InputError("sigma must be symmetric and positive definite.")
    if (size := skew @ np.linalg.solve(scale, skew)) > 1 + 1e-6:
        raise InputError(
            "sigma - delta delta' must be positive definite. "
            f"Multiply delta by less than {size**-0.5:.5f}, or enlarge sigma."
        )
