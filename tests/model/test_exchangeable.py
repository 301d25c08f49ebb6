from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smnp_jax as smnp
from smnp_jax.model.design import Layout
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.priors.base import density
from tests.helpers import FORMULA, long_table, read_long, refused, wide_table

BRANDS = ["a", "b", "c", "d"]
LONG = long_table(wide_table(60, BRANDS))
GAPS = LONG[(LONG["choice"] == 1) | (LONG.index % 7 > 0)]


def flat(theta, skewed):
    lower = np.tril_indices(len(theta.gamma))
    return jnp.concatenate([theta.beta, theta.delta[: 3 * skewed], theta.gamma, theta.psi[lower]])


def unflat(x, count, skewed):
    beta, delta, gamma, (a, b, c) = jnp.split(x, np.cumsum([count, 3 * skewed, 2]))
    return Parameters(beta, delta if skewed else jnp.zeros(3), gamma, jnp.array([[a, b], [b, c]]))


def gap(order, formula, model, prior, seed):
    """Return the log density in one order, less that of the same model carried to another."""
    (one, first), (other, second) = (
        smnp.prepare(read_long(GAPS, alternatives=names), formula, model=model, prior=prior)
        for names in (BRANDS, [BRANDS[j] for j in order])
    )
    moved = np.eye(4)[list(order)]
    contrast = (moved[:-1] - moved[-1])[:, :3]
    # The map between raw coefficients is written from their meaning, without the package.
    blocks = [contrast] * one.layout.intercept + [np.eye(1)] * one.layout.generic
    blocks += [contrast] * one.layout.individual + [moved] * one.layout.specific
    linear = np.linalg.solve(other.units, jax.scipy.linalg.block_diag(*blocks) @ one.units)
    count, skewed = len(linear), model == "smnp"

    def carry(x):
        theta = unflat(x, count, skewed)
        scale = jnp.sqrt(contrast[0] @ theta.sigma @ contrast[0])
        sigma_u = contrast @ theta.sigma_u @ contrast.T / scale**2
        parts = linear @ theta.beta / scale, contrast @ theta.delta / scale, sigma_u
        return flat(Parameters.from_sigma_u(*parts), skewed)

    theta = first.parameters(np.random.default_rng(seed).normal(0, 0.5, first.coordinates.size))
    x = flat(theta, skewed)
    there = second.density.log_density(unflat(carry(x), count, skewed))
    return first.density.log_density(theta) - there - jnp.linalg.slogdet(jax.jacfwd(carry)(x))[1]


@given(
    st.permutations(range(4)),
    st.sampled_from([FORMULA, "price | 0"]),
    st.sampled_from(["smnp", "mnp"]),
    st.integers(0, 99),
)
@pytest.mark.long
def test_no_order_or_base_changes_the_density(order, formula, model, seed):
    with jax.enable_x64(True):
        assert abs(gap(order, formula, model, smnp.ExchangeablePrior(), seed)) < 1e-9


@pytest.mark.long
def test_that_check_tells_the_papers_prior_apart(x64):
    assert abs(gap([2, 3, 1, 0], FORMULA, "smnp", smnp.Prior(), 0)) > 0.1


@pytest.mark.parametrize(("size", "skewed"), [(1, True), (3, True), (3, False)])
def test_draws_follow_the_density(x64, size, skewed):
    """Stein's identity, E[∂f + f ∂ log p] = 0, with f damped to vanish at the support's edge."""
    prior = density(smnp.ExchangeablePrior(independence=6), Layout(size, generic=1), skewed)
    draws = prior.draw(np.random.default_rng(0), 40_000)

    def identities(theta):
        def damped(theta):
            return jnp.tanh(jnp.linalg.det(theta.sigma_u)) * (1 - theta.delta[0] ** 2) ** 2

        def along(field):
            x, zero = getattr(theta, field), jax.tree.map(jnp.zeros_like, theta)
            tangent = zero._replace(**{field: x})
            count = x.size if x.ndim == 1 else len(x) * (len(x) + 1) / 2
            value, slope = jax.jvp(damped, (theta,), (tangent,))
            return slope + value * (count + jax.jvp(prior.log_density, (theta,), (tangent,))[1])

        fields = ["beta"] + ["delta"] * skewed + ["gamma", "psi"] * (size > 1)
        return jnp.stack([along(field) for field in fields])

    found = np.asarray(jax.jit(lambda x: jax.lax.map(identities, x))(draws))
    assert (np.abs(found.mean(axis=0)) < 4 * found.std(axis=0) / 200).all()


@pytest.mark.parametrize("prior", [smnp.Prior(), smnp.ExchangeablePrior()])
def test_a_user_can_draw_from_either_prior(prior):
    draws = prior.sample(5, 300)
    assert draws["beta"].shape == (300, 5)
    assert (np.linalg.eigvalsh(draws["sigma"]) > 0).all()
    assert not prior.sample(3, 9, model="mnp")["delta"].any()


def test_impossible_settings_and_gibbs_are_refused(small):
    with refused("skewness_share", "between 0 and 1"):
        smnp.ExchangeablePrior(skewness_share=1)
    with refused("independence", "above 0"):
        replace(smnp.ExchangeablePrior(), independence=0)
    with refused("paper's prior", "collapsed"):
        smnp.fit(small, "price", prior=smnp.ExchangeablePrior(), sampler="gibbs")
