"""A group's shares where the errors offer a normal form, to which its spread adds exactly.

Demand moves between i and j only where they tie for best. With Tᵢⱼ the density of a tie times the
probability that it beats all others, dPᵢ = Σⱼ Tᵢⱼ (dμᵢ - dμⱼ). Integrating that form keeps the
signs, the symmetry and the zero sums exactly, which differentiating the lattice rule does not.

A normal random slope makes dμ differ between households. By Stein's lemma, those at a tie have
the mean coefficients β + ΛZ' ∇log Tᵢⱼ.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from smnp_jax.analysis.integration.logs import log_sum_exp
from smnp_jax.analysis.integration.orthants import log_orthants
from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.model.design import Layout
from smnp_jax.model.error_terms.base import NormalForm
from smnp_jax.model.integration.ghk import REACH
from smnp_jax.model.probabilities import LARGEST_MEAN
from smnp_jax.model.tastes.groups import Group, Nodes

Moves = Float[np.ndarray, "A M n"]


def moving_pairs(layout: Layout, moves: Moves) -> list[tuple[int, ...]]:
    """Return the pairs of alternatives whose difference some move of the features changes."""
    columns = layout.columns(range(layout.coefficients))
    columns = np.pad(columns, ((0, 0), (0, 1)), constant_values=layout.features)
    flat = np.pad(moves.swapaxes(0, 1).reshape(layout.features, -1), ((0, 1), (0, 0)))
    kinds = {x.tobytes(): place for place, x in enumerate(flat + 0.0)}
    changes = np.array([kinds[x.tobytes()] for x in flat + 0.0])[columns]
    pairs = itertools.combinations(range(layout.dimension + 1), 2)
    return [(i, j) for i, j in pairs if (changes[:, i] != changes[:, j]).any()]


def _with_v(x: np.ndarray, value: float = 0) -> np.ndarray:
    return np.concatenate([x, np.full_like(x[:1], value)])


class Utilities(NamedTuple):
    """The normal vector of all utilities and then -v, by draw, node and row. v makes any skew."""

    group: Group
    nodes: Nodes
    mean: Float[np.ndarray, "F S Q n"]
    covariance: Float[np.ndarray, "F F S #Q #n"]
    spread: Float[np.ndarray, "F N S #Q n"]  # ZL, the households' part of the covariance's root
    available: Bool[np.ndarray, "F n"]
    numbers: Int[np.ndarray, "S Q n"]
    points: int
    skewed: bool

    @classmethod
    def of(cls, sample: Sample, group: Group, form: NormalForm) -> "Utilities":
        rows, (sigma, delta), size = group.rows, form, len(group.rows.available)
        nodes = group.spread.nodes(sample.points, sample.stream, sample.common)
        regressors, count = group.spread.regressors(rows.features), nodes.scales.shape[1]
        mean = group.centre().swapaxes(0, 1)[:, :, None]
        if count > 1:
            mean = mean + np.einsum("rjn,sqr->jsqn", regressors, nodes.deviations, optimize=True)
            mean *= nodes.scales[..., None]
        mean = np.clip(mean + group.offset.swapaxes(0, 1)[:, :, None], -LARGEST_MEAN, LARGEST_MEAN)
        covariance = np.zeros((size + 1, size + 1, len(sample), 1, 1))
        covariance[: size - 1, : size - 1, :, 0, 0] = np.moveaxis(sigma, 0, -1)
        covariance[: size - 1, -1, :, 0, 0] = covariance[-1, : size - 1, :, 0, 0] = -delta.T
        covariance[-1, -1] = 1
        spread = _with_v(np.einsum("rjn,sra->jasn", regressors, nodes.root, optimize=True))
        spread = spread[:, :, :, None]
        if nodes.root.shape[-1]:
            spread = spread * nodes.scales[..., None] if (nodes.scales != 1).any() else spread
            covariance = covariance + np.einsum("ia...,ja...->ij...", spread, spread)
        arrays = _with_v(mean), covariance, spread, _with_v(rows.available, 1)
        numbers = sample.shift_numbers(rows, count)
        return cls(group, nodes, *arrays, numbers, sample.points, sample.errors.skewed)

    def _contrasts(self, leaders: list[tuple[int, ...]]) -> Float[np.ndarray, "K E F"]:
        """Return what is negative if an event's first leader is best, that of its second first."""
        size = len(self.mean) - 1
        unit, events = np.eye(size + 1), []
        for best, *tied in leaders:
            rivals = [*tied, *(j for j in range(size) if j != best and j not in tied)]
            events.append([*(unit[rivals] - unit[best]), *unit[size:][: self.skewed]])
        return np.swapaxes(events, 0, 1)

    def _constraints(self, contrasts: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the limits (K, E, S, Q, n), their covariance, and which of them bind."""
        limits = -np.tensordot(contrasts, self.mean, 1)
        half = np.tensordot(contrasts, self.covariance, 1)
        joint = contrasts.swapaxes(0, 1) @ half.reshape(*half.shape[:3], -1)
        joint = joint.swapaxes(1, 2).reshape(len(contrasts), *limits.shape[:2], *half.shape[3:])
        return limits, joint, self.available[contrasts.argmax(axis=2)][:, :, None, None]

    def _log_wins(self, choices: list[int]) -> Float[np.ndarray, "E S Q n"]:
        limits, joint, binding = self._constraints(self._contrasts([(j,) for j in choices]))
        logs = log_orthants(np.where(binding, limits, REACH), joint, self.numbers, self.points)[0]
        logs += math.log(2) * self.skewed
        return np.where(self.available[choices][:, None, None], logs, -np.inf)

    def log_chosen(self, choice: int) -> Float[np.ndarray, "S n"]:
        return log_sum_exp(self._log_wins([choice])[0] + self.nodes.log_weights[..., None], 1)

    def log_shares(self) -> Float[np.ndarray, "S J+1 n"]:
        logs = self._log_wins(list(range(len(self.mean) - 1)))
        logs -= logs.max(axis=0)
        logs += self.nodes.log_weights[..., None] - log_sum_exp(logs)
        return log_sum_exp(logs, 2).swapaxes(0, 1)

    def _log_ties(self, contrasts: np.ndarray, tilted: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return each pair's log T (E, S, Q, n), and if `tilted` its slopes in the limits."""
        limits, joint, binding = self._constraints(contrasts)
        gap, variance, pull = limits[0], joint[0, 0], joint[1:, 0] / joint[0, 0]
        rest = np.where(binding[1:], limits[1:] - pull * gap, REACH)
        left = joint[1:, 1:] - pull[:, None] * joint[0, 1:]
        ties, by_limit = log_orthants(rest, left, self.numbers, self.points, tilted)
        ties += math.log(2) * self.skewed + self.nodes.log_weights[..., None]
        ties -= 0.5 * (gap**2 / variance + np.log(2 * math.pi * variance))
        if tilted:
            by_gap = -gap / variance - (by_limit * pull).sum(axis=0)
            by_limit = np.concatenate([by_gap[None], by_limit])
        return ties, by_limit

    def log_slopes(
        self, moves: Moves, logs: Float[np.ndarray, "S J+1 n"]
    ) -> Float[np.ndarray, "S J+1 A n"]:
        """Return the slopes of `logs` as the features move in A directions."""
        slopes, nodes = np.zeros((*logs.shape[:2], len(moves), logs.shape[2])), self.nodes
        if not (len(moves) and (pairs := moving_pairs(self.group.spread.layout, moves))):
            return slopes
        shared, own = self.group.moved(moves), self.group.spread.columns(moves.swapaxes(0, 1))
        tilted = bool(np.tensordot(nodes.root[0], np.abs(own), (0, 0)).any())
        ties, by_limit = self._log_ties(contrasts := self._contrasts(pairs), tilted)
        for event, (i, j) in enumerate(pairs):
            change = (shared[:, i] - shared[:, j])[:, None]  # (S, Q, A, n)
            deviations = nodes.deviations[..., None]
            if tilted:
                spread = np.tensordot(contrasts[:, event], self.spread, 1)
                tilt = -(by_limit[:, event, None] * spread).sum(axis=0)
                deviations = deviations + np.einsum("sra,asqn->sqrn", nodes.root, tilt)
            for r, move in enumerate(own[:, i] - own[:, j]):
                if move.any():
                    change = change + deviations[:, :, r, None] * move
            change, both = change * nodes.scales[..., None, None], self.available[[i, j]].all(0)
            for one, sign in ((i, 1), (j, -1)):
                gaps = np.where(both, ties[event] - np.where(both, logs[:, one, None], 0), -np.inf)
                slopes[:, one] += sign * (np.exp(gaps)[:, :, None] * change).sum(axis=1)
        return slopes
