"""Draws of utilities and choices, and the paper's frequency simulator."""

from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from smnp_jax.model import random
from smnp_jax.model.design import HIGHEST
from smnp_jax.model.integration.normal import truncated_normal


def draw_errors(
    key: PRNGKeyArray, sigma: Float[Array, "J J"], delta: Float[Array, " J"], count: int
) -> tuple[Float[Array, "J N"], Float[Array, " N"]]:
    """Draw ε = δw + u, with w half-normal and u ~ N(0, Σ - δδ'). Return ε and w."""
    uniforms = random.uniform(key, (len(delta) + 1, count), sigma.dtype)
    noise = truncated_normal(uniforms, jnp.full_like(uniforms, jnp.inf))
    # Unlike a Cholesky factor, the symmetric root exists on the edge where Σ - δδ' is singular.
    # It is also unique, whereas the eigenvectors of tied eigenvalues differ between machines.
    values, vectors = jnp.linalg.eigh(sigma - jnp.outer(delta, delta))
    root = jnp.matmul(vectors * jnp.sqrt(jnp.maximum(values, 0)), vectors.T, precision=HIGHEST)
    weights = jnp.abs(noise[0])
    return delta[:, None] * weights + jnp.matmul(root, noise[1:], precision=HIGHEST), weights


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


def frequencies(
    key: PRNGKeyArray,
    mean: Float[Array, "J N"],
    sigma: Float[Array, "J J"],
    delta: Float[Array, " J"],
    available: Bool[Array, "J+1 N"] | None,
    count: int,
) -> Float[Array, "J+1 N"]:
    """Return how often each alternative wins in `count` simulations, as the paper does.

    Rows share their errors, so that a row's result does not depend on the others.
    """
    slots = jnp.arange(len(mean) + 1)[:, None]

    def tally(wins: Array, error: Float[Array, " J"]) -> tuple[Array, None]:
        every = jnp.pad(mean + error[:, None], ((0, 1), (0, 0)))
        every = every if available is None else jnp.where(available, every, -jnp.inf)
        return wins + (every == reduce(jnp.maximum, every)), None

    errors = draw_errors(key, sigma, delta, count)[0].T.astype(mean.dtype)
    wins = lax.scan(tally, jnp.zeros((len(slots), mean.shape[1]), jnp.int32), errors)[0]
    return wins / wins.sum(axis=0)
