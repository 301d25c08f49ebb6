"""The collapsed sampler's transition."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.draws import Draws
from smnp_jax.model.small import product
from smnp_jax.model.specification import Model, Position
from smnp_jax.samplers.collapsed.classes import ClassTarget, target_of
from smnp_jax.samplers.collapsed.households import Households
from smnp_jax.samplers.collapsed.state import Info, State
from smnp_jax.samplers.collapsed.target import Target
from smnp_jax.samplers.collapsed.transition.hamiltonian import Move, hamiltonian_move
from smnp_jax.samplers.collapsed.transition.panel import panel_move
from smnp_jax.samplers.collapsed.transition.population import population_move
from smnp_jax.samplers.collapsed.transition.shifts import refresh_and_jump


def _reordered(state: State, target: Target) -> State:
    """Choose afresh how to integrate each case, if warm-up has asked for that.

    A search does it once for all chains. A household's cases are taken at its own mean.
    """
    if target.model.specification.has_modes or len(state.order) <= 1:
        return state
    households = state.households

    def reorder() -> tuple[Array, Array]:
        effects = None
        if households is not None:
            conditional = target.conditional(state.position, households.sites)
            effects = conditional.effects(0 * households.effects)
        stale = jnp.full_like(state.case_log_likelihood, -jnp.inf)
        return target.order(state.position, effects), stale

    due = jnp.isinf(state.case_log_likelihood[0]) if households is None else households.reorder
    order, logs = lax.cond(due, reorder, lambda: (state.order, state.case_log_likelihood))
    return state._replace(order=order, case_log_likelihood=logs)


def _resting(households: Households, steps: Int[Array, ""]) -> Bool[Array, ""]:
    return (households.pause > 0) & (steps % jnp.maximum(households.pause, 1) == 0)


def _moves(
    key: PRNGKeyArray, state: State, target: Target
) -> tuple[Move, Position, Households | None]:
    """Return the HMC move of θ, and where it and any households are after the other moves."""
    if (households := state.households) is None:
        move = hamiltonian_move(key, state, target)
        return move, move.position, None
    (panel_key, population_key), resting = random.split(key, 2), _resting(households, state.steps)
    move, acceptance = panel_move(panel_key, state, target, resting)
    own = move.value.households
    assert own is not None
    position = population_move(population_key, move.position, own.effects, target)
    sums, settled = households.sums.add(own, acceptance), jnp.zeros((), bool)
    moved = households._replace(effects=own.effects, sums=sums, reorder=settled)
    return move, jnp.where(resting, move.position, position), moved


def step(key: PRNGKeyArray, state: State, design: Design, prior: Model) -> tuple[State, Info]:
    """Refresh the shifts, perhaps jump to another mode, and move θ and any households."""
    target = target_of(design, prior)
    shift_key, move_key = random.split(key, 2)
    before = state = _reordered(state, target)
    state, jumped, variance = refresh_and_jump(shift_key, state, target)
    move, position, households = _moves(move_key, state, target)
    change = product(
        move.first_gradient - state.gradient, state.tuning.inverse_mass_root[state.label]
    )
    # Only where θ and its label stayed put do the shifts alone account for that change.
    stayed = (state.position == before.position).all() & (state.label == before.label)
    if state.households is not None:
        stayed &= _resting(state.households, state.steps - 1)
    info = Info(
        acceptance=move.acceptance,
        diverging=move.diverging.astype(float),
        jumped=jumped.astype(float),
        mode=state.tuning.family[state.label],
        label=state.label,
        leapfrog_steps=move.leapfrog_steps.astype(float),
        points=jnp.asarray(state.tuning.rule.size),
        log_density=move.value.log_density,
        variance=variance,
        noise=jnp.where(stayed, 0.5 * jnp.mean(change**2), 0),
        position=move.position,
        gradient=move.value.gradient.position,
    )
    moved = state._replace(
        theta=target.model.parameters(position),
        position=position,
        gradient=move.value.gradient.position,
        case_log_likelihood=move.value.case_log_likelihood,
        steps=state.steps + 1,
        households=households,
    )
    return moved, info


def record(state: State, design: Design, model: Model) -> Draws:
    if isinstance(target := target_of(design, model), ClassTarget):
        return target.draw(state.position, state.order, state.shift, state.tuning.rule)
    effects = None if state.households is None else state.households.effects
    return model.draw(state.position, effects, design)
