"""Measure this machine's GPUs, or its CPU. It needs no network and no file.

For the Gibbs sampler and the default one, it prints a step's cost at 4, 128 and 1,024 chains, a
default fit, and a study of 300 splits, all on simulated data. The cheapest rows come first, and it
ends after --minutes with those that it has. If you have a GPU, please send us what it prints, with
the same from JAX_PLATFORMS=cpu.
"""

import os
import signal
import threading
import time

import jax
from common import arguments, synthetic

import smnp_jax as smnp
from smnp_jax.inference.options import Options
from smnp_jax.inference.problem import laid_out, standardised
from smnp_jax.model.random import make_key
from smnp_jax.samplers.running.run import Plan, Problems, as_given
from smnp_jax.samplers.running.runner import Runner

SAMPLERS, FORMULA, SPLITS = ("gibbs", "collapsed"), "log(price)", 300
TIMED, GRACE = 2.0, 20  # seconds of steps, and seconds that an interrupted study has to wind up


def step(data, sampler, chains, _):
    """The chains are tuned first, since that decides a step's length."""
    options = Options(sampler=sampler, chains=chains)
    prepared = options.prepare(data, FORMULA)
    settings = options.settings(prepared, "smnp")
    shared = standardised(laid_out(prepared.design, settings), settings)
    problems = Problems(make_key(0)[None], None, shared, as_given, len(shared[0].choice), None)
    with jax.enable_x64(True):
        runner = Runner(settings.kernel, problems, chains, starts=4)
        plan = Plan(chains, 20, 1)
        runs = runner.advance(problems, plan, runner.start(problems, plan))
        first = next(x for x in runs if x.step > plan.warmup)
        last = next(x for x in runs if x.seconds > first.seconds + TIMED)
    each = (last.seconds - first.seconds) / (last.step - first.step)
    return f"{each * 1e3:.3g} ms a step, which is {each / chains * 1e6:.3g} µs for each chain"


def fit(data, sampler, _, seconds):
    found = smnp.fit(data, FORMULA, sampler=sampler, max_seconds=seconds / 4, progress=False)
    chains, draws = found.posterior["beta"].shape[:2]
    return (
        f"{found.timing['sampling']:.1f} s for {chains} chains of {draws:,} draws, ESS "
        f"{found.summary()['ess_bulk'].min():.0f}, converged {found.converged}"
    )


def study(data, sampler, _, seconds):
    """Gibbs would not converge, so both samplers keep the same number of draws."""
    timer = threading.Timer(max(seconds - GRACE, 1), signal.raise_signal, [signal.SIGINT])
    timer.start()
    try:
        given = {"sampler": sampler, "draws": 100, "progress": False}
        found = smnp.split_study(data, FORMULA, "smnp", SPLITS, **given)
    except KeyboardInterrupt:
        return "no batch of splits ended in the time that was left"
    finally:
        timer.cancel()
    return f"{len(found.diagnostics)} of {SPLITS} splits, with 100 draws a chain"


def out_of_time():
    print("The time is up. Raise --minutes for the other rows.", flush=True)
    os._exit(0)


if __name__ == "__main__":
    options = arguments(__doc__, rows=1000, alternatives=3, minutes=9.5)
    end, data = (
        time.monotonic() + 60 * options.minutes,
        synthetic(options.rows, options.alternatives),
    )
    (clock := threading.Timer(60 * options.minutes, out_of_time)).daemon = True
    clock.start()
    rows = [(step, 4), (step, 128), (fit, None), (step, 1024), (study, None)]
    for measure, chains in rows:
        for number, sampler in enumerate(SAMPLERS):
            started = time.monotonic()
            found = measure(data, sampler, chains, (end - started) / (len(SAMPLERS) - number))
            name = f"{sampler}, {measure.__name__}" + (f" of {chains:,} chains" if chains else "")
            print(f"{name}: {found} ({time.monotonic() - started:.0f} s in all)", flush=True)
