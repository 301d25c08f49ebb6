"""Time our samplers beside R's MNP and bayesm, in one run on the same cores.

It needs Linux, and R with both packages (Debian: r-cran-mnp and r-cran-bayesm).
"""

import multiprocessing
import os
import subprocess
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from common import arguments, detergent, worst
from matplotlib.figure import Figure

import smnp_jax as smnp
from smnp_jax.inference.chains import diagnose

CORES = sorted(os.sched_getaffinity(0))[:2]


def run_r(package, sweeps, chains):
    """Run one chain on each of `chains` cores. Return the seconds and the draws."""
    script, thin = Path(__file__).with_name("peers.R"), max(sweeps // 10_000, 1)
    with tempfile.TemporaryDirectory() as folder:
        commands = [
            [
                "taskset",
                "-c",
                core,
                "Rscript",
                script,
                package,
                sweeps,
                thin,
                core,
                f"{folder}/{core}",
            ]
            for core in CORES[:chains]
        ]
        processes = [
            subprocess.Popen(list(map(str, x)), stdout=subprocess.PIPE, text=True) for x in commands
        ]
        seconds = max(float(process.communicate()[0].split()[-1]) for process in processes)
        return seconds, np.array([np.loadtxt(command[-1]) for command in commands])


def sweep_seconds(data):
    """Return the time of one SMNP sweep, as `fit` runs them, with a chain on each core."""
    warnings.simplefilter("ignore", smnp.ConvergenceWarning)
    chains = len(os.sched_getaffinity(0))
    options = {
        "sampler": "gibbs",
        "chains": chains,
        "warmup": 0,
        "draws": 200,
        "thin": 100,
        "progress": False,
    }
    return (
        min(smnp.fit(data, "log(price)", **options).timing["sampling"] for _ in range(3))
        / 20_000
        / chains
    )


def on_cores(cores, function, *inputs):
    """Call a function in a process that has only ever seen these cores."""
    everything = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(function, *inputs).result()
    finally:
        os.sched_setaffinity(0, everything)


def efficiency(name, seconds, ess, r_hat, compiling=0.0):
    print(
        f"{name:32} {ess / seconds:8.3f} ESS/s: ESS {ess:.0f}, R-hat {r_hat:.3f}, {seconds:.0f} s "
        f"(+{compiling:.0f} s compiling)",
        flush=True,
    )
    return ess / seconds


def ours(name, data, model, **options):
    fit = smnp.fit(data, "log(price)", model, progress=False, **options)
    return efficiency(name, fit.timing["sampling"], *worst(fit), fit.timing["compile"])


def plot(rates, path):
    figure = Figure(figsize=(6.5, 1.9), layout="constrained")
    ax = figure.subplots()
    ax.bar_label(
        ax.barh(list(rates), list(rates.values()), color=["0.6", "0.6", "#0072B2"]),
        fmt="%.3g",
        padding=3,
    )
    ax.set_xlabel("effective draws a second, worst parameter (detergent, MNP, two cores)")
    ax.spines[["top", "right"]].set_visible(False)
    ax.margins(x=0.08)
    figure.savefig(path, dpi=130)


def main():
    options = arguments(__doc__, seconds=180.0, plot="", sweeps_only=False)
    os.sched_setaffinity(0, CORES)
    data = detergent(options.detergent)
    peers = {
        name: min(run_r(name, 1000, 1)[0] for _ in range(3)) / 1000 for name in ("MNP", "bayesm")
    }
    one, two = (on_cores(CORES[:count], sweep_seconds, data) for count in (1, 2))
    for name, seconds in (peers | {"ours, SMNP": one}).items():
        print(f"{name:32} {seconds * 1e6:8.0f} µs a sweep on one core")
    print(
        f"Our sweep is {peers['MNP'] / one:.1f} times as fast as MNP's. Two cores give "
        f"{one / two:.2f} times one.",
        flush=True,
    )
    if options.sweeps_only:
        return
    rates = {}
    for name in ("bayesm", "MNP"):
        seconds, draws = run_r(name, int(options.seconds / peers[name]), 2)
        found = diagnose(draws[:, draws.shape[1] // 10 :])
        # The peers' burn-in is free, and our warm-up is not.
        rates[f"R {name}"] = efficiency(
            f"detergent MNP, R {name}", 0.9 * seconds, found["ess_bulk"].min(), found["r_hat"].max()
        )
    best = max(rates.values())
    rates["smnp-jax"] = ours("detergent MNP, collapsed", data, "mnp", draws=2000)
    print(f"That is {rates['smnp-jax'] / best:.0f} times the better peer.")
    ketchup = smnp.datasets.load("ketchup")
    slow = ours(
        "ketchup SMNP, Gibbs",
        ketchup,
        "smnp",
        sampler="gibbs",
        chains=2,
        thin=50,
        draws=10**5,
        max_seconds=options.seconds,
    )
    print(
        f"That is {ours('ketchup SMNP, collapsed', ketchup, 'smnp', draws=600) / slow:.0f} times "
        "our Gibbs sampler."
    )
    if options.plot:
        plot(rates, options.plot)


if __name__ == "__main__":
    main()
