"""How long a run may be, and refusing one that has no sensible length or too little memory."""

from typing import NamedTuple

from smnp_jax.errors import InputError, require_count
from smnp_jax.files import PathLike
from smnp_jax.samplers.running.memory import host_memory


class Budget(NamedTuple):
    """How long one call may run, and what it shows and keeps meanwhile."""

    draws: int | None = None
    max_seconds: float | None = None
    progress: bool = True
    checkpoint: PathLike | None = None


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > (free := host_memory()):
        raise InputError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, and {free / 2**30:,.1f} GiB "
            f"are free. {remedy}"
        )


def require_budget(draws: int | None, max_seconds: float | None) -> None:
    if draws is not None:
        require_count("draws", draws)
    if max_seconds is not None and not (isinstance(max_seconds, int | float) and max_seconds > 0):
        raise InputError(f"max_seconds must be a number above 0, not {max_seconds!r}.")
