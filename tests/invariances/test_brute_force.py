"""The analyses against utilities simulated from the manual's formulas, in plain NumPy."""

import numpy as np
import pytest

from tests.invariances.answers import RISE
from tests.invariances.kinds import GOODS, KINDS
from tests.invariances.test_invariances import plain, pytestmark  # noqa: F401

SHOPPERS = 400_000
STEP = 0.05  # in log price, each way


def shoppers(fit, table):
    """Return a function from a case to the shares, over shoppers who are drawn once."""
    random, names = np.random.default_rng(0), list(fit.alternatives)
    draw = fit.posterior.isel(chain=0, draw=0)
    beta = draw["beta"].to_series().to_dict()
    sigma, delta = draw["sigma"].to_numpy(), draw["delta"].to_numpy()
    errors = random.multivariate_normal(0 * delta, sigma - np.outer(delta, delta), SHOPPERS)
    errors = np.pad(errors + np.abs(random.normal(size=(SHOPPERS, 1))) * delta, ((0, 0), (0, 1)))
    own, slope, scale = {}, "price" if "price" in beta else "log(price)", 1
    first = fit.summary()["mean"]
    spread = sum(draw[x].to_numpy() ** 2 for x in ("shock_sd", "shared_sd") if x in draw)
    spread = spread + first.get("residual[log(price)]", 0) ** 2 * np.isin(names, GOODS)
    errors += np.sqrt(spread) * random.normal(size=errors.shape)
    if "class" in draw.dims:
        member = random.choice(2, SHOPPERS, p=draw["class_share"])
        beta = dict(zip(beta, draw["class_beta"].to_numpy()[member].T, strict=True))
        sd = np.array([first.get(f"class {c}: sd[log(price)]", 0) for c in (1, 2)])
        own = {"log(price)": sd[member] * random.normal(size=SHOPPERS)}
    elif "random_sd" in draw:
        terms, sd = list(draw["random"].to_numpy()), draw["random_sd"].to_numpy()
        normal = random.multivariate_normal(0 * sd, draw["random_correlation"], SHOPPERS)
        own = dict(zip(terms, (normal * sd).T, strict=True))
        if "Lognormal" in fit.summary().headline and "money" not in draw:
            variance = np.log1p((sd[0] / beta["log(price)"]) ** 2)
            own["log(price)"] = beta["log(price)"] * np.expm1(
                normal[:, 0] * variance**0.5 - variance / 2
            )
        if "money" in draw:  # the price's own is lognormal, and scales everything
            variance = np.log1p((sd[-1] / beta["price"]) ** 2)
            scale = np.exp(-normal[:, -1:] * variance**0.5 - variance / 2)
    stocked = table.filter(like="stocked").to_numpy() == 1
    typical = np.log(table.filter(like="price").to_numpy()[stocked]).mean()

    def shares(case):
        utility = np.zeros_like(errors)
        for j, x in enumerate(names):
            utility[:, j] += beta.get(f"intercept[{x}]", 0) + own.get(f"intercept[{x}]", 0)
            utility[:, j] += beta.get(f"income[{x}]", 0) * case["income"]
            if x in GOODS:
                price = np.log(case[f"price.{x}"])
                utility[:, j] += beta[slope] * (case[f"price.{x}"] if slope == "price" else price)
                utility[:, j] += beta["feat"] * case[f"feat.{x}"]
                utility[:, j] += own.get("log(price)", 0) * (price - typical)
                utility[:, j] -= 1e9 * (1 - case[f"stocked.{x}"])
        return (
            np.bincount((scale * utility + errors).argmax(axis=1), minlength=len(names)) / SHOPPERS
        )

    return shares, beta


def test_the_analyses_are_what_simulated_shoppers_do(name):
    fit, table = plain(name)[1], KINDS[name].table()
    new = table[5:6].drop(columns=["choice", "household", *table.filter(like="cost")])
    case, at = new.iloc[0].to_dict(), {"data": new, "points": 251}
    (shares, beta), price = shoppers(fit, table), case["price.a"]

    def at_price(value):
        return shares(case | {"price.a": value})

    def same(found, simulated, tolerance=0.004):
        np.testing.assert_allclose(np.ravel(found), np.ravel(simulated), atol=tolerance)

    now, risen = shares(case), at_price(1.2 * price)
    slope = (at_price(price * np.exp(STEP)) - at_price(price * np.exp(-STEP))) / (2 * STEP)
    same(fit.predict(new, points=251), now)
    same(fit.scenario(RISE, **at)["mean"]["scenario"], risen)
    same(fit.scenario(withdraw="b", **at)["mean"]["scenario"], shares(case | {"stocked.b": 0}))
    same(fit.asymmetry("price", "a", 0.2, **at)["mean"]["cut"], at_price(0.8 * price) - now)
    same(fit.probability_curve("price", "a", [1.2 * price], **at)["mean"], risen)
    same(fit.elasticities("price", **at)["mean"]["a"] * now, slope, 0.015)
    same(fit.elasticity_curve("price", "a", [price], **at)["mean"] * now, slope, 0.015)
    same(fit.marginal_effects("price", **at)["mean"]["a"] * price, slope, 0.015)
    same(fit.diversion_ratios("price", **at)["mean"]["a"][1:], -slope[1:] / slope[0], 0.025)
    money = fit.scenarios({"rise": RISE}, costs={"a": 0.3}, **at)["mean"].loc["rise", "a"]
    same(money[["revenue", "profit"]], risen[0] * (1.2 * price - np.array([0, 0.3])))
    best = fit.optimal_price("price", {"a": 0.3}, **at).iloc[0]
    profits = [(x - 0.3) * at_price(x)[0] for x in best["price"] * np.array([0.85, 1, 1.15])]
    # Where some shoppers like a higher price, profit has no peak and the best price is a bound.
    assert np.argmax(profits) == 1 or best["price"] > 2.9 * table["price.a"].max()
    same(best["profit"], profits[1])
    if not {"random", "classes"} & {*KINDS[name].options}:
        paid = fit.willingness_to_pay("feat", data=new)["mean"].loc["a"].item()
        assert paid == pytest.approx(price * np.expm1(-beta["feat"] / beta["log(price)"]), 1e-3)
