"""Sellers who set prices. A rough integral finds the answer, and a fine one settles it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from smnp_jax.analysis.economics.anchoring import response_of
from smnp_jax.analysis.economics.covariates import changed
from smnp_jax.analysis.economics.demand import Demand, Response, Slope
from smnp_jax.analysis.integration.sample import DRAWS, Sample, sample_of
from smnp_jax.analysis.market import Market
from smnp_jax.errors import InputError

Prices = Float[np.ndarray, " K"]  # their logarithms
_COARSE = 17  # prices that are enough to find the right hill
_ROUGH_DRAWS, _ROUGH_LUMPS = 50, 32  # which bring a price within about 1% of the best
_AVERAGING_POINTS = 13  # enough for a mean over draws and over a sample's cases
_PROBE = 0.02  # in log price
_MOST_ROUNDS, _SETTLED = 60, 2e-4  # of best responses, and the change in log price that ends them
_NEWTON_STEPS, _LONGEST, _LINEAR = 8, 0.1, 0.005  # the last is a step that needs no other after it
_PROFILE = np.array([-2.4, -1.2, 0, 1.2, 2.4])  # in posterior sds of the best log price
_FURTHER, _FINER = 1.8, 8  # how that is extended, and how many parts each of its gaps is cut into


@dataclass(frozen=True)
class Game:
    """K prices to set. `partners` says which of them have one owner."""

    market: Market
    name: str
    places: list[int]
    cost: Float[np.ndarray, " K"]
    partners: Bool[np.ndarray, "K K"]
    limits: Float[np.ndarray, "K 2"]
    points: int | None

    def demand(self, logs: Float[np.ndarray, "G K"], moved: Any = None) -> Demand:
        """Return it at each row of prices, with slopes in those that are `moved`."""
        fit, places = self.market.fit, np.array(self.places)
        names = [fit.alternatives[place] for place in self.places]
        changes = [{self.name: dict(zip(names, np.exp(x), strict=True))} for x in logs]
        slope = None if moved is None else Slope(self.name, True, places[moved].tolist())
        return Demand(self.market, [changed(fit, self.market.cases, x) for x in changes], slope)

    @cached_property
    def _few(self) -> Sample:
        points = _AVERAGING_POINTS if len(self.market.cases) > 1 else None
        return sample_of(self.market.fit, _ROUGH_DRAWS, points, own=self.market.own_tastes)

    def rough(self, logs: Float[np.ndarray, "G K"], moved: Any = None) -> Response:
        return self.demand(logs, moved).lumped(_ROUGH_LUMPS).respond(self._few)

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
            response = self.rough(tried, own)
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
        for k in np.flatnonzero(own):
            grid = np.tile(logs, (_COARSE + 1, 1))
            grid[1:, k] = np.linspace(self.limits[k, 0], self.limits[k, 1], _COARSE)
            expected = self.profits(self.rough(grid), grid)[..., own].sum(axis=2)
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

    def _free(self, logs: Prices, gains: Float[np.ndarray, " K"]) -> Bool[np.ndarray, " K"]:
        """Return the prices that no bound holds back."""
        low, high = self.limits.T
        return ~(((logs < low + 1e-6) & (gains < 0)) | ((logs > high - 1e-6) & (gains > 0)))

    def settle(self, logs: Prices, tail: float) -> tuple[Prices, np.ndarray, np.ndarray]:
        """Return the best log prices near these, each draw's own (S, K), and the shares there.

        Args:
            tail: The share of the draws, at each end, whose own best prices need not be found.
        """
        every, size = np.ones(len(logs), bool), len(logs)
        longest, step = np.full(size, _LONGEST), np.zeros(size)
        for _ in range(_NEWTON_STEPS):
            probes, at = logs + _PROBE * np.vstack([np.eye(size), -np.eye(size)]), logs[None]
            up, down = np.split(self.gains(self.rough(probes, every), probes, every).mean(0), 2)
            jacobian = (up - down).T / (2 * _PROBE)

            def decisive(response: Response, at: np.ndarray = at) -> np.ndarray:
                return np.hstack(
                    [self.gains(response, at, every), response.shares[..., self.places]]
                )

            response = response_of(self.demand(at, every), decisive, self.points, DRAWS)
            gains, shares = decisive(response).swapaxes(0, 1)
            free, steps = self._free(logs, gains.mean(axis=0)), np.zeros_like(gains)
            free &= np.diag(jacobian) < 0  # elsewhere Newton's step would go downhill
            steps[:, free] = -gains[:, free] @ np.linalg.pinv(jacobian[np.ix_(free, free)]).T
            # About a kink Newton's steps would go to and fro, so each turn halves them.
            longest = np.where((mean := steps.mean(axis=0)) * step < 0, np.abs(step) / 2, longest)
            logs = np.clip(logs + mean.clip(-longest, longest), *self.limits.T)
            if np.abs(step := logs - at[0]).max() < _LINEAR:
                break
        lines = np.eye(size)
        for k, line in enumerate(lines):  # along which the others stay optimal, to first order
            rest = free & (np.arange(size) != k)
            line[rest] = -np.linalg.pinv(jacobian[np.ix_(rest, rest)]) @ jacobian[rest, k]
        spreads = np.where(free, steps.std(axis=0).clip(_SETTLED), 10 * _PROBE)
        optima = [self._own_optima(logs, k, lines[k], spreads[k], tail) for k in range(size)]
        return (
            logs,
            np.transpose(optima),
            shares * np.exp(response.slopes[:, 0, self.places] @ step),
        )

    def _own_optima(
        self, best: Prices, k: int, line: Prices, spread: float, tail: float
    ) -> Float[np.ndarray, " S"]:
        """Trace one price outwards, until nearly every draw's profit has turned."""
        from scipy.interpolate import PchipInterpolator  # slow to import

        low, high = self.limits[k] - best[k]
        found: dict[float, np.ndarray] = {}
        wanted = np.unique((spread * _PROFILE).clip(low, high))
        while len(wanted):
            logs = np.clip(best + wanted[:, None] * line, *self.limits.T)

            def gain(response: Response, logs: np.ndarray = logs) -> np.ndarray:
                """For each unit of revenue, it is nearly linear in log price."""
                revenue = response.shares[..., self.places[k]] * np.exp(logs[:, k])
                return self.gains(response, logs, [k])[..., 0] / np.maximum(revenue, 1e-300)

            response = response_of(self.demand(logs, [k]), gain, self.points, DRAWS)
            found |= dict(zip(wanted, gain(response).T, strict=True))
            steps = np.array(sorted(found))
            beyond = np.array([(found[steps[0]] < 0).mean(), (found[steps[-1]] > 0).mean()])
            ends = steps[[0, -1]][beyond > tail]
            wanted = np.setdiff1d(np.outer(ends, [_FURTHER, _FURTHER**2]).clip(low, high), steps)
        curves = PchipInterpolator(steps, np.transpose([found[x] for x in steps]), axis=1)
        fine = np.interp(np.arange(0, len(steps) - 1 + 1e-9, 1 / _FINER), range(len(steps)), steps)
        return best[k] + _peaks(fine, curves(fine))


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
