"""Tables with one row for each alternative of each case."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smnp_jax.data import cells, labels
from smnp_jax.data.choices import alternatives as alts
from smnp_jax.data.choices import dual, gaps, ids, rankings, sales, times
from smnp_jax.data.choices.cases import (
    NAMED_NA,
    Data,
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
from smnp_jax.data.choices.weights import amounts, with_counts
from smnp_jax.data.labels import Label
from smnp_jax.data.limits import require_spread
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError, listing, warn

_UNMARKED = (
    " If no mark means that nothing was bought, pass outside='none'. If the answer is missing, "
    "correct it or pass drop_missing=True."
)
_ANSWERS = "chosen", "counts", "ranks", "worst", "would_buy"
_FEWEST_CASES, _STRAYS = 10, 0.02  # a larger share of short cases is part of the design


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
    table: Table,
    columns: Sequence[str],
    grid: _Grid,
    goods: np.ndarray,
    on: np.ndarray,
    names: list[str],
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], dict[str, list[str]]]:
    """Return the variables that vary and those that do not, and who lacks which."""
    varying: dict[str, np.ndarray] = {}
    individual, lacking, counted = {}, {}, on & goods
    for name in columns:
        # What the outside option's rows hold is ignored, and so must not decide a column's kind.
        values = cells.variable(
            table.values[name] if goods.all() else table.values[name].where(goods)
        )
        first, differs = grid.shared(values, counted)
        if not differs.any():
            individual[name] = first
            continue
        require_spread(len(grid.cases), grid.width, len(varying) + 1, "Drop unused columns.")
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


def _placed(
    table: Table, keys: list[str], alternative: str | None, options: Options
) -> tuple[_Grid, list[str], list[str], str | None]:
    """Return the grid, and what `Options.arrange` does."""
    row, cases = _cases(table, keys)
    if alternative is None:
        column = (
            pd.Series(row, table.names.index).groupby(row).cumcount().add(1).rename("row in case")
        )
    else:
        column = alts.decoded(table, alternative, options.code_book())
    given = options.listed()
    names, excluded, outside = options.arrange(given or alts.found_in(column))
    every = [*names, *excluded]
    require_spread(len(cases), len(every), 1, "Give rare alternatives one name, or take a sample.")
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
    _warn_of_strays(table, keys, cases, row)
    return _Grid(cases, row, slot, len(every)), names, excluded, outside


def _warn_of_strays(table: Table, keys: list[str], cases: pd.Index, row: np.ndarray) -> None:
    """A row with a mistyped id becomes a case, and leaves its own without that alternative."""
    sizes = np.bincount(row)
    usual = int(np.median(sizes))
    stray = (2 * sizes < usual) | ((sizes == 1) & (usual > 1))
    if len(sizes) >= _FEWEST_CASES and 0 < stray.sum() <= max(2, _STRAYS * len(sizes)):
        warn(
            f"Most cases have {usual} rows or more, but {cells.describe('case', cases, stray)} "
            f"only {sizes[stray].max()}: see {table.where(stray[row])}. If {listing(keys)} is "
            "mistyped there, correct it. As read, that is a case of its own, with nothing else on "
            "offer, and it counts as much as any other."
        )


def _on_offer(
    table: Table, available: str | None, answers: str | None, goods: np.ndarray, options: Options
) -> np.ndarray:
    """Return the rows on offer. The outside option's attributes say nothing of that."""
    on = np.ones(len(goods), bool)
    if available is not None:
        on = cells.availability(table.flags(available), table.where)
    for name, codes in options.gaps.items():
        if name != gaps.ANSWERS:
            on &= ~(goods & gaps.holds(table, table.column(name), codes))
        elif answers is not None:
            on &= ~gaps.holds(table, answers, codes)
        elif options.answers is None:
            raise InputError(gaps.NO_ANSWERS)
    return on


def _marks(
    table: Table, grid: _Grid, recipe: dict[str, Any], every: list[str]
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the flags of the choice and of the worst, by case and alternative."""
    chosen, worst = recipe["chosen"], recipe["worst"]
    if chosen is not None and chosen == worst:
        best, last = rankings.signed_marks(table, chosen)
        if (
            np.isnan(best).mean() > _STRAYS
            and ((best == 0) & (last == 0)).any()
            and not recipe["unshown"]
        ):
            warn(
                f"Column {chosen!r} has blanks as well as zeros, and both are read as shown. If a "
                "blank means not shown, pass unshown='blank'."
            )
        return grid.spread(best, 0), grid.spread(last, 0)
    best, last = (
        x and grid.spread(_chosen_flags(table, x, grid.slot, every, recipe["codes"]), 0)
        for x in (chosen, worst)
    )
    return best, last


def _columns(table: Table, chosen: str | None, options: Options) -> dict[str, Any]:
    """Return the columns of the answers, by their names in the recipe."""
    if options.shown is not None:
        raise InputError("shown= is for a wide table. A long one has a row for each item shown.")
    counted = options.counts is not None and chosen == "choice" and not table.has(chosen)
    if counted or options.ranks is not None or options.shares is not None:
        chosen = None
    answered = chosen is not None or options.ranks is not None
    options.require_one_observation(options.units is not None and not answered, answered)
    if not isinstance(options.ranks, str | None) or (options.worst and chosen is None):
        raise InputError("In a long table, ranks= names one column, and worst= goes with chosen=.")
    named = {"chosen": chosen, "counts": options.units, "ranks": options.ranks}
    found = {
        name: None if x is None else table.column(x)
        for name, x in (named | {"worst": options.worst}).items()
    }
    answers = found["ranks"] or found["chosen"] or found["counts"]
    if answers is None and gaps.filled(table, [options.answers]):
        answers = table.column(options.answers)
    return found | {
        "answers": answers,
        "market_size": sales.size_source(table, options.market_size),
    }


def _answered(
    data: Data, table: Table, grid: _Grid, on: np.ndarray, goods: np.ndarray, every: list[str]
) -> Data:
    """Attach the sales, or else any counts, ranks or worst that go with the choices."""
    recipe = data._recipe
    counts, ranks, worst, source = (recipe[x] for x in ("counts", "ranks", "worst", "market_size"))
    if data.choice is None and ranks is None:
        sizes = None
        if source is not None:
            sizes = grid.constant(sales.sizes_in(table, source, ~goods), goods, str(source), "size")
        if counts is None:
            return replace(data, counts=sizes)
        units = amounts(table, counts, "shares" if recipe["shares"] else "counts", ~on)
        return sales.with_sales(data, grid.spread(units, 0), sizes, [counts])
    if counts is not None:
        other = True if data.choice is None else data.choice[grid.row] != grid.slot
        units = amounts(table, counts, "counts", ~on | other)
        data = replace(data, counts=grid.constant(units, units > 0, counts, "count"))
    if ranks is not None:
        given = grid.spread(rankings.numbers(table, ranks, recipe, len(every)), np.nan)
        data = rankings.with_ranks(data, given, f"Column {ranks!r}", numbered=True)
    elif (last := worst and _marks(table, grid, recipe, every)[1]) is not None:
        ends = np.asarray(data.choice), _marked(last, worst, grid.cases)
        given = rankings.of_extremes(data, *ends, len(every), f"column {worst!r}")
        data = rankings.with_ranks(data, given, f"Column {worst!r}")
    return data if counts is None else with_counts(data, np.asarray(data.counts), [counts])


def _require_choices(data: Data) -> Data:
    """Refuse or drop the cases that have no mark, and drop those that a subset leaves out."""
    if (chosen := data._recipe["chosen"]) is None:
        return data
    meaning = _UNMARKED if data.outside is None else blank_meaning(data.outside)
    unmarked, problem = np.asarray(data.choice) < 0, f"Column {chosen!r} marks no choice"
    data = drop_or_refuse(data, unmarked, problem, data._recipe["drop_missing"], meaning=meaning)
    return outside_subset(data, np.asarray(data.choice) >= len(data.alternatives))


def read_long(
    make: type[Data],
    table: Table,
    case: str | Sequence[str],
    alternative: str | None,
    chosen: str | None,
    available: str | None,
    options: Options,
) -> Data:
    """See `ChoiceData.from_long`."""
    if case is None:
        raise InputError("Name the column that tells the cases apart, as in case='trip'.")
    keys, answers = table.listed(case), _columns(table, chosen, options)
    alternative, available = (x if x is None else table.column(x) for x in (alternative, available))
    grid, names, excluded, outside = _placed(table, keys, alternative, options)
    every, size = [*names, *excluded], len(names)
    is_outside = np.array([name == outside for name in every])
    goods = ~is_outside[grid.slot] & (grid.slot < size)
    on = _on_offer(table, available, answers["answers"], goods, options)
    table = gaps.cleared(table, filter(None, [answers["answers"]]), options.gaps.get(gaps.ANSWERS))
    recipe = options.recipe(table, excluded) | answers
    recipe |= {"layout": "long", "case": keys, "alternative": alternative, "available": available}
    picks = _marks(table, grid, recipe, every)[0]
    listed = np.bincount(grid.row, is_outside[grid.slot], len(grid.cases)) > 0
    by_rows = bool(options.outside_by_rows or listed.any())
    if picks is not None and outside is not None and not options.outside_by_rows:
        by_rows &= not listed_only_where_chosen(
            listed, picks[:, every.index(outside)] == 1, outside
        )
    implied = is_outside & ~(listed | by_rows)[:, None]
    read = [alternative, available, *map(recipe.get, _ANSWERS)]
    columns = [x for x in table.columns if x not in read]
    varying, individual, lacking = _variables(table, columns, grid, goods, on, names)
    recipe |= {
        "outside_unlisted": bool(implied.any()),
        "lacking": lacking,
        "outside_by_rows": bool(by_rows and not listed.all()),
        "outside_values": {
            name: real_values(table.values[name].to_numpy()[on & is_outside[grid.slot]])
            for name in varying
        },
    }
    offers = (grid.spread(on, False) | implied)[:, :size]
    shared: dict[str, Any] = {
        field: grid.constant(values, grid.slot >= 0, recipe[field], kind)
        for field, kind, values in ids.in_table(table, recipe)
    }
    if recipe["time"]:
        when = times.read(table, recipe)
        if times.is_rows(recipe):  # a case is where its first row is
            when = pd.Series(when).groupby(grid.row).transform("min").to_numpy()
        shared["time"] = grid.constant(when, grid.slot >= 0, recipe["time"], "time")
    if recipe["weights"]:
        weights = amounts(table, recipe["weights"], "weights", ~goods)
        shared["weights"] = grid.constant(weights, goods, recipe["weights"], "weight")
    arrays = tuple(names), grid.cases, None, varying, individual, offers, 0, recipe
    data = make(*arrays, outside=outside, **shared)
    if picks is not None:
        unmarked = implied & ~(picks != 0).any(axis=1, keepdims=True)
        picks[unmarked] = not recipe["would_buy"]
        data = replace(data, choice=_marked(picks, recipe["chosen"], grid.cases))
        if recipe["would_buy"]:
            said = grid.spread(dual.read_answers(table, recipe), np.nan)
            data = dual.with_answers(data, dual.of_cases(data, said), unmarked.any(axis=1))
    data = _answered(with_blanks_as(data, options.blank), table, grid, on, goods, every)
    source = "unshown=" if available is None else f"column {available!r}"
    return dual.with_dual_response(settle_availability(_require_choices(data), source))
