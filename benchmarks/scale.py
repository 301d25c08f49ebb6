"""Measure time and peak memory as the cases and the alternatives grow, for SMNP.

Each size runs in a process of its own. --sizes takes CASESxALTERNATIVES, with commas between.
At a million cases, float32 is checked against float64 too.
"""

import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
from common import arguments, synthetic, worst

import smnp_jax as smnp


def describe(fit):
    settings, (ess, r_hat) = fit._settings, worst(fit)
    steps = settings.warmup + fit.posterior.sizes["draw"] * settings.thin
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return (
        f"{fit.sampler}: compile {fit.timing['compile']:.0f} s, run {fit.timing['sampling']:.0f} s "
        f"for {settings.chains} chains of {steps} steps, ESS {ess:.0f}, R-hat {r_hat:.3f}, "
        f"converged {fit.converged}, peak {peak:.2f} GiB"
    )


def precision(fit, steps=5):
    """Go on from one state with the same random numbers in both precisions."""
    double = replace(fit, _settings=replace(fit._settings, precision="float64"))
    runs = [x.extend(steps, progress=False) for x in (fit, double)]
    rates = [x.sample_stats["acceptance"][:, -steps:].to_numpy() for x in runs]
    densities = [x.sample_stats["log_density"][:, -steps:].to_numpy() for x in runs]
    beta = [
        x.posterior["beta"][:, -steps:] / fit.posterior["beta"].std(["chain", "draw"]) for x in runs
    ]
    print(
        f"  float32 and float64: acceptance {rates[0].mean():.4f} and {rates[1].mean():.4f}, "
        f"largest gap {np.abs(rates[0] - rates[1]).max():.4f};"
    )
    print(
        f"  paired draws differ by a median {float(abs(beta[0] - beta[1]).median()):.4f} sd, and "
        f"log densities vary by {np.std(densities[0] - densities[1]):.4f}"
    )


def measure(rows, alternatives, seconds):
    warnings.simplefilter("ignore", smnp.ConvergenceWarning)
    data, options = synthetic(rows, alternatives), {"chains": 2, "progress": False}
    print(f"{rows:,} cases, {alternatives} alternatives")
    brief = rows * alternatives >= 200_000  # too slow to run long enough for a useful ESS
    for sampler, warmup in (("gibbs", 100), ("collapsed", 30 if brief else 100)):
        budget = {"max_seconds": seconds, "draws": 10**5, "thin": 1 if brief else 20}
        budget = budget if sampler == "gibbs" else {"draws": 8 if brief else 80}
        fit = smnp.fit(data, "log(price)", sampler=sampler, warmup=warmup, **budget, **options)
        more = 50 if sampler == "gibbs" else 6 if brief else 20
        longer = fit.extend(more, progress=False)
        step = (longer.timing["sampling"] - fit.timing["sampling"]) / more / fit._settings.thin
        stats = {
            name: round(float(x.mean()), 1)
            for name, x in longer.sample_stats.items()
            if name in ("leaps", "points")
        }
        print(f"  {step * 1e3:.2f} ms a step {stats}. {describe(longer)}", flush=True)
    if rows >= 10**6:
        started = time.perf_counter()
        longer.predict(draws=10)
        print(
            f"  predicting from 10 draws: {time.perf_counter() - started:.0f} s. "
            f"{describe(longer)}",
            flush=True,
        )
        precision(longer)


if __name__ == "__main__":
    options = arguments(
        __doc__, sizes="10000x4,100000x4,1000000x4,10000x3,10000x6,10000x10,10000x20", seconds=5.0
    )
    for size in options.sizes.split(","):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(measure, *map(int, size.split("x")), options.seconds).result()
