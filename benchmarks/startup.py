"""Time `smnp fit` from its launch to its first step, with an empty cache and a warm one."""

import os
import subprocess
import sys
import tempfile
import time

from common import arguments


def first_step(sampler, cache):
    command = [
        sys.executable,
        "-m",
        "smnp_jax",
        "fit",
        "ketchup",
        "--sampler",
        sampler,
        "--warmup",
        "0",
        "--draws",
        "1",
        "--thin",
        "1",
    ]
    started = time.perf_counter()
    with subprocess.Popen(
        command,
        env=os.environ | {"SMNP_CACHE_DIR": cache},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        times = [
            time.perf_counter() - started for line in process.stderr if line.startswith("Sampling")
        ]
    return times[0]


if __name__ == "__main__":
    arguments(__doc__)
    for sampler in ("gibbs", "collapsed"):
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = first_step(sampler, cache), first_step(sampler, cache)
        print(
            f"{sampler}: first draw after {cold:.1f} s cold, and {warm:.1f} s with the cache",
            flush=True,
        )
