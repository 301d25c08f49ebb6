"""Survey weights, and counts of units."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from smnp_jax.data import cells
from smnp_jax.data.choices import gaps
from smnp_jax.data.choices.cases import Data, drop_or_refuse, offered, where
from smnp_jax.data.labels import Label
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError, listing

_ROUNDING = 1e-6, 1e-3  # relative and absolute: what float32 or a product of columns leaves
_NOT_WHOLE = (
    "If these are shares of a market, pass them as shares= in place of counts=. If they are "
    "volumes, round them to units."
)


def amounts(
    table: Table, name: Label, kind: str, optional: Any = False, alone: bool = True
) -> Float[np.ndarray, " rows"]:
    """Read a column of "weights", "counts", "shares" or "sizes". `optional` rows may be blank.

    A column that is not `alone`, but one of several, may be all zeros.
    """
    column = table.stored(table.column(name))
    values = cells.parse(column, words=False)[0]
    unreadable = ~np.isfinite(values) & ~(optional & gaps.is_blank(column))
    if kind in ("counts", "sizes"):
        values = np.where(np.isclose(values, values.round(), *_ROUNDING), values.round(), values)
    checks = {
        "is missing, or is no number,": unreadable,
        "is negative": values < 0,
        "is zero throughout,": np.full(len(values), alone and not np.nansum(values)),
    }
    for problem, wrong in checks.items():
        if wrong.any():
            raise InputError(
                f"Column {column.name!r} {problem} in {table.where(wrong)}. The {kind} must be "
                "numbers, none negative and some positive. Correct those rows."
            )
    if kind == "counts" and (wrong := values % 1 > 0).any():
        raise InputError(
            f"Column {column.name!r} is not a whole number in {table.where(wrong)}. {_NOT_WHOLE}"
        )
    return values


def with_counts(data: Data, counts: np.ndarray, columns: list[str]) -> Data:
    """Attach each case's count (N,), or split it by each alternative's count (N, J + 1)."""
    source = f"Column{'s' * (len(columns) > 1)} {listing(columns, 3)}"
    counts, drop = np.nan_to_num(counts), data._recipe["drop_missing"]
    if counts.ndim == 2 and (wrong := (counts > 0) & ~offered(data)).any():
        raise InputError(
            f"{source} counts units of an unavailable alternative in {where(data, wrong)}. "
            "Correct the count or the availability."
        )
    empty = ~counts.reshape(len(data), -1).any(axis=1)
    data = drop_or_refuse(data, empty, f"{source} counts no unit at all", drop)
    if counts.ndim == 1:
        return replace(data, counts=counts[~empty])
    case, choice = np.nonzero(counts[~empty])
    data = data.take(case)
    levels = [data.cases.get_level_values(level) for level in range(data.cases.nlevels)]
    chosen = pd.Index(np.array(data.alternatives, object)[choice], name="chosen")
    return replace(
        data,
        cases=pd.MultiIndex.from_arrays([*levels, chosen]),
        choice=choice.astype(np.int32),
        counts=counts[~empty][case, choice],
        _recipe=data._recipe | {"split_by_choice": True},
    )
