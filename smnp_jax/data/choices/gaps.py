"""Codes that stand for something other than a value, such as a rank or a price of 0."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool

from smnp_jax.data import cells, labels
from smnp_jax.data.labels import Label
from smnp_jax.data.reading.tables import Table

Codes = Label | Sequence[Label]
BLANK = "blank"  # the code of an empty cell
ANSWERS = ""  # in place of a variable's name: the columns of ranks, marks or units
NO_ANSWERS = (
    "unshown= is a code in each alternative's own rank, mark or units, and this table has none. "
    "Name the variable that has the code, as in unshown={'price': 0}."
)


def listed(codes: Codes) -> list[str]:
    if codes is None:
        return []
    each = codes if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
    return [labels.text(x) or BLANK for x in each]


def is_blank(column: pd.Series) -> Bool[np.ndarray, " rows"]:
    numbers, is_text = cells.parse(column)
    return np.isnan(numbers) & ~is_text


def holds(table: Table, column: str, codes: Sequence[str]) -> Bool[np.ndarray, " rows"]:
    """Return where a column has one of some codes, as a number, as text or as a value label."""
    if not codes:
        return np.zeros(len(table.names), bool)
    stored, numbers = table.stored(column), cells.parse(np.array(codes, object), words=False)[0]
    found = np.isin(cells.parse(stored, words=False)[0], numbers)
    found |= labels.encode(table.names[column], codes) >= 0
    return found | (is_blank(stored) if BLANK in map(str.casefold, codes) else False)


def cleared(table: Table, columns: Iterable[str], codes: Sequence[str] | None) -> Table:
    """Return the table with those cells empty."""
    if not codes:
        return table
    masks = {column: holds(table, column, codes) for column in columns}
    names, values = (
        frame.assign(**{x: frame[x].astype(object).mask(mask) for x, mask in masks.items()})
        for frame in (table.names, table.values)
    )
    return table._replace(names=names, values=values)


def written(code: object) -> str:
    """Return a code as one would type it in Python."""
    text = labels.text(code) or BLANK
    return repr(text) if cells.parse(np.array([text], object), words=False)[1][0] else text


def filled(table: Table, columns: Iterable[str | None]) -> bool:
    """Whether some columns are there and hold something. Answers are blank in future markets."""
    there = [table.column(x) for x in columns if table.has(x)]
    return any(not is_blank(table.values[x]).all() for x in there)
