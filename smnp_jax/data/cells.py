"""What the cells of a column mean: numbers, flags or text."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smnp_jax.data import labels
from smnp_jax.errors import InputError, listing

Where = Callable[[np.ndarray], str]  # names the first rows of a mask
MISSING_WORDS = frozenset(
    ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", ".", "-", "\u2013", "\u2014", "\\n"]
)
_FLAGS = dict.fromkeys(["true", "yes", "t", "y", "wahr", "vrai"], 1.0)
_FLAGS |= dict.fromkeys(["false", "no", "f", "n", "falsch", "faux"], 0.0)
_NO_FLAGS = (
    " If such columns list the items that were shown, name them in shown=[...] instead. If a code "
    "marks an item that was not, as a rank of 0 may, give it as unshown= instead."
)
_SIGNED = " If -1 marks the worst, name the same column in worst= too."
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)")


def parse(values: ArrayLike, words: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Return the values as numbers, and which of them are text and not a number or missing."""
    codes, texts = labels.factorise(values)
    known = dict.fromkeys(MISSING_WORDS, np.nan) | (_FLAGS if words else {})
    lowered = [label.casefold() for label in texts]
    table = [float(label) if _NUMBER.fullmatch(label) else known.get(label) for label in lowered]
    is_text = np.array([number is None for number in table], bool)
    shape = np.shape(values)
    return np.array(table, float)[codes].reshape(shape), is_text[codes].reshape(shape)


def variable(column: pd.Series) -> np.ndarray:
    """Return a column as floats if it is numbers or yes/no throughout, and otherwise as text."""
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return column.to_numpy(float, na_value=np.nan, copy=True)
    codes, texts = labels.factorise(column)
    uniques, lowered = np.array(texts, object), {label.casefold() for label in texts}
    # Single letters are as likely to be levels, and "none" beside "yes" is one too.
    words = lowered <= {"true", "false", "yes", "no", "1", "0", "", "na", "nan"}
    numbers, is_text = parse(uniques, words)
    if not is_text.any() and "none" not in lowered:
        return numbers[codes]
    if not is_text.any():  # "none" among numbers is missing, unless C() makes a level of it
        uniques[np.isnan(numbers) & np.array([label.casefold() != "none" for label in texts])] = ""
    spelling = {label.casefold(): label for label in labels.distinct(column)}
    return np.array([spelling.get(label.casefold(), "") for label in uniques], object)[codes]


def flags(column: pd.Series, where: Where, hint: str = "") -> np.ndarray:
    """Return 1/0, TRUE/FALSE or yes/no as 1.0 and 0.0, and a missing one as NaN."""
    numbers, is_text = parse(column)
    if (wrong := is_text | ~(np.isin(numbers, (0, 1)) | np.isnan(numbers))).any():
        raise InputError(
            f"Column {column.name!r} has {listing(column[wrong].unique(), 3)} in {where(wrong)}. "
            f"It must hold 1/0, TRUE/FALSE or yes/no.{hint or _SIGNED * (-1 in numbers)}"
        )
    return numbers


def availability(column: pd.Series, where: Where) -> np.ndarray:
    """Return flags that may not be missing."""
    if (blank := np.isnan(values := flags(column, where, _NO_FLAGS))).any():
        raise InputError(
            f"Column {column.name!r} is missing in {where(blank)}. "
            "Put 1 where the alternative is available, and 0 where it is not."
        )
    return values == 1


def describe(kind: str, index: Any, mask: ArrayLike) -> str:
    """Name the first few rows or cases of a mask."""
    count = int(np.count_nonzero(mask))
    first = listing(index[np.flatnonzero(mask)[:5]].tolist())
    return f"{kind}{'s' * (count > 1)} {first}" + (f" and {count - 5:,} more" if count > 5 else "")
