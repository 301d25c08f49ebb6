"""Fits of many alternatives. Memory is the process's peak, so run one part at a time.

--only takes these, with commas between:
  margarine  exact fits of 10 products. --margarine is a CSV of choicePrice in R's bayesm.
  twenty     exact fits of 20 simulated alternatives. --seconds replaces the default budget.
  thirty     factors: 30 simulated alternatives, two factors, two skewed
  hundred    likewise, with 100 alternatives and 100,000 cases
  million    likewise, with a million cases among 20 alternatives
  regions    factors: 57 regions. --regions is a CSV of JapaneseFDI in R's mlogit.
"""

import resource
import time
import warnings

import numpy as np
import pandas as pd
from common import arguments, synthetic, worst
from scipy import optimize, special, stats

import smnp_jax as smnp

FACTORS = {"factors": 2, "sampler": "approximate", "progress": False}
SIZES = {"thirty": (10**4, 30, 5000), "hundred": (10**5, 100, 2000), "million": (10**6, 20, 5000)}


def exact(data, options):
    for model in options.models.split(","):
        started = time.perf_counter()
        given = {"prior": smnp.ExchangeablePrior(), "max_seconds": options.seconds or None}
        fit = smnp.fit(data, "log(price)", model, **given, progress=False)
        seconds, (ess, rhat) = time.perf_counter() - started, worst(fit)
        print(f"{model}: converged {fit.converged}, with ESS {ess:.0f} and R-hat {rhat:.3f}.")
        print(f"{seconds:.0f} s, of which {fit.timing['compile']:.0f} compiling.")
        print(fit.summary().headline, fit.timing, flush=True)


def margarine(options):
    names = [x[1:] for x in pd.read_csv(options.margarine).columns if x.startswith("P")]
    codes = dict(enumerate(names, 1))
    exact(
        smnp.ChoiceData.from_wide(options.margarine, varying={"price": "P{alt}"}, codes=codes),
        options,
    )


def twenty(options):
    exact(synthetic(5000, 20), options)


def category(rows, size, seed=0):
    """Return data with two factors and two skewed alternatives, and the true parameters."""
    random = np.random.default_rng(size)
    loadings, skew = random.normal(0, 0.5, (size, 2)), 1.5 * (np.arange(size - 1) < 2)
    relative, means = loadings[:-1] - loadings[-1], random.normal(0, 0.4, size - 1)
    sigma = relative @ relative.T + 0.5 + 0.5 * np.eye(size - 1) + np.outer(skew, skew)
    truth = {"beta": np.array([*(means - 0.8 * skew), -2.5]), "sigma": sigma, "delta": skew}
    prices = np.random.default_rng(seed).lognormal(0, 0.3, (size, rows))
    data = smnp.ChoiceData.from_wide(
        {f"p{j}": x for j, x in enumerate(prices)}, None, {"price": "p{alt}"}
    )
    return smnp.simulate(data, "log(price)", **truth, seed=seed), truth | {"loadings": relative}


def true_score(data, truth):
    """Integrate on Sobol points, which shares no code with the package."""
    z = special.ndtri(stats.qmc.Sobol(4, seed=0).random_base2(13))
    means = np.append(truth["beta"][:-1], 0) + truth["beta"][-1] * np.log(data.varying["price"])
    common = z[:, 1:3] @ truth["loadings"].T + np.abs(z[:, 3:]) * truth["delta"]
    common, own, logs = np.pad(common, ((0, 0), (0, 1))) / 0.5**0.5, z[:, :1], []
    for mean, choice in zip(means / 0.5**0.5, data.choice, strict=True):
        shared = mean + common
        rivals = np.delete(shared, choice, axis=1)
        logs.append(np.log(special.ndtr(shared[:, [choice]] + own - rivals).prod(axis=1).mean()))
    return np.mean(logs)


def at_size(rows, size, held):
    (data, truth), test = category(rows, size), category(held, size, 1)[0]
    fit = smnp.fit(data, "log(price)", **FACTORS)
    table, scale = fit.summary(), truth["sigma"][0, 0] ** 0.5
    true = [truth["beta"] / scale, truth["delta"] / scale, np.diag(truth["sigma"])[1:] / scale**2]
    table = table.assign(truth=np.concatenate(true)).eval("z = (mean - truth) / sd")
    covered = ((table["lower"] < table["truth"]) & (table["truth"] < table["upper"])).mean()
    print(
        f"{rows:,} cases of {size}: {fit.timing['sampling']:.0f} s. {fit.summary().headline}\n"
        f"{covered:.0%} of the intervals hold the truth. The errors' root mean square is "
        f"{(table['z'] ** 2).mean() ** 0.5:.1f} sd, and the largest "
        f"{(table['mean'] - table['truth']).abs().max():.3f}."
    )
    print(table.iloc[size - 1 : size + 3].to_string(), flush=True)
    started, score = time.perf_counter(), fit.score(test)["LS"]
    seconds = time.perf_counter() - started
    print(f"Log score of {held:,} others {score:.4f}, in {seconds:.0f} s.")
    print(f"The truth's is {true_score(test, truth):.4f}.", flush=True)
    started, count = time.perf_counter(), len(fit.predict(data.take(slice(10**5)), draws=10))
    print(f"Predicting {count:,} with 10 draws: {time.perf_counter() - started:.0f} s.")
    print(f"Peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GiB.")


def regions(options):
    data = smnp.ChoiceData.from_long(options.regions, "firm", "region")
    formula = "log(wage) + unemp + elig + log(area) + log(gdp)"
    formula += " + log1p(domind) + log1p(japind) + network | 0"
    test = np.random.default_rng(0).permutation(len(data)) % 5 == 0
    fit = smnp.fit(data.take(~test), formula, **FACTORS)
    v = data.varying
    columns = [np.log(v["wage"]), v["unemp"], v["elig"], np.log(v["area"]), np.log(v["gdp"])]
    x = np.stack([*columns, np.log1p(v["domind"]), np.log1p(v["japind"]), v["network"]], axis=2)
    offered = True if data.available is None else data.available

    def logit(beta, rows):
        logs = special.log_softmax(np.where(offered, x @ beta, -np.inf), axis=1)
        return logs[np.arange(len(x)), data.choice][rows].mean()

    beta = optimize.minimize(lambda beta: -logit(beta, ~test), np.zeros(x.shape[2])).x
    print(
        f"{fit.timing['sampling']:.0f} s. Log score {fit.score(data.take(test))['LS']:.3f}, "
        f"and a conditional logit's {logit(beta, test):.3f}.\n{fit.summary().headline}"
    )


if __name__ == "__main__":
    options = arguments(
        __doc__, only="thirty", models="mnp,smnp", regions="", margarine="", seconds=0
    )
    warnings.simplefilter("ignore", smnp.DataWarning)
    parts = {x.__name__: x for x in (margarine, twenty, regions)}
    for name in options.only.split(","):
        if name in SIZES:
            at_size(*SIZES[name])
        else:
            parts[name](options)
