"""The two moves of a model with households that need its likelihood.

First HMC moves θ. Then every household moves on its own, with an accept step of its own, all in one
vectorised call. Its latents are nearly standard normal, so that part of their motion is a rotation,
done exactly, and only what is left kicks them. Both go through one loop, so that the likelihood is
compiled once.

A survey weight says how many households one stands for, and nothing of how much its own choices
reveal. So it plays no part in the second move, and the latents stay put in the first. By Fisher's
identity, θ's gradient is then on average that of the weighted sum of their log likelihoods.
"""

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from smnp_jax.model import random
from smnp_jax.model.small import product
from smnp_jax.model.specification import Specification
from smnp_jax.model.tastes.population import Effects
from smnp_jax.samplers.collapsed.households import Own
from smnp_jax.samplers.collapsed.state import State
from smnp_jax.samplers.collapsed.target import Point, Target, Value
from smnp_jax.samplers.collapsed.transition.hamiltonian import Move, energy_gain, judged, path

_OWN_STEPS = 2
_ANGLE = math.pi / 2  # of a household's own move: a quarter turn gives a normal an independent draw
_JOINT_RATE = 0.6  # the latents' angle over θ's step, since their errors add up over the households
Tree = TypeVar("Tree")
_JITTER = 0.3  # the angle varies by this share, so that no household's path is periodic


class _Trajectory(NamedTuple):
    point: Point
    momentum: Point
    first: Value
    last: Value


class _Outcome(NamedTuple):
    """Where the moves have come to. `move` describes θ's."""

    point: Point
    value: Value
    move: Move
    acceptance: Float[Array, " H"]


def _own(value: Value) -> Own:
    assert value.households is not None
    return value.households


def _latents(point: Point) -> Effects:
    assert point.latents is not None
    return point.latents


def moves_jointly(specification: Specification) -> bool:
    """Whether the latents turn during θ's trajectory too.

    Given them, the errors' shape is some eight times narrower than its posterior, so it needs that.
    So do the classes of a mixture.
    """
    tied = specification.errors.shape_size > 0 or "classes" in specification.features
    return tied and not specification.observation.weighted


def _select(condition: Array, one: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


def _kinetic(momentum: Point) -> Float[Array, " H"]:
    return 0.5 * (_latents(momentum) ** 2).sum(axis=0)


def panel_move(
    key: PRNGKeyArray, state: State, target: Target, resting: Bool[Array, ""]
) -> tuple[Move, Float[Array, " H"]]:
    """Return θ's move, with the households where theirs left them, and their acceptance."""
    households, specification = state.households, target.model.specification
    assert households is not None
    keys, factor = random.split(key, 4), state.tuning.inverse_mass_root[state.label]
    (count, size), counting = path(keys[0], state), target.design.households > 0
    weight = jnp.where(counting, target.design.households, 1)
    chances = random.uniform(keys[1], (2, 2, len(weight)))
    noises = random.normal(keys[2], (2, *households.effects.shape))
    push = random.normal(keys[3], state.position.shape)
    own_angle = _ANGLE / _OWN_STEPS * (1 + _JITTER * (2 * chances[0, 1] - 1))
    joint_angle = _JOINT_RATE * size * moves_jointly(specification)

    def evaluate(point: Point) -> Value:
        """The latents' gradient is what a standard normal's leaves of it."""
        value = target.value(point, state.order, state.shift, state.tuning.rule, households.sites)
        residual = _latents(value.gradient) / weight + _latents(point)
        return value._replace(gradient=Point(value.gradient.position, residual))

    def phase(turn: Int[Array, ""], before: _Outcome) -> _Outcome:
        own_turn = turn > 0
        angles = (
            jnp.where(own_turn, own_angle, joint_angle) * jnp.exp(households.log_step) * counting
        )
        cosine, sine = lax.optimization_barrier((jnp.cos(angles), jnp.sin(angles)))

        def leapfrog(index: Int[Array, ""], now: _Trajectory) -> _Trajectory:
            """Index zero only evaluates the start."""
            step = jnp.where(own_turn, 0, size)

            def kicked(momentum: Point, value: Value) -> Point:
                return Point(
                    momentum.position + step / 2 * product(factor.T, value.gradient.position),
                    _latents(momentum) + angles / 2 * _latents(value.gradient),
                )

            half = kicked(now.momentum, now.last)
            own, spin = _latents(now.point), _latents(half)
            position = (
                jnp.where(own_turn, 0, step * product(factor, half.position)) + now.point.position
            )
            point = _select(index > 0, Point(position, cosine * own + sine * spin), now.point)
            value = evaluate(point)
            momentum = kicked(Point(half.position, cosine * spin - sine * own), value)
            first = _select(index > 0, now.first, value)
            return _Trajectory(point, _select(index > 0, momentum, now.momentum), first, value)

        fresh = Point(push, noises[turn])
        begun = _Trajectory(before.point, fresh, before.value, before.value)
        steps = jnp.where(own_turn, _OWN_STEPS, count)
        end, momentum, first, last = lax.fori_loop(turn, steps + 1, leapfrog, begun)
        spins = _kinetic(fresh) - _kinetic(momentum)
        gain = energy_gain(first, last, (push, momentum.position), spins.sum())
        accepted = (
            ~own_turn & (jnp.log(chances[0, 0, 0]) < gain) & target.model.allows(end.position)
        )
        point, value = _select(accepted, (end, last), (before.point, first))
        gains = jnp.nan_to_num(
            _own(last).log_density - _own(first).log_density + spins, nan=-jnp.inf
        )
        taken = own_turn & (jnp.log(chances[1, 0]) < gains)
        rows = taken[target.design.household]
        move = judged(point.position, value._replace(households=None), first, gain, count)
        return _Outcome(
            point,
            value._replace(
                case_log_likelihood=jnp.where(
                    rows, last.case_log_likelihood, value.case_log_likelihood
                ),
                households=_select(taken, _own(last), _own(value)),
            ),
            _select(own_turn, before.move, move),
            jnp.where(own_turn, jnp.exp(jnp.minimum(gains, 0)), 1),
        )

    latents = target.conditional(state.position, households.sites).latents(households.effects)
    start, zero = Point(state.position, latents), jnp.zeros(())
    blank = Value(zero, start, state.case_log_likelihood, Own(latents, weight, latents))
    nothing = judged(state.position, blank._replace(households=None), blank, zero, count)
    outcome = _Outcome(start, blank, nothing, weight)
    done = lax.fori_loop(0, 2 - resting.astype("int32"), phase, outcome)
    return done.move._replace(value=done.value), done.acceptance
