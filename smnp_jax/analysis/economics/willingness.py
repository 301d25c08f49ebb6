"""Willingness to pay: the change in price that leaves utility where it was."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics.covariates import (
    At,
    at_zero,
    changed,
    full_values,
    goods,
    is_categorical,
    is_flag,
    levels_of,
    no_effect_of,
    situation,
    variable_name,
)
from smnp_jax.analysis.economics.response import derivative
from smnp_jax.analysis.integration.sample import DRAWS, sample_of
from smnp_jax.analysis.prediction import rows_of
from smnp_jax.data import labels
from smnp_jax.data.choices.cases import case_weights, described
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.conform import NewData
from smnp_jax.errors import InputError, listing, require_fraction, warn
from smnp_jax.inference.estimate import Estimate, model_of
from smnp_jax.model.parameters import HALF_NORMAL_MEAN

Coefficients = Float[np.ndarray, "n k"]
Offset = Callable[[Coefficients], Float[np.ndarray, "n J+1"]]
# Logarithms of new over old prices: dense near no change, and out to a billion times either way.
_LOG_RATIOS = 0.1 * np.sinh(np.linspace(-6, 6, 401))
_HOUSEHOLDS = 1024  # drawn from the population under each posterior draw
_BRANDS = "intercept"
_CHUNK = 4096  # sets of coefficients whose utilities over the grid are held at once
_UNCLEAR = 0.005  # a ratio is unstable once this share of its denominators has the wrong sign


def mean_regressors(
    fit: Estimate, cases: ChoiceData, given: Any = None
) -> Float[np.ndarray, "J+1 k"]:
    """Return the mean over the cases of what each coefficient multiplies in each utility."""
    weights = described(cases) * (1 if (w := case_weights(cases)) is None else w[:, None])
    weights = weights / np.maximum(weights.sum(axis=0), 1e-300)
    return model_of(fit).regressors.by_utility(cases, weights, given)


def _slopes(fit: Estimate, cases: ChoiceData, name: str) -> Float[np.ndarray, "J+1 k"]:
    values = np.nan_to_num(full_values(fit, cases, name), nan=1)
    return derivative(lambda x: mean_regressors(fit, cases, {name: x}), values, np.ones(()), name)


def _nearest_root(
    grid: Float[np.ndarray, " G"], gaps: Float[np.ndarray, "n G"]
) -> Float[np.ndarray, " n"]:
    """Return where each row of `gaps` crosses zero nearest to no change.

    Where it never does, return +∞ if no rise in price is enough, and -∞ if no cut is.
    """
    crossing = (gaps[:, :-1] > 0) != (gaps[:, 1:] > 0)
    left = np.where(crossing, np.abs(grid[:-1] + grid[1:]), np.inf).argmin(axis=1)
    rows, around = np.arange(len(gaps)), np.clip(left - 1, 0, len(grid) - 4)[:, None] + np.arange(4)
    low, high, x, y = grid[left], grid[left + 1], grid[around], gaps[rows[:, None], around]
    with np.errstate(all="ignore"):
        linear = low + (high - low) * gaps[rows, left] / (gaps[rows, left] - gaps[rows, left + 1])
        ratios = np.where(np.eye(4), 1, y[:, None] / (y[:, None] - y[:, :, None]))
        cubic = (x * ratios.prod(axis=2)).sum(
            axis=1
        )  # Lagrange's, with price a function of the gap
    root = np.where((low <= cubic) & (cubic <= high), cubic, linear)
    return np.where(crossing.any(axis=1), root, np.where(gaps[:, 0] > 0, np.inf, -np.inf))


def _offset(fit: Estimate, before: ChoiceData, after: ChoiceData, price: str) -> Offset:
    """Return the function that solves for the offsetting change in each alternative's price."""
    prices, seen = full_values(fit, after, price), described(after)
    least = np.where(seen, prices, np.inf).min(axis=0)
    size = np.where(seen, np.abs(prices), 0).max(axis=0)
    unit = np.where((least > 0) & np.isfinite(least), least, np.where(size > 0, size, 1))
    below_zero = -1 - np.exp(_LOG_RATIOS[::-8])
    grid = np.concatenate([below_zero, np.expm1(_LOG_RATIOS)])[:, None] * unit
    with np.errstate(all="ignore"):
        moves = np.stack([mean_regressors(fit, after, {price: prices + change}) for change in grid])
    moves -= mean_regressors(fit, before)

    def solve(beta: Coefficients) -> np.ndarray:
        roots = np.zeros((len(beta), len(unit)))
        for j in np.flatnonzero(seen.any(axis=0)):
            defined = np.isfinite(moves[:, j]).all(axis=1)
            # Negative prices count only if the formula runs on smoothly through zero.
            sides = moves[len(below_zero) - 1 : len(below_zero) + 1, j]
            defined[: len(below_zero)] &= np.allclose(sides[0], sides[1], rtol=1e-4, atol=1e-4)
            gaps = beta @ moves[defined, j].T
            unmoved = ~gaps[:, np.abs(grid[defined, j]).argmin()].astype(bool)
            roots[:, j] = np.where(unmoved, 0, _nearest_root(grid[defined, j], gaps))
        return roots

    return solve


def _offsets(fit: Estimate, cases: ChoiceData, name: str, price: str) -> dict[str, Offset]:
    """Return a solver for each move between levels, or the one for the rate at the margin."""
    if name == _BRANDS and name not in fit.data.variables:
        layout, cost = model_of(fit).specification.layout, -_slopes(fit, cases, price)
        own = np.eye(layout.dimension + 1, layout.coefficients) * (
            np.arange(layout.coefficients) < layout.dimension
        )
        return {f"against {fit.data.base}": lambda beta: (beta @ own.T) / (beta @ cost.T)}
    if is_categorical(fit, name):
        first, *others = levels_of(fit, name)
        moves: dict[str, Any] = {f"{level} vs {first}": (first, level) for level in others}
    elif is_flag(fit, name):
        moves = {name: (0, 1)}
    else:
        gain, cost = _slopes(fit, cases, name), -_slopes(fit, cases, price)
        return {name: lambda beta: (beta @ gain.T) / (beta @ cost.T)}
    return {
        label: _offset(fit, *(changed(fit, cases, {name: x}) for x in ends), price)  # type: ignore[call-arg, arg-type, misc]
        for label, ends in moves.items()
    }


def population_coefficients(
    fit: Estimate, count: int = _HOUSEHOLDS
) -> Float[np.ndarray, "S households k"]:
    """Return the coefficients of households drawn evenly from the population, under each draw.

    Each household's are known up to its own scale, and the intercepts include the errors' mean.
    """
    tastes, layout = model_of(fit).specification.tastes, model_of(fit).specification.layout
    sample = sample_of(fit, DRAWS if tastes.varied else None)
    lift = np.eye(layout.dimension, layout.coefficients) * layout.intercept * HALF_NORMAL_MEAN
    mix = np.eye(layout.coefficients) if sample.origin is None else sample.origin.units
    count = count if tastes.varied else 1
    found, left = np.zeros((len(sample), count, len(mix))), (np.arange(count) + 0.5) / count
    for group in sample.population():
        spread, beta = (
            group.spread,
            (group.beta + np.asarray(sample.draws.theta.delta) @ lift)[:, None],
        )
        if spread.size:
            from scipy.stats import qmc  # slow to import

            normals = qmc.MultivariateNormalQMC(np.zeros(spread.size), seed=0).random(count)
            beta = beta + spread.scaled(spread.households(normals))[1] @ mix[:, spread.places].T
        # Each group takes over the households that no earlier one has kept.
        found, left = np.where(left[..., None] > 0, beta, found), left - np.exp(group.log_weight)
    return found


def _summary(draws: Float[np.ndarray, "S G C"], interval: float, names: list[str]) -> np.ndarray:
    """Summarise draws that are infinite where no price offsets the move."""
    if (exists := np.isfinite(draws)).all():
        return intervals.summarise(draws, interval)
    missing, tail = 1 - exists.mean(axis=0), (1 - interval) / 2
    warn(
        f"No price offsets the change for {listing(np.array(names, object)[missing.any(axis=1)])} "
        f"in up to {missing.max():.1%} of the draws. Those count as infinite in the interval. The "
        f"mean leaves them out, and is blank where they are over {tail:.1%}."
    )
    mean = np.where(exists, draws, 0).sum(axis=0) / np.maximum(exists.sum(axis=0), 1)
    ends = np.quantile(draws, [tail, 1 - tail], axis=0, method="inverted_cdf")
    return np.stack([np.where(missing > tail, np.nan, mean), *ends])


def willingness_to_pay(
    fit: Estimate,
    variable: str,
    price: str = "price",
    at: At = "means",
    *,
    quantiles: Sequence[float] | None = None,
    data: NewData = None,
    interval: float = 0.95,
) -> pd.DataFrame:
    """Return the rise in each alternative's price that offsets a change in a variable.

    For a categorical variable the change is from its first level, and for one that is 0 or 1 it
    is from 0 to 1. The price is then solved for, under any formula. For a continuous variable the
    figure is a rate at the margin: money for each unit, for a small change.

    "intercept" gives each brand's own worth against the base, at the margin.
    For an individual variable it is relative to the base. With at="sample", all cases get the
    same rise, which leaves their mean utility unchanged.

    Args:
        quantiles: With random coefficients or classes, the points of the distribution over
            households to give, as in [0.1, 0.5, 0.9]. By default the median, since the mean may not
            exist.

    The other arguments are as in `elasticities`.
    """
    brands = variable in ("1", _BRANDS) and not labels.match(variable, fit.data.variables)
    if brands and not model_of(fit).specification.layout.intercept:
        raise InputError("This formula has no intercepts. Name one of its variables instead.")
    name = _BRANDS if brands else variable_name(fit, variable)
    price = variable_name(fit, price, numeric=True, varying=True)
    cases, names = situation(fit, at, data), goods(fit)
    places, structure = [*map(fit.alternatives.index, names)], model_of(fit).specification
    random = structure.tastes.varied
    require_fraction("interval", interval)
    if not described(cases)[:, places].any(axis=0).all():
        raise InputError(
            "Some alternative is unavailable in all these cases. Use cases that offer each."
        )
    if quantiles is not None and not random:
        raise InputError("Everyone has the same coefficients in this fit. Fit with random=.")
    for level in (levels := [0.5] if quantiles is None else np.atleast_1d(quantiles).tolist()):
        require_fraction("Each of quantiles", level)
    rows_of(fit, cases)
    cases, unknown = at_zero(fit, cases, name)
    places = [fit.alternatives.index(x) for x in names if x not in unknown]
    beta = population_coefficients(fit)
    columns: dict[str, np.ndarray] = {}
    chunks = np.array_split(flat := beta.reshape(-1, beta.shape[2]), 1 + len(flat) // _CHUNK)
    for label, solve in _offsets(fit, cases, name, price).items():
        with np.errstate(divide="ignore", invalid="ignore"):
            found = np.concatenate([solve(chunk)[:, places] for chunk in chunks])
        points = np.quantile(found.reshape(*beta.shape[:2], -1), levels, 1, method="inverted_cdf")
        heads = [label] if quantiles is None else [f"{label} {100 * x:g}%" for x in levels]
        columns |= dict(zip(heads, points, strict=True))
    if (wrong := (flat @ _slopes(fit, cases, price)[places].T >= 0).mean(axis=0).max()) > _UNCLEAR:
        warn(
            f"Utility does not clearly fall with {price!r}, so this ratio is unstable. Do not rely "
            "on it."
            if not random
            else f"Utility rises with {price!r} for {wrong:.0%} of households, whose willingness "
            'to pay has no meaning. A "-lognormal" price coefficient rules that out.'
        )
    known = [fit.alternatives[j] for j in places]
    summary = _summary(np.stack(list(columns.values()), axis=2), interval, known)
    table = intervals.frame(summary, pd.Index(known), pd.Index(columns.keys()))
    table = table.reindex(intervals.named("alternative", names))
    note = (
        f"{'The median' if quantiles is None else 'Quantiles'} over the population of households."
    )
    return intervals.noted(fit, table, *no_effect_of(name, unknown), households=note)
