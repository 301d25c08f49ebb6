"""Fits to store sales. Run it under taskset -c 0.

--only takes these, with commas between:
  large, small  how often intervals cover the truth, with 5,000 and with 20 units a market
  endogenous    the same where prices respond to the shocks, with and without the instrument
  none          what shocks=True costs where there are none
  juice         orange juice in 20 stores, from R's bayesm (Debian: r-cran-bayesm)
  times         time as the markets, the units and the products grow
"""

import warnings

import numpy as np
import pandas as pd
from common import arguments, from_r, run_parts, timed_fit

import smnp_jax as smnp
from tests import simulated
from tests.simulated import SLOPE, iid_shares

CUT, STEP = 0.8, 1e-4
PLAIN, SHOCKS = {"errors": "iid"}, {"shocks": True}


def read(table):
    return smnp.ChoiceData.from_long(table, ["store", "week"], "product", counts="units")


def truths(table):
    """Return the own elasticities of the chain's shares, and the first product's gain by a cut."""
    utility = table["utility"].to_numpy().reshape(-1, 4)

    def shares(log_change):
        return iid_shares(utility + SLOPE * log_change).mean(axis=0)

    own = [np.log(shares(STEP * x) / shares(0)) @ x / STEP for x in np.eye(4)]
    return np.array(own), (shares(np.log([CUT, 1, 1, 1])) - shares(0))[0]


def coverage(options, models, **design):
    rows = []
    for seed in range(options.sets):
        own, gain = truths(table := simulated.sales(seed=seed, **design))
        for name, given in models.items():
            fit = smnp.fit(read(table), "log(price)", "mnp", progress=False, **given)
            slope, found = fit.summary().loc["log(price)"], fit.elasticities("price", "sample")
            cut = fit.scenario({"price": {"p01": lambda price: CUT * price}}).loc["p01"]
            rows.append(
                {
                    "model": name,
                    "converged": fit.converged,
                    "bias": slope["mean"] / SLOPE - 1,
                    "slope": slope["lower"] < SLOPE < slope["upper"],
                    "elasticities": np.mean(
                        (np.diag(found["lower"]) < own) & (own < np.diag(found["upper"]))
                    ),
                    "gain": cut["lower", "difference"] < gain < cut["upper", "difference"],
                }
            )
    print(pd.DataFrame(rows).groupby("model").mean().round(3).to_string(), flush=True)


def large(options):
    coverage(options, {"plain": PLAIN, "shocks": SHOCKS})


def small(options):
    coverage(options, {"plain": PLAIN, "shocks": SHOCKS}, units=20)


def endogenous(options):
    instrumented = SHOCKS | {"instruments": {"log(price)": "log(cost)"}}
    coverage(options, {"plain": PLAIN, "instrument": instrumented}, response=0.4)


def none(options):
    data = read(simulated.sales(sd=0))
    fits = (timed_fit(str(x), data, "log(price)", "mnp", draws=1000, **x) for x in (PLAIN, SHOCKS))
    plain, shocks = (fit.summary().loc["log(price)"] for fit in fits)
    ratio = (shocks["upper"] - shocks["lower"]) / (plain["upper"] - plain["lower"])
    print(f"The slope's interval is {ratio:.2f} times as wide.")


def juice(options):
    table = from_r('data(orangeJuice, package = "bayesm"); orangeJuice$yx')
    table = table[table["store"].isin(table["store"].unique()[:20])]
    prices = table[[f"price{x}" for x in range(1, 12)]].to_numpy()
    table = table[["store", "week", "deal", "feat"]].assign(
        product=simulated.names(11)[table["brand"] - 1],
        price=prices[np.arange(len(table)), table["brand"] - 1],
        units=np.exp(table["logmove"]).round() // 64,  # ounces, as cartons
    )

    def slope(name, part):
        fit = timed_fit(name, read(part), "log(price) + deal + feat", "mnp", shocks="week")
        print(found := fit.summary().loc["log(price)", ["mean", "sd"]].to_dict(), flush=True)
        return found

    sixths = pd.DataFrame([slope(f"weeks {k}", table[table["week"] % 6 == k]) for k in range(6)])
    print(f"The six spread by {sixths['mean'].std() / sixths['sd'].mean():.2f} times their sd.")
    slope("all weeks", table)


def times(options):
    designs = {
        "200 markets": {},
        "2,000 markets": {"stores": 100},
        "100 times the units": {"units": 500_000},
        "10 products": {"size": 10},
    }
    for name, design in designs.items():
        timed_fit(name, read(simulated.sales(**design)), "log(price)", "mnp", shocks=True)


if __name__ == "__main__":
    given = arguments(__doc__, only="", sets=50)
    warnings.simplefilter("ignore", smnp.DataWarning)  # the plain fits say that they are too narrow
    run_parts(given, large, small, endogenous, none, juice, times)
