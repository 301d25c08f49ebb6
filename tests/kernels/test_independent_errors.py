"""Simulation-based calibration with iid and equal errors and factors, with households or not."""

import jax
import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax.inference.options import Options, make_settings
from smnp_jax.model.design import Design, Layout
from smnp_jax.model.error_terms.independent import IndependentErrors
from smnp_jax.model.priors import spread
from smnp_jax.model.tastes.normal import RandomTerms
from smnp_jax.samplers.running.run import Plan
from tests.kernels.joint import FALSE_ALARM, run, uniformity

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.long]
PRIOR = smnp.ExchangeablePrior(coefficient_sd=0.8, household_sd=0.7)
SIZES, LAYOUT = [1, 2, 3, 4, 6, 8, 10, 14], Layout(2, generic=1, outside=2)
HALF_NORMAL_MEAN = np.sqrt(2 / np.pi)


def problem(model, households, **errors):
    random, rows = np.random.default_rng(0), sum(SIZES)
    features = np.vstack([np.ones(rows), random.normal(size=(2, rows))]).astype("float32")
    household = np.repeat(np.arange(len(SIZES)), SIZES).astype("int32")
    panel = (
        {
            "household": household,
            "offset": np.array([0, 0.6, -0.4]),
            "household_weight": np.ones(len(SIZES)),
        }
        if households
        else {}
    )
    design = Design(
        np.zeros(rows, "int32"), features, np.ones(rows, bool), None, np.eye(3), LAYOUT, **panel
    )
    terms = RandomTerms((0, 1, 2), (0, 0, 0), True, len(SIZES)) if households else None
    return design, make_settings(
        design, model, terms, Options(prior=PRIOR, points=7, **errors)
    ).model


def draw_errors(random, skewed, kind):
    """Return each alternative's loading, skew and sd, from the prior as the manual states it."""
    if kind == "equal":
        return np.zeros(3), np.zeros(3), np.full(3, 0.5**0.5)
    if kind == "factors":
        columns = random.normal(size=(3, 3)) * [
            [0.5**0.5],
            [(0.3 / 0.7 / 2) ** 0.5 * skewed],
            [0.4],
        ]
        loading, skew, log_sd = columns - columns.mean(axis=1, keepdims=True)
        return loading, skew, np.exp(log_sd) / 2**0.5
    t, sd = random.normal() * (0.3 / 0.7) ** 0.5 * skewed, np.exp(0.6 * random.normal()) / 2**0.5
    skew = sd * np.tanh(t) / np.sqrt(1 - 2 / np.pi)
    return np.zeros(3), np.array([0, 0, skew]), np.array([0.5**0.5, 0.5**0.5, sd / np.cosh(t)])


def draw_everything(random, design, model):
    """Return the quantities that are ranked, scaled so that Σ₁₁ = 1, and some choices."""
    loading, skew, sd = draw_errors(random, model.skewed, model.errors.name)
    delta, rows = skew[:2] - skew[2], len(design.choice)
    sigma = (
        np.outer(*[loading[:2] - loading[2]] * 2)
        + np.outer(delta, delta)
        + np.diag(sd[:2] ** 2)
        + sd[2] ** 2
    )
    beta = random.multivariate_normal(np.zeros(3), 0.64 * LAYOUT.exchangeable_covariance())
    beta[:2] -= HALF_NORMAL_MEAN * delta
    mean, more = beta[:2, None] + beta[2] * design.features[1:], []
    if model.tastes.varied:
        square = (sigma[0, 0] + sigma[1, 1] - sigma[0, 1]) * 2 / 3
        covariance = square * spread.draw(random, 0.7, LAYOUT, model.tastes)
        own = random.multivariate_normal(np.zeros(3), covariance, len(SIZES)).T
        mine = own[:, design.household]
        mean = mean + mine[:2] + mine[2] * (design.features[1:] + design.offset[1:, None])
        more = [*np.sqrt(np.diag(covariance)), *own[:, 0], *own[:, -1]]
    normals = random.normal(size=(5, rows))
    errors = (
        np.outer(loading, normals[0])
        + np.outer(skew, np.abs(normals[1]))
        + sd[:, None] * normals[2:]
    )
    choice = (np.pad(mean, ((0, 1), (0, 0))) + errors).argmax(axis=0).astype("int32")
    scale = np.sqrt(sigma[0, 0])
    return [*np.array([*beta, *more]) / scale, sigma[0, 1] / scale**2, delta[1] / scale], choice


def ranked(draws):
    theta, own = jax.tree.map(lambda x: x[0], (draws.theta, draws.households))
    more = []
    if own is not None:
        sds = np.sqrt(np.diagonal(own.covariance, axis1=1, axis2=2))
        more = [sds, own.deviations[..., 0], own.deviations[..., -1]]
    covariance = theta.gamma[:, 0] + theta.delta.prod(axis=1)
    return np.column_stack([theta.beta, *more, covariance, theta.delta[:, 1]])


def calibration(model, households, count=200, **errors):
    design, fitted = problem(model, households, **errors)
    random = np.random.default_rng(1)
    truths, choices = zip(
        *(draw_everything(random, design, fitted) for _ in range(count)), strict=True
    )
    chains = run(design, fitted, choices, Plan(1, 150, 4, 39))
    ranks = np.array(
        [(ranked(x) < truth).sum(axis=0) for x, truth in zip(chains, truths, strict=True)]
    )
    fixed = (not fitted.skewed) + (not fitted.errors.shape_size)  # δ, and then Σ too
    return uniformity(ranks[:, : ranks.shape[1] - fixed], 40)


@pytest.mark.parametrize(
    ("model", "households", "errors"),
    [
        ("mnp", False, {"errors": "iid"}),
        ("smnp", False, {"errors": "iid"}),
        ("mnp", True, {"errors": "iid"}),
        ("mnp", True, {"errors": "equal"}),
        ("smnp", True, {"factors": 1}),
    ],
    ids=[
        "iid",
        "skewed iid",
        "iid with households",
        "equal with households",
        "a factor with households",
    ],
)
def test_calibration(model, households, errors):
    assert calibration(model, households, **errors) > FALSE_ALARM


@pytest.mark.parametrize(
    ("households", "errors"),
    [(False, {"errors": "iid"}), (True, {"factors": 1})],
    ids=["iid", "factor"],
)
def test_calibration_finds_errors_that_are_integrated_at_the_wrong_scale(
    monkeypatch, households, errors
):
    right = IndependentErrors.at

    def wrong(self, position):
        errors = right(self, position)
        return errors._replace(inputs=2.5 * errors.inputs)

    monkeypatch.setattr(IndependentErrors, "at", wrong)
    assert calibration("mnp", households, 100, **errors) < FALSE_ALARM
