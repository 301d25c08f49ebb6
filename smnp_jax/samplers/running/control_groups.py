"""Where Linux keeps the limits of a container or a Slurm job."""

import re
from collections.abc import Iterator
from pathlib import Path

ROOT, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def folders(controller: str, root: Path, membership: Path) -> Iterator[tuple[int, Path]]:
    """Yield the version and the folder of each group that may limit this process."""
    for controllers, name in re.findall(r"^\d+:([^:\n]*):/*(.*)$", read(membership), re.M):
        if not controllers or controller in controllers.split(","):
            version, mount = (1, root / controller) if controllers else (2, root)
            # A container may have its own group mounted as the root, which is among the parents.
            yield from ((version, mount / x) for x in (Path(name), *Path(name).parents))
