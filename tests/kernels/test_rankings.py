"""Simulation-based calibration with rankings, under SMNP."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax.inference.options import Options, make_settings
from smnp_jax.model.integration import ties
from smnp_jax.model.observations import Event
from smnp_jax.samplers.running.run import Plan
from tests.kernels.joint import (
    FALSE_ALARM,
    draw_data,
    draw_prior,
    run,
    statistics,
    toy_problem,
    uniformity,
)

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.long]
PRIOR = smnp.ExchangeablePrior(coefficient_sd=0.8)


def calibration(tied, count=200):
    """With ties, only the worst of three is seen."""
    design, model = toy_problem(2, True, 30, prior=PRIOR)
    truths = draw_prior(model, count, 0)
    keys = jax.random.split(jax.random.key(1), count)
    utilities = np.asarray(jax.vmap(draw_data, (0, 0, None))(keys, truths, design)[0])
    ranks = (-np.pad(utilities, ((0, 0), (0, 1), (0, 0)))).argsort(axis=1).argsort(axis=1)
    ranks = (ranks // 2 if tied else ranks).astype("int8")
    design = replace(design, ranks=ranks[0])
    model = make_settings(design, "smnp", None, Options(prior=PRIOR, points=7)).model
    lanes = [{"ranks": x, "choice": x.argmin(axis=0).astype("int32")} for x in ranks]
    chains = run(design, model, lanes, Plan(1, 100, 4, 39))
    drawn = [statistics(jax.tree.map(lambda x: x[0], x.theta), model) for x in chains]
    return uniformity((np.array(drawn) < statistics(truths, model)[:, None]).sum(axis=1), 40)


@pytest.mark.parametrize("tied", [False, True])
def test_calibration(tied):
    assert calibration(tied) > FALSE_ALARM


def test_calibration_finds_the_second_and_the_third_swapped(monkeypatch):
    right = Event.superiors

    def wrong(self, slots):
        return right(self._replace(ranks=(3 - self.ranks) % 3), slots)

    monkeypatch.setattr(Event, "superiors", wrong)
    assert calibration(False, 100) < FALSE_ALARM


def test_calibration_finds_ties_that_are_given_an_order(monkeypatch):
    right = ties.Ranking.log_probability

    def wrong(self, *arguments):
        return right(self._replace(tiers=self.tiers * 0 + np.arange(3)[:, None]), *arguments)

    monkeypatch.setattr(ties.Ranking, "log_probability", wrong)
    assert calibration(True, 100) < FALSE_ALARM
