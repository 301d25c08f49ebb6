"""Tables as the text that the report shows."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smnp_jax.inference.captions import is_p_value, p_value

Format = Callable[[float], str]


class Table(NamedTuple):
    corner: str
    columns: list[str]
    rows: list[tuple[str, list[Any]]]  # a cell is text, or a value with its interval


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:#.3g}".rstrip(".")


def signed(value: float) -> str:
    return ("+" if value > 0 else "") + number(value)


def plain(
    frame: pd.DataFrame, corner: str, formats: Mapping[str, str], usual: Format = number
) -> Table:
    def cell(column: str, value: float) -> str:
        if np.isnan(value):
            return "-"
        if is_p_value(column):
            return p_value(value)
        return format(value, formats[column]) if column in formats else usual(value)

    rows = [
        (str(name), [cell(*item) for item in row.items()])
        for name, row in frame.astype(float).iterrows()
    ]
    return Table(corner, [str(column) for column in frame.columns], rows)


def ranged(mean: float, lower: float, upper: float, text: Format) -> tuple[str, str] | str:
    """A cell that is blank, or zero by construction, shows a dash."""
    if np.isnan(mean) or lower == upper == 0:
        return "-"
    return text(mean), f"{text(lower)} to {text(upper)}"


def spanned(figures: Iterable[float], text: Format) -> tuple[str, str] | str:
    """Return the cell of a mean and its interval's ends."""
    mean, lower, upper = figures
    return ranged(mean, lower, upper, text)


def with_intervals(frame: pd.DataFrame, corner: str, text: Format = "{:+.2f}".format) -> Table:
    cells = np.stack([frame[name].to_numpy() for name in ("mean", "lower", "upper")], axis=2)
    rows = [
        (str(name), [ranged(mean, lower, upper, text) for mean, lower, upper in row])
        for name, row in zip(frame.index, cells, strict=True)
    ]
    return Table(corner, list(frame["mean"].columns), rows)
