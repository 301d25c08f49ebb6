"""Retuning in NumPy, from all the chains of one posterior.

Pooling the chains is what lets a few hundred steps do, and keeps their tuning the same.
NumPyro's and BlackJAX's adaptation works chain by chain, and knows of no modes or lattices.
"""

import jax
import numpy as np

from smnp_jax.model.small import host
from smnp_jax.model.specification import Specification
from smnp_jax.samplers import sites
from smnp_jax.samplers.collapsed.labels import Labelling, Modes
from smnp_jax.samplers.collapsed.moves import moves_jointly
from smnp_jax.samplers.collapsed.state import ROUND, Info, State, Tuning, revised
from smnp_jax.samplers.collapsed.warmup import mixture, rules
from smnp_jax.samplers.collapsed.warmup.schedule import (
    EARLIEST_END,
    LONGEST_SMOOTH,
    PROLONGED,
    Stage,
)

# A chain is astray beyond this squared distance for each dimension, plus a margin: two standard
# deviations in every coordinate at once, and four more in one.
_ASTRAY, _ASTRAY_MARGIN = 4, 16
_SETTLED_WIDTH = 1.2  # no direction is wider than this under a mass matrix that fits
# The sites remember this share of the steps so far, since early draws are far from the posterior.
_WINDOW, _LEAST_KEPT = 1 / 4, 0.1
_HIGHER = 2  # a chain this far above the others in log density has found something better


def adapt(
    states: State, history: Info, length: int, specification: Specification, tune_lattice: bool
) -> State:
    """Retune `states` (chains, ...) from `history` (chains, steps, ...) of `length` steps."""
    chains, done = history.mode.shape
    stage, labelling = Stage.after(done, length), Labelling.of(specification)
    tuning: Tuning = jax.tree.map(lambda x: x[0], states.tuning)
    last, recent = _since(history, done - ROUND), _since(history, done // 3)
    jumping = done > ROUND and bool(tuning.jump_period > 0)
    shifted = specification.errors.lattice_dimension > 0
    if stage.rescue and labelling.size and not jumping:
        states = _rescue(states, last, tuning.modes, labelling.size)
    tuning = revised(tuning, step_size=rules.step_sizes(tuning, last, stage.gain))
    if stage.reweigh:
        jumped = _since(history, max(length // 2, done * 2 // 3))
        tuning = mixture.reweigh(tuning, jumped, labelling.size)
    if stage.remeasure:
        tuning = mixture.remeasure(tuning, recent, labelling, states.households is not None)
    if stage.remeasure and shifted:
        latest = _since(history, done - max(done // 4, 2 * ROUND - 1))
        rule = (
            rules.chain_lattice(tuning, latest, specification.observation.weighted)
            if tune_lattice
            else tuning.rule
        )
        if not specification.has_modes:  # or the search has ordered the cases for good
            stale = np.full_like(states.case_log_likelihood, -np.inf)
            states = revised(states, case_log_likelihood=stale)
        tuning = revised(
            tuning,
            rule=rule,
            fine_rule=rules.jump_lattice(tuning, latest, specification.observation.weighted),
        )
    if stage.set_path and states.households is not None:
        kept = max(1 - ROUND / (_WINDOW * done), _LEAST_KEPT)
        states = states._replace(households=sites.refit(states.households, kept, stage.remeasure))
    if states.households is not None:
        pause = host(np.full(chains, rules.pause(specification, stage.set_path)))
        states = states._replace(households=states.households._replace(pause=pause))
    if stage.set_path:
        if states.households is None:
            steps = rules.leapfrog_steps(tuning, recent, labelling.size, states.shocks is not None)
        else:
            steps = rules.panel_steps(tuning, recent, moves_jointly(specification))
        tuning = revised(tuning, leapfrog_steps=steps)
    if stage.final_weights:
        tuning = mixture.reweigh(tuning, _since(history, done * 3 // 5), labelling.size)
    period, attempts = rules.jumps(tuning, _since(history, length // 2), shifted)
    tuning = revised(tuning, jump_period=period if jumping or stage.jump else 0, attempts=attempts)
    return states._replace(tuning=jax.tree.map(lambda x: np.stack([x] * chains), tuning))


def revised_length(
    states: State, history: Info, length: int, planned: int, specification: Specification
) -> int:
    """End warm-up early once one normal mode is all there is, and late if a mode proves curved."""
    done, labelling = history.mode.shape[1], Labelling.of(specification)
    tuning: Tuning = jax.tree.map(lambda x: x[0], states.tuning)
    if done == length == planned and (tuning.family != np.arange(len(tuning.family))).any():
        longer, smooth = PROLONGED * planned, not specification.errors.lattice_dimension
        return min(longer, max(planned, LONGEST_SMOOTH)) if smooth else longer
    if length != planned or done < EARLIEST_END or not specification.has_modes:
        return length
    recent = _since(history, done // 3)
    positions = np.concatenate(np.asarray(recent.position))
    width = mixture.widest(np.asarray(tuning.inverse_mass_root[0]), positions)[0]
    single = not labelling.size or np.isfinite(tuning.modes.log_weight).sum() == 1
    settled = single and width < _SETTLED_WIDTH and not recent.diverging.any()
    return min(done + 2 * ROUND, length) if settled else length


def _since(history: Info, step: int) -> Info:
    return jax.tree.map(lambda x: x[:, max(step, 0) :], history)


def _rescue(states: State, last: Info, modes: Modes, labelled: int) -> State:
    """Restart the chains that sit far from every mode that matters, unless they sit higher."""
    distances = mixture.distances(modes, last, labelled)[..., np.isfinite(modes.log_weight)]
    far = np.median(distances.min(axis=2), axis=1) > _ASTRAY * labelled + _ASTRAY_MARGIN
    heights = np.asarray(last.log_density).mean(axis=1)
    if far.all():
        far[1::2] = False  # half stay, to be compared with the others in the next round
    else:
        far &= ~(heights > heights[~far].max() + _HIGHER)
    return revised(states, position=np.where(far[:, None], modes.centre[0], states.position))
