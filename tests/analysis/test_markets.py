"""Markets that nobody has seen, against shoppers simulated in plain NumPy."""

import itertools

import numpy as np
import pandas as pd
import pytest

import smnp_jax as smnp
from smnp_jax.analysis.markets import sifting
from tests.helpers import fit_at, long_table, read_long, refused, run_command, wide_table

pytestmark = pytest.mark.xdist_group("markets")
WIDE = wide_table(60).filter(regex="choice|price|feat|household")
LONG = long_table(wide_table(60))
BETA, SPREAD = np.array([2.0, -2, 0.5]), np.array([[0.4, 0.1], [0.1, 0.3]])
SIGMA = np.array([[1.0, 0.3], [0.3, 1.6]])


@pytest.fixture(scope="module")
def survey():
    table = LONG.assign(choice=LONG["choice"] * (LONG["id"] % 4 > 0))
    data = smnp.ChoiceData.from_long(
        table, ["household", "id"], None, panel="household", outside="none"
    )
    return fit_at(
        data, "price + feat | 0", BETA, covariance=SPREAD, errors="iid", random="price + feat"
    )


def products(count):
    random = np.random.default_rng(count)
    return pd.DataFrame(
        {"id": 0, "price": random.uniform(0.7, 1.5, count), "feat": random.integers(0, 2, count)}
    )


def simulated(market, shoppers=1_000_000):
    """Return everyone's utilities, with that of buying nothing last."""
    random = np.random.default_rng(0)
    own = random.multivariate_normal(BETA[1:], SPREAD, shoppers)
    means = np.pad(BETA[0] + own @ market[["price", "feat"]].to_numpy().T, ((0, 0), (0, 1)))
    return means + random.normal(0, 0.5**0.5, means.shape)


@pytest.mark.parametrize("count", [2, 5, 12])
def test_any_number_of_products_get_their_shares_in_any_order(survey, count):
    market = products(count)
    shares = survey.predict(market, points=4093).iloc[0]
    np.testing.assert_allclose(
        shares, np.bincount(simulated(market).argmax(axis=1)) / 1e6, atol=0.002
    )
    backwards = survey.predict(market[::-1], points=4093).iloc[0].to_numpy()
    np.testing.assert_allclose(backwards[:count][::-1], shares[:count], atol=1e-5)
    none = pd.DataFrame({"id": [0], "price": 0, "feat": 0})
    listed = survey.predict(pd.concat([none, market], ignore_index=True), points=4093)
    assert listed["none"].item() == pytest.approx(shares["none"], abs=1e-5)


def test_a_wide_market_may_add_and_drop_brands_and_a_half_described_one_is_named():
    fit = fit_at(smnp.ChoiceData.from_wide(WIDE), "price + feat | 0", [-2, 0.5], errors="iid")
    market = pd.DataFrame([{f"{name}.{x}": 1 for name in ("price", "feat") for x in "bcde"}])
    pd.testing.assert_series_equal(
        fit.predict(market).iloc[0], pd.Series(0.25, [*"bcde"]), check_names=False
    )
    with pytest.warns(smnp.DataWarning, match="'e' has only some"):
        assert list(fit.predict(market.drop(columns="feat.e"))) == [*"bcd"]
    with pytest.warns(smnp.DataWarning, match="far outside the fitted range"):
        fit.elasticities("price", data=market.assign(**{"price.e": 9}), points=1)
    with refused("never seen", "launch"):
        fit_at(fit.data, "price + feat", [0, 0, -2, 0.5], errors="iid").predict(market)


@pytest.mark.parametrize("errors", ["full", "iid"])
@pytest.mark.parametrize("like", ["a", "c"])
def test_a_perfect_copy_splits_its_originals_share_and_takes_nothing_else(errors, like):
    data = smnp.ChoiceData.from_wide(WIDE, panel="household")
    sigma = SIGMA if errors == "full" else None
    fit = fit_at(data, "price", [0.3, 0, -1], sigma, None, np.eye(2), errors, random="1")
    copy = {"launch": {"copy": {"like": like, "similarity": 1}}}
    before, after = (
        fit.scenario(copy, at="means", points=1021)["mean"].T.iloc[:2].to_dict("records")
    )
    assert after["copy"] == pytest.approx(after[like], abs=0.002)
    after[like] += after.pop("copy")
    np.testing.assert_allclose([*after.values()], [before[x] for x in after], atol=0.002)


def test_an_entrant_under_a_full_covariance_is_that_of_iid_errors_when_it_is_theirs():
    launch = {
        "entry": {
            "launch": {"d": {"like": "c", "price": 0.9}, "e": {"like": "a", "similarity": 0.5}}
        }
    }
    full, iid = (
        fit_at(smnp.ChoiceData.from_wide(WIDE), "price", [0.3, 0, -1], errors=x).scenarios(
            launch, at="means", points=1021
        )
        for x in ("full", "iid")
    )
    np.testing.assert_allclose(full["mean"], iid["mean"], atol=1e-3)
    prices, random = WIDE.filter(like="price").mean().to_numpy(), np.random.default_rng(0)
    noise = random.normal(0, 0.5**0.5, (1_000_000, 5))
    noise[:, 3] = 0.5 * noise[:, 0] + 0.75**0.5 * noise[:, 3]
    means = np.array([0.3, 0, 0, 0.3, 0]) - [*prices[:2], 0.9, prices[0], prices[2]]
    shares = np.bincount((means + noise).argmax(axis=1)) / 1e6
    np.testing.assert_allclose(full["mean"]["share"]["entry"], shares, atol=0.002)
    assert "the share that moves comes from: a" in full.headline


def test_an_entrant_must_be_described_in_the_fits_own_terms():
    table = WIDE.assign(
        **{f"size.{x}": np.roll(["small", "large", "large"] * 20, j) for j, x in enumerate("abc")}
    )
    fit = fit_at(smnp.ChoiceData.from_wide(table), "price + size", [0, 0, -1, 1])
    for written, words in (
        ({"price": 1}, "is like"),
        ({"like": "a", "size": "huge"}, "'huge'"),
        ({"like": "a", "similarity": 2}, "from 0 to 1"),
        ({"like": "z"}, "'z'"),
    ):
        with refused(words):
            fit.scenarios({"entry": {"launch": {"d": written}}})


def test_the_best_assortment_is_that_of_enumeration_and_a_search_finds_it(survey, monkeypatch):
    table = products(15).assign(cost=np.random.default_rng(1).uniform(0.2, 0.6, 15))
    utilities, margins = (
        simulated(table, 200_000).astype("float32"),
        np.append(table["price"] - table["cost"], 0),
    )
    profits = {
        ", ".join(map("#{}".format, x)): margins[[*x, 15]][
            utilities[:, [*x, 15]].argmax(axis=1)
        ].mean()
        for x in itertools.combinations(np.sort(np.argsort(-margins)[:10]), 4)
    }
    found = survey.best_assortment(table, 4)
    assert "Every one of the 1,365" in found.headline
    assert profits[found.index[0]] == pytest.approx(max(profits.values()), abs=0.002)
    assert found["mean"]["profit"].iloc[0] == pytest.approx(max(profits.values()), abs=0.02)
    monkeypatch.setattr("smnp_jax.analysis.markets.assortment._MOST_SUBSETS", 0)
    searched = survey.best_assortment(table, 4)
    assert "A search" in searched.headline
    assert searched.index[0] == found.index[0]


def test_the_command_line_predicts_launches_and_picks(survey, tmp_path, capsys):
    survey.save(fit := tmp_path / "fit.nc")
    products(5).to_csv(market := tmp_path / "market.csv", index=False)
    (plans := tmp_path / "plans.toml").write_text("[entry]\nlaunch.dune = { price = 1, feat = 1 }")
    assert run_command(capsys, "predict", fit, market).out.startswith("id,1,2,3,4,5,none")
    assert "dune" in run_command(capsys, "scenario", fit, plans, "--data", market).out
    assert "The best for share" in run_command(capsys, "assortment", fit, market, "--size", 2).out
    assert "feat" in run_command(capsys, "importance", fit).out
    assert run_command(capsys, "part-worths", fit).out.startswith("household,purchase,price,feat")
    report = "report", fit, "--scenarios", plans, "--out", (page := tmp_path / "r.html")
    assert "Give a market with --data" in run_command(capsys, *report, status=2).err
    run_command(capsys, *report, "--data", market)
    assert "dune" in page.read_text("utf-8")


def test_importance_and_a_brands_worth_are_the_textbook_ones():
    fit = fit_at(smnp.ChoiceData.from_wide(WIDE), "price + feat", [0.6, -0.2, -2, 0.5])
    spans = np.array([2 * np.ptp(fit.data.varying["price"]), 0.5])
    np.testing.assert_allclose(fit.importance()["mean"], spans / spans.sum())
    np.testing.assert_allclose(
        fit.willingness_to_pay("intercept")["mean"].squeeze(), [0.3, -0.1, 0]
    )


@pytest.mark.parametrize("size", [2, 7, 9])
def test_sets_are_valued_as_by_plain_enumeration_however_large(size):
    random = np.random.default_rng(0)
    gains, margins = random.normal(-1, 1, (9, 2000)).astype("f"), random.random(9).astype("f")
    values, otherwise = {}, random.choice(np.float32([0, 0.4, 0.9]), 2000)
    for subset in itertools.combinations(range(9), size):
        own = gains[[*subset]]
        values[subset] = np.where(
            own.max(axis=0) > 0, margins[[*subset]][own.argmax(axis=0)], otherwise
        ).mean()
    shoppers = sifting.Shoppers(gains, margins, otherwise)
    assert sifting.every_subset(shoppers, size) == pytest.approx(values, abs=1e-5)
    if size < 9:
        found = sifting.searched(shoppers, size)
        assert found == pytest.approx({x: values[x] for x in found}, abs=1e-5)
        assert max(values, key=values.get) in found


def test_costs_may_be_a_number_or_a_series(survey):
    table = pd.DataFrame({x: values[:3, 0] for x, values in survey.data.varying.items()})
    expected = survey.best_assortment(table.assign(cost=0.2), 2)
    for costs in (0.2, pd.Series(0.2, table.index)):
        pd.testing.assert_frame_equal(survey.best_assortment(table, 2, costs=costs), expected)


def test_entrants_count_towards_the_limit_and_an_array_need_not_cover_them(survey):
    entrant = {x: values[0, 0] for x, values in survey.data.varying.items()}
    with refused("1,000 entrants", "250", "same name"):
        survey.scenarios({k: {"launch": {f"new {k}": entrant}} for k in range(1000)})
    plans = {
        "entry": {"launch": {"new": entrant}},
        "array": {"price": 1.1 * survey.data.varying["price"]},
        "function": {"price": lambda price: 1.1 * price},
    }
    shares = survey.scenarios(plans)["mean"]["share"]
    np.testing.assert_allclose(shares["array"], shares["function"])


def test_a_markets_product_column_names_its_products_in_every_result(survey):
    plain, names = products(4), ["Acme", "Bolt", "Core", "Dune"]
    market = plain.assign(product=names)
    shares = survey.predict(market, points=1021)
    assert list(shares) == [*names, "none"]
    np.testing.assert_allclose(shares, survey.predict(plain, points=1021))
    found, numbered = (survey.elasticities("price", data=x)["mean"] for x in (market, plain))
    assert list(found) == names
    np.testing.assert_allclose(found, numbered)
    assert list(survey.optimal_price("price", {"bolt": 0.5}, data=market).index) == ["Bolt"]
    assert list(survey.willingness_to_pay("feat", data=market).index) == names
    labels = smnp.plots.probability_curve(survey, "price", "Core", data=market).get_legend()
    assert [x.get_text().split(",")[0] for x in labels.get_texts()] == [*names, "none"]
    # Two shops, which list their products in different orders, and of which one lacks Acme.
    shops = pd.concat([market, market[:0:-1].assign(id=1)], ignore_index=True)
    second = survey.predict(market[1:], points=1021).iloc[0]
    np.testing.assert_allclose(
        survey.predict(shops, points=1021).loc[1][second.index], second, atol=2e-3
    )
    with refused("'product' is missing"):
        survey.predict(market.assign(product=["Acme", None, "Core", "Dune"]))


def test_named_products_take_their_brands_intercepts():
    fit = fit_at(read_long(LONG), "price", [0.6, -0.3, -1])
    market = pd.DataFrame({"alt": [*"caab"], "product": [*"WXYZ"], "price": [1, 1.2, 0.8, 1]})
    found = fit.predict(market, points=4093).iloc[0][[*"WXYZ"]]
    utilities = [0, 0.6, 0.6, -0.3] - market["price"].to_numpy()
    utilities = utilities + np.random.default_rng(0).normal(0, 0.5**0.5, (500_000, 4))
    np.testing.assert_allclose(found, np.bincount(utilities.argmax(axis=1)) / 5e5, atol=0.003)


def test_a_question_about_a_position_asks_for_a_market(survey, tmp_path):
    with refused("positions on a screen", "data="):
        survey.optimal_price("price", {"1": 0.5})
    with pytest.warns(smnp.DataWarning, match="Give a market"):
        survey.elasticities("price")
    smnp.write_report(survey, path := tmp_path / "report.html")
    page = path.read_text("utf-8")
    assert all(x in page for x in ("What matters most", "Part-worths", "Willingness to pay"))
    assert not any(x in page for x in ("1% rise", "Elasticities", "Diversion", "<th>1</th>"))
    market = products(3).assign(product=["Acme", "Bolt", "Core"])
    options = {"costs": {"Acme": 0.5}, "candidates": products(4).assign(cost=0.4), "size": 2}
    smnp.write_report(survey, path, data=market, **options)
    page = path.read_text("utf-8")
    assert all(x in page for x in ("price of Acme", "best price for Acme", "products to launch"))


def test_an_assortment_counts_what_it_takes_from_the_sellers_own_products(survey):
    market = pd.DataFrame({"product": ["Acme", "Bolt"], "price": [1.4, 1.0], "feat": [1, 0]})
    candidates = pd.DataFrame({"price": np.linspace(0.7, 1.9, 7), "feat": 1, "cost": 0.3})
    utilities = simulated(pd.concat([market, candidates]), 400_000)

    def profit(k, margin):
        margins = np.array([margin, 0, 0, candidates["price"][k] - 0.3])
        return margins[utilities[:, [0, 1, -1, 2 + k]].argmax(axis=1)].mean()

    alone, both = ([profit(k, margin) for k in range(7)] for margin in (0, 1.3))
    assert np.argmax(both) > np.argmax(alone)
    found = survey.best_assortment(candidates, 1, data=market, own={"Acme": 0.1})["mean"]
    assert found.index[0] == f"#{np.argmax(both)}"
    before = 1.3 * (utilities[:, [0, 1, -1]].argmax(axis=1) == 0).mean()
    expected = [max(both), max(both) - before]
    np.testing.assert_allclose(found[["profit", "profit_change"]].iloc[0], expected, atol=0.01)
    with refused("its cost"):
        survey.best_assortment(candidates, 1, data=market, own=["Acme"])


def test_a_yes_or_no_fit_takes_a_priced_launch_and_has_a_demand_curve_in_its_report(tmp_path):
    table = pd.DataFrame({"buy": ["yes", "no"] * 30, "price": np.resize([1, 2, 3], 60)})
    fit = fit_at(smnp.ChoiceData.from_wide(table, "buy", outside="no"), "price", [2, -1])
    found = fit.scenarios({"entry": {"launch": {"new": {"price": 2}}}}, data={"price": [2]})
    np.testing.assert_allclose(found["mean"]["share"]["entry"], 1 / 3, atol=0.003)
    smnp.write_report(fit, path := tmp_path / "report.html", costs={"yes": 0.5})
    assert all(x in path.read_text("utf-8") for x in ('class="slider"', "the best price is"))
