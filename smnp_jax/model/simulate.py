"""Draws of utilities and choices, and the paper's frequency simulator."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from smnp_jax.model import random
from smnp_jax.model.design import HIGHEST
from smnp_jax.model.normal import truncated_normal


def draw_errors(
    key: PRNGKeyArray, sigma: Float[Array, "J J"], delta: Float[Array, " J"], count: int
) -> tuple[Float[Array, "J N"], Float[Array, " N"]]:
    """Draw ε = δw + u, with w half-normal and u ~ N(0, Σ - δδ'). Return ε and w."""
    uniforms = random.uniform(key, (len(delta) + 1, count), sigma.dtype)
    noise = truncated_normal(uniforms, jnp.full_like(uniforms, jnp.inf))
    # Unlike a Cholesky factor, this root exists on the edge where Σ - δδ' is singular.
    values, vectors = jnp.linalg.eigh(sigma - jnp.outer(delta, delta))
    root = vectors * jnp.sqrt(jnp.maximum(values, 0))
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
