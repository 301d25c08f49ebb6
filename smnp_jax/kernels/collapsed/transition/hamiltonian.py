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

from smnp_jax.kernels.collapsed.modes.approximation import Labelling
from smnp_jax.kernels.collapsed.state import State
from smnp_jax.kernels.collapsed.target import Target, Value
from smnp_jax.model import random
from smnp_jax.model.small import product
from smnp_jax.model.specification import Position

_DIVERGENCE = 1000.0  # the energy error at which Stan calls a trajectory divergent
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


def hamiltonian_move(key: PRNGKeyArray, state: State, target: Target) -> Move:
    """Integrate from a fresh momentum, and accept or reject the end point."""
    momentum_key, size_key, accept_key = random.split(key, 3)
    tuning, labelled = state.tuning, Labelling.of(target.model.specification).size
    factor = tuning.inverse_mass_root[state.label]
    # The count of leapfrog steps follows the step's number, so that all chains stay in lockstep.
    turn = (state.steps * _GOLDEN) % 1
    count = jnp.maximum(jnp.round(tuning.leapfrog_steps * (0.5 + turn)), 1).astype("int32")
    fraction = jnp.minimum(_SHORTEST_STEP + _STEP_RAMP * random.uniform(size_key, ()), 1)
    size = tuning.step_size[state.label] * fraction
    first_momentum = random.normal(momentum_key, state.position.shape)

    def evaluate(position: Position) -> Value:
        value = target.value(position, state.order, state.shift, tuning.rule)
        if not labelled:
            return value
        belonging, pull = jax.value_and_grad(
            lambda x: tuning.modes.log_labels(x[:labelled])[state.label]
        )(position)
        return Value(
            value.log_density + belonging, value.gradient + pull, value.case_log_likelihood
        )

    def leapfrog(index: Int[Array, ""], carry: _Trajectory) -> _Trajectory:
        position, momentum, first, _ = carry
        position += jnp.where(index > 0, size, 0) * product(factor, momentum)
        value = evaluate(position)
        kick = jnp.where((index == 0) | (index == count), 0.5, 1) * size
        momentum += kick * product(value.gradient, factor)
        first = jax.tree.map(lambda a, b: jnp.where(index == 0, a, b), value, first)
        return _Trajectory(position, momentum, first, value)

    blank = Value(jnp.zeros(()), state.gradient, state.case_log_likelihood)
    start = _Trajectory(state.position, first_momentum, blank, blank)
    position, momentum, first, last = lax.fori_loop(0, count + 1, leapfrog, start)
    gain = last.log_density - first.log_density + 0.5 * jnp.sum(first_momentum**2 - momentum**2)
    gain = jnp.where(jnp.isfinite(gain), gain, -jnp.inf)
    accepted = (jnp.log(random.uniform(accept_key, ())) < gain) & target.model.allows(position)
    position, value = jax.tree.map(
        lambda a, b: jnp.where(accepted, a, b), (position, last), (state.position, first)
    )
    acceptance = jnp.exp(jnp.minimum(gain, 0))
    return Move(position, value, first.gradient, acceptance, gain < -_DIVERGENCE, count)
