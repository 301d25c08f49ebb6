"""The change in price that leaves utility where it was, under any formula."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from smnp_jax.analysis.economics.coefficients import mean_regressors, regressors_along
from smnp_jax.analysis.economics.covariates import full_values
from smnp_jax.data.choices.cases import described
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.inference.estimate import Estimate

Coefficients = Float[np.ndarray, "n k"]
Offset = Callable[[Coefficients, int], Float[np.ndarray, " n"]]  # for the alternative at a place
Grid = Float[np.ndarray, " G"]
Moves = Float[np.ndarray, "G k"]  # in what each coefficient multiplies, at each change in price
# Logarithms of new over old prices: dense near no change, and out to a billion times either way.
_LOG_RATIOS = 0.1 * np.sinh(np.linspace(-6, 6, 401))
_CHUNK = 4096  # sets of coefficients whose utilities over the grid are held at once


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


def _roots(grid: Grid, moves: Moves, beta: Coefficients) -> Float[np.ndarray, " n"]:
    """Most formulas have one rising function of the price, which is then inverted once for all."""
    from scipy.interpolate import CubicSpline  # slow to import

    still = moves[np.abs(grid).argmin()]
    direction, gain = moves[-1] - still, beta @ still
    curve = (moves - still) @ direction / max(direction @ direction, 1e-300)
    with np.errstate(divide="ignore", invalid="ignore"):
        wanted = -gain / (beta @ direction)
    single = np.allclose(curve[:, None] * direction + still, moves, rtol=1e-9, atol=1e-9)
    if single and np.allclose(curve * grid[-1], grid, rtol=1e-7, atol=1e-9 * np.median(abs(grid))):
        roots = wanted * grid[-1]
    elif single and (np.diff(curve) > 0).all():
        roots = CubicSpline(curve, grid)(wanted)
    else:
        chunks = np.array_split(beta, 1 + len(beta) // _CHUNK)
        return np.where(gain, np.hstack([_nearest_root(grid, x @ moves.T) for x in chunks]), 0)
    reached = (curve[0] <= wanted) & (wanted <= curve[-1])
    return np.where(gain, np.where(reached, roots, np.copysign(np.inf, beta @ moves[0])), 0)


def offset(fit: Estimate, before: ChoiceData, after: ChoiceData, price: str) -> Offset:
    """Return the function that solves for the offsetting change in an alternative's price."""
    prices, seen = full_values(fit, after, price), described(after)
    least = np.where(seen, prices, np.inf).min(axis=0)
    size = np.where(seen, np.abs(prices), 0).max(axis=0)
    unit = np.where((least > 0) & np.isfinite(least), least, np.where(size > 0, size, 1))
    below_zero = -1 - np.exp(_LOG_RATIOS[::-8])
    grid = np.concatenate([below_zero, np.expm1(_LOG_RATIOS)])[:, None] * unit
    with np.errstate(all="ignore"):
        moves = regressors_along(fit, after, price, grid)
    moves -= mean_regressors(fit, before)

    def solve(beta: Coefficients, place: int) -> np.ndarray:
        defined = np.isfinite(moves[:, place]).all(axis=1)
        # Negative prices count only if the formula runs on smoothly through zero.
        sides = moves[len(below_zero) - 1 : len(below_zero) + 1, place]
        defined[: len(below_zero)] &= np.allclose(sides[0], sides[1], rtol=1e-4, atol=1e-4)
        return _roots(grid[defined, place], moves[defined, place], beta)

    return solve


def rate(gain: Float[np.ndarray, "J+1 k"], cost: Float[np.ndarray, "J+1 k"]) -> Offset:
    """Return the solver for a small change."""

    def solve(beta: Coefficients, place: int) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return (beta @ gain[place]) / (beta @ cost[place])

    return solve
