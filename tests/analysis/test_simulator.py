import numpy as np
import pandas as pd
import pytest

import smnp_jax as smnp
from smnp_jax.cli.scenario_files import read_scenarios
from tests.helpers import BRANDS, fit_at, refused, wide_table

A, B, C = BRANDS
CHANGES = {"rise": {"price": {A: lambda p: 1.02 * p}}, "exit": {"withdraw": B}}


def test_money_is_each_cases_price_times_its_probability_draw_by_draw(rich):
    table = wide_table(30, BRANDS, seed=3)
    found = rich.scenarios(CHANGES, costs={A: 0.4, C: 0.5}, market_size=1000, data=table)

    def profits(table):
        margins = table[[f"price.{A}", f"price.{C}"]].to_numpy() - [0.4, 0.5]
        draws = rich.predict(table, per_draw=True).sel(alternative=[A, C]).to_numpy()
        return 1000 * (draws * margins).sum(axis=2).mean(axis=1)

    change = profits(table.assign(**{f"price.{A}": 1.02 * table[f"price.{A}"]})) - profits(table)
    row = found.loc[("rise", "own total")]
    np.testing.assert_allclose(
        row.xs("profit_change", level=1),
        [change.mean(), *np.quantile(change, [0.025, 0.975])],
        atol=0.02,
    )
    assert row["p_better", "profit"] == pytest.approx((change > 0).mean(), abs=0.01)
    assert found["mean"].loc[("exit", B), "revenue"] == 0
    assert np.isnan(found["mean"].loc[("rise", B), "profit"])


def test_a_share_that_cannot_change_has_no_chance_of_being_better(rich):
    """Under log(price), a common factor leaves the gaps between utilities as they are."""
    plans = {
        "all": {"price": lambda p: 0.9 * p},
        "a little": {"price": {A: lambda p: 0.9999 * p}},
    }
    found = rich.scenarios(plans)
    assert not found.loc["all"].xs("share_change", axis=1, level=1).to_numpy().any()
    assert not found["p_better", "share"]["all"].any()
    assert found["p_better", "share"]["a little", A] == 1


def test_leaving_the_observed_prices_warns_and_mistakes_name_their_scenario(rich):
    with pytest.warns(smnp.DataWarning, match="'dear'.*outside the observed range"):
        rich.scenarios({"dear": {"price": {A: 9}}}, at="means")
    with refused("scenario 'x'", "Did you mean 'price'"):
        rich.scenarios({"x": {"prise": 1}})
    with refused("Give its cost"):
        rich.scenarios(CHANGES, costs={A: 1}, own=[B])


def test_the_plot_shows_the_tables_changes(rich):
    options = {"costs": {A: 0.4}, "at": "means"}
    expected = rich.scenarios(CHANGES, **options)["mean"]["profit_change"][:, "own total"]
    line = smnp.plots.scenarios(rich, CHANGES, **options).lines[0]
    np.testing.assert_allclose(line.get_xdata(), expected[1:])


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_with_an_outside_option_a_rise_in_every_price_loses_customers(tmp_path):
    table = wide_table(60).drop(columns=["price.c", "feat.c", "time.c"])
    data = smnp.ChoiceData.from_wide(table, outside="c")
    fit = fit_at(data, "log(price) + feat", [0.1, 0.2, -2.0, 0.3])
    dearer = fit.scenario({"price": lambda p: 1.01 * p})["mean"]
    elasticities = fit.elasticities("price", "sample")["mean"]
    assert list(elasticities.columns) == ["a", "b"]
    growth = np.log(dearer["scenario"] / dearer["baseline"]) / np.log(1.01)
    np.testing.assert_allclose(growth, elasticities.sum(axis=1), atol=0.02)
    np.testing.assert_allclose(fit.diversion_ratios("price")["mean"].sum(), 1)
    assert fit.optimal_price("price", {"a": 0.5, "b": 0.5})["price"].between(0.6, 2).all()
    assert list(fit.willingness_to_pay("feat").index) == ["a", "b"]
    fit.save(tmp_path / "fit.nc")
    assert smnp.load(tmp_path / "fit.nc").predict(table).equals(fit.predict())
    smnp.write_report(fit, tmp_path / "report.html")
    with refused("outside option"):
        fit.scenario({"price": {"c": 1}})


def test_signed_text_is_no_new_value(rich):
    for text in "+0.5", "-0.5":
        with refused("could be a change"):
            rich.scenario({"price": {A: text}})
    found = read_scenarios(None, {f"price.{A}": "=-0.5"}, [], ["price"])
    assert found == {"scenario": {"price": {A: -0.5}}}


def test_a_series_of_prices_is_matched_to_the_cases_by_its_index(rich):
    prices = pd.Series(rich.data.varying["price"][:, 0], rich.data.cases).sort_values()
    found = rich.scenario({"price": {A: prices}})["mean"]["difference"]
    np.testing.assert_allclose(found, 0, atol=1e-7)
    with pytest.warns(smnp.DataWarning, match="taken in their order"):
        found = rich.scenario({"price": {A: prices.set_axis(prices.index + 10**6)}})
    assert found["mean"]["difference"].abs().max() > 1e-4


def test_prices_that_are_labelled_by_alternative_go_by_name(rich):
    table = pd.DataFrame(rich.data.varying["price"], columns=BRANDS).iloc[::-1, ::-1]
    np.testing.assert_allclose(rich.scenario({"price": table})["mean"]["difference"], 0, atol=1e-7)
    prices = {C: 1.0, B: 1.2, A: 0.9}
    assert rich.scenario({"price": pd.Series(prices)}).equals(rich.scenario({"price": prices}))


def test_a_single_scenario_warns_of_prices_never_seen(rich):
    with pytest.warns(smnp.DataWarning, match="The scenario takes the price"):
        rich.scenario({"price": {A: 500}})
