"""The factor covariance's own integrals, against GHK on the full matrix that it implies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax.model import scores
from smnp_jax.model.design import Layout
from smnp_jax.model.factors import zero_sum_basis
from smnp_jax.model.integration.constraints import Event
from smnp_jax.model.integration.lattice import lattice
from smnp_jax.model.priors.base import factor_density
from smnp_jax.model.specification import Specification

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(("skewed", "count"), [(True, 2), (False, 1)])
def test_probabilities_and_scores_are_ghks(skewed, count):
    structure, random = (
        Specification(Layout(4, generic=1), skewed, factors=count),
        np.random.default_rng(0),
    )
    position = random.normal(0, 0.6, structure.coordinates.size)
    features = np.vstack([np.ones(10), random.normal(size=(4, 10))])
    choice = np.arange(10, dtype="int32") % 5
    available = (choice + 1) % 5 != np.arange(5)[:, None] + 9 * (np.arange(10) < 5)

    def full(x):
        theta = structure.coordinates.parameters(x)[0]
        mean = (structure.layout.loading(theta.beta) @ features).T
        delta = theta.delta if skewed else None
        logs = smnp.choice_probabilities(mean, theta.sigma, delta, available=available.T, log=True)
        return logs[np.arange(10), choice]

    @jax.jit
    def factored(x):
        size, event = (
            scores.lattice_dimension(structure),
            Event(jnp.array(choice), jnp.array(available)),
        )
        inputs = scores.inputs_at(structure, x)
        shift = jnp.full((size, 10), 0.3)
        logs, each = scores.logs_and_gradient(
            structure, inputs, scores.Cases(features, event), shift, lattice(4093, size)
        )
        return logs, each.T @ jax.jacfwd(lambda y: scores.inputs_at(structure, y))(x)

    logs, gradients = factored(position)
    np.testing.assert_allclose(logs, jax.jit(full)(position), atol=3e-3)
    np.testing.assert_allclose(gradients, jax.jit(jax.jacfwd(full))(position), atol=2e-2)


def test_no_order_or_base_changes_the_prior():
    coordinates, random = (
        Specification(Layout(4, generic=1), True, factors=2).coordinates,
        np.random.default_rng(0),
    )
    prior, position = (
        factor_density(smnp.ExchangeablePrior(), coordinates),
        random.normal(size=coordinates.size),
    )
    moved, basis = np.eye(5)[[3, 4, 0, 2, 1]], zero_sum_basis(4)
    shape = position[:16].reshape(4, 4) @ basis.T @ moved.T @ basis
    intercepts = (moved[:-1] - moved[-1])[:, :4] @ position[16:20]
    other = np.concatenate([shape.ravel(), intercepts, position[20:]])
    assert prior.log_density_at(other) == pytest.approx(float(prior.log_density_at(position)))
