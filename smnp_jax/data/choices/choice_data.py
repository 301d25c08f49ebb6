"""The labelled data that users build, and that every other part takes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from smnp_jax.data import labels
from smnp_jax.data.choices import rankings
from smnp_jax.data.choices.cases import Cases, case_weights, described, offered, values_of
from smnp_jax.data.choices.dual import with_dual_response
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
    `panel`, `weights`, `counts`, `ranks` and `outside`, which are None unless they were given.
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
        market_size: str | None = None,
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
            ranks: In place of `choice`, a pattern or mapping for each alternative's rank. 1 is
                best, ties are allowed, and a blank is below all that are ranked. Or a list of
                the columns that name the first choice, the second, and so on.
            worst: In a best-worst task, the worst, given as `choice` gives the best.
            market_size: With each product's `counts`, the column of all who could have bought.
                The remainder chose `outside`.
            drop_missing: Drop, and count, the cases that lack a choice or a value that the
                formula needs. By default they are refused.
            encoding, delimiter, decimal, sheet: Only for a table that is ambiguous.
            header_rows: How many rows the header has. The first gives the columns' names.
        """
        options = Options(
            alternatives,
            base,
            drop_missing,
            panel,
            outside,
            codes,
            weights,
            counts,
            subset,
            reference,
            blank,
            ranks,
            worst,
            market_size,
        )
        read = read_table(table, FileOptions(encoding, delimiter, decimal, sheet, header_rows))
        return _noticed(
            with_dual_response(read_wide(cls, read, choice, varying, available, options), would_buy)
        )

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
        market_size: str | None = None,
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
            worst: In a best-worst task, the column that flags the worst row.
            codes: What the codes in the column `alternative` mean.
            outside: As in `from_wide`. If it has no rows at all, every case offers it, and one
                with no mark has chosen it. Otherwise it is on offer where it has a row.

        The other arguments are as in `from_wide`.
        """
        options = Options(
            alternatives,
            base,
            drop_missing,
            panel,
            outside,
            codes,
            weights,
            counts,
            subset,
            reference,
            blank,
            ranks,
            worst,
            market_size,
        )
        read = read_table(table, FileOptions(encoding, delimiter, decimal, sheet, header_rows))
        return _noticed(
            with_dual_response(
                read_long(cls, read, case, alternative, chosen, available, options), would_buy
            )
        )

    @classmethod
    def from_purchases(
        cls,
        table: Source,
        choice: str,
        *,
        market: str | Sequence[str],
        varying: Sequence[str] = ("price",),
        unsold: str = "unavailable",
        base: Label = None,
        panel: str | Sequence[str] | None = None,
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

        The other arguments are as in `from_wide`.
        """
        read = read_table(table, FileOptions(encoding, delimiter, decimal, sheet, header_rows))
        filled = shelves(read, choice, market, varying, unsold)
        options = Options(base=base, panel=panel, weights=weights)
        data = read_wide(cls, filled.table, choice, filled.patterns, filled.available, options)
        return _noticed(replace(data, _recipe=data._recipe | {"filling": filled.notes}))

    def describe(self) -> pd.DataFrame:
        """Return how often each alternative was offered and chosen, and its variables' means."""
        offers = offered(self)
        units = np.ones(len(self), int) if self.counts is None else self.counts.astype(int)
        weights = units if (given := case_weights(self)) is None else given
        table = pd.DataFrame({"offered": units @ offers}, pd.Index(self.alternatives))
        if self.choice is not None:
            table["chosen"] = np.bincount(self.choice, self.counts, len(table)).astype(int)
            weighted = np.bincount(self.choice, case_weights(self), len(table))
            table["share"] = weighted / weighted.sum()
        for name, values in self.varying.items():
            if values.dtype != object:
                counted = (described(self, name) & np.isfinite(values)) * weights[:, None]
                total = pd.Series(np.where(counted > 0, counted * values, 0).sum(axis=0))
                table[f"mean {name}"] = (total / counted.sum(axis=0)).to_numpy()
        return table.rename_axis("alternative")

    def __repr__(self) -> str:
        size = f"{len(self):,} cases" + (f" ({self.dropped:,} dropped)" if self.dropped else "")
        size += "" if self.counts is None else f", {self.counts.sum():,.0f} units"
        size += "" if self.panel is None else f", {len(set(self.panel)):,} households"
        size += "" if self.weights is None else ", weighted"
        return (
            f"ChoiceData: {size}\n  alternatives: "
            f"{listing(self.alternatives, 40)} (the base)\n  varying: "
            f"{listing(self.varying, 12) or 'none'}\n  individual: "
            f"{listing(self.individual, 12) or 'none'}"
        ) + "".join(f"\n  {line}" for line in reading_notes(self))


def reading_notes(data: Cases) -> list[str]:
    """Say how the table was read, where that is more than its columns show."""
    recipe, notes = data._recipe, []
    if recipe.get("by_order"):
        reading = ", ".join(f"{code} = {name}" for code, name in recipe["codes"].items())
        notes.append(f"Choices were numbers, read by the order of the alternatives: {reading}.")
    if data.outside is not None:
        notes.append(f"{data.outside} is to buy nothing, and has no attributes.")
    if recipe.get("outside_by_rows"):
        notes.append(f"{data.outside} is on offer only in the cases where it has a row.")
    if data.runner_up is not None:
        notes.append(
            f"A dual response: in {(data.runner_up >= 0).sum():,} cases the best product would not "
            "be bought, and both facts are used."
        )
    notes += rankings.notes(data) + recipe.get("filling", [])
    if recipe.get("blank"):
        notes.append(f"A blank choice is read as {recipe['blank']}.")
    if recipe.get("excluded"):
        notes.append(f"A subset: those who chose {listing(recipe['excluded'])} are left out.")
    return notes


def _noticed(data: ChoiceData) -> ChoiceData:
    for name, level in data._recipe["reference"].items():
        values = values_of(data, name)
        named = data._recipe["value_labels"].get(labels.match(name, data.variables), ())
        labels.find(f"level of {name!r} called", level, {*labels.distinct(values), *named})
    warn_of_flags(data)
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
