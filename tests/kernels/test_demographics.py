"""Simulation-based calibration of logits whose tastes are shifted by two demographics."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from smnp_jax.inference.options import Options, make_settings
from smnp_jax.model import specification
from smnp_jax.model.priors import spread
from smnp_jax.model.tastes import classes, population
from smnp_jax.model.tastes.normal import RandomTerms
from smnp_jax.model.tastes.traits import Traits
from smnp_jax.samplers.running.run import Plan
from tests.kernels.joint import FALSE_ALARM, run, uniformity
from tests.kernels.test_classes import HOUSEHOLDS, LAYOUT, MIXED, PLAIN, PRIOR, problem

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.long]
UNIT = np.pi / 3**0.5
TRAITS = np.random.default_rng(2).normal(
    0.3, 1, (2, HOUSEHOLDS)
)  # as a split's are, not quite centred
KINDS = {"normal": RandomTerms((0,), (0,), True, HOUSEHOLDS), "classes": PLAIN, "mixture": MIXED}


def draw_tastes(random, kind):
    """Return the quantities that are ranked, and each household's slope."""
    slopes, sds = 0.8 * UNIT * random.normal(size=2), np.zeros(2)
    if kind != "classes":
        sds = UNIT * np.sqrt([spread.draw(random, 0.5, LAYOUT, MIXED).item() for _ in range(2)])
    if kind == "normal":
        shifts = 0.5 * UNIT * random.normal(size=2)
        own = slopes[0] + shifts @ TRAITS + sds[0] * random.normal(size=HOUSEHOLDS)
        return [slopes[0], sds[0], *shifts], own
    shares, odds = random.dirichlet([2, 2]), random.normal(size=(2, 2))
    if kind == "mixture":
        apart = 1.5 * 0.5 * UNIT * random.normal(size=2)
        slopes = slopes[0] + apart - shares @ apart
    chances = special.softmax(np.log(shares)[:, None] + odds @ TRAITS, axis=0)
    member, (low, high) = 1 * (random.random(HOUSEHOLDS) < chances[1]), np.argsort(slopes)
    own = slopes[member] + sds[member] * random.normal(size=HOUSEHOLDS)
    return [shares[low], slopes[low], slopes[high], *(odds[high] - odds[low])], own


def ranked(draws):
    shifts = draws.shifts.values[0]
    if draws.classes is None:
        sd = np.sqrt(draws.households.covariance[0, :, 0])
        return np.hstack([draws.theta.beta[0], sd, shifts[:, 0]])
    slopes, rows = draws.classes.beta[0, ..., 0], np.arange(len(shifts))
    low, high = np.argsort(slopes).T
    figures = draws.classes.shares[0, rows, low], slopes[rows, low], slopes[rows, high]
    return np.column_stack([*figures, shifts[rows, high] - shifts[rows, low]])


def calibration(kind, count=200):
    design, random = (
        replace(problem(PLAIN, "iid", None)[0], traits=TRAITS),
        np.random.default_rng(1),
    )
    tastes = replace(KINDS[kind], traits=Traits(2))
    model = make_settings(design, "logit", tastes, Options(prior=PRIOR)).model
    truths, slopes = zip(*(draw_tastes(random, kind) for _ in range(count)), strict=True)
    means = np.pad(
        np.array(slopes)[:, None, design.household] * design.features, ((0, 0), (0, 1), (0, 0))
    )
    choices = (means + random.gumbel(size=means.shape)).argmax(axis=1).astype("int32")
    chains = run(design, model, list(choices), Plan(1, 200, 8, 39))
    ranks = [(ranked(x) < truth).sum(axis=0) for x, truth in zip(chains, truths, strict=True)]
    return uniformity(np.array(ranks), 40)


@pytest.mark.parametrize("kind", KINDS)
def test_calibration(kind):
    assert calibration(kind) > FALSE_ALARM


def test_calibration_finds_too_narrow_a_prior_on_the_shifts(monkeypatch):
    right = specification.log_shifts
    for module in specification, population:
        monkeypatch.setattr(module, "log_shifts", lambda *given: 4 * right(*given))
    assert calibration("normal") < FALSE_ALARM


def test_calibration_finds_too_narrow_a_prior_on_the_odds(monkeypatch):
    monkeypatch.setattr(classes, "_ODDS_SD", 0.4)
    assert calibration("classes") < FALSE_ALARM
