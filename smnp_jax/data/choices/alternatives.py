"""The set of alternatives, and their order."""

import difflib
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from smnp_jax.data import cells, labels
from smnp_jax.data.limits import require_alternatives
from smnp_jax.errors import InputError, listing, unknown, warn


def listed(alternatives: Sequence[Any]) -> list[str]:
    """Return the user's list as labels."""
    names = [] if isinstance(alternatives, str) else [labels.text(name) for name in alternatives]
    if not names or "" in names or len(set(names)) < len(names):
        raise InputError(f"alternatives must list each alternative once, not {alternatives!r}.")
    require_alternatives(len(names), "alternatives=")
    return names


def found_in(column: pd.Series) -> list[str]:
    """Return the labels in a column, refusing a column of ids before any slow work."""
    if (count := column.nunique()) > 1000:
        require_alternatives(count, f"Column {column.name!r}")
    names = labels.distinct(column)
    require_alternatives(len(names), f"Column {column.name!r}")
    return names


def warn_of_slips(
    column: pd.Series, names: Sequence[str], codes: np.ndarray, where: cells.Where
) -> None:
    """In a long table a mistyped label would quietly become an alternative of its own."""
    counts = np.bincount(codes, minlength=len(names))
    plain = [unicodedata.normalize("NFKC", name).casefold() for name in names]
    for place in np.flatnonzero((counts <= 3) & (10 * counts <= counts.max())).tolist():
        if near := difflib.get_close_matches(plain[place], np.array(plain)[counts > 3].tolist(), 1):
            warn(
                f"Column {column.name!r} has {names[place]!r} only in {where(codes == place)}. "
                f"Correct it if it means {near[0]!r}. If it is an alternative, list all with "
                "alternatives=[...]."
            )


def base_last(names: Sequence[str], base: Any) -> list[str]:
    if len(names) < 2:
        raise InputError(
            "A choice needs two alternatives or more, but the data show "
            f"{listing(names) or 'none'}. Check the columns named, or list them all with "
            "alternatives=[...]."
        )
    last = names[-1] if base is None else labels.find("alternative", base, names)
    return [*(name for name in names if name != last), last]


def encode(column: pd.Series, names: Sequence[str], where: cells.Where) -> np.ndarray:
    """Return each row's place in `names`, or `labels.MISSING`. Any other label is refused."""
    codes = labels.encode(column, names)
    if (strange := codes == labels.UNKNOWN).any():
        blank = labels.encode(column, sorted(cells.MISSING_WORDS - {""})) >= 0
        codes[strange & blank] = labels.MISSING
        if (strange := strange & ~blank).any():
            error = unknown("alternative", labels.text(column[strange].iloc[0]), names)
            raise InputError(
                f"Column {column.name!r} has an unknown label in {where(strange)}. {error}"
            )
    return codes
