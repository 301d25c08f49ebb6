"""Reproduce the figures and tables of Looi, Loaiza-Maya and Nibbering, into the folder --out.

--quick runs a few short splits and fits. --paper-protocol uses the paper's sampler, start and
1,000,000 sweeps, which takes days on a CPU. Every run is checkpointed, so the same command resumes.
--only takes some of figure1, simulations, applications, table2, orders and assumptions, with commas
between. --data takes some of detergent, ketchup and detergent_log, for applications, and the first
two of them for table2.
"""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import replicate_figures as figures
from common import arguments, detergent

import smnp_jax as smnp
from smnp_jax.analysis.scores import case_scores, pointwise
from smnp_jax.analysis.significance import p_value

SIGMA = [[1, 1.04], [1.04, 1.79]]
DESIGNS = {  # δ and the slope on log price
    "skewed": ([0.8, 1.3], -0.3),
    "symmetric": ([0.0, 0.0], -0.3),
    "steep": ([0.8, 1.3], -1.0),  # not in the paper: δ is weakly identified at a slope of -0.3
}
PAPER = {
    "sampler": "gibbs",
    "start": "paper",
    "chains": 1,
    "warmup": 500_000,
    "thin": 50,
    "draws": 10_000,
}
QUICK = {"chains": 2, "warmup": 60, "draws": 60}
STUDIES = ("detergent", "ketchup")
FLOOR = 1e-4


def fit_both(out, name, data, formula, options):
    fits = {}
    for model in ("MNP", "SMNP"):
        checkpoint = out / f"{name}_{model.lower()}.checkpoint"
        fits[model] = smnp.fit(data, formula, model.lower(), checkpoint=checkpoint, **options)
        fits[model].save(checkpoint.with_suffix(".nc"))
        print(f"\n{name}\n{fits[model].summary()}", flush=True)
    return fits


def simulations(out, options):
    """Table 1 and its figures."""
    prices = np.random.default_rng(0).lognormal(size=(3, 20_000))
    variables = smnp.ChoiceData.from_wide(
        {f"p{j + 1}": x for j, x in enumerate(prices)}, None, {"price": "p{alt}"}
    )
    for name, (delta, slope) in DESIGNS.items():
        data = smnp.simulate(
            variables, "log(price)", beta=[-0.5, -0.8, slope], sigma=SIGMA, delta=delta
        )

        def oracle(price, delta=delta, slope=slope):
            mean = np.array([-0.5, -0.8]) + slope * np.log(price[:, :2] / price[:, 2:])
            return np.asarray(smnp.choice_probabilities(mean, SIGMA, delta, log=True), float)

        halves = {"in": data.take(slice(10_000)), "out": data.take(slice(10_000, None))}
        fits, table = fit_both(out, name, halves["in"], "log(price)", options), {}
        for sample, half in halves.items():
            truth = pointwise(oracle(half.varying["price"]), half.choice, None)
            for model, fit in fits.items():
                scores = case_scores(fit, half, None)
                table[sample, model], table[sample, f"p {model}"] = (
                    scores.mean(),
                    p_value(scores.to_numpy() - truth),
                )
            table[sample, "oracle"] = truth.mean(axis=0)
        text = pd.DataFrame(table).round(4).to_string()
        (out / f"table1_{name}.txt").write_text(text + "\n")
        print(f"\nTable 1, {name}. p tests each model against the oracle.\n{text}", flush=True)
        figures.simulation(fits, delta, oracle).savefig(out / f"simulation_{name}.png")


def applications(out, cases, options):
    """The figures of δ, probabilities and elasticities, on the full data."""
    for name, (data, formula) in cases.items():
        fits = fit_both(out, name, data, formula, options)
        print(smnp.compare(fits, floor=FLOOR), fits["SMNP"].skewness(), sep="\n")
        priced, shown = (
            ("hunts", ["delmonte", "stb"])
            if name == "ketchup"
            else ("EraPlus", ["EraPlus", "Solo"])
        )
        for model, fit in fits.items():
            found = fit.elasticities("price", at={}).xs(priced, axis=1, level=1).loc[shown]
            print(
                f"{model}: exact LS {fit.score()['LS']:.4f}. Elasticities in the price of "
                f"{priced}:\n{found.round(2)}",
                flush=True,
            )
        figures.application(fits, priced, shown).savefig(out / f"{name}.png")


def orders(out, options):
    """Ketchup under the paper's prior, with each brand but the base first in turn."""
    data = smnp.datasets.load("ketchup")
    for first in data.alternatives[:-1]:
        names = sorted(data.alternatives, key=lambda name: name != first)
        places = [data.alternatives.index(name) for name in names]
        moved = replace(
            data,
            alternatives=tuple(names),
            choice=np.argsort(places)[data.choice],
            varying={name: x[:, places] for name, x in data.varying.items()},
        )
        fit = smnp.fit(moved, "log(price)", checkpoint=out / f"{first}.checkpoint", **options)
        own = fit.elasticities("price", at={})["mean"].loc["hunts", "hunts"]
        print(f"\n{first} first\n{fit.summary()}\nLS {fit.score()['LS']:.4f}")
        print(f"Hunts's own elasticity is {own:.2f}.", flush=True)


def assumptions(out, soap, options):
    """Every pair's skewness under the exchangeable prior, and with households too."""
    cases = {
        "ketchup": (smnp.datasets.load("ketchup"), "log(price)", None),
        "households": (smnp.datasets.load("ketchup", panel=True), "log(price)", "1 + log(price)"),
        "detergent": (soap, "price", None),
    }
    for name, (data, formula, random) in cases.items():
        checkpoint, prior = out / f"{name}_exchangeable.checkpoint", smnp.ExchangeablePrior()
        fit = smnp.fit(data, formula, prior=prior, random=random, checkpoint=checkpoint, **options)
        chances = fit.pairwise_skewness()["p_positive"].round(3)
        print(f"\n{name}\n{fit.summary().headline}\nP(skewed right)\n{chances}", flush=True)


def table2(out, cases, options, splits):
    """Table 2. Each split runs until its scores have converged, unless `options` fix its length."""
    for name in filter(cases.get, STUDIES):
        started, checkpoint = time.process_time(), out / f"{name}_study.checkpoint"
        (data, formula), settings = cases[name], options or {"until": "scores"}
        study = smnp.split_study(
            data, formula, splits=splits, floor=FLOOR, checkpoint=checkpoint, **settings
        )
        study.save(checkpoint.with_suffix(".nc"))
        draws = study.diagnostics["draws"].groupby("model").agg(["median", "max"])
        print(
            f"\n{name}, {(time.process_time() - started) / 60:.1f} core-minutes\n{study}\n{draws}"
        )
        (out / f"table2_{name}.md").write_text(study.to_markdown(), "utf-8")
        (out / f"table2_{name}.tex").write_text(study.to_latex(), "utf-8")


def main():
    options = arguments(
        __doc__,
        out="results",
        quick=False,
        paper_protocol=False,
        only="figure1,simulations,applications,table2,orders,assumptions",
        data="detergent,ketchup,detergent_log",
    )
    mode = "quick" if options.quick else "paper" if options.paper_protocol else "full"
    (out := Path(options.out) / mode).mkdir(parents=True, exist_ok=True)
    fitting = {"quick": QUICK, "paper": PAPER, "full": {}}[mode]
    parts = options.only.split(",")
    if "figure1" in parts:
        figures.asymmetry().savefig(out / "figure1.png")
    if "simulations" in parts:
        simulations(out, fitting)
    if "orders" in parts:
        orders(out, fitting)
    if "assumptions" in parts:  # the paper's sampler cannot take these
        assumptions(out, detergent(options.detergent), QUICK if options.quick else {})
    if {"applications", "table2"} & set(parts):
        soap = detergent(options.detergent)
        cases = {
            "detergent": (soap, "price"),
            "ketchup": (smnp.datasets.load("ketchup"), "log(price)"),
            "detergent_log": (soap, "log(price)"),
        }
        cases = {name: cases[name] for name in options.data.split(",")}
        if "applications" in parts:
            applications(out, cases, fitting)
        if "table2" in parts:
            table2(out, cases, fitting, 4 if options.quick else 300)


if __name__ == "__main__":
    main()
