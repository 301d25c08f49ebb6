"""What a wide table says was chosen: one column, marks, ranks or units."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from smnp_jax.data import cells, labels
from smnp_jax.data.choices import alternatives as alts
from smnp_jax.data.choices import gaps, patterns, rankings
from smnp_jax.data.choices.cases import Data
from smnp_jax.data.choices.options import Options
from smnp_jax.data.choices.patterns import Columns, by_alternative, named_by
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError, listing, warn

_ORDINAL = re.compile(r"first|second|third|1st|2nd|3rd", re.IGNORECASE)
_MANY = 0.1  # of the rows: blanks beside zeros are then the table's habit, and no slip


class Answers(NamedTuple):
    """The columns of a table's answers, with what can be read before the alternatives are known.

    Attributes:
        choice, worst: A column, or those of each alternative's marks.
        places: The columns that name the first choice, the second, and so on.
        ranked, counted: The columns of each alternative's rank or units.
        chosen, later: The labels of the choice, and of any later places or the worst.
        book: What codes mean. `by_order` says that it comes from the order of the alternatives.
    """

    choice: str | dict[str, str] | None
    worst: str | dict[str, str] | None
    places: list[str]
    ranked: Columns | None
    counted: Columns | None
    chosen: pd.Series | None
    later: list[pd.Series]
    book: dict[str, str] | None
    by_order: bool

    @property
    def marks(self) -> dict[str, str]:
        return self.choice if isinstance(self.choice, dict) else {}

    @property
    def columns(self) -> list[str | None]:
        ends = (x.values() if isinstance(x, dict) else [x] for x in (self.choice, self.worst))
        return [*self.places, *(x for each in ends for x in each)]


def _marked(
    table: Table, spec: Columns, options: Options, side: int | None
) -> tuple[pd.Series, dict[str, str]]:
    """Return the alternatives that columns of marks pick, and those columns by alternative.

    Args:
        side: 0 for the best and 1 for the worst, where the columns hold both.
    """
    found = named_by([spec], table.columns, True)
    if not found:
        raise InputError(f"No column fits {spec!r}. The columns are {listing(table.columns, 12)}.")
    columns = patterns.resolve("choice", spec, {name: name for name in found}, table.columns)
    table = gaps.cleared(table, columns.values(), codes := options.gaps.get(gaps.ANSWERS))
    flags = np.column_stack(
        [
            cells.flags(table.flags(x), table.where)
            if side is None
            else rankings.signed_marks(table, x)[side]
            for x in columns.values()
        ]
    )
    source = f"Columns {listing(columns.values(), 3)}"
    if (several := (flags == 1).sum(axis=1) > 1).any():
        raise InputError(
            f"{source} mark more than one choice in {table.where(several)}. Mark one in each row, "
            "or pass counts= if they are units."
        )
    zeros = np.column_stack([gaps.holds(table, x, ["0"]) for x in columns.values()]).any(axis=1)
    if not (codes or side) and (np.isnan(flags).any(axis=1) & zeros).mean() > _MANY:
        warn(
            f"{source} have blanks as well as zeros. Unless available= says otherwise, both are "
            "read as on offer. If a blank means not shown, pass unshown='blank'."
        )
    names = [(options.code_book() or {}).get(name, name) for name in columns]
    outside = "" if options.outside is None or options.would_buy else labels.text(options.outside)
    implied = "" if labels.match(outside, names) else outside
    chosen = np.array(names, object)[(flags == 1).argmax(axis=1)]
    chosen = np.where((flags == 1).any(axis=1), chosen, np.where(zeros, implied, ""))
    label = spec if isinstance(spec, str) else "/".join(columns.values())
    by_name = dict(zip(names, columns.values(), strict=True))
    return pd.Series(chosen, table.names.index, name=label), by_name


def _are_places(table: Table, columns: list[str], options: Options) -> bool:
    """Whether listed columns name each place's alternative, or hold each alternative's rank."""
    listed = options.listed()
    if listed is not None:
        return not all(labels.match(x, listed) for x in columns)
    numbers, is_text = cells.parse(table.names[columns].to_numpy(), words=False)
    if is_text.any() or any(map(_ORDINAL.search, columns)):
        return True
    numbered = all(re.search(rf"(?<!\d)0*{k}\D*$", x) for k, x in enumerate(columns, 1))
    if np.nanmax(numbers, initial=0) > len(columns) and numbered:
        return True
    readings = (
        f"Columns {listing(columns, 3)} hold numbers. If each column is an alternative, and holds "
        "its rank, pass the same list as alternatives= too. If they give the first choice's "
        "number, then the second's, list those numbers, as in alternatives=[1, 2, 3]."
    )
    if not numbered:
        raise InputError(readings)
    warn(f"{readings} The second of those readings is taken.")
    return True


def read_answers(table: Table, choice: Columns | None, options: Options) -> Answers:
    places, ranked = [], options.ranks
    if isinstance(ranked, list | tuple):
        listed = table.listed(ranked)
        named = _are_places(table, listed, options)
        places, ranked = (listed, None) if named else ([], {x: x for x in listed})
    if places and (options.first != "lowest" or options.unranked is not None):
        raise InputError("first= and unranked= are for ranks, but these columns name alternatives.")
    counted = options.units if by_alternative(options.units) else None
    choice = places[0] if places else choice if counted is None and ranked is None else None
    options.require_one_observation(counted is not None, choice is not None or ranked is not None)
    if options.worst is not None and choice is None:
        raise InputError("worst= goes with the best in choice=. Name that too.")
    book, by_order = options.code_book(), False
    if book is None and options.listed() and choice is not None and not by_alternative(choice):
        book = alts.numbering(
            table.names[table.column(choice)], options.listed() or (), table.where
        )
        by_order = book is not None
    signed = choice == options.worst

    def read(spec: Columns | None, side: int) -> tuple[pd.Series | None, str | dict | None]:
        if spec is not None and by_alternative(spec):
            return _marked(table, spec, options, side if signed else None)
        column = None if spec is None else table.column(spec)  # type: ignore[arg-type]
        return None if column is None else alts.decoded(table, column, book), column

    (chosen, first), (last, worst) = read(choice, 0), read(options.worst, 1)
    later = [alts.decoded(table, x, book) for x in places[1:]] if last is None else [last]
    return Answers(first, worst, places, ranked, counted, chosen, later, book, by_order)


def unmarked(
    table: Table, marks: Mapping[str, str], names: Sequence[str], offers: Bool[np.ndarray, "N J+1"]
) -> tuple[Bool[np.ndarray, " N"], Bool[np.ndarray, " N"]]:
    """Return the rows with no mark, and those with a blank that may stand where one was."""
    kept = {names.index(x): column for x, column in marks.items() if x in names}
    blank = [gaps.is_blank(table.flags(x)) & offers[:, j] for j, x in kept.items()]
    marked = [cells.parse(table.flags(x))[0] == 1 for x in marks.values()]
    return ~np.any(marked, axis=0), np.any(blank, axis=0)


def with_ranks(data: Data, table: Table, later: list[pd.Series], every: list[str]) -> Data:
    """Read each alternative's column of ranks, or the `later` columns that name alternatives."""
    if isinstance(ranks := data._recipe["ranks"], dict):
        given = np.full((len(data), len(data.alternatives)), np.nan)
        for name, column in ranks.items():
            given[:, every.index(name)] = rankings.numbers(table, column, data._recipe, len(every))
        source = f"The table, in {listing(ranks.values(), 3)},"
        return rankings.with_ranks(data, given, source, numbered=True)
    picks = np.array([data.choice, *(alts.encode(x, every, table.where) for x in later)])
    if data._recipe["worst"]:
        given = rankings.of_extremes(
            data, picks[0], picks[1], len(every), f"column {later[0].name!r}"
        )
        return rankings.with_ranks(data, given, f"Column {later[0].name!r}")
    given = rankings.of_names(data, picks, len(every), ranks)
    return rankings.with_ranks(data, given, f"The table, in {listing(ranks, 3)},")
