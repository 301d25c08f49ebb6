"""A conjoint study's wait: the fit, one scenario of 20 products, and 10 products out of 200.

With --electricity, a CSV of that table in R's mlogit, also the log score on each person's last two
tasks, beside bayesm's hierarchical logit (Debian: r-cran-bayesm).
"""

import time
import warnings

import numpy as np
import pandas as pd
from common import arguments
from households import conjoint, in_r

import smnp_jax as smnp


def seconds(call):
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def waits():
    data, x = conjoint()
    terms, random = " + ".join(data.varying), np.random.default_rng(1)
    fit = smnp.fit(data, f"{terms} | 0", "mnp", random=terms, errors="iid", progress=False)
    print("fit:", fit.converged, fit.timing, flush=True)
    shelf = pd.DataFrame(random.permutation(np.concatenate(x))[:220], columns=list(data.varying))
    market = pd.DataFrame([{f"{k}.{j + 1}": shelf[k][j] for j in range(20) for k in shelf}])

    def scenario():
        fit.scenario({"xa": {"1": lambda p: 0.9 * p}}, data=market)

    print(f"one scenario: {min(seconds(scenario), seconds(scenario)):.1f} s", flush=True)
    print(f"10 of 200: {seconds(lambda: fit.best_assortment(shelf[20:], 10)):.1f} s", flush=True)


def electricity(path):
    data = smnp.ChoiceData.from_wide(path, panel="id")
    who, terms = pd.factorize(data.panel)[0], " + ".join(data.varying)
    held = pd.Series(who).groupby(who).cumcount(ascending=False).to_numpy() < 2
    fit = smnp.fit(
        data.take(~held), f"{terms} | 0", "mnp", random=terms, errors="iid", progress=False
    )
    print("ours:", fit.converged, fit.timing, fit.score(data.take(held))["LS"], flush=True)
    x = np.dstack([*data.varying.values()])
    ids = {"id": who[~held], "y": data.choice[~held] + 1}
    table = pd.DataFrame({key: each.repeat(x.shape[1]) for key, each in ids.items()})
    own = in_r("people", table.join(pd.DataFrame(np.concatenate(x[~held]))), "10000", "0")[0]
    own = own.reshape(who.max() + 1, -1, x.shape[2])[who[held]]
    odds = np.exp(np.einsum("njk,nsk->njs", x[held], own))
    shares = (odds / odds.sum(axis=1, keepdims=True)).mean(axis=2)
    print("bayesm:", np.log(shares[np.arange(held.sum()), data.choice[held]]).mean())


if __name__ == "__main__":
    options = arguments(__doc__, electricity="")
    warnings.simplefilter("ignore", smnp.DataWarning)
    electricity(options.electricity) if options.electricity else waits()
