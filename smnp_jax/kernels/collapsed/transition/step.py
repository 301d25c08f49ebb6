"""The collapsed sampler's transition."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from smnp_jax.kernels.collapsed.state import Info, State
from smnp_jax.kernels.collapsed.target import Target
from smnp_jax.kernels.collapsed.transition.effects import move_effects
from smnp_jax.kernels.collapsed.transition.hamiltonian import hamiltonian_move
from smnp_jax.kernels.collapsed.transition.shifts import refresh_and_jump
from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.draws import Draws
from smnp_jax.model.small import product
from smnp_jax.model.specification import Model


def _reordered(state: State, target: Target) -> State:
    """Order each case's constraints at its household's own mean, if warm-up has asked for that."""
    if (households := state.households) is None or target.model.errors.ordered <= 1:
        return state

    def reorder() -> tuple[Array, Array]:
        conditional = target.conditional(state.position, households.sites)
        order = target.order(state.position, conditional.effects(0 * households.effects))
        return order, jnp.full_like(state.case_log_likelihood, -jnp.inf)

    kept = state.order, state.case_log_likelihood
    order, logs = lax.cond(households.reorder, reorder, lambda: kept)
    return state._replace(order=order, case_log_likelihood=logs)


def step(key: PRNGKeyArray, state: State, design: Design, prior: Model) -> tuple[State, Info]:
    """Refresh the shifts, perhaps jump to another mode, and move θ by HMC."""
    target = Target(design, prior)
    shift_key, move_key = random.split(key, 2)
    state = move_effects(random.fold_in(key, 2**16), _reordered(state, target), target)
    before = state
    state, jumped, variance = refresh_and_jump(shift_key, state, target)
    move = hamiltonian_move(move_key, state, target)
    change = product(
        move.first_gradient - state.gradient, state.tuning.inverse_mass_root[state.label]
    )
    # Only where θ and its label stayed put do the shifts alone account for that change.
    stayed = (state.position == before.position).all() & (state.label == before.label)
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
        theta=prior.parameters(move.position),
        position=move.position,
        gradient=move.value.gradient.position,
        case_log_likelihood=move.value.case_log_likelihood,
        steps=state.steps + 1,
    )
    if (households := state.households) is not None:
        assert move.value.effects is not None
        assert move.value.effects_gradient is not None
        sums = households.sums.add(move.value.effects, move.value.effects_gradient)
        households = households._replace(
            effects=move.value.effects, sums=sums, reorder=jnp.zeros((), bool)
        )
    return moved._replace(households=households), info


def record(state: State, design: Design, model: Model) -> Draws:
    effects = None if state.households is None else state.households.effects
    return model.draw(state.position, effects, design)
