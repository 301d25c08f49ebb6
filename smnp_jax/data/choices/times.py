"""The argument `time`: numbers or dates, as people write them."""

import hashlib
import warnings
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from smnp_jax.data import cells, labels
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError, listing

ROWS = "rows"
_DAY_AND_MONTH = r"^(\d{1,2})[-/. ](\d{1,2})[-/. ]\d{2,4}\b"
_WEEK = r"^(\d{4})[-/ ]?[Ww](\d{1,2})$"
_COUNTED = r"^(\D+?)[ _]?(\d+)$"  # as in "week 12"
_YEAR = r"\d{4}|\d+\D+\d+\D+\d+|\d\W?[A-Za-z]{3,9}\W?\d"  # without one, a date is a guess


def _day_first(texts: pd.Series, name: str, learned: bool | None) -> bool | None:
    """Return None if no date has its day and month as two bare numbers."""
    if (parts := texts.str.extract(_DAY_AND_MONTH).dropna().astype(int)).empty:
        return None
    days, months = (parts > 12).any()
    if days != months and learned in (None, days):
        return bool(days)
    if not (days or months) and learned is not None:
        return learned
    raise InputError(
        f"Column {name!r} has dates such as {texts[parts.index[0]]!r}, and it is not clear whether "
        "the day or the month comes first. Say which, as in time_format='%d/%m/%Y' or '%m/%d/%Y'."
    )


def _dates(texts: pd.Series, name: str, recipe: dict[str, Any]) -> pd.Series:
    if form := recipe.get("time_format"):
        try:
            return pd.to_datetime(texts, format=form, errors="coerce", utc=True)
        except ValueError as error:
            raise InputError(f"time_format={form!r} cannot be used: {error}.") from None
    if (weeks := texts.str.extract(_WEEK)).notna().all(axis=None):
        return pd.to_datetime(
            weeks[0] + " " + weeks[1] + " 1", format="%G %V %u", errors="coerce", utc=True
        )
    recipe["day_first"] = first = _day_first(texts, name, recipe.get("day_first"))
    turned = texts.str.match(_DAY_AND_MONTH) & bool(first)
    with warnings.catch_warnings(action="ignore"):
        either = (
            pd.to_datetime(texts, format="mixed", dayfirst=x, errors="coerce", utc=True)
            for x in (True, False)
        )
        return next(either).where(turned, next(either)).where(texts.str.contains(_YEAR))


def read(table: Table, recipe: dict[str, Any]) -> Float[np.ndarray, " rows"]:
    """Return each row's time, and note in the recipe which clock that is on."""
    if (name := recipe["time"]) == ROWS and not table.has(ROWS):
        whose = table.names[recipe["panel"]].map(labels.text).to_numpy(str)
        recipe["clock"] = f"{ROWS} {hashlib.sha256(whose.tobytes()).hexdigest()[:16]}"
        return np.arange(len(whose), dtype=float)
    column = table.stored(name)
    values, is_text = cells.parse(column, words=False)
    recipe["clock"] = "numbers"
    if is_text.any() or recipe.get("time_format") or column.dtype.kind == "M":
        codes, distinct = labels.factorise(table.names[name].map(labels.text))
        texts = pd.Series(distinct, dtype=object)
        stems, counts = (texts.str.extract(_COUNTED)[k] for k in (0, 1))
        if stems.str.casefold().nunique(dropna=False) == 1 and counts.str.len().max() < 4:
            values = counts.to_numpy(float)[codes]
        else:
            found = _dates(texts, name, recipe) - pd.Timestamp(0, tz="UTC")
            values, recipe["clock"] = found.dt.total_seconds().to_numpy()[codes], "dates"
    if (wrong := ~np.isfinite(values)).any():
        raise InputError(
            f"Column {name!r} has {listing(table.names[name][wrong].map(labels.text).unique(), 3)} "
            f"in {table.where(wrong)}, which is no number and no date with a year. Correct it, or "
            "say how dates are written, as in time_format='%d/%m/%Y'."
        )
    return values


def source(table: Table, time: object, panel: object) -> str | None:
    """Return the column's name, or `ROWS`."""
    if time is None:
        return None
    if panel is None:
        raise InputError("time= orders each household's cases. Name the households too, in panel=.")
    if not isinstance(time, str):
        raise InputError(f"time must name one column, or be {ROWS!r}, not {time!r}.")
    return ROWS if time == ROWS and not table.has(ROWS) else table.column(time)


def is_rows(recipe: dict[str, Any]) -> bool:
    return str(recipe.get("clock")).startswith(ROWS)
