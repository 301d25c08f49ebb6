"""Simulation-based calibration of a logit with households, and of a nested logit."""

import numpy as np
import pytest
from scipy import special

from smnp_jax.inference.options import Options, make_settings
from smnp_jax.model.error_terms.gumbel import GumbelErrors
from smnp_jax.model.error_terms.nested import NestedErrors
from smnp_jax.model.priors import spread
from smnp_jax.samplers.running.run import Plan
from tests.kernels.joint import FALSE_ALARM, run, uniformity
from tests.kernels.test_independent_errors import LAYOUT, PRIOR, SIZES, problem

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.long]
UNIT = np.pi / 3**0.5


def draw_everything(random, design, model):
    """Return the quantities that are ranked, and choices, from the prior in the manual."""
    power = 1 if model.tastes.varied else random.random()
    unit = UNIT * np.sqrt((2 + power**2) / 3)  # one pair in three is within the nest
    beta = unit * random.multivariate_normal(np.zeros(3), 0.64 * LAYOUT.exchangeable_covariance())
    mean = beta[:2, None] + beta[2] * design.features[1:]
    if model.tastes.varied:
        covariance = UNIT**2 * spread.draw(random, 0.7, LAYOUT, model.tastes)
        own = random.multivariate_normal(np.zeros(3), covariance, len(SIZES)).T
        mine = own[:, design.household]
        mean = mean + mine[:2] + mine[2] * (design.features[1:] + design.offset[1:, None])
        more = [*np.sqrt(np.diag(covariance)), *own[:, 0], *own[:, -1]]
    else:
        more = [power]
    buys, first = (
        special.expit(power * special.logsumexp(mean / power, 0)),
        special.softmax(mean / power, 0)[0],
    )
    chances = random.random((2, len(buys)))
    return [*beta, *more], np.where(chances[0] < buys, chances[1] > first, 2).astype("int32")


def ranked(draws):
    if (own := draws.households) is None:
        return np.column_stack([draws.theta.beta[0], draws.errors.values[0]])
    sds = np.sqrt(np.diagonal(own.covariance[0], axis1=1, axis2=2))
    return np.column_stack([draws.theta.beta[0], sds, *own.deviations[0, :, :, [0, -1]]])


def calibration(nested, count=200):
    design, probit = problem("mnp", not nested, errors="equal")
    options = Options(prior=PRIOR, nests={"goods": ["a", "b"]} if nested else None)
    model = make_settings(design, "logit", probit.tastes, options, None, [*"abc"]).model
    random = np.random.default_rng(1)
    truths, choices = zip(
        *(draw_everything(random, design, model) for _ in range(count)), strict=True
    )
    chains = run(design, model, choices, Plan(1, 150, 4, 39))
    ranks = [(ranked(x) < truth).sum(axis=0) for x, truth in zip(chains, truths, strict=True)]
    return uniformity(np.array(ranks), 40)


@pytest.mark.parametrize("nested", [False, True], ids=["households", "nested"])
def test_calibration(nested):
    assert calibration(nested) > FALSE_ALARM


def test_calibration_finds_a_probits_scale(monkeypatch):
    right = GumbelErrors.log_probabilities
    monkeypatch.setattr(GumbelErrors, "log_probabilities", lambda x, y, *z: right(x, UNIT * y, *z))
    assert calibration(False, 100) < FALSE_ALARM


def test_calibration_finds_a_correlation_taken_for_the_dissimilarity(monkeypatch):
    right = NestedErrors.at

    def wrong(self, position):
        errors = right(self, position)
        return errors._replace(inputs=1 - errors.inputs**2)

    monkeypatch.setattr(NestedErrors, "at", wrong)
    assert calibration(True, 100) < FALSE_ALARM
