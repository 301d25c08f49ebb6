"""How much memory the host and the devices have free."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import jax
import psutil

from smnp_jax.sampling.threads import agree

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class _Files(NamedTuple):
    """Where one version of control groups keeps a group's figures."""

    mount: str
    limit: str
    usage: str
    reclaimable: str  # the entry of memory.stat for cached files, which count as used


_VERSION_1 = _Files(
    "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
)
_VERSION_2 = _Files("", "memory.max", "memory.current", "inactive_file")


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _room(folder: Path, files: _Files) -> float:
    if not (limit := _read(folder / files.limit)).isdigit():
        return math.inf
    cached = re.search(rf"^{files.reclaimable} (\d+)", _read(folder / "memory.stat"), re.M)
    used = int(_read(folder / files.usage) or 0) - int(cached[1] if cached else 0)
    return max(int(limit) - max(used, 0), 0)


def group_memory(root: Path = _GROUPS, membership: Path = _MEMBERSHIP) -> float:
    """Return the bytes left under the tightest control group that holds this process."""
    rooms = [math.inf]
    for controllers, name in re.findall(r"^\d+:([^:\n]*):/*(.*)$", _read(membership), re.M):
        if not controllers or "memory" in controllers.split(","):
            files = _VERSION_1 if controllers else _VERSION_2
            # A container may have its own group mounted as the root, which is among the parents.
            rooms += [
                _room(root / files.mount / x, files) for x in (Path(name), *Path(name).parents)
            ]
    return min(rooms)


def host_memory() -> int:
    """Return the bytes free, within a container's or a Slurm job's limit."""
    return int(min(psutil.virtual_memory().available, group_memory()))


def device_memory() -> int:
    """Return the bytes that one device has free. Virtual CPU devices share the host's."""
    if "bytes_limit" in (stats := jax.local_devices()[0].memory_stats() or {}):
        free = stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    else:
        free = host_memory() // jax.local_device_count()
    return int(agree(free / 2**20)) * 2**20


def program_memory(compiled: jax.stages.Compiled) -> int:
    """Return the bytes that a program takes on each device, by XLA's own analysis."""
    if (found := compiled.memory_analysis()) is None:
        return 0
    return found.argument_size_in_bytes + found.output_size_in_bytes + found.temp_size_in_bytes
