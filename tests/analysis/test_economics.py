from contextlib import nullcontext

import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax.analysis.economics import price_game
from smnp_jax.analysis.economics.demand import Demand, Slope
from smnp_jax.analysis.economics.scenarios import usual_range
from smnp_jax.analysis.integration.sample import sample_of
from smnp_jax.analysis.market import Market
from tests.helpers import (
    BETA,
    BRANDS,
    fit_at,
    long_table,
    read_long,
    refused,
    rich_fit,
    wide_table,
    worst_gap,
)

A, B, C = BRANDS


def shares(fit, changes, at="sample", **options):
    return fit.scenario(changes, at=at, **options)["mean"]["scenario"]


@pytest.fixture(scope="module")
def known():
    return rich_fit("smnp", spread=0)


@pytest.mark.parametrize("at", ["means", "sample", {"price": {A: 0.7}, "region": "south"}])
@pytest.mark.parametrize(("variable", "whose"), [("price", A), ("time", C), ("income", None)])
def test_elasticities_match_finite_differences(known, at, variable, whose):
    def moved(factor):
        return shares(
            known, {variable: {whose: lambda x: x * factor} if whose else lambda x: x * factor}, at
        )

    expected = np.log(moved(1.01) / moved(1 / 1.01)) / (2 * np.log(1.01))
    np.testing.assert_allclose(
        known.elasticities(variable, at)["mean"][whose or variable], expected, atol=3e-3
    )


def test_scenarios_are_predictions_on_changed_data(rich):
    table = wide_table(50, BRANDS, seed=3)
    found = rich.scenario({"price": {B: lambda p: 1.2 * p}, "region": "north"}, data=table)
    changed = table.assign(region="north", **{f"price.{B}": 1.2 * table[f"price.{B}"]})
    np.testing.assert_allclose(
        found["mean"]["difference"], (rich.predict(changed) - rich.predict(table)).mean(), atol=2e-5
    )
    assert (found["lower"] < found["mean"]).all(axis=None)
    gone = shares(rich, {}, withdraw=C)
    assert gone[C] == 0
    assert gone.sum() == pytest.approx(1)


def test_marginal_effects_and_diversion(rich):
    slope = (
        shares(rich, {"price": {A: lambda p: p + 0.005}})
        - shares(rich, {"price": {A: lambda p: p - 0.005}})
    ) / 0.01
    np.testing.assert_allclose(rich.marginal_effects("price")["mean"][A], slope, atol=1e-3)
    np.testing.assert_allclose(
        rich.diversion_ratios("price")["mean"][A], [0, *(-slope[1:] / slope[A])], atol=3e-3
    )
    step = shares(rich, {"region": "south"}) - shares(rich, {"region": "north"})
    np.testing.assert_allclose(
        rich.marginal_effects("region")["mean"]["south vs north"], step, atol=2e-5
    )


def test_willingness_to_pay_for_a_level_offsets_it_and_for_a_number_is_a_rate(known):
    price = known.data.varying["price"].mean(axis=0)
    for variable, utility in (("feat", BETA[3]), ("region", np.array([*BETA[6:8], 0]))):
        found = known.willingness_to_pay(variable)["mean"].iloc[:, 0]
        np.testing.assert_allclose(found, price * np.expm1(-utility / BETA[2]), 1e-5, 1e-9)
    rate = known.willingness_to_pay("time")["mean"]["time"]
    np.testing.assert_allclose(rate, -BETA[-3:] / BETA[2] * price)


def test_willingness_to_pay_says_where_no_price_offsets_the_change():
    """No price takes more than 2 from utility, so a gain of 3 outweighs them all."""
    data = smnp.ChoiceData.from_wide(wide_table())
    for gain, exists in ((0.3, True), (3.0, False)):
        fit = fit_at(data, "exp(-1 / price) + feat | 0", [-2.0, gain])
        with nullcontext() if exists else pytest.warns(smnp.DataWarning, match="No price offsets"):
            found = fit.willingness_to_pay("feat", at={"price": 1.0}).loc["a"]
        if exists:
            assert 2 * (np.exp(-1 / (1 + found["mean"].item())) - np.exp(-1)) == pytest.approx(
                gain, 1e-4
            )
        else:
            assert np.isnan(found["mean"].item())
            assert found["lower"].item() == np.inf


def test_slopes_keep_their_signs_symmetry_and_zero_sums_in_every_draw(rich_mnp):
    market = Market.of(rich_mnp, None, {"price": 1.0}, None)
    shares, slopes, _ = Demand(market, [market.cases], Slope("price")).respond(
        sample_of(rich_mnp, points=3)
    )
    effects = shares[:, 0, :, None] * slopes[:, 0]
    assert (effects[:, ~np.eye(3, dtype=bool)] > 0).all()
    np.testing.assert_allclose(effects, effects.mT, atol=1e-12)
    np.testing.assert_allclose(effects.sum(axis=1), 0, atol=1e-12)


def test_intervals_hold_no_integration_noise(rich):
    """The long check in test_real_data.py does this for every analysis, on real posteriors."""
    fine, usual, coarse = (rich.elasticities("price", points=x) for x in (12_007, None, 5))
    assert worst_gap(usual, fine) < 0.03 < worst_gap(coarse, fine)


def test_rivals_responses_satisfy_the_first_order_conditions_and_a_brute_force_search(known):
    costs, owners = {A: 0.4, B: 0.5}, {A: "us", B: "them"}
    prices = known.optimal_price("price", costs, owners=owners, at="means")["price"]
    elasticity = known.elasticities("price", {"price": prices.to_dict()})["mean"]
    grid, guess = np.linspace(0.6, 1.6, 201), {A: 1.5, B: 1.5}
    for own, rival in [(A, B), (B, A)] * 4:
        curve = known.probability_curve(
            "price", own, grid, at={"price": {rival: guess[rival]}}, points=127
        )
        guess[own] = (curve["mean"][own] * (grid - costs[own])).idxmax()
    for own in costs:
        assert (1 - costs[own] / prices[own]) * elasticity.loc[own, own] == pytest.approx(
            -1, abs=3e-3
        )
        assert prices[own] == pytest.approx(guess[own], abs=0.006)
    assert (
        known.optimal_price("price", costs, at="means")["price"] > prices + 0.02
    ).all()  # a merger


def test_best_responses_that_do_not_settle_are_no_answer(known, monkeypatch):
    monkeypatch.setattr(price_game, "_MOST_ROUNDS", 1)
    with refused("No Bertrand-Nash prices"):
        known.optimal_price("price", {A: 0.4, B: 0.5}, owners={A: 1, B: 2})


def test_curves_and_asymmetry_agree_with_single_points(rich):
    curve = rich.elasticity_curve("price", B, [0.8, 1.3], points=61)["mean"]
    np.testing.assert_allclose(
        curve.loc[1.3],
        rich.elasticities("price", {"price": {B: 1.3}}, points=61)["mean"][B],
        atol=1e-6,
    )
    middle = rich.data.varying["price"][:, 1].mean()
    cut, base, rise = rich.probability_curve(
        "price", B, middle * np.array([0.8, 1, 1.2]), points=61
    )["mean"].to_numpy()
    found = rich.asymmetry("price", B, 0.2, points=61)["mean"]
    np.testing.assert_allclose(found[["rise", "cut"]].T, [rise - base, cut - base], atol=1e-6)


def test_a_curve_leaves_out_a_stray_value_but_not_a_rare_indicator():
    prices = usual_range(np.append(np.linspace(1, 2, 999), 50))
    np.testing.assert_allclose(prices[[0, -1]], [1, 2], atol=0.01)
    assert usual_range(np.append(np.zeros(999), 1))[-1] == 1


def test_the_optimal_price_beats_a_grid(rich):
    grid = np.linspace(0.6, 1.6, 201)
    profit = rich.probability_curve("price", A, grid)["mean"][A] * (grid - 0.4)
    best = rich.optimal_price("price", {A: 0.4}, at="means").loc[A]
    assert best["price"] == pytest.approx(profit.idxmax(), abs=0.006)
    assert best["lower"] < best["price"] < best["upper"] < best["lower"] + 0.2


def test_joint_prices_are_a_maximum_and_extrapolation_warns(rich):
    costs = {A: 0.4, B: 0.5}
    prices = rich.optimal_price("price", costs, at="means")["price"]

    def profit(at):
        return (
            shares(rich, {"price": at.to_dict()}, "means")[:2] * (at - list(costs.values()))
        ).sum()

    assert all(
        profit(prices) > profit(prices + step)
        for step in 0.02 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    )
    with pytest.warns(smnp.DataWarning, match="outside the observed range"):
        rich.optimal_price("price", {A: 3.0})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.elasticities("log(price)"), "Did you mean 'price'"),
        (lambda fit: fit.elasticities("region"), "categorical"),
        (lambda fit: fit.elasticities("price", at="mean"), "'means'"),
        (lambda fit: fit.scenario({"price": {A: 0}}), "not finite"),
        (lambda fit: fit.scenario({"price": {A: "cheap"}}), "must be numbers"),
        (lambda fit: fit.scenario(withdraw=BRANDS), "nothing to choose"),
        (lambda fit: fit.probability_curve("price"), "Say whose"),
        (lambda fit: fit.optimal_price("price", dict.fromkeys(BRANDS, 1)), "Leave a rival"),
    ],
)
def test_mistakes_are_named(rich, call, words):
    with refused(words):
        call(rich)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_every_analysis_takes_varying_choice_sets(known):
    long = long_table(wide_table(40, BRANDS))
    data = read_long(long[(long["choice"] == 1) | (long.index % 4 > 0)], alternatives=BRANDS)
    assert not data.available[:, -1].all()
    up, down = (
        shares(known, {"price": {A: lambda p, by=by: p * by}}, data=data) for by in (1.01, 1 / 1.01)
    )
    found = known.elasticities("price", "sample", data=data)["mean"][A]
    np.testing.assert_allclose(found, np.log(up / down) / (2 * np.log(1.01)), atol=3e-3)
    paying = known.willingness_to_pay("time", at="sample", data=data)["mean"]["time"]
    np.testing.assert_allclose(
        paying, BETA[-3:] / -BETA[2] / np.nanmean(1 / data.varying["price"], axis=0)
    )
    for table in (
        known.elasticities("price", data=data),
        known.marginal_effects("region", data=data),
        known.diversion_ratios("price", data=data),
        known.asymmetry("price", C, at="sample", data=data),
        known.optimal_price("price", {A: 0.4}, at="sample", data=data),
        known.score(data),
    ):
        assert np.isfinite(table.to_numpy()).all()
