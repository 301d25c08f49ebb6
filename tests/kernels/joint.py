"""Draws from the model's joint distribution, made without the code that they test."""

import jax
import jax.numpy as jnp
import numpy as np

from smnp_jax import Prior
from smnp_jax.inference.settings import make_settings
from smnp_jax.model.design import Design, Layout

FALSE_ALARM = 1e-3  # each test's chance of failing a right sampler
PAPER = Prior(beta_mean=0.2, beta_variance=0.6)


def draw_prior(model, count, seed):
    return model.density.draw(np.random.default_rng(seed), count)


def statistics(theta, model):
    """Return what users read, and γ and ψ too, in which a wrong step shows more clearly."""
    diagonal = np.diagonal(theta.psi, axis1=1, axis2=2)
    return np.column_stack([model.specification.free_values(theta), theta.gamma, diagonal])


def toy_problem(size, skewed, rows, gaps=False, intercept=True, prior=PAPER):
    """Return a design, whose last row is masked, and a model. `gaps` varies the choice sets."""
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
    return design, make_settings(design, "smnp" if skewed else "mnp", prior=prior).model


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
