"""The HMC move of θ, with the shifts and the mode label held fixed.

NumPyro's and BlackJAX's integrators take the first gradient apart from the rest. Here it must be
recomputed at every step, since the shifts have changed, and a second call site would double the
compile time. So the leapfrog loop is written out, with the first gradient as its first turn.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from smnp_jax.model import random
from smnp_jax.model.small import product
from smnp_jax.model.specification import Position
from smnp_jax.samplers.collapsed.modes.approximation import Labelling
from smnp_jax.samplers.collapsed.state import State
from smnp_jax.samplers.collapsed.target import Point, Target, Value

DIVERGENCE = 1000.0  # the energy error at which Stan calls a trajectory divergent
_GOLDEN = 0.6180339887498949  # its multiples spread the path lengths evenly
# Four steps in five have the full size. The rest are shorter, down to a fifth, which frees a chain
# from a corner that is too sharp for the usual one.
_SHORTEST_STEP, _STEP_RAMP = 0.2, 4


class Move(NamedTuple):
    """Where the move ended, and how it went."""

    position: Position
    value: Value
    first_gradient: Position
    acceptance: Float[Array, ""]
    diverging: Bool[Array, ""]
    leapfrog_steps: Int[Array, ""]


class _Trajectory(NamedTuple):
    position: Position
    momentum: Position
    first: Value
    last: Value


def path(key: PRNGKeyArray, state: State) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """Return the number and the size of this move's leapfrog steps."""
    # The count follows the step's number, so that all chains stay in lockstep.
    turn, tuning = (state.steps * _GOLDEN) % 1, state.tuning
    count = jnp.maximum(jnp.round(tuning.leapfrog_steps * (0.5 + turn)), 1).astype("int32")
    fraction = jnp.minimum(_SHORTEST_STEP + _STEP_RAMP * random.uniform(key, ()), 1)
    return count, tuning.step_size[state.label] * fraction


def energy_gain(
    first: Value, last: Value, momenta: tuple[Position, Position], more: Float[Array, ""] | int = 0
) -> Float[Array, ""]:
    kinetic = 0.5 * (jnp.sum(momenta[0] ** 2) - jnp.sum(momenta[1] ** 2))
    gain = last.log_density - first.log_density + kinetic + more
    return jnp.where(jnp.isfinite(gain), gain, -jnp.inf)


def judged(
    position: Position, value: Value, first: Value, gain: Float[Array, ""], count: Int[Array, ""]
) -> Move:
    acceptance = jnp.exp(jnp.minimum(gain, 0))
    return Move(position, value, first.gradient.position, acceptance, gain < -DIVERGENCE, count)


def hamiltonian_move(key: PRNGKeyArray, state: State, target: Target) -> Move:
    """Integrate from a fresh momentum, and accept or reject the end point."""
    momentum_key, size_key, accept_key = random.split(key, 3)
    tuning, labelled = state.tuning, Labelling.of(target.model.specification).size
    factor, (count, size) = tuning.inverse_mass_root[state.label], path(size_key, state)
    first_momentum = random.normal(momentum_key, state.position.shape)

    def evaluate(position: Position) -> Value:
        value = target.value(Point(position), state.order, state.shift, tuning.rule)
        if not labelled:
            return value
        belonging, pull = jax.value_and_grad(
            lambda x: tuning.modes.log_labels(x[:labelled])[state.label]
        )(position)
        gradient = Point(value.gradient.position + pull)
        return value._replace(log_density=value.log_density + belonging, gradient=gradient)

    def leapfrog(index: Int[Array, ""], now: _Trajectory) -> _Trajectory:
        position = now.position + jnp.where(index > 0, size, 0) * product(factor, now.momentum)
        value = evaluate(position)
        kick = jnp.where((index == 0) | (index == count), 0.5, 1) * size
        momentum = now.momentum + kick * product(factor.T, value.gradient.position)
        first = jax.tree.map(lambda a, b: jnp.where(index == 0, a, b), value, now.first)
        return _Trajectory(position, momentum, first, value)

    blank = Value(jnp.zeros(()), Point(state.position), state.case_log_likelihood)
    begun = _Trajectory(state.position, first_momentum, blank, blank)
    end, momentum, first, last = lax.fori_loop(0, count + 1, leapfrog, begun)
    gain = energy_gain(first, last, (first_momentum, momentum))
    accepted = (jnp.log(random.uniform(accept_key, ())) < gain) & target.model.allows(end)
    position, value = jax.tree.map(
        lambda a, b: jnp.where(accepted, a, b), (end, last), (state.position, first)
    )
    return judged(position, value, first, gain, count)
