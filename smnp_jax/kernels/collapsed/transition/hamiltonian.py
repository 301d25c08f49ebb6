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
from smnp_jax.kernels.collapsed.target import Point, Target, Value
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
    point: Point
    momentum: Point
    first: Value
    last: Value


def _advanced(
    point: Point, size: Float[Array, ""], factor: Float[Array, "D D"], by: Point
) -> Point:
    """The position moves through the mass matrix's `factor`. The latents have unit mass."""
    by = by._replace(position=product(factor, by.position))
    return jax.tree.map(lambda x, change: x + size * change, point, by)


def _kinetic(momentum: Point) -> Float[Array, ""]:
    return 0.5 * jnp.asarray(sum(jnp.sum(x**2) for x in jax.tree.leaves(momentum)))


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
    start, sites = Point(state.position), None
    free = target.design.household_weight is None  # or else the latents have a move of their own
    first_momentum = Point(random.normal(momentum_key, state.position.shape))
    if (households := state.households) is not None:
        sites = households.sites
        latents = target.conditional(state.position, sites).latents(households.effects)
        start = start._replace(latents=latents)
        noise = random.normal(random.fold_in(momentum_key, 1), latents.shape)
        first_momentum = first_momentum._replace(latents=free * noise)

    def evaluate(point: Point) -> Value:
        value = target.value(point, state.order, state.shift, tuning.rule, sites)
        if not free:
            still = jax.tree.map(jnp.zeros_like, point.latents)
            value = value._replace(gradient=value.gradient._replace(latents=still))
        if not labelled:
            return value
        belonging, pull = jax.value_and_grad(
            lambda x: tuning.modes.log_labels(x[:labelled])[state.label]
        )(point.position)
        gradient = value.gradient._replace(position=value.gradient.position + pull)
        return value._replace(log_density=value.log_density + belonging, gradient=gradient)

    def leapfrog(index: Int[Array, ""], now: _Trajectory) -> _Trajectory:
        point = _advanced(now.point, jnp.where(index > 0, size, 0), factor, now.momentum)
        value = evaluate(point)
        kick = jnp.where((index == 0) | (index == count), 0.5, 1) * size
        momentum = _advanced(now.momentum, kick, factor.T, value.gradient)
        first = jax.tree.map(lambda a, b: jnp.where(index == 0, a, b), value, now.first)
        return _Trajectory(point, momentum, first, value)

    blank = Value(jnp.zeros(()), start, state.case_log_likelihood, start.latents, start.latents)
    begun = _Trajectory(start, first_momentum, blank, blank)
    end, momentum, first, last = lax.fori_loop(0, count + 1, leapfrog, begun)
    gain = last.log_density - first.log_density + _kinetic(first_momentum) - _kinetic(momentum)
    gain = jnp.where(jnp.isfinite(gain), gain, -jnp.inf)
    accepted = (jnp.log(random.uniform(accept_key, ())) < gain) & target.model.allows(end.position)
    position, value = jax.tree.map(
        lambda a, b: jnp.where(accepted, a, b), (end.position, last), (state.position, first)
    )
    acceptance = jnp.exp(jnp.minimum(gain, 0))
    return Move(position, value, first.gradient.position, acceptance, gain < -_DIVERGENCE, count)
