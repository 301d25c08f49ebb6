"""Our models beside bayesm's logit and mixed logit (Debian: r-cran-bayesm), on the same cases.

The last fifth of each household's cases is held out. Run it under taskset -c 0. --only names the
data sets, and --electricity is a CSV of that table in R's mlogit. For ketchup it also prints where
Hunts's lost buyers go when its price rises.
"""

import time
import warnings

import numpy as np
import pandas as pd
from common import arguments
from households import ecdat, in_r
from scipy import special

import smnp_jax as smnp
from smnp_jax.data.choices import ids

SWEEPS = {"pooled": "2000", "people": "20000"}
PROMOTIONS = {"Cracker": ["disp", "feat"], "Yogurt": ["feat"], "Catsup": ["disp", "feat"]}


def problem(name, options):
    """Return the data, the variables that are not prices, and the formula."""
    if name == "electricity":
        data = smnp.ChoiceData.from_wide(options.electricity, panel="id")
        return data, list(data.varying), " + ".join(data.varying) + " | 0"
    if name == "ketchup":
        return smnp.datasets.load(name, panel=True), [], "log(price)"
    data = smnp.ChoiceData.from_wide(ecdat(name), panel="id")
    return data, PROMOTIONS[name], " + ".join(["log(price)", *PROMOTIONS[name]])


def regressors(data, others):
    """Return cases by alternatives by terms. Any log price comes first, and intercepts last."""
    columns = [data.varying[x].astype(float) for x in others]
    if "price" in data.varying:
        dummies = np.eye(len(data.alternatives))[:-1, None] + np.zeros((len(data), 1))
        columns = [np.log(data.varying["price"]), *columns, *dummies]
    return np.dstack(columns)


def logit(job, x, who, choice, held):
    """Return the held-out log score, the seconds, and draws of everyone's coefficients."""
    keys = {"id": who[~held], "y": choice[~held] + 1}
    table = pd.DataFrame({key: each.repeat(x.shape[1]) for key, each in keys.items()})
    table = table.join(pd.DataFrame(np.concatenate(x[~held])))
    draws, seconds = in_r(job, table, SWEEPS[job], "0")
    people = who.max() + 1
    own = (
        np.tile(draws, (people, 1, 1)) if job == "pooled" else draws.reshape(people, -1, x.shape[2])
    )
    shares = special.softmax(np.einsum("njk,nsk->njs", x[held], own[who[held]]), axis=1).mean(
        axis=2
    )
    return np.log(shares[np.arange(held.sum()), choice[held]]).mean(), float(seconds), own


def logit_diversion(data, x, own):
    case, place = x[0].copy(), data.alternatives.index("hunts")
    case[:, 0] = np.log(data.varying["price"].mean(axis=0))
    shares = special.softmax(own @ case.T, axis=-1)
    gains = np.delete((own[..., :1] * shares[..., [place]] * shares).mean(axis=(0, 1)), place)
    return dict(zip(np.delete(data.alternatives, place), gains / gains.sum(), strict=True))


def show(name, model, score, seconds, remark, diversion):
    shares = ", ".join(f"{x} {y:.2f}" for x, y in diversion.items())
    print(f"{name:12}{model:18}{score:8.3f}{seconds:6.0f} s  {remark}  {shares}", flush=True)


def compare(name, options):
    data, others, formula = problem(name, options)
    ids.require_order_in_time(data, "This benchmark", "Leave that data set out.")
    who = pd.Series(pd.factorize(data.panel)[0])
    groups = who.groupby(who)
    held = (groups.cumcount(ascending=False) < groups.transform("size") // 5).to_numpy()
    print(f"{name}: {(~held).sum()} cases fitted, and {held.sum()} held out")
    x = regressors(data, others)
    for model, job in {"logit": "pooled", "mixed logit": "people"}.items():
        score, seconds, own = logit(job, x, who.to_numpy(), data.choice, held)
        show(name, model, score, seconds, "", logit_diversion(data, x, own) if not others else {})
    random = formula.partition("|")[0] if "|" in formula else f"1 + {formula}"
    ours = {
        "MNP": {"model": "mnp", "errors": "full"},
        "SMNP": {"model": "smnp", "errors": "full"},
        "MNP, households": {"model": "mnp", "errors": "iid", "random": random},
        "SMNP, households": {"model": "smnp", "errors": "full", "random": random},
    }
    for model, given in ours.items():
        started = time.process_time()
        fit = smnp.fit(
            data.take(~held), formula, prior=smnp.ExchangeablePrior(), progress=False, **given
        )
        seconds, diversion = time.process_time() - started, {}
        if not others:
            diversion = fit.diversion_ratios("price", "means", data=data)["mean"]["hunts"].drop(
                "hunts"
            )
        remark = "converged" if fit.converged else "NOT converged"
        show(name, model, fit.score(data.take(held))["LS"], seconds, remark, dict(diversion))


if __name__ == "__main__":
    given = arguments(__doc__, only="Catsup,Yogurt,Cracker,electricity", electricity="")
    warnings.simplefilter("ignore", smnp.DataWarning)
    for name in given.only.split(","):
        compare(name, given)
