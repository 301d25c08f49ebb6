"""The cases at which a response is measured, and changes to their variables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smnp_jax.analysis.unobserved import forgotten
from smnp_jax.data import cells, labels
from smnp_jax.data.choices.cases import (
    described,
    offered,
    values_of,
    weights_of,
    with_values,
)
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.lacking import granted, is_empty, lacking
from smnp_jax.data.choices.notices import looks_like_price
from smnp_jax.data.design import histories
from smnp_jax.data.design.demographics import demographic_regressors
from smnp_jax.data.design.preparation import checked_features
from smnp_jax.data.design.regressors import SPECIFIC, Regressors, numbers
from smnp_jax.data.design.validation import categorical_variables
from smnp_jax.data.labels import ByLabel, Label
from smnp_jax.errors import InputError, listing, warn
from smnp_jax.inference.estimate import Estimate, model_of

Value = ArrayLike | Callable[[np.ndarray], ArrayLike]  # or a function of the old values
Changes = Mapping[str, Value | ByLabel[Value]]  # by variable, and perhaps by alternative
At = str | Changes


def variable_name(fit: Estimate, name: str, numeric: bool = False, varying: bool = False) -> str:
    """Return a variable's name as the data spell it, checking that it is of the kind needed."""
    name = labels.find("variable in the formula", name, fit.data.variables)
    if numeric and not labels.match(name, model_of(fit).regressors.formula.variables):
        raise InputError(
            f"{name!r} moves tastes, and not utilities, so it has no slope here. Read its shifts "
            "in the summary, or change it in a scenario."
        )
    if numeric and is_categorical(fit, name):
        raise InputError(
            f"{name!r} is categorical, so it has no slope. Use marginal_effects or scenario."
        )
    if varying and name not in fit.data.varying:
        raise InputError(
            f"{name!r} is the same for every alternative. Name one that differs, such as a price."
        )
    return name


def _price_candidates(fit: Estimate) -> list[str]:
    numeric = [name for name in fit.data.varying if not is_categorical(fit, name)]
    return [name for name in numeric if looks_like_price(name)] or numeric


def price_variable(fit: Estimate, name: str | None) -> str | None:
    """Return the variable named, or else the only one whose name says that it is a price."""
    if name is not None:
        return variable_name(fit, name, numeric=True, varying=True)
    candidates = _price_candidates(fit)
    return candidates[0] if len(candidates) == 1 else None


def require_price(fit: Estimate, name: str | None, argument: str = "price") -> str:
    if (found := price_variable(fit, name)) is None:
        raise InputError(
            f"Say which variable is the price, with {argument}=. It could be any of: "
            f"{listing(_price_candidates(fit), 12) or 'none, since none differs by alternative'}."
        )
    return found


def _regressors(fit: Estimate) -> list[Regressors]:
    """Return the formula's, and any demographics'."""
    own = model_of(fit).regressors
    return [x for x in (own, demographic_regressors(own, fit.data)) if x is not None]


def is_categorical(fit: Estimate, name: str) -> bool:
    return any(name in categorical_variables(x, fit.data) for x in _regressors(fit))


def place_of(fit: Estimate, alternative: Label) -> int:
    return fit.alternatives.index(labels.find("alternative", alternative, fit.alternatives))


def goods(fit: Estimate) -> list[str]:
    """Return the alternatives that have attributes: all but the outside one."""
    return [name for name in fit.alternatives if name != fit.data.outside]


def good_of(fit: Estimate, alternative: Label) -> int:
    """Return the place of an alternative whose attributes are to change."""
    if fit.alternatives[place := place_of(fit, alternative)] == fit.data.outside:
        raise InputError(
            f"{fit.data.outside!r} is the outside option, which has no price or other attribute. "
            f"Name one of {listing(goods(fit), 12)}."
        )
    return place


def unit_costs(fit: Estimate, costs: ByLabel[float]) -> tuple[list[int], np.ndarray]:
    """Return the places of the alternatives in `costs`, and their costs."""
    costs = costs.to_dict() if isinstance(costs, pd.Series) else costs
    numeric = isinstance(costs, Mapping) and all(
        isinstance(x, int | float | np.number) for x in costs.values()
    )
    if not (numeric and costs and np.isfinite(cost := np.array(list(costs.values()), float)).all()):
        raise InputError(
            f"costs must give a number by alternative, as in {{{fit.alternatives[0]!r}: 0.8}}."
        )
    if len(set(places := [good_of(fit, alternative) for alternative in costs])) < len(places):
        raise InputError(f"costs names an alternative twice: {listing(costs, 12)}. Keep one.")
    return places, cost


def full_values(fit: Estimate, data: ChoiceData, name: str) -> np.ndarray:
    """Return a copy of a variable, with a column for each alternative if it had when fitted."""
    values = (
        values_of(data, name).astype(object) if is_categorical(fit, name) else numbers(data, name)
    )
    return np.array(
        np.broadcast_to(values, offered(data).shape) if name in fit.data.varying else values[:, :1]
    )


def observed(fit: Estimate, name: str, place: int = 0) -> np.ndarray:
    """Return the fitted data's values of a variable, for one alternative where it was offered."""
    values = full_values(fit, fit.data, name)
    return (
        values[described(fit.data, name)[:, place], place]
        if name in fit.data.varying
        else values[:, 0]
    )


def tested(fit: Estimate, name: str, place: int) -> np.ndarray:
    """Return those, or all alternatives' if that one had none."""
    if len(own := observed(fit, name, place)):
        return own
    return np.concatenate([observed(fit, name, j) for j in range(len(fit.alternatives))])


def is_flag(fit: Estimate, name: str) -> bool:
    """Whether a variable is always 0 or 1."""
    seen = [observed(fit, name, j) for j in range(len(fit.alternatives))]
    return not is_categorical(fit, name) and bool(np.isin(np.concatenate(seen), (0, 1)).all())


def levels_of(fit: Estimate, name: str) -> list[str]:
    """Return a categorical variable's levels, with the formula's reference level first."""
    seen = np.concatenate([observed(fit, name, j) for j in range(len(fit.alternatives))])
    known = model_of(fit).regressors.levels_by_variable.get(labels.key(name))
    return known or labels.distinct(seen)


def _centre(values: np.ndarray, weights: np.ndarray) -> Any:
    """Return the weighted mean of numbers, or the commonest of some labels."""
    values, weights = values[weights > 0], weights[weights > 0]
    if not len(values):
        return "" if values.dtype == object else np.nan
    if values.dtype != object:
        return np.average(values, weights=weights)
    return pd.Series(weights).groupby(values).sum().idxmax()


def typical(fit: Estimate, data: ChoiceData) -> ChoiceData:
    """Return one case with each variable's mean, or its commonest level."""
    checked_features(model_of(fit).regressors, data)
    offers = np.atleast_2d(offered(data).any(axis=0))
    case = replace(
        forgotten(data.take([0])),
        cases=pd.Index(["typical"]),
        choice=None,
        ranks=None,
        weights=None,
        available=None if offers.all() else offers,
    )
    weights = weights_of(data)
    for name in fit.data.variables:
        values = full_values(fit, data, name)
        counts = weights * (
            described(data, name).T if name in fit.data.varying else np.ones((1, 1))
        )
        typical = np.array([*map(_centre, values.T, counts)], values.dtype)
        case = with_values(case, name, typical[None])
    if data.history is None or len(data) == 1:
        return case
    # Its references are its own values, so that the averaging picks no side of a kink.
    formula = model_of(fit).regressors.formula
    means = np.average(data.history, 0, weights, keepdims=True)
    return replace(
        case,
        history=np.where(histories.is_reference(formula), histories.inputs(formula, case), means),
    )


def _by_name(fit: Estimate, change: Any) -> Any:
    """Take a Series or a table that is labelled by alternative as a mapping."""
    if not isinstance(change, pd.Series | pd.DataFrame):
        return change
    names = change.keys()
    named = all(isinstance(x, str) and labels.match(x, fit.alternatives) for x in names)
    return {x: change[x] for x in names} if named else change


def _in_order_of(cases: pd.Index, new: Any, name: str) -> Any:
    """Match a Series or a table to the cases by its index, if that holds their ids."""
    if not isinstance(new, pd.Series | pd.DataFrame) or len(new) != len(cases):
        return new
    if new.index.is_unique and new.index.nlevels == cases.nlevels:
        own, wanted = (pd.Index(map(str, x.tolist())) for x in (new.index, cases))
        if own.is_unique and wanted.is_unique and (places := own.get_indexer(wanted)).min() >= 0:
            return new.iloc[places]
    if not new.index.is_monotonic_increasing:
        warn(
            f"The index of the new values of {name!r} is not the cases' ids, so they are taken in "
            "their order, which must be that of data.cases. Index them by case to be sure."
        )
    return new


def _refuse_signed_text(new: Any, name: str) -> None:
    """A file of scenarios takes "+5" for a change, so it must not be read here as a value."""
    if isinstance(new, str) and new.strip().startswith(("+", "-", "−")):
        raise InputError(
            f"{new!r} could be a change in {name!r} or its new value. Give a change as a function, "
            "such as lambda old: old + 5, and a value as a number."
        )


def _edit(
    fit: Estimate, cases: pd.Index, values: np.ndarray, place: Any, change: Any, name: str
) -> tuple[Any, np.ndarray]:
    """Return the columns that change, and their values. An array need not cover any entrants."""
    new = change(values[:, place].copy()) if callable(change) else change
    if values.dtype != object:
        _refuse_signed_text(new, name)
    new = _in_order_of(cases, new, name)
    try:
        new = np.asarray(new)
    except ValueError:
        raise InputError(f"The new values of {name!r} must be one number, or an array.") from None
    fitted = np.setdiff1d(np.arange(values.shape[1]), model_of(fit).specification.entrants)
    return fitted if isinstance(place, slice) and new.shape[-1:] == fitted.shape else place, new


def changed(fit: Estimate, data: ChoiceData, changes: Changes) -> ChoiceData:
    """Apply changes: a value, an array or a function of the old values, or those by alternative."""
    if not isinstance(changes, Mapping):
        raise InputError('Give changes by variable, as in {"price": {"Tide": lambda p: 1.1 * p}}.')
    for given, change in changes.items():
        by_alternative = isinstance(change := _by_name(fit, change), Mapping)
        name = variable_name(fit, given, varying=by_alternative)
        values, gaps = full_values(fit, data, name), lacking(data, name)
        places = [*map(fit.alternatives.index, gaps)]
        if gaps and values.dtype != object:
            values[:, places] = 0
        every = slice(None) if name in fit.data.varying else 0
        edits = (
            [(good_of(fit, x), new) for x, new in change.items()]
            if isinstance(change, Mapping)
            else [(every, change)]
        )
        for place, new in edits:
            place, new = _edit(fit, data.cases, values, place, new, name)
            if values.dtype != object and new.dtype.kind in "UO":
                new = np.where((parsed := cells.parse(new))[1], new, parsed[0])
            try:
                values[:, place] = new
            except (ValueError, TypeError):
                raise InputError(
                    f"The new values of {name!r} must be numbers: one, or an array of shape "
                    f"{values[:, place].shape}."
                ) from None
        data = with_values(data, name, values)
        gaining = [x for x, j in zip(gaps, places, strict=True) if not is_empty(values[:, j])]
        if gaining and not by_alternative and not is_flag(fit, name):
            warn(
                f"{listing(gaining)} had no {name!r}, and so has none after this change. To "
                f"give it one, name it, as in {{{name!r}: {{{gaining[0]!r}: 1}}}}."
            )
        elif gaining:
            data = granted(data, name, gaining)
    return data


def at_zero(fit: Estimate, data: ChoiceData, name: str) -> tuple[ChoiceData, list[str]]:
    """Give a variable the value zero wherever it is lacking, so that it has a slope there.

    Also return the alternatives for which the fit says nothing of that slope: those with no
    coefficient, and those for which zero is not the same as lacking it, as under a logarithm.
    """
    regressors, gaps = model_of(fit).regressors, lacking(data, name)
    using = [x for x in regressors.columns if labels.match(name, x.variables)]
    unknown = [
        good
        for good in goods(fit)
        if using
        and all(x.part == SPECIFIC and good in regressors.omitted.get(x.label, ()) for x in using)
    ]
    if not gaps or is_categorical(fit, name):
        return data, unknown
    zeros = granted(changed(fit, data, {name: dict.fromkeys(gaps, 0)}), name, gaps)
    with np.errstate(all="ignore"):
        same = np.allclose(regressors.features(zeros), regressors.features(data))
    return (zeros, unknown) if same else (data, [*dict.fromkeys([*unknown, *gaps])])


def no_effect_of(name: str, unknown: list[str]) -> list[str]:
    """Say why the figures for the alternatives that `at_zero` returns are blank."""
    text = f"{listing(unknown)} never had {name!r}, so the fit does not say what it would do there."
    return [text] if unknown else []


def withdrawn(fit: Estimate, data: ChoiceData, alternatives: Label | Sequence[Label]) -> ChoiceData:
    """Make alternatives unavailable."""
    offers = offered(data).copy()
    gone = alternatives if isinstance(alternatives, list | tuple | set) else [alternatives]
    offers[:, [place_of(fit, x) for x in gone]] = False
    if (empty := ~offers.any(axis=1)).any():
        raise InputError(
            f"That leaves nothing to choose in {cells.describe('case', data.cases, empty)}. "
            "Withdraw fewer alternatives, or leave those cases out of data=."
        )
    return replace(data, choice=None, available=offers)
