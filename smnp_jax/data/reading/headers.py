"""The further header rows of survey exports: questions, import ids, units."""

import numpy as np
import pandas as pd

from smnp_jax.data import cells
from smnp_jax.data.numbers import Written
from smnp_jax.errors import InputError, require_count

_MOST_EXTRA, _SAMPLE = 4, 60  # rows that may be header, and rows below them that show the kinds
_FEWEST_COLUMNS = 2  # words at the top of one column of numbers may be a slip, and not a header


def _wordy_rows(frame: pd.DataFrame) -> int:
    """Count the top rows that have words in most columns of numbers, and a number in none."""
    top = frame.iloc[: _MOST_EXTRA + _SAMPLE].select_dtypes(exclude="number").astype(str)
    if top.shape[1] < _FEWEST_COLUMNS or len(top) <= _MOST_EXTRA:
        return 0
    number = top.map(lambda cell: bool(Written.of(str(cell)))).to_numpy(bool)
    words = cells.parse(top.to_numpy(object))[1] & ~number
    numeric = number[_MOST_EXTRA:].any(axis=0) & ~words[_MOST_EXTRA:].any(axis=0)
    worded = words[:_MOST_EXTRA, numeric].sum(axis=1)
    header = (worded >= max(_FEWEST_COLUMNS, numeric.sum() / 2)) & ~number[
        :_MOST_EXTRA, numeric
    ].any(axis=1)
    return int(np.cumprod(header).sum())


def below_header(frame: pd.DataFrame, header_rows: int | None) -> pd.DataFrame:
    """Return the rows of data. The first header row has given the columns their names."""
    if header_rows is not None:
        require_count("header_rows", header_rows)
        return frame.iloc[header_rows - 1 :]
    for place, row in enumerate(frame.iloc[:2].to_numpy(object)):
        if 2 * sum(str(cell).startswith('{"ImportId"') for cell in row) > len(row):  # Qualtrics
            return frame.iloc[place + 1 :]
    if extra := _wordy_rows(frame):
        rows = cells.describe("row", frame.index, np.arange(len(frame)) < extra)
        raise InputError(
            f"The table has words above its numbers in {rows}. If that is more header, such as "
            f"questions or units, pass header_rows={extra + 1}. If it is data, pass header_rows=1."
        )
    return frame
