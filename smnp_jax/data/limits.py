"""The largest models that the package takes. Past these it refuses before it allocates."""

from smnp_jax.errors import InputError

MOST_ALTERNATIVES = 40
MOST_COEFFICIENTS = 500


def require_alternatives(count: int, source: str) -> None:
    if count > MOST_ALTERNATIVES:
        raise InputError(
            f"{source} gives {count:,} alternatives, and the limit is {MOST_ALTERNATIVES}. If it "
            "holds ids, name the column with the alternatives instead. Otherwise merge rare ones."
        )


def require_coefficients(count: int, largest: str) -> None:
    if count > MOST_COEFFICIENTS:
        raise InputError(
            f"The formula has {count:,} coefficients, and the limit is {MOST_COEFFICIENTS}. The "
            f"largest term is {largest!r}: drop it if it is an id, or merge its levels."
        )
