"""Tuning between rounds of warm-up, in NumPy, from all the chains of one posterior.

Pooling the chains is what lets a few hundred steps do, and keeps their tuning the same.
NumPyro's and BlackJAX's adaptation works chain by chain, and knows of no modes or lattices.

    first half    chains stay in the modes that they were dealt, so that each mode gets measured
    to 80%        the modes, the path length and the lattices are set every other round
    throughout    the step sizes follow the acceptance rate
"""

import math
from typing import Any

import jax
import numpy as np

from smnp_jax.kernels.collapsed import mixture
from smnp_jax.kernels.collapsed.modes import Modes, telling
from smnp_jax.kernels.collapsed.state import ROUND, Info, State, Tuning
from smnp_jax.model.lattice import lattice

_ACCEPTANCE = 0.85
_PATH = 2.3  # in units of the widest whitened standard deviation
_MOST_LEAPS = 64
_NOISE = 0.22  # the gradient noise at which more points cost as much as they gain
_DECAY = 1.6  # variance falls as points to this power
_SIZES = np.array([5, 7, 11, 13, 17, 23, 31, 43, 61, 89, 127, 181, 251, 359, 509])


def adapt(states: Any, history: Info, length: int, tune_lattice: bool = True) -> State:
    """Retune `states` (chains, ...) from `history` (chains, steps, ...) of `length` steps."""
    chains, done = history.mode.shape
    tuning: Tuning = jax.tree.map(lambda x: x[0], states.tuning)
    size = states.theta.delta.shape[1]
    skews = size * (states.order.shape[1] > size)
    shapes = telling(skews, states.position.shape[1] - states.theta.beta.shape[1])
    last, recent = _since(history, done - ROUND), _since(history, done // 3)
    jumping = done > ROUND and bool(tuning.jump_period > 0)
    if shapes and 2 * ROUND <= done <= 0.4 * length and not jumping:
        states = _rescue(states, last, tuning.modes, shapes)
    tuning = tuning._replace(
        step_size=_step_sizes(tuning, last, 1.5 if done < 0.8 * length else 0.7)
    )
    if done >= 3 * ROUND and done <= 0.8 * length and done % (2 * ROUND) == 0:
        if done >= 0.6 * length and length >= 40 * ROUND:
            tuning = mixture.reweigh(
                tuning, _since(history, max(length // 2, done * 2 // 3)), shapes
            )
        tuning = mixture.remeasure(tuning, recent, skews, shapes)
        if states.shift.shape[1]:
            rule, fine_rule = _lattices(
                tuning, _since(history, done - max(done // 4, 2 * ROUND - 1)), tune_lattice
            )
            if rule.size != tuning.rule.size:
                states = states._replace(rows=np.full_like(states.rows, -np.inf))
            tuning = tuning._replace(rule=rule, fine_rule=fine_rule)
    if done <= 0.8 * length:
        tuning = tuning._replace(leaps=_leaps(tuning, recent, shapes))
    if done == length >= 10 * ROUND:
        tuning = mixture.reweigh(tuning, _since(history, done * 3 // 5), shapes)
    period, attempts = _jump_schedule(tuning, _since(history, length // 2))
    jumping |= done >= 0.5 * length or done + ROUND >= length
    tuning = tuning._replace(jump_period=period * jumping, attempts=attempts)
    return states._replace(tuning=jax.tree.map(lambda x: np.stack([x] * chains), tuning))


def unsettled(states: State) -> bool:
    """Say whether a mode had to be divided. Such a posterior takes longer to map."""
    return bool((states.tuning.family != np.arange(states.tuning.family.shape[-1])).any())


def _since(history: Info, step: int) -> Any:
    return jax.tree.map(lambda x: x[:, max(step, 0) :], history)


def _step_sizes(tuning: Tuning, last: Info, gain: float) -> Any:
    sizes = np.array(tuning.step_size)
    for mode in range(len(sizes)):
        # Divergences show a sharp corner, which the mean acceptance rate would hide.
        if len(rates := (last.acceptance - 3 * last.diverging)[last.label == mode]):
            sizes[mode] *= np.exp(
                gain * max(float(rates.mean()) - _ACCEPTANCE, -0.6) * min(len(rates) / ROUND, 1)
            )
    return np.minimum(sizes, 1.3)


def _leaps(tuning: Tuning, recent: Info, shapes: int) -> Any:
    """Make the path long enough for the direction that a typical mass matrix leaves widest."""
    total, labels = 0.0, mixture.likeliest(tuning.modes, recent, shapes)
    for mode in np.unique(labels):
        width = mixture.widest(tuning.inverse_mass[mode], recent.position[labels == mode])[0]
        total += np.mean(labels == mode) * np.log(np.clip(width, 1, 4) / tuning.step_size[mode])
    return np.clip(_PATH * np.exp(total), 2.0, _MOST_LEAPS)


def _lattices(tuning: Tuning, recent: Info, tune: bool) -> tuple[Any, Any]:
    """Size the chain's lattice by the gradient's noise, and the jumps' for a variance of one.

    Upper quantiles decide, since a chain sticks wherever the noise is worst.
    """
    size, dimension = int(tuning.rule.size), len(tuning.rule.generator)

    def sized(noise: Any, least: float, most: float) -> Any:
        if (measured := noise != 0).sum() < ROUND:
            return tuning.rule
        needed = recent.points * np.nan_to_num(noise, posinf=1e6) ** (1 / _DECAY)
        wanted = np.clip(np.quantile(needed[measured], 0.8), least, most)
        return lattice(int(_SIZES[np.abs(np.log(_SIZES / wanted)).argmin()]), dimension)

    rule = sized(recent.noise / _NOISE, size / 2, min(2 * size, 127))
    return rule if tune else tuning.rule, sized(recent.variance, 5, _SIZES[-1])


def _jump_schedule(tuning: Tuning, tried: Info) -> tuple[Any, Any]:
    """Return the period and the attempts. The lighter the other modes, the less time they get."""
    minor = float(np.sort(np.exp(tuning.modes.log_weight))[:-1].sum())
    if not minor:
        return 0, 1
    # In units of one lattice point's gradient: 4 to set up, and a half for a value alone.
    move, attempt = (tuning.rule.size + 4) * (tuning.leaps + 1), (tuning.fine_rule.size + 4) / 2
    hoped = minor * tried.jumped.size
    futile = hoped > 60 and tried.jumped.sum() < 0.05 * hoped  # as in very many dimensions
    share = 0.1 if futile else min(60 * minor, 0.5 + 3 * minor, 1.5)
    affordable = float(move / attempt) * share
    return math.ceil(3 / affordable), int(np.clip(affordable - 1, 1, 16))


def _rescue(states: Any, last: Info, modes: Modes, shapes: int) -> State:
    """Restart the chains that sit far from every mode that matters, unless they sit higher."""
    distance = mixture.distances(modes, last, shapes)[..., np.isfinite(modes.log_weight)].min(
        axis=2
    )
    far = np.median(distance, axis=1) > 4 * shapes + 16
    heights = last.log_density.mean(axis=1)
    if far.all():
        far[1::2] = False  # half stay, to be compared with the others in the next round
    else:
        far &= ~(heights > heights[~far].max() + 2)
    position, rows = np.array(states.position), np.array(states.rows)
    position[far], rows[far] = modes.centre[0], -np.inf
    return states._replace(position=position, rows=rows)
