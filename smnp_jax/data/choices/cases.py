"""Choice data in arrays: what both layouts of table become."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from smnp_jax.data import cells, labels
from smnp_jax.errors import InputError, listing, warn

BY_CASE = (  # the optional arrays
    *("choice", "available", "panel", "weights", "counts", "runner_up"),
    *("ranks", "market_id", "market", "group", "first_stage", "time", "history"),
)
NAMED_NA = (
    " If an alternative is named NA or None, pass the file's path, or read it with "
    "keep_default_na=False."
)


class Past(NamedTuple):
    """Each time at which a household shopped, and what each of a formula's states then took in."""

    panel: Shaped[np.ndarray, " T"]
    time: Float[np.ndarray, " T"]
    inputs: Float[np.ndarray, "T J+1 K"]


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
        dropped: How many cases were dropped on request: for missing values, or by a subset.
        panel: The id of each case's household, or None.
        weights: Each case's survey weight, as given, or None.
        counts: How many units made each case's choice, or None for one each.
        outside: The name of the alternative that is to buy nothing, or None.
        runner_up: In a dual response, the place of the product that was best though it would not
            be bought, and -1 in the other cases. Otherwise None.
        ranks: In rankings, each alternative's tier. Zero is best, and `UNSHOWN` is not on offer.
        market_id: The id of the market whose cases share their prices, or None.
        market, group, first_stage: What a fit knows of the cases, and no change to their variables
            moves: the number of each one's fitted market or -1, that of its group of markets, and
            the columns of a first stage.
        time: When each case was, or None.
        history: Each of a formula's states, such as loyalty, as it was before each case.
        past: All the purchases behind those, whichever cases are taken.
    """

    alternatives: tuple[str, ...]
    cases: pd.Index
    choice: Int[np.ndarray, " N"] | None
    varying: dict[str, Shaped[np.ndarray, "N J+1"]]
    individual: dict[str, Shaped[np.ndarray, " N"]]
    available: Bool[np.ndarray, "N J+1"] | None = None
    dropped: int = 0
    _recipe: dict[str, Any] = field(default_factory=dict)  # how to read more tables like this
    panel: Shaped[np.ndarray, " N"] | None = None
    weights: Float[np.ndarray, " N"] | None = None
    counts: Float[np.ndarray, " N"] | None = None
    outside: str | None = None
    runner_up: Int[np.ndarray, " N"] | None = None
    ranks: Int[np.ndarray, "N J+1"] | None = None
    market: Int[np.ndarray, " N"] | None = None
    group: Int[np.ndarray, " N"] | None = None
    first_stage: Float[np.ndarray, "N J+1 Q"] | None = None
    market_id: Shaped[np.ndarray, " N"] | None = None
    time: Float[np.ndarray, " N"] | None = None
    history: Float[np.ndarray, "N J+1 K"] | None = None
    past: Past | None = None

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
            varying={name: values[rows] for name, values in self.varying.items()},
            individual={name: values[rows] for name, values in self.individual.items()},
            **{x: getattr(self, x)[rows] for x in BY_CASE if getattr(self, x) is not None},
        )


Data = TypeVar("Data", bound=Cases)


def offered(data: Cases) -> Bool[np.ndarray, "N J+1"]:
    everything = np.broadcast_to(True, (len(data), len(data.alternatives)))
    return everything if data.available is None else data.available


def is_unlabelled(data: Cases) -> bool:
    """Whether alternatives are only the numbers of their rows within each case."""
    return data._recipe.get("layout") == "long" and data._recipe["alternative"] is None


def described(data: Cases, *variables: str) -> Bool[np.ndarray, "N J+1"]:
    """Return where attributes have values: for each alternative on offer but the outside one.

    Alternatives that lack any of `variables` are left out too.
    """
    lacking = {labels.key(x): names for x, names in data._recipe.get("lacking", {}).items()}
    bare = [data.outside, *(x for name in variables for x in lacking.get(labels.key(name), ()))]
    present = np.array([name not in bare for name in data.alternatives])
    return offered(data) if present.all() else offered(data) & present


def case_weights(data: Cases) -> Float[np.ndarray, " N"] | None:
    """Return how much each case counts: its units, times its survey weight scaled to mean one."""
    if data.weights is None:
        return data.counts
    units = np.ones(len(data)) if data.counts is None else data.counts
    if not (total := units @ data.weights) > 0:
        raise InputError("All these cases have a weight of zero. Select some that count.")
    return units * data.weights * (units.sum() / total)


def weights_of(data: Cases) -> Float[np.ndarray, " N"]:
    """Return `case_weights`, or ones if there are none."""
    return np.ones(len(data)) if (weights := case_weights(data)) is None else weights


def firsts(data: Cases) -> Float[np.ndarray, "N J+1"]:
    """Return one for each case's choice, which alternatives that tie for first place share."""
    if data.ranks is None:
        return np.eye(len(data.alternatives))[data.choice]
    return (data.ranks == 0) / (data.ranks == 0).sum(axis=1, keepdims=True)


def values_of(data: Cases, name: str) -> np.ndarray:
    """Return a variable with one column for each alternative, or one in all."""
    name = labels.find("variable", name, data.variables)
    return data.varying[name] if name in data.varying else data.individual[name][:, None]


def with_values(data: Data, name: str, values: np.ndarray) -> Data:
    """Replace a variable by values shaped as `values_of` gives them."""
    name = labels.find("variable", name, data.variables)
    varying = {key: x for key, x in data.varying.items() if key != name}
    individual = {key: x for key, x in data.individual.items() if key != name}
    if values.shape[1] == 1:
        return replace(data, varying=varying, individual=individual | {name: values[:, 0]})
    return replace(data, varying=varying | {name: values}, individual=individual)


def where(data: Cases, mask: np.ndarray | np.bool_) -> str:
    """Name the first cases of a mask (N,) or (N, J + 1) as the user's table does."""
    kind = "case" if data._recipe.get("layout") == "long" else "row"
    mask, cases = mask.reshape(len(data), -1).any(axis=1), data.cases
    if data._recipe.get("split_by_choice") and cases.nlevels > 1:  # name each market once
        cases = cases[mask].droplevel(-1).unique()
        mask = np.ones(len(cases), bool)
    return cells.describe(kind, cases, mask)


def column_name(data: Cases, name: str, mask: np.ndarray) -> str:
    """Name the table's column that holds the first entry of a mask."""
    name = labels.match(name, data.variables) or name
    if columns := data._recipe.get("varying", {}).get(name):
        column = columns.get(data.alternatives[np.nonzero(mask)[1][0]], name)
        return f"Column {column!r} (variable {name!r})"
    return f"Column {name!r}"


def drop_or_refuse(
    data: Data, missing: Any, problem: str, drop: bool, hint: str = "", meaning: str = ""
) -> Data:
    """Drop the cases with a problem if that was asked for, and otherwise refuse.

    Args:
        meaning: What else the gaps may mean. Dropping them would then bias the fit, so this takes
            the place of that advice.
    """
    if not missing.any():
        return data
    found = f"{problem} in {where(data, missing)}."
    if not drop or missing.all():
        remedy = "" if drop else ", or pass drop_missing=True to leave those cases out"
        raise InputError(f"{found}{meaning}" if meaning else f"{found} Correct it{remedy}.{hint}")
    return _dropped(data, missing, found + meaning)


def _dropped(data: Data, rows: np.ndarray, reason: str) -> Data:
    warn(f"Dropped {rows.sum():,} of {len(data):,} cases. {reason}")
    return replace(data.take(~rows), dropped=data.dropped + int(rows.sum()))


def outside_subset(data: Data, rows: np.ndarray) -> Data:
    """Drop the cases that chose an alternative that the subset leaves out."""
    if rows.all():
        raise InputError(f"No case chose any of {listing(data.alternatives)}. Widen subset=.")
    reason = f"They chose {listing(data._recipe['excluded'])}, which subset= leaves out."
    return _dropped(data, rows, reason) if rows.any() else data


def positions_hint(data: Cases) -> str:
    """Surveys also export an answer as its place on the screen."""
    hint = " An answer must name the item itself, and not its place among those shown."
    return hint if data._recipe.get("shown") else ""


def settle_availability(data: Data, column: str) -> Data:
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
            f"Correct the choice or the availability.{positions_hint(data)}"
        )
    return data
