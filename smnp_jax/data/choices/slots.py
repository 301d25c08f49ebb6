"""A wide table whose columns list the items that each task showed, one for each slot."""

import os
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from smnp_jax.data import cells, labels
from smnp_jax.data.choices import alternatives as alts
from smnp_jax.data.choices import gaps, patterns
from smnp_jax.data.choices.cases import Cases, offered
from smnp_jax.data.choices.options import Options
from smnp_jax.data.choices.patterns import Columns
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError, listing, warn

Items = Int[np.ndarray, "N slots"]  # places among the alternatives, or negative for an empty slot
_SLOT = re.compile(r"\d+|[ ._-]?[A-Z]$|[ ._-][a-z]$")  # what tells one slot's column from the next
_TELLING = 10  # choices that would have fallen outside the lists by chance, where none did


def columns_of(table: Table, shown: str | Sequence[str] | None) -> list[str]:
    """Return the columns of a list, or of a pattern such as "item{alt}"."""
    if isinstance(shown, str) and "{alt}" in shown:
        found = patterns.matches(shown, table.columns, True)
        shown = [shown.replace("{alt}", x) for x in found if x.isdigit()] or shown
    if len(columns := table.listed(shown)) < 2 and shown is not None:
        raise InputError("shown must list a column for each item of a task, as in ['a1', 'a2'].")
    return columns


def contents(
    table: Table, columns: list[str], book: Mapping[str, str] | None, options: Options
) -> list[pd.Series]:
    """Return each slot's labels."""
    codes = options.gaps.get(gaps.ANSWERS, [])
    for column in columns:
        blank = gaps.is_blank(table.names[column]) & ~gaps.holds(table, column, [*codes, "none"])
        if blank.any():
            raise InputError(
                f"Column {column!r} is missing in {table.where(blank)}. Fill it in, or pass "
                "unshown='blank' if those tasks showed fewer items."
            )
    return [alts.decoded(gaps.cleared(table, [x], codes), x, book) for x in columns]


def items(table: Table, slots: list[pd.Series], every: Sequence[str]) -> Items:
    found = np.column_stack([alts.encode(x, every, table.where) for x in slots])
    ordered = np.sort(found, axis=1)
    if (twice := ((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)).any(axis=1)).any():
        raise InputError(
            f"Columns {listing([x.name for x in slots], 3)} list an item twice in "
            f"{table.where(twice)}. Correct it."
        )
    return found


def offers(found: Items, size: int) -> Bool[np.ndarray, "N J+1"]:
    return np.any([slot[:, None] == np.arange(size) for slot in found.T], axis=0)


def variables(
    shown: list[str], columns: Sequence[str], varying: Mapping[str, Columns] | None
) -> tuple[dict[str, list[str]], set[str]]:
    """Return the variables with a column for each slot and no others, as price1 goes with item1.

    Also return the columns of those that have only some slots, which describe no alternative.
    """
    stem = os.path.commonprefix(shown).rstrip("0123456789")  # noqa: RUF071 - not paths
    keys = {x: x.removeprefix(stem) for x in shown}
    if not (stem and all(keys.values())):
        return {}, set()
    whole: dict[str, list[str]] = {}
    wanted, partial = {*map(labels.key, keys.values())}, set()
    for name, pattern in (patterns.detect(columns, keys) if varying is None else varying).items():
        found = patterns.matches(pattern, columns, True) if isinstance(pattern, str) else []
        if found and {*map(labels.key, found)} <= wanted:
            own = patterns.resolve(name, pattern, keys, columns, partial=varying is None)
            whole |= {name: [*own.values()]} if len(own) == len(keys) else {}
            partial |= {*own.values()} if len(own) < len(keys) else set()
    return whole, partial


def values(table: Table, columns: list[str], found: Items, size: int) -> np.ndarray:
    """Return a variable by alternative, given its columns by slot."""
    given = (
        cells.variable(pd.concat([table.values[x] for x in columns])).reshape(len(columns), -1).T
    )
    spread = np.full((len(found), size), "" if given.dtype == object else np.nan, given.dtype)
    row, slot = np.nonzero((found >= 0) & (found < size))
    spread[row, found[row, slot]] = given[row, slot]
    return spread


def warn_of_lists(data: Cases, table: Table, columns: Sequence[str]) -> None:
    """Warn of a family of columns whose cells name alternatives, if every choice is among them."""
    if data.choice is None:
        return
    size, book = len(data.alternatives), data._recipe["codes"] or {}
    known = {x: j for j, x in enumerate(data.alternatives)}
    known |= {code: known[name] for code, name in book.items() if name in known}
    families: dict[str, list[str]] = {}
    for column in columns:
        families.setdefault(_SLOT.sub("", column), []).append(column)
    for family in (x for x in families.values() if 1 < len(x) < size):
        codes = labels.encode(table.names[family].to_numpy(), list(known))
        found = np.where(codes < 0, -1, np.array([*known.values()])[codes.clip(0)])
        listed = offers(found, size) | (np.array(data.alternatives) == data.outside)
        missed = 1 - (listed & offered(data)).sum(axis=1) / offered(data).sum(axis=1).clip(1)
        copied = (found == data.choice[:, None]).all(axis=0).any()
        among = np.pad(listed, ((0, 0), (0, 1)), constant_values=True)
        if (
            missed.sum() >= _TELLING
            and not copied
            and among[np.arange(len(data)), data.choice.clip(-1, size)].all()
        ):
            warn(
                f"Every answer is among the items in {listing(family, 3)}, but as read, all {size} "
                f"alternatives are on offer. If only those were shown, pass shown={family}."
            )
