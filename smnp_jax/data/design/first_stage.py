"""The option `instruments`: a regression of one term on its instruments and the other terms."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

from smnp_jax.data import labels
from smnp_jax.data.choices import ids
from smnp_jax.data.choices.cases import Cases, described, offered, where
from smnp_jax.data.design.formula import parse_formula
from smnp_jax.data.design.regressors import GENERIC, INDIVIDUAL, Column, Regressors
from smnp_jax.errors import InputError, listing
from smnp_jax.model.control import Control

Instruments = Mapping[str, str] | None
_COLLINEAR = 1e-7  # of a column's length, left over after the earlier ones
_SHARED = 1.1  # shoppers' variables that make this many times the distinct prices did not set them


@dataclass(frozen=True)
class FirstStage:
    """What turns any data into the columns that `Control` describes.

    Attributes:
        term, others: The keys of the column that is instrumented, and of the formula's others.
        instruments, levels, moments: The instruments as a formula, and what it learned.
        owners: The alternatives that have the term.
        names: Those of the regressors. The last `excluded` are the instruments.
        transform: From the term and the regressors to the columns.
        rows: How many distinct values of the term there were.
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
    return column, text if isinstance(text, str) else " + ".join(text)


def _distinct(raw: np.ndarray, cells: np.ndarray, data: Cases) -> np.ndarray:
    """Return a row for each price: one for each market, or else for each distinct set of values."""
    if (markets := ids.markets(data)) is None:
        return np.unique(raw[cells], axis=0)
    first = np.unique(markets, return_index=True)[1]
    return raw[first][cells[first]]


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
    others = [
        x for x in regressors.columns if x.factors and not set(x.variables) & set(column.variables)
    ]

    def stage(others: list[Column]) -> tuple[FirstStage, np.ndarray]:
        names = [f"intercept[{x}]" for x in owners] + [x.label for x in (*others, *own.columns)]
        keys = [x.key for x in others]
        draft = FirstStage(column.key, keys, text, own.levels, own.moments, owners, names, 0, [], 0)
        return draft, _distinct(*draft._raw(regressors, data), data)

    (found, table), plain = stage(others), stage([x for x in others if x.part != INDIVIDUAL])
    if column.part == GENERIC and len(table) > _SHARED * len(plain[1]):
        found, table = plain
    return _fitted(found, table, len(own.columns))


def _fitted(stage: FirstStage, table: Float[np.ndarray, "n Q"], excluded: int) -> FirstStage:
    """Drop regressors that earlier ones span, and make the rest orthonormal."""
    kept: list[int] = []
    for k in (*range(1, table.shape[1]), 0):
        left = (
            table[:, k]
            - table[:, kept] @ np.linalg.lstsq(table[:, kept], table[:, k], rcond=None)[0]
        )
        if np.linalg.norm(left) > _COLLINEAR * np.linalg.norm(table[:, k]):
            kept.append(k)
        elif not k:
            raise InputError(
                f"{stage.label} is an exact function of {listing(stage.names[-excluded:])} and the "
                "other terms, so it has no residual. Leave instruments out, or choose another."
            )
        elif k >= table.shape[1] - excluded:
            raise InputError(
                f"The instrument {stage.names[k - 1]!r} has no variation beyond that of the "
                "products and the other terms. Choose one that changes between markets."
            )
    root = np.linalg.qr(table[:, kept] / np.sqrt(len(table)), mode="r")
    root *= np.sign(np.diag(root))[:, None]
    transform = np.zeros((table.shape[1], len(kept)))
    transform[kept] = np.roll(linalg.solve_triangular(root, np.eye(len(kept))), 1, axis=1)
    return replace(stage, excluded=excluded, transform=transform.tolist(), rows=len(table))
