"""The prices that maximise expected profit, with the other alternatives' prices held still."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics.response import respond
from smnp_jax.analysis.economics.situations import (
    At,
    changed,
    observed,
    place_of,
    situation,
    variable_name,
)
from smnp_jax.analysis.integration import sample_of
from smnp_jax.data.choices.cases import offered
from smnp_jax.errors import InputError, warn
from smnp_jax.inference.estimate import Estimate

_COARSE = 17
_PROFILE = np.sinh(np.linspace(-4, 4, 25)) / np.sinh(
    4
)  # dense near the optimum, and out to a bound
_PROBE = 0.02  # in log price
_REACH = 3.0  # the default bounds are the observed range, widened by this factor each way
_AVERAGING_POINTS = 17  # enough where errors cancel over a sample's cases
Profits = Callable[[Float[np.ndarray, "G K"]], Float[np.ndarray, "S G"]]


def _peaks(
    grid: Float[np.ndarray, " G"], profits: Float[np.ndarray, "S G"]
) -> Float[np.ndarray, " S"]:
    """Return where each draw's profit peaks, by a parabola through its best three points."""
    best = profits.argmax(axis=1)
    around: Any = np.clip(best, 1, len(grid) - 2)[:, None] + [-1, 0, 1]
    x, slopes = (
        grid[around],
        np.diff(np.take_along_axis(profits, around, 1)) / np.diff(grid[around]),
    )
    bend = np.minimum(slopes[:, 1] - slopes[:, 0], -1e-300)
    vertex = (x[:, 0] + x[:, 1] - slopes[:, 0] * (x[:, 2] - x[:, 0]) / bend) / 2
    return np.where(best == around[:, 1], vertex, grid[best])


def _draw_optima(
    profits: Profits, best: np.ndarray, hessian: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """Return each draw's own best log prices (S, K).

    Each price is traced along the line on which the others stay optimal to first order.
    """
    inside = (best > limits[:, 0] + 1e-6) & (best < limits[:, 1] - 1e-6)
    optima = []
    for k, (low, high) in enumerate(limits):
        line, free = np.eye(len(best))[k], inside & (np.arange(len(best)) != k)
        line[free] = -np.linalg.pinv(hessian[np.ix_(free, free)]) @ hessian[free, k]
        steps = np.unique(_PROFILE * np.where(_PROFILE < 0, best[k] - low, high - best[k]))
        optima.append(
            best[k] + _peaks(steps, profits(np.clip(best + steps[:, None] * line, *limits.T)))
        )
    return np.transpose(optima)


def _bounds(names: list[str], cost: np.ndarray, seen: np.ndarray, bounds: Any) -> np.ndarray:
    usual = [
        np.maximum(seen[:, 0], seen[:, 1] / 100) / _REACH,
        np.maximum(seen[:, 1], cost) * _REACH,
    ]
    limits = np.column_stack(usual)
    for name, pair in (
        bounds if isinstance(bounds, Mapping) else dict.fromkeys(names, bounds)
    ).items():
        if pair is not None and name in names:
            limits[names.index(name)] = pair if np.shape(pair) == (2,) else np.nan
    if not (
        np.isfinite(limits).all()
        and (limits[:, 0] > 0).all()
        and (limits[:, 0] < limits[:, 1]).all()
    ):
        raise InputError(
            "Prices must be positive, and bounds a pair (low, high) with 0 < low < high."
        )
    return np.log(limits)


def optimal_price(
    fit: Estimate,
    variable: str,
    costs: Mapping[Any, float],
    *,
    bounds: tuple[float, float] | Mapping[Any, tuple[float, float]] | None = None,
    at: At = "means",
    data: Any = None,
    interval: float = 0.95,
) -> pd.DataFrame:
    """Return the prices that maximise the posterior mean of the joint profit for each case.

    "price" is that decision, and "lower" and "upper" bound the price that would be best if the
    parameters were known. "share" and "profit" are at the decision, with their own intervals.

    Args:
        costs: The unit cost of each alternative whose price is to be set.
        bounds: The prices to search, for all or by alternative. By default from a third of the
            lowest observed to three times the highest.

    The other arguments are as in `elasticities`. With at="sample", all cases get one price.
    """
    from scipy.optimize import minimize  # slow to import

    name, cases = variable_name(fit, variable, numeric=True, varying=True), situation(fit, at, data)
    numeric = isinstance(costs, Mapping) and all(
        isinstance(x, int | float | np.number) for x in costs.values()
    )
    if not (numeric and costs and np.isfinite(cost := np.array(list(costs.values()), float)).all()):
        raise InputError(
            f"costs must give a number by alternative, as in {{{fit.alternatives[0]!r}: 0.8}}."
        )
    places = [place_of(fit, alternative) for alternative in costs]
    names = [fit.alternatives[place] for place in places]
    if len(set(places)) == len(fit.alternatives):
        raise InputError(
            "Every case buys something, so one seller of everything has no best price. Leave a "
            "rival."
        )
    if not offered(cases)[:, places].any(axis=0).all():
        raise InputError("An alternative in costs is never available in these cases. Leave it out.")
    seen = np.array([np.quantile(observed(fit, name, place), [0, 1, 0.5]) for place in places])
    if isinstance(bounds, Mapping):
        bounds = {fit.alternatives[place_of(fit, x)]: pair for x, pair in bounds.items()}
    limits = _bounds(names, cost, seen, bounds)
    sample = sample_of(fit) if len(cases) == 1 else sample_of(fit, points=_AVERAGING_POINTS)

    def demand(logs: np.ndarray, slopes: bool = False) -> Any:
        settings = [
            changed(fit, cases, {name: dict(zip(names, np.exp(x), strict=True))}) for x in logs
        ]
        return respond(fit, sample, settings, name if slopes else None, relative=True)

    def profits(logs: np.ndarray) -> np.ndarray:
        return (demand(logs).shares[..., places] * (np.exp(logs) - cost)).sum(axis=2)

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        shares, slopes = (x[:, 0, places] for x in demand(logs[None], slopes=True))
        earned = shares * (np.exp(logs) - cost)
        gradient = shares * np.exp(logs) + (earned[..., None] * slopes[..., places]).sum(axis=1)
        return -earned.sum(axis=1).mean() / scale, -gradient.mean(axis=0) / scale

    best = np.clip(np.log(np.maximum(seen[:, 2], 1e-300)), *limits.T)
    for k, (low, high) in enumerate(limits):  # a coarse pass finds the right hill
        grid = np.tile(best, (_COARSE, 1))
        grid[:, k] = np.linspace(low, high, _COARSE)
        best = grid[(expected := profits(grid).mean(axis=0)).argmax()]
    scale = max(abs(expected.max()), 1e-300)
    best = minimize(loss, best, jac=True, bounds=limits, options={"ftol": 1e-7, "maxfun": 60}).x
    probes = [loss(best + step)[1] - loss(best - step)[1] for step in _PROBE * np.eye(len(best))]
    optima = np.exp(_draw_optima(profits, best, np.array(probes) / (2 * _PROBE), limits))
    price, shares = np.exp(best), demand(best[None]).shares[:, 0, places]
    columns = {"cost": cost, "price": price}
    columns["lower"], columns["upper"] = intervals.summarise(optima, interval)[1:]
    for label, draws in (("share", shares), ("profit", shares * (price - cost))):
        columns |= zip(
            (label, f"{label}_lower", f"{label}_upper"),
            intervals.summarise(draws, interval),
            strict=True,
        )
    for k, (low, high, _) in enumerate(seen):
        if np.isclose(best[k], limits[k]).any():
            warn(
                f"Profit on {names[k]} is still rising at the search's bound of {price[k]:.4g}. "
                "Widen bounds= if that is plausible."
            )
        if not low <= price[k] <= high:
            warn(
                f"The best {name} for {names[k]}, {price[k]:.4g}, lies outside the observed range "
                f"of {low:.4g} to {high:.4g}. It rests on the model's form, not on data."
            )
    return pd.DataFrame(columns, intervals.named("alternative", names))
