"""Kinks and promotions, against households that are simulated in plain NumPy."""

import html
import io

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smnp_jax as smnp
from tests.helpers import fit_at, run_command, wide_table

FORMULA = "price + loyalty(0.5) + gain(price, 0.5) + loss(price, 0.5)"
BETA, CUT = [0.3, 0, -1.5, 1.5, 0.5, -2], {"price": {"a": lambda price: 0.7 * price}}
TABLE = wide_table(120).assign(household=np.repeat(np.arange(12), [16, 4] * 6))


def read(table=TABLE):
    return smnp.ChoiceData.from_wide(table, panel="household", time="rows")


@pytest.fixture(scope="module")
def fit():
    return fit_at(read(), FORMULA, BETA, covariance=np.eye(3), errors="iid", random="1 + price")


def followed(fit, running, copies=1500):
    """Return a's share and revenue in each period. Each household counts by its cases."""
    random, totals = np.random.default_rng(0), np.zeros((len(running), 2))
    for household, cases in TABLE.groupby("household"):
        own, shelves = (
            fit.panel_effects()["mean"].loc[household],
            cases.filter(like="price").to_numpy(),
        )
        loyalty, reference = np.zeros(3), shelves[0]
        for choice, prices in zip(cases["choice"], shelves, strict=True):
            loyalty, reference = (
                (loyalty + (np.array([*"abc"]) == choice)) / 2,
                (reference + prices) / 2,
            )
        turn = np.arange(len(cases) * copies)
        for period, on in enumerate(running):
            prices = shelves[(turn + period) % len(cases)] * [0.7 if on else 1, 1, 1]
            utility = np.append(own.iloc[:2], 0) + own["price"] * prices + 1.5 * loyalty
            utility += 0.5 * (reference - prices).clip(0) - 2 * (prices - reference).clip(0)
            bought = np.eye(3)[(utility + random.normal(0, 0.5**0.5, prices.shape)).argmax(axis=1)]
            totals[period] += bought[:, 0].sum(), bought[:, 0] @ prices[:, 0]
            loyalty, reference = (loyalty + bought) / 2, (reference + prices) / 2
    return totals / (len(TABLE) * copies)


def many_draws(fit):
    """The same draw many times, so that the simulation's own error is small."""
    return smnp.Fit(
        fit.data,
        fit._regressors,
        fit._settings,
        jax.tree.map(lambda x: np.repeat(x, 12, 1), fit._draws),
        {},
        {},
    )


def test_a_promotion_is_what_simulated_households_do(fit):
    table = many_draws(fit).promotion(CUT, periods=2, horizon=6, costs={"a": 0.4})
    found = table["mean"].xs("a", level="alternative")
    after, before = followed(fit, np.arange(6) < 2), followed(fit, np.zeros(6))
    np.testing.assert_allclose(found[["share", "revenue"]].iloc[:6], after, atol=0.005)
    np.testing.assert_allclose(
        found[["share_change", "revenue_change"]].iloc[:6], after - before, atol=0.004
    )
    assert abs(after - before)[2, 0] > 0.015  # so there is an afterwards to get wrong
    changes = (after - before) @ [-0.4, 1]
    sums = changes[:2].sum(), changes[2:].sum(), changes.sum()
    np.testing.assert_allclose(
        found["profit_change"][["during", "after", "total"]], sums, atol=0.008
    )


def test_a_lasting_change_has_an_immediate_and_a_long_run_effect(fit):
    found = many_draws(fit).promotion(CUT, None, 3)["mean"]["share_change"].xs("a", level=1)
    changes = (followed(fit, np.ones(40), 200) - followed(fit, np.zeros(40), 200))[:, 0]
    np.testing.assert_allclose(
        found[["immediate", "long run"]], [changes[0], changes[30:].mean()], atol=0.006
    )


def test_with_no_history_it_is_a_scenario_and_then_nothing(rich):
    plan = {"price": lambda price: 0.9 * price}
    found, plain = rich.promotion(plan, periods=2, horizon=4), rich.scenarios({"plan": plan})
    for period in 1, 2:
        np.testing.assert_allclose(found.xs(period, level=0), plain.loc["plan"])
    assert not found.xs(3, level=0).xs("share_change", axis=1, level=1).to_numpy().any()


def test_a_kink_has_a_cuts_elasticity_and_a_rises():
    table = wide_table(120, [*"ab"]).assign(household=np.arange(120) // 10)
    fit = fit_at(read(table), "price + gain(price, 0.3) + loss(price, 0.3)", [0, -1, 0.5, -2])
    assert fit.summary()["mean"]["loss_aversion(price, 0.3)"] == pytest.approx(1.5)
    assert any("look loyal" in x for x in fit._cautions)
    a, b = table[["price.a", "price.b"]].mean()
    hazard = stats.norm.pdf(b - a) / stats.norm.cdf(b - a)
    found = fit.elasticities("price", {})["mean"]["a"].xs("a", level=1)
    np.testing.assert_allclose(found[["cut", "rise"]], -a * hazard * np.array([1.5, 3]), 1e-4)
    # On a ladder most prices are their reference, but for rounding.
    ladder = table.assign(**{"price.a": np.where(table.index % 10 == 7, 0.7, 1.1)})
    for noise in 0, 1e-8:
        new = ladder.assign(**{"price.a": ladder["price.a"] + noise * np.cos(table.index)})
        slopes = fit.marginal_effects("price", data=new)["mean"]["a"].xs("a", level=1)
        for side, step in {"cut": -1e-4, "rise": 1e-4}.items():
            moved = fit.scenario({"price": {"a": lambda x, by=step: x + by}}, data=new)
            assert slopes[side] == pytest.approx(moved["mean"]["difference"]["a"] / step, 0.01)
    assert "for one period" in moved.headline


def test_a_given_market_is_each_households_next_purchase(fit):
    market = {"price.a": [1.0], "price.b": [1.1], "price.c": [0.9]}
    each = fit.predict(pd.DataFrame(market).merge(pd.Series(range(12), name="household"), "cross"))
    found = fit.scenario(data=market, points=127)["mean"]["baseline"]
    np.testing.assert_allclose(found, np.average(each, 0, [16, 4] * 6), atol=1e-4)
    entry = fit.promotion({"launch": {"d": {"like": "a"}}}, None, 2, data=market)["mean"]["share"]
    assert entry["long run", "d"] > entry["immediate", "d"] + 0.02  # it has no loyal buyers yet


def test_the_command_the_plot_and_the_report_have_the_same_promotion(fit, tmp_path, capsys):
    fit.save(path := tmp_path / "fit.nc")
    table, flags = fit.promotion(CUT, 2), ("--set", "price.a=-30%", "--periods", 2)
    printed = pd.read_csv(
        io.StringIO(run_command(capsys, "promotion", path, *flags, "--format", "csv").out)
    )
    np.testing.assert_allclose(
        printed.query("quantity == 'share'")["change"], table["mean"]["share_change"], atol=1e-8
    )
    drawn = smnp.plots.promotion(fit, CUT, 2).lines[1].get_ydata()
    np.testing.assert_array_equal(drawn, table["mean"]["share_change"].xs("a", level=1)[:12])
    run_command(capsys, "report", path, *flags, "--out", page := tmp_path / "report.html")
    assert table.attrs["story"] in html.unescape(page.read_text("utf-8"))


def test_a_households_whole_coefficient_has_its_interactions():
    table = TABLE.assign(income=10.0 * TABLE["household"])
    fit = fit_at(
        read(table), "price + price:income", [0, 0, -2, 0.01], covariance=[[1]], random="price"
    )
    shift = fit.panel_effects()["mean"]["price"] - fit.part_worths()["price"]
    np.testing.assert_allclose(shift, 0.1 * np.arange(12), atol=1e-6)


def test_strong_loyalty_is_followed_until_it_settles_and_an_unfinished_total_says_so():
    fit, cut = fit_at(read(), "price + loyalty(0.75)", [0, 0, -1, 2.6]), {"price": {"a": 0.8}}
    short, long = (
        many_draws(fit).promotion(cut, None, x)["mean"]["share_change"]["long run", "a"]
        for x in (2, 200)
    )
    assert short == pytest.approx(long, rel=0.03)
    assert "has not ended" in many_draws(fit).promotion(cut, 2, 6).headline
