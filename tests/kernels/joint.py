"""Draws from the model's joint distribution, made without the code that they test."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from smnp_jax import Prior
from smnp_jax.inference.posterior import free_values
from smnp_jax.model.design import Design, Layout
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.prior import derive

FALSE_ALARM = 1e-3  # each test's chance of failing a right sampler


def draw_prior(prior, count, seed):
    random, rest = np.random.default_rng(seed), len(prior.gamma_mean)
    beta = random.multivariate_normal(prior.beta_mean, np.linalg.inv(prior.beta_precision), count)
    delta = np.zeros((count, rest + 1))
    if prior.skewed:
        sd = np.sqrt(prior.tau_delta)
        delta = random.normal(0, sd, delta.shape)
        delta[:, 0] = stats.truncnorm(-prior.c / sd, prior.c / sd, 0, sd).rvs(count, random)
    gamma = random.normal(prior.gamma_mean, np.sqrt(prior.tau_gamma), (count, rest))
    psi = stats.invwishart(float(prior.psi_df), prior.psi_scale).rvs(count, random) if rest else []
    return Parameters(beta, delta, gamma, np.reshape(psi, (count, rest, rest)))


def statistics(theta, skewed):
    """Return what users read, and γ and ψ too, in which a wrong step shows more clearly."""
    diagonal = np.diagonal(theta.psi, axis1=1, axis2=2)
    return np.column_stack([free_values(theta, skewed), theta.gamma, diagonal])


def toy_problem(size, skewed, rows, gaps=False, intercept=True):
    """Return a design, whose last row is masked, and a prior. `gaps` varies the choice sets."""
    layout, random = (
        Layout(size, intercept, generic=1, individual=int(size == 2)),
        np.random.default_rng(0),
    )
    features = random.normal(size=(layout.features, rows)).astype("float32")
    if intercept:
        features[0] = 1
    available = None
    if gaps:  # every alternative, the base too, is missing from some rows
        available = np.arange(rows) % (size + 2) != np.arange(size + 1)[:, None]
    mask = np.arange(rows) < rows - 1
    design = Design(
        np.zeros(rows, "int32"), features, mask, available, np.eye(layout.coefficients), layout
    )
    return design, derive(
        Prior(beta_mean=0.2, beta_variance=0.6), size, layout.coefficients, skewed
    )


def draw_data(key, theta, design):
    """Return utilities, mixing weights and choices."""
    noise = jax.random.normal(key, (len(theta.delta) + 1, len(design.choice)))
    weights = jnp.abs(noise[0])
    utilities = design.mean(theta.beta) + jnp.outer(theta.delta, weights)
    utilities += jnp.linalg.cholesky(theta.sigma_u) @ noise[1:]
    every = jnp.vstack([utilities, jnp.zeros_like(weights)])
    if design.available is not None:
        every = jnp.where(design.available, every, -jnp.inf)
    return utilities, weights, every.argmax(axis=0).astype("int32")
