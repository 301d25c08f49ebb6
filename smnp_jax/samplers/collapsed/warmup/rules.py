"""The rule for each setting that warm-up chooses, from some of its steps."""

import math

import numpy as np
from jaxtyping import Array, Float

from smnp_jax.model.integration.lattice import Lattice, lattice
from smnp_jax.model.specification import Specification
from smnp_jax.samplers.collapsed.state import ROUND, Info, Tuning
from smnp_jax.samplers.collapsed.warmup import mixture

_ACCEPTANCE = 0.85  # a little above Stan's 0.8, since these posteriors have sharp corners
_DIVERGENCE_COST = 3  # divergences show such a corner, which the mean acceptance rate would hide
_WORST_SHORTFALL = -0.6  # keeps one bad round from shrinking a step more than 2.5 times
_LONGEST_STEP = 1.3  # the leapfrog is unstable at 2, even on a normal posterior
_PATH = 2.3  # in units of the widest whitened standard deviation: between a quarter and a half turn
_PANEL_PATH = 1.7  # a little over a quarter turn
# With shocks the posterior is so nearly normal that a longer path only mirrors each draw about the
# centre, and the tails then mix slowly.
_SHOCKS_PATH = 1.9
_PAUSE, _WEIGHTED_PAUSE = 4, 16  # steps. With weights, the summary reports the noise too.
_WIDEST = 4  # a wider direction is left to jumps and to more steps
_FEWEST_LEAPFROG_STEPS, _MOST_LEAPFROG_STEPS = 2.0, 64  # the latter bounds a step's cost

_NOISE = 0.22  # the gradient noise at which more points cost as much as they gain
# With weights, noise is also an error. These widen intervals by 1%, and bias a jump's odds by 5%.
_WEIGHTED_NOISE, _WEIGHTED_VARIANCE = 0.02, 0.1
_DECAY = 1.6  # variance falls as points to this power
_NOISE_QUANTILE = 0.8  # an upper one, since a chain sticks wherever the noise is worst
_SIZES = np.array(
    [5, 7, 11, 13, 17, 23, 31, 43, 61, 89, 127, 181, 251, 359, 509]
)  # primes, √2 apart
_MOST_CHAIN_POINTS = 127  # beyond this, noise comes from a singular Σᵤ, and points do not cure it

_SETUP_COST = 4  # of a case's constraints, in lattice points
_FUTILE_SHARE = 0.1  # of the time, for jumps that nearly all fail, as in very many dimensions
_FUTILE_RATE, _HOPED_TO_JUDGE = 0.05, 60  # so few of this many hoped-for jumps make them futile
_CROSSINGS = 6  # or fewer hoped for, if chains have changed mode this often and so can do without
_MOST_JUMP_SHARE, _MOST_ATTEMPTS = 1.5, 16  # more would not mix the modes faster than HMC mixes one
_FIXED_ATTEMPTS = 3  # stepping on and off the fine lattice costs about this many


def step_sizes(tuning: Tuning, last: Info, gain: float) -> Float[np.ndarray, " M"]:
    """Move each label's step size towards the acceptance rate that is wanted."""
    sizes = np.array(tuning.step_size)
    for mode in range(len(sizes)):
        if len(rates := (last.acceptance - _DIVERGENCE_COST * last.diverging)[last.label == mode]):
            excess = max(float(rates.mean()) - _ACCEPTANCE, _WORST_SHORTFALL)
            sizes[mode] *= np.exp(gain * excess * min(len(rates) / ROUND, 1))
    return np.minimum(sizes, _LONGEST_STEP)


def panel_steps(tuning: Tuning, recent: Info, joint: bool) -> float:
    """With the latents held, θ cannot go further than its conditional. Otherwise it can."""
    root, positions = (
        np.asarray(tuning.inverse_mass_root[0]),
        np.concatenate(np.asarray(recent.position)),
    )
    width = np.clip(mixture.widest(root, positions)[0], 1, _WIDEST) if joint else 1
    return np.clip(_PANEL_PATH * width / float(tuning.step_size[0]), 1, _MOST_LEAPFROG_STEPS)


def leapfrog_steps(tuning: Tuning, recent: Info, labelled: int, shocks: bool) -> float:
    """Make the path long enough for the direction that a typical mass matrix leaves widest."""
    total, labels = 0.0, mixture.likeliest(tuning.modes, recent, labelled)
    roots, positions = np.asarray(tuning.inverse_mass_root), np.asarray(recent.position)
    for mode in np.unique(labels):
        width = np.clip(mixture.widest(roots[mode], positions[labels == mode])[0], 1, _WIDEST)
        total += np.mean(labels == mode) * np.log(width / tuning.step_size[mode])
    path = _SHOCKS_PATH if shocks else _PATH
    return np.clip(path * np.exp(total), _FEWEST_LEAPFROG_STEPS, _MOST_LEAPFROG_STEPS)


def pause(specification: Specification, tuning: bool) -> int:
    """Return how often a chain with households is to measure the lattice's noise."""
    if not specification.errors.lattice_dimension:
        return 0
    return _PAUSE if tuning else _WEIGHTED_PAUSE * specification.observation.weighted


def _sized(tuning: Tuning, recent: Info, noise: Array, least: float, most: float) -> Lattice:
    """Return the lattice on which `noise` would be one."""
    if (measured := noise != 0).sum() < ROUND:
        return tuning.rule
    needed = recent.points * np.nan_to_num(noise, posinf=1e6) ** (1 / _DECAY)
    wanted = np.clip(np.quantile(needed[measured], _NOISE_QUANTILE), least, most)
    size = _SIZES[np.abs(np.log(_SIZES / wanted)).argmin()]
    return lattice(int(size), len(tuning.rule.generator))


def chain_lattice(tuning: Tuning, recent: Info, weighted: bool) -> Lattice:
    """Size the chain's lattice by the gradient's noise."""
    size = int(tuning.rule.size)
    if weighted:
        return _sized(tuning, recent, recent.noise / _WEIGHTED_NOISE, size / 2, _SIZES[-1])
    most = min(2 * size, _MOST_CHAIN_POINTS)
    return _sized(tuning, recent, recent.noise / _NOISE, size / 2, most)


def jump_lattice(tuning: Tuning, recent: Info, weighted: bool) -> Lattice:
    """Size the jumps' lattice for a variance of one in the log likelihood."""
    noise = recent.variance / (_WEIGHTED_VARIANCE if weighted else 1)
    return _sized(tuning, recent, noise, _SIZES[0], _SIZES[-1])


def _jump_share(minor: float) -> float:
    """Return the jumps' time over HMC's, given the weight outside the heaviest label.

    It rises steeply to a half at a weight of 1%, where a mode begins to matter, and then slowly.
    """
    return min(60 * minor, 0.5 + 3 * minor, _MOST_JUMP_SHARE)


def jumps(tuning: Tuning, tried: Info, shifted: bool = True) -> tuple[int, int]:
    """Return the period of the steps that try jumps, and the attempts in each."""
    minor = float(np.sort(np.exp(tuning.modes.log_weight))[:-1].sum())
    if not minor:
        return 0, 1
    hoped = minor * tried.jumped.size
    judged = hoped > _HOPED_TO_JUDGE or np.count_nonzero(np.diff(tried.mode)) >= _CROSSINGS
    futile = judged and tried.jumped.sum() < _FUTILE_RATE * hoped
    share = _FUTILE_SHARE if futile else _jump_share(minor)
    if not shifted:  # then an attempt costs one gradient, and nothing comes before the first
        affordable = float(tuning.leapfrog_steps) * share
        return math.ceil(1 / affordable), int(np.clip(affordable, 1, _MOST_ATTEMPTS))
    move = (tuning.rule.size + _SETUP_COST) * (tuning.leapfrog_steps + 1)
    attempt = (tuning.fine_rule.size + _SETUP_COST) / 2  # a value costs half a gradient
    affordable = float(move / attempt) * share
    return math.ceil(_FIXED_ATTEMPTS / affordable), int(np.clip(affordable - 1, 1, _MOST_ATTEMPTS))
