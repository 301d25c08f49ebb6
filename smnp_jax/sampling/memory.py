"""How much memory the host and the devices have free."""

import math
from pathlib import Path

import jax
import psutil

from smnp_jax.sampling.threads import agree


def host_memory() -> int:
    """Return the bytes free, within a container's or a Slurm job's limit."""
    free, root = psutil.virtual_memory().available, Path("/sys/fs/cgroup")
    try:
        group = root / Path("/proc/self/cgroup").read_text().rsplit(":", 1)[-1].strip().lstrip("/")
        limits = [folder / "memory.max" for folder in (group, *group.parents)]
        texts = [limit.read_text().strip() for limit in limits if limit.exists()]
    except OSError:
        return free
    return min([free, *(int(text) for text in texts if text.isdigit())])


def free_memory() -> int:
    """Return the bytes that a batch may take, over all devices."""
    stats = jax.local_devices()[0].memory_stats() or {}
    device = (
        stats.get("bytes_limit", math.inf) - stats.get("bytes_in_use", 0)
    ) * jax.device_count()
    return int(agree(min(host_memory(), device) / 2**20)) * 2**20
