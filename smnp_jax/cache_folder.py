"""The private folder of compiled programs. They are executable, so nobody else may write it."""

import os
import stat
from contextlib import suppress
from pathlib import Path

import platformdirs

PREFIX = "smnp-"
_MOST_MEBIBYTES = 1024  # about a hundred models


def location(preferred: str | None = None) -> Path | None:
    """Return where programs are kept, or None if the user has turned that off."""
    if os.environ.get("SMNP_CACHE", "").lower() in ("0", "off", "false", "no"):
        return None
    given = os.environ.get("SMNP_CACHE_DIR") or preferred or os.getenv("JAX_COMPILATION_CACHE_DIR")
    if given and "://" not in given:
        return Path(given).expanduser()
    return platformdirs.user_cache_path("smnp-jax") / "compiled"


def is_private(path: Path) -> bool:
    """Whether only this user, or root, can change a file or folder, or put another in its place."""
    if not hasattr(os, "getuid"):  # Windows keeps a user's profile private, and nothing else
        return path.exists() and path.resolve().is_relative_to(Path.home().resolve())
    for place in (real := path.resolve(), *real.parents):
        about = place.stat()
        open_to_others = about.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        # In a sticky folder, such as /tmp, others may add entries but not replace ours.
        guarded = place != real and about.st_mode & stat.S_ISVTX
        own_group = (
            place != real and about.st_gid == about.st_uid and not about.st_mode & stat.S_IWOTH
        )
        if about.st_uid not in (0, os.getuid()) or (open_to_others and not (guarded or own_group)):
            return False
    return True


def usable(preferred: str | None = None) -> Path | None:
    """Return the folder, made if need be, unless it cannot be had or trusted."""
    with suppress(OSError, RuntimeError):
        if (folder := location(preferred)) is not None:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            return folder if is_private(folder) else None
    return None


def entries(folder: Path | None) -> list[Path]:
    """Return the programs in a folder, the most recently used first."""
    found = [] if folder is None else folder.glob(PREFIX + "[0-9a-f]" * 64)
    return sorted(found, key=lambda path: -path.stat().st_mtime)


def trim(folder: Path) -> None:
    """Drop the programs that have gone unused the longest, until the rest fit the cap."""
    given = os.environ.get("SMNP_CACHE_MIB", "")
    room = (int(given) if given.isdigit() else _MOST_MEBIBYTES) * 2**20
    for path in entries(folder):
        if (room := room - path.stat().st_size) < 0:
            path.unlink(missing_ok=True)
