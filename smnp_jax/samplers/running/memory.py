"""How much memory the host and the devices have free."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import jax
import psutil

from smnp_jax.samplers.running.control_groups import MEMBERSHIP, ROOT, folders, read
from smnp_jax.samplers.running.threads import least


class _Files(NamedTuple):
    """Where one version of control groups keeps a group's figures."""

    limit: str
    usage: str
    reclaimable: str  # the entry of memory.stat for cached files, which count as used


_FILES = {
    1: _Files("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
    2: _Files("memory.max", "memory.current", "inactive_file"),
}


def _room(folder: Path, files: _Files) -> float:
    if not (limit := read(folder / files.limit)).isdigit():
        return math.inf
    cached = re.search(rf"^{files.reclaimable} (\d+)", read(folder / "memory.stat"), re.M)
    used = int(read(folder / files.usage) or 0) - int(cached[1] if cached else 0)
    return max(int(limit) - max(used, 0), 0)


def group_memory(root: Path = ROOT, membership: Path = MEMBERSHIP) -> float:
    """Return the bytes left under the tightest control group that holds this process."""
    groups = folders("memory", root, membership)
    return min((_room(folder, _FILES[version]) for version, folder in groups), default=math.inf)


def host_memory() -> int:
    """Return the bytes free, within a container's or a Slurm job's limit."""
    return int(min(psutil.virtual_memory().available, group_memory()))


def device_memory() -> int:
    """Return the bytes that the fullest device has free. Virtual CPU devices share the host's."""
    if "bytes_limit" in (stats := jax.local_devices()[0].memory_stats() or {}):
        free = stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    else:
        free = host_memory() // jax.local_device_count()
    return int(least(free / 2**20)) * 2**20


def program_memory(compiled: jax.stages.Compiled) -> int:
    """Return the bytes that a program takes on each device, by XLA's own analysis."""
    if (found := compiled.memory_analysis()) is None:
        return 0
    return found.argument_size_in_bytes + found.output_size_in_bytes + found.temp_size_in_bytes
