"""Refusing a run that cannot fit in its memory, or has no sensible length."""

from smnp_jax.errors import InputError, require_count
from smnp_jax.samplers.running.memory import host_memory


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
