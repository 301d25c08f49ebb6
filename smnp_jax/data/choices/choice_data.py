"""The labelled data that users build, and that every other part takes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smnp_jax.data.choices.cases import Cases, offered
from smnp_jax.data.choices.long import read_long
from smnp_jax.data.choices.wide import Columns, read_wide
from smnp_jax.data.reading.tables import FileOptions, read_table
from smnp_jax.errors import InputError, listing


class ChoiceData(Cases):
    """Choices with their variables in raw units. Build it with `from_wide` or `from_long`.

    It has `alternatives` (base last), `base`, `cases`, `choice` (places in `alternatives`),
    `available`, `variables`, their values in `varying` and `individual`, and `dropped`.
    """

    @classmethod
    def from_wide(
        cls,
        table: Any,
        choice: str | None = "choice",
        varying: Mapping[str, Columns] | None = None,
        *,
        base: Any = None,
        alternatives: Sequence[Any] | None = None,
        available: Columns | None = None,
        drop_missing: bool = False,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        sheet: str | int | None = None,
    ) -> "ChoiceData":
        """Read a table with one row for each case.

        Args:
            table: A pandas or polars frame, or the path of a text, Excel, Parquet or Stata file.
            choice: The column that names the chosen alternative. None for data to predict.
            varying: Each variable's columns, as a pattern such as {"price": "price.{alt}"} or
                as {"price": {"Tide": "p1", ...}}. By default, every pattern that has a column
                for each alternative. Other columns become individual variables.
            base: The alternative that utilities are relative to. By default the last.
            alternatives: All of them, in order. By default they are sorted. The base is moved
                last, and the first of the others has its scale fixed.
            available: A pattern or mapping for columns that flag what each case offers.
            drop_missing: Drop, and count, the cases that lack a choice or a value that the
                formula needs. By default they are refused.
            encoding, delimiter, decimal, sheet: Only for a file that is ambiguous.
        """
        frame = read_table(table, FileOptions(encoding, delimiter, decimal, sheet))
        return read_wide(cls, frame, choice, varying, available, alternatives, base, drop_missing)

    @classmethod
    def from_long(
        cls,
        table: Any,
        case: str | Sequence[str],
        alternative: str,
        chosen: str | None = "choice",
        *,
        base: Any = None,
        alternatives: Sequence[Any] | None = None,
        available: str | None = None,
        drop_missing: bool = False,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        sheet: str | int | None = None,
    ) -> "ChoiceData":
        """Read a table with one row for each alternative of each case, in any order.

        Cases are sorted by id. An alternative with no row is unavailable to that case.

        Args:
            case: The column, or columns, that identify a case.
            alternative: The column that names the row's alternative.
            chosen: The column that flags the chosen row. None for data to predict.
            available: A column that flags the rows on offer.

        The other arguments are as in `from_wide`.
        """
        frame = read_table(table, FileOptions(encoding, delimiter, decimal, sheet))
        return read_long(
            cls, frame, case, alternative, chosen, available, alternatives, base, drop_missing
        )

    def describe(self) -> pd.DataFrame:
        """Return how often each alternative was offered and chosen, and its variables' means."""
        offers = offered(self)
        table = pd.DataFrame({"offered": offers.sum(axis=0)}, pd.Index(self.alternatives))
        if self.choice is not None:
            table["chosen"] = np.bincount(self.choice, minlength=len(table))
            table["share"] = table["chosen"] / len(self)
        for name, values in self.varying.items():
            if values.dtype != object:
                table[f"mean {name}"] = pd.DataFrame(values).where(offers).mean().to_numpy()
        return table.rename_axis("alternative")

    def __repr__(self) -> str:
        return (
            f"ChoiceData: {len(self):,} "
            f"cases{f' ({self.dropped:,} dropped)' * bool(self.dropped)}\n  alternatives: "
            f"{listing(self.alternatives, 40)} (the base)\n  varying: "
            f"{listing(self.varying, 12) or 'none'}\n  individual: "
            f"{listing(self.individual, 12) or 'none'}"
        )


def require_data(data: Any, choices: bool = True) -> None:
    """Refuse anything but `ChoiceData`, with choices if they are needed."""
    if not isinstance(data, ChoiceData):
        raise InputError(
            f"data is a {type(data).__name__}. Make it with ChoiceData.from_wide or from_long."
        )
    if not len(data):
        raise InputError("The data have no cases. Check the selection that made them.")
    if choices and data.choice is None:
        raise InputError("The data have no choices. Name their column with choice= or chosen=.")
