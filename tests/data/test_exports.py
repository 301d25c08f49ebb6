"""Tables as surveys and data vendors export them. Each must read as its tidy twin does."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import smnp_jax as smnp
from smnp_jax import ChoiceData, DataWarning
from smnp_jax.cli.inputs import read_data
from smnp_jax.cli.options import FILE, MODEL, TABLE
from smnp_jax.data.choices.cases import offered
from smnp_jax.data.choices.conform import conform
from smnp_jax.data.design.preparation import prepare_data
from tests import simulated
from tests.helpers import fit_at, long_table, read_long, refused, run_command, wide_table

pytestmark = pytest.mark.filterwarnings("error::smnp_jax.DataWarning")
W, L, ITEMS = ChoiceData.from_wide, ChoiceData.from_long, [*"ABCDEF"]
RANDOM = np.random.default_rng(0)
UTILITY = pd.DataFrame(np.linspace(1.5, -1.5, 6) + RANDOM.normal(size=(300, 6)), columns=ITEMS)
SLOTS = RANDOM.permuted(np.tile(np.arange(6), (300, 1)), axis=1)[:, :4]
SEEN = UTILITY.where((SLOTS[..., None] == np.arange(6)).any(axis=1))
RANKS, PARTIAL = (x.rank(axis=1, ascending=False) for x in (UTILITY, SEEN))
LONG = long_table(wide_table(60))[["id", "alt", "choice", "price", "feat"]]
SALES = simulated.sales(4, 6, 3, 2000, outside=True).eval("share = units / traffic")
MARKETS = ["store", "week"], "product"


def stacked(table, name):
    return table.stack().dropna().rename_axis(["id", "alt"]).reset_index(name=name)


def same(one, other):
    assert one.alternatives == other.alternatives
    for name in ("choice", "ranks", "runner_up"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))
    np.testing.assert_array_equal(offered(one), offered(other))
    assert one.counts == pytest.approx(other.counts)


@pytest.fixture
def by_flags(tmp_path):
    """Read a table as the command line would."""

    def read(table, **flags):
        table.to_csv(path := tmp_path / "table.csv", index=False)
        unset = dict.fromkeys([*MODEL, *TABLE, *FILE])
        return read_data(unset | {"data": str(path), "formula": "1"} | flags)[0]

    return read


def test_a_rank_of_zero_has_two_meanings_and_each_can_be_said(by_flags):
    table = PARTIAL.fillna(0).add_prefix("rank.")
    with refused("unshown=0", "unranked=0"):
        W(table, ranks="rank.{alt}")
    tidy = L(stacked(PARTIAL, "rank"), "id", "alt", ranks="rank")
    same(data := W(table, ranks="rank.{alt}", unshown=0), tidy)
    same(by_flags(table, ranks="rank.{alt}", unshown=["0"]), tidy)
    same(W(PARTIAL, ranks="{alt}", unshown="blank"), tidy)
    same(L(stacked(PARTIAL.fillna(0), "rank"), "id", "alt", ranks="rank", unshown=0), tidy)
    same(W(table, ranks="rank.{alt}", unranked=0), W(PARTIAL.fillna(5), ranks="{alt}"))
    fit = fit_at(data, "1", np.linspace(1, 0, 5), errors="iid")
    pd.testing.assert_frame_equal(fit.predict(table), fit.predict())


def test_blanks_that_fall_on_good_and_bad_items_alike_are_doubted():
    with pytest.warns(DataWarning, match="unshown='blank'"):
        W(PARTIAL, ranks="{alt}")
    W(RANKS.where(RANKS <= 3), ranks="{alt}")


def test_a_column_of_ranks_named_after_its_product_is_not_read_as_a_place():
    with refused("same list as alternatives="):
        W(RANKS, ranks=ITEMS)
    data = W(RANKS, ranks=ITEMS, alternatives=ITEMS)
    np.testing.assert_array_equal(data.ranks, RANKS - 1)
    with refused("'person'", "only 7 alternatives"):
        W(RANKS.assign(person=RANKS.index + 1), ranks="{alt}")


def test_the_highest_number_may_be_first(by_flags):
    tidy = W(RANKS, ranks="{alt}")
    same(W(7 - RANKS, ranks="{alt}", first="highest"), tidy)
    same(by_flags(UTILITY + 20, ranks="{alt}", first="highest"), tidy)


def test_items_that_tie_for_first_place_share_it():
    table = pd.DataFrame([[1, 1, 3], [1, 1, 1], [2, 3, 1]] * 2, columns=[*"abc"])
    with pytest.warns(DataWarning, match="Dropped 2"):
        data = W(table, ranks="{alt}", drop_missing=True)
    assert data.describe()["share"].tolist() == [0.25, 0.25, 0.5]
    scores = fit_at(data, "1", [0, 0], errors="iid").score()
    assert scores["CLS_a"] == pytest.approx(scores["CLS_b"], abs=1e-3)


class TestBestAndWorst:
    ENDS = pd.DataFrame({"best": SEEN.idxmax(axis=1), "worst": SEEN.idxmin(axis=1)})
    SIGNS = (PARTIAL == 1) - 1.0 * (PARTIAL == 4) + 0 * PARTIAL
    SHOWN = pd.DataFrame(np.array(ITEMS)[SLOTS], columns=["item1", "item2", "item3", "item4"])

    @pytest.fixture
    def tidy(self):
        table = stacked(self.SIGNS, "sign").eval("best = sign == 1").eval("worst = sign == -1")
        return L(table, "id", "alt", "best", worst="worst")

    def test_columns_may_list_what_was_shown(self, tidy, by_flags):
        table = self.ENDS.join(self.SHOWN)
        with pytest.warns(DataWarning, match=r"shown=\['item1', 'item2', 'item3', 'item4'\]"):
            W(table, "best", worst="worst")
        same(W(table, "best", worst="worst", shown=[*self.SHOWN]), tidy)
        same(by_flags(table, choice="best", worst="worst", shown="item1,item2,item3,item4"), tidy)

    @pytest.mark.parametrize("varying", [None, {"price": "price{alt}"}])
    def test_a_slots_price_goes_with_its_item(self, varying):
        prices = pd.DataFrame(SLOTS + 1.0, columns=[f"price{k}" for k in (1, 2, 3, 4)])
        table = self.ENDS.join(self.SHOWN).join(prices)
        data = W(table, "best", varying, shown=[*self.SHOWN])
        np.testing.assert_array_equal(data.varying["price"], 0 * SEEN + np.arange(1, 7))
        same(conform(table, data, True), data)
        with refused("'price"):
            prepare_data(
                W(table.drop(columns="price2"), "best", varying, shown=[*self.SHOWN]), "price"
            )

    def test_one_column_may_hold_both(self, tidy):
        table = stacked(self.SIGNS, "answer")
        with refused("worst="):
            L(table, "id", "alt", "answer")
        same(L(table, "id", "alt", "answer", worst="answer"), tidy)
        same(W(self.SIGNS, "{alt}", worst="{alt}", unshown="blank"), tidy)
        with pytest.warns(DataWarning, match="unshown='blank'"):
            W(self.SIGNS, "{alt}", worst="{alt}")


class TestDualResponses:
    YES, FIRST = LONG["id"] % 3 > 0, LONG["alt"] == "a"

    def read(self, answers, table=LONG, **options):
        return read_long(table.assign(buy=answers), outside="none", would_buy="buy", **options)

    def test_the_answer_may_be_on_any_row(self):
        tidy = self.read(self.YES)
        assert (tidy.runner_up >= 0).sum() == 20
        same(self.read(self.YES.where(self.FIRST)), tidy)
        same(self.read(self.YES & (LONG["choice"] == 1)), tidy)
        with refused("both yes and no"):
            self.read(self.YES & self.FIRST)

    @pytest.mark.parametrize("answer", [np.nan, 1])
    def test_a_skipped_task_bought_nothing_only_if_it_says_so(self, answer):
        skipped = LONG["id"] < 9
        table = LONG.assign(choice=LONG["choice"] * ~skipped)
        with refused("marks no choice"):
            self.read(np.where(skipped, answer, self.YES), table)
        with pytest.warns(DataWarning, match="Dropped 9"):
            data = self.read(np.where(skipped, answer, self.YES), table, drop_missing=True)
        same(data, self.read(self.YES).take(slice(9, None)))
        assert self.read(self.YES & ~skipped, table).describe().loc["none", "chosen"] == 9 + 17

    def test_any_codes_may_mean_yes(self, by_flags):
        scale = np.where(self.YES, 4 + LONG["id"] % 2, 1 + LONG["id"] % 9 // 3)
        with refused("yes="):
            self.read(scale)
        same(data := self.read(scale, yes=[4, 5]), self.read(self.YES))
        assert "no is '1', '2', '3'" in repr(data)
        layout = {"case": ["id"], "alternative": "alt", "outside": "none", "would_buy": "buy"}
        same(by_flags(LONG.assign(buy=scale), yes="4,5", **layout), data)


class TestSales:
    def read(self, table=SALES, **options):
        return L(table, *MARKETS, **{"outside": "none"} | options)

    def test_shares_of_a_market_of_known_size_are_its_units(self, by_flags):
        tidy = self.read(counts="units", market_size="traffic")
        with refused("shares="):
            self.read(counts="share")
        same(self.read(shares="share", market_size=2000), tidy)
        same(self.read(SALES.eval("share = 100 * share"), shares="share", market_size=2000), tidy)
        same(self.read(SALES.eval("n = share * 2000.0001"), counts="n", market_size=2000), tidy)
        wide = SALES.pivot(index=MARKETS[0], columns="product", values="share")
        same(W(wide.add_prefix("s."), shares="s.{alt}", outside="none", market_size=2000), tidy)
        layout = {"case": MARKETS[0], "alternative": "product", "outside": "none"}
        same(by_flags(SALES, shares="share", market_size="2000", **layout), tidy)

    @pytest.mark.parametrize("sold", [{"counts": "units"}, {"shares": "share"}])
    def test_buyers_of_a_product_that_is_left_out_are_no_remainder(self, sold):
        (kind, column), options = *sold.items(), {"market_size": 2000, "subset": ["p01", "p02"]}
        wide = SALES.pivot(index=MARKETS[0], columns="product", values=column).add_prefix("s.")
        for data in (
            self.read(**sold, **options),
            W(wide, outside="none", **{kind: "s.{alt}"}, **options),
        ):
            assert data.describe().loc["none", "chosen"] == 24 * 2000 - SALES["units"].sum()

    def test_shares_with_no_size_are_exact_and_need_shocks(self):
        data = self.read(shares="share")
        assert data.describe()["share"]["none"] == pytest.approx(1 - 3 * SALES["share"].mean())
        with refused("shocks=True", "market_size="):
            prepare_data(data, "price")
        with refused("is 0", "market_size="):
            self.read(SALES.assign(share=SALES["share"].where(SALES.index > 0, 0)), shares="share")

    def test_shares_that_do_not_add_up_are_refused(self):
        with refused("under 1", "outside='none'"):
            self.read(shares="share", outside=None)
        with refused("over 1", "(0, 0)"):
            self.read(SALES.assign(share=SALES["share"].where(SALES.index > 0, 8)), shares="share")
        with refused("per cent", "as fractions would"):
            self.read(SALES.eval("share = share * (1 + 99 * (store > 0))"), shares="share")
        within = SALES["share"] / SALES.groupby(MARKETS[0])["share"].transform("sum")
        with refused("within the category"):
            self.read(SALES.assign(share=within), shares="share")

    @pytest.mark.parametrize("code", [0, 999])
    def test_a_code_for_a_price_with_no_sales_looks_unavailable(self, code, by_flags):
        gone = SALES.index % 7 == 0
        table = SALES.assign(units=SALES["units"] * ~gone, price=SALES["price"].mask(gone, code))
        with pytest.warns(DataWarning, match=f"unshown={{'price': {code}}}"):
            fit = fit_at(self.read(table, counts="units", outside=None), "price", [0, 0, 0])
        assert "not on offer" in fit.summary().headline
        tidy = self.read(table[~gone], counts="units", outside=None)
        same(self.read(table, counts="units", outside=None, unshown={"price": code}), tidy)
        layout = {"case": MARKETS[0], "alternative": "product", "counts": "units"}
        same(by_flags(table, unshown=[f"price={code}"], **layout), tidy)
        if not code:
            with refused("unshown=") as error:
                prepare_data(self.read(table, counts="units", outside=None), "log(price)")
            assert "log1p" not in str(error.value)

    def test_a_mistyped_market_is_noticed(self):
        table = SALES.assign(week=SALES["week"].mask(SALES.index == 4, 11))
        with pytest.warns(DataWarning, match=r"case \(0, 11\) only 1: see row 4"):
            self.read(table, counts="units", market_size="traffic")


def test_a_lost_decimal_point_is_noticed():
    table = long_table(wide_table())
    table.loc[table["choice"].idxmax(), "price"] *= 100
    with pytest.warns(DataWarning, match="case 0. All its other values are at most"):
        prepare_data(read_long(table), "log(price)")


def test_a_row_of_none_is_no_fourth_product_and_codes_are_no_amounts():
    none = pd.DataFrame({"id": np.arange(60), "choice": np.arange(60) % 4 == 0, "price": 0})
    goods = LONG.assign(choice=LONG["choice"] * (LONG["id"] % 4 > 0), brand=1 + LONG.index % 7 % 3)
    table = pd.concat([goods, none.assign(brand=0)]).astype({"choice": int})
    with refused("outside='4'", "free product"), pytest.warns(DataWarning, match=r"C\(brand\)"):
        prepare_data(L(table, "id", None, outside="none"), "price + brand | 0")


@pytest.mark.parametrize("varying", [None, {"time": "{alt}_TT"}])
def test_a_code_of_zero_too_many_is_not_advised_to_be_an_alternative(varying):
    table = UTILITY[[*"ABC"]].set_axis(["TRAIN_TT", "SM_TT", "CAR_TT"], axis=1)
    table["CHOICE"] = np.resize([0, 0, 1, 2, 3], 300)
    advice = "codes={1: 'TRAIN', 2: 'SM', 3: 'CAR', 0: None}"
    with refused(advice) if varying else pytest.warns(DataWarning, match=advice):
        W(table, "CHOICE", varying)
    with refused(advice):
        W(table, "CHOICE", varying, alternatives=["TRAIN", "SM", "CAR"])


class TestALogOfPurchases:
    LOG = SALES.loc[SALES.index.repeat(2), ["store", "week", "product", "price"]]
    LOG = pd.concat([LOG, LOG[::6].assign(product="none", price=np.nan)], ignore_index=True)

    def read(self, table, market=MARKETS[0]):
        return ChoiceData.from_purchases(table, "product", market=market, outside="none")

    def test_its_fit_scores_a_log_at_the_fitted_markets_prices(self, tmp_path):
        fit = fit_at(data := self.read(self.LOG), "price", [0, 1, 2, -1])
        assert data.describe()["chosen"].tolist() == [48, 48, 48, 24]
        fit.save(tmp_path / "fit.nc")
        fit, held = smnp.load(tmp_path / "fit.nc"), self.LOG[::7]
        np.testing.assert_allclose(fit.predict(held), fit.predict()[::7], atol=1e-6)
        np.testing.assert_allclose(fit.score(self.LOG.eval("store = store + 9")), fit.score())

    def test_it_needs_its_markets_and_has_a_limit(self):
        with refused("market=['store', 'week']"):
            self.read(self.LOG, None)
        rows = np.arange(10**6)
        with refused("limit", "counts="):
            self.read(pd.DataFrame({"product": rows % 250, "price": 1.0, "store": 1, "week": 1}))


def test_held_out_tasks_of_another_size_are_compared_as_they_are_scored(tmp_path, capsys):
    data = L(LONG, "id", None, outside="none")
    new = LONG[:40].assign(id=LONG.index[:40] // 4, choice=LONG.index[:40] % 5 == 0)
    new.to_csv(tmp_path / "new.csv", index=False)
    with pytest.warns(DataWarning, match="never chosen"):
        fits = {
            x: fit_at(data, "price | 0", [1, y], errors="iid") for x, y in (("a", -1), ("b", -2))
        }
    table = smnp.compare(fits, new)
    for name, fit in fits.items():
        np.testing.assert_allclose(table[name], fit.score(new))
        fit.save(tmp_path / f"{name}.nc")
    paths = tmp_path / "a.nc", tmp_path / "b.nc", "--data", tmp_path / "new.csv", "--format", "csv"
    shown = pd.read_csv(io.StringIO(run_command(capsys, "score", *paths).out))
    np.testing.assert_allclose(shown[["a", "b"]], table[["a", "b"]], 1e-6)
    with refused("no case id"):
        fits["a"].predict(new.assign(id=new["id"].where(new.index > 0)))


def test_rows_sorted_by_brand_are_not_taken_for_time():
    with refused("sorted by what was chosen", 'holdout="households"'):
        smnp.split_study(smnp.datasets.load("ketchup", panel=True), "price", holdout="last")


@pytest.mark.parametrize("code", [-999, -9, 9999])
def test_a_code_for_no_answer_in_a_persons_variable_is_named(small, code):
    income = np.abs(small.individual["income"])
    coded = replace(small, individual={"income": np.where(np.arange(200) % 9, income, code)})
    with pytest.warns(smnp.DataWarning, match=f"is {code} in .* a code for no answer"):
        prepare_data(coded, "price | income")
    plain = replace(small, individual={"income": np.append(999, 1000 + income[1:])})
    assert prepare_data(plain, "price | income").data._recipe["doubts"] == []
