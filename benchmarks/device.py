"""Measure this device, CPU or GPU: a chain's cost alone and in a batch of 64, and a default fit.

It needs no download. On a CPU, pin it to one core to compare the batches fairly.
"""

import jax
import numpy as np
from common import arguments, compiled, race, synthetic, worst

import smnp_jax as smnp
from smnp_jax.kernels import collapsed, gibbs
from smnp_jax.model import random
from smnp_jax.sampling.devices import batched, vector_width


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


if __name__ == "__main__":
    options = arguments(__doc__, rows=2657, alternatives=6, chains=4, batches_only=False)
    data = synthetic(options.rows, options.alternatives)
    with jax.enable_x64(True):
        for kernel, steps in ((gibbs, 50), (collapsed, 2)):
            batches(kernel, steps, smnp.prepare(data, "log(price)"))
    if not options.batches_only:
        fit = smnp.fit(data, "log(price)", chains=options.chains, progress=False)
        print(
            f"Default fit: converged {fit.converged}, {worst(fit)[0] / fit.timing['sampling']:.1f} "
            f"ESS/s, seconds {fit.timing}"
        )
