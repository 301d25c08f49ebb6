"""A formula with what it learned from the data: it turns any such data into features."""

import ast
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from smnp_jax.data import cells, labels
from smnp_jax.data.choices.cases import Cases, column_name, offered, values_of, where
from smnp_jax.data.design import expressions
from smnp_jax.data.design.formula import Factor, Formula, Term
from smnp_jax.data.limits import require_coefficients
from smnp_jax.errors import InputError, listing, warn
from smnp_jax.model.design import Layout

GENERIC, INDIVIDUAL, SPECIFIC = range(3)


class Column(NamedTuple):
    """One regressor: a product of factors, each a number or the indicator of one level."""

    label: str
    part: int
    factors: tuple[tuple[Factor, int | None], ...]


def numbers(data: Cases, name: str) -> np.ndarray:
    """Return a variable as numbers, refusing text where an available alternative needs it."""
    if (values := values_of(data, name)).dtype != object:
        return values
    parsed, is_text = cells.parse(values)
    if (is_text := is_text & offered(data)).any():
        examples = listing(dict.fromkeys(np.broadcast_to(values, is_text.shape)[is_text][:99]), 3)
        raise InputError(
            f"{column_name(data, name, is_text)} has text where a number is needed: {examples} in "
            f"{where(data, is_text)}. Correct it, set decimal= if that is a number, or write "
            f"C({name}) if these are categories."
        )
    return parsed


def _is_categorical(factor: Factor, data: Cases) -> bool:
    """Text is categorical, unless it is mostly numbers and so has a slip of the pen in it."""
    if not isinstance(factor.tree, ast.Name):
        return expressions.called(factor.tree) == "C"
    values = values_of(data, factor.tree.id)
    if values.dtype != object:
        return False
    parsed, is_text = cells.parse(values, words=False)
    return bool(is_text.sum() > np.isfinite(parsed).sum())


@dataclass(frozen=True)
class Regressors:
    """A formula, its factors' levels, and the moments that `scale` and `center` use."""

    formula: Formula
    alternatives: tuple[str, ...]
    levels: dict[str, list[str]] = field(default_factory=dict)
    moments: dict[str, tuple[float, float]] = field(default_factory=dict)

    @classmethod
    def learn(cls, formula: Formula, data: Cases) -> "Regressors":
        learned = cls(formula, data.alternatives)
        for factor in formula.factors:
            if not _is_categorical(factor, data):
                learned.evaluate(factor, data)
                continue
            values, offers = np.broadcast_arrays(
                values_of(data, *expressions.names(factor.tree)), offered(data)
            )
            learned.levels[factor.text] = levels = labels.distinct(values[offers])
            if len(levels) < 2:
                raise InputError(f"{factor.text!r} has only the level {listing(levels)}. Drop it.")
            if blank := [level for level in levels if level.casefold() in ("na", "nan", "n/a")]:
                warn(
                    f"{factor.text!r} has the level {blank[0]!r}. Empty those cells if it means "
                    "missing."
                )
        learned._require_size()
        return learned

    def _require_size(self) -> None:
        size = len(self.alternatives)
        counts = {
            ":".join(x.text for x in term): each * math.prod(map(len, self._codings(part, term)))
            for part, each in enumerate((1, size - 1, size))
            for term in self.formula.parts[part]
        }
        total = sum(counts.values()) + self.formula.intercept * (size - 1)
        require_coefficients(total, max(counts, key=counts.__getitem__, default=""))

    def _codings(self, part: int, term: Term) -> list[Any]:
        """Follow R: a factor loses its first level if the term without it is in the model."""
        terms = self.formula.parts[part]
        present = {frozenset(x.text for x in other) for other in terms}
        plain = [other for other in terms if len(other) == 1 and other[0].text in self.levels]
        if part != INDIVIDUAL or self.formula.intercept or plain[:1] != [term]:
            present.add(frozenset())
        return [
            range(
                frozenset(x.text for x in term) - {factor.text} in present,
                len(self.levels[factor.text]),
            )
            if factor.text in self.levels
            else [None]
            for factor in term
        ]

    @cached_property
    def columns(self) -> list[Column]:
        def label(factor: Factor, level: int | None) -> str:
            return factor.text + ("" if level is None else f"[T.{self.levels[factor.text][level]}]")

        return [
            Column(":".join(map(label, term, levels)), part, tuple(zip(term, levels, strict=True)))
            for part, terms in enumerate(self.formula.parts)
            for term in terms
            for levels in itertools.product(*self._codings(part, term))
        ]

    @cached_property
    def layout(self) -> Layout:
        counts = [sum(column.part == part for column in self.columns) for part in range(3)]
        return Layout(len(self.alternatives) - 1, self.formula.intercept, *counts)

    @cached_property
    def coefficients(self) -> list[str]:
        """The label of each entry of β."""
        suffixes = [f"[{name}]" for name in self.alternatives]
        by_part = [[""], suffixes[:-1], suffixes]
        columns = [Column("intercept", INDIVIDUAL, ())] * self.formula.intercept + self.columns
        return [column.label + suffix for column in columns for suffix in by_part[column.part]]

    def evaluate(
        self, factor: Factor, data: Cases, given: Mapping[str, Any] | None = None, xp: Any = np
    ) -> Any:
        """Return a factor's values, or its levels' numbers. `given` replaces some variables."""
        if factor.text in self.levels:
            return self._level_numbers(factor, data)

        def read(name: str, numeric: bool) -> Any:
            if numeric and (found := labels.match(name, given or ())):
                return (given or {})[found]
            return numbers(data, name) if numeric else values_of(data, name)

        def moments(argument: str, values: Any) -> tuple[float, float]:
            if argument not in self.moments:
                values, offers = np.broadcast_arrays(values, offered(data))
                # An individual variable counts once a case.
                same = (values == values[:, :1]).all()
                seen = values[:, 0] if same else values[offers]
                seen = seen[np.isfinite(seen)] if np.isfinite(seen).sum() > 1 else np.zeros(2)
                self.moments[argument] = float(seen.mean()), float(seen.std(ddof=1)) or 1.0
            return self.moments[argument]

        return expressions.evaluate(factor.tree, read, moments, xp)

    def _level_numbers(self, factor: Factor, data: Cases) -> np.ndarray:
        (name,), levels = expressions.names(factor.tree), self.levels[factor.text]
        codes = labels.encode(values := values_of(data, name), levels)
        if (unseen := (codes == labels.UNKNOWN) & offered(data)).any():
            level = labels.text(np.broadcast_to(values, unseen.shape)[unseen][0])
            raise InputError(
                f"{column_name(data, name, unseen)} has the level {level!r} in "
                f"{where(data, unseen)}, which the model has never seen. Use one of "
                f"{listing(levels, 12)}, or fit again."
            )
        return np.where(codes < 0, np.nan, codes)

    def values(
        self, data: Cases, given: Mapping[str, Any] | None = None, xp: Any = np
    ) -> list[Float[np.ndarray, "N J+1"]]:
        """Return each column's values. An unavailable alternative gets the mean of the others."""
        factors = {x.text: self.evaluate(x, data, given, xp) for x in self.formula.factors}
        offers, columns = offered(data), []
        for column in self.columns:
            parts = [
                factors[x.text] if level is None else factors[x.text] == level
                for x, level in column.factors
            ]
            product = xp.broadcast_to(math.prod(parts, start=1.0), offers.shape)
            if data.available is not None:
                total = xp.where(offers, product, 0).sum(axis=1, keepdims=True)
                product = xp.where(offers, product, total / offers.sum(axis=1, keepdims=True))
            columns.append(product)
        return columns

    def features(
        self, data: Cases, given: Mapping[str, Any] | None = None, xp: Any = np
    ) -> Float[np.ndarray, "M N"]:
        """Return the features that `layout` describes."""
        rows = [xp.ones((1, len(data)))] * self.formula.intercept
        for column, x in zip(self.columns, self.values(data, given, xp), strict=True):
            if column.part == GENERIC:
                rows.append(x.T[:-1] - x.T[-1])
            else:
                rows += [x.T[:1]] if column.part == INDIVIDUAL else [x.T[:-1], -x.T[-1:]]
        return xp.concatenate(rows)
