"""The labelled data that users build, and that every other part takes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from smnp_jax.data import labels
from smnp_jax.data.choices import ids
from smnp_jax.data.choices.cases import Cases, values_of
from smnp_jax.data.choices.description import description, reading_notes
from smnp_jax.data.choices.gaps import Codes
from smnp_jax.data.choices.long import read_long
from smnp_jax.data.choices.notices import warn_of_flags
from smnp_jax.data.choices.options import Options
from smnp_jax.data.choices.patterns import Columns
from smnp_jax.data.choices.purchases import shelves
from smnp_jax.data.choices.wide import read_wide
from smnp_jax.data.labels import ByLabel, Label
from smnp_jax.data.reading.tables import FileOptions, Source, read_table
from smnp_jax.errors import InputError, listing


class ChoiceData(Cases):
    """Choices with their variables in raw units. Build it with `from_wide` or `from_long`.

    It has `alternatives` (base last), `base`, `cases`, `choice` (places in `alternatives`),
    `available`, `variables`, their values in `varying` and `individual`, `dropped`, and
    `panel`, `time`, `weights`, `counts`, `ranks` and `outside`, which are None unless given.
    """

    @classmethod
    def from_wide(
        cls,
        table: Source,
        choice: Columns | None = "choice",
        varying: Mapping[str, Columns] | None = None,
        *,
        base: Label = None,
        alternatives: Sequence[Label] | ByLabel[Label] | None = None,
        available: Columns | None = None,
        panel: str | Sequence[str] | None = None,
        time: str | None = None,
        time_format: str | None = None,
        outside: Label = None,
        codes: ByLabel[Label] | None = None,
        weights: str | None = None,
        counts: Columns | None = None,
        subset: Sequence[Label] | None = None,
        reference: Mapping[str, Label] | None = None,
        blank: Label = None,
        would_buy: str | None = None,
        ranks: Columns | Sequence[str] | None = None,
        worst: Columns | None = None,
        market_size: str | float | None = None,
        shares: Columns | None = None,
        market_id: str | Sequence[str] | None = None,
        yes: Codes = None,
        shown: str | Sequence[str] | None = None,
        unshown: Codes | Mapping[str, Codes] = None,
        unranked: Codes = None,
        first: str = "lowest",
        drop_missing: bool = False,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        sheet: str | int | None = None,
        header_rows: int | None = None,
    ) -> "ChoiceData":
        """Read a table with one row for each case.

        Args:
            table: A pandas or polars frame, or the path of a text, Excel, Parquet, Stata or
                SPSS file.
            choice: The column that names the chosen alternative, or a pattern or mapping for
                columns that flag it. None for data to predict.
            varying: Each variable's columns, as a pattern such as {"price": "price.{alt}"} or
                as {"price": {"Tide": "p1", ...}}. By default, every pattern that has a column
                for each alternative, or for some. Other columns become individual variables.
            base: The alternative that utilities are relative to. By default the outside one, or
                else the last.
            alternatives: All of them, in order. By default they are sorted. The base is moved
                last, and the first of the others has its scale fixed.
            available: A pattern or mapping for columns that flag what each case offers.
            panel: The column, or columns, that identify the household or respondent.
            time: The column of numbers or dates that orders each household's cases, for terms such
                as last(). "rows" says that the table is in that order.
            time_format: How the dates are written, as in "%d/%m/%Y", if that is ambiguous.
            outside: The label of the choice to buy nothing. It has no attributes.
            codes: What the choice column's codes mean, as in {1: "Acme", 2: "Bolt", 0: None}.
                None is no answer. Without it, numbers count through `alternatives`.
            weights: A column of survey weights. They are scaled to mean one.
            counts: A column that says how many units made the row's choice. Or, in place of
                `choice`, a pattern or mapping for the columns of each alternative's units.
            subset: The alternatives to keep. Cases that chose another are dropped, and counted.
            reference: The level that a categorical variable's others are compared with, as in
                {"size": "small"}. By default the first in sorted order.
            blank: The alternative that a blank choice stands for, as in blank="none".
            would_buy: For a dual response, the column that says whether the product picked would
                really be bought. It needs `outside`.
            yes: The codes in `would_buy` that mean yes, as in [4, 5]. All others mean no.
            ranks: In place of `choice`, a pattern or mapping for each alternative's rank. 1 is
                best, ties are allowed, and a blank is below all that are ranked. Or a list of
                the columns that name the first choice, the second, and so on. A list that is
                also in `alternatives` gives each alternative's rank.
            first: "highest" if the largest rank is the best, as it is in Stata or with scores.
            unranked: The rank, or "blank", of an item that is below all that are ranked.
            worst: In a best-worst task, the worst, given as `choice` gives the best. If both name
                the same columns, those hold 1 for the best, -1 for the worst and otherwise 0.
            shown: The columns that list the items that each task showed.
            unshown: The code, or "blank", that the ranks, marks or units have for an item that was
                not on offer. Or such a code by variable, as in {"price": 0}.
            shares: In place of `counts`, each product's share of its market, as fractions or per
                cent. Without `market_size` they are exact, and a fit needs `shocks`.
            market_size: All who could have bought, as a column or a number. With `counts`, the
                remainder chose `outside`.
            market_id: The column, or columns, within which cases share their prices. A first
                stage then counts each market once.
            drop_missing: Drop, and count, the cases that lack a choice or a value that the
                formula needs. By default they are refused.
            encoding, delimiter, decimal, sheet: Only for a table that is ambiguous.
            header_rows: How many rows the header has. The first gives the columns' names.
        """
        options = Options.among(locals())
        read = read_table(table, FileOptions(encoding, delimiter, decimal, sheet, header_rows))
        return _noticed(read_wide(cls, read, choice, varying, available, options))

    @classmethod
    def from_long(
        cls,
        table: Source,
        case: str | Sequence[str],
        alternative: str | None,
        chosen: str | None = "choice",
        *,
        base: Label = None,
        alternatives: Sequence[Label] | ByLabel[Label] | None = None,
        available: str | None = None,
        panel: str | Sequence[str] | None = None,
        time: str | None = None,
        time_format: str | None = None,
        outside: Label = None,
        codes: ByLabel[Label] | None = None,
        weights: str | None = None,
        counts: Columns | None = None,
        subset: Sequence[Label] | None = None,
        reference: Mapping[str, Label] | None = None,
        blank: Label = None,
        would_buy: str | None = None,
        ranks: str | None = None,
        worst: str | None = None,
        market_size: str | float | None = None,
        shares: str | None = None,
        market_id: str | Sequence[str] | None = None,
        yes: Codes = None,
        unshown: Codes | Mapping[str, Codes] = None,
        unranked: Codes = None,
        first: str = "lowest",
        drop_missing: bool = False,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        sheet: str | int | None = None,
        header_rows: int | None = None,
    ) -> "ChoiceData":
        """Read a table with one row for each alternative of each case, in any order.

        Cases are sorted by id. An alternative with no row is unavailable to that case.

        Args:
            case: The column, or columns, that identify a case.
            alternative: The column that names the row's alternative. None numbers each case's rows.
            chosen: The column that flags the chosen row. None for data to predict.
            available: A column that flags the rows on offer.
            counts: In place of `chosen`, a column of the units that chose each row.
            ranks: In place of `chosen`, the column of each row's rank.
            shares: In place of `chosen`, the column of each row's share of its market.
            worst: In a best-worst task, the column that flags the worst row. If it is `chosen`
                itself, that holds 1 for the best, -1 for the worst and otherwise 0.
            would_buy: As in `from_wide`. The answer may be on every row of a case, or on any one.
            codes: What the codes in the column `alternative` mean.
            outside: As in `from_wide`. If it has no rows at all, every case offers it, and one
                with no mark has chosen it. Otherwise it is on offer where it has a row.

        The other arguments are as in `from_wide`.
        """
        options = Options.among(locals())
        read = read_table(table, FileOptions(encoding, delimiter, decimal, sheet, header_rows))
        return _noticed(read_long(cls, read, case, alternative, chosen, available, options))

    @classmethod
    def from_purchases(
        cls,
        table: Source,
        choice: str,
        *,
        market: str | Sequence[str],
        varying: Sequence[str] = ("price",),
        unsold: str = "unavailable",
        outside: Label = None,
        base: Label = None,
        panel: str | Sequence[str] | None = None,
        time: str | None = None,
        time_format: str | None = None,
        weights: str | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        sheet: str | int | None = None,
        header_rows: int | None = None,
    ) -> "ChoiceData":
        """Read a log with a row for each purchase, which has only the price that was paid.

        Every product gets the median of what its buyers paid in the same market. So does the one
        that was bought, since a coupon would otherwise seem to explain the choice.

        Args:
            choice: The column that names the product bought.
            market: The column, or columns, within which a product has one price, such as the
                store and the week.
            varying: The columns that describe the product bought.
            unsold: What to do where a product sold nothing in a market. "unavailable" takes it to
                have been off the shelf, and "usual" gives it its median over all markets.
            outside: The label of the rows that bought nothing. They need no price.

        The other arguments are as in `from_wide`.
        """
        read = read_table(table, FileOptions(encoding, delimiter, decimal, sheet, header_rows))
        filled = shelves(read, choice, market, varying, unsold, outside)
        options = Options(
            base=base,
            panel=panel,
            weights=weights,
            outside=outside,
            market_id=market,
            time=time,
            time_format=time_format,
        )
        data = read_wide(cls, filled.table, choice, filled.patterns, filled.available, options)
        return _noticed(replace(data, _recipe=data._recipe | filled.recipe))

    def describe(self) -> pd.DataFrame:
        """Return how often each alternative was offered and chosen, and its variables' means.

        Alternatives that tie for first place share that choice.
        """
        return description(self)

    def __repr__(self) -> str:
        size = f"{len(self):,} cases" + (f" ({self.dropped:,} dropped)" if self.dropped else "")
        if self.counts is not None and not self._recipe.get("exact"):
            size += f", {self.counts.sum():,.0f} units"
        size += "" if self.panel is None else f", {len(set(self.panel)):,} households"
        size += "" if self.weights is None else ", weighted"
        return (
            f"ChoiceData: {size}\n  alternatives: "
            f"{listing(self.alternatives, 40)} (the base)\n  varying: "
            f"{listing(self.varying, 12) or 'none'}\n  individual: "
            f"{listing(self.individual, 12) or 'none'}"
        ) + "".join(f"\n  {line}" for line in reading_notes(self))


def _noticed(data: ChoiceData) -> ChoiceData:
    for name, level in data._recipe["reference"].items():
        values = values_of(data, name)
        named = data._recipe["value_labels"].get(labels.match(name, data.variables), ())
        labels.find(f"level of {name!r} called", level, {*labels.distinct(values), *named})
    warn_of_flags(data)
    ids.doubt_time(data)
    return data


def require_data(data: object, choices: bool = True) -> None:
    """Refuse anything but `ChoiceData`, with choices if they are needed."""
    if not isinstance(data, ChoiceData):
        raise InputError(
            f"data is a {type(data).__name__}. Make it with ChoiceData.from_wide or from_long."
        )
    if not len(data):
        raise InputError("The data have no cases. Check the selection that made them.")
    if choices and data.choice is None:
        raise InputError("The data have no choices. Name their column with choice= or chosen=.")
