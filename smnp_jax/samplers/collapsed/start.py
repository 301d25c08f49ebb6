"""A chain's first state, tuned by the curvature of the modes."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.integration.lattice import lattice
from smnp_jax.model.small import product
from smnp_jax.model.specification import Model
from smnp_jax.samplers.collapsed.classes import target_of
from smnp_jax.samplers.collapsed.households import Households
from smnp_jax.samplers.collapsed.modes.search import Found, find_modes
from smnp_jax.samplers.collapsed.state import ROUND, State, Tuning
from smnp_jax.samplers.collapsed.target import Target
from smnp_jax.samplers.protocol import Start

_POINTS, _FINE_POINTS = 7, 31  # typical of what warm-up ends with
_DISPERSION = 1.2  # chains start wider than the posterior, so that R-hat means something
_UNSEARCHED_SPREAD = 0.4  # without a search, that must reach different directions of skewness
# On a normal posterior HMC's best step falls as D^(-1/4). These give a path of 1.5 sds.
_STEP_SIZE, _LEAPFROG_STEPS = 0.6, 2.5


def start_chain(
    key: PRNGKeyArray,
    found: Found,
    chain: Int[Array, ""] | int,
    design: Design,
    model: Model,
    start: Start,
    points: int | None,
) -> State:
    """Deal the chains out over the modes, and scatter each about its mode."""
    modes, coordinates = found.modes, model.coordinates
    position_key, shift_key = random.split(key, 2)
    active = jnp.isfinite(modes.log_weight).sum()
    mode = (chain % active).astype("int32")
    position = modes.centre[mode]
    if start != "paper":
        scatter = product(modes.factor[mode], random.normal(position_key, position.shape))
        position += _DISPERSION * scatter
        if not (model.specification.has_modes or model.specification.shocks):
            shape = jnp.arange(coordinates.size) < coordinates.shape_size
            position += (
                _UNSEARCHED_SPREAD
                * shape
                * random.normal(random.fold_in(position_key, 1), position.shape)
            )
    if model.skewed and start != "dispersed":
        delta = (
            jnp.zeros(design.layout.dimension) if start == "paper" else jnp.asarray(start, float)
        )
        position = model.errors.with_skewness(position, delta)
    position = model.allowed(position)
    shift = Target(design, model).draw_shift(shift_key)
    size, households = coordinates.size, None
    if model.random is not None:
        target = Target(design, model)
        households = Households.first(target.population(position), design)
        latents = random.normal(random.fold_in(position_key, 2), households.effects.shape)
        effects = target.conditional(position, households.sites).effects(latents)
        households = households._replace(effects=effects)
    tuning = Tuning(
        modes,
        family=jnp.arange(len(modes.centre), dtype="int32"),
        inverse_mass_root=modes.factor,
        step_size=jnp.full(len(modes.centre), _STEP_SIZE * size**-0.25, float),
        leapfrog_steps=jnp.asarray(_LEAPFROG_STEPS * size**0.25, float),
        rule=lattice((points or _POINTS) if len(shift) else 1, len(shift)),
        fine_rule=lattice(_FINE_POINTS if len(shift) else 1, len(shift)),
        attempts=jnp.ones((), "int32"),
        jump_period=(active > 1).astype("int32"),
    )
    return State(
        theta=model.parameters(position),
        position=position,
        gradient=jnp.zeros(size),
        label=mode,
        order=found.order,
        shift=shift,
        case_log_likelihood=jnp.full(design.choice.shape, -jnp.inf, shift.dtype),
        steps=jnp.zeros((), "int32"),
        tuning=tuning,
        households=households,
    )


def restart_chains(
    key: PRNGKeyArray,
    tuning: Tuning,
    positions: Float[Array, "chains D"],
    design: Design,
    model: Model,
) -> State:
    """Start chains on new data. Constraints are ordered without skewness, to suit every mode."""
    target, centre = (
        target_of(design, model),
        tuning.modes.centre[jnp.argmax(tuning.modes.log_weight)],
    )
    order = target.order(centre * (jnp.arange(len(centre)) >= model.coordinates.skewness_size))

    def one(lane: tuple[PRNGKeyArray, Array]) -> State:
        shift, position = target.draw_shift(lane[0]), lane[1]
        stale = jnp.full(design.choice.shape, -jnp.inf, shift.dtype)
        label, steps = jnp.zeros((), "int32"), jnp.asarray(ROUND, "int32")  # so that it may jump
        theta = model.parameters(position)
        return State(theta, position, 0 * position, label, order, shift, stale, steps, tuning)

    return lax.map(one, (random.split(key, len(positions)), positions))


def init(
    key: PRNGKeyArray,
    design: Design,
    prior: Model,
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
    search_key, start_key = random.split(key, 2)
    found = find_modes(search_key, design, prior)
    return start_chain(start_key, found, 0, design, prior, start, points)
