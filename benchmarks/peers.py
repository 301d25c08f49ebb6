"""Time our samplers beside the probits of R's MNP and bayesm. Run it under taskset -c 0.

It needs R with both packages (Debian: r-cran-mnp and r-cran-bayesm).
--only takes these, with commas between:
  draws   effective draws a second on detergent, with each peer given --seconds
  sweeps  the time of one Gibbs sweep
  gibbs   the collapsed sampler beside our own Gibbs sampler, on ketchup
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import arguments, detergent, run_parts, worst

import smnp_jax as smnp
from smnp_jax.inference.chains import diagnose

PEERS = "MNP", "bayesm"


def run_r(package, sweeps):
    """Return the seconds and the draws of one chain."""
    script, thin = Path(__file__).with_name("peers.R"), max(sweeps // 10_000, 1)
    with tempfile.TemporaryDirectory() as folder:
        command = ["Rscript", script, package, str(sweeps), str(thin), "0", f"{folder}/out"]
        seconds = float(subprocess.check_output(command).split()[-1])
        return seconds, np.loadtxt(command[-1])


def sweep_seconds(package):
    return min(run_r(package, 1000)[0] for _ in range(2)) / 1000


def efficiency(name, seconds, ess, r_hat):
    rate = ess / seconds
    print(
        f"{name}: {rate:.3f} ESS/s (ESS {ess:.0f}, R-hat {r_hat:.3f}, {seconds:.0f} s)", flush=True
    )
    return rate


def ours(name, data, model, **options):
    fit = smnp.fit(data, "log(price)", model, progress=False, **options)
    return efficiency(name, fit.timing["sampling"], *worst(fit))


def draws(options):
    """The peers' burn-in is free, and our warm-up is not."""
    rates = {}
    for name in PEERS:
        seconds, kept = run_r(name, int(options.seconds / sweep_seconds(name)))
        found = diagnose(kept[None, len(kept) // 10 :])
        rates[name] = efficiency(name, 0.9 * seconds, found["ess_bulk"].min(), found["r_hat"].max())
    rate = ours("ours", detergent(options.detergent), "mnp", chains=2, draws=2000)
    print(", ".join(f"{rate / each:.0f} times {name}" for name, each in rates.items()))


def sweeps(options):
    run = {"sampler": "gibbs", "chains": 1, "warmup": 0, "draws": 200, "thin": 100}
    fit = smnp.fit(detergent(options.detergent), "log(price)", progress=False, **run)
    times = {name: sweep_seconds(name) for name in PEERS}
    for name, seconds in (times | {"ours, SMNP": fit.timing["sampling"] / 20_000}).items():
        print(f"{name}: {seconds * 1e6:.0f} µs a sweep")


def gibbs(options):
    data, run = smnp.datasets.load("ketchup"), {"chains": 2, "thin": 50, "draws": 10**5}
    slow = ours("Gibbs", data, "smnp", sampler="gibbs", max_seconds=options.seconds, **run)
    print(f"{ours('collapsed', data, 'smnp', draws=600) / slow:.0f} times our Gibbs sampler")


if __name__ == "__main__":
    run_parts(arguments(__doc__, only="", seconds=180.0), draws, sweeps, gibbs)
