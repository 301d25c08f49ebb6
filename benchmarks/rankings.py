"""Fits to rankings. Run it under taskset -c 0.

--only takes these, with commas between:
  peer        beside R's MNP (Debian: r-cran-mnp)
  game        rankings of gaming platforms. --game is a CSV of that table in R's mlogit.
  best_worst  people's scores from best and worst, and from the best alone
  skewness    how much more rankings say of a skew than choices do
  cost        the time to compile and to run a best-worst gradient, by the items shown
"""

import itertools
import subprocess
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from common import arguments, compiled, race, run_parts, timed_fit, worst

import smnp_jax as smnp
from smnp_jax.inference.chains import diagnose
from smnp_jax.model.design import Layout
from smnp_jax.model.error_terms.full import FullErrors
from smnp_jax.model.integration.lattice import lattice
from smnp_jax.model.integration.tiling import tile_width
from smnp_jax.model.observations import UNSHOWN, Event, Observation
from tests import simulated

LONG = smnp.ChoiceData.from_long


def peer(options):
    table = simulated.rankings()
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(source := Path(folder) / "table.csv", index=False)
        script, out = Path(__file__).with_name("ranked.R"), Path(folder) / "out"
        seconds = float(subprocess.check_output(["Rscript", script, source, "50000", out]))
        draws = np.loadtxt(out)[1000:]
    theirs = diagnose(draws.reshape(2, -1, draws.shape[1]))["ess_bulk"].min() / (0.9 * seconds)
    data = LONG(table, "person", "product", ranks="rank")
    fit = timed_fit("ours", data, "price", "mnp", draws=1000)
    ours, summary = worst(fit)[0] / fit.timing["sampling"], fit.summary()
    order = [0, 1, 2, 3, 4, 6, 5, 7, 8]  # MNP lists the covariance by the rows of its upper half
    gaps = np.abs(summary["mean"] - draws.mean(axis=0)[order]) / summary["sd"]
    print(f"ESS a second: ours {ours:.0f}, MNP {theirs:.1f}, ratio {ours / theirs:.1f}")
    print(f"The largest gap between the means is {gaps.max():.2f} sd.")


def game(options):
    data = smnp.ChoiceData.from_wide(options.game, ranks="ch.{alt}", base="PC")
    for model in ("mnp", "smnp"):
        print(timed_fit(model, data, "own | hours", model).summary().loc[["own"]].to_string())


def best_worst(options):
    table, truth = simulated.best_worst()
    for name, column in {"best and worst": "worst", "best alone": None}.items():
        data = LONG(table, ["person", "task"], "item", "best", worst=column, panel="person")
        own = timed_fit(name, data, "1", "mnp", random="1", errors="iid").panel_effects()["mean"]
        found, true = (
            x - x.mean(axis=1, keepdims=True)
            for x in (np.pad(own, ((0, 0), (0, 1))), truth.to_numpy())
        )
        print(f"correlation with the truth: {np.corrcoef(found.ravel(), true.ravel())[0, 1]:.3f}")


def skewness(options):
    """A skew shows only as utilities move, so prices vary a little, and then much."""
    for prices, seed in itertools.product([(0.5, 1.5), (0, 3)], range(options.seeds)):
        table = simulated.rankings(2000, seed=seed, skew=2.0, prices=prices)
        for name, seen in {"rankings": {"ranks": "rank"}, "choices": {"chosen": "best"}}.items():
            data = LONG(table, "person", "product", **seen)
            fit = timed_fit(
                f"{name}, prices {prices}", data, "price", prior=smnp.ExchangeablePrior()
            )
            pairs = fit.pairwise_skewness()
            widths = (pairs["upper"] - pairs["lower"]).loc["p01"].drop("p01")
            print(f"  The skewed product's intervals are {widths.mean():.2f} wide.", flush=True)


def _gradient(items, shown):
    """Return a compiled gradient of one tile of tasks, the seconds that took, and their number."""
    errors = FullErrors(Layout(items - 1), False).for_observation(
        Observation(shown=shown, tied=True)
    )
    random, count = np.random.default_rng(0), tile_width(errors.entries)
    task = np.int8([0, *[1] * (shown - 2), 2, *[UNSHOWN] * (items - shown)])
    ranks = random.permuted(np.tile(task[:, None], count), axis=0)
    event = Event(ranks.argmin(axis=0).astype("int32"), ranks != UNSHOWN, None, ranks)
    mean = random.standard_normal((items - 1, count), "float32")
    inputs = np.float32(1 + np.eye(items - 1))[np.tril_indices(items - 1)]
    shift, weight = random.random((shown - 2, count), "float32"), np.ones(count, "float32")
    started = time.process_time()
    order = compiled(errors.order, mean, inputs, event)()
    call = compiled(
        errors.integrate, mean, inputs, event, order, shift, lattice(7, len(shift)), weight
    )
    return call, time.process_time() - started, count


def cost(options):
    """Seven points are typical of a chain's lattice."""
    for items, shown in [(4, 4), (5, 5), (20, 5), (10, 10), (20, 20), (40, 40)]:
        with jax.enable_x64(True):
            call, seconds, count = _gradient(items, shown)
            each = race({"gradient": call}, 200)["gradient"] / count
        print(
            f"{shown} of {items}: {seconds:.1f} s to compile, {each * 1e6:.2f} µs a task",
            flush=True,
        )


if __name__ == "__main__":
    run_parts(arguments(__doc__, only="", game="", seeds=2), peer, game, best_worst, skewness, cost)
