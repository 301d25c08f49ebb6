from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import smnp_jax as smnp
from smnp_jax.kernels import gibbs
from smnp_jax.model.parameters import Parameters
from smnp_jax.samplers.gibbs import blocks, first_skewness
from smnp_jax.samplers.gibbs.moments import Moments, Residuals
from smnp_jax.samplers.running.devices import batched
from tests.kernels.joint import FALSE_ALARM, draw_data, draw_prior, statistics, toy_problem

pytestmark = pytest.mark.usefixtures("x64")
long = pytest.mark.long


def geweke(size, skewed, gaps, count=6000, sweeps=15):
    """Return the Bonferroni p value that sweeps and fresh data leave the joint distribution alone.

    Every chain starts at an exact draw, so their ends are independent exact draws too.
    """
    design, prior = toy_problem(size, skewed, 7, gaps)

    def chain(start, _):
        def alternate(theta, key):
            data_key, step_key = jax.random.split(key)
            utilities, weights, choice = draw_data(data_key, theta, design)
            z, w = ((x * design.mask).astype("float32") for x in (utilities, weights * skewed))
            given = replace(jax.tree.map(jnp.asarray, design), choice=choice)
            state = gibbs.State(theta, z, w if skewed else None, Moments.of(z, w, given))
            state = gibbs.step(step_key, state, given, prior)[0]
            errors = state.utilities - design.mean(state.theta.beta)
            if skewed:
                errors -= jnp.outer(state.theta.delta, state.weights)
            white = jnp.linalg.solve(jnp.linalg.cholesky(state.theta.sigma_u), errors[:, :-1])
            return state.theta, ((white**2).sum(), (state.weights**2).sum() if skewed else 0)

        theta, (squares, weights) = jax.lax.scan(
            alternate, start[1], jax.random.split(start[0], sweeps)
        )
        return theta, squares[-1], weights[-1]

    starts = jax.random.split(jax.random.key(1), count), draw_prior(prior, count, seed=2)
    theta, squares, weights = jax.device_get(jax.jit(batched(chain, 20))(starts, None))
    ours, theirs = (statistics(x, prior) for x in (theta, draw_prior(prior, 20 * count, seed=3)))
    assert (theta.beta != starts[1].beta).all()
    values = [*stats.ks_2samp(ours, theirs).pvalue, *stats.ks_2samp(ours**2, theirs**2).pvalue]
    values += [stats.kstest(squares, stats.chi2(6 * size).cdf).pvalue]
    values += [stats.kstest(weights, stats.chi2(6).cdf).pvalue] if skewed else []
    return min(values) * len(values)


@pytest.mark.parametrize(
    ("size", "skewed", "gaps"),
    [
        (2, True, True),
        (1, False, False),
        *(pytest.param(size, True, False, marks=long) for size in (1, 2, 4)),
        *(pytest.param(size, False, False, marks=long) for size in (2, 4)),
        pytest.param(4, False, True, marks=long),
    ],
)
def test_the_sweep_keeps_the_joint_distribution(size, skewed, gaps):
    assert geweke(size, skewed, gaps) > FALSE_ALARM


@long
@pytest.mark.parametrize(
    "bug", ["step 6 swaps its deltas", "step 5 miscounts", "step 6 ignores availability"]
)
def test_the_joint_test_finds_a_planted_bug(monkeypatch, bug):
    utilities, psi = blocks.sample_utilities, blocks.sample_psi
    name, wrong = {
        "step 6 swaps its deltas": (
            "sample_utilities",
            lambda k, z, w, t, d: utilities(
                k, z, w, t._replace(delta=t.delta.at[1].multiply(-1)), d
            ),
        ),
        "step 5 miscounts": (
            "sample_psi",
            lambda k, r, t, p: psi(k, r._replace(size=r.size + 1), t, p),
        ),
        "step 6 ignores availability": (
            "sample_utilities",
            lambda k, z, w, t, d: utilities(k, z, w, t, replace(d, available=None)),
        ),
    }[bug]
    monkeypatch.setattr(blocks, name, wrong)
    assert geweke(2, True, True) < FALSE_ALARM


def step_one(first, rows):
    """Return the p value that step 1 keeps the distribution that quadrature gives δ₁."""
    prior, random = toy_problem(2, True, 2)[1], np.random.default_rng(0)
    theta = Parameters(np.zeros(1), np.array([first, 0.4]), np.array([0.05]), np.array([[0.5]]))
    w = np.abs(random.normal(size=rows))
    r = np.outer(w, theta.delta) + random.multivariate_normal([0, 0], theta.sigma_u, rows)
    grid = prior.density.c * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 3001))
    logs = []
    for x in grid:
        covariance = [[1 - x * x, 0.05], [0.05, 0.5 + 0.05**2 / (1 - x * x)]]
        fit = stats.multivariate_normal.logpdf(r - np.outer(w, [x, 0.4]), cov=covariance).sum()
        logs.append(fit - 0.5 * x * x / prior.density.tau_delta)
    masses = np.exp(logs - np.max(logs)) * np.gradient(grid)
    residuals = Residuals(*map(jnp.asarray, (float(rows), r.T @ r, r.T @ w, w @ w)))

    def move(x, key):
        now = theta._replace(delta=jnp.array([x, 0.4]))
        return gibbs.sample_first_skewness(key, residuals, now, prior)

    cumulative = (masses.cumsum() - masses / 2) / masses.sum()
    starts = np.interp(random.random(40_000), cumulative, grid).clip(grid[1], grid[-2])
    keys = jax.random.split(jax.random.key(0), (len(starts), 5))
    draws, accepted = jax.lax.map(lambda x: jax.lax.scan(move, *x), (starts, keys))
    assert np.abs(draws).max() < prior.density.c
    assert accepted.mean() > 0.4
    return stats.kstest(draws, lambda x: np.interp(x, grid, cumulative)).pvalue


@pytest.mark.parametrize(("first", "rows"), [(0.2, 5), (0.996, 40), (-0.99, 3)])
def test_step_one_matches_quadrature(first, rows):
    assert step_one(first, rows) > FALSE_ALARM


def test_quadrature_finds_a_missing_jacobian(monkeypatch):
    right = first_skewness.conditional

    def wrong(*arguments):
        return lambda x: right(*arguments)(x) - jnp.log1p(-(jnp.tanh(x) ** 2))

    monkeypatch.setattr(first_skewness, "conditional", wrong)
    assert step_one(0.2, 5) < FALSE_ALARM


def test_the_papers_start_is_appendix_bs_and_the_default_is_apart(small):
    design, prior = smnp.prepare(small, "log(price)")
    start = jax.jit(gibbs.init, static_argnames="start")
    theta = start(jax.random.key(0), design, prior, start="paper").theta
    counts = np.bincount(small.choice)
    np.testing.assert_allclose(
        theta.beta, [*stats.norm.ppf(counts[:2] / (counts[:2] + counts[2])), 0], atol=1e-6
    )
    np.testing.assert_array_equal(theta.sigma, np.eye(2))
    assert (
        np.std(
            [start(jax.random.key(i), design, prior).theta.delta for i in range(20)], axis=0
        ).min()
        > 0.3
    )
