"""Questions as surveys ask them, and coefficients in money."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import smnp_jax as smnp
from smnp_jax.analysis.prediction import log_likelihood
from smnp_jax.data.design.preparation import prepare_data
from smnp_jax.inference.options import Options
from tests.helpers import fit_at, long_table, refused, run_command, wide_table

W, L = smnp.ChoiceData.from_wide, smnp.ChoiceData.from_long
LONG = long_table(wide_table(60))


def dual_response(tasks, seed):
    random = np.random.default_rng(seed)
    prices = random.uniform(1, 3, (tasks, 3))
    utilities = np.pad(1 - prices, ((0, 0), (0, 1))) + random.normal(0, 0.5**0.5, (tasks, 4))
    table = {f"price.{x}": prices[:, j] for j, x in enumerate("abc")}
    table["choice"] = np.array([*"abc"])[utilities[:, :3].argmax(axis=1)]
    return pd.DataFrame(table | {"buy": np.where(utilities.argmax(axis=1) < 3, "yes", "no")})


def test_positions_on_a_screen_get_iid_errors_unless_the_papers_model_is_asked_for():
    prepared = prepare_data(L(LONG, "id", None), "price | 0")
    asked = [{}, {"errors": "full"}, {"sampler": "gibbs"}, {"prior": smnp.Prior()}]
    kinds = [Options(**x).settings(prepared, "smnp").specification.errors.name for x in asked]
    assert kinds == ["iid", "full", "full", "full"]
    headline = (
        fit_at(prepared.data, "price | 0", [-1], delta=[0, 0], errors="iid").summary().headline
    )
    assert "only positions" in headline
    assert "no skew to fit" in headline


@pytest.mark.parametrize(("errors", "skew"), [("full", 0.6), ("iid", 0.6), ("iid", None)])
def test_a_no_has_the_probability_of_both_answers(errors, skew):
    table, random = dual_response(40, 0), np.random.default_rng(1)
    data, delta = W(table, outside="none", would_buy="buy"), np.full(3, -(skew or 0))
    sigma = 0.3 * np.eye(3) + 0.7 - (skew or 0) ** 2 + np.outer(delta, delta)
    fit = fit_at(data, "price | 0", [1, -1], sigma, skew and delta, errors=errors)
    noise = random.multivariate_normal(np.zeros(3), sigma - np.outer(delta, delta), 400_000)
    noise += np.abs(random.normal(size=(len(noise), 1))) * delta
    found = np.exp(log_likelihood(fit, 1, 1021))[0]
    for case in range(8):
        utilities = 1 - data.varying["price"][case, :3] + noise
        best, buys = utilities.argmax(axis=1), utilities.max(axis=1) > 0
        same = (best == "abc".index(table["choice"][case])) & (
            buys == (table["buy"][case] == "yes")
        )
        assert found[case] == pytest.approx(same.mean(), abs=0.002)
    assert set(table["buy"][:8]) == {"yes", "no"}


def test_a_dual_response_needs_a_none_and_an_answer():
    table = dual_response(20, 0)
    with refused("outside="):
        W(table, would_buy="buy")
    with refused("'maybe'", "yes/no"):
        W(table.replace({"buy": {"no": "maybe"}}), would_buy="buy", outside="none")
    with refused("no answer"):
        W(table.replace({"buy": {"no": None}}), would_buy="buy", outside="none")


@pytest.mark.long
def test_dual_intervals_cover_and_are_narrower_than_those_of_a_plain_none():
    rows = []
    for seed in range(50):
        table = dual_response(300, seed)
        plain = table.assign(choice=table["choice"].where(table["buy"] == "yes", "none"))
        for data in (W(table, outside="none", would_buy="buy"), W(plain, outside="none")):
            fit = smnp.fit(
                data, "price | 0", "mnp", errors="iid", chains=2, draws=250, progress=False
            )
            rows.append(fit.summary()[["lower", "upper"]].to_numpy())
    lower, upper = np.reshape(rows, (50, 2, 3, 2)).transpose(3, 1, 0, 2)
    covered, widths = (
        (lower[0] < [1, -1, 1]) & (upper[0] > [1, -1, 1]),
        (upper - lower).mean(axis=1),
    )
    print(covered.mean(axis=0), widths[0] / widths[1])
    assert covered.mean() >= 0.9
    assert (widths[0] < widths[1]).all()


def test_a_full_set_of_brand_dummies_needs_no_constant_for_buying():
    table = LONG.assign(
        choice=LONG["choice"] * (LONG["id"] % 4 > 0), **pd.get_dummies(LONG["alt"]) * 1
    )
    data = L(table, "id", None, outside="none")
    assert prepare_data(data, "a + b + price | 0").regressors.coefficients[0] == "purchase"
    prepared = prepare_data(data, "a + b + c + log(price) | 0")
    assert prepared.regressors.coefficients == ["a", "b", "c", "log(price)"]
    origin, mean = prepared.design.origin, np.log(LONG["price"]).mean()
    np.testing.assert_allclose(origin.units[:, 3], [-mean, -mean, -mean, 1])


def test_one_profile_answered_yes_or_no_has_a_demand_curve_and_a_best_price():
    table = pd.DataFrame(
        {"price": np.linspace(1, 9, 40), "buy": np.resize(["yes", "no", "no"], 40)}
    )
    fit, grid = fit_at(W(table, "buy", outside="no"), "price", [2.5, -0.5]), np.linspace(2, 9, 7001)
    np.testing.assert_allclose(
        fit.probability_curve("price", values=[3])["mean"]["yes"], ndtr(1), 1e-5
    )
    best = fit.optimal_price("price", {"yes": 2})["price"].item()
    assert best == pytest.approx(grid[np.argmax((grid - 2) * ndtr(2.5 - grid / 2))], abs=0.01)
    cut = fit.scenarios({"cut": {"price": 3}}, data=table[:1])["mean"].loc[
        ("cut", "yes"), "revenue"
    ]
    assert cut == pytest.approx(3 * ndtr(1), 1e-5)


@pytest.mark.long
@pytest.mark.parametrize(("beta", "first"), [([-3, 0.1], "price"), ([-0.1, 3], "feat")])
def test_a_surveys_report_names_the_attribute_that_matters_most(beta, first, tmp_path):
    fit = fit_at(L(LONG, "id", None), "price + feat | 0", beta, errors="iid")
    smnp.write_report(fit, path := tmp_path / "report.html")
    assert f"were tested, {first} matters most" in path.read_text("utf-8")


@pytest.mark.filterwarnings("ignore:.*sold nothing")
def test_a_log_of_purchases_takes_its_rivals_prices_from_the_same_market(tmp_path, capsys):
    log = pd.DataFrame(
        {"week": [1, 1, 1, 1, 2, 2], "brand": [*"aaabaa"], "price": [2, 2, 1, 3, 4, 4]}
    )
    data = smnp.ChoiceData.from_purchases(log, "brand", market="week")
    assert data.varying["price"][:, 0].tolist() == [2, 2, 2, 2, 4, 4]
    assert data.available[:, 1].tolist() == [True] * 4 + [False] * 2
    assert all(x in repr(data) for x in ("4 of 6 rivals", "other 2", "1 buyers paid"))
    usual = smnp.ChoiceData.from_purchases(log, "brand", market="week", unsold="usual")
    assert usual.available is None
    assert usual.varying["price"][-1].tolist() == [4, 3]
    log.to_csv(path := tmp_path / "log.csv", index=False)
    flags = (
        "--choice brand --market week --unsold usual --formula price --model mnp --sampler gibbs"
    )
    assert (
        "4 of 6 rivals"
        in run_command(capsys, "fit", path, *flags.split(), "--warmup", 5, "--draws", 8).out
    )


@pytest.mark.long
def test_money_gives_the_willingness_to_pay_of_a_plain_fit(small, tmp_path):
    formula, options = "price | income", {"errors": "iid", "draws": 1000, "progress": False}
    money, plain = (smnp.fit(small, formula, "mnp", money=x, **options) for x in ("price", None))
    money.save(tmp_path / "fit.nc")
    table, beta = smnp.load(tmp_path / "fit.nc").summary()[:2], plain.posterior["beta"]
    ratios = -beta[..., :2] / beta.sel(coefficient="price")
    assert (np.abs(table["mean"] - ratios.mean(["chain", "draw"])) < 0.2 * table["sd"]).all()
    np.testing.assert_allclose(money.willingness_to_pay("1")["mean"][:2].squeeze(), table["mean"])
    with refused("plain number"):
        smnp.fit(small, "log(price)", money="price")


@pytest.mark.long
def test_a_random_price_in_money_recovers_each_respondents_willingness_to_pay():
    random, who = np.random.default_rng(0), np.arange(4000) // 16
    scale, worth = 1.5 * np.exp(random.normal(0, 0.5, 250) - 0.125), random.normal(0.8, 0.6, 250)
    prices, sizes = random.uniform(1, 3, (4000, 3)), random.integers(0, 2, (4000, 3))
    utilities = scale[who, None] * (worth[who, None] * sizes - prices) + random.normal(
        0, 0.5**0.5, (4000, 3)
    )
    table = {f"{x}.{j}": y[:, j] for x, y in (("price", prices), ("size", sizes)) for j in range(3)}
    data = W(table | {"choice": utilities.argmax(axis=1), "id": who}, panel="id")
    fit = smnp.fit(
        data,
        "price + size | 0",
        "mnp",
        random="price + size",
        money="price",
        errors="iid",
        progress=False,
    )
    found, truth = fit.summary(), [-1.5, 0.8, 1.5 * np.expm1(0.25) ** 0.5, 0.6, 0]
    print(found, fit.timing)
    assert fit.converged
    assert ((found["mean"] - truth).abs() < 3 * found["sd"]).all()
    effects = fit.panel_effects().xs("size", axis=1, level=1)
    assert ((effects["lower"] < worth) & (worth < effects["upper"])).mean() > 0.9
    assert fit.willingness_to_pay("size")["mean"].iloc[0, 0] == pytest.approx(
        found["mean"]["size"], abs=0.02
    )
