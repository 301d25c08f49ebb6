"""Elasticities, marginal effects and diversion.

Each returns a table whose ["mean"], ["lower"] and ["upper"] have a row for each alternative.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics.anchoring import draws_of
from smnp_jax.analysis.economics.covariates import (
    At,
    at_zero,
    changed,
    goods,
    is_categorical,
    levels_of,
    no_effect_of,
    variable_name,
)
from smnp_jax.analysis.economics.demand import Demand, Response, Slope
from smnp_jax.analysis.economics.kinks import by_side
from smnp_jax.analysis.economics.means import warn_if_unlike_the_market
from smnp_jax.analysis.market import Market
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.conform import NewData
from smnp_jax.errors import InputError, listing
from smnp_jax.inference.estimate import Estimate


def _matrix(
    market: Market, name: str, draws: np.ndarray, interval: float, *notes: str
) -> pd.DataFrame:
    fit = market.fit
    columns = (
        intervals.named(f"{name} of", goods(fit)) if name in fit.data.varying else pd.Index([name])
    )
    rows = intervals.named("share of", fit.alternatives)
    return market.noted(intervals.table(draws, interval, rows, columns), *notes)


def _demand(market: Market, name: str, side: int, relative: bool = False) -> Demand:
    """The outside alternative has no value to change."""
    fit = market.fit
    places = [*map(fit.alternatives.index, goods(fit))] if name in fit.data.varying else None
    return Demand(market, [market.cases], Slope(name, relative, places, side))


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
    conditional: bool | None = None,
    side: str | None = None,
    interval: float = 0.95,
    points: int | None = None,
) -> pd.DataFrame:
    """Return the percentage change in each row's share when each column's value rises by 1%.

    Args:
        at: "means" is one case with every variable at its mean, as in the paper, and warns if the
            market answers otherwise. A mapping such as {"price": {"Tide": 0.05}} gives some of that
            case's values. "sample" is the market: the shares summed over all cases.
        data: The cases behind `at`, as in `predict`. By default the fitted ones. A column "product"
            names the products.
        conditional: True gives the fitted households their own tastes. If `data` has no ids, they
            all face each of its cases. By default tastes are the population's, unless the fit has
            histories, and fitted markets keep their shocks. False averages over those too.
        side: With gain() or loss(), "cut" or "rise". By default the table has both, one above the
            other.
        interval: The posterior probability between "lower" and "upper".
        points: Lattice points for each draw. By default, enough that they do not affect that.
    """
    market = Market.of(fit, data, at, conditional).named()
    fit, name = market.fit, variable_name(market.fit, variable, numeric=True)
    own = goods(fit) if name in fit.data.varying else fit.alternatives
    cells = [*map(fit.alternatives.index, own)], np.arange(len(own)) * (name in fit.data.varying)

    def answer(side: int) -> pd.DataFrame:
        draws = draws_of(_demand(market, name, side, True), lambda x: x.slopes[:, 0], points)
        warn_if_unlike_the_market(
            market,
            lambda x: _demand(x, name, side, True),
            lambda x: x.slopes[:, 0, *cells],
            draws.mean(axis=0)[cells],
            [f"the {'own ' * (name in fit.data.varying)}elasticity of {x}" for x in own],
        )
        return _matrix(market, name, draws, interval)

    return by_side(market, name, side, answer)


def marginal_effects(
    fit: Estimate,
    variable: str,
    at: At = "sample",
    *,
    data: NewData = None,
    conditional: bool | None = None,
    side: str | None = None,
    interval: float = 0.95,
    points: int | None = None,
) -> pd.DataFrame:
    """Return the change in each row's share for one more unit of a variable.

    For a categorical variable, it is the change from the first level to each other. The
    arguments are as in `elasticities`, and the default gives average marginal effects.
    """
    market = Market.of(fit, data, at, conditional).named()
    fit, name = market.fit, variable_name(market.fit, variable)
    if not is_categorical(fit, name):
        variable_name(fit, name, numeric=True)
        cases, unknown = at_zero(fit, market.cases, name)

        def answer(side: int) -> pd.DataFrame:
            demand = _demand(replace(market, cases=cases), name, side)
            draws = draws_of(demand, _share_slopes, points)
            if unknown:
                draws[..., [*map(goods(fit).index, unknown)]] = np.nan
            return _matrix(market, name, draws, interval, *no_effect_of(name, unknown))

        return by_side(market, name, side, answer)
    pairs = _level_changes(fit, market.cases, name)
    demand = Demand(market, [x for pair in pairs.values() for x in pair])
    effects = draws_of(demand, lambda x: (x.shares[:, 1::2] - x.shares[:, ::2]).mT, points)
    axes = intervals.named("share of", fit.alternatives), intervals.named(name, list(pairs))
    return market.noted(intervals.table(effects, interval, *axes))


def diversion_ratios(
    fit: Estimate,
    variable: str,
    at: At = "sample",
    *,
    data: NewData = None,
    conditional: bool | None = None,
    side: str | None = None,
    interval: float = 0.95,
    points: int | None = None,
) -> pd.DataFrame:
    """Return the fraction of each column's lost demand that goes to each row, as its price rises.

    The rise is a small sum of money, the same in every case. The diagonal is zero, so each column
    sums to one. The arguments are as in `elasticities`, but that `side` is a rise by default.
    """
    market = Market.of(fit, data, at, conditional).named()
    fit, name = market.fit, variable_name(market.fit, variable, numeric=True, varying=True)
    sellers = np.array(goods(fit), object)

    def ratios(response: Response) -> np.ndarray:
        gains = _share_slopes(response) * (np.array(fit.alternatives, object)[:, None] != sellers)
        if (still := (gains.sum(axis=1) == 0).any(axis=0)).any():
            raise InputError(
                f"Demand for {listing(sellers[still])} does not respond to {name!r} in these "
                "cases, so none is diverted. Use cases in which it has a share."
            )
        return gains / gains.sum(axis=1, keepdims=True) + 0.0  # which turns -0.0 into 0.0

    def answer(side: int) -> pd.DataFrame:
        draws = draws_of(_demand(market, name, side), ratios, points)
        warn_if_unlike_the_market(
            market,
            lambda x: _demand(x, name, side),
            lambda x: ratios(x).reshape(len(x.shares), -1),
            draws.mean(axis=0).ravel(),
            [f"the diversion from {y} to {x}" for x in fit.alternatives for y in sellers],
        )
        axes = intervals.named("to", fit.alternatives), intervals.named("from", sellers)
        return market.noted(intervals.table(draws, interval, *axes))

    return by_side(market, name, side, answer, both=False)
