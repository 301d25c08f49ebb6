"""How often each printed test rejects at 5% when the models predict equally well.

For compare, two formulas each leave out one of two equally important variables. For studies, which
set MNP against SMNP, the errors are symmetric, so SMNP has nothing to find.
"""

import warnings
from collections import defaultdict
from dataclasses import replace

import numpy as np
from common import arguments

import smnp_jax as smnp
from smnp_jax.analysis.significance import p_value

BRIEF = {"sampler": "gibbs", "chains": 1, "warmup": 200, "draws": 60, "thin": 5, "progress": False}


def choices(random, rows, cases=1):
    """Three alternatives. A household of several `cases` weighs x against z in its own way."""
    x, z, errors = random.normal(size=(3, rows, 3))
    who = np.arange(rows) // cases
    lean = random.normal(0, 0.6 * (cases > 1), rows)[who, None]
    table = {f"{name}.{j}": each[:, j] for name, each in (("x", x), ("z", z)) for j in range(3)}
    best = ((0.6 + lean) * x + (0.6 - lean) * z + errors).argmax(axis=1)
    return smnp.ChoiceData.from_wide(
        table | {"choice": best, "id": who}, panel="id" if cases > 1 else None
    )


def one(random, seed):
    train, test, panel = choices(random, 1000), choices(random, 300), choices(random, 600, 10)
    fits = {name: smnp.fit(train, name, "mnp", seed=seed, **BRIEF) for name in "xz"}
    inside = smnp.compare(fits)
    yield "compare, in sample", inside.loc["LS", "p_gw"]
    yield "compare, PSIS-LOO", abs(inside.loo["gain"]["z"]) < 2 * inside.loo["gain_se"]["z"]
    yield "compare, new cases", smnp.compare(fits, test).loc["LS", "p_gw"]
    yield "compare, a new panel, clustered", smnp.compare(fits, panel).loc["LS", "p_gw"]
    yield (
        "compare, the same without panel=",
        smnp.compare(fits, replace(panel, panel=None)).loc["LS", "p_gw"],
    )
    nested = {x: smnp.fit(test, "x + z", x, seed=seed, **BRIEF) for x in ("mnp", "smnp")}
    yield "compare, MNP and SMNP in sample", smnp.compare(nested).loc["LS", "p_gw"]
    row = smnp.split_study(test, "x + z", splits=12, seed=seed, **BRIEF).table().loc["LS"]
    yield "study, p_gw in sample", row["in-sample", "p_gw"]
    yield "study, p_gw out of sample", row["out-of-sample", "p_gw"]
    yield "study, p_corrected out of sample", row["out-of-sample", "p_corrected"]
    row = smnp.split_study(test, "x + z", splits=1, seed=seed, **BRIEF).table().loc["LS"]
    yield "study of one split, p_corrected", row["out-of-sample", "p_corrected"]


if __name__ == "__main__":
    options, rejected = arguments(__doc__, datasets=100), defaultdict(list)
    warnings.simplefilter("ignore")
    for seed in range(options.datasets):
        for name, p in one(np.random.default_rng(seed), seed):
            rejected[name].append(p < 0.05)
    for name, each in rejected.items():
        print(f"{name:36}{np.mean(each):.0%} of {len(each)}")
    # A simulation study's data sets are independent, so its test is of a plain mean.
    differences = np.random.default_rng(0).normal(size=(100, 10_000))
    print(f"{'simulation study, p_gw':36}{np.mean(p_value(differences) < 0.05):.1%} of 10,000")
