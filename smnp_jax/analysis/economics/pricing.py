"""The prices that maximise expected profit: one seller's, or all sellers' against each other."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics.coefficients import household_coefficients, regressor_slopes
from smnp_jax.analysis.economics.covariates import (
    At,
    changed,
    good_of,
    observed,
    unit_costs,
    variable_name,
)
from smnp_jax.analysis.economics.price_game import Game
from smnp_jax.analysis.market import Market
from smnp_jax.data.choices.cases import offered
from smnp_jax.data.choices.conform import NewData
from smnp_jax.data.labels import ByLabel, Label
from smnp_jax.errors import InputError, listing, require_fraction, warn
from smnp_jax.inference.estimate import Estimate

AT_BOUND = "is still rising at the search's bound"
_REACH = 3.0  # the default bounds are the observed range, widened by this factor each way
_HOUSEHOLDS = 256  # under each draw, among whom those who like higher prices are counted
_SPARSE = 0.005  # of the observed prices, which are too few to say that a price was tried
_CAUSE = 0.2  # of a product's buyers, from which those are why its profit goes on rising


def _bounds(names: list[str], cost: np.ndarray, seen: np.ndarray, bounds: Any) -> np.ndarray:
    usual = [
        np.maximum(seen[:, 0], seen[:, 1] / 100) / _REACH,
        np.maximum(seen[:, 1], cost) * _REACH,
    ]
    limits = np.column_stack(usual)
    given = bounds if isinstance(bounds, Mapping) else dict.fromkeys(names, bounds)
    for name, pair in given.items():
        if pair is not None and name in names:
            limits[names.index(name)] = pair if np.shape(pair) == (2,) else np.nan
    if not (np.isfinite(limits).all() and (np.diff(limits, prepend=0) > 0).all()):
        raise InputError(
            "Prices must be positive, and bounds a pair (low, high) with 0 < low < high."
        )
    return np.log(limits)


def _owners(fit: Estimate, places: list[int], owners: ByLabel[Label] | None) -> np.ndarray:
    """Return the owner of each price, refusing a seller whom no customer can leave."""
    if not isinstance(owners, Mapping | None):
        raise InputError("owners must give each product's owner, as in {'A': 'us', 'B': 'them'}.")
    given = (
        dict.fromkeys(places, "")
        if owners is None
        else {good_of(fit, x): str(y) for x, y in owners.items()}
    )
    if unmatched := [fit.alternatives[place] for place in sorted(given.keys() ^ set(places))]:
        raise InputError(
            f"{listing(unmatched)} needs both a cost and an owner. Give it both, or neither to "
            "hold its price still."
        )
    if len(places) == len(fit.alternatives) and len(set(given.values())) == 1:
        raise InputError(
            "Every case buys something, so one seller of everything has no best price. Leave a "
            "rival, or read the data with outside= so that customers can buy nothing."
        )
    return np.array([given[place] for place in places], object)


def _beyond(seen: np.ndarray, price: float) -> float:
    return float(min((seen >= price).mean(), (seen <= price).mean()))


def _warn_of_bound(game: Game, k: int, log: float, share: float) -> None:
    """Wider bounds are no remedy if the buyers who are left would pay anything."""
    market, name, price = game.market, game.name, np.exp(log)
    product = market.fit.alternatives[place := game.places[k]]
    cases = changed(market.fit, market.cases, {name: {product: price}})
    slope = regressor_slopes(market.fit, cases, name)[place]
    rising = (household_coefficients(market, _HOUSEHOLDS) @ slope >= 0).mean()
    reason = ". Widen bounds= if that is plausible."
    if np.isclose(log, game.limits[k, 1]) and rising > _CAUSE * share:
        reason = (
            f", because the fit has {rising:.1%} of households liking higher prices. That is no "
            f'advice. Refit with a "-lognormal" coefficient on {name!r}, which rules that out.'
            if market.whose
            else f", because utility does not clearly fall with {name!r} there. That is no advice. "
            "Check the formula, and whether prices followed demand."
        )
    warn(f"Profit on {product} {AT_BOUND} of {price:.4g}{reason}")


def optimal_price(
    fit: Estimate,
    variable: str,
    costs: ByLabel[float],
    *,
    owners: ByLabel[Label] | None = None,
    bounds: tuple[float, float] | ByLabel[tuple[float, float]] | None = None,
    at: At = "sample",
    data: NewData = None,
    conditional: bool | None = None,
    interval: float = 0.95,
    points: int | None = None,
) -> pd.DataFrame:
    """Return the prices that maximise the posterior mean of the joint profit for each case.

    "price" is that decision, and "lower" and "upper" bound the price that would be best if the
    parameters were known. "share" and "profit" are at the decision, with their own intervals.

    Args:
        costs: The unit cost of each alternative whose price is to be set. Others' are held still.
        owners: Who owns each of those. Every owner then answers the others, and the result is
            the Bertrand-Nash equilibrium, or an error if none is found. By default one owns all.
        bounds: The prices to search, for all or by alternative. By default from a third of the
            lowest observed to three times the highest.

    The other arguments are as in `elasticities`. All cases get the same price.
    """
    market = Market.of(fit, data, at, conditional, priced=True).named(advice=True)
    fit, cases = market.fit, market.cases
    name = variable_name(fit, variable, numeric=True, varying=True)
    require_fraction("interval", interval)
    places, cost = unit_costs(fit, costs)
    names, owner = [fit.alternatives[place] for place in places], _owners(fit, places, owners)
    if not offered(cases)[:, places].any(axis=0).all():
        raise InputError("An alternative in costs is never available in these cases. Leave it out.")
    if bare := [x for x, j in zip(names, places, strict=True) if not len(observed(fit, name, j))]:
        raise InputError(f"{listing(bare)} has no {name!r} to set. Leave it out of costs.")
    seen = np.array([np.quantile(observed(fit, name, place), [0, 1, 0.5]) for place in places])
    if isinstance(bounds, Mapping):
        bounds = {fit.alternatives[good_of(fit, x)]: pair for x, pair in bounds.items()}
    limits = _bounds(names, cost, seen, bounds)
    game = Game(market, name, places, cost, owner[:, None] == owner, limits, points)
    rough = game.solve(np.clip(np.log(np.maximum(seen[:, 2], 1e-300)), *limits.T))
    best, optima, shares = game.settle(rough, (1 - interval) / 2.5)
    optima, price = np.exp(optima), np.exp(best)
    columns = ({} if owners is None else {"owner": owner}) | {"cost": cost, "price": price}
    columns["lower"], columns["upper"] = intervals.summarise(optima, interval)[1:]
    for label, draws in (("share", shares), ("profit", shares * (price - cost))):
        heads = label, f"{label}_lower", f"{label}_upper"
        columns |= zip(heads, intervals.summarise(draws, interval), strict=True)
    for k, (low, high, _) in enumerate(seen):
        if np.isclose(best[k], limits[k]).any():
            _warn_of_bound(game, k, best[k], shares[:, k].mean())
        if not low <= price[k] <= high:
            warn(
                f"The best {name} for {names[k]}, {price[k]:.4g}, lies outside the observed range "
                f"of {low:.4g} to {high:.4g}. It rests on the model's form, not on data."
            )
        elif (beyond := _beyond(observed(fit, name, places[k]), price[k])) < _SPARSE:
            warn(
                f"Only {beyond:.1%} of the observed values of {name} for {names[k]} go as far as "
                f"the best one, {price[k]:.4g}. It rests more on the model's form than on data."
            )
    return market.noted(pd.DataFrame(columns, intervals.named("alternative", names)))
