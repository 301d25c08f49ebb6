"""What the benchmark scripts share."""

import argparse
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import smnp_jax as smnp
from smnp_jax.samplers.running.compilation import compile_tuned
from smnp_jax.samplers.running.threads import cores

sys.path.append(str(Path(__file__).parent.parent))  # for the data that the tests simulate


def arguments(description, **defaults):
    """Parse --detergent and an option for each default, and say what machine this is."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--detergent", help="a local copy of the detergent table")
    for name, value in defaults.items():
        kind = (
            {"action": "store_true"} if value is False else {"type": type(value), "default": value}
        )
        parser.add_argument(f"--{name.replace('_', '-')}", help=f"default: {value}", **kind)
    options = parser.parse_args()
    warnings.simplefilter("ignore", smnp.ConvergenceWarning)  # each script prints its verdicts
    device = jax.devices()[0].device_kind
    print(f"{platform.machine()}, {cores()} cores, {device}, JAX {jax.__version__}", flush=True)
    return options


def run_parts(options, *parts):
    """Run the functions that --only names, or else all of them."""
    named = {part.__name__: part for part in parts}
    for name in options.only.split(",") if options.only else named:
        print(f"\n{name}", flush=True)
        named[name](options)


def from_r(code):
    """Return the table that some R code ends with."""
    with tempfile.TemporaryDirectory() as folder:
        export = f'write.csv({{{code}}}, "table.csv", row.names = FALSE)'
        subprocess.run(["Rscript", "-e", export], cwd=folder, check=True, capture_output=True)
        return pd.read_csv(Path(folder) / "table.csv")


def timed_fit(name, *inputs, **options):
    """Fit, and print the verdict and the processor time, which includes any compiling."""
    started = time.process_time()
    fit = smnp.fit(*inputs, progress=False, **options)
    seconds, (ess, r_hat) = time.process_time() - started, worst(fit)
    print(
        f"{name}: converged {fit.converged}, ESS {ess:.0f}, R-hat {r_hat:.3f}, {seconds:.0f} s, "
        f"of which {fit.timing['sampling']:.1f} s sampling",
        flush=True,
    )
    return fit


def detergent(path):
    """Take the data from `path`, else from R's MNP if it is installed, else from CRAN."""
    if path is None:
        with tempfile.TemporaryDirectory() as folder:
            export = 'data(detergent, package="MNP"); write.csv(detergent, "detergent.csv")'
            try:
                subprocess.run(
                    ["Rscript", "-e", export], cwd=folder, check=True, capture_output=True
                )
            except (OSError, subprocess.CalledProcessError):
                return smnp.datasets.load("detergent")
            return smnp.datasets.load("detergent", Path(folder) / "detergent.csv")
    return smnp.datasets.load("detergent", path)


def synthetic(rows, alternatives):
    """Simulate choices on log price, with correlations of one half and one skewed alternative."""
    prices = np.random.default_rng(0).lognormal(0, 0.3, (alternatives, rows))
    data = smnp.ChoiceData.from_wide(
        {f"p{j}": x for j, x in enumerate(prices)}, None, {"price": "p{alt}"}
    )
    size = alternatives - 1
    delta = 0.9 * (np.arange(size) == 1)
    sigma = 0.5 + 0.5 * np.eye(size) + 2 / np.pi * np.outer(delta, delta)
    return smnp.simulate(data, "log(price)", beta=[*(-0.8 * delta), -2.5], sigma=sigma, delta=delta)


def compiled(function, *inputs):
    """Return a call that runs `function` as the package would compile it."""
    inputs = jax.device_put(inputs)
    program = compile_tuned(jax.jit(function).lower(*inputs))
    return lambda: jax.block_until_ready(program(*inputs))


def race(calls, rounds=9):
    """Return each call's least time. They take turns, so that drift hits all alike."""
    best = dict.fromkeys(calls, np.inf)
    for _ in range(rounds):
        for name, call in calls.items():
            started = time.perf_counter()
            call()
            best[name] = min(best[name], time.perf_counter() - started)
    return best


def worst(fit):
    table = fit.summary()
    return table["ess_bulk"].min(), table["r_hat"].max()
