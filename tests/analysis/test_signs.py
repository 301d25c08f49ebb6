"""Figures in money, and signs that a fit forces."""

import warnings

import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax.analysis.economics.coefficients import household_coefficients
from smnp_jax.analysis.market import Market
from tests.helpers import wide_table
from tests.invariances.kinds import KINDS
from tests.invariances.posteriors import at_a_point


def test_a_mean_over_classes_is_the_mean_of_their_sums_of_money():
    kind = KINDS["classes"]
    fit = at_a_point(
        kind.read(kind.table()), "price + feat", classes=2, money="price", errors="iid"
    )
    means = fit.summary()["mean"]
    expected = sum(means[f"share[{c}]"] * means[f"class {c}: feat"] for c in (1, 2))
    assert means["feat"] == pytest.approx(expected)
    assert fit.posterior["money"].sel(coefficient="feat").mean() == pytest.approx(expected)


def test_a_negative_lognormals_correlation_has_the_sign_of_the_coefficients_own():
    kind = KINDS["households"]
    random = {"price": "-lognormal", "feat": "normal"}
    fit = at_a_point(kind.read(kind.table()), "price + feat", random=random, errors="iid")
    price, feat = household_coefficients(Market.of(fit, None, "means", None), 1024)[0, :, -2:].T
    reported = fit.summary()["mean"]["corr[feat, price]"]
    assert reported == pytest.approx(np.corrcoef(-np.log(-price), feat)[0, 1], abs=0.01)
    assert abs(reported) > 0.05


@pytest.mark.parametrize(
    "options",
    [
        {"money": "price"},
        pytest.param({"random": {"price": "-lognormal"}}, marks=pytest.mark.long),
    ],
)
@pytest.mark.parametrize("slope", [-1, 1])
def test_data_that_contradict_a_forced_sign_are_noticed(options, slope):
    data = smnp.ChoiceData.from_wide(wide_table(), panel="household")
    data = smnp.simulate(data, "price", beta=[0, 0, slope], sigma=[[1, 0.5], [0.5, 1]])
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = smnp.fit(data, "price", "mnp", errors="iid", draws=300, progress=False, **options)
    assert any("contradict a negative" in str(x.message) for x in caught) == (slope > 0)
    assert ("contradict a negative" in fit.summary().headline) == (slope > 0)
