"""Draws of utilities and choices within a program, and the paper's frequency simulator."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from smnp_jax.model import random
from smnp_jax.model.error_terms.normal import from_normals
from smnp_jax.model.integration.normal import truncated_normal


@partial(jax.jit, static_argnums=(1, 2))
def standard_normals(key: PRNGKeyArray, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    uniforms = random.uniform(key, shape, dtype)
    return truncated_normal(uniforms, jnp.full_like(uniforms, jnp.inf))


def draw_errors(
    key: PRNGKeyArray, sigma: Float[Array, "J J"], delta: Float[Array, " J"], count: int
) -> tuple[Float[Array, "J N"], Float[Array, " N"]]:
    """Draw ε = δw + u, with w half-normal and u ~ N(0, Σ - δδ'). Return ε and w."""
    normals = standard_normals(key, (len(delta) + 1, count), sigma.dtype)
    with jax.default_matmul_precision("highest"):
        errors = from_normals(sigma[None], delta[None], normals[None])  # type: ignore[arg-type]
    return jnp.asarray(errors[0, :-1]), jnp.abs(normals[0])


def choose(
    utilities: Float[Array, "J N"], available: Bool[Array, "J+1 N"] | None
) -> Int[Array, " N"]:
    """Return the available alternative with the highest utility. The base's is zero."""
    every = jnp.pad(utilities, ((0, 1), (0, 0)))
    if available is not None:
        every = jnp.where(available, every, -jnp.inf)
    return jnp.argmax(every, axis=0).astype(jnp.int32)


@jax.jit
def draw_choices(
    key: PRNGKeyArray,
    mean: Float[Array, "J N"],
    sigma: Float[Array, "J J"],
    delta: Float[Array, " J"],
    available: Bool[Array, "J+1 N"] | None,
) -> Int[Array, " N"]:
    """Draw one choice for each observation."""
    return choose(mean + draw_errors(key, sigma, delta, mean.shape[1])[0], available)


@jax.jit
def frequencies(
    mean: Float[Array, "J+1 N"], errors: Float[Array, "J+1 count"], available: Bool[Array, "J+1 N"]
) -> Float[Array, "J+1 N"]:
    """Return how often each alternative wins under some simulated errors, as the paper does.

    Rows share their errors, so that a row's result does not depend on the others.
    """

    def tally(wins: Array, error: Float[Array, " J+1"]) -> tuple[Array, None]:
        every = jnp.where(available, mean + error[:, None], -jnp.inf)
        return wins + (every == reduce(jnp.maximum, every)), None

    wins = lax.scan(tally, jnp.zeros(mean.shape, jnp.int32), errors.T)[0]
    return wins / wins.sum(axis=0)
