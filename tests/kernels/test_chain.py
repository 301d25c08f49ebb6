from functools import partial

import jax
import numpy as np

import smnp_jax as smnp
from smnp_jax.kernels import sample_chain
from smnp_jax.kernels.collapsed.target import Point, Target, capacity
from smnp_jax.model.integration.lattice import lattice
from smnp_jax.model.random import make_key
from tests.kernels.joint import toy_problem


def test_chains_and_splits_run_under_jit_and_vmap(x64, small):
    design, prior = smnp.prepare(small, "log(price)", model="mnp")
    chain = partial(sample_chain, draws=200, warmup=200, thin=5, sampler="gibbs")
    both = jax.vmap(jax.vmap(chain, (0, None, None, None)), (None, None, None, 0))
    masks = np.arange(200) < np.array([[200], [20]])
    theta, info = jax.jit(both)(jax.random.split(jax.random.key(0), 3), design, prior, masks)
    slopes = np.asarray(theta.beta[..., -1])
    assert slopes.shape == info.acceptance.shape == (2, 3, 200)
    assert abs(slopes[0].mean() + 2.5) < 3 * slopes[0].std() < 1.5 * slopes[1].std()


def test_padding_changes_neither_the_density_nor_the_shifts(x64):
    design, model = toy_problem(2, False, 2100, gaps=False)
    assert capacity(2100) == capacity(4000) == 4096

    @jax.jit
    def value(design):
        target, position = Target(design, model), model.coordinates.neutral() + 0.1
        shift = target.draw_shift(make_key(0))
        return target.value(Point(position), target.order(position), shift, lattice(5, 1))

    plain, padded = value(design), value(design.padded(4096))
    np.testing.assert_allclose(padded.case_log_likelihood[:2100], plain.case_log_likelihood, 1e-5)
    np.testing.assert_allclose(padded.gradient.position, plain.gradient.position, 1e-4)
    assert not padded.case_log_likelihood[2100:].any()
