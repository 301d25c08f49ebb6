"""The seven steps in order, and the state that they start from."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.simulate import draw_errors
from smnp_jax.model.specification import Model
from smnp_jax.samplers.gibbs import blocks
from smnp_jax.samplers.gibbs.conjugacy import conjugate
from smnp_jax.samplers.gibbs.first_skewness import sample_first_skewness
from smnp_jax.samplers.gibbs.moments import Moments
from smnp_jax.samplers.protocol import Start


class State(NamedTuple):
    """θ, the latent variables (zero in masked rows), and their cross-products."""

    theta: Parameters
    utilities: Float[Array, "J N"]
    weights: Float[Array, " N"] | None
    moments: Moments


class Info(NamedTuple):
    """`acceptance` is one if step 1 moved δ₁, and always for MNP, which has no such step."""

    acceptance: Float[Array, ""]


def _paper_coefficients(design: Design) -> Float[Array, " k"]:
    """Return zero slopes, and intercepts from each alternative's share against the base."""
    size = design.layout.dimension
    beta = jnp.zeros(design.layout.coefficients)
    if not design.layout.intercept:
        return beta
    counts = ((design.choice == jnp.arange(size + 1)[:, None]) & design.mask).sum(axis=1)
    counts = jnp.maximum(counts, 0.5)  # or an alternative that nobody chose would start at -∞
    return beta.at[:size].set(ndtri(counts[:-1] / (counts[:-1] + counts[-1])))


def _consistent(utilities: Float[Array, "J+1 N"], design: Design) -> Float[Array, "J N"]:
    """Swap each row's highest available utility to its choice, and subtract the base's."""
    slots = jnp.arange(len(utilities))[:, None]
    offered = True if design.available is None else design.available
    rivals = jnp.where(offered, utilities, -jnp.inf)
    chosen = slots == design.choice
    given_up = jnp.where(slots == rivals.argmax(axis=0), (utilities * chosen).sum(0), utilities)
    swapped = jnp.where(chosen, rivals.max(axis=0), given_up)
    return jnp.where(design.mask, swapped[:-1] - swapped[-1], 0)


def init(key: PRNGKeyArray, design: Design, prior: Model, start: Start = "dispersed") -> State:
    """Return a first state.

    Args:
        start: "paper" gives the values of Appendix B. "dispersed" scatters β, δ and Σ about
            them, so that R-hat can tell chains that disagree. J numbers fix δ.
    """
    size, rows = design.layout.dimension, len(design.choice)
    dtype = design.features.dtype
    beta_key, delta_key, sigma_key, utility_key = random.split(key, 4)
    beta = _paper_coefficients(design)
    theta = Parameters(beta, jnp.zeros(size), jnp.zeros(size - 1), jnp.eye(size - 1))
    if start == "paper":
        utilities, weights = random.normal(utility_key, (size + 1, rows)), jnp.zeros(rows)
    else:
        delta = 1.6 * random.uniform(delta_key, (size,)) - 0.8
        delta = delta if isinstance(start, str) else jnp.asarray(start, float)
        bound = 0.99 * conjugate(prior).c
        delta = delta.at[0].set(jnp.clip(delta[0], -bound, bound)) * prior.skewed
        spread = random.normal(sigma_key, (2, size - 1))
        beta += 0.5 * random.normal(beta_key, beta.shape)
        psi = jnp.diag(0.6 * jnp.exp(0.5 * spread[1]))
        theta = Parameters(beta, delta, 0.3 + 0.3 * spread[0], psi)
        errors, weights = draw_errors(utility_key, theta.sigma, delta, rows)
        utilities = jnp.pad(design.mean(beta) + errors, ((0, 1), (0, 0)))
    utilities = _consistent(utilities.astype(dtype), design)
    weights = jnp.where(design.mask & prior.skewed, weights, 0).astype(dtype)
    moments = Moments.of(utilities, weights, design)
    return State(theta, utilities, weights if prior.skewed else None, moments)


def step(key: PRNGKeyArray, state: State, design: Design, prior: Model) -> tuple[State, Info]:
    """Make one sweep. MNP skips steps 1 to 3, and binary choice skips 2, 4 and 5."""
    theta, utilities, weights, moments = state
    keys = dict(enumerate(random.split(key, 7), start=1))
    layout, accepted = design.layout, jnp.ones((), bool)
    if prior.skewed:
        residuals = moments.residuals(theta.beta, layout)
        first, accepted = sample_first_skewness(keys[1], residuals, theta, prior)
        theta = theta._replace(delta=theta.delta.at[0].set(first))
        if layout.dimension > 1:
            others = blocks.sample_other_skewness(keys[2], residuals, theta, prior)
            theta = theta._replace(delta=theta.delta.at[1:].set(others))
        weights = blocks.sample_mixing_weights(keys[3], utilities, theta, design)
        moments = moments.with_weights(weights, utilities, design)
    if layout.dimension > 1:
        residuals = moments.residuals(theta.beta, layout)
        theta = theta._replace(gamma=blocks.sample_gamma(keys[4], residuals, theta, prior))
        theta = theta._replace(psi=blocks.sample_psi(keys[5], residuals, theta, prior))
    utilities = blocks.sample_utilities(keys[6], utilities, weights, theta, design)
    moments = moments.with_utilities(utilities, weights, design)
    theta = theta._replace(beta=blocks.sample_coefficients(keys[7], moments, theta, layout, prior))
    return State(theta, utilities, weights, moments), Info(accepted.astype(float))
