"""A conjoint study's wait: the fit, one scenario of 20 products, and 10 products out of 200."""

import time
import warnings

import numpy as np
import pandas as pd
from common import arguments
from households import conjoint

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


if __name__ == "__main__":
    arguments(__doc__)
    warnings.simplefilter("ignore", smnp.DataWarning)
    waits()
