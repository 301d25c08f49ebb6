"""Counts and weights, against the cases that they stand for."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import smnp_jax as smnp
from tests.helpers import QUICK, refused


def gaps(one, other):
    """Return the largest gap in means, in sds, and the largest log ratio of intervals' widths.

    A δ at its bound has a thin long tail, so its sd is decided by a handful of draws.
    """
    one, other = one.summary(), other.summary()
    ratios = (one["upper"] - one["lower"]) / (other["upper"] - other["lower"])
    return ((one["mean"] - other["mean"]).abs() / other["sd"]).max(), np.abs(np.log(ratios)).max()


@pytest.mark.long
@pytest.mark.parametrize("model", ["mnp", "smnp"])
def test_counts_give_the_posterior_of_one_case_for_each_unit(small, tmp_path, model):
    few = small.take(slice(100))
    counts = np.where(few.choice == 0, 20, 1 + np.arange(100) % 7)
    options = {"model": model, "draws": 6000, "progress": False}
    counted = smnp.fit(replace(few, counts=counts.astype(float)), "log(price)", **options)
    each = smnp.fit(few.take(np.repeat(np.arange(100), counts)), "log(price)", **options)
    mean_gap, sd_gap = gaps(counted, each)
    assert mean_gap < 0.15
    assert sd_gap < 0.12
    np.testing.assert_allclose(counted.score(), each.score(), atol=5e-3)
    shares = [fit.scenario()["mean"]["baseline"] for fit in (counted, each)]
    np.testing.assert_allclose(*shares, atol=5e-3)
    counted.save(tmp_path / "fit.nc")
    assert smnp.load(tmp_path / "fit.nc").score().equals(counted.score())


@pytest.mark.long
def test_survey_weights_are_counts_scaled_to_mean_one(small):
    few, counts = small.take(slice(100)), np.resize([0.0, 2.0], 100)
    options = {"model": "mnp", "draws": 100, "progress": False}
    weighted = smnp.fit(replace(few, weights=500 * counts), "log(price)", **options)
    counted = smnp.fit(replace(few, counts=counts), "log(price)", **options)
    np.testing.assert_allclose(weighted.posterior["beta"], counted.posterior["beta"])
    assert "1.41 times as wide" in weighted.summary().headline
    with refused("weights or counts", "collapsed"):
        smnp.fit(weighted.data, "log(price)", **QUICK)


@pytest.mark.long
def test_a_households_weight_reweights_the_population():
    """With long histories, weights on the cases alone would not move the population's mean."""
    random, household = np.random.default_rng(0), np.arange(4000) // 50
    liking = np.where(np.arange(80) % 2, 1, -1) + 0.3 * random.normal(size=80)
    table = {"choice": np.where(liking[household] + random.normal(size=4000) > 0, "a", "b")}
    table |= {"h": household, "w": np.where(household % 2, 3, 1)}
    data = smnp.ChoiceData.from_wide(table, panel="h", weights="w")
    fit = smnp.fit(data, "1", "mnp", random="1", progress=False)
    expected = np.average(liking, weights=np.where(np.arange(80) % 2, 3, 1))
    assert fit.summary()["mean"].iloc[0] == pytest.approx(expected, abs=0.06)
    effects = fit.panel_effects()
    widths = (effects["upper"] - effects["lower"]).to_numpy()
    assert widths[1::2].mean() == pytest.approx(widths[::2].mean(), rel=0.15)


@pytest.mark.long
@pytest.mark.parametrize("sampler", ["collapsed", "approximate"])
def test_unequal_weights_on_two_copies_of_short_histories_change_nothing(sampler):
    random, household = np.random.default_rng(0), np.arange(6000) // 3
    x = random.normal(size=6000)
    utility = (1 + 1.5 * random.normal(size=2000))[household] + x + random.normal(size=6000)
    table = pd.DataFrame({"choice": np.where(utility > 0, "a", "b"), "x": x, "h": household})
    both = pd.concat(
        [table.assign(w=0.1), table.assign(w=1.9, h=household + 2000)], ignore_index=True
    )
    plain, weighted = (
        smnp.fit(
            smnp.ChoiceData.from_wide(both, panel="h", weights=weights),
            "0 | x",
            "mnp",
            random="1",
            sampler=sampler,
            progress=False,
        )
        for weights in (None, "w")
    )
    mean_gap, sd_gap = gaps(weighted, plain)
    print(sampler, weighted.converged, mean_gap, sd_gap, weighted.timing, plain.timing)
    assert mean_gap < 0.3
    assert sd_gap < np.log(1.35)  # Kish's factor for these weights
