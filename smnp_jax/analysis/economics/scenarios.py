"""Shares when variables change: one scenario, a rise against a cut, and curves over a range."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics.anchoring import draws_of
from smnp_jax.analysis.economics.attributes import warn_of_impossible_products, warn_of_range
from smnp_jax.analysis.economics.covariates import (
    At,
    Changes,
    changed,
    good_of,
    price_variable,
    tested,
    variable_name,
    withdrawn,
)
from smnp_jax.analysis.economics.demand import Demand, Response, Slope
from smnp_jax.analysis.economics.kinks import by_side
from smnp_jax.analysis.economics.means import warn_if_unlike_the_market
from smnp_jax.analysis.market import Market
from smnp_jax.analysis.markets.launching import (
    LAUNCH,
    assumptions,
    launch_in,
    launched,
    make_room,
    require_room,
)
from smnp_jax.data.choices.conform import NewData
from smnp_jax.data.labels import Label
from smnp_jax.errors import InputError
from smnp_jax.inference.estimate import Estimate

_CURVE_POINTS = 40


def scenario(
    fit: Estimate,
    changes: Changes | None = None,
    *,
    withdraw: Label | Sequence[Label] = (),
    at: At = "sample",
    data: NewData = None,
    conditional: bool | None = None,
    interval: float = 0.95,
    points: int | None = None,
) -> pd.DataFrame:
    """Return the shares before and after some changes, and their difference.

    Args:
        changes: New values by variable: a number, an array, a function of the old values, or
            those by alternative, as in {"price": {"Tide": lambda p: 1.1 * p}, "income": 50}.
            "launch" adds products, as in `scenarios`.
        withdraw: An alternative, or a list of them, to take off the market.

    The other arguments are as in `elasticities`.
    """
    launches = isinstance(changes, Mapping) and LAUNCH in changes
    market = Market.of(fit, data, at, conditional, priced=launches).named()
    rest, entrants = launch_in(fit := market.fit, {} if changes is None else changes)
    require_room(fit, len(entrants))
    notes = assumptions(entrants, fit)
    market = make_room(market, [entrants])
    fit, before = market.fit, market.cases
    after = withdrawn(
        fit, changed(fit, launched(fit, before, entrants), cast(Changes, rest)), withdraw
    )
    warn_of_impossible_products(fit, after)
    if price := price_variable(fit, None):
        warn_of_range(fit, price, "The scenario", before, after)

    def compared(response: Response) -> np.ndarray:
        old, new = response.shares.swapaxes(0, 1)
        return np.stack([old, new, new - old], axis=2)

    draws = draws_of(Demand(market, [before, after]), compared, points)
    axes = (
        intervals.named("alternative", fit.alternatives),
        pd.Index(["baseline", "scenario", "difference"]),
    )
    return market.noted(intervals.table(draws, interval, *axes), *notes)


def _target(fit: Estimate, variable: str, alternative: Label) -> tuple[str, int]:
    name = variable_name(fit, variable, numeric=True, varying=alternative is not None)
    if alternative is None and name in fit.data.varying:
        raise InputError(f"Say whose {name} changes, as in alternative={fit.alternatives[0]!r}.")
    return name, 0 if alternative is None else good_of(fit, alternative)


def _change(name: str, alternative: Label, new: Any) -> dict[str, Any]:
    return {name: new if alternative is None else {alternative: new}}


def _grid(name: str, values: ArrayLike) -> np.ndarray:
    grid = np.atleast_1d(values)
    if (
        grid.ndim != 1
        or not len(grid)
        or grid.dtype.kind not in "iuf"
        or not np.isfinite(grid).all()
    ):
        raise InputError(f"{name} must be a finite number, or a list of them.")
    return grid.astype(float)


def asymmetry(
    fit: Estimate,
    variable: str,
    alternative: Label = None,
    change: ArrayLike = 0.1,
    *,
    relative: bool = True,
    at: At = "means",
    data: NewData = None,
    conditional: bool | None = None,
    interval: float = 0.95,
    points: int | None = None,
) -> pd.DataFrame:
    """Return each share's response to a rise in one alternative's value, and to an equal cut.

    The column "asymmetry" is |rise| - |cut|. A probability curve bends even under MNP, so set
    the two models side by side to see what skewness adds.

    Args:
        change: The size of the rise and of the cut. A list of sizes adds a level to the index.
        relative: Whether `change` is a fraction of the value, or in the variable's own units.

    The other arguments are as in `elasticities`.
    """
    market = Market.of(fit, data, at, conditional).named()
    fit, sizes = market.fit, _grid("change", change)
    name, place = _target(fit, variable, alternative)
    if (sizes < 0).any() or (relative and (sizes >= 1).any()):
        raise InputError(
            "change must be at least 0, and below 1 unless relative=False. 0.1 is 10%."
        )

    def demand(market: Market, sizes: np.ndarray) -> Demand:
        moves = (lambda x, by=by: x + by * (x if relative else 1) for by in (*sizes, *-sizes))
        after = [changed(fit, market.cases, _change(name, alternative, x)) for x in moves]
        return Demand(market, [market.cases, *after])

    def compared(response: Response) -> np.ndarray:
        changes = response.shares[:, 1:] - response.shares[:, :1]
        rise, cut = (x.reshape(len(x), -1) for x in np.split(changes, 2, axis=1))
        return np.stack([rise, cut, np.abs(rise) - np.abs(cut)], axis=2)

    rows = pd.MultiIndex.from_product([sizes, fit.alternatives], names=["change", "alternative"])
    draws = draws_of(demand(market, sizes), compared, points)
    warn_if_unlike_the_market(
        market,
        lambda x: demand(x, sizes[[sizes.argmax()]]),
        lambda x: compared(x)[:, place, :2],
        draws[:, sizes.argmax() * len(fit.alternatives) + place, :2].mean(axis=0),
        [f"what a {x} does to the share of {fit.alternatives[place]}" for x in ("rise", "cut")],
    )
    table = intervals.table(draws, interval, rows, pd.Index(["rise", "cut", "asymmetry"]))
    return market.noted(table if np.ndim(change) else table.droplevel("change"))


def usual_range(seen: np.ndarray, count: int = _CURVE_POINTS) -> np.ndarray:
    """Span the central 99% of `seen`, since one stray price would squash the rest of a curve."""
    low, high = np.quantile(seen, [0.005, 0.995], method="inverted_cdf")
    return np.linspace(*((low, high) if low < high else (seen.min(), seen.max())), count)


def along(
    market: Market, name: str, alternative: Label, grid: np.ndarray, **options: Any
) -> Demand:
    """Return the demand as one alternative's value runs over a grid, in every case alike."""
    settings = [changed(market.fit, market.cases, _change(name, alternative, x)) for x in grid]
    return Demand(market, settings, **options)


def _curve(
    market: Market,
    variable: str,
    alternative: Label,
    values: Any,
    interval: float,
    points: int | None,
    slopes: int,
) -> pd.DataFrame:
    """`slopes` is zero for shares, and otherwise the side of the elasticities."""
    name, place = _target(fit := market.named().fit, variable, alternative)
    grid = _grid("values", usual_range(tested(fit, name, place)) if values is None else values)
    slope, own = Slope(name, True, [place], slopes) if slopes else None, fit.alternatives[place]
    rows = pd.Index(grid, name=name if alternative is None else f"{name} of {own}")

    def curves(response: Response) -> np.ndarray:
        return response.slopes[..., 0] if slopes else response.shares

    draws = draws_of(along(market, name, alternative, grid, slope=slope), curves, points)
    some = np.unique([len(grid) // 4, len(grid) // 2, 3 * len(grid) // 4])
    warn_if_unlike_the_market(
        market,
        lambda x: along(x, name, alternative, grid[some], slope=slope),
        lambda x: curves(x)[..., place],
        draws[:, some, place].mean(axis=0),
        [f"the {'elasticity' if slopes else 'share'} of {own} at {x:.4g}" for x in grid[some]],
    )
    columns = intervals.named("share of", fit.alternatives)
    return market.noted(intervals.table(draws, interval, rows, columns))


def probability_curve(
    fit: Estimate,
    variable: str,
    alternative: Label = None,
    values: ArrayLike | None = None,
    *,
    at: At = "means",
    data: NewData = None,
    conditional: bool | None = None,
    interval: float = 0.95,
    points: int | None = None,
) -> pd.DataFrame:
    """Return every share as one alternative's value runs over `values`.

    By default they span the central 99% of those observed. Leave `alternative` out for an
    individual variable. The rest is as in `elasticities`.
    """
    market = Market.of(fit, data, at, conditional)
    return _curve(market, variable, alternative, values, interval, points, 0)


def elasticity_curve(
    fit: Estimate,
    variable: str,
    alternative: Label = None,
    values: ArrayLike | None = None,
    *,
    at: At = "means",
    data: NewData = None,
    conditional: bool | None = None,
    side: str | None = None,
    interval: float = 0.95,
    points: int | None = None,
) -> pd.DataFrame:
    """Return every share's elasticity in one alternative's value, as in `probability_curve`.

    At a kink it is that of a rise, unless `side` is "cut".
    """
    market = Market.of(fit, data, at, conditional)
    curve = partial(_curve, market, variable, alternative, values, interval, points)
    return by_side(market, variable, side, curve, both=False)
