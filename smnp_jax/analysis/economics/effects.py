"""Elasticities, marginal effects, diversion and willingness to pay.

Each returns a table whose ["mean"], ["lower"] and ["upper"] have a row for each alternative.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics.response import respond
from smnp_jax.analysis.economics.situations import (
    At,
    changed,
    full_values,
    is_categorical,
    observed,
    situation,
    variable_name,
)
from smnp_jax.analysis.integration import sample_of
from smnp_jax.analysis.prediction import arrays
from smnp_jax.data import labels
from smnp_jax.data.choices.cases import offered
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.errors import InputError, listing, warn
from smnp_jax.inference.estimate import Estimate, model_of


def _matrix(fit: Estimate, name: str, draws: np.ndarray, interval: float) -> pd.DataFrame:
    columns = (
        intervals.named(f"{name} of", fit.alternatives)
        if name in fit.data.varying
        else pd.Index([name])
    )
    return intervals.table(draws, interval, intervals.named("share of", fit.alternatives), columns)


def _levels(fit: Estimate, name: str) -> list[str]:
    return labels.distinct(
        np.concatenate([observed(fit, name, j) for j in range(len(fit.alternatives))])
    )


def _level_changes(
    fit: Estimate, cases: ChoiceData, name: str
) -> dict[str, tuple[ChoiceData, ChoiceData]]:
    """Return the cases at the first level and at each other, for each alternative if it varies."""
    owners: list[Any] = list(fit.alternatives) if name in fit.data.varying else [None]
    first, *others = _levels(fit, name)

    def at(owner: str | None, level: str) -> ChoiceData:
        return changed(fit, cases, {name: level if owner is None else {owner: level}})

    return {
        f"{level} vs {first}" + (f" for {owner}" if owner else ""): (
            at(owner, first),
            at(owner, level),
        )
        for level in others
        for owner in owners
    }


def elasticities(
    fit: Estimate, variable: str, at: At = "means", *, data: Any = None, interval: float = 0.95
) -> pd.DataFrame:
    """Return the percentage change in each row's share when each column's value rises by 1%.

    Args:
        at: "means" is one case with every variable at its mean, as in the paper. A mapping such
            as {"price": {"Tide": 0.05}} gives some of that case's values. "sample" is the
            response of the shares summed over all cases.
        data: The cases behind `at`, as in `predict`. By default the fitted ones.
        interval: The posterior probability between "lower" and "upper".
    """
    name = variable_name(fit, variable, numeric=True)
    response = respond(fit, sample_of(fit), [situation(fit, at, data)], name, relative=True)
    return _matrix(fit, name, response.slopes[:, 0], interval)


def marginal_effects(
    fit: Estimate, variable: str, at: At = "sample", *, data: Any = None, interval: float = 0.95
) -> pd.DataFrame:
    """Return the change in each row's share for one more unit of a variable.

    For a categorical variable, it is the change from the first level to each other. The
    arguments are as in `elasticities`, and the default gives average marginal effects.
    """
    name, cases = variable_name(fit, variable), situation(fit, at, data)
    if not is_categorical(fit, name):
        shares, slopes = respond(fit, sample_of(fit), [cases], name)
        return _matrix(fit, name, shares[:, 0, :, None] * slopes[:, 0], interval)
    pairs = _level_changes(fit, cases, name)
    shares = respond(fit, sample_of(fit), [x for pair in pairs.values() for x in pair]).shares
    effects = (shares[:, 1::2] - shares[:, ::2]).swapaxes(1, 2)
    return intervals.table(
        effects,
        interval,
        intervals.named("share of", fit.alternatives),
        intervals.named(name, list(pairs)),
    )


def diversion_ratios(
    fit: Estimate, variable: str, at: At = "sample", *, data: Any = None, interval: float = 0.95
) -> pd.DataFrame:
    """Return the fraction of each column's lost demand that goes to each row, as its price rises.

    The diagonal is zero, so each column sums to one. The arguments are as in `elasticities`.
    """
    name = variable_name(fit, variable, numeric=True, varying=True)
    shares, slopes = respond(fit, sample_of(fit), [situation(fit, at, data)], name)
    gains = shares[:, 0, :, None] * slopes[:, 0] * (1 - np.eye(len(fit.alternatives)))
    if (still := (gains.sum(axis=1) == 0).any(axis=0)).any():
        raise InputError(
            f"Demand for {listing(np.array(fit.alternatives, object)[still])} does not respond to "
            f"{name!r} in these cases, so none is diverted. Use cases in which it has a share."
        )
    axes = intervals.named("to", fit.alternatives), intervals.named("from", fit.alternatives)
    return intervals.table(gains / gains.sum(axis=1, keepdims=True), interval, *axes)


def _utilities(fit: Estimate, cases: ChoiceData, given: Any = None, xp: Any = np) -> Any:
    """Return the mean of what each coefficient multiplies in each utility, (J + 1, k)."""
    regressors, offers = model_of(fit).regressors, offered(cases)
    weights, own = offers / offers.sum(axis=0), np.eye(offers.shape[1])
    blocks = [np.zeros_like(own[:, :-1])] * regressors.formula.intercept
    for column, values in zip(regressors.columns, regressors.values(cases, given, xp), strict=True):
        mean = (values * weights).sum(axis=0)[:, None]
        blocks.append(mean * (1, own[:, :-1], own)[column.part])
    return xp.hstack(blocks)


def _marginal_utilities(fit: Estimate, cases: ChoiceData, name: str) -> np.ndarray:
    values = full_values(fit, cases, name)
    with jax.enable_x64(True):
        moved = jax.jvp(
            lambda x: _utilities(fit, cases, {name: x}, jnp), (values,), (np.ones_like(values),)
        )
    return np.asarray(moved[1])


def willingness_to_pay(
    fit: Estimate,
    variable: str,
    price: str = "price",
    at: At = "means",
    *,
    data: Any = None,
    interval: float = 0.95,
) -> pd.DataFrame:
    """Return the rise in each alternative's price that offsets one more unit of a variable.

    For a categorical variable, it offsets the move from the first level. For an individual
    variable, it is relative to the base. With at="sample" it is the ratio of the mean marginal
    utilities. The other arguments are as in `elasticities`.
    """
    name, price = (
        variable_name(fit, variable),
        variable_name(fit, price, numeric=True, varying=True),
    )
    cases, beta = (
        situation(fit, at, data),
        np.concatenate(np.asarray(model_of(fit).draws.theta.beta)),
    )
    if not offered(cases).any(axis=0).all():
        raise InputError(
            "Some alternative is unavailable in all these cases. Use cases that offer each."
        )
    arrays(fit, cases)
    if is_categorical(fit, name):
        first, *others = _levels(fit, name)
        start, *ends = (_utilities(fit, changed(fit, cases, {name: x})) for x in (first, *others))
        columns, moves = [f"{level} vs {first}" for level in others], [end - start for end in ends]
    else:
        columns, moves = [name], [_marginal_utilities(fit, cases, name)]
    gains, cost = (
        [beta @ move.T for move in moves],
        -beta @ _marginal_utilities(fit, cases, price).T,
    )
    if (cost <= 0).mean(axis=0).max() > 0.005:
        warn(
            f"Utility does not clearly fall with {price!r}, so this ratio is unstable. Do not rely "
            "on it."
        )
    axes = intervals.named("alternative", fit.alternatives), pd.Index(columns)
    return intervals.table(np.stack(gains, axis=2) / cost[..., None], interval, *axes)
