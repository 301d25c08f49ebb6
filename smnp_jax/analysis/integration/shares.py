"""A few rows' choice probabilities under each draw, and their slopes.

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

from smnp_jax.analysis.integration.factor_shares import Moves, shares_and_flows
from smnp_jax.analysis.integration.orthants import log_orthants
from smnp_jax.analysis.integration.parts import is_plain, mixed_logs, parts
from smnp_jax.analysis.integration.rows import Rows, own_locations
from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.model.integration.ghk import REACH
from smnp_jax.model.probabilities import LARGEST_MEAN

_STREAM_GAP = 2**27  # between the shifts of two streams
_DRAW_GAP = 100_003  # between those of two draws: a prime above the number of rows in most samples


class _Utilities(NamedTuple):
    """The normal vector of all utilities and then -v, by draw, node and row."""

    mean: Float[np.ndarray, "F S Q n"]
    covariance: Float[np.ndarray, "F F S 1 #n"]
    spread: Float[np.ndarray, "F N S 1 n"]  # ZL, the households' part of the covariance's root
    available: Bool[np.ndarray, "F n"]
    log_weights: Float[np.ndarray, "S Q 1"]
    numbers: Int[np.ndarray, "S Q n"]


def shift_numbers(sample: Sample, rows: Rows, nodes: int) -> Int[np.ndarray, "S Q n"]:
    """Return the number of each integral's lattice shift."""
    draws = np.arange(len(sample) * nodes).reshape(-1, nodes, 1) % (
        nodes if sample.common else 2**62
    )
    return (sample.stream * _STREAM_GAP + draws * _DRAW_GAP + rows.turn) % 2**32


def _by_factors(
    sample: Sample, rows: Rows, moves: Moves | None = None
) -> tuple[np.ndarray, np.ndarray]:
    mean = np.clip(own_locations(sample, rows), -LARGEST_MEAN, LARGEST_MEAN)
    regressors = sample.regressors(rows.features) if rows.household[0] < 0 else None
    numbers = shift_numbers(sample, rows, 1)[:, 0]
    return shares_and_flows(sample, mean, regressors, rows.available, numbers, moves)


def _utilities(sample: Sample, rows: Rows) -> _Utilities:
    size, tastes = len(rows.available), sample.tastes
    regressors = sample.regressors(rows.features)
    mean = own_locations(sample, rows).swapaxes(0, 1)[:, :, None]
    if rows.household[0] >= 0:
        log_weights, root = np.zeros((len(sample), 1)), tastes.root[..., :0]
    else:
        log_weights, root = tastes.log_weights, tastes.root
        if sample.nodes > 1:
            mean = mean + np.einsum("rjn,sqr->jsqn", regressors, tastes.deviations, optimize=True)
            mean *= tastes.scales[..., None]
    covariance = np.zeros((size + 1, size + 1, len(sample), 1, 1))
    covariance[: size - 1, : size - 1, :, 0, 0] = np.moveaxis(sample.sigma, 0, -1)
    covariance[: size - 1, -1, :, 0, 0] = covariance[-1, : size - 1, :, 0, 0] = -sample.delta.T
    covariance[-1, -1] = 1

    def with_v(x: np.ndarray, value: float = 0) -> np.ndarray:
        return np.concatenate([x, np.full_like(x[:1], value)])

    spread = with_v(np.einsum("rjn,sra->jasn", regressors, root, optimize=True))[:, :, :, None]
    if root.shape[-1]:
        spread = spread * tastes.scales[..., None] if (tastes.scales != 1).any() else spread
        covariance = covariance + np.einsum("ia...,ja...->ij...", spread, spread)
    numbers = shift_numbers(sample, rows, log_weights.shape[1])
    mean = with_v(np.clip(mean, -LARGEST_MEAN, LARGEST_MEAN))
    return _Utilities(
        mean, covariance, spread, with_v(rows.available, 1), log_weights[..., None], numbers
    )


def _contrasts(sample: Sample, leaders: list[tuple[int, ...]]) -> Float[np.ndarray, "K E F"]:
    """Return what must be negative for each event's first leader to be best, its second first."""
    size = sample.specification.layout.dimension + 1
    unit = np.eye(size + 1)
    events = []
    for best, *tied in leaders:
        rivals = [*tied, *(j for j in range(size) if j != best and j not in tied)]
        events.append([*(unit[rivals] - unit[best]), *unit[size:][: sample.specification.skewed]])
    return np.swapaxes(events, 0, 1)


def _constraints(utilities: _Utilities, contrasts: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the limits (K, E, S, Q, n), their covariance, and which of them bind."""
    limits = -np.tensordot(contrasts, utilities.mean, 1)
    half = np.tensordot(contrasts, utilities.covariance, 1)
    joint = contrasts.swapaxes(0, 1) @ half.reshape(*half.shape[:3], -1)
    joint = joint.swapaxes(1, 2).reshape(len(contrasts), *limits.shape[:2], *half.shape[3:])
    binding = utilities.available[contrasts.argmax(axis=2)][:, :, None, None]
    return limits, joint, binding


def _log_wins(sample: Sample, utilities: _Utilities, choices: list[int]) -> np.ndarray:
    """Return the log probability (E, S, Q, n) that each of some alternatives is best."""
    limits, joint, binding = _constraints(utilities, _contrasts(sample, [(j,) for j in choices]))
    logs = log_orthants(np.where(binding, limits, REACH), joint, utilities.numbers, sample.points)[
        0
    ]
    logs += math.log(2) * sample.specification.skewed
    return np.where(utilities.available[choices][:, None, None], logs, -np.inf)


def log_sum_exp(logs: np.ndarray, axis: int = 0) -> np.ndarray:
    """As SciPy's `logsumexp`, which takes four times as long on these arrays."""
    if logs.shape[axis] == 1:
        return logs.squeeze(axis)
    peak = np.nan_to_num(logs.max(axis, keepdims=True), neginf=0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - peak).sum(axis)) + peak.squeeze(axis)


def log_mean_exp(logs: np.ndarray, axis: int = 0) -> np.ndarray:
    return log_sum_exp(logs, axis) - math.log(logs.shape[axis])


def log_chosen(sample: Sample, rows: Rows, choice: int) -> Float[np.ndarray, "S n"]:
    """Return the log probability of one alternative alone, over the population."""
    if sample.by_factors(True):
        return log_shares(sample, rows)[:, choice]
    utilities = _utilities(sample, rows)
    return log_sum_exp(_log_wins(sample, utilities, [choice])[0] + utilities.log_weights, 1)


def log_shares(sample: Sample, rows: Rows) -> Float[np.ndarray, "S J+1 n"]:
    """Return the log probabilities, which sum to one."""
    if not is_plain(sample):
        return mixed_logs(sample, rows, lambda part: log_shares(part.sample, part.rows))
    if sample.by_factors(rows.household[0] < 0):
        with np.errstate(divide="ignore"):
            return np.log(_by_factors(sample, rows)[0])
    utilities = _utilities(sample, rows)
    logs = _log_wins(sample, utilities, list(range(len(rows.available))))
    logs -= logs.max(axis=0)
    return log_sum_exp(logs - log_sum_exp(logs) + utilities.log_weights, 2).swapaxes(0, 1)


def moving_pairs(sample: Sample, moves: Float[np.ndarray, "A M n"]) -> list[tuple[int, ...]]:
    """Return the pairs of alternatives whose difference some move of the features changes."""
    layout = sample.specification.layout
    columns = layout.columns(range(layout.coefficients))
    columns = np.pad(columns, ((0, 0), (0, 1)), constant_values=layout.features)
    flat = np.pad(moves.swapaxes(0, 1).reshape(layout.features, -1), ((0, 1), (0, 0)))
    kinds = {x.tobytes(): place for place, x in enumerate(flat + 0.0)}
    changes = np.array([kinds[x.tobytes()] for x in flat + 0.0])[columns]
    pairs = itertools.combinations(range(layout.dimension + 1), 2)
    return [(i, j) for i, j in pairs if (changes[:, i] != changes[:, j]).any()]


def log_slopes(
    sample: Sample,
    rows: Rows,
    moves: Float[np.ndarray, "A M n"],
    logs: Float[np.ndarray, "S J+1 n"],
) -> Float[np.ndarray, "S J+1 A n"]:
    """Return the slopes of the population's `logs` as the features move in A directions."""
    slopes = np.zeros((*logs.shape[:2], len(moves), logs.shape[2]))
    if not len(moves):
        return slopes
    if not is_plain(sample):
        for part, own, places, log_weight in parts(sample, rows):
            whole = logs[..., places]
            mine = whole if sample.classes is None else log_shares(part, own)
            buyers = np.exp(log_weight[:, None] + mine - np.where(np.isfinite(whole), whole, 0))
            slopes[..., places] += buyers[:, :, None] * log_slopes(
                part, own, moves[..., places], mine
            )
        return slopes
    shared = sample.locations(moves.swapaxes(0, 1))  # (S, J + 1, A, n)
    own_moves = sample.random_columns(moves.swapaxes(0, 1))  # (R, J + 1, A, n)
    if sample.by_factors(True):
        which = np.flatnonzero(own_moves.any(axis=(1, 2, 3)))
        shares, flows = _by_factors(sample, rows, Moves(shared, own_moves[which], which))
        return flows / np.where(shares > 0, shares, 1)[:, :, None]
    if not (pairs := moving_pairs(sample, moves)):
        return slopes
    utilities, contrasts = _utilities(sample, rows), _contrasts(sample, pairs)
    limits, joint, binding = _constraints(utilities, contrasts)
    tilted = bool(np.tensordot(sample.tastes.root[0], np.abs(own_moves), (0, 0)).any())
    gap, variance, pull = limits[0], joint[0, 0], joint[1:, 0] / joint[0, 0]
    rest = np.where(binding[1:], limits[1:] - pull * gap, REACH)
    left = joint[1:, 1:] - pull[:, None] * joint[0, 1:]
    ties, by_limit = log_orthants(rest, left, utilities.numbers, sample.points, tilted)
    ties += math.log(2) * sample.specification.skewed + utilities.log_weights
    ties -= 0.5 * (gap**2 / variance + np.log(2 * math.pi * variance))
    if tilted:
        by_gap = -gap / variance - (by_limit * pull).sum(axis=0)
        by_limit = np.concatenate([by_gap[None], by_limit])
    for event, (i, j) in enumerate(pairs):
        change = (shared[:, i] - shared[:, j])[:, None]  # (S, Q, A, n)
        deviations = sample.tastes.deviations[..., None]
        if tilted:
            spread = np.tensordot(contrasts[:, event], utilities.spread, 1)
            tilt = -(by_limit[:, event, None] * spread).sum(axis=0)
            deviations = deviations + np.einsum("sra,asqn->sqrn", sample.tastes.root, tilt)
        for r, move in enumerate(own_moves[:, i] - own_moves[:, j]):
            if move.any():
                change = change + deviations[:, :, r, None] * move
        change = change * sample.tastes.scales[..., None, None]
        both = rows.available[i] & rows.available[j]
        for one, sign in ((i, 1), (j, -1)):
            ratio = np.exp(
                np.where(both, ties[event] - np.where(both, logs[:, one, None], 0), -np.inf)
            )
            slopes[:, one] += sign * (ratio[:, :, None] * change).sum(axis=1)
    return slopes
