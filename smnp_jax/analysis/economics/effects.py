"""Elasticities, marginal effects and diversion.

Each returns a table whose ["mean"], ["lower"] and ["upper"] have a row for each alternative.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics.covariates import (
    At,
    at_zero,
    changed,
    goods,
    is_categorical,
    levels_of,
    no_effect_of,
    situation,
    variable_name,
)
from smnp_jax.analysis.economics.response import Market, Response, Slope
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.conform import NewData
from smnp_jax.errors import InputError, listing
from smnp_jax.inference.estimate import Estimate


def _matrix(
    fit: Estimate, name: str, draws: np.ndarray, interval: float, *notes: str
) -> pd.DataFrame:
    columns = (
        intervals.named(f"{name} of", goods(fit)) if name in fit.data.varying else pd.Index([name])
    )
    rows = intervals.named("share of", fit.alternatives)
    return intervals.noted(fit, intervals.table(draws, interval, rows, columns), *notes)


def _market(fit: Estimate, cases: ChoiceData, name: str, relative: bool = False) -> Market:
    """The outside alternative has no value to change."""
    places = [*map(fit.alternatives.index, goods(fit))] if name in fit.data.varying else None
    return Market(fit, [cases], Slope(name, relative, places))


def _share_slopes(response: Response) -> np.ndarray:
    return response.shares[:, 0, :, None] * response.slopes[:, 0]


def _level_changes(
    fit: Estimate, cases: ChoiceData, name: str
) -> dict[str, tuple[ChoiceData, ChoiceData]]:
    """Return the cases at the first level and at each other, for each alternative if it varies."""
    owners: Sequence[str | None] = goods(fit) if name in fit.data.varying else [None]
    first, *others = levels_of(fit, name)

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
    fit: Estimate,
    variable: str,
    at: At = "means",
    *,
    data: NewData = None,
    interval: float = 0.95,
    points: int | None = None,
) -> pd.DataFrame:
    """Return the percentage change in each row's share when each column's value rises by 1%.

    Args:
        at: "means" is one case with every variable at its mean, as in the paper. A mapping such
            as {"price": {"Tide": 0.05}} gives some of that case's values. "sample" is the
            response of the shares summed over all cases.
        data: The cases behind `at`, as in `predict`. By default the fitted ones.
        interval: The posterior probability between "lower" and "upper".
        points: Lattice points for each draw. By default, enough that they do not affect that.
    """
    name = variable_name(fit, variable, numeric=True)
    market = _market(fit, situation(fit, at, data), name, relative=True)
    return _matrix(fit, name, market.draws(lambda x: x.slopes[:, 0], points), interval)


def marginal_effects(
    fit: Estimate,
    variable: str,
    at: At = "sample",
    *,
    data: NewData = None,
    interval: float = 0.95,
    points: int | None = None,
) -> pd.DataFrame:
    """Return the change in each row's share for one more unit of a variable.

    For a categorical variable, it is the change from the first level to each other. The
    arguments are as in `elasticities`, and the default gives average marginal effects.
    """
    name, cases = variable_name(fit, variable), situation(fit, at, data)
    if not is_categorical(fit, name):
        cases, unknown = at_zero(fit, cases, name)
        draws = _market(fit, cases, name).draws(_share_slopes, points)
        if unknown:
            draws[..., [*map(goods(fit).index, unknown)]] = np.nan
        return _matrix(fit, name, draws, interval, *no_effect_of(name, unknown))
    pairs = _level_changes(fit, cases, name)
    market = Market(fit, [x for pair in pairs.values() for x in pair])
    effects = market.draws(lambda x: (x.shares[:, 1::2] - x.shares[:, ::2]).swapaxes(1, 2), points)
    axes = intervals.named("share of", fit.alternatives), intervals.named(name, list(pairs))
    return intervals.noted(fit, intervals.table(effects, interval, *axes))


def diversion_ratios(
    fit: Estimate,
    variable: str,
    at: At = "sample",
    *,
    data: NewData = None,
    interval: float = 0.95,
    points: int | None = None,
) -> pd.DataFrame:
    """Return the fraction of each column's lost demand that goes to each row, as its price rises.

    The diagonal is zero, so each column sums to one. The arguments are as in `elasticities`.
    """
    name = variable_name(fit, variable, numeric=True, varying=True)
    sellers = np.array(goods(fit), object)

    def ratios(response: Response) -> np.ndarray:
        gains = _share_slopes(response) * (np.array(fit.alternatives, object)[:, None] != sellers)
        if (still := (gains.sum(axis=1) == 0).any(axis=0)).any():
            raise InputError(
                f"Demand for {listing(sellers[still])} does not respond to {name!r} in these "
                "cases, so none is diverted. Use cases in which it has a share."
            )
        return gains / gains.sum(axis=1, keepdims=True) + 0.0  # which turns -0.0 into 0.0

    draws = _market(fit, situation(fit, at, data), name).draws(ratios, points)
    axes = intervals.named("to", fit.alternatives), intervals.named("from", sellers)
    return intervals.noted(fit, intervals.table(draws, interval, *axes))
