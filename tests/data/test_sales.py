"""Units sold by market: their sizes, their groups and their instruments."""

import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax.analysis.endogeneity import partial_f
from smnp_jax.data.design.first_stage import FirstStage
from smnp_jax.data.design.preparation import prepare_data
from smnp_jax.inference.conflicts import CONFLICTS
from tests import simulated
from tests.helpers import refused

TABLE = simulated.sales(4, 6, 3, 200, outside=True)
COST = {"log(price)": "log(cost)"}


def read(table=TABLE, **options):
    return smnp.ChoiceData.from_long(table, ["store", "week"], "product", counts="units", **options)


def stage(data, formula="log(price)", instruments=COST):
    return FirstStage(**prepare_data(data, formula, instruments=instruments).regressors.first_stage)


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


def test_a_price_that_many_shoppers_share_counts_once():
    shoppers = TABLE.merge(simulated.grid(shopper=9), how="cross")
    picked = (shoppers["product"].str[-1].astype(int) + shoppers["shopper"]) % 3 == 0
    shoppers = shoppers.assign(choice=1 * picked, income=shoppers["shopper"] // 2)
    data = smnp.ChoiceData.from_long(shoppers, ["store", "week", "shopper"], "product")
    assert stage(data, "log(price) | income").rows == stage(read()).rows == 72


def test_an_instrument_that_cannot_be_one_is_refused():
    with refused("'cost' is also in the formula"):
        stage(read(), "log(price) + cost")
    with refused("no variation"):
        stage(read(TABLE.assign(cost=TABLE["product"].str[-1].astype(int))))
    with refused("exact function"):
        stage(read(TABLE.assign(cost=2 * TABLE["price"])))
    with refused("missing or infinite", "(0, 0"):
        stage(read(TABLE.assign(cost=TABLE["cost"].where(TABLE.index > 0))))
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
