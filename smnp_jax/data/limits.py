"""The largest models that the package takes. Past these it refuses before it allocates."""

from smnp_jax.errors import InputError
from smnp_jax.model.error_terms.base import MOST_ALTERNATIVES

MOST_COEFFICIENTS = 500
MOST_RANDOM = 50
MOST_SCENARIOS = 1000  # in one call, which holds all their draws at once
MOST_CELLS = 2 * 10**8  # of a table, blank ones too: 1.5 GiB as numbers
MOST_SHEET_CELLS = 3 * 10**7  # a full-length sheet of 30 columns
MOST_CHARACTERS = 50_000  # of a formula: a hundred for each coefficient
MOST_OPERATIONS = 200  # in one expression, or brackets within each other: Python's stack allows it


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


def require_random(count: int) -> None:
    if not 0 < count <= MOST_RANDOM:
        raise InputError(
            f"random gives {count:,} coefficients, and the limit is 1 to {MOST_RANDOM}. Keep those "
            "in which households differ most."
        )


def require_scenarios(count: int) -> None:
    if count > MOST_SCENARIOS:
        raise InputError(
            f"There are {count:,} scenarios, and the limit is {MOST_SCENARIOS:,} at a time. Split "
            "them up, or use probability_curve for a range of prices."
        )


def require_cells(count: int, most: int = MOST_CELLS) -> None:
    if count > most:
        raise InputError(
            f"Its rows times its columns come to over {most:,} cells, which is the limit. Delete "
            "any stray cell far from the table, or the columns that are not needed."
        )


def require_spread(cases: int, alternatives: int, variables: int, remedy: str) -> None:
    """Refuse to give every alternative a value in every case, if that is too many."""
    if (count := cases * alternatives * variables) > MOST_CELLS:
        raise InputError(
            f"{cases:,} cases of {alternatives:,} alternatives would take {count:,} values, and "
            f"the limit is {MOST_CELLS:,}. {remedy}"
        )
