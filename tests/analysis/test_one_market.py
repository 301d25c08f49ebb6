"""Every answer is for one market, which its heading names."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smnp_jax as smnp
from smnp_jax.analysis.economics import anchoring
from smnp_jax.analysis.integration import lumps
from tests.helpers import BRANDS, fit_at, wide_table

QUESTIONS = (
    *("elasticities", "marginal_effects", "diversion_ratios", "willingness_to_pay", "importance"),
    *("scenario", "scenarios", "asymmetry", "probability_curve", "elasticity_curve"),
    *("optimal_price", "best_assortment", "rank_probabilities"),
)


@pytest.fixture(scope="module")
def loyal():
    """Two shoppers in five are loyal to a, and no shopper is like their mean."""
    table = wide_table(100, [*"ab"]).filter(regex="choice|price")
    table["loyal.a"] = 1 * (np.arange(100) % 5 < 2)
    table["loyal.b"] = 1 - table["loyal.a"]
    return fit_at(smnp.ChoiceData.from_wide(table), "price + loyal", [0, -2, 2]), table


def test_every_question_takes_the_same_market():
    for call in (*(getattr(smnp.Fit, x) for x in QUESTIONS), smnp.write_report):
        assert {"data", "at", "conditional"} <= inspect.signature(call).parameters.keys(), call


def test_the_best_price_is_the_markets_and_not_the_mean_shoppers(loyal):
    (fit, table), grid = loyal, np.linspace(0.5, 3, 2501)[:, None]
    gaps = 2 * (table["loyal.a"] - table["loyal.b"] + table["price.b"]).to_numpy() - 2 * grid
    best = grid[((grid - 0.4) * stats.norm.cdf(gaps)).mean(axis=1).argmax(), 0]
    found = fit.optimal_price("price", {"a": 0.4})
    assert found["price"].item() == pytest.approx(best, abs=0.003)
    assert "the 100 fitted cases together" in found.headline
    assert fit.optimal_price("price", {"a": 0.4}, at="means")["price"].item() < 0.75 * best


def test_the_means_warn_with_both_figures_when_the_market_differs(loyal, rich_mnp):
    fit = loyal[0]
    point, market = (fit.elasticities("price", x)["mean"]["a"]["a"] for x in ({}, "sample"))
    with pytest.warns(smnp.DataWarning, match=f"of a is {point:#.3g}, .* about {market:#.2g}"):
        assert "one case at the means" in fit.elasticities("price").headline
    for call in (fit.probability_curve, fit.elasticity_curve, fit.asymmetry):
        with pytest.warns(smnp.DataWarning, match='at="sample"'):
            call("price", "a")
    mild = fit_at(fit.data, "price + loyal", [0, -0.5, 0.1])
    with warnings.catch_warnings(action="error", category=smnp.DataWarning):
        mild.elasticities("price")
        mild.probability_curve("price", "a")


def test_known_households_face_a_given_market_and_count_by_their_cases():
    table = wide_table(60, [*"ab"]).assign(household=np.repeat([0, 1, 2], [40, 15, 5]))
    data = smnp.ChoiceData.from_wide(table, panel="household")
    fit = fit_at(data, "price", [0.2, -1], covariance=np.eye(2), random="1 + price")
    own, market = fit.panel_effects()["mean"].to_numpy(), {"price.a": [1.3], "price.b": [1.0]}
    gaps, weights = own[:, 0] + 0.3 * own[:, 1], np.array([40, 15, 5]) / 60
    share, slope = weights @ stats.norm.cdf(gaps), weights @ (own[:, 1] * stats.norm.pdf(gaps))
    for where in ({"data": market}, {"at": {"price": {"a": 1.3, "b": 1}}}):
        found = fit.elasticities("price", conditional=True, **where)
        assert found["mean"]["a"]["a"] == pytest.approx(1.3 * slope / share, abs=1e-4)
        assert "3 fitted households have their own tastes" in found.headline
    median = fit.willingness_to_pay("intercept", conditional=True)["mean"].loc["a"].item()
    assert median == pytest.approx(np.median(-own[:, 0] / own[:, 1]))
    mixed = table.assign(household=np.where(table.index < 15, 99, table["household"]))
    found = fit.scenario(data=mixed, conditional=True)
    assert "Other households make up 25%" in found.headline
    np.testing.assert_allclose(found["mean"]["baseline"], fit.predict(mixed).mean(), atol=1e-4)


def test_a_price_that_runs_to_its_bound_gets_the_right_reason():
    data = smnp.ChoiceData.from_wide(wide_table(60, [*"ab"]), panel="household")
    fit = fit_at(data, "price", [0, -1], covariance=[[1.0]], random="price")
    with pytest.warns(smnp.DataWarning) as caught:
        fit.optimal_price("price", {"a": 0.4})
    said = " ".join(str(x.message) for x in caught)
    assert "liking higher prices" in said
    assert "Widen" not in said
    with pytest.warns(smnp.DataWarning, match="Widen bounds"):
        fit_at(data, "price", [0, -1]).optimal_price("price", {"a": 0.4}, bounds=(0.7, 0.9))


def test_a_best_prices_interval_is_that_of_each_draws_own(rich_mnp):
    grid, a = np.linspace(1.5, 2.3, 161), BRANDS[0]
    case = wide_table(1, BRANDS).drop(columns="choice")
    shares = rich_mnp.predict(
        case.loc[[0] * 161].reset_index(drop=True).assign(**{f"price.{a}": grid}),
        per_draw=True,
        points=251,
    )
    profits = shares.sel(alternative=a).to_numpy() * (grid - 0.4)
    found = rich_mnp.optimal_price("price", {a: 0.4}, data=case).iloc[0]
    expected = grid[profits.mean(0).argmax()], *np.quantile(grid[profits.argmax(1)], [0.025, 0.975])
    np.testing.assert_allclose(found[["price", "lower", "upper"]], expected, atol=0.005)


@pytest.mark.parametrize("planted", [False, True])
def test_rough_integrals_are_corrected_to_within_the_promised_error(rich, monkeypatch, planted):
    """With the correction taken out, and its check too, they must not be."""
    table = wide_table(1500, BRANDS, 5).assign(income=50, region="north")
    table[[f"{x}.{y}" for x in ("feat", "time") for y in BRANDS]] = 1
    used, corrected = [], anchoring._corrected

    def spy(rough, at_anchors, fine):
        used.append(len(rough.shares))
        return rough if planted and rough is not at_anchors else corrected(rough, at_anchors, fine)

    monkeypatch.setattr(anchoring, "_corrected", spy)
    found, fine = (
        rich.scenario({"price": {BRANDS[0]: 0.8}}, data=table, points=x) for x in (None, 127)
    )
    assert max(used) == 400
    gaps = pd.concat([(found[x] - fine[x]).abs() for x in ("mean", "lower", "upper")])
    worst = (gaps / ((fine["upper"] - fine["lower"]) / 3.92)).max(axis=None)
    assert (worst < 0.04) != planted
    assert np.allclose(found["mean"].sum(), [1, 1, 0], atol=1e-12) != planted


def test_an_error_that_cannot_be_afforded_away_is_warned_of(rich, monkeypatch):
    monkeypatch.setattr("smnp_jax.analysis.integration.precision.SIZES", (2, 3))
    with pytest.warns(smnp.DataWarning, match="Integration error is up to"):
        rich.elasticities("price", {})


def test_a_report_on_a_large_market_says_what_it_saves_on(rich, monkeypatch, tmp_path):
    monkeypatch.setattr("smnp_jax.report.sliders.MOST_WORK", 0)
    monkeypatch.setattr("smnp_jax.analysis.integration.precision.SIZES", (2, 3))
    with pytest.warns(smnp.DataWarning, match="Integration error"):
        smnp.write_report(rich, page := tmp_path / "report.html", variable="price")
    text = page.read_text("utf-8")
    assert "the curves alone are for one case at the means" in text
    assert (text.count("computed by simulation"), text.count("Integration error")) == (1, 0)


def test_among_many_variables_a_drawn_case_stands_for_each_lump():
    places, weights = np.random.default_rng(0).normal(size=(14, 4000)), np.ones(4000)
    found = lumps.Tree(places, weights).lumps(400, weighed=True)
    sizes, says = (np.bincount(found.of_case, x) for x in (weights, found.say))
    squares = sum((np.bincount(found.of_case, found.say * x) / says) ** 2 for x in places)
    assert np.average(squares, weights=sizes) == pytest.approx(14, rel=0.1)  # means have half that
