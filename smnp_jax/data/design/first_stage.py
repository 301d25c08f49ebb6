"""The option `instruments`: a regression of one term on its instruments and the other terms."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import linalg

from smnp_jax.data import labels
from smnp_jax.data.choices import ids
from smnp_jax.data.choices.cases import Cases, described, offered, weights_of, where
from smnp_jax.data.design.formula import parse_formula
from smnp_jax.data.design.regressors import GENERIC, INDIVIDUAL, Column, Regressors
from smnp_jax.data.limits import require_spread
from smnp_jax.errors import InputError, listing
from smnp_jax.model.control import Control

Instruments = Mapping[str, str] | None
_COLLINEAR = 1e-6  # of a column's length, left over after the earlier ones
_WITHIN = 0.1  # of a price's variance, which slips and coupons may leave within its markets
_DIGITS = 4  # of an sd. Values that agree so far are one value, whatever rounding has done to them.


@dataclass(frozen=True)
class FirstStage:
    """What turns any data into the columns that `Control` describes.

    Attributes:
        term, others: The keys of the column that is instrumented, and of the formula's others.
        instruments, levels, moments: The instruments as a formula, and what it learned.
        owners: The alternatives that have the term.
        names: Those of the regressors. The last `excluded` are the instruments.
        transform: From the term and the regressors to the columns.
        rows: How many values of the term there were, with one for a product in each market.
        by_product: Each owner has an intercept, as in the utility. Otherwise they share one.
        repeats: How often a case's whole row recurs, on average. None before format 4.
    """

    term: str
    others: list[str]
    instruments: str
    levels: dict[str, list[str]]
    moments: dict[str, Any]
    owners: list[str]
    names: list[str]
    excluded: int
    transform: list[list[float]]
    rows: int
    by_product: bool = True
    repeats: float | None = None

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def label(self) -> str:
        return self.term.partition(" ")[2]

    @property
    def variables(self) -> list[str]:
        return list(parse_formula(self.instruments).variables)

    def control(self, alternatives: tuple[str, ...]) -> Control:
        places = tuple(map(alternatives.index, self.owners))
        return Control(len(self.transform[0]), places, self.label, self.rows)

    def _raw(
        self, regressors: Regressors, data: Cases
    ) -> tuple[np.ndarray, Bool[np.ndarray, "N J+1"]]:
        """Return the term and the regressors (N, J + 1, Q), and where there is a term."""
        values = dict(
            zip((x.key for x in regressors.columns), regressors.values(data), strict=True)
        )
        own = Regressors(
            parse_formula(self.instruments), data.alternatives, self.levels, self.moments
        )
        dummies = [np.array(data.alternatives, object) == x for x in self.owners]
        dummies = dummies if self.by_product else [np.any(dummies, axis=0)]
        parts = values[self.term], *dummies, *map(values.get, self.others), *own.values(data)
        raw = np.stack(np.broadcast_arrays(*parts), axis=2).astype(float)  # type: ignore[arg-type]
        cells = offered(data) & np.any(dummies, axis=0)
        if (wrong := cells & ~np.isfinite(raw).all(axis=2)).any():
            raise InputError(
                f"The instrument {self.instruments!r} is missing or infinite in "
                f"{where(data, wrong)}. Fill it in, or remove those cases."
            )
        return np.where(cells[..., None], raw, 0), cells

    def columns(self, regressors: Regressors, data: Cases) -> Float[np.ndarray, "N J+1 Q"]:
        return self._raw(regressors, data)[0] @ np.array(self.transform)


def as_formula(instruments: object) -> str:
    """Return one term's instruments, which may be listed."""
    names = instruments if isinstance(instruments, list | tuple) else [instruments]
    if not (names and all(isinstance(x, str) and x.strip() for x in names)):
        raise InputError(
            f'A term needs its instruments, as in {{"price": "cost"}}, not {instruments!r}. For a '
            "fit with none, leave instruments out."
        )
    return " + ".join(map(str, names))


def _instrumented(instruments: Instruments, regressors: Regressors) -> tuple[Column, str]:
    if not isinstance(instruments, Mapping) or len(instruments) != 1:
        raise InputError(
            'instruments must give one term its instruments, as in {"log(price)": "log(cost)"}.'
        )
    ((term, text),) = instruments.items()
    named = {x.label.replace(" ", ""): x for x in regressors.columns if x.factors}
    column = named[labels.find("term in the formula", str(term).replace(" ", ""), named)]
    binary = column.part == INDIVIDUAL and len(regressors.alternatives) == 2
    if not (column.part == GENERIC or binary) or any(x is not None for _, x in column.factors):
        raise InputError(
            f"{column.label!r} cannot be instrumented. It must be a number with one coefficient, "
            "such as a price before the first bar."
        )
    return column, as_formula(text)


def _markets(data: Cases) -> Int[np.ndarray, " N"] | None:
    """Number the markets, if the table says which cases share their prices."""
    return ids.markets(data) if data.market_id is None else labels.factorise(data.market_id)[0]


def _case_weights(data: Cases) -> Float[np.ndarray, " N"]:
    """Return how much each case counts. Those of one market come to one."""
    weights = weights_of(data)
    if (markets := _markets(data)) is None:
        return weights
    return 1 / np.bincount(markets)[markets]


def _repeats(raw: np.ndarray, weights: np.ndarray) -> float:
    """Return the cases for each distinct row of the term and the instruments."""
    rows = (raw / np.maximum(raw.std(axis=(0, 1)), 1e-300)).round(_DIGITS).reshape(len(raw), -1)
    return float(
        weights.sum() / pd.util.hash_pandas_object(pd.DataFrame(rows + 0), False).nunique()
    )


def _could_set_prices(values: np.ndarray, data: Cases) -> bool:
    """What differs between the shoppers of one market did not set its prices."""
    if (markets := _markets(data)) is None:
        return True
    own = pd.Series(values[:, 0]).groupby(markets)
    return bool((own.max() - own.min()).max() <= 10.0**-_DIGITS * values[:, 0].std())


def _require_shared(values: Float[np.ndarray, " N"], label: str, data: Cases) -> None:
    if (markets := _markets(data)) is None or not values.var():
        return
    within = (values - pd.Series(values).groupby(markets).transform("mean")).var(
        ddof=0
    ) / values.var()
    if within > _WITHIN:
        raise InputError(
            f"{within:.0%} of the variance of {label} lies within the markets that market_id= "
            "names, so their cases do not share it. Add the columns by which it differs, such as "
            "the week, or leave market_id out."
        )


def _as_in_format_3(draft: FirstStage, regressors: Regressors, data: Cases) -> FirstStage:
    """Return the first stage of an older checkpoint, which counted each distinct row once."""

    def table(stage: FirstStage) -> np.ndarray:
        raw, cells = stage._raw(regressors, data)
        if (markets := ids.markets(data)) is None:
            return np.unique(raw[cells], axis=0)
        first = np.unique(markets, return_index=True)[1]
        return raw[first][cells[first]]

    own = [x for x in draft.others if x.startswith(f"{INDIVIDUAL} ")]
    names = [x for x in draft.names if f"{INDIVIDUAL} {x}" not in own]
    plain = replace(draft, others=[x for x in draft.others if x not in own], names=names)
    shared = draft.term.startswith(f"{GENERIC} ") and len(table(draft)) > 1.1 * len(table(plain))
    rows = table(stage := plain if shared else draft)
    return _fitted(stage, rows, np.ones(len(rows)))


def learn_first_stage(instruments: Instruments, regressors: Regressors, data: Cases) -> FirstStage:
    column, text = _instrumented(instruments, regressors)
    formula = parse_formula(text)
    for name in formula.variables:
        if labels.match(
            labels.find("variable", name, data.variables), regressors.formula.variables
        ):
            raise InputError(
                f"The instrument {name!r} is also in the formula. An instrument must move "
                f"{column.label} and have no effect of its own on utility, so choose another."
            )
    own = Regressors.learn(formula, data)
    having = np.flatnonzero(described(data, *column.variables).any(axis=0))
    owners = [data.alternatives[j] for j in having]
    owners = list(data.alternatives[:1]) if column.part == INDIVIDUAL else owners
    older = data._recipe.get("format_3", False)
    others = [
        x
        for x, values in zip(regressors.columns, regressors.values(data), strict=True)
        if x.factors and not set(x.variables) & set(column.variables)
        if older or x.part != INDIVIDUAL or _could_set_prices(values, data)
    ]
    # An intercept that the utility lacks would act as an instrument.
    by_product = older or regressors.formula.intercept
    constants = [f"intercept[{x}]" for x in owners] if by_product else ["intercept"]
    names = constants + [x.label for x in (*others, *own.columns)]
    require_spread(len(data), len(data.alternatives), len(names), "Use fewer instruments.")
    learned = [x.key for x in others], text, own.levels, own.moments, owners, names
    draft = FirstStage(column.key, *learned, len(own.columns), [], 0, by_product)
    if older:
        return _as_in_format_3(draft, regressors, data)
    (raw, cells), weights = draft._raw(regressors, data), _case_weights(data)
    _require_shared(raw[..., 0].sum(axis=1) / cells.sum(axis=1).clip(1), column.label, data)
    moving = raw[..., [0, *range(-draft.excluded, 0)]]
    repeats = _repeats(moving, weights) if _markets(data) is None else 1.0
    each = np.broadcast_to(weights[:, None], cells.shape)[cells]
    return _fitted(replace(draft, repeats=repeats), raw[cells], each)


def _fitted(
    stage: FirstStage, table: Float[np.ndarray, "n Q"], weights: Float[np.ndarray, " n"]
) -> FirstStage:
    """Drop regressors that earlier ones span, and make the rest orthonormal."""
    # Its triangular factor has the same inner products as the table, in far fewer rows.
    table = table * np.sqrt(weights)[:, None] / np.sqrt(weights.sum())
    small = np.asarray(np.linalg.qr(table, mode="r"))
    kept, basis = [], small[:, :0]
    for k in (*range(1, small.shape[1]), 0):
        left = small[:, k] - basis @ (basis.T @ small[:, k])
        left -= basis @ (basis.T @ left)  # again, for what rounding left
        if np.linalg.norm(left) > _COLLINEAR * np.linalg.norm(small[:, k]):
            kept.append(k)
            basis = np.column_stack([basis, left / np.linalg.norm(left)])
        elif not k:
            raise InputError(
                f"{stage.label} is an exact function of {listing(stage.names[-stage.excluded :])} "
                "and the other terms, so it has no residual. Leave instruments out, or choose "
                "another."
            )
        elif k >= small.shape[1] - stage.excluded:
            raise InputError(
                f"The instrument {stage.names[k - 1]!r} has no variation beyond that of the "
                "products and the other terms. Choose one that changes between markets."
            )
    root = np.linalg.qr(table[:, kept], mode="r")
    root *= np.sign(np.diag(root))[:, None]
    transform = np.zeros((small.shape[1], len(kept)))
    transform[kept] = np.roll(linalg.solve_triangular(root, np.eye(len(kept))), 1, axis=1)
    return replace(stage, transform=transform.tolist(), rows=round(weights.sum()))
