"""Simulation-based calibration with demand shocks, and quadrature for a control function."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from jax.test_util import check_grads
from scipy import special, stats

import smnp_jax as smnp
from smnp_jax.inference.options import Options, make_settings
from smnp_jax.inference.problem import padded
from smnp_jax.model import control
from smnp_jax.model.design import Design, Layout, Markets
from smnp_jax.model.posterior import sites
from smnp_jax.model.tastes.shocks import Shocks
from smnp_jax.samplers.running import compilation
from smnp_jax.samplers.running.run import Plan
from tests.kernels.joint import FALSE_ALARM, run, uniformity

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.long]
PRIOR = smnp.ExchangeablePrior(coefficient_sd=0.6, household_sd=0.4)
UNITS = np.array([2, 5, 10, 20, 50, 200, 1000, 3000] * 2)
GROUP, LAYOUT = np.arange(len(UNITS), dtype="int32") % 5, Layout(2, generic=1, outside=2)
PRICES = np.random.default_rng(0).normal(size=(2, len(UNITS)))


def draw_everything(random):
    """Return the quantities that are ranked, and each market's counts, from the manual's prior."""
    own = np.array([1, 1, np.exp(0.6 * random.normal())]) / 2**0.5
    unit, error_unit = np.hypot(own[0], own[2]), np.sqrt(2 * np.mean(own**2))
    beta = random.multivariate_normal(np.zeros(3), 0.36 * LAYOUT.exchangeable_covariance())
    logs, typical = 0.5 * random.normal(size=(2, 2)), np.abs(0.4 * random.normal(size=(2, 2)))
    products = typical[:, :1] * np.exp(logs - logs.mean(axis=1, keepdims=True))
    sds = error_unit * np.hstack([products, typical[:, 1:]])
    shocks = sds[0, :, None] * random.normal(size=(3, len(UNITS)))
    shocks += (sds[1, :, None] * random.normal(size=(3, 5)))[:, GROUP]
    mean = np.pad(beta[:2, None] + beta[2] * PRICES, ((0, 1), (0, 0))) + shocks
    picks = [
        (x + own * random.normal(size=(n, 3))).argmax(axis=1)
        for x, n in zip(mean.T, UNITS, strict=True)
    ]
    truth = [
        *beta / unit,
        *sds.ravel() / unit,
        own[2] / own[0],
        *(shocks[0] - shocks[2])[[0, -1]] / unit,
    ]
    return truth, np.ravel([np.bincount(x, minlength=3) for x in picks]).astype(float)


def ranked(draws):
    draws = jax.tree.map(lambda x: x[0], draws)
    ratio = draws.factors.sd[:, 2] / draws.factors.sd[:, 0]
    return np.column_stack(
        [draws.theta.beta, *draws.shocks, ratio, draws.households.deviations[:, 0, [0, -1]]]
    )


def calibration(count):
    random, rows = np.random.default_rng(1), 3 * len(UNITS)
    truths, counts = zip(*(draw_everything(random) for _ in range(count)), strict=True)
    design = Design(
        np.tile(np.arange(3, dtype="int32"), len(UNITS)),
        np.vstack([np.ones(rows), PRICES.repeat(3, axis=1)]).astype("float32"),
        np.ones(rows, bool),
        None,
        np.eye(3),
        LAYOUT,
        weight=counts[0],
        household=np.arange(rows, dtype="int32") // 3,
        markets=Markets(GROUP, None, None, None),
    )
    shocks = Shocks(dimension=2, shared=5, households=len(UNITS), outside=LAYOUT.outside)
    settings = make_settings(design, "mnp", shocks, Options(prior=PRIOR, errors="iid"))
    designs = [padded(replace(design, weight=x), rows, settings) for x in counts]
    lanes = [{"weight": x.weight, "markets": x.markets} for x in designs]
    chains = run(designs[0], settings.model, lanes, Plan(1, 150, 5, 39))
    return uniformity(
        np.array([(ranked(x) < y).sum(axis=0) for x, y in zip(chains, truths, strict=True)]), 40
    )


def test_calibration():
    assert calibration(200) > FALSE_ALARM


def test_calibration_finds_the_latents_jacobian_too_large(monkeypatch):
    right = sites.whitener
    monkeypatch.setattr(sites, "whitener", lambda x: (right(x)[0], 1.3 * right(x)[1]))
    assert calibration(100) < FALSE_ALARM


def gaps_from_importance_sampling():
    """A binary probit with one instrument, written out. Return the gaps in means and sds."""
    random, count = np.random.default_rng(0), 150
    z, residual = random.normal(size=(2, count))
    x = 0.6 * z + residual
    y = 1 * (0.2 - 0.7 * x + 0.8 * residual + random.normal(size=count) > 0)
    data = smnp.ChoiceData.from_wide(pd.DataFrame({"x": x, "z": z, "y": y}), "y", base="0")
    fit = smnp.fit(data, "0 | x", "mnp", instruments={"x": "z"}, draws=2000, progress=False)
    stage = fit.first_stage().loc["z"]
    centre = [
        0.2,
        -0.7,
        0.8,
        0,
        0.6,
        0,
    ]  # intercept, slope, ρ, and the first stage's with its log sd
    shape, least = (
        np.diag(np.square([0.2, 0.4, 0.4, 0.12, 0.12, 0.1])),
        np.std(x - np.polyval(np.polyfit(z, x, 1), z)),
    )
    for _ in range(3):
        proposal = stats.multivariate_t(centre, shape, 6, seed=random)
        a, b, rho, c, d, log_sd = (points := proposal.rvs(60_000)).T[..., None]
        eta = x - c - d * z
        logs = (
            special.log_ndtr((2 * y - 1) * (a + b * x + rho * eta))
            - log_sd
            - eta**2 / 2 / np.exp(2 * log_sd)
        )
        prior = -((a + b * x.mean()) ** 2 + (b * x.std()) ** 2 + (rho * least) ** 2)[:, 0] / 20
        weights = special.softmax(logs.sum(axis=1) + prior - proposal.logpdf(points))
        centre, shape = weights @ points, np.cov(points.T, aweights=weights)
    ours, sd = fit.summary().iloc[1], np.sqrt(np.diag(shape))
    means = (ours["mean"] - centre[1]) / sd[1], (stage["mean"] - centre[4]) / sd[4]
    return np.abs(
        [*means, ours["sd"] / sd[1] - 1, (stage["upper"] - stage["lower"]) / 3.92 / sd[4] - 1]
    )


def test_a_control_function_has_the_joint_posterior():
    assert gaps_from_importance_sampling().max() < 0.07


def test_that_finds_a_first_stage_that_is_taken_as_known(monkeypatch):
    right = control.Control.log_density
    monkeypatch.setattr(
        control.Control, "log_density", lambda self, x, rows: right(self, x, 100 * rows)
    )
    monkeypatch.setenv("SMNP_CACHE", "0")
    jax.clear_caches()
    compilation._build.cache_clear()
    assert gaps_from_importance_sampling().max() > 0.07
    jax.clear_caches()
    compilation._build.cache_clear()


def test_the_hand_written_gradients_match_finite_differences():
    def whitened(u):
        return sites.whitener(np.eye(3)[..., None] + sites.times(u, sites.turned(u)))

    check_grads(
        whitened, (jax.numpy.asarray(np.random.default_rng(0).normal(size=(3, 4, 5))),), 1, ["rev"]
    )
