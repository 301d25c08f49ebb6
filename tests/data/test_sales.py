"""Units sold by market: their sizes, their groups and their instruments."""

import numpy as np
import pandas as pd
import pytest

import smnp_jax as smnp
from smnp_jax.analysis.endogeneity import partial_f
from smnp_jax.data.choices import ids
from smnp_jax.data.design.first_stage import FirstStage
from smnp_jax.data.design.preparation import prepare_data
from smnp_jax.inference.conflicts import CONFLICTS
from smnp_jax.inference.estimate import model_of
from tests import simulated
from tests.helpers import refused
from tests.invariances.posteriors import at_a_point

TABLE = simulated.sales(4, 6, 3, 200, outside=True)
COST = {"log(price)": "log(cost)"}


def read(table=TABLE, **options):
    return smnp.ChoiceData.from_long(table, ["store", "week"], "product", counts="units", **options)


def stage(data, formula="log(price)", instruments=COST):
    return FirstStage(**prepare_data(data, formula, instruments=instruments).regressors.first_stage)


def headline(data, formula, **options):
    return at_a_point(data, formula, **options).summary().headline


def test_no_purchase_is_the_remainder_of_a_markets_size():
    options = {"outside": "none", "market_size": "traffic"}
    wide = TABLE.pivot(index=["store", "week", "traffic"], columns="product", values="units")
    wide = wide.add_prefix("units.").reset_index()
    for data in (read(**options), smnp.ChoiceData.from_wide(wide, counts="units.{alt}", **options)):
        assert data.describe().loc["none", "chosen"] == 24 * 200 - TABLE["units"].sum()
    with refused("'traffic' is below the units sold", "(0, 1)"):
        read(TABLE.assign(traffic=np.where(TABLE["week"] == 1, 5, 200)), **options)
    with refused("outside='none'"):
        read(market_size="traffic")


def test_the_partial_f_is_that_of_least_squares():
    y, z = np.log(TABLE[["price", "cost"]].to_numpy().T)
    dummies = np.tile(np.eye(3), (24, 1))
    without, given = (np.linalg.lstsq(x, y)[1][0] for x in (dummies, np.column_stack([dummies, z])))
    assert partial_f(stage(read())) == pytest.approx((without / given - 1) * (72 - 4))


def test_a_price_counts_once_for_its_market_and_without_an_id_once_for_each_shopper():
    shoppers = TABLE.merge(simulated.grid(shopper=9), how="cross")
    picked = (shoppers["product"].str[-1].astype(int) + shoppers["shopper"]) % 3 == 0
    shoppers = shoppers.assign(choice=1 * picked, income=shoppers["shopper"] // 2)
    layout = shoppers, ["store", "week", "shopper"], "product"
    data = smnp.ChoiceData.from_long(*layout, market_id=["store", "week"])
    found = stage(data, "log(price) | income")
    assert found.rows == stage(read()).rows == 72
    assert partial_f(found) == pytest.approx(partial_f(stage(read())))
    assert "market_id=" not in headline(data, "log(price)", instruments=COST)
    with refused("within the markets", "market_id="):
        stage(smnp.ChoiceData.from_long(*layout, market_id="store"))
    data = smnp.ChoiceData.from_long(*layout)
    assert stage(data).rows == 9 * 72
    assert "9.0 times on average" in headline(data, "log(price)", instruments=COST)


@pytest.mark.parametrize("product", ["product", None])
def test_the_first_stage_has_no_intercept_that_the_utility_lacks(product):
    table = TABLE.sort_values("price")
    data = smnp.ChoiceData.from_long(table, ["store", "week"], product, counts="units")
    y, z = np.log(table[["price", "cost"]].to_numpy().T)
    left = 1 - np.corrcoef(y, z)[0, 1] ** 2
    assert partial_f(stage(data, "log(price) | 0")) == pytest.approx((1 / left - 1) * (72 - 2))


def test_positions_share_one_scale_of_shocks_and_cannot_share_a_shock():
    options = {"counts": "units", "outside": "none", "market_size": 200}
    data = smnp.ChoiceData.from_long(TABLE, ["store", "week"], None, **options)
    summary = at_a_point(data, "log(price) | 0", shocks=True).summary()
    assert [*summary.index[-2:]] == ["shock_sd", "shock_sd[none]"]
    with refused("no names", "shocks=True"):
        smnp.fit(data, "log(price) | 0", shocks="week")


def test_new_markets_count_by_their_sizes_or_else_it_is_said():
    fit = at_a_point(read(outside="none", market_size="traffic"), "log(price)", shocks=True)
    new = TABLE[:6].drop(columns="units").assign(store=99, traffic=np.repeat([9000, 1000], 3))
    shares = fit.scenario({}, data=new)["mean"]["baseline"]
    np.testing.assert_allclose(shares, [0.9, 0.1] @ fit.predict(new).to_numpy(), atol=1e-4)
    with pytest.warns(smnp.DataWarning, match="count equally.*'traffic'"):
        fit.scenario({}, data=new.drop(columns="traffic"))


@pytest.mark.parametrize("like", [{}, {"like": "p01"}])
def test_an_entrant_has_shocks_of_its_own(like):
    """Simulated markets whose differences are the fitted ones, by regression on those."""
    data = read(outside="none", market_size="traffic")
    fit = at_a_point(data, "log(price) | 0", shocks=True, errors="equal")
    draws, random = model_of(fit).draws, np.random.default_rng(0)
    sd, own = draws.shocks.sd[0, 0], draws.households.deviations[0, 0]
    shocks = sd * random.normal(size=(200_000, 4))
    gaps = shocks[:, :3] - shocks[:, 3:]
    slopes = np.linalg.lstsq(gaps, shocks[:, 3])[0]
    base = slopes @ own + (shocks[:, 3] - gaps @ slopes)[:, None]
    new = (sd[0] if like else np.sqrt(np.mean(sd[:3] ** 2))) * random.normal(size=base.shape) - base
    purchase, slope = draws.theta.beta[0, 0]
    means = purchase + slope * np.log(TABLE["price"].to_numpy().reshape(24, 3)) + own.T
    utility = np.dstack([means + 0 * new[..., None], purchase + slope * np.log(0.9) + new, 0 * new])
    picks = (utility + random.normal(0, 0.5**0.5, utility.shape)).argmax(axis=2)
    found = fit.scenario({"launch": {"new": like | {"price": 0.9}}})["mean"]["scenario"]
    np.testing.assert_allclose(found, np.bincount(picks.ravel()) / picks.size, atol=7e-4)


def test_hundreds_of_instruments_give_the_least_squares_residual():
    table = simulated.sales(200, 6, 3, 50)
    data = prepare_data(read(table), "price", instruments={"price": "cost:C(store)"}).data
    x = (
        pd.get_dummies(table["store"])
        .mul(table["cost"], axis=0)
        .join(pd.get_dummies(table["product"]))
    )
    left = (
        table["price"] - x.to_numpy(float) @ np.linalg.lstsq(x.to_numpy(float), table["price"])[0]
    )
    first = np.unique(ids.markets(data), return_index=True)[1]
    np.testing.assert_allclose(
        data.first_stage[first, :, 0].ravel(), left / left.std(ddof=0), 0, 1e-6
    )


def test_an_instrument_that_cannot_be_one_is_refused():
    with refused("'cost' is also in the formula"):
        stage(read(), "log(price) + cost")
    with refused("no variation"):
        stage(read(TABLE.assign(cost=TABLE["product"].str[-1].astype(int))))
    with refused("exact function"):
        stage(read(TABLE.assign(cost=2 * TABLE["price"])))
    with refused("missing or infinite", "(0, 0"):
        stage(read(TABLE.assign(cost=TABLE["cost"].where(TABLE.index > 0))))
    with refused("needs its instruments"):
        stage(read(), instruments={"log(price)": None})
    with refused("term in the formula", "log(price)"):
        stage(read(), instruments={"prize": "cost"})


def test_shocks_need_markets_and_groups_of_them(small):
    with refused("units in each market"):
        smnp.fit(small, "log(price)", shocks=True)
    with refused("differs within a market"):
        smnp.fit(read(), "log(price)", shocks="cost")
    with refused("1 values", "shocks=True"):
        smnp.fit(read(), "log(price)", shocks="traffic")


OPTIONS = {
    "shocks": {"shocks": True},
    "random": {"random": "1"},
    "classes": {"classes": 2},
    "instruments": {"instruments": COST},
    "lognormal": {"random": {"log(price)": "-lognormal"}},
    "paper": {"prior": smnp.Prior()},
}


@pytest.mark.parametrize("pair", CONFLICTS, ids=" with ".join)
def test_each_declared_conflict_is_refused(pair):
    data = read(panel="store", weights="traffic" if "survey weights" in pair else None)
    options = OPTIONS[pair[0]] | OPTIONS.get(pair[1], {})
    with refused(CONFLICTS[pair]):
        (smnp.split_study if "study" in pair else smnp.fit)(data, "log(price)", **options)
