"""Simulation-based calibration with two classes. What is ranked does not depend on their order."""

import jax
import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax.inference.options import Options, make_settings
from smnp_jax.model.design import Design, Layout
from smnp_jax.model.parameters import scale_matrices, squared_scale
from smnp_jax.model.posterior.classes import ClassPosterior
from smnp_jax.model.priors import spread
from smnp_jax.model.tastes.classes import Classes, MixedTerms
from smnp_jax.model.tastes.mixture import Mixture
from smnp_jax.samplers.running.run import Plan
from tests.kernels.joint import FALSE_ALARM, draw_prior, run, uniformity

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.long]
PRIOR = smnp.ExchangeablePrior(coefficient_sd=0.8, household_sd=0.5)
HOUSEHOLDS, CASES, LAYOUT = 12, 5, Layout(2, False, generic=1)
PLAIN = Classes(count=2, coefficients=1, households=HOUSEHOLDS)
MIXED = MixedTerms((0,), (0,), True, HOUSEHOLDS, count=2)


def problem(tastes, errors, points):
    rows = HOUSEHOLDS * CASES
    features = np.random.default_rng(0).normal(size=(2, rows)).astype("float32")
    panel = {
        "household": np.repeat(np.arange(HOUSEHOLDS, dtype="int32"), CASES),
        "household_weight": np.ones(HOUSEHOLDS),
        "offset": np.zeros(2),
    }
    design = Design(
        np.zeros(rows, "int32"), features, np.ones(rows, bool), None, np.eye(1), LAYOUT, **panel
    )
    return design, make_settings(
        design, "mnp", tastes, Options(prior=PRIOR, errors=errors, points=points)
    ).model


def ranked(shares, slopes, sds, sigma):
    order = np.argsort(slopes, axis=-1)
    shares, slopes, sds = (np.take_along_axis(x, order, -1) for x in (shares, slopes, sds))
    columns = [shares[..., :1], slopes, *[sds] * bool(sds.any())]
    return np.concatenate(columns + [sigma[..., 1, :]] * bool(np.ptp(sigma[..., 1, 0]) > 1e-9), -1)


def calibration(tastes, errors, count=200, points=7):
    (design, model), random = problem(tastes, errors, points), np.random.default_rng(1)
    sigmas = np.tile(0.5 + 0.5 * np.eye(2), (count, 1, 1))
    sigmas = scale_matrices(draw_prior(model, count, 2)) if errors == "full" else sigmas
    scale = np.sqrt([squared_scale(x) for x in sigmas])[:, None]
    shares, sds = random.dirichlet([2, 2], count), np.zeros((count, 2))
    slopes = 0.8 * scale * random.normal(size=(count, 2))
    if tastes is MIXED:
        apart = 1.5 * 0.5 * scale * random.normal(size=(count, 2))
        slopes = slopes[:, :1] + apart - (shares * apart).sum(axis=1, keepdims=True)
        variances = [spread.draw(random, 0.5, LAYOUT, MIXED) for _ in range(2 * count)]
        sds = scale * np.sqrt(variances).reshape(count, 2)
    choices = []
    for k in range(count):
        member = random.choice(2, HOUSEHOLDS, p=shares[k])
        own = random.normal(slopes[k, member], sds[k, member])[design.household]
        noise = random.multivariate_normal(np.zeros(2), sigmas[k], len(own)).T
        choices.append(
            np.pad(own * design.features + noise, ((0, 1), (0, 0))).argmax(axis=0).astype("int32")
        )
    ranks = []
    truths = ranked(shares, slopes, sds, sigmas)
    for draws, truth in zip(run(design, model, choices, Plan(1, 150, 6, 39)), truths, strict=True):
        (share, beta, covariance), theta = jax.tree.map(
            lambda x: x[0], (draws.classes, draws.theta)
        )
        sd = np.sqrt(covariance.sum(axis=(2, 3)))
        ranks.append((ranked(share, beta[..., 0], sd, scale_matrices(theta)) < truth).sum(axis=0))
    return uniformity(np.array(ranks), 40)


@pytest.mark.parametrize(
    ("tastes", "errors"),
    [(PLAIN, "iid"), (PLAIN, "full"), (MIXED, "full")],
    ids=["iid", "full", "normals"],
)
def test_calibration(tastes, errors):
    assert calibration(tastes, errors) > FALSE_ALARM


def test_calibration_on_the_deterministic_integral():
    assert problem(PLAIN, "full", None)[1].errors.nodes
    assert calibration(PLAIN, "full", points=None) > FALSE_ALARM


def test_calibration_finds_classes_that_are_summed_over_the_wrong_households(monkeypatch):
    right = ClassPosterior._joint
    monkeypatch.setattr(
        ClassPosterior,
        "_joint",
        lambda *x: right(*x[:2], x[2].reshape(2, CASES, -1).mT.reshape(2, -1)),
    )
    assert calibration(PLAIN, "iid", 150) < FALSE_ALARM


def test_calibration_finds_a_mixture_whose_classes_are_too_narrow(monkeypatch):
    right = Mixture.log_density
    monkeypatch.setattr(
        Mixture,
        "log_density",
        lambda self, gaps: right(self._replace(roots=[x / 4 for x in self.roots]), gaps),
    )
    assert calibration(MIXED, "full") < FALSE_ALARM
