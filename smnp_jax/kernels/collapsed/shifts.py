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

from smnp_jax.kernels.collapsed.modes import Modes
from smnp_jax.kernels.collapsed.state import State
from smnp_jax.kernels.collapsed.target import Position, Shift, Target
from smnp_jax.model import random

# The four evaluations share one loop, so that the likelihood is compiled once.
_REFRESH, _LEAVE, _WEIGH_OLD, _WEIGH_NEW = range(4)


class _Progress(NamedTuple):
    shift: Shift
    landing: Shift
    values: Float[Array, " 4"]
    variance: Float[Array, ""]


def _categorical(key: PRNGKeyArray, logits: Float[Array, " M"]) -> Int[Array, ""]:
    return jnp.argmax(logits - jnp.log(-jnp.log(random.uniform(key, logits.shape)))).astype("int32")


def _propose_jump(
    key: PRNGKeyArray, position: Position, modes: Modes, shapes: int
) -> tuple[Int[Array, ""], Int[Array, ""], Position, Float[Array, ""]]:
    """Draw the label, and return it, another, the point there, and the proposal's log ratio."""
    label_key, goal_key = random.split(key, 2)
    labels = modes.log_labels(position[:shapes])
    origin = _categorical(label_key, labels)
    others = jnp.where(jnp.eye(len(labels), dtype=bool), -1e30, 0.5 * modes.log_weight)
    moves = jax.nn.log_softmax(others, axis=1)
    goal = _categorical(goal_key, moves[origin])
    there = modes.transport(position, origin, goal)
    ratio = modes.log_labels(there[:shapes])[goal] - labels[origin]
    ratio += modes.log_volume[goal] - modes.log_volume[origin]
    return origin, goal, there, ratio + moves[goal, origin] - moves[origin, goal]


def refresh_and_jump(
    key: PRNGKeyArray, state: State, target: Target
) -> tuple[State, Bool[Array, ""], Float[Array, ""]]:
    """Propose a fresh shift for every row, then a jump if one is due.

    Return the state, whose `rows` are now stale, whether it jumped, and the log likelihood's
    variance over the shifts.
    """
    fresh_key, rows_key, select_key, jump_key, accept_key = random.split(key, 5)
    tuning, shapes = state.tuning, target.coordinates.shapes
    origin, goal, there, ratio = state.mode, state.mode, state.position, jnp.zeros(())
    due = jnp.zeros((), bool)
    if shapes:
        origin, goal, there, ratio = _propose_jump(jump_key, state.position, tuning.modes, shapes)
        due = (tuning.jump_period > 0) & (state.steps % jnp.maximum(tuning.jump_period, 1) == 0)
    fresh = target.draw_shift(fresh_key)
    threshold = state.rows + jnp.log(random.uniform(rows_key, state.rows.shape, state.rows.dtype))

    def evaluate(stage: Int[Array, ""], now: _Progress) -> _Progress:
        value, rows, point = target.select(
            random.fold_in(select_key, stage),
            jnp.where(stage == _WEIGH_NEW, there, state.position),
            state.order,
            jnp.where(stage == _REFRESH, fresh, now.shift),
            jax.tree.map(
                lambda fine, own: jnp.where(stage >= _WEIGH_OLD, fine, own),
                tuning.fine_rule,
                tuning.rule,
            ),
        )
        taken = jnp.where(stage == _REFRESH, rows > threshold, stage == _LEAVE)
        variance = 0.5 * jnp.sum((rows - state.rows) ** 2).astype(float)
        return _Progress(
            jnp.where(taken, point, now.shift),
            point,
            now.values.at[stage].set(value),
            jnp.where(stage == _REFRESH, variance, now.variance),
        )

    done = _Progress(state.shift, state.shift, jnp.zeros(4), jnp.zeros(()))
    if len(fresh):  # binary MNP has nothing to integrate
        done = lax.fori_loop(0, jnp.where(due, 4, 1), evaluate, done)
    ratio += done.values[_WEIGH_NEW] - done.values[_WEIGH_OLD]
    jumped = due & (jnp.log(random.uniform(accept_key, ())) < ratio) & target.allows(there)
    moved = state._replace(
        position=jnp.where(jumped, there, state.position),
        mode=jnp.where(jumped, goal, origin),
        shift=jnp.where(jumped, done.landing, done.shift),
    )
    return moved, jumped, done.variance
