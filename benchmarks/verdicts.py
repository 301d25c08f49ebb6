"""How often each of an approximate fit's two verdicts passes a poor fit, and fails a good one.

Small fits are set against exact ones. Large ones have no exact fit, so they meet the known truth.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import smnp_jax as smnp

POOR_MEAN, POOR_WIDTH = 0.35, 1.5  # the worst gap in exact sds, and the worst ratio of widths
POOR_COVERAGE = 0.85  # of 95% intervals
FORMULA, ROUGH = "log(price)", {"sampler": "approximate", "progress": False}


def shelf(size, rows, random):
    table = {f"price.p{j:02}": random.lognormal(0, 0.25, rows) for j in range(size)}
    return smnp.ChoiceData.from_wide(pd.DataFrame(table), None, alternatives=[x[6:] for x in table])


def errors(size, random, skew):
    loadings, delta = random.normal(0, 0.5, size), skew * (np.arange(size - 1) == 0)
    relative = loadings[:-1] - loadings[-1]
    sigma = np.outer(relative, relative) + 0.5 + 0.5 * np.eye(size - 1) + np.outer(delta, delta)
    beta = [*(random.normal(0, 0.3, size - 1) - 0.8 * delta), -2.5]
    return {"beta": np.array(beta), "sigma": sigma, "delta": delta}


def answers(fit):
    """Return the shares and the own-price elasticities at the mean prices."""
    shares, slopes = fit.scenario(at="means", points=31), fit.elasticities("price", points=31)
    ends = ("mean", "lower", "upper")
    return pd.DataFrame({x: [*shares[x]["baseline"], *np.diag(slopes[x])] for x in ends})


def near(rough, exact):
    widths = [(x["upper"] - x["lower"]).to_numpy() for x in (rough, exact)]
    gap = np.abs(rough["mean"] - exact["mean"]).to_numpy() / (widths[1] / 3.92)
    return gap.max() < POOR_MEAN and np.abs(np.log(widths[0] / widths[1])).max() < np.log(
        POOR_WIDTH
    )


def small(seed):
    random = np.random.default_rng(seed)
    data, truth = shelf(3, 1000, random), errors(3, random, 1.2 * (seed % 2))
    model, options = "smnp", {}
    if seed % 3 == 2:
        data, model = replace(data, panel=np.arange(1000) // 10), "mnp"
        options, truth["random_covariance"] = {"random": "1"}, [[1, 0.5], [0.5, 1]]
    data = smnp.simulate(data, FORMULA, seed=seed, **truth, **options)
    options["prior"] = smnp.ExchangeablePrior()
    rough = smnp.fit(data, FORMULA, model, **ROUGH, **options)
    exact = smnp.fit(data, FORMULA, model, progress=False, **options)
    return rough, near(rough.summary(), exact.summary()), near(answers(rough), answers(exact))


def large(seed, size=20):
    random = np.random.default_rng(seed)
    data, truth = shelf(size, 3000, random), errors(size, random, 0)
    rough = smnp.fit(
        smnp.simulate(data, FORMULA, seed=seed, **truth), FORMULA, "mnp", factors=1, **ROUGH
    )
    logs = np.log(data.varying["price"].mean(axis=0)) + 0.02 * np.vstack(
        [np.zeros(size), np.eye(size), -np.eye(size)]
    )
    means = truth["beta"][:-1] + truth["beta"][-1] * (logs[:, :-1] - logs[:, -1:])
    shares = np.asarray(smnp.choice_probabilities(means, truth["sigma"]), float)
    slopes = np.diag(np.log(shares[1 : size + 1] / shares[size + 1 :])) / 0.04
    scale = truth["sigma"][0, 0]
    values = [*truth["beta"] / scale**0.5, *np.diag(truth["sigma"])[1:] / scale]

    def covers(table, values):
        return np.mean((table["lower"] < values) & (values < table["upper"])) >= POOR_COVERAGE

    return rough, covers(rough.summary(), values), covers(answers(rough), [*shares[0], *slopes])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", type=int, default=15)
    parser.add_argument("--large", type=int, default=8)
    given, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for make, count in ((large, given.large), (small, given.small)):
        for seed in range(count):
            fit, *good = make(seed)
            passed = fit.converged, fit.predictions_converged
            check = {x[6:]: round(float(y), 2) for x, y in fit._states.items() if "check" in x}
            print(make.__name__, seed, "good", good, "passed", passed, check, flush=True)
            rows += zip(
                [make.__name__] * 2, ("parameters", "predictions"), good, passed, strict=True
            )
    print(
        pd.DataFrame(rows, columns=["data", "verdict", "good", "passed"])
        .value_counts()
        .sort_index()
    )
