"""Measure time and peak memory as the cases and the alternatives grow, for SMNP.

Each size runs in a process of its own. --sizes takes CASESxALTERNATIVES, with commas between.
From --check cases up, it predicts too, and checks float32 against float64. Pin it to one core,
as in `taskset -c 0 python benchmarks/scale.py`, so that times are those of one chain.
"""

import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import jax
import numpy as np
from common import arguments, compiled, synthetic

import smnp_jax as smnp
from smnp_jax.data.design.preparation import raw_design
from smnp_jax.inference.problem import standardised
from smnp_jax.model.integration.lattice import lattice
from smnp_jax.model.posterior import posterior_of
from smnp_jax.model.posterior.base import Integration, Point


def describe(fit):
    settings = fit._settings
    steps = settings.warmup + fit.posterior.sizes["draw"] * settings.thin
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return (
        f"{fit.sampler}: compile {fit.timing['compile']:.0f} s, run {fit.timing['sampling']:.0f} s "
        f"for {settings.chains} chains of {steps} steps, peak {peak:.2f} GiB"
    )


def precision(fit, steps=6, places=10):
    """Compare float32 with float64: the density about the mode, then steps from one state."""
    design, states = raw_design(fit._regressors, fit.data), fit._states
    centre, factor = (
        states[f"states.tuning.modes.{name}"][0, 0, 0] for name in ("centre", "factor")
    )
    positions = centre + np.random.default_rng(0).normal(size=(places, len(centre))) @ factor.T
    order, shift = (states[f"states.{name}"][0, 0] for name in ("order", "shift"))
    design = design.padded(order.shape[1])
    rule, values = lattice(int(states["states.tuning.rule.size"][0, 0]), len(shift)), []

    def evaluate(positions, target, *rest):
        values = jax.lax.map(
            lambda x: posterior_of(*target).evaluate(Point(x), Integration(*rest)), positions
        )
        return values.log_density, values.gradient.position

    with jax.enable_x64(True):
        for dtype in ("float32", "float64"):
            target = standardised(design, replace(fit._settings, precision=dtype, nodes=0))
            values.append(compiled(evaluate, positions, target, order, shift.astype(dtype), rule)())
    heights, slopes = (np.subtract(*map(np.asarray, pair)) for pair in zip(*values, strict=True))
    # To first order, an error in the gradient moves the mean by the covariance times that error.
    moved = np.linalg.norm(slopes.mean(axis=0) @ factor)
    print(
        f"  float32 against float64: the error in the log density varies by {heights.std():.4f} "
        f"over the posterior, and moves no mean by more than {moved:.4f} sd."
    )
    double = replace(fit, _settings=replace(fit._settings, precision="float64"))
    runs = [x.extend(steps, progress=False) for x in (fit, double)]
    rates = [x.sample_stats["acceptance"][:, -steps:].to_numpy() for x in runs]
    print(
        f"  With the same random numbers, acceptance is {rates[0].mean():.4f} and "
        f"{rates[1].mean():.4f}, and differs by at most {np.abs(rates[0] - rates[1]).max():.4f}."
    )


def measure(rows, alternatives, seconds, check):
    warnings.simplefilter("ignore", smnp.ConvergenceWarning)
    data, options = synthetic(rows, alternatives), {"chains": 2, "progress": False}
    print(f"{rows:,} cases, {alternatives} alternatives")
    # The lattice is fixed, so that the sizes compare.
    samplers = {
        "gibbs": {"warmup": 20, "thin": 5, "draws": 10**5, "max_seconds": seconds},
        "collapsed": {"warmup": 20, "points": 7, "draws": 2},
    }
    for sampler, budget in samplers.items():
        fit = smnp.fit(data, "log(price)", sampler=sampler, **budget, **options)
        more = max(10**6 // (rows * alternatives), 4)
        longer = fit.extend(more, progress=False)
        seconds = (longer.timing["sampling"] - fit.timing["sampling"]) / options["chains"]
        step = seconds / more / fit._settings.thin
        text = f"{step * 1e3:.2f} ms a step"
        if sampler == "collapsed":
            gradients = float(longer.sample_stats["leaps"][:, -more:].mean()) + 1
            text += f", or {step * 1e3 / gradients:.2f} ms for each of its gradients"
        print(f"  {text}. {describe(longer)}", flush=True)
    if rows >= check:
        started = time.perf_counter()
        longer.predict(draws=10)
        print(
            f"  Predicting from 10 draws: {time.perf_counter() - started:.0f} s. "
            f"{describe(longer)}",
            flush=True,
        )
        precision(longer)


if __name__ == "__main__":
    options = arguments(
        __doc__,
        sizes="10000x4,100000x4,1000000x4,10000x3,10000x6,10000x10,10000x20",
        seconds=3.0,
        check=10**6,
    )
    for size in options.sizes.split(","):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(
                measure, *map(int, size.split("x")), options.seconds, options.check
            ).result()
