"""Measure this device, CPU or GPU: a chain's cost alone and in a batch of 64, and default fits.

It needs no download. If you have a GPU, please send us what it prints.
 On a CPU, pin it to one core to compare the batches fairly.
"""

import time
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from common import arguments, compiled, race, synthetic, worst

import smnp_jax as smnp
from smnp_jax.kernels import collapsed, gibbs
from smnp_jax.model import random
from smnp_jax.samplers.running.devices import batched, vector_width


def batches(kernel, steps, problem):
    state = jax.jit(kernel.init)(random.make_key(0), *problem)

    def chain(lane, shared):
        return jax.lax.fori_loop(
            0, steps, lambda i, x: kernel.step(random.fold_in(lane[0], i), x, *shared)[0], lane[1]
        )

    def call(chains, width):
        lanes = (
            np.stack([random.make_key(i) for i in range(chains)]),
            jax.tree.map(lambda x: np.stack([x] * chains), state),
        )
        return compiled(batched(chain, width), lanes, problem)

    calls = {(1, "alone"): call(1, 1), (64, "in one vmap of 64"): call(64, 64)}
    if jax.default_backend() == "cpu":
        calls[64, "in a batch of 64 as fit runs it"] = call(
            64, vector_width(64, len(problem[0].choice))
        )
    for (chains, name), seconds in race(calls, 4).items():
        print(
            f"{kernel.__name__.rpartition('.')[2]}: {seconds / steps / chains * 1e6:8.0f} µs a "
            f"step for a chain {name}",
            flush=True,
        )


def default_fits(data, chains):
    panel, rows = replace(data, panel=np.arange(len(data)) // 10), {}
    for name, cases, options in (
        ("SMNP", data, {"prior": smnp.ExchangeablePrior()}),
        ("MNP, iid, households", panel, {"model": "mnp", "errors": "iid", "random": "log(price)"}),
        (
            "MNP, a factor, approximate",
            data,
            {"model": "mnp", "factors": 1, "sampler": "approximate"},
        ),
    ):
        exact = "sampler" not in options
        fit = smnp.fit(
            cases, "log(price)", chains=chains if exact else None, progress=False, **options
        )
        started = time.perf_counter()
        fit.elasticities("price", "sample", points=7)
        rows[name] = fit.timing | {"elasticities": time.perf_counter() - started}
        rows[name] |= {"ESS": worst(fit)[0] if exact else np.nan, "converged": fit.converged}
    return pd.DataFrame.from_dict(rows, orient="index")


if __name__ == "__main__":
    options = arguments(__doc__, rows=2657, alternatives=6, chains=0, batches_only=False)
    data = synthetic(options.rows, options.alternatives)
    with jax.enable_x64(True):
        for kernel, steps in ((gibbs, 50), (collapsed, 2)):
            batches(kernel, steps, smnp.prepare(data, "log(price)"))
    if not options.batches_only:
        print(default_fits(data, options.chains or None).round(1).to_string())
