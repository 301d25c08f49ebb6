"""The analyses against utilities simulated from the manual's formulas, in plain NumPy."""

import numpy as np
import pytest

from tests.invariances.answers import RISE, strangers
from tests.invariances.kinds import GOODS, KINDS
from tests.invariances.test_invariances import plain, pytestmark  # noqa: F401

SHOPPERS, CASE = 400_000, 5
UNBOUNDED = {x for x in KINDS if "classes of normals" in x}
STEP = 0.05  # in log price, each way


def probit_errors(random, draw):
    sigma, delta = draw["sigma"].to_numpy(), draw["delta"].to_numpy()
    errors = random.multivariate_normal(0 * delta, sigma - np.outer(delta, delta), SHOPPERS)
    return np.pad(errors + np.abs(random.normal(size=(SHOPPERS, 1))) * delta, ((0, 0), (0, 1)))


def logit_errors(random, draw, names):
    """A nest's errors are -λ log Dⱼ - log R, with D uniform on the simplex and R a mixed gamma."""
    errors = random.gumbel(size=(SHOPPERS, len(names)))
    if "dissimilarity" in draw:
        power, nest = draw["dissimilarity"].item(), [j for j, x in enumerate(names) if x in "ac+"]
        three = [(1 - power) * (2 - power) / 2, 1.5 * power * (1 - power), power**2]
        weights = [1 - power, power] if len(nest) == 2 else three
        radius = random.gamma(1 + random.choice(len(nest), SHOPPERS, p=weights))
        simplex = random.dirichlet(np.ones(len(nest)), SHOPPERS)
        errors[:, nest] = -power * np.log(simplex) - np.log(radius)[:, None]
    return errors


def shoppers(fit, table, entrant=False):
    """Return a function from a case to the utilities of shoppers who are drawn once.

    Any entrant comes last, and is like a.
    """
    random, names = np.random.default_rng(0), [*fit.alternatives, *"+" * entrant]
    draw = fit.posterior.isel(chain=0, draw=0)
    beta = draw["beta"].to_series().to_dict()
    errors = (
        logit_errors(random, draw, names) if fit.model == "logit" else probit_errors(random, draw)
    )
    own, slope, scale = {}, "price" if "price" in beta else "log(price)", 1
    first = fit.summary()["mean"]
    spread = sum(draw[x].to_numpy() ** 2 for x in ("shock_sd", "shared_sd") if x in draw)
    spread = np.resize(spread, len(names))  # an entrant has a's
    spread = spread + first.get("residual[log(price)]", 0) ** 2 * np.isin(names, [*GOODS, "+"])
    errors += np.sqrt(spread) * random.normal(size=errors.shape)
    gap = (
        table["size"][CASE] - table.groupby("household")["size"].first().mean()
        if "size" in table
        else 0
    )
    if "class" in draw.dims:
        odds = np.exp(gap * draw["class_odds"].to_numpy()[:, 0]) if gap else 1
        odds = odds * draw["class_share"].to_numpy()
        member = random.choice(2, SHOPPERS, p=odds / odds.sum())
        beta = dict(zip(beta, draw["class_beta"].to_numpy()[member].T, strict=True))
        sd = np.array([first.get(f"class {c}: sd[log(price)]", 0) for c in (1, 2)])
        own = {"log(price)": sd[member] * random.normal(size=SHOPPERS)}
    elif "random_sd" in draw:
        terms, sd = list(draw["random"].to_numpy()), draw["random_sd"].to_numpy()
        normal = random.multivariate_normal(0 * sd, draw["random_correlation"], SHOPPERS)
        shift = gap * draw["shift"].to_numpy()[:, 0] if gap else 0 * sd
        own = dict(zip(terms, (normal * sd + shift).T, strict=True))
        if "Lognormal" in fit.summary().headline and "money" not in draw:
            variance = np.log1p((sd[0] / beta["log(price)"]) ** 2)
            own["log(price)"] = beta["log(price)"] * np.expm1(
                normal[:, 0] * variance**0.5 - variance / 2 + shift[0]
            )
        if "money" in draw:  # the price's own is lognormal, and scales everything
            variance = np.log1p((sd[-1] / beta["price"]) ** 2)
            scale = np.exp(-normal[:, -1:] * variance**0.5 - variance / 2)
    stocked = table.filter(like="stocked").to_numpy() == 1
    typical = np.log(table.filter(like="price").to_numpy()[stocked]).mean()

    def utilities(case):
        utility = np.zeros_like(errors)
        for j, name in enumerate(names):
            x = name.replace("+", "a")
            utility[:, j] += beta.get(f"intercept[{x}]", 0) + own.get(f"intercept[{x}]", 0)
            utility[:, j] += beta.get(f"income[{x}]", 0) * case["income"]
            if x in GOODS:
                price = np.log(paid := case[f"price.{name}"])
                utility[:, j] += beta[slope] * (paid if slope == "price" else price)
                utility[:, j] += beta["feat"] * case[f"feat.{x}"]
                utility[:, j] += own.get("log(price)", 0) * (price - typical)
                utility[:, j] -= 1e9 * (1 - case[f"stocked.{x}"])
        return scale * utility + errors

    return utilities, beta


def shares_of(utilities):
    return np.bincount(utilities.argmax(axis=1), minlength=utilities.shape[1]) / SHOPPERS


def market_of(table):
    new = table[CASE : CASE + 1].drop(columns=["choice", "household", *table.filter(like="cost")])
    return new, new.iloc[0].to_dict()


def test_ranks_and_a_logits_launch_are_those_of_simulated_shoppers(name):
    fit, table = plain(name)[1], KINDS[name].table()
    new, case = market_of(table)
    order = np.argsort(-shoppers(fit, table)[0](case), axis=1)
    ranks = (order[:, None] == np.arange(order.shape[1])[:, None]).mean(axis=0)
    np.testing.assert_allclose(
        fit.rank_probabilities(**strangers(name, new))["mean"], ranks, atol=0.012
    )
    if fit.model == "logit":  # a probit's entrant is held to them in tests/analysis
        after = shares_of(shoppers(fit, table, entrant=True)[0](case | {"price.+": 0.9}))
        launch = {"launch": {"+": {"like": "a", "price": 0.9}}}
        found = fit.scenario(launch, **strangers(name, new), points=251)
        shares = found["mean"]["scenario"][[*fit.alternatives, "+"]]
        np.testing.assert_allclose(shares, after, atol=0.004)


def test_the_analyses_are_what_simulated_shoppers_do(name):
    fit, table = plain(name)[1], KINDS[name].table()
    (new, case), (utilities, beta) = market_of(table), shoppers(fit, table)
    price, at = case["price.a"], strangers(name, new) | {"points": 251}
    sided = at | ({"side": "rise"} if "histories" in name else {})

    def shares(case):
        return shares_of(utilities(case))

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
    same(fit.elasticities("price", **sided)["mean"]["a"] * now, slope, 0.015)
    same(fit.elasticity_curve("price", "a", [price], **at)["mean"] * now, slope, 0.015)
    same(fit.marginal_effects("price", **sided)["mean"]["a"] * price, slope, 0.015)
    same(fit.diversion_ratios("price", **at)["mean"]["a"][1:], -slope[1:] / slope[0], 0.025)
    money = fit.scenarios({"rise": RISE}, costs={"a": 0.3}, **at)["mean"].loc["rise", "a"]
    same(money[["revenue", "profit"]], risen[0] * (1.2 * price - np.array([0, 0.3])))
    best = fit.optimal_price("price", {"a": 0.3}, **at).iloc[0]
    profits = [(x - 0.3) * at_price(x)[0] for x in best["price"] * np.array([0.85, 1, 1.15])]
    # Where some shoppers like a higher price, profit has no peak and the best price is a bound.
    if name in UNBOUNDED:
        assert best["price"] > 2.9 * table["price.a"].max()
        assert profits[0] < profits[1]
    else:
        assert np.argmax(profits) == 1
    same(best["profit"], profits[1])
    if not {"random", "classes"} & {*KINDS[name].options}:
        paid = fit.willingness_to_pay("feat", data=new)["mean"].loc["a"].item()
        assert paid == pytest.approx(price * np.expm1(-beta["feat"] / beta["log(price)"]), 1e-3)
