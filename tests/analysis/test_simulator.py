import numpy as np
import pytest

import smnp_jax as smnp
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
