"""The collapsed sampler's first state and its transition."""

from functools import cache, partial

import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from smnp_jax.kernels.collapsed.hamiltonian import hamiltonian_move
from smnp_jax.kernels.collapsed.shifts import refresh_and_jump
from smnp_jax.kernels.collapsed.state import ROUND, Info, State, Tuning
from smnp_jax.kernels.collapsed.survey import Survey, survey
from smnp_jax.kernels.collapsed.target import Target
from smnp_jax.kernels.collapsed.warmup import adapt, unsettled
from smnp_jax.kernels.protocol import Kernel, Start
from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.lattice import lattice
from smnp_jax.model.prior import PriorArrays
from smnp_jax.model.small import product

_POINTS, _FINE_POINTS = 7, 31


def _start(
    key: PRNGKeyArray,
    found: Survey,
    chain: Int[Array, ""] | int,
    design: Design,
    prior: PriorArrays,
    start: Start,
    points: int | None,
) -> State:
    """Deal the chains out over the modes, and scatter each about its mode."""
    target, modes = Target(design, prior), found.modes
    coordinates = target.coordinates
    position_key, shift_key = random.split(key, 2)
    active = jnp.isfinite(modes.log_weight).sum()
    mode = (chain % active).astype("int32")
    position = modes.centre[mode]
    if start != "paper":
        scatter = product(modes.factor[mode], random.normal(position_key, position.shape))
        position += 1.2 * scatter
    if prior.skewed:
        if start != "dispersed":
            delta = jnp.zeros(coordinates.skews) if start == "paper" else jnp.asarray(start, float)
            position = coordinates.pointed(position, delta)
        # A start must respect the bound on δ₁, which halving δ₁ / c is sure to do.
        delta = target.parameters(position).delta
        inside = coordinates.pointed(position, delta * 0.5 * prior.c / jnp.abs(delta[0]))
        position = jnp.where(target.allows(position), position, inside)
    shift = target.draw_shift(shift_key)
    size = coordinates.size
    tuning = Tuning(
        modes,
        family=jnp.arange(len(modes.centre), dtype="int32"),
        inverse_mass=modes.factor,
        step_size=jnp.full(len(modes.centre), 0.6 * size**-0.25, float),
        leaps=jnp.asarray(2.5 * size**0.25, float),
        rule=lattice((points or _POINTS) if len(shift) else 1, len(shift)),
        fine_rule=lattice(_FINE_POINTS, len(shift)),
        attempts=jnp.ones((), "int32"),
        jump_period=(active > 1).astype("int32"),
    )
    rows = jnp.full(design.choice.shape, -jnp.inf, shift.dtype)
    theta, steps = target.parameters(position), jnp.zeros((), "int32")
    return State(theta, position, jnp.zeros(size), mode, found.order, shift, rows, steps, tuning)


def init(
    key: PRNGKeyArray,
    design: Design,
    prior: PriorArrays,
    start: Start = "dispersed",
    points: int | None = None,
) -> State:
    """Find the modes, and return a first state tuned by their curvature.

    `step` is exact from this state on. `smnp_jax.fit` goes on to refine the tuning in warm-up.

    Args:
        start: "dispersed" scatters θ about the heaviest mode, "paper" puts δ at zero, and J
            numbers put δ as near to them as the other parameters allow.
        points: The lattice's size. It affects cost and mixing, and never the posterior.
    """
    survey_key, start_key = random.split(key, 2)
    return _start(start_key, survey(survey_key, design, prior), 0, design, prior, start, points)


def step(key: PRNGKeyArray, state: State, design: Design, prior: PriorArrays) -> tuple[State, Info]:
    """Refresh the shifts, perhaps jump to another mode, and move θ by HMC."""
    target = Target(design, prior)
    shift_key, move_key = random.split(key, 2)
    before = state
    state, jumped, variance = refresh_and_jump(shift_key, state, target)
    move = hamiltonian_move(move_key, state, target)
    change = product(move.first_gradient - state.gradient, state.tuning.inverse_mass[state.label])
    # Only where θ and its label stayed put do the shifts alone account for that change.
    stayed = (state.position == before.position).all() & (state.label == before.label)
    info = Info(
        acceptance=move.acceptance,
        diverging=move.diverging.astype(float),
        jumped=jumped.astype(float),
        mode=state.tuning.family[state.label],
        label=state.label,
        leaps=move.leaps.astype(float),
        points=jnp.asarray(state.tuning.rule.size),
        log_density=move.value.log_density,
        variance=variance,
        noise=jnp.where(stayed, 0.5 * jnp.mean(change**2), 0),
        position=move.position,
        gradient=move.value.gradient,
    )
    moved = state._replace(
        theta=target.parameters(move.position),
        position=move.position,
        gradient=move.value.gradient,
        rows=move.value.rows,
        steps=state.steps + 1,
    )
    return moved, info


@cache
def kernel(start: Start = "dispersed", points: int | None = None) -> Kernel:
    """Return this sampler as the runner takes it. `points` fixes the lattice's size."""
    return Kernel(
        survey=survey,
        start=partial(_start, start=start, points=points),
        step=step,
        adapt=partial(adapt, tune_lattice=points is None),
        unsettled=unsettled,
        round=ROUND,
        warmup=lambda rows: 100 * min(max(10_000 // rows, 2), 8),  # small samples are less normal
        thin=1,
        floats=lambda dimension: 7 * dimension + 12,
    )
