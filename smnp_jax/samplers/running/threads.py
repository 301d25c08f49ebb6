"""Work on every core, and decisions on which all hosts agree."""

import math
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from smnp_jax.samplers.running.control_groups import MEMBERSHIP, ROOT, folders, read

Item = TypeVar("Item")
Result = TypeVar("Result")
_worker = threading.local()


@cache
def group_cores(root: Path = ROOT, membership: Path = MEMBERSHIP) -> float:
    """Return the cores' worth of time that the tightest control group allows."""
    quotas = [math.inf]
    for version, folder in folders("cpu", root, membership):
        names = ["cpu.max"] if version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        figures = " ".join(read(folder / name) for name in names).split()
        if len(figures) == 2 and all(x.isdigit() and int(x) for x in figures):
            quotas.append(int(figures[0]) / int(figures[1]))
    return min(quotas)


def cores() -> int:
    """Count the cores that this process may use, within a container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(count or 1, group_cores()))


def agree(value: float) -> float:
    """Return the first host's value, so that all hosts take the same decisions."""
    if is_alone():
        return value
    return float(multihost_utils.broadcast_one_to_all(np.float32(value)))


def is_alone() -> bool:
    """Whether this is the only host. Otherwise it cannot stop, or fetch anything, by itself."""
    return jax.process_count() == 1


def least(value: float) -> float:
    """Return the least of all hosts' values."""
    return (
        value if is_alone() else float(multihost_utils.process_allgather(np.float32(value)).min())
    )


def on_any_host(happened: bool) -> bool:
    return not least(not happened)


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map over `items` on every core. Ctrl-C drops the calls that have not begun."""

    def call(item: Item) -> Result:
        with jax.enable_x64(True):  # the setting belongs to a thread
            return function(item)

    items = list(items)
    if len(items) < 2 or getattr(_worker, "busy", False):  # or every core has work already
        return list(map(call, items))
    pool = ThreadPoolExecutor(cores(), initializer=lambda: setattr(_worker, "busy", True))
    try:
        return list(pool.map(call, items))
    finally:
        pool.shutdown(cancel_futures=True)
