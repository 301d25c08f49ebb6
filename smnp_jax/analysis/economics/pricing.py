"""The prices that maximise expected profit: one seller's, or all sellers' against each other."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics.covariates import (
    At,
    changed,
    good_of,
    observed,
    situation,
    unit_costs,
    variable_name,
)
from smnp_jax.analysis.economics.response import Market, Response, Slope
from smnp_jax.analysis.integration.sample import DRAWS, Sample, sample_of
from smnp_jax.data.choices.cases import offered
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.conform import NewData
from smnp_jax.data.labels import ByLabel, Label
from smnp_jax.errors import InputError, listing, warn
from smnp_jax.inference.estimate import Estimate

Prices = Float[np.ndarray, " K"]  # their logarithms
_COARSE, _COARSE_DRAWS = 17, 50  # prices and draws that are enough to find the right hill
_PROFILE = np.sinh(np.linspace(-4, 4, 25)) / np.sinh(4)  # dense near the optimum, out to a bound
_PROBE = 0.02  # in log price
_REACH = 3.0  # the default bounds are the observed range, widened by this factor each way
_AVERAGING_POINTS = 13  # enough for a mean over draws and over a sample's cases
_MOST_ROUNDS, _SETTLED = 60, 2e-4  # of best responses, and the change in log price that ends them


@dataclass(frozen=True)
class _Game:
    """K prices to set. `partners` says which of them have one owner."""

    fit: Estimate
    cases: ChoiceData
    name: str
    places: list[int]
    cost: Float[np.ndarray, " K"]
    partners: Bool[np.ndarray, "K K"]
    limits: Float[np.ndarray, "K 2"]
    sample: Sample

    def market(self, logs: Float[np.ndarray, "G K"], moved: Any = None) -> Market:
        """Return the market at each row of prices, with slopes in those that are `moved`."""
        names = [self.fit.alternatives[place] for place in self.places]
        changes = [{self.name: dict(zip(names, np.exp(x), strict=True))} for x in logs]
        slope = (
            None if moved is None else Slope(self.name, True, np.array(self.places)[moved].tolist())
        )
        return Market(self.fit, [changed(self.fit, self.cases, x) for x in changes], slope)

    def profits(self, response: Response, logs: np.ndarray) -> Float[np.ndarray, "S G K"]:
        return response.shares[..., self.places] * (np.exp(logs) - self.cost)

    def gains(
        self, response: Response, logs: np.ndarray, moved: np.ndarray | list[int]
    ) -> Float[np.ndarray, "S G A"]:
        """Return the slope of its owner's profit in each moved log price."""
        slopes = response.slopes[:, :, self.places] * self.partners[:, moved]
        revenue = (response.shares[..., self.places] * np.exp(logs))[..., moved]
        return revenue + (self.profits(response, logs)[..., None] * slopes).sum(axis=2)

    def climb(self, logs: Prices, own: np.ndarray) -> Prices:
        """Maximise one owner's expected profit from `logs`, with the other prices held."""
        from scipy.optimize import minimize  # slow to import

        scale: list[float] = []

        def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
            tried = logs.copy()[None]
            tried[0, own] = values
            response = self.market(tried, own).respond(self.sample)
            scale.append(
                max((response.shares[:, 0, self.places] * np.exp(tried))[:, own].mean(), 1e-300)
            )
            profit = self.profits(response, tried)[..., own].sum(axis=2).mean()
            return -profit / scale[0], -self.gains(response, tried, own).mean(axis=(0, 1)) / scale[
                0
            ]

        options = {"ftol": 1e-9, "gtol": 1e-4, "maxfun": 40, "maxls": 6}
        best = logs.copy()
        best[own] = minimize(loss, logs[own], jac=True, bounds=self.limits[own], options=options).x
        return best

    def best_response(self, logs: Prices, own: np.ndarray) -> Prices:
        """Find the right hill by a coarse pass over each of the owner's prices, and climb it."""
        few = self.sample.every(max(len(self.sample) // _COARSE_DRAWS, 1))
        for k in np.flatnonzero(own):
            grid = np.tile(logs, (_COARSE + 1, 1))
            grid[1:, k] = np.linspace(self.limits[k, 0], self.limits[k, 1], _COARSE)
            expected = self.profits(self.market(grid).respond(few), grid)[..., own].sum(axis=2)
            logs = grid[expected.mean(axis=0).argmax()]
        return self.climb(logs, own)

    def solve(self, logs: Prices) -> Prices:
        """Let the owners respond in turn, until none gains by any price within its bounds."""
        owners, wide = np.unique(self.partners, axis=0), True
        for _ in range(_MOST_ROUNDS):
            before = logs
            for own in owners:
                logs = self.best_response(logs, own) if wide else self.climb(logs, own)
            settled = np.abs(logs - before).max() < _SETTLED
            if len(owners) == 1 or (settled and wide):
                return logs
            wide = settled
        raise InputError(
            f"No Bertrand-Nash prices were found: after {_MOST_ROUNDS} rounds of best responses, "
            f"prices still move by {np.abs(logs - before).max():.1%}. There may be none. Narrow "
            "bounds=, or leave owners= out to hold rivals still."
        )

    def draw_optima(self, best: Prices) -> Float[np.ndarray, "S K"]:
        """Return each draw's own best log prices.

        Each price is traced along the line on which the others stay optimal to first order.
        """
        size, optima = len(best), []
        inside = (best > self.limits[:, 0] + 1e-6) & (best < self.limits[:, 1] - 1e-6)
        probes, every = (
            best + _PROBE * np.vstack([np.eye(size), -np.eye(size)]),
            np.ones(size, bool),
        )
        gains = self.gains(self.market(probes, every).respond(self.sample), probes, every).mean(
            axis=0
        )
        jacobian = (gains[:size] - gains[size:]).T
        for k, (low, high) in enumerate(self.limits):
            line, free = np.eye(size)[k], inside & (np.arange(size) != k)
            line[free] = -np.linalg.pinv(jacobian[np.ix_(free, free)]) @ jacobian[free, k]
            steps = np.unique(_PROFILE * np.where(_PROFILE < 0, best[k] - low, high - best[k]))
            logs = np.clip(best + steps[:, None] * line, *self.limits.T)
            response = self.market(logs, [k]).respond(self.sample)
            # For each unit of revenue, the gain is nearly linear in log price.
            revenue = response.shares[..., self.places[k]] * np.exp(logs[:, k])
            gain = self.gains(response, logs, [k])[..., 0] / np.maximum(revenue, 1e-300)
            optima.append(best[k] + _peaks(steps, gain))
        return np.transpose(optima)


def _peaks(
    steps: Float[np.ndarray, " G"], gains: Float[np.ndarray, "S G"]
) -> Float[np.ndarray, " S"]:
    """Return where each draw's gain turns negative nearest to zero, or else a bound."""
    grid = np.concatenate([steps[:1], steps, steps[-1:]])
    gains = np.pad(gains, ((0, 0), (1, 1)), constant_values=((0, 0), (1, -1)))
    turning = (gains[:, :-1] > 0) & (gains[:, 1:] <= 0)
    left = np.where(turning, np.abs(grid[:-1] + grid[1:]), np.inf).argmin(axis=1)
    above, below = (gains[np.arange(len(gains)), left + side] for side in (0, 1))
    return grid[left] + (grid[left + 1] - grid[left]) * above / (above - below)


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


def optimal_price(
    fit: Estimate,
    variable: str,
    costs: ByLabel[float],
    *,
    owners: ByLabel[Label] | None = None,
    bounds: tuple[float, float] | ByLabel[tuple[float, float]] | None = None,
    at: At = "means",
    data: NewData = None,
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

    The other arguments are as in `elasticities`. With at="sample", all cases get one price.
    """
    name, cases = variable_name(fit, variable, numeric=True, varying=True), situation(fit, at, data)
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
    sample = sample_of(fit) if len(cases) == 1 else sample_of(fit, points=_AVERAGING_POINTS)
    game = _Game(fit, cases, name, places, cost, owner[:, None] == owner, limits, sample)
    best = game.solve(np.clip(np.log(np.maximum(seen[:, 2], 1e-300)), *limits.T))[None]
    every = np.ones(len(places), bool)

    def decisive(response: Response) -> np.ndarray:
        return np.hstack([game.gains(response, best, every), response.shares[..., places]])

    game = replace(game, sample=game.market(best, every).sample(decisive, points, DRAWS))
    optima, price = np.exp(game.draw_optima(best[0])), np.exp(best[0])
    shares = game.market(best).respond(game.sample).shares[:, 0, places]
    columns = ({} if owners is None else {"owner": owner}) | {"cost": cost, "price": price}
    columns["lower"], columns["upper"] = intervals.summarise(optima, interval)[1:]
    for label, draws in (("share", shares), ("profit", shares * (price - cost))):
        heads = label, f"{label}_lower", f"{label}_upper"
        columns |= zip(heads, intervals.summarise(draws, interval), strict=True)
    for k, (low, high, _) in enumerate(seen):
        if np.isclose(best[0, k], limits[k]).any():
            warn(
                f"Profit on {names[k]} is still rising at the search's bound of {price[k]:.4g}. "
                "Widen bounds= if that is plausible."
            )
        if not low <= price[k] <= high:
            warn(
                f"The best {name} for {names[k]}, {price[k]:.4g}, lies outside the observed range "
                f"of {low:.4g} to {high:.4g}. It rests on the model's form, not on data."
            )
    return intervals.noted(fit, pd.DataFrame(columns, intervals.named("alternative", names)))
