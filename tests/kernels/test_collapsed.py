from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import smnp_jax as smnp
from smnp_jax.inference import diagnostics, integrals
from smnp_jax.model.coordinates import Coordinates
from smnp_jax.model.design import Layout
from smnp_jax.model.error_terms.full import FullErrors
from smnp_jax.model.merging import Likeness
from smnp_jax.model.posterior import posterior_of
from smnp_jax.model.posterior.base import Point
from smnp_jax.model.priors.exchangeable import ExchangeableDensity
from smnp_jax.model.priors.paper import PaperDensity
from smnp_jax.model.tastes.common import Tastes
from smnp_jax.samplers.collapsed import kernel as collapsed
from smnp_jax.samplers.collapsed import moves
from smnp_jax.samplers.collapsed.labels import Modes
from smnp_jax.samplers.collapsed.warmup import rules
from smnp_jax.samplers.running.run import Plan
from tests.kernels.joint import (
    FALSE_ALARM,
    PAPER,
    draw_data,
    draw_prior,
    evaluated,
    run,
    statistics,
    toy_problem,
    uncached,
    uniformity,
)

pytestmark = pytest.mark.usefixtures("x64")
long = pytest.mark.long


@pytest.mark.parametrize(
    ("size", "skewed", "intercept"),
    [(1, True, True), (3, True, True), (3, True, False), (4, False, True)],
)
def test_the_jacobian_matches_autodiff(size, skewed, intercept):
    coordinates = Coordinates(
        FullErrors(Layout(size, intercept, generic=2, individual=1, specific=1), skewed), Tastes()
    )

    def flat(position):
        beta, delta, gamma, psi = coordinates.at(position).located.theta
        return jnp.concatenate(
            [beta, delta[: size * skewed], gamma, psi[np.tril_indices(size - 1)]]
        )

    gap = jax.jit(
        lambda x: (
            jnp.linalg.slogdet(jax.jacfwd(flat)(x))[1] - coordinates.at(x).located.log_jacobian
        )
    )
    assert (
        np.ptp([gap(x) for x in np.random.default_rng(0).normal(0, 0.7, (5, coordinates.size))])
        < 1e-7
    )


def test_the_gradient_matches_finite_differences_across_tiles():
    design, prior = toy_problem(3, True, 1700, gaps=True)
    theta = jax.tree.map(lambda x: x[0], draw_prior(prior, 2, seed=0))
    choice = draw_data(jax.random.key(0), theta, design)[2]
    design = replace(design, choice=choice, features=design.features.astype(float))
    posterior = posterior_of(*jax.device_put((design, prior)))
    order = jax.jit(posterior.order_at)(position := prior.coordinates.neutral() + 0.2)
    value = jax.jit(lambda x: evaluated(posterior, Point(x), 3, order))
    differences = [
        value(position + h).log_density - value(position - h).log_density
        for h in 1e-5 * np.eye(len(position))
    ]
    np.testing.assert_allclose(
        value(position).gradient.position, np.array(differences) / 2e-5, 1e-5, 1e-3
    )


def calibration(size, skewed, gaps=False, intercept=True, count=256, prior=PAPER, points=7):
    """Return the Bonferroni p value that the truth's ranks among the draws are uniform."""
    design, prior = toy_problem(size, skewed, 48, gaps, intercept, prior, points)
    truth = draw_prior(prior, count, seed=size)
    choices = jax.lax.map(
        lambda x: draw_data(*x, design)[2], (jax.random.split(jax.random.key(0), count), truth)
    )
    draws, ranks = run(design, prior, choices, Plan(1, 100, 3, 39)), []
    for index, choice in enumerate(np.asarray(choices)):
        theta = jax.tree.map(
            lambda x, y, i=index: np.concatenate([x[i : i + 1], y[0]]), truth, draws[index].theta
        )
        # A sampler that ignored the data would rank the parameters well, but not their fit.
        chosen = np.arange(size)[:, None] == choice
        fit = theta.beta @ jax.grad(lambda beta, c=chosen: (design.mean(beta) * c).sum())(
            theta.beta[0]
        )
        values = np.column_stack(
            [statistics(theta, prior), np.abs(theta.delta[:, : size * skewed]), fit]
        )
        ranks.append((values[1:] < values[0]).sum(axis=0))
    return uniformity(ranks, 40)


@long
@pytest.mark.parametrize(
    ("size", "skewed", "gaps", "intercept"),
    [
        *((size, skewed, False, True) for size in (1, 2, 3) for skewed in (True, False)),
        (2, True, True, False),
        (3, False, True, True),
    ],
)
def test_simulation_based_calibration(size, skewed, gaps, intercept):
    assert calibration(size, skewed, gaps, intercept) > FALSE_ALARM


def test_a_quick_calibration_of_the_default_sampler():
    assert calibration(2, True, count=48, points=None) > FALSE_ALARM


@long
def test_the_quick_calibration_finds_momenta_that_are_too_small(monkeypatch):
    right = moves.propose

    def wrong(*given):
        return (found := right(*given))._replace(momentum=Point(0.4 * found.momentum.position))

    monkeypatch.setattr(moves, "propose", wrong)
    assert calibration(2, True, count=48, points=None) < FALSE_ALARM


@long
@pytest.mark.parametrize(
    ("size", "gaps", "count"), [(1, False, 256), (2, True, 256), (3, False, 128)]
)
def test_calibration_on_the_deterministic_integral(size, gaps, count):
    assert calibration(size, True, gaps, count=count, points=None) > FALSE_ALARM


@long
def test_calibration_finds_merged_cases_that_lose_their_counts(monkeypatch):
    right = Likeness.rows
    monkeypatch.setattr(
        Likeness, "rows", lambda *x: (rows := right(*x))._replace(weight=np.sign(rows.weight))
    )
    assert calibration(1, True, points=None) < FALSE_ALARM


@long
def test_calibration_finds_a_missing_jacobian(monkeypatch):
    right = FullErrors.at
    monkeypatch.setattr(FullErrors, "at", lambda *x: right(*x)._replace(log_jacobian=0.0))
    assert calibration(2, False) < FALSE_ALARM


EXCHANGEABLE = smnp.ExchangeablePrior(coefficient_sd=0.8)


@long
@pytest.mark.parametrize("skewed", [True, False])
@pytest.mark.parametrize("size", [1, 2, 3])
def test_calibration_under_the_exchangeable_prior(size, skewed):
    assert calibration(size, skewed, gaps=size == 2, prior=EXCHANGEABLE) > FALSE_ALARM


@long
def test_calibration_finds_the_exchangeable_priors_jacobian_missing(monkeypatch):
    monkeypatch.setattr(ExchangeableDensity, "log_jacobian", lambda *_: 0.0)
    assert calibration(2, False, prior=EXCHANGEABLE) < FALSE_ALARM


class TwoPeaks(PaperDensity):
    """A prior on δ₁ with a gap that HMC cannot cross, and peaks of different widths."""

    def log_density(self, theta):
        peaks = jax.scipy.stats.norm.logpdf(
            theta.delta[0], np.array([-0.6, 0.7]), np.array([0.02, 0.05])
        )
        return super().log_density(theta) + jax.nn.logsumexp(peaks + np.log([0.3, 0.7]))


def mode_weight_error():
    """Return the sampled weight of δ > 0 less its weight by quadrature, on binary choices."""
    design, prior = toy_problem(1, True, 48)
    x = design.features[1, :-1]
    choice = (x + stats.skewnorm.rvs(-5, size=47, random_state=0) < -0.5).astype("int32")
    a, b = (grid.reshape(-1, 1) for grid in np.meshgrid(*[np.linspace(-4, 4, 61)] * 2))
    deltas, masses = np.arange(-0.9, 0.95, 0.01), []
    for delta in deltas:
        scores = np.linspace(-20, 20, 4001)
        base = stats.norm.cdf(scores) - 2 * special.owens_t(scores, delta / np.sqrt(1 - delta**2))
        base = np.interp(-(a + b * x), scores, base.clip(0, 1))
        likelihood = np.where(choice == 1, base, 1 - base).prod(axis=1)
        density = 0.3 * stats.norm.pdf(delta, -0.6, 0.02) + 0.7 * stats.norm.pdf(delta, 0.7, 0.05)
        density *= np.exp(-0.5 * delta**2 / prior.density.tau_delta)
        masses.append(density * likelihood @ np.exp(-((a - 0.2) ** 2 + (b - 0.2) ** 2) / 1.2)[:, 0])
    expected = np.sum(masses, where=deltas > 0) / np.sum(masses)
    assert 0.1 < expected < 0.9
    (draws,) = run(
        design,
        replace(prior, density=TwoPeaks(*prior.density)),
        [np.append(choice, choice[0])],
        Plan(4, 200, 1, 3000),
    )
    return (draws.theta.delta > 0).mean() - expected


@pytest.mark.long
def test_two_modes_get_their_known_weights():
    assert abs(mode_weight_error()) < 0.02


@long
def test_known_weights_find_a_jump_without_its_jacobian(monkeypatch):
    right = Modes.propose
    monkeypatch.setattr(
        Modes, "propose", lambda self, *x: right(self._replace(log_volume=0 * self.log_volume), *x)
    )
    assert abs(mode_weight_error()) > 0.02


@long
@pytest.mark.parametrize("jumps", [True, False])
def test_many_chains_report_groups_that_are_stuck_in_different_modes(monkeypatch, jumps):
    design, prior = toy_problem(1, True, 48)
    if not jumps:
        monkeypatch.setattr(rules, "jumps", lambda *_: (0, 1))
    choice, peaked = (
        np.arange(48, dtype="int32") % 2,
        replace(prior, density=TwoPeaks(*prior.density)),
    )
    (draws,) = run(design, peaked, [choice], Plan(64, 200, 1, 150), starts=8)
    assert diagnostics.judge(draws, prior.specification, 8).passed == jumps


def disagreement(data, prior, **options):
    """Return the largest gap between the samplers' posterior means, in Monte Carlo errors."""
    common = {"progress": False, "prior": prior}
    slow = smnp.fit(data, "log(price)", sampler="gibbs", draws=4000, thin=40, **common)
    fast = smnp.fit(data, "log(price)", sampler="collapsed", draws=4000, **common, **options)
    assert slow.converged
    one, other = slow.summary(), fast.summary()
    return (
        (one["mean"] - other["mean"]).abs() / np.hypot(one["mcse_mean"], other["mcse_mean"])
    ).max()


@long
@pytest.mark.parametrize("points", [None, 2, 61])
def test_the_samplers_agree(small, points):
    assert disagreement(small.take(slice(120)), smnp.Prior(beta_variance=2), points=points) < 4


@long
@pytest.mark.parametrize("nodes", [integrals.NODES, 0], ids=["deterministic", "lattice"])
def test_the_samplers_agree_on_a_gross_outlier(small, nodes, monkeypatch):
    monkeypatch.setattr(integrals, "NODES", nodes)
    data = small.take(slice(120))
    data.varying["price"][0, data.choice[0]] = 100  # a hundred times the usual price
    # A firm prior stops the model from explaining the outlier away, and lets Gibbs mix.
    firm = {"beta_mean": [0, -1, -2.5], "beta_variance": 0.02, "psi_df": 200, "tau_delta": 0.04}
    prior = smnp.Prior(autoscale=False, tau_gamma=0.02, **firm)
    assert disagreement(data, prior) < 4
    fit = smnp.fit(data, "log(price)", prior=prior, progress=False)
    assert fit.predict(log=True).iloc[0, data.choice[0]] < -12


@long
def test_agreement_finds_shifts_that_are_always_accepted(small, monkeypatch):
    right, make = moves.propose, collapsed.kernel

    def wrong(*given):
        return (found := right(*given))._replace(threshold=found.threshold - jnp.inf)

    monkeypatch.setattr(moves, "propose", wrong)
    monkeypatch.setattr(rules, "jumps", lambda *_: (0, 1))  # their fine lattice would repair it
    monkeypatch.setattr(collapsed, "kernel", lambda x, *_: uncached(make(x, points=1)))
    assert disagreement(small.take(slice(120)), smnp.Prior(beta_variance=2), points=1) > 4
