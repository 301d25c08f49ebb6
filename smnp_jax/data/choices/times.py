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


# Times that sort wrongly as numbers, or whose parts could be in another order, with a format each.
_UNCLEAR = {
    r"(0?[1-9]|1[0-2])\.(19|20)\d\d": "%m.%Y",
    r"(?!(19|20)\d\d[01]\d[0-3]\d)[0-3]?\d[0-3]\d(19|20)\d\d": "%d%m%Y",
    r"(1[3-9]|2\d|3[01])[-/.](0\d|1[0-2])[-/.]([0-2]\d|3[01])": "%y-%m-%d",
}
_YEAR_AND_PERIOD = r"(19|20)\d\d\.([1-9]|[0-5]\d)"
_LAST_YEAR = 2200  # beyond which a date is a placeholder, such as 9999-12-31


def _refuse_unclear(texts: pd.Series, name: str) -> None:
    forms = [y for x, y in _UNCLEAR.items() if texts.str.fullmatch(x).all()]
    tenth = (
        texts.str.fullmatch(r"\d{4}\.1[0-2]").any() and texts.str.fullmatch(r"\d{4}\.[2-9]").any()
    )
    forms += ["%Y.%m"] * bool(tenth and texts.str.fullmatch(_YEAR_AND_PERIOD).all())
    if forms:
        raise InputError(
            f"Column {name!r} has times such as {texts[0]!r}, whose order depends on how they are "
            f"read. If they are dates, say how they are written, as in time_format={forms[0]!r}. "
            "If not, number the times from 1."
        )


def _day_first(texts: pd.Series, name: str, learned: bool | None) -> bool | None:
    """Return None if no date has its day and month as two bare numbers."""
    if (parts := texts.str.extract(_DAY_AND_MONTH).dropna().astype(int)).empty:
        return None
    days, months = (parts > 12).any()
    if days != months and learned in (None, days):
        return bool(days)
    if not (days or months) and learned is not None:
        return learned
    if days and months:
        raise InputError(
            f"Column {name!r} has some dates with the day first, and some with the month first. "
            "Write them all in one way."
        )
    raise InputError(
        f"Column {name!r} has dates such as {texts[parts.index[0]]!r}, and it is not clear whether "
        "the day or the month comes first. Say which, as in time_format='%d/%m/%Y' or '%m/%d/%Y'."
    )


def _dates(texts: pd.Series, name: str, recipe: dict[str, Any]) -> pd.Series:
    if form := recipe.get("time_format"):
        try:
            if (blank := pd.Timestamp(2000, 1, 1).strftime(form)).isdigit():
                texts = texts.str.zfill(len(blank))  # a number lost its 0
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
    codes, distinct = labels.factorise(table.names[name].map(labels.text))
    texts = pd.Series(distinct, dtype=object)
    if (blank := (texts == "").to_numpy()[codes]).any():
        raise InputError(
            f"Column {name!r} is missing in {table.where(blank)}. Fill it in, or leave those out."
        )
    if not recipe.get("time_format"):
        _refuse_unclear(texts, name)
    if is_text.any() or recipe.get("time_format") or column.dtype.kind == "M":
        stems, counts = (texts.str.extract(_COUNTED)[k] for k in (0, 1))
        if stems.str.casefold().nunique(dropna=False) == 1 and counts.str.len().max() < 4:
            values = counts.to_numpy(float)[codes]
        else:
            dates = _dates(texts, name, recipe)
            found = dates.where(dates.dt.year < _LAST_YEAR) - pd.Timestamp(0, tz="UTC")
            values, recipe["clock"] = found.dt.total_seconds().to_numpy()[codes], "dates"
    if (wrong := ~np.isfinite(values)).any():
        raise InputError(
            f"Column {name!r} has "
            f"{listing(table.names[name][wrong].map(labels.text).unique(), 3)} in "
            f"{table.where(wrong)}, which is no number and no real date with a year. Correct it, "
            "or say how dates are written, as in time_format='%d/%m/%Y'."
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
