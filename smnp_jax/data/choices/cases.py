"""Choice data in arrays: what both layouts of table become."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from smnp_jax.data import cells, labels
from smnp_jax.errors import InputError, warn

NAMED_NA = (
    " If an alternative is named NA or None, pass the file's path, or read it with "
    "keep_default_na=False."
)


@dataclass(frozen=True, eq=False, repr=False)
class Cases:
    """N choice situations among J + 1 alternatives, base last.

    Attributes:
        alternatives: Their names.
        cases: Each case's label: its id, or its row in a wide table.
        choice: The place of each case's choice in `alternatives`, or None.
        varying: The variables that differ between alternatives.
        individual: The variables with one value for each case.
        available: Which alternatives each case offers, or None when all do.
        dropped: How many cases were dropped on request, for missing values.
    """

    alternatives: tuple[str, ...]
    cases: pd.Index
    choice: Int[np.ndarray, " N"] | None
    varying: dict[str, Shaped[np.ndarray, "N J+1"]]
    individual: dict[str, Shaped[np.ndarray, " N"]]
    available: Bool[np.ndarray, "N J+1"] | None = None
    dropped: int = 0
    _recipe: dict[str, Any] = field(default_factory=dict)  # how to read more tables like this

    def __len__(self) -> int:
        return len(self.cases)

    @property
    def base(self) -> str:
        return self.alternatives[-1]

    @property
    def variables(self) -> tuple[str, ...]:
        """The names that a formula may use."""
        return (*self.varying, *self.individual)

    def take(self, rows: Any) -> Self:
        """Select cases by position, by a slice or by a mask."""
        rows = np.atleast_1d(np.arange(len(self))[rows])
        return replace(
            self,
            cases=self.cases[rows],
            choice=None if self.choice is None else self.choice[rows],
            varying={name: values[rows] for name, values in self.varying.items()},
            individual={name: values[rows] for name, values in self.individual.items()},
            available=None if self.available is None else self.available[rows],
        )


def offered(data: Cases) -> Bool[np.ndarray, "N J+1"]:
    everything = np.broadcast_to(True, (len(data), len(data.alternatives)))
    return everything if data.available is None else data.available


def values_of(data: Cases, name: str) -> np.ndarray:
    """Return a variable with one column for each alternative, or one in all."""
    name = labels.find("variable", name, data.variables)
    return data.varying[name] if name in data.varying else data.individual[name][:, None]


def with_values(data: Any, name: str, values: np.ndarray) -> Any:
    """Replace a variable by values shaped as `values_of` gives them."""
    name = labels.find("variable", name, data.variables)
    varying = {key: x for key, x in data.varying.items() if key != name}
    individual = {key: x for key, x in data.individual.items() if key != name}
    if values.shape[1] == 1:
        return replace(data, varying=varying, individual=individual | {name: values[:, 0]})
    return replace(data, varying=varying | {name: values}, individual=individual)


def where(data: Cases, mask: np.ndarray) -> str:
    """Name the first cases of a mask (N,) or (N, J + 1) as the user's table does."""
    kind = "case" if data._recipe.get("layout") == "long" else "row"
    return cells.describe(kind, data.cases, mask.reshape(len(data), -1).any(axis=1))


def column_name(data: Cases, name: str, mask: np.ndarray) -> str:
    """Name the table's column that holds the first entry of a mask."""
    name = labels.match(name, data.variables) or name
    if columns := data._recipe.get("varying", {}).get(name):
        column = columns.get(data.alternatives[np.nonzero(mask)[1][0]])
        return f"Column {column!r} (variable {name!r})"
    return f"Column {name!r}"


def drop_or_refuse(data: Any, missing: Any, problem: str, drop: bool, hint: str = "") -> Any:
    """Drop the cases with a problem if that was asked for, and otherwise refuse."""
    if not missing.any():
        return data
    if not drop or missing.all():
        remedy = "" if drop else ", or pass drop_missing=True to leave those cases out"
        raise InputError(f"{problem} in {where(data, missing)}. Correct it{remedy}.{hint}")
    count = int(missing.sum())
    warn(f"Dropped {count:,} of {len(data):,} cases. {problem} in {where(data, missing)}.")
    return replace(data.take(~missing), dropped=data.dropped + count)


def settle_availability(data: Any, column: str) -> Any:
    """Refuse choices that were not on offer, and forget a mask that hides nothing."""
    if data.available is None or data.available.all():
        return replace(data, available=None)
    if (empty := ~data.available.any(axis=1)).any():
        raise InputError(
            f"No alternative is available in {where(data, empty)}, by {column}. "
            "Correct that, or remove those cases."
        )
    if data.choice is None:
        return data
    if (wrong := ~data.available[np.arange(len(data)), data.choice]).any():
        raise InputError(
            f"The chosen alternative is unavailable in {where(data, wrong)}, by {column}: "
            f"{data.alternatives[data.choice[wrong][0]]!r} in the first. "
            "Correct the choice or the availability."
        )
    return data
