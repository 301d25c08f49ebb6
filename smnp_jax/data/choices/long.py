"""Tables with one row for each alternative of each case."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smnp_jax.data import cells, labels
from smnp_jax.data.choices import alternatives as alts
from smnp_jax.data.choices import ids, rankings
from smnp_jax.data.choices.cases import (
    NAMED_NA,
    Cases,
    drop_or_refuse,
    outside_subset,
    settle_availability,
)
from smnp_jax.data.choices.options import Options
from smnp_jax.data.choices.outside import (
    blank_meaning,
    listed_only_where_chosen,
    real_values,
    with_blanks_as,
)
from smnp_jax.data.choices.weights import amounts, with_counts, with_remainder
from smnp_jax.data.labels import Label
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError, listing

_UNMARKED = (
    " If no mark means that nothing was bought, pass outside='none'. If the answer is missing, "
    "correct it or pass drop_missing=True."
)


class _Grid(NamedTuple):
    """Where each of the table's rows goes among the cases and the alternatives."""

    cases: pd.Index
    row: np.ndarray
    slot: np.ndarray
    width: int

    def spread(self, values: np.ndarray, blank: Label) -> np.ndarray:
        table = np.full((len(self.cases), self.width), blank, values.dtype)
        table[self.row, self.slot] = values
        return table

    def shared(self, values: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each case's first `counted` value, and whether any other differs from it."""
        first = np.zeros(len(self.cases), int)
        for rows in (np.arange(len(values)), np.flatnonzero(counted)):
            first[self.row[rows[::-1]]] = rows[::-1]
        own = values[first][self.row]
        differs = counted & (values != own) & ~(pd.isna(values) & pd.isna(own))
        return values[first], np.bincount(self.row, differs, len(self.cases)) > 0

    def constant(
        self, values: np.ndarray, counted: np.ndarray, column: str | Sequence[str], what: str
    ) -> np.ndarray:
        first, differs = self.shared(values, counted)
        if differs.any():
            raise InputError(
                f"Column {listing(np.ravel(column))} changes within "
                f"{cells.describe('case', self.cases, differs)}. A case has one {what}: correct "
                "that, or add the column to case= if those are different cases."
            )
        return first


def _cases(table: Table, case: list[str]) -> tuple[np.ndarray, pd.Index]:
    if not case:
        return np.zeros(len(table.names), int), pd.Index([1], name="case")
    read = [ids.read(table.names[name], table.where) for name in case]
    shape = [len(part.categories) for part in read]
    unique, codes = np.unique(
        np.ravel_multi_index([x.codes for x in read], shape), return_inverse=True
    )
    parts = [x.categories[at] for x, at in zip(read, np.unravel_index(unique, shape), strict=True)]
    index = pd.MultiIndex.from_arrays(parts, names=case)
    return codes, index if len(case) > 1 else index.get_level_values(0)


def _chosen_flags(
    table: Table, column: str, own: np.ndarray, names: list[str], book: Any
) -> np.ndarray:
    """Read flags, or the chosen alternative's name or code repeated on each of the case's rows."""
    numbers, is_text = cells.parse(flags := table.flags(column))
    if is_text.any() or not np.isin(numbers[~np.isnan(numbers)], (0, 1)).all():
        coded = book and (labels.encode(table.stored(column), list(book)) >= 0).all()
        named = labels.encode(alts.decoded(table, column, book if coded else None), names)
        if (named >= 0).all() or coded:
            return np.where(named < 0, np.nan, named == own)
    return cells.flags(flags, table.where)


def _marked(flags: np.ndarray, column: str | None, cases: pd.Index) -> np.ndarray:
    """Return the place that each case's flags mark, or -1."""
    if (several := (flags == 1).sum(axis=1) > 1).any():
        raise InputError(
            f"Column {column!r} marks more than one choice in "
            f"{cells.describe('case', cases, several)}. Mark exactly one row in each case."
        )
    return np.where((flags == 1).any(axis=1), (flags == 1).argmax(axis=1), -1).astype(np.int32)


def _variables(
    table: Table, columns: Sequence[str], grid: _Grid, counted: np.ndarray, names: list[str]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], dict[str, list[str]]]:
    """Return the variables that vary and those that do not, and who lacks which."""
    varying, individual, lacking = {}, {}, {}
    for name in columns:
        values = cells.variable(table.values[name])
        first, differs = grid.shared(values, counted)
        if not differs.any():
            individual[name] = first
            continue
        text = values.dtype == object
        filled = counted & (values != "" if text else ~np.isnan(values))
        rows, seen = (
            np.bincount(grid.slot, x, grid.width)[: len(names)] for x in (counted, filled)
        )
        varying[name] = grid.spread(values, "" if text else np.nan)[:, : len(names)]
        varying[name][:, seen == 0] = "" if text else 0
        if (absent := (rows > 0) & (seen == 0)).any():
            lacking[name] = np.array(names, object)[absent].tolist()
    return varying, individual, lacking


def read_long(
    make: type[Cases],
    table: Table,
    case: str | Sequence[str],
    alternative: str | None,
    chosen: str | None,
    available: str | None,
    options: Options,
) -> Any:
    """See `ChoiceData.from_long`."""
    keys = [table.column(name) for name in (case if isinstance(case, list | tuple) else [case])]
    counted = options.counts is not None and chosen == "choice" and not table.has(chosen)
    chosen = None if counted or options.ranks is not None else chosen
    options.require_one_observation(options.counts is not None and not (chosen or options.ranks))
    if not isinstance(options.ranks, str | None) or (options.worst and chosen is None):
        raise InputError("In a long table, ranks= names one column, and worst= goes with chosen=.")
    answers = chosen, options.counts, options.ranks, options.worst, options.market_size
    alternative, available, chosen, counts, ranks, worst, sizes = (
        None if x is None else table.column(x) for x in (alternative, available, *answers)
    )
    (row, cases), book = _cases(table, keys), options.code_book()
    if alternative is None:
        column = (
            pd.Series(row, table.names.index).groupby(row).cumcount().add(1).rename("row in case")
        )
    else:
        column = alts.decoded(table, alternative, book)
    given = options.listed()
    names, excluded, outside = options.arrange(given or alts.found_in(column))
    every = [*names, *excluded]
    slot = alts.encode(column, every, table.where)
    if (slot < 0).any():
        raise InputError(
            f"Column {alternative!r} is missing in {table.where(slot < 0)}. Fill it in.{NAMED_NA}"
        )
    if given is None and alternative is not None:
        alts.warn_of_slips(column, every, slot, table.where, outside)
    if (twice := pd.Index(row * len(every) + slot).duplicated(keep=False)).any():
        raise InputError(
            f"Column {alternative!r} has {every[slot[twice][0]]!r} more than once in case "
            f"{listing(cases[row[twice][:1]].tolist())}; see {table.where(twice)}. Remove the "
            "duplicates, or add to case= the column that tells those cases apart, as in "
            f"{[*keys[:1], 'trip']}. If alternatives have no names, pass alternative=None."
        )
    grid, size = _Grid(cases, row, slot, len(every)), len(names)
    on = np.ones(len(row), bool)
    if available is not None:
        on = cells.availability(table.flags(available), table.where)
    offers = grid.spread(on, False)[:, :size]
    is_outside = np.array([name == outside for name in every])
    listed = np.bincount(row, is_outside[slot], len(cases)) > 0
    picks = None
    if chosen is not None:
        picks = grid.spread(_chosen_flags(table, chosen, slot, every, book), 0)
    by_rows = bool(options.outside_by_rows or listed.any())
    if picks is not None and outside is not None and not options.outside_by_rows:
        by_rows &= not listed_only_where_chosen(
            listed, picks[:, every.index(outside)] == 1, outside
        )
    # An outside option that needs no row is what a case with no mark has chosen.
    implied = is_outside & ~(listed | by_rows)[:, None]
    goods = ~is_outside[slot] & (slot < size)
    # What the outside option's rows hold is ignored, and so must not decide a column's kind.
    plain = (
        table._replace(
            values=table.values.where(np.broadcast_to(goods[:, None], table.values.shape))
        )
        if not goods.all()
        else table
    )
    read = alternative, chosen, available, counts, ranks, worst
    columns = [x for x in table.columns if x not in read]
    varying, individual, lacking = _variables(plain, columns, grid, on & goods, names)
    recipe = options.recipe(table, excluded) | {
        "layout": "long",
        "case": keys,
        "alternative": alternative,
        "chosen": chosen,
        "available": available,
        "counts": counts,
        "ranks": ranks,
        "worst": worst,
        "market_size": sizes,
        "outside_unlisted": bool(implied.any()),
        "lacking": lacking,
        "outside_by_rows": bool(by_rows and not listed.all()),
        "outside_values": {
            name: real_values(table.values[name].to_numpy()[on & is_outside[slot]])
            for name in varying
        },
    }
    offers |= implied[:, :size]
    data = make(tuple(names), cases, None, varying, individual, offers, 0, recipe, outside=outside)
    if panel := options.panel_columns(table):
        households = ids.of_households(table.names, panel, table.where)
        data = replace(data, panel=grid.constant(households, slot >= 0, panel, "household"))
    if options.weights is not None:
        weights = amounts(table, options.weights, "weights", ~goods)
        data = replace(
            data, weights=grid.constant(weights, goods, table.column(options.weights), "weight")
        )
    if picks is not None:
        picks[implied & ~(picks != 0).any(axis=1, keepdims=True)] = 1
        data = with_blanks_as(replace(data, choice=_marked(picks, chosen, cases)), options.blank)
    if counts is not None and chosen is None and ranks is None:
        units = grid.spread(amounts(table, counts, "counts", ~on), 0)[:, :size]
        if sizes is not None:
            whole = grid.constant(amounts(table, sizes, "counts", ~goods), goods, sizes, "size")
            units = with_remainder(data, units, whole, sizes)
        return settle_availability(with_counts(data, units, [counts]), f"column {available!r}")
    if counts is not None:
        units = amounts(table, counts, "counts", ~on | (picks is None or picks[row, slot] != 1))
        units = np.nan_to_num(grid.constant(units, units > 0, counts, "count"))
    if ranks is not None or worst is not None:
        if ranks is not None:
            given_ranks = grid.spread(rankings.numbers(table, ranks), np.nan)
        else:
            last = grid.spread(_chosen_flags(table, str(worst), slot, every, book), 0)
            ends = np.asarray(data.choice), _marked(last, worst, cases)
            given_ranks = rankings.of_extremes(data, *ends, len(every), f"column {worst!r}")
        data = replace(data, counts=None if counts is None else units)
        data = rankings.with_ranks(data, given_ranks, f"Column {ranks or worst!r}")
    if counts is not None:
        data = with_counts(data, units if data.counts is None else data.counts, [counts])
    if chosen is not None and data.choice is not None:
        meaning = _UNMARKED if outside is None else blank_meaning(outside)
        problem = f"Column {chosen!r} marks no choice"
        data = drop_or_refuse(data, data.choice < 0, problem, options.drop_missing, meaning=meaning)
        data = outside_subset(data, np.asarray(data.choice) >= size)
    return settle_availability(data, f"column {available!r}")
