"""Checks that the values a formula needs are there, and are fit for their part of it."""

import numpy as np

from smnp_jax.data import labels
from smnp_jax.data.choices.alternatives import outside_hint
from smnp_jax.data.choices.cases import (
    Cases,
    Data,
    column_name,
    drop_or_refuse,
    offered,
    values_of,
    where,
)
from smnp_jax.data.choices.notices import looks_like_price
from smnp_jax.data.design import expressions
from smnp_jax.data.design.doubts import unavailable
from smnp_jax.data.design.formula import Formula
from smnp_jax.data.design.regressors import (
    GENERIC,
    INDIVIDUAL,
    Column,
    Regressors,
    numbers,
    relevant,
    value_labels,
)
from smnp_jax.data.numbers import amounts_in
from smnp_jax.errors import InputError, listing, warn

_MANY_GAPS = 10  # missing values, from which it is no chance that none of them was chosen
_PAID = (
    "If it is the price paid, as in a log of purchases, it is an outcome of the choice and cannot "
    "explain it. The model needs the price of every alternative, those not bought too, in columns "
    "such as price.Acme and price.Bolt."
)


def _missing(data: Cases, name: str, as_level: bool) -> np.ndarray:
    values = values_of(data, name) if as_level else numbers(data, name)
    absent = labels.encode(values, []) == labels.MISSING if as_level else ~np.isfinite(values)
    return absent & relevant(data, name)


def _outside_hint(data: Cases, gaps: np.ndarray) -> str:
    """Suggest `outside` if an alternative has no usable value in any case."""
    bare = (gaps | ~offered(data)).all(axis=0) & gaps.any(axis=0)
    if data.outside is not None or bare.sum() != 1:
        return ""
    name = data.alternatives[bare.argmax()]
    return f" If {name!r} is to buy nothing, pass outside={name!r}."


def _meaning(data: Cases, name: str, gaps: np.ndarray) -> str:
    """Say what a missing value may be instead, where dropping its cases would bias the fit."""
    if (
        labels.encode(np.broadcast_to(values_of(data, name), gaps.shape)[gaps], ["none"]) == 0
    ).any():
        return f" It has 'none' there. Write C({name}) if that is a level, or put 0 if it is zero."
    blank = unavailable(data, name, gaps, "") if gaps.sum() >= _MANY_GAPS else ""
    other = " If they are only missing, correct them or pass drop_missing=True."
    return _outside_hint(data, gaps) or (blank and blank + other)


def categorical_variables(regressors: Regressors, data: Cases) -> list[str]:
    """Return the variables that enter through their levels, by their names in the data."""
    factors = [x for x in regressors.formula.factors if x.text in regressors.levels]
    compared = [x for x in regressors.formula.factors if "'" in x.text or '"' in x.text]
    names = [name for x in factors for name in expressions.names(x.tree)]
    for name in (name for x in compared for name in expressions.names(x.tree)):
        names += [name] * (values_of(data, name).dtype == object)
    return [labels.find("variable", name, data.variables) for name in names]


def complete_cases(regressors: Regressors, data: Data, drop: bool | None) -> Data:
    """Refuse missing values, or drop their cases. `drop` is None where that is not on offer."""
    levelled = categorical_variables(regressors, data)
    for name in regressors.formula.variables:
        if (absent := _missing(data, name, labels.match(name, levelled) is not None)).any():
            problem = f"{column_name(data, name, absent)} is missing or infinite"
            if drop is None:
                raise InputError(
                    f"{problem} in {where(data, absent)}. Fill it in, or remove them. Only a fit "
                    "drops such cases, and fit.data has those that it kept."
                )
            data = drop_or_refuse(
                data, absent.any(axis=1), problem, drop, meaning=_meaning(data, name, absent)
            )
    for factor in regressors.formula.factors:
        counted = relevant(data, *expressions.names(factor.tree))
        if (wrong := ~np.isfinite(regressors.evaluate(factor, data)) & counted).any():
            name = (expressions.names(factor.tree) or regressors.formula.variables)[0]
            value = np.broadcast_to(values_of(data, name), wrong.shape)[wrong][0]
            remedy = _outside_hint(data, wrong) or unavailable(data, name, wrong, value)
            real = f" If it is a real value, use a transform that allows it, such as log1p({name})."
            raise InputError(
                f"{column_name(data, name, wrong)} is {labels.text(value)} in "
                f"{where(data, wrong)}, where {factor.text} is not finite.{remedy or real} If it "
                "is a slip, correct it."
            )
    return data


def _spread(values: np.ndarray) -> np.ndarray:
    """Which cases have values that differ between alternatives by more than rounding."""
    return np.ptp(values, axis=1) > 1e-12 * np.abs(values).max(axis=1)


def require_individual(regressors: Regressors, data: Cases) -> None:
    """Refuse a variable in the second part that varies within a case."""
    for column, values in zip(regressors.columns, regressors.values(data), strict=True):
        if column.part == INDIVIDUAL and (differs := _spread(values)).any():
            raise InputError(
                f"{column.label!r} differs between alternatives in {where(data, differs)}, so it "
                "cannot be an individual variable. Move it before the first bar for one "
                "coefficient, or after the second for one for each alternative."
            )


def _moved(formula: Formula, label: str) -> str:
    texts = [[":".join(x.text for x in term) for term in part] for part in formula.parts]
    term = max((x for x in texts[0] + texts[2] if label.startswith(x.split(":")[0])), key=len)
    parts = [[x for x in part if x != term] for part in texts]
    parts[1].append(term)
    return " | ".join(" + ".join(part) or "0" for part in parts).removesuffix(" | 0")


def _may_be_paid(column: Column, data: Cases) -> bool:
    """Whether a column is one price for a whole case, where each product should have one."""
    goods = len(data.alternatives) - (data.outside is not None)
    return goods > 1 and any(
        looks_like_price(name) and not labels.match(name, data.varying) for name in column.variables
    )


def require_variation(regressors: Regressors, data: Cases) -> None:
    """Refuse a variable whose coefficient the data cannot speak to."""
    for column, values in zip(regressors.columns, regressors.values(data), strict=True):
        if column.part != INDIVIDUAL and not _spread(values).any():
            if _may_be_paid(column, data):
                raise InputError(f"{column.label!r} has one value in each case. {_PAID}")
            kind = "a generic coefficient" if column.part == GENERIC else "a coefficient for each"
            raise InputError(
                f"Column {column.label!r} is the same for every alternative, so it cannot have "
                f"{kind}. If it describes the chooser, as income does, move it after the first "
                f'bar: "{_moved(regressors.formula, column.label)}". If it describes what was '
                "chosen, the table needs its value for every alternative."
            )
        if column.part == INDIVIDUAL and not data.varying and _may_be_paid(column, data):
            warn(f"{column.label!r} is taken to describe the chooser, as income would. {_PAID}")


def require_coefficients_for(regressors: Regressors, data: Cases) -> None:
    """Refuse values that would be ignored, since the fit has no coefficient for them."""
    if not regressors.omitted:
        return
    for column, values in zip(regressors.columns, regressors.values(data), strict=True):
        given = np.array(data.alternatives, object)[(offered(data) & (values != 0)).any(axis=0)]
        if unfitted := [x for x in regressors.omitted.get(column.label, ()) if x in given]:
            raise InputError(
                f"{listing(unfitted)} never had {column.label!r} in the fitted data, so the fit "
                "has no coefficient for it there. To borrow the others', fit again with it before "
                "the first bar."
            )


def warn_of_coded_amounts(regressors: Regressors, data: Cases) -> None:
    """Labels such as "$15" on the codes 1, 2, 3 are amounts, and the codes are not."""
    categorical = categorical_variables(regressors, data)
    for name in regressors.formula.variables:
        coded = value_labels(data, name) if values_of(data, name).dtype == object else {}
        if coded and amounts_in(coded) and not labels.match(name, categorical):
            label, stored = next(iter(coded.items()))
            warn(
                f"The formula uses the numbers stored in {name!r}, such as {stored:g} for the "
                f"label {label!r}. If the labels are the real amounts, store those."
            )


def warn_of_lacking(regressors: Regressors, data: Cases) -> None:
    """A gap in a generic variable may be a mistake, and it is taken as zero."""
    generic = [x for term in regressors.formula.parts[GENERIC] for x in term]
    names = [name for factor in generic for name in expressions.names(factor.tree)]
    for name, gaps in data._recipe.get("lacking", {}).items():
        if labels.match(name, set(names)):
            warn(
                f"There is no {name!r} for {listing(gaps)}, so it adds nothing to that utility. "
                f"Give the values if that is a mistake.{outside_hint(gaps)}"
            )
