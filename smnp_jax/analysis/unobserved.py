"""What a fit knows of some cases beyond their variables: histories, shocks, and so on.

It is fixed here, before any scenario changes a price, and so stays where it is.
"""

from dataclasses import replace

import numpy as np

from smnp_jax.data import labels
from smnp_jax.data.choices import ids
from smnp_jax.data.choices.cases import described, is_unlabelled, offered, values_of
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.conform import NewData, conform
from smnp_jax.data.design import histories
from smnp_jax.data.design.demographics import traits_of, with_known_demographics
from smnp_jax.data.design.first_stage import FirstStage
from smnp_jax.data.design.grouping import market_ids
from smnp_jax.errors import InputError, warn
from smnp_jax.inference.estimate import Estimate, model_of


def _markets(data: ChoiceData, fitted: ChoiceData) -> np.ndarray | None:
    """A wide table has no ids, and its row numbers must not pass for them."""
    if fitted.market is None:
        return None
    first = np.unique(fitted.market, return_index=True)[1]
    if data.cases.equals(fitted.cases) and np.array_equal(
        np.asarray(data.counts), np.asarray(fitted.counts)
    ):
        found = fitted.market
    elif fitted._recipe["layout"] == "long" and data._recipe.get("case") == fitted._recipe["case"]:
        found = market_ids(fitted)[first].get_indexer(market_ids(data))
    else:
        return None
    if not is_unlabelled(fitted):
        return found
    # A shock goes with a position, which is the same product only if nothing in it has changed.
    then = fitted.take(first[found])
    same = offered(data) == offered(then)
    for name, values in then.varying.items():
        now = values_of(data, name)
        numeric = object not in (now.dtype, values.dtype)
        same &= (np.isclose(now, values) if numeric else now == values) | ~described(then)
    return np.where(same.all(axis=1), found, -1)


def cases_for(fit: Estimate, new: NewData, choices: bool) -> ChoiceData:
    """Return `new` in the form of the fitted data, with what the fit knows of it."""
    data, fitted, regressors = conform(new, fit.data, choices), fit.data, model_of(fit).regressors
    if new is not None and new is not fitted:
        ids.doubt_respelling(data, fitted)
    data = histories.continued(regressors.formula, data, fitted)
    data = with_known_demographics(regressors, data, fitted)
    ours = data._recipe.get("fitted") == fitted._recipe.get("fitted")
    if ours and (data.first_stage is None) == (fitted.first_stage is None):
        return data
    columns = None
    if fitted.first_stage is not None:
        stage = FirstStage(**regressors.first_stage)
        if all(labels.match(name, data.variables) for name in stage.variables):
            columns = stage.columns(regressors, data)
    recipe = data._recipe | {"fitted": fitted._recipe.get("fitted")}
    return replace(data, market=_markets(data, fitted), first_stage=columns, _recipe=recipe)


def scorable(data: ChoiceData, first: np.ndarray) -> ChoiceData:
    """Leave out the purchases that first() conditions on."""
    if first.all():
        raise InputError("These are all first purchases, which a fit with first() does not score.")
    if first.any():
        warn(
            f"{first.sum():,} of {len(data):,} cases are first purchases, which first() leaves "
            "unscored."
        )
    return data.take(~first) if first.any() else data


def first_purchases(fit: Estimate, data: ChoiceData) -> np.ndarray:
    return histories.is_conditioned_on(model_of(fit).regressors.formula, data)


def of_households(fit: Estimate, data: ChoiceData) -> list[str]:
    """Say where a history or a household's demographics had to be assumed."""
    lines, past = [], fit.data.past
    if past is not None and data is not fit.data:
        known = (
            np.zeros(len(data), bool)
            if data.panel is None
            else labels.encode(data.panel, [*dict.fromkeys(past.panel)]) >= 0
        )
        if not known.all():
            lines.append(
                f"{(~known).mean():.0%} of the cases are strangers', whose histories start afresh."
            )
        if data.choice is None and data.panel is not None and ids.repeats_households(data):
            lines.append("These cases have no choices, so none enters the history of another.")
    if np.isnan(traits_of(model_of(fit).regressors, data)).any():
        lines.append(
            "Where demographics are not given, they are taken as normal, with the fitted "
            "households' means and covariances."
        )
    return lines


def forgotten(data: ChoiceData) -> ChoiceData:
    """Return the cases as if they were from markets of which nothing is known."""
    return replace(data, market=None, first_stage=None)


def what_is_known(fit: Estimate, data: ChoiceData) -> list[str]:
    structure = model_of(fit).specification
    known = np.zeros(len(data), bool) if data.market is None else data.market >= 0
    lines = ["Fitted markets keep their own demand shocks."] * bool(known.any())
    if structure.tastes.hidden and not known.all():
        changed = ", and those whose rows differ from the fitted ones," * is_unlabelled(fit.data)
        lines.append(f"New markets{changed} are averaged over the demand shocks.")
    if structure.control is not None and not known.all():
        lines.append(
            "The first stage's residual is unknown without the instrument, and is averaged over."
            if data.first_stage is None
            else "The first stage's residual is that of the data as they were given."
        )
    return lines
