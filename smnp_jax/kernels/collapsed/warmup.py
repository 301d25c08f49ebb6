"""Tuning between rounds of warm-up, in NumPy, from all the chains of one posterior.

Pooling the chains is what lets a few hundred steps do, and keeps their tuning the same.
NumPyro's and BlackJAX's adaptation works chain by chain, and knows of no modes or lattices.

    first half    chains stay in the modes that they were dealt, so that each mode gets measured
    to 70%        the mass matrices, the path length and the lattices are set every other round
    throughout    the step sizes follow the acceptance rate
"""

import math
from typing import Any

import jax
import numpy as np

from smnp_jax.kernels.collapsed.modes import Modes, describe
from smnp_jax.kernels.collapsed.state import Info, State, Tuning
from smnp_jax.model.lattice import lattice

ROUND = 10
_ACCEPTANCE = 0.85
_PATH = 1.8  # in units of the widest whitened standard deviation
_MOST_LEAPS = 64
_NOISE = 0.17  # the gradient noise at which more points cost as much as they gain
_DECAY = 1.6  # variance falls as points to this power
_SIZES = np.array([5, 7, 11, 13, 17, 23, 31, 43, 61, 89, 127, 181, 251, 359, 509])


def adapt(states: Any, history: Info, length: int, tune_lattice: bool = True) -> State:
    """Retune `states` (chains, ...) from `history` (chains, steps, ...) of `length` steps."""
    chains, done = history.mode.shape
    tuning: Tuning = jax.tree.map(lambda x: x[0], states.tuning)
    size, shapes = (
        states.theta.delta.shape[1],
        states.position.shape[1] - states.theta.beta.shape[1],
    )
    skews = size * (states.order.shape[1] > size)
    last, recent = _since(history, done - ROUND), _since(history, done // 3)
    if shapes and 2 * ROUND <= done <= 0.4 * length:
        states = _rescue(states, last, tuning.modes, shapes)
    tuning = tuning._replace(
        step_size=_step_sizes(tuning, last, 1.5 if done < 0.8 * length else 0.7)
    )
    if done >= 3 * ROUND and done <= 0.7 * length and done % (2 * ROUND) == 0:
        tuning = tuning._replace(modes=_measure_modes(tuning.modes, recent, skews, shapes))
        if states.shift.shape[1]:
            rule, fine_rule = _lattices(
                tuning, _since(history, done - max(done // 4, 2 * ROUND - 1)), tune_lattice
            )
            if rule.size != tuning.rule.size:
                states = states._replace(rows=np.full_like(states.rows, -np.inf))
            tuning = tuning._replace(rule=rule, fine_rule=fine_rule)
    tuning = tuning._replace(leaps=_leaps(tuning, recent))
    if done == length >= 10 * ROUND:
        tuning = tuning._replace(modes=_reweigh(tuning.modes, _since(history, done * 3 // 5)))
    period, attempts = _jump_schedule(tuning)
    jumping = done >= 0.5 * length or done + ROUND >= length
    tuning = tuning._replace(jump_period=period * jumping, attempts=attempts)
    return states._replace(tuning=jax.tree.map(lambda x: np.stack([x] * chains), tuning))


def _since(history: Info, step: int) -> Any:
    return jax.tree.map(lambda x: x[:, max(step, 0) :], history)


def _step_sizes(tuning: Tuning, last: Info, gain: float) -> Any:
    sizes = np.array(tuning.step_size)
    for mode in range(len(sizes)):
        # Divergences show a sharp corner, which the mean acceptance rate would hide.
        if len(rates := (last.acceptance - 3 * last.diverging)[last.mode == mode]):
            sizes[mode] *= np.exp(
                gain * max(float(rates.mean()) - _ACCEPTANCE, -0.6) * min(len(rates) / ROUND, 1)
            )
    return np.minimum(sizes, 1.3)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-12) ** exponent @ vectors.T


def _scatter(values: np.ndarray, weight: float) -> np.ndarray:
    """Return the covariance of whitened values, shrunk to the identity by `weight` draws."""
    centred = values - values.mean(axis=0)
    return (centred.T @ centred + weight * np.eye(values.shape[1])) / (len(values) + weight)


def _measure_modes(modes: Modes, recent: Info, skews: int, shapes: int) -> Modes:
    """Move each mode to its draws' mean, and shape it by their positions and gradients.

    For a normal posterior, the geometric mean of the positions' covariance and the inverse of
    the gradients' is exact from D + 1 draws on. Either alone needs hundreds.
    """
    centres, covariances = np.array(modes.centre), np.array(modes.factor @ modes.factor.mT)
    for mode, factor in enumerate(np.asarray(modes.factor)):
        if (own := recent.mode == mode).sum() < 2 * ROUND:
            continue
        positions = np.asarray(recent.position[own])
        wide = _scatter(positions @ np.asarray(modes.whiten[mode]).T, 0.3 * len(factor))
        root = _power(_scatter(np.asarray(recent.gradient[own]) @ factor, 0.3 * len(factor)), 0.5)
        outer = factor @ np.linalg.inv(root)
        covariances[mode] = outer @ _power(root @ wide @ root, 0.5) @ outer.T
        centres[mode] = positions.mean(axis=0)
    slots = [
        describe(*x, skews, shapes, np)
        for x in zip(centres, covariances, modes.log_weight, strict=True)
    ]
    return jax.tree.map(lambda *xs: np.stack(xs), *slots)


def _leaps(tuning: Tuning, recent: Info) -> Any:
    """Make the path long enough for the direction that the mass matrix leaves widest."""
    mode = np.bincount(recent.mode.ravel()).argmax()
    z = np.asarray(recent.position[recent.mode == mode] @ tuning.modes.whiten[mode].T)
    # The divisor is what chance alone gives the largest eigenvalue.
    widest = np.sqrt(np.linalg.eigvalsh(_scatter(z, 1))[-1]) / (1 + np.sqrt(z.shape[1] / len(z)))
    return np.clip(_PATH * np.clip(widest, 1, 4) / tuning.step_size[mode], 2.0, _MOST_LEAPS)


def _lattices(tuning: Tuning, recent: Info, tune: bool) -> tuple[Any, Any]:
    """Size the chain's lattice by the gradient's noise, and the jumps' for a variance of one.

    Upper quantiles decide, since a chain sticks wherever the noise is worst.
    """
    size, dimension = int(tuning.rule.size), len(tuning.rule.generator)

    def sized(noise: Any, least: float, most: float) -> Any:
        needed = recent.points * np.nan_to_num(noise, posinf=1e6) ** (1 / _DECAY)
        wanted = np.clip(np.quantile(needed, 0.8), least, most)
        return lattice(int(_SIZES[np.abs(np.log(_SIZES / wanted)).argmin()]), dimension)

    rule = sized(recent.noise / _NOISE, size / 2, min(2 * size, 127))
    return rule if tune else tuning.rule, sized(recent.variance, 5, _SIZES[-1])


def _reweigh(modes: Modes, recent: Info) -> Modes:
    """Average the weights that curvature suggested with the time spent in each mode."""
    visits = np.bincount(recent.mode.ravel(), minlength=len(modes.centre)) / recent.mode.size
    used = np.isfinite(before := np.asarray(modes.log_weight))
    change = np.zeros(len(used))
    change[used] = np.log(0.3 + 0.7 * visits[used] / np.exp(before[used]))
    return modes._replace(log_weight=modes.log_weight + change, log_score=modes.log_score + change)


def _jump_schedule(tuning: Tuning) -> tuple[Any, Any]:
    """Return the period and the attempts. The lighter the other modes, the less time they get."""
    minor = float(np.sort(np.exp(tuning.modes.log_weight))[:-1].sum())
    if not minor:
        return 0, 1
    # In units of one lattice point's gradient: 4 to set up, and a half for a value alone.
    move, attempt = (tuning.rule.size + 4) * (tuning.leaps + 1), (tuning.fine_rule.size + 4) / 2
    affordable = float(move / attempt) * min(60 * minor, 0.5 + 3 * minor, 1.5)
    return math.ceil(3 / affordable), int(np.clip(affordable - 1, 1, 16))


def _rescue(states: Any, last: Info, modes: Modes, shapes: int) -> State:
    """Restart the chains that sit far from every mode that matters, unless they sit higher."""
    offsets = last.position[:, :, None, :shapes] - modes.centre[:, :shapes]
    z = np.einsum("mab,csmb->csma", modes.whiten[:, :shapes, :shapes], offsets)
    distance = (z**2).sum(axis=3)[..., np.isfinite(modes.log_weight)].min(axis=2)
    far = np.median(distance, axis=1) > 4 * shapes + 16
    heights = last.log_density.mean(axis=1)
    if far.all():
        far[1::2] = False  # half stay, to be compared with the others in the next round
    else:
        far &= ~(heights > heights[~far].max() + 2)
    position, rows = np.array(states.position), np.array(states.rows)
    position[far], rows[far] = modes.centre[0], -np.inf
    return states._replace(position=position, rows=rows)
