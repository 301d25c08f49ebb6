"""Tables that could be read in a way that gives a wrong number. Each must be right, or say so."""

import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import smnp_jax as smnp
from smnp_jax import ChoiceData, DataWarning
from smnp_jax.data.design.preparation import prepare_data
from tests.helpers import fit_at, long_table, read_long, refused, wide_table

pytestmark = pytest.mark.filterwarnings("error::smnp_jax.DataWarning")
W, WIDE = ChoiceData.from_wide, wide_table(60)
LONG = long_table(WIDE)[["id", "alt", "choice", "price", "feat"]]


def with_none(tasks, **values):
    """Add a row for none to some tasks. It is chosen in every fourth."""
    none = pd.DataFrame({"id": tasks, "alt": "none", "choice": (tasks % 4 == 0) * 1} | values)
    goods = LONG.assign(choice=LONG["choice"] * ~LONG["id"].isin(tasks[tasks % 4 == 0]))
    return pd.concat([goods, none]).sort_values("id", kind="stable", ignore_index=True)


def test_none_is_on_offer_only_where_it_has_a_row_unless_it_has_none_at_all():
    data = read_long(with_none(np.arange(30)), outside="none")
    assert data.available[:, -1].tolist() == [True] * 30 + [False] * 30
    shares = fit_at(data, "price", [0, 0, 0, -1]).predict()["none"]
    assert (shares[:30] > 0.3).all()
    assert (shares[30:] == 0).all()
    unlisted = with_none(np.arange(60)).query("alt != 'none'")
    assert read_long(unlisted, outside="none").available is None


def test_an_undeclared_row_of_zeros_warns():
    table = with_none(np.arange(60), price=0, feat=0)
    with pytest.warns(DataWarning, match="outside="):
        prepare_data(ChoiceData.from_long(table, "id", None), "price + feat | 0")
    prepare_data(ChoiceData.from_long(table, "id", None, outside=4), "price + feat | 0")


def test_with_a_covariance_among_positions_a_fourth_product_is_refused():
    table = with_none(np.arange(60), price=0, feat=0)
    fit = fit_at(ChoiceData.from_long(table, "id", None, outside=4), "price | 0", [1, -1])
    with refused("Row 4", "outside option"), pytest.warns(DataWarning, match="order"):
        fit.predict(pd.DataFrame({"id": 1, "price": [1.0, 2, 3, 0.5]}))


def test_a_status_quo_with_prices_is_not_an_outside_option():
    with refused("outside="):
        prepare_data(read_long(LONG, outside="c"), "price")


def test_a_blank_choice_may_mean_none():
    table = WIDE.assign(choice=WIDE["choice"].where(WIDE.index % 3 > 0))
    with refused("blank="):
        W(table, outside="none")
    assert W(table, outside="none", blank="none").describe().loc["none", "chosen"] == 20


def test_columns_that_start_with_the_alternative_are_found():
    names = {f"price.{x}": f"alt{j}_price" for j, x in enumerate("abc", 1)}
    table = WIDE[[*names]].rename(columns=names).assign(choice=W(WIDE).choice + 1)
    np.testing.assert_array_equal(W(table).varying["price"], W(WIDE).varying["price"])


def test_labels_that_spell_the_stored_numbers_leave_one_slope(tmp_path):
    table = LONG.assign(price=np.resize([15, 20, 25, 30], len(LONG)))
    labels = {"price": {x: f"{x} dollars" for x in (15, 20, 25, 30)}}
    pyreadstat.write_dta(table, path := str(tmp_path / "x.dta"), variable_value_labels=labels)
    assert prepare_data(read_long(path), "price | 0").regressors.coefficients == ["price"]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_dot_that_may_mark_thousands_is_refused_in_every_kind_of_file(tmp_path, suffix):
    prices = {f"price.{x}": [f"{30 + j}.500", f"{28 + j}.000"] * 30 for j, x in enumerate("abc")}
    table, path = WIDE[["choice"]].assign(**prices), tmp_path / f"x.{suffix}"
    table.to_csv(path, sep=";", index=False) if suffix == "csv" else table.to_excel(
        path, index=False
    )
    with refused("decimal="):
        W(path)
    assert W(path, decimal=",").varying["price"].mean() == 30_250


def test_a_log_of_purchases_is_not_advised_to_fit_the_price_paid():
    log = pd.DataFrame({"choice": WIDE["choice"], "price": WIDE["price.a"]})
    with refused("paid") as error:
        prepare_data(W(log), "price")
    assert "0 | price" not in str(error.value)


class TestAFeatureThatOneProductLacks:
    @pytest.fixture
    def fit(self):
        table = WIDE.drop(columns=["feat.c", "time.c"])
        with pytest.warns(DataWarning, match="There is no"):
            return fit_at(W(table), "price + feat + time", [0, 0, -2, 0.5, -1])

    def test_it_can_be_given(self, fit):
        twin = fit_at(
            W(WIDE.assign(**{"feat.c": 0, "time.c": 0})), fit.formula, [0, 0, -2, 0.5, -1]
        )
        for change in ({"feat": {"c": 1}}, {"feat": 1}, {"time": {"c": lambda x: x + 1}}):
            np.testing.assert_allclose(fit.scenario(change), twin.scenario(change), atol=1e-6)
        assert fit.scenario({"feat": {"c": 1}})["mean"].loc["c", "difference"] > 0.1
        np.testing.assert_allclose(fit.marginal_effects("time"), twin.marginal_effects("time"))

    def test_it_is_worth_as_much_there(self, fit):
        np.testing.assert_allclose(fit.willingness_to_pay("feat")["mean"], 0.25, 1e-6)
        np.testing.assert_allclose(fit.willingness_to_pay("time")["mean"], -0.5, 1e-6)

    def test_an_amount_set_for_all_passes_it_by_with_a_warning(self, fit):
        with pytest.warns(DataWarning, match="'c' had no 'time'"):
            found = fit.scenario({"time": 1})
        np.testing.assert_allclose(found, fit.scenario({"time": {"a": 1, "b": 1}}))

    @pytest.mark.parametrize(
        ("formula", "beta"), [("price + log(time)", [-1]), ("price | 1 | time", [-1, -1])]
    )
    def test_where_the_fit_cannot_say_the_figure_is_blank(self, formula, beta):
        with warnings.catch_warnings(action="ignore"):
            fit = fit_at(W(WIDE.drop(columns="time.c")), formula, [0, 0, -2, *beta])
        paid = fit.willingness_to_pay("time")
        assert paid["mean"]["time"].isna().tolist() == [False, False, True]
        assert "'c' never had 'time'" in paid.headline
        assert fit.marginal_effects("time")["mean"]["c"].isna().all()


def test_a_typed_market_needs_no_id_and_an_id_says_whose_tastes_it_brings():
    table = LONG.assign(resp=LONG["id"] // 5)
    data = ChoiceData.from_long(table, ["resp", "id"], "alt", panel="resp")
    fit = fit_at(data, "price", [0, 0, -1], covariance=np.eye(2), random="1")
    market = pd.DataFrame({"alt": [*"abc"], "price": 1.0})
    everyone, one = fit.predict(market), fit.predict(market.assign(resp=1, id=1))
    np.testing.assert_allclose(
        everyone, fit.predict(market.assign(resp=1, id=1), conditional=False)
    )
    assert "the population's tastes" in everyone.headline
    assert "own tastes" in one.headline


def test_with_two_sums_of_money_neither_is_taken_for_the_price(tmp_path):
    table = WIDE.rename(columns=lambda x: x.replace("time", "shipping_cost")).sort_index(
        axis=1, ascending=False
    )
    fit, cut = (
        fit_at(W(table), "shipping_cost + price", [0, 0, -1, -1]),
        {"cut": {"price": {"a": 1}}},
    )
    with refused("price=", "shipping_cost"):
        fit.scenarios(cut)
    with refused("variable=", "shipping_cost"):
        smnp.write_report(fit, tmp_path / "report.html")
    found = fit.scenarios(cut, price="price")
    assert "Revenue is 'price'" in found.headline
    assert found["mean"].loc[("cut", "a"), "revenue"] == pytest.approx(
        found["mean"].loc[("cut", "a"), "share"]
    )
    with refused("1,001 scenarios", "limit"):
        fit.scenarios(dict.fromkeys(range(1001), cut["cut"]), price="price")


def test_a_logarithm_whose_units_no_constant_absorbs_warns():
    with pytest.warns(DataWarning, match="depends on the units in log"):
        prepare_data(W(WIDE), "0 | 0 | log(price)")
