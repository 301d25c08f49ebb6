"""Our logits beside our probits, and beside peers. Run it under taskset -c 0.

--only takes these, with commas between. bayesm is Debian's r-cran-bayesm, and xlogit is on PyPI.
  scores      six models on the --data named, with the last fifth of each household's cases held
              out, and bayesm's two logits as a check. --electricity is a CSV of that table in R's
              mlogit. Ketchup's rows are not in order of time, so a fifth of its households is held
              out, and are scored as strangers.
  last_two    our mixed logit and bayesm's on electricity, holding out everyone's last two tasks
  xlogit      the whole wait for a mixed logit on Yogurt, beside xlogit's with 1,000 draws
  nevo        Nevo's cereal, beside two-stage least squares. --nevo is pyblp's nevo_products.csv.
"""

import time
import warnings

import numpy as np
import pandas as pd
from common import arguments, run_parts, timed_fit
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


def households(data):
    return pd.Series(pd.factorize(data.panel)[0]).pipe(lambda who: who.groupby(who))


def by_bayesm(job, data, others, held):
    """Print its held-out log score and its seconds."""
    x, who = regressors(data, others), pd.factorize(data.panel)[0]
    keys = {"id": who[~held], "y": data.choice[~held] + 1}
    table = pd.DataFrame({key: each.repeat(x.shape[1]) for key, each in keys.items()})
    table = table.join(pd.DataFrame(np.concatenate(x[~held])))
    draws, seconds = in_r(job, table, SWEEPS[job], "0")
    own = (
        draws[None] if job == "pooled" else draws.reshape(who.max() + 1, -1, x.shape[2])[who[held]]
    )
    shares = special.softmax(x[held] @ own.mT, axis=1).mean(axis=2)
    score = np.log(shares[np.arange(held.sum()), data.choice[held]]).mean()
    print(f"  {'bayesm, ' + job:18}{score:8.3f}{float(seconds):6.0f} s", flush=True)


def by_us(model, given, data, formula, held):
    started = time.process_time()
    fit = smnp.fit(
        data.take(~held), formula, prior=smnp.ExchangeablePrior(), progress=False, **given
    )
    seconds, score = time.process_time() - started, fit.score(data.take(held))["LS"]
    print(f"  {model:18}{score:8.3f}{seconds:6.0f} s, converged {fit.converged}", flush=True)


def models(formula):
    random = formula.partition("|")[0] if "|" in formula else f"1 + {formula}"
    return {
        "logit": {"model": "logit"},
        "MNP": {"model": "mnp", "errors": "full"},
        "SMNP": {"model": "smnp", "errors": "full"},
        "mixed logit": {"model": "logit", "random": random},
        "MNP, households": {"model": "mnp", "errors": "iid", "random": random},
        "SMNP, households": {"model": "smnp", "errors": "full", "random": random},
    }


def scores(options):
    for name in options.data.split(","):
        data, others, formula = problem(name, options)
        each, strangers = households(data), name == "ketchup"
        if strangers:
            held = each.ngroup().to_numpy() % 5 == 0
        else:
            ids.require_order_in_time(data, "This benchmark", "Leave that data set out.")
            held = (each.cumcount(ascending=False) < each.transform("size") // 5).to_numpy()
        print(f"{name}: {(~held).sum()} cases fitted, and {held.sum()} held out")
        for job in ["pooled"] if strangers else SWEEPS:
            by_bayesm(job, data, others, held)
        for model, given in models(formula).items():
            by_us(model, given, data, formula, held)


def last_two(options):
    data, others, formula = problem("electricity", options)
    held = households(data).cumcount(ascending=False).to_numpy() < 2
    by_bayesm("people", data, others, held)
    by_us("mixed logit", models(formula)["mixed logit"], data, formula, held)


def xlogit(options):
    """xlogit's random coefficients are independent, so ours are too."""
    from xlogit import MixedLogit

    data, terms = problem("Yogurt", options)[0], ["price", "feat"]
    size, names = len(data.alternatives), [*terms, *data.alternatives[:-1]]
    x = np.dstack(
        [*(data.varying[k] for k in terms), np.tile(np.eye(size, size - 1), (len(data), 1, 1))]
    )
    for name in ("ours, with any compiling", "ours, compiled"):
        fit = timed_fit(
            name, data, "price + feat", "logit", random="1 + price + feat", correlated=False
        )
    print(fit.summary()[["mean", "sd"]].round(2))
    started, peer = time.process_time(), MixedLogit()
    peer.fit(
        np.concatenate(x),
        np.eye(size)[data.choice].ravel(),
        names,
        alts=np.tile(np.arange(size), len(data)),
        ids=np.arange(len(data)).repeat(size),
        panels=pd.factorize(data.panel)[0].repeat(size),
        randvars=dict.fromkeys(names, "n"),
        n_draws=1000,
        verbose=0,
    )
    print(f"xlogit: converged {peer.convergence}, {time.process_time() - started:.0f} s")
    print(pd.Series(peer.coeff_, peer.coeff_names).round(2))


def nevo(options):
    table = pd.read_csv(options.nevo)
    costs = table.filter(like="demand_instruments")
    layout = {"shares": "shares", "outside": "none"}
    data = smnp.ChoiceData.from_long(table, "market_ids", "product_ids", **layout)
    fit = timed_fit(
        "ours", data, "prices", "logit", shocks=True, instruments={"prices": " + ".join(costs)}
    )
    print(fit.summary().loc["prices", ["mean", "sd"]].round(2).to_dict())
    odds = table["shares"] / (1 - table.groupby("market_ids")["shares"].transform("sum"))
    columns = costs.assign(prices=table["prices"], y=np.log(odds))
    within = columns - columns.groupby(table["product_ids"]).transform("mean")
    fitted = within[[*costs]] @ np.linalg.lstsq(within[[*costs]], within["prices"])[0]
    print(f"two-stage least squares: {fitted @ within['y'] / (fitted @ within['prices']):.2f}")


if __name__ == "__main__":
    public = "Catsup,Yogurt,Cracker,electricity,ketchup"
    given = arguments(__doc__, only="", data=public, electricity="", nevo="")
    warnings.simplefilter("ignore", smnp.DataWarning)
    run_parts(given, scores, last_two, xlogit, nevo)
