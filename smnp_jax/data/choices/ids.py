"""Ids of cases and households, in an order that is the same for any order of rows, in any file."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from smnp_jax.data import cells, labels
from smnp_jax.data.choices import times
from smnp_jax.data.choices.cases import Cases
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError, warn

_NO_ID = ("", "NA", "NaN", "nan", "N/A", "#N/A", "<NA>", "NULL", ".")  # how programs write none
_TELLING = 10  # returns to an earlier choice that a random order would give, where there are none
_LONGEST_INTEGER = 18  # digits that always fit 64 bits


def read(column: pd.Series, where: cells.Where, kind: str = "case") -> pd.Categorical:
    """Return whole numbers if all the ids are written as such, and otherwise text."""
    if pd.api.types.is_integer_dtype(column) and not column.hasnans:
        return pd.Categorical(column.to_numpy(np.int64))
    codes, texts = labels.factorise(column)
    absent = ("",) if kind == "case" else _NO_ID
    if (blank := np.isin(codes, [i for i, label in enumerate(texts) if label in absent])).any():
        raise InputError(
            f"Column {column.name!r} has no {kind} id in {where(blank)}. "
            "Fill it in on every row, and remove any notes or totals below the table."
        )
    if all(x.isdecimal() and len(x) <= _LONGEST_INTEGER and str(int(x)) == x for x in texts):
        return pd.Categorical(np.array(texts, np.int64)[codes])
    return pd.Categorical(np.array(texts, object)[codes], sorted(set(texts), key=labels.natural))


def joined(table: Table, columns: Sequence[str], kind: str) -> np.ndarray:
    """Return each row's household or market. Several columns are joined by slashes."""
    parts = [np.asarray(read(table.names[name], table.where, kind)) for name in columns]
    if len(parts) == 1:
        return parts[0]
    return np.array(["/".join(map(str, row)) for row in zip(*parts, strict=True)], object)


def in_table(table: Table, recipe: Mapping[str, Any]) -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield the field, the kind and each row's id, for any households and markets."""
    for field, kind in {"panel": "household", "market_id": "market"}.items():
        if recipe[field]:
            yield field, kind, joined(table, recipe[field], kind)


def households(data: Cases) -> tuple[Int[np.ndarray, " N"], pd.Index]:
    """Return each case's household as a number, and the ids in that order."""
    ids = read(pd.Series(data.panel, name="panel"), str)
    name = "/".join(data._recipe.get("panel") or ["household"])
    return ids.codes.astype(np.int32), ids.categories.rename(name)


def among(data: Cases, fitted: Cases) -> Int[np.ndarray, " N"]:
    """Return each case's household by its number in `fitted`, or -1 if it is not there."""
    if data.panel is None or fitted.panel is None:
        return np.full(len(data), -1)
    codes, texts = labels.factorise(data.panel)
    return households(fitted)[1].map(labels.text).get_indexer(texts)[codes]


def doubt_respelling(data: Cases, fitted: Cases) -> None:
    """Warn if strangers' ids are fitted ones but for zeros in front."""
    if data.panel is None or fitted.panel is None:
        return
    new, old = ({*labels.factorise(x.panel)[1]} for x in (data, fitted))  # type: ignore[arg-type]
    bare = {x.lstrip("0"): x for x in old - new}
    if found := sorted(x for x in new - old if x.lstrip("0") in bare):
        warn(
            f"The household {found[0]!r} is taken for a stranger, though "
            f"{bare[found[0].lstrip('0')]!r} was fitted. If they are one, write the ids in the "
            "same way."
        )


def repeats_households(data: Cases) -> bool:
    return data.panel is not None and not pd.Index(data.panel).is_unique


def in_time(data: Cases) -> Int[np.ndarray, " N"]:
    """Return the order by household, and then by time, or else by the cases' own order."""
    return np.lexsort(
        (np.arange(len(data)) if data.time is None else data.time, households(data)[0])
    )


def _sorted_by_choice(data: Cases) -> str | None:
    number, choice = households(data)[0], np.asarray(data.choice)
    counts = np.zeros((number.max() + 1, len(data.alternatives)))
    np.add.at(counts, (number, choice), 1)
    order, sizes = in_time(data), counts.sum(axis=1)
    switches = ((np.diff(choice[order]) != 0) & (np.diff(number[order]) == 0)).sum()
    fewest = ((counts > 0).sum(axis=1) - 1).sum()
    by_chance = (sizes - (counts**2).sum(axis=1) / sizes).sum()
    if switches > fewest or by_chance - fewest < _TELLING:
        return None
    return (
        "sorted by what was chosen: no household ever returns to an earlier choice, where a random "
        f"order would give {by_chance - fewest:,.0f} returns."
    )


def require_order_in_time(data: Cases, purpose: str, remedy: str) -> None:
    """Refuse to take the order of the cases for time, if each household's are sorted by choice."""
    if found := _sorted_by_choice(data):
        raise InputError(
            f"{purpose} takes each household's cases to be in order of time, but they are {found} "
            f"{remedy}"
        )


def doubt_time(data: Cases) -> None:
    if data.time is None or data.choice is None:
        return
    if times.is_rows(data._recipe):
        require_order_in_time(data, 'time="rows"', "Name a column of dates instead.")
    elif found := _sorted_by_choice(data):
        warn(
            f"In the order of {data._recipe['time']!r}, the cases are {found} Check that it is a "
            "time."
        )


def markets(data: Cases) -> Int[np.ndarray, " N"] | None:
    """Number the markets whose counts were split into a case for each choice, if any were."""
    if not data._recipe.get("split_by_choice") or data.cases.nlevels < 2:
        return None
    return data.cases.droplevel(-1).factorize()[0]
