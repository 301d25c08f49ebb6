"""The moves that change the lattice shifts: their refreshment, and the jump between modes.

The shifts adapt to θ, so on the chain's own small lattice a long jump is almost never accepted.
The jump therefore changes lattice. Under the target, a point drawn from each row's lattice by
weight is distributed as on a lattice of one point, and any lattice laid through that point is
again distributed as the target has it. So the chain can step onto a fine lattice, jump there, and
step back, all exactly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from smnp_jax.model import random
from smnp_jax.model.specification import Position
from smnp_jax.samplers.collapsed.modes.approximation import Labelling, Modes
from smnp_jax.samplers.collapsed.state import ROUND, State
from smnp_jax.samplers.collapsed.target import Shift, Target

# All evaluations share one loop, so that the likelihood is compiled once.
_REFRESH, _LEAVE, _WEIGH, _FIRST_JUMP = range(4)


class _Progress(NamedTuple):
    position: Position
    label: Int[Array, ""]
    shift: Shift
    landing: Shift  # the point to step back through, once a jump has been accepted
    log_density: Float[Array, ""]
    moved: Bool[Array, ""]
    variance: Float[Array, ""]


def _categorical(key: PRNGKeyArray, logits: Float[Array, " M"]) -> Int[Array, ""]:
    return jnp.argmax(logits - jnp.log(-jnp.log(random.uniform(key, logits.shape)))).astype("int32")


def _propose_jump(
    key: PRNGKeyArray, position: Position, origin: Int[Array, ""], modes: Modes, labelled: int
) -> tuple[Int[Array, ""], Position, Float[Array, ""]]:
    """Return another mode, a point there, and all of the log ratio but the density's part."""
    goal_key, noise_key = random.split(key, 2)
    others = jnp.where(jnp.eye(len(modes.centre), dtype=bool), -1e30, 0.5 * modes.log_weight)
    moves = jax.nn.log_softmax(others, axis=1)
    goal = _categorical(goal_key, moves[origin])
    there, ratio = modes.transport(position, origin, goal, noise_key)
    ratio += (
        modes.log_labels(there[:labelled])[goal] - modes.log_labels(position[:labelled])[origin]
    )
    return goal, there, ratio + moves[goal, origin] - moves[origin, goal]


def refresh_and_jump(
    key: PRNGKeyArray, state: State, target: Target
) -> tuple[State, Bool[Array, ""], Float[Array, ""]]:
    """Draw the mode's label, propose a fresh shift for every row, and then any jumps that are due.

    Return the state, whose log likelihoods are now stale, whether it ended under another label,
    and the log likelihood's variance over the shifts.
    """
    if not (len(state.shift) or target.model.specification.classes):  # one mode, and no lattice
        return state, jnp.zeros((), bool), jnp.zeros(())
    label_key, fresh_key, rows_key, stage_key = random.split(key, 4)
    tuning, labelled = state.tuning, Labelling.of(target.model.specification).size
    origin = _categorical(label_key, tuning.modes.log_labels(state.position[:labelled]))
    fresh = target.draw_shift(fresh_key)
    threshold = state.case_log_likelihood + jnp.log(target.chances(rows_key))

    def variance_of(logs: Float[Array, " N"]) -> Float[Array, ""]:
        return target.noise(logs - state.case_log_likelihood)

    if not labelled:  # one label, and so no jumps
        effects = None if state.households is None else state.households.effects
        logs = target.select(stage_key, state.position, state.order, fresh, tuning.rule, effects)[1]
        shift = jnp.where(logs > threshold, fresh, state.shift)
        return state._replace(shift=shift), jnp.zeros((), bool), variance_of(logs)

    def evaluate(stage: Int[Array, ""], now: _Progress) -> _Progress:
        jump_key, select_key, accept_key = random.split(random.fold_in(stage_key, stage), 3)
        goal, there, ratio = _propose_jump(
            jump_key, now.position, now.label, tuning.modes, labelled
        )
        # Only an integral that draws a point can change its lattice.
        fine = tuning.fine_rule if target.model.errors.ordered else tuning.rule
        jumping, rules = stage >= _FIRST_JUMP, (fine, tuning.rule)
        value, rows, point = target.select(
            select_key,
            jnp.where(jumping, there, now.position),
            state.order,
            jnp.where(stage == _REFRESH, fresh, now.shift),
            jax.tree.map(lambda fine, own: jnp.where(stage >= _WEIGH, fine, own), *rules),
        )
        accepted = jnp.log(random.uniform(accept_key, ())) < value - now.log_density + ratio
        accepted &= jumping & target.model.allows(there)
        taken = jnp.where(stage == _REFRESH, rows > threshold, stage == _LEAVE)
        return _Progress(
            position=jnp.where(accepted, there, now.position),
            label=jnp.where(accepted, goal, now.label),
            shift=jnp.where(taken, point, now.shift),
            landing=jnp.where(accepted, point, now.landing),
            log_density=jnp.where(accepted | ~jumping, value, now.log_density),
            moved=now.moved | accepted,
            variance=jnp.where(stage == _REFRESH, variance_of(rows), now.variance),
        )

    due = (tuning.jump_period > 0) & (state.steps % jnp.maximum(tuning.jump_period, 1) == 0)
    due &= state.steps >= ROUND  # until warm-up has had its first say
    zero = jnp.zeros(())
    start = _Progress(state.position, origin, state.shift, state.shift, zero, zero > 0, zero)
    first = _REFRESH if len(state.shift) else _WEIGH
    done = lax.fori_loop(first, jnp.where(due, _FIRST_JUMP + tuning.attempts, 1), evaluate, start)
    shift = jnp.where(done.moved, done.landing, done.shift)
    moved = state._replace(position=done.position, label=done.label, shift=shift)
    return moved, done.label != origin, done.variance
