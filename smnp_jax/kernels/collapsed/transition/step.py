"""The collapsed sampler's transition."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from smnp_jax.kernels.collapsed.state import Info, State
from smnp_jax.kernels.collapsed.target import Target
from smnp_jax.kernels.collapsed.transition.hamiltonian import hamiltonian_move
from smnp_jax.kernels.collapsed.transition.shifts import refresh_and_jump
from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.small import product
from smnp_jax.model.specification import Model


def step(key: PRNGKeyArray, state: State, design: Design, prior: Model) -> tuple[State, Info]:
    """Refresh the shifts, perhaps jump to another mode, and move θ by HMC."""
    target = Target(design, prior)
    shift_key, move_key = random.split(key, 2)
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
        gradient=move.value.gradient,
    )
    moved = state._replace(
        theta=prior.parameters(move.position),
        position=move.position,
        gradient=move.value.gradient,
        case_log_likelihood=move.value.case_log_likelihood,
        steps=state.steps + 1,
    )
    return moved, info
