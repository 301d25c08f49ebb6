from functools import partial

import jax
import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax.kernels import collapsed, sample_chain
from smnp_jax.model.posterior import posterior_of
from smnp_jax.model.posterior.base import Point
from smnp_jax.model.posterior.tiles import capacity
from tests.kernels.joint import evaluated, toy_problem


def test_chains_and_splits_run_under_jit_and_vmap(x64, small):
    design, prior = smnp.prepare(small, "log(price)", model="mnp")
    chain = partial(sample_chain, draws=200, warmup=200, thin=5, sampler="gibbs")
    both = jax.vmap(jax.vmap(chain, (0, None, None, None)), (None, None, None, 0))
    masks = np.arange(200) < np.array([[200], [20]])
    theta, info = jax.jit(both)(jax.random.split(jax.random.key(0), 3), design, prior, masks)
    slopes = np.asarray(theta.beta[..., -1])
    assert slopes.shape == info.acceptance.shape == (2, 3, 200)
    assert abs(slopes[0].mean() + 2.5) < 3 * slopes[0].std() < 1.5 * slopes[1].std()


def test_the_default_sampler_runs_under_jit_and_vmap_and_agrees_with_gibbs(x64, small):
    design, prior = smnp.prepare(small, "log(price)", model="mnp")
    masks = np.arange(200) < np.array([[200], [60]])

    def slopes(**options):
        chains = jax.vmap(partial(sample_chain, **options), (0, None, None, None))
        both = jax.jit(jax.vmap(chains, (None, None, None, 0)))
        theta, info = both(jax.random.split(jax.random.key(0), 3), design, prior, masks)
        return np.asarray(theta.beta[..., -1]).reshape(2, -1), info

    fast, info = slopes(draws=500, warmup=50)
    slow = slopes(draws=500, warmup=2000, thin=20, sampler="gibbs")[0]
    assert info.acceptance.shape == info.leaps.shape == (2, 3, 500)
    np.testing.assert_allclose(
        (fast.mean(axis=1) - slow.mean(axis=1)) / slow.std(axis=1), 0, atol=0.25
    )
    np.testing.assert_allclose(fast.std(axis=1), slow.std(axis=1), 0.2)


@pytest.mark.long
@pytest.mark.parametrize("start", ["dispersed", "paper", (0.3, -0.4)])
def test_init_gives_a_state_that_step_takes(x64, small, start):
    design, prior = smnp.prepare(small, "log(price)")
    keys = jax.random.split(jax.random.key(0), 2)
    states = jax.jit(jax.vmap(lambda key: collapsed.init(key, design, prior, start, 5)))(keys)
    assert (states.tuning.rule.size == 5).all()
    if start != "dispersed":
        wanted = np.zeros(2) if start == "paper" else start
        np.testing.assert_allclose(states.theta.delta, [wanted] * 2, atol=0.1)
    moved, info = jax.jit(jax.vmap(collapsed.step, (0, 0, None, None)))(keys, states, design, prior)
    assert jax.tree.structure(moved) == jax.tree.structure(states)
    assert (moved.steps == 1).all()
    assert np.isfinite([info.log_density, moved.rows.sum(axis=1)]).all()
    np.testing.assert_array_equal(info.position, moved.position)
    np.testing.assert_allclose(moved.theta.beta, jax.vmap(prior.parameters)(moved.position).beta)


def test_padding_changes_neither_the_density_nor_the_shifts(x64):
    design, model = toy_problem(2, False, 2100, gaps=False)
    assert capacity(2100) == capacity(4000) == 4096

    @jax.jit
    def value(design):
        position = model.coordinates.neutral() + 0.1
        return evaluated(posterior_of(design, jax.device_put(model)), Point(position), 5)

    plain, padded = value(design), value(design.padded(4096))
    np.testing.assert_allclose(padded.cases.logs[:2100], plain.cases.logs, 1e-5)
    np.testing.assert_allclose(padded.gradient.position, plain.gradient.position, 1e-4)
    assert not padded.cases.logs[2100:].any()
