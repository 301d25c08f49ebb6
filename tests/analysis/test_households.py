"""Answers for a population, against households simulated one by one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import smnp_jax as smnp
from smnp_jax.analysis.significance import mean_over
from tests.helpers import DELTA, SIGMA, fit_at, wide_table

TABLE = wide_table(40)
DATA = smnp.ChoiceData.from_wide(TABLE, panel="household")
BETA = np.array([0.3, -0.5, -2.0, 0.5])
SPREAD = np.array([[1.0, 0.3, 0.2], [0.3, 0.8, -0.2], [0.2, -0.2, 0.5]])


def population(distribution):
    random = {"1": "normal", "log(price)": distribution}
    return fit_at(DATA, "log(price) + feat", BETA, SIGMA, DELTA, SPREAD, random=random)


def probabilities(deviations, price, feat):
    own = BETA[:3] + deviations
    mean = own[:, :2] + own[:, 2:] * np.log(price[:2] / price[2]) + BETA[3] * (feat[:2] - feat[2])
    return np.asarray(smnp.choice_probabilities(mean, SIGMA, DELTA, points=61))


@pytest.mark.parametrize("distribution", ["normal", "-lognormal"])
def test_shares_and_elasticities_are_the_populations(x64, distribution):
    fit, price, feat = population(distribution), np.array([0.7, 1.4, 1.0]), np.zeros(3)
    deviations = stats.qmc.MultivariateNormalQMC(np.zeros(3), SPREAD, seed=0).random(2**13)
    if distribution != "normal":
        deviations[:, 2] = BETA[2] * np.expm1(deviations[:, 2] - SPREAD[2, 2] / 2)

    def shares(factor):
        return probabilities(deviations, price * [factor, 1, 1], feat).mean(axis=0)

    at = {"price": dict(zip("abc", price, strict=True)), "feat": 0}
    found = fit.elasticities("price", at, points=509)
    expected = np.log(shares(1.02) / shares(1 / 1.02)) / (2 * np.log(1.02))
    np.testing.assert_allclose(found["mean"]["a"], expected, atol=4e-3)
    np.testing.assert_allclose(fit.scenario(at=at)["mean"]["baseline"], shares(1), atol=5e-4)
    assert np.abs(shares(1) - probabilities(0 * deviations[:1], price, feat)).max() > 0.03
    assert "population of households" in repr(found)


def test_a_known_household_gets_its_own_coefficients_and_any_other_the_populations(x64):
    fit = population("normal")
    own = fit.panel_effects()["mean"].loc[1].to_numpy() - BETA[:3]
    expected = probabilities(own[None], DATA.varying["price"][7], DATA.varying["feat"][7])
    np.testing.assert_allclose(fit.predict(points=509).iloc[[7]], expected, atol=2e-3)
    mixed = fit.predict(
        TABLE.assign(household=np.where(TABLE.index % 2, "new", TABLE["household"]))
    )
    np.testing.assert_allclose(mixed[::2], fit.predict()[::2])
    np.testing.assert_allclose(mixed[1::2], fit.predict(conditional=False)[1::2])
    np.testing.assert_allclose(
        fit.predict(TABLE.drop(columns="household")), fit.predict(conditional=False)
    )
    np.testing.assert_allclose(
        fit.predict(method="frequency", points=20_000), fit.predict(), atol=0.015
    )
    assert fit.score()["LS"] != fit.score(conditional=False)["LS"]


def test_willingness_to_pay_has_the_quantiles_of_a_lognormal_ratio():
    fit = fit_at(DATA, "price + time", BETA, covariance=[[0.5]], random={"price": "-lognormal"})
    found = fit.willingness_to_pay("time", quantiles=[0.1, 0.5, 0.9])["mean"].loc["a"]
    expected = 0.25 * np.exp(0.25 + np.sqrt(0.5) * stats.norm.ppf([0.1, 0.5, 0.9]))
    np.testing.assert_allclose(found, expected, rtol=0.01)
    assert "median" in repr(fit.willingness_to_pay("time"))


def test_copies_within_a_household_do_not_shrink_a_clustered_error():
    values = np.random.default_rng(0).normal(size=(8, 1))
    single = replace(DATA.take(slice(8)), panel=None)
    clustered = mean_over(values[DATA.panel], DATA)
    assert clustered.error == pytest.approx(mean_over(values, single).error)
    assert clustered.p_value == pytest.approx(stats.ttest_1samp(values, 0).pvalue)
    counted = mean_over(values, replace(single, counts=np.full(8, 5.0)))
    assert counted.error == pytest.approx(stats.sem(values[DATA.panel]))
