"""A formula with what it learned from the data: it turns any such data into features."""

import ast
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from smnp_jax.data import cells, labels
from smnp_jax.data.choices.cases import Cases, column_name, described, offered, values_of, where
from smnp_jax.data.design import expressions
from smnp_jax.data.design.formula import Factor, Formula, Term
from smnp_jax.data.limits import require_coefficients
from smnp_jax.data.numbers import Written
from smnp_jax.errors import InputError, listing, warn
from smnp_jax.model.design import Layout

GENERIC, INDIVIDUAL, SPECIFIC = range(3)
PURCHASE = "purchase"  # the constant of buying at all, in a model without intercepts
_MEASURE = re.compile(
    r"[+-]?\d[\d.,\s]*[^\d\s.,-]\D{0,15}|\D{1,6}\d+[.,]\d+\D{0,8}"
)  # 12 oz, or Q2.50


_RESOLVED: ContextVar[dict[tuple[int, int, str], tuple[np.ndarray, object]] | None] = ContextVar(
    "resolved", default=None
)


@contextmanager
def resolving_once() -> Iterator[None]:
    """Within this, each factor is looked up and encoded once, however many checks ask for it."""
    token = _RESOLVED.set({} if (outer := _RESOLVED.get()) is None else outer)
    try:
        yield
    finally:
        _RESOLVED.reset(token)


class Column(NamedTuple):
    """One regressor: a product of factors, each a number or the indicator of one level."""

    label: str
    part: int
    factors: tuple[tuple[Factor, int | None], ...]

    @property
    def key(self) -> str:
        """A label alone may stand in two parts."""
        return f"{self.part} {self.label}"

    @property
    def variables(self) -> list[str]:
        return [name for factor, _ in self.factors for name in expressions.names(factor.tree)]


def value_labels(data: Cases, name: str) -> dict[str, Any]:
    """Return the stored number behind each label that a Stata or SPSS file gave a variable."""
    return data._recipe.get("value_labels", {}).get(labels.match(name, data.variables), {})


def relevant(data: Cases, *names: str) -> np.ndarray:
    """Return where some variables must have values."""
    varying = any(labels.match(name, data.varying) for name in names)
    return described(data, *names) if varying else offered(data)


def numbers(data: Cases, name: str) -> np.ndarray:
    """Return a variable as numbers, refusing text where an available alternative needs it."""
    if (values := values_of(data, name)).dtype != object:
        return values
    if stored := value_labels(data, name):
        places = labels.encode(values, list(stored))
        values = np.where(places < 0, values, np.array([*stored.values()], object)[places.clip(0)])
    parsed, is_text = cells.parse(values)
    if (is_text := is_text & relevant(data, name)).any():
        examples = list(dict.fromkeys(np.broadcast_to(values, is_text.shape)[is_text][:99]))
        written = [x for x in map(Written.of, examples) if x]
        remedy = "set decimal= if that is a number"
        if len({x.unit for x in written}) > 1 or (written and written[0].unit == "%"):
            remedy = "put the column in one unit"
        raise InputError(
            f"{column_name(data, name, is_text)} has text where a number is needed: "
            f"{listing(examples, 3)} in {where(data, is_text)}. Correct it, {remedy}, or write "
            f"C({name}) if these are categories."
        )
    return parsed


def _is_categorical(factor: Factor, data: Cases) -> bool:
    """Text is categorical, unless it is mostly numbers and so has a slip of the pen in it."""
    if not isinstance(factor.tree, ast.Name):
        return expressions.called(factor.tree) == "C"
    values = values_of(data, name := factor.tree.id)
    if values.dtype != object:
        return False
    if value_labels(data, name):
        return True
    codes, texts = labels.factorise(values)
    counts, is_text = np.bincount(codes), cells.parse(np.array(texts, object), words=False)[1]
    number = np.array([bool(Written.of(text)) for text in texts])
    if counts[is_text & ~number].sum() <= counts[number].sum():
        return False
    measured = np.array([bool(_MEASURE.fullmatch(text)) for text in texts])
    if 2 * counts[measured].sum() > counts[is_text].sum():
        warn(
            f"{name!r} holds text such as {texts[measured.argmax()]!r}, so each value gets its own "
            f"coefficient. For one slope, leave only the numbers. Write C({name}) if they are "
            "categories."
        )
    return True


def _as_number(level: str, stored: Mapping[str, Any]) -> str:
    """Return the number for which a level stands, as a label, or else the level itself."""
    if level in stored:
        return labels.text(stored[level])
    plain = written.plain(".") if (written := Written.of(level)) else None
    return level if plain is None else labels.text(float(plain))


def _levels(data: Cases, name: str) -> list[str]:
    """Return a variable's levels, by any labels that it has, with the reference level first."""
    values, counted = np.broadcast_arrays(values_of(data, name), relevant(data, name))
    named = {labels.text(value): label for label, value in value_labels(data, name).items()}
    levels = [
        named.get(x, x) if values.dtype != object else x for x in labels.distinct(values[counted])
    ]
    for variable, level in data._recipe.get("reference", {}).items():
        if labels.match(variable, [name]):
            first = labels.find(
                f"level of {name!r} called",
                labels.match(level, levels) or named.get(level, level),
                levels,
            )
            levels.sort(key=lambda x: x != first)
    return levels


@dataclass(frozen=True)
class Regressors:
    """A formula, its factors' levels, and the moments that `scale` and `center` use.

    `omitted` lists, for a variable in the third part, the alternatives for which it is always zero.
    `origins` has some columns' typical values, by part and label: see `origins.py`.
    `spanning` is the mix of the columns that is one for every product, if the formula has one. It
    then needs no constant for buying. `first_stage` and `demographics` have the fields of any
    `FirstStage` and `Demographics`.
    """

    formula: Formula
    alternatives: tuple[str, ...]
    levels: dict[str, list[str]] = field(default_factory=dict)
    moments: dict[str, tuple[float, float]] = field(default_factory=dict)
    outside: str | None = None
    omitted: dict[str, list[str]] = field(default_factory=dict)
    origins: dict[str, list[float]] = field(default_factory=dict)
    spanning: list[float] = field(default_factory=list)
    first_stage: dict[str, Any] = field(default_factory=dict)
    demographics: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def learn(cls, formula: Formula, data: Cases) -> "Regressors":
        learned = cls(formula, data.alternatives, outside=data.outside)
        for factor in formula.factors:
            if not _is_categorical(factor, data):
                learned.evaluate(factor, data)
                continue
            learned.levels[factor.text] = levels = _levels(data, *expressions.names(factor.tree))
            if len(levels) < 2:
                raise InputError(f"{factor.text!r} has only the level {listing(levels)}. Drop it.")
            if blank := [level for level in levels if level.casefold() in ("na", "nan", "n/a")]:
                warn(
                    f"{factor.text!r} has the level {blank[0]!r}. Empty those cells if it means "
                    "missing."
                )
        learned._require_size()
        for column, values in zip(learned.columns, learned.values(data), strict=True):
            unused = ~(offered(data) & (values != 0)).any(axis=0) & offered(data).any(axis=0)
            if column.part == SPECIFIC and 0 < unused.sum() < len(unused):
                learned.omitted[column.label] = np.array(data.alternatives, object)[unused].tolist()
        return replace(learned, spanning=learned._spanning(data))

    def _spanning(self, data: Cases) -> list[float]:
        if self.outside is None or self.formula.intercept or len(self.columns) < 2:
            return []
        generic = np.array([x.part == GENERIC for x in self.columns[1:]])
        values = np.transpose([x[described(data)] for x in self.values(data)[1:]])
        values = values[np.isfinite(values).all(axis=1)] * generic
        mix = np.linalg.lstsq(values.T @ values, values.sum(axis=0), rcond=None)[0]
        spans = len(values) > values.shape[1] and np.allclose(values @ mix, 1, atol=1e-6)
        return mix.round(9)[generic].tolist() if spans else []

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

        buying = self.outside is not None and not self.formula.intercept and not self.spanning
        return [Column(PURCHASE, GENERIC, ())] * buying + [
            Column(":".join(map(label, term, levels)), part, tuple(zip(term, levels, strict=True)))
            for part, terms in enumerate(self.formula.parts)
            for term in terms
            for levels in itertools.product(*self._codings(part, term))
        ]

    @cached_property
    def layout(self) -> Layout:
        counts = [sum(column.part == part for column in self.columns) for part in range(3)]
        specific = [self._owners(x) for x in self.columns if x.part == SPECIFIC]
        size = len(self.alternatives)
        omitted = tuple(
            (k, j) for k, own in enumerate(specific) for j in range(size) if j not in own
        )
        outside = None if self.outside is None else self.alternatives.index(self.outside)
        generic, individual, own = counts
        return Layout(size - 1, self.formula.intercept, generic, individual, own, omitted, outside)

    def _owners(self, column: Column) -> list[int]:
        """Return the alternatives that each have a coefficient on a column that is not generic."""
        names = self.alternatives[: None if column.part == SPECIFIC else -1]
        gaps = self.omitted.get(column.label, ()) if column.part == SPECIFIC else ()
        return [place for place, name in enumerate(names) if name not in gaps]

    @cached_property
    def entries(self) -> list[tuple[Column, int | None]]:
        """The column behind each entry of β, and its alternative unless it is generic."""
        columns = [Column("intercept", INDIVIDUAL, ())] * self.formula.intercept + self.columns
        return [(x, j) for x in columns for j in ([None] if x.part == GENERIC else self._owners(x))]

    @cached_property
    def coefficients(self) -> list[str]:
        """The label of each entry of β."""
        return [
            x.label + ("" if j is None else f"[{self.alternatives[j]}]") for x, j in self.entries
        ]

    @property
    def levels_by_variable(self) -> dict[str, list[str]]:
        factors = [x for x in self.formula.factors if x.text in self.levels]
        return {labels.key(*expressions.names(x.tree)): self.levels[x.text] for x in factors}

    @cached_property
    def terms(self) -> list[Term]:
        """The term behind each entry of β. The intercepts' is empty."""
        return [tuple(factor for factor, _ in column.factors) for column, _ in self.entries]

    def evaluate(
        self, factor: Factor, data: Cases, given: Mapping[str, np.ndarray] | None = None
    ) -> np.ndarray:
        """Return a factor's values, or its levels' numbers. `given` replaces some variables."""
        if given or (known := _RESOLVED.get()) is None:
            return self._evaluate(factor, data, given)
        if (key := (id(self.moments), id(data), factor.text)) not in known:
            known[key] = self._evaluate(factor, data, None), (self, data)  # so no id is reused
        return known[key][0]

    def _evaluate(
        self, factor: Factor, data: Cases, given: Mapping[str, np.ndarray] | None
    ) -> np.ndarray:
        if factor.text in self.levels:
            return self._level_numbers(factor, data)

        def read(name: str, numeric: bool) -> Any:
            if numeric and (found := labels.match(name, given or ())):
                return (given or {})[found]
            return numbers(data, name) if numeric else values_of(data, name)

        def moments(argument: str, values: ArrayLike) -> tuple[float, float]:
            if argument not in self.moments:
                counted = relevant(data, *expressions.names(factor.tree))
                values, offers = np.broadcast_arrays(values, counted)
                # An individual variable counts once a case.
                same = (values == values[:, :1]).all()
                seen = values[:, 0] if same else values[offers]
                seen = seen[np.isfinite(seen)] if np.isfinite(seen).sum() > 1 else np.zeros(2)
                self.moments[argument] = float(seen.mean()), float(seen.std(ddof=1)) or 1.0
            return self.moments[argument]

        def recall(state: expressions.State) -> np.ndarray:
            if data.history is None:
                raise InputError(f"{factor.text} can be a term of the formula, and nothing else.")
            return data.history[..., list(self.formula.states).index(state.key)]

        return expressions.evaluate(factor.tree, read, moments, recall)

    def _level_numbers(self, factor: Factor, data: Cases) -> np.ndarray:
        (name,), levels = expressions.names(factor.tree), self.levels[factor.text]
        codes = labels.encode(values := values_of(data, name), levels)
        if (codes == labels.UNKNOWN).any():  # a number may stand for a label, or for text like 10%
            aliases = [_as_number(level, value_labels(data, name)) for level in levels]
            codes = np.where(codes == labels.UNKNOWN, labels.encode(values, aliases), codes)
        if (unseen := (codes == labels.UNKNOWN) & relevant(data, name)).any():
            level = labels.text(np.broadcast_to(values, unseen.shape)[unseen][0])
            raise InputError(
                f"{column_name(data, name, unseen)} has the level {level!r} in "
                f"{where(data, unseen)}, which the model has never seen. Use one of "
                f"{listing(levels, 12)}, or fit again."
            )
        return np.where(codes < 0, np.nan, codes)

    def values(
        self,
        data: Cases,
        given: Mapping[str, np.ndarray] | None = None,
        only: Sequence[Column] | None = None,
    ) -> list[Float[np.ndarray, "N J+1"]]:
        """Return each column's values. An unavailable alternative gets the mean of the others.

        The outside option, and an alternative that lacks a variable, get zero after any transform.
        """
        used = self.formula.factors if only is None else [x for y in only for x, _ in y.factors]
        factors = {x.text: self.evaluate(x, data, given) for x in used}
        offers, columns = offered(data), []
        for column in self.columns if only is None else only:
            parts = [
                factors[x.text] if level is None else factors[x.text] == level
                for x, level in column.factors
            ]
            with np.errstate(invalid="ignore"):  # where an alternative has no values
                product = np.broadcast_to(math.prod(parts, start=1.0), offers.shape)
            if column.part != INDIVIDUAL and not (has := described(data, *column.variables)).all():
                product = np.where(has, product, 0)
            if data.available is not None:
                origin = np.array(self.origins.get(column.key, 0.0))
                total = np.where(offers, product - origin, 0).sum(axis=1, keepdims=True)
                mean = origin + total / offers.sum(axis=1, keepdims=True)
                product = np.where(offers, product, mean)
            columns.append(product)
        return columns

    def by_utility(
        self,
        data: Cases,
        weights: Float[np.ndarray, "*G n J+1"],
        given: Mapping[str, np.ndarray] | None,
    ) -> Float[np.ndarray, "*G J+1 k"]:
        """Return the weighted sum of what each coefficient multiplies in each utility.

        The cases may be G runs of n, which are summed apart.
        """
        own = np.eye(len(self.alternatives))
        blocks = [own[:, :-1] + 0 * weights[..., 0, :, None]] * self.formula.intercept
        for column, values in zip(self.columns, self.values(data, given), strict=True):
            total = np.where(weights > 0, values.reshape(weights.shape) * weights, 0).sum(axis=-2)
            owners = 1 if column.part == GENERIC else own[:, self._owners(column)]
            blocks.append(total[..., None] * owners)
        return np.concatenate(blocks, axis=-1)

    def features(
        self, data: Cases, given: Mapping[str, np.ndarray] | None = None
    ) -> Float[np.ndarray, "M N"]:
        """Return the features that `layout` describes."""
        return self.arranged(np.ones(len(data)), self.values(data, given))

    def arranged(
        self, constant: Float[np.ndarray, " N"], values: Sequence[Float[np.ndarray, "N J+1"]]
    ) -> Float[np.ndarray, "M N"]:
        """Return the features, given what the intercepts multiply and each column's values."""
        rows = [constant[None]] * self.formula.intercept
        for column, x in zip(self.columns, values, strict=True):
            if column.part == GENERIC:
                rows.append(x.T[:-1] - x.T[-1])
            else:
                rows += [x.T[:1]] if column.part == INDIVIDUAL else [x.T[:-1], -x.T[-1:]]
        return np.concatenate(rows)
