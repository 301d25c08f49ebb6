"""Loyalty, reference prices, promotions and demographics. Run it under taskset -c 0.

--only takes these, with commas between:
  held_out    Yogurt's log score on each household's last fifth, and a promotion beside the fit
  coverage    how often the interval of last() holds the truth, with first() and without
  told_apart  how often a skew and loss aversion are found, rightly and wrongly, at each of --sizes
  margarine   shifts by income and family size, beside bayesm's (Debian: r-cran-bayesm)
"""

import time
import warnings

import numpy as np
import pandas as pd
from common import arguments, from_r, run_parts, timed_fit
from households import ecdat, in_r

import smnp_jax as smnp
from smnp_jax.analysis.skewness import findings

TERMS = "price + loyalty(0.75) + gain(price, 0.5) + loss(price, 0.5)"
BRANDS, UNSEEN = np.array([*"abc"]), 20


def held_out(_):
    table = ecdat("Yogurt")
    data, each = smnp.ChoiceData.from_wide(table, panel="id", time="rows"), table.groupby("id")
    held = (each.cumcount() >= (0.8 * each["id"].transform("size")).round()).to_numpy()
    for formula in "price", TERMS, TERMS:
        fit = timed_fit(formula, data.take(~held), formula, "mnp", errors="iid", random="1 + price")
        print(f"  log score {fit.score(data.take(held))['LS']:.3f}")
    for name in "with any compiling", "compiled":
        started = time.process_time()
        found = fit.promotion({"price": {"yoplait": lambda p: 0.8 * p}}, periods=2, horizon=12)
        print(f"a promotion, {name}: {time.process_time() - started:.1f} s")
    print(found.attrs["story"])


def panel_of(prices, chosen):
    """Both have households along their first axis, and purchases along their second."""
    table = pd.DataFrame(np.concatenate(prices), columns=[f"price.{x}" for x in BRANDS])
    table = table.assign(choice=BRANDS[chosen.ravel()], id=table.index // chosen.shape[1])
    return smnp.ChoiceData.from_wide(table, panel="id", time="rows")


def loyal(seed, dependence, households=250, purchases=6):
    """Logit shoppers who differ in their liking for brands. Their first purchases are unseen."""
    random, shape = np.random.default_rng(seed), (households, UNSEEN + purchases, 3)
    prices, liking = random.lognormal(0, 0.3, shape), random.normal(0, 1.2, (households, 1, 3))
    utilities = liking - 2 * prices + random.gumbel(size=shape)
    for turn in range(1, shape[1]):
        utilities[:, turn] += dependence * np.eye(3)[utilities[:, turn - 1].argmax(axis=1)]
    return panel_of(prices[:, UNSEEN:], utilities.argmax(axis=2)[:, UNSEEN:])


def coverage(options):
    for dependence in 0, 1:
        for formula in "price + last() + first()", "price + last()":
            rows = []
            for seed in range(options.panels):
                data = loyal([dependence, seed], dependence)
                fit = smnp.fit(data, formula, "logit", random="1", seed=seed, progress=False)
                mean, lower, upper = fit.summary().loc["last()", ["mean", "lower", "upper"]]
                rows.append([mean, lower < dependence < upper, fit.converged])
            found = pd.DataFrame(rows, columns=["estimate", "covered", "converged"]).mean()
            print(f"truth {dependence}, {formula}: {found.round(2).to_dict()}", flush=True)


def asymmetric(seed, cause, cases):
    """Probit shoppers with either a skewed first brand, or losses that weigh twice as much."""
    random, shape = np.random.default_rng(seed), (cases // 20, 20)
    prices = random.lognormal(0, 0.3, (*shape, 3))
    rise = np.diff(prices, axis=1, prepend=prices[:, :1])
    means = -2 * prices - 0.5 * rise - 0.5 * (cause == "loss aversion") * rise.clip(0)
    errors = random.normal(0, 0.5**0.5, prices.shape)
    if cause == "skew":  # of the same mean and variance
        half = (abs(random.normal(size=shape)) - (2 / np.pi) ** 0.5) / (1 - 2 / np.pi) ** 0.5
        errors[..., 0] = 0.1**0.5 * errors[..., 0] + 0.45**0.5 * half
    return panel_of(prices, (means + errors).argmax(axis=2))


def told_apart(options):
    for cases in map(int, options.sizes.split(",")):
        for number, cause in enumerate(["skew", "loss aversion"]):
            rows = []
            for seed in range(options.sets):
                data = asymmetric([number, cases, seed], cause, cases)
                fit = smnp.fit(data, "price + gain(price) + loss(price)", seed=seed, progress=False)
                table = fit.summary()
                clear = (table["lower"] > 0) | (table["upper"] < 0)
                rows.append(
                    [bool(findings(fit).clear), clear["loss_aversion(price)"], fit.converged]
                )
            found = pd.DataFrame(rows, columns=["skew", "loss aversion", "converged"]).sum()
            print(f"{cases} cases with {cause}, of {options.sets}: {found.to_dict()}", flush=True)


def margarine(options):
    table = from_r(
        "data(margarine, package='bayesm'); merge(margarine$choicePrice, margarine$demos)"
    )
    prices = table.filter(regex="^P.*_")
    table["choice"] = prices.columns[table["choice"] - 1]
    data = smnp.ChoiceData.from_wide(
        table, "choice", {"price": {x: x for x in prices}}, panel="hhid"
    )
    for shifted in 2 * [None, "log(Income) + Fam_Size"]:
        given = {"random": "1 + log(price)", "demographics": shifted}
        fit = timed_fit(f"demographics={shifted}", data, "log(price)", "logit", **given)
    size, cases = prices.shape[1], table.index.repeat(prices.shape[1])
    long = pd.DataFrame({"id": table["hhid"].to_numpy()[cases], "y": data.choice[cases] + 1})
    long = long.join(pd.DataFrame(np.tile(np.eye(size, size - 1), (len(table), 1))))
    long["price"] = np.log(data.varying["price"]).ravel()
    long[["z_income", "z_size"]] = np.c_[np.log(table["Income"]), table["Fam_Size"]][cases]
    draws, seconds = in_r("bayesm", long, str(options.sweeps), "0")
    draws = draws[len(draws) // 4 :].reshape(-1, 2, size).mT.reshape(-1, 2 * size)
    found = fit.summary().filter(like="shift[", axis=0)[["mean", "sd"]]
    found = found.assign(bayesm=draws.mean(axis=0), its_sd=draws.std(axis=0))
    print(
        found.assign(gap=(found["mean"] - found["bayesm"]) / found["its_sd"]).round(2).to_string()
    )
    print(f"bayesm took {float(seconds):.0f} s")


if __name__ == "__main__":
    given = arguments(__doc__, only="", panels=50, sets=20, sizes="2000,8000,32000", sweeps=40_000)
    warnings.simplefilter("ignore", smnp.DataWarning)
    run_parts(given, held_out, coverage, told_apart, margarine)
