"""The search, the start and the step of a chain with demand shocks.

One HMC move takes θ and all the latents. Those are nearly standard normal, so that part of their
motion is a rotation, done exactly, and only what is left kicks them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.draws import Draws
from smnp_jax.model.small import product
from smnp_jax.model.specification import Model, Position
from smnp_jax.samplers.collapsed.markets.shares import rule_for
from smnp_jax.samplers.collapsed.markets.target import MarketTarget
from smnp_jax.samplers.collapsed.modes.search import Found, single_mode
from smnp_jax.samplers.collapsed.start import start_chain
from smnp_jax.samplers.collapsed.state import Info, State
from smnp_jax.samplers.collapsed.target import Point
from smnp_jax.samplers.collapsed.transition.hamiltonian import DIVERGENCE, path
from smnp_jax.samplers.protocol import Start

_RATE = 0.8  # the latents' angle over θ's step, which makes a usual path a quarter turn
# The sites hold only near the errors' neutral shape, and have false optima far from it. So the
# search keeps the shape about this close, and warm-up finds the rest.
_TETHER = 0.07


class _Place(NamedTuple):
    """The latents' gradient is what a standard normal's leaves of it."""

    point: Point
    log_density: Float[Array, ""]
    gradient: Point


def search(key: PRNGKeyArray, design: Design, model: Model) -> Found:
    target, start = MarketTarget.of(design, model), model.coordinates.neutral()
    scale = jnp.eye(len(start)) * lax.rsqrt(design.households.sum() + 10.0)

    def objective(position: Position) -> Float[Array, ""]:
        shape = (position - start)[: model.errors.shape_size]
        return target.approximate(position) - 0.5 * (shape**2).sum() / _TETHER**2

    modes = single_mode(jax.value_and_grad(objective), start, scale)
    return Found(modes, jnp.zeros((0, len(design.choice)), jnp.int8))


def start(
    key: PRNGKeyArray,
    found: Found,
    chain: Int[Array, ""] | int,
    design: Design,
    model: Model,
    start: Start,
    points: int | None,
) -> State:
    state = start_chain(key, found, chain, design, model, start, points)
    latents = random.normal(random.fold_in(key, 2), MarketTarget.of(design, model).latent_shape)
    tuning = state.tuning._replace(rule=jax.tree.map(jnp.asarray, rule_for(model.errors, points)))
    return state._replace(shift=state.shift[:0], shocks=latents, tuning=tuning)


def step(key: PRNGKeyArray, state: State, design: Design, model: Model) -> tuple[State, Info]:
    assert state.shocks is not None
    target, tuning, keys = MarketTarget.of(design, model), state.tuning, random.split(key, 4)
    factor, (count, size) = tuning.inverse_mass_root[0], path(keys[0], state)
    begun = Point(state.position, state.shocks)
    fresh = Point(
        random.normal(keys[1], factor[0].shape), random.normal(keys[2], state.shocks.shape)
    )

    def leapfrog(index: Array, now: tuple[_Place, _Place, Point]) -> tuple[_Place, _Place, Point]:
        """Index zero only evaluates the start."""
        first, last, (push, spin) = now
        length = jnp.where(index > 0, size, 0)
        cosine, sine = jnp.cos(_RATE * length), jnp.sin(_RATE * length)
        before, spin = jnp.asarray(last.point.latents), jnp.asarray(spin)
        latents = cosine * before + sine * spin
        point = Point(last.point.position + length * product(factor, push), latents)
        value, (slope, pull) = target.value(point, tuning.rule)
        residual = jnp.asarray(pull) + latents
        place = _Place(point, value, Point(slope, residual))
        kick = jnp.where((index == 0) | (index == count), 0.5, 1) * size
        spin = cosine * spin - sine * before + _RATE * kick * residual
        first = jax.tree.map(lambda a, b: jnp.where(index == 0, a, b), place, first)
        return first, place, Point(push + kick * product(factor.T, slope), spin)

    blank = _Place(begun, jnp.zeros(()), begun)
    first, last, momentum = lax.fori_loop(0, count + 1, leapfrog, (blank, blank, fresh))
    kinetic = sum(jax.tree.leaves(jax.tree.map(lambda a, b: (a**2 - b**2).sum(), fresh, momentum)))
    gain = last.log_density - first.log_density + 0.5 * kinetic
    gain = jnp.where(jnp.isfinite(gain), gain, -jnp.inf)
    accepted = (jnp.log(random.uniform(keys[3], ())) < gain) & model.allows(last.point.position)
    end: _Place = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), last, first)
    zero, (position, latents) = jnp.zeros(()), end.point
    info = Info(
        acceptance=jnp.exp(jnp.minimum(gain, 0)),
        diverging=(gain < -DIVERGENCE).astype(float),
        jumped=zero,
        mode=state.label,
        label=state.label,
        leapfrog_steps=count.astype(float),
        points=jnp.asarray(tuning.rule.size),
        log_density=end.log_density,
        variance=zero,
        noise=zero,
        position=position,
        gradient=end.gradient.position,
    )
    moved = state._replace(theta=model.parameters(position), position=position, shocks=latents)
    return moved._replace(steps=state.steps + 1), info


def record(state: State, design: Design, model: Model) -> Draws:
    return MarketTarget.of(design, model).draw(Point(state.position, state.shocks))
