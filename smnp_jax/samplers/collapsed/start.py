"""The chains' first states, tuned by the curvature of the modes.

This is NumPy's work in `fit`, where a compiled chunk evaluates for it, and JAX's in `init`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from smnp_jax.model import flow
from smnp_jax.model.design import Design
from smnp_jax.model.integration.lattice import lattice
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.posterior import posterior_of
from smnp_jax.model.posterior.base import Integration, Point
from smnp_jax.model.posterior.pooled import PooledPosterior
from smnp_jax.model.random import Source
from smnp_jax.model.specification import Model
from smnp_jax.samplers.climbing import Vector
from smnp_jax.samplers.collapsed.labels import SLOTS, Labelling, Modes, modes_about
from smnp_jax.samplers.collapsed.state import ROUND, State, Tuning, revised
from smnp_jax.samplers.protocol import Evaluate, Start
from smnp_jax.samplers.search import Optima, Surface, find_optima
from smnp_jax.samplers.sites import Households

_POINTS, _FINE_POINTS = 7, 31  # typical of what warm-up ends with
_SEARCH_POINTS = {False: 13, True: 23}  # with few, noise adds optima and misjudges their weights
_DISPERSION = 1.2  # chains start wider than the posterior, so that R-hat means something
_UNSEARCHED_SPREAD = 0.4  # without a search, that must reach different directions of skewness
# On a normal posterior HMC's best step falls as D^(-1/4). These give a path of 1.5 sds.
_STEP_SIZE, _LEAPFROG_STEPS = 0.6, 2.5
_SEARCH, _SHIFT, _CHAINS = range(3)  # the parts of a posterior's random numbers


def _tuning(modes: Modes, model: Model, points: int | None, usual: int) -> Tuning:
    xp, (slots, size), errors = flow.namespace(modes), modes.centre.shape, model.errors
    fine = lattice(_FINE_POINTS if errors.lattice_dimension else 1, errors.lattice_dimension)
    return Tuning(
        modes,
        family=xp.arange(slots, dtype="int32"),
        inverse_mass_root=modes.factor,
        step_size=xp.full(slots, _STEP_SIZE * size**-0.25, float),
        leapfrog_steps=xp.asarray(_LEAPFROG_STEPS * size**0.25, float),
        rule=model.specification.rule(points, usual),
        fine_rule=fine,
        attempts=xp.ones((), "int32"),
        jump_period=xp.asarray(xp.isfinite(modes.log_weight).sum() > 1, "int32"),
    )


def _modes(optima: Optima, model: Model) -> Modes:
    parts = model.specification
    return modes_about(optima, Labelling.of(parts), SLOTS if parts.has_modes else 1)


def _shift(source: Source, like: Any) -> Any:
    """A row's shift depends on its number alone, and so not on any padding."""
    return source.uniform(*like.shape[::-1]).T.astype(like.dtype)


def blank_state(source: Source, design: Design, model: Model) -> State:
    """Return a state at the neutral position, with the shifts and the lattice of a search."""
    xp, posterior, layout = flow.namespace(source.key), posterior_of(design, model), design.layout
    position, rest = xp.asarray(model.coordinates.neutral()), layout.dimension - 1
    rest *= model.errors.dense
    shapes = (layout.coefficients,), (layout.dimension,), (rest,), (rest, rest)
    logs = xp.zeros(len(design.choice), design.features.dtype)
    modes = _modes(Optima.about(position[None], xp.eye(len(position))), model)
    shift = np.empty((posterior.lattice_dimension, len(logs)), logs.dtype)
    households = shocks = None
    if len(model.tastes.places):
        households = Households.first(xp.zeros(len(model.tastes.places)), design)
    elif posterior.latent_shape is not None:
        shocks = xp.zeros(posterior.latent_shape)
    return State(
        theta=Parameters(*map(xp.zeros, shapes)),
        position=position,
        gradient=xp.zeros(len(position)),
        label=xp.zeros((), "int32"),
        order=xp.asarray(posterior.blank_order()),
        shift=_shift(source.part(_SHIFT), shift),
        case_log_likelihood=logs,
        steps=xp.zeros((), "int32"),
        tuning=_tuning(modes, model, None, _SEARCH_POINTS[model.skewed]),
        households=households,
        shocks=shocks,
    )


def _searched(
    source: Source,
    design: Design,
    model: Model,
    order: Callable[[Any], Any],
    objective: Callable[[Any, Vector], tuple[Any, Vector]],
) -> tuple[Modes, Any]:
    """Return the modes, and any order that all chains are to keep.

    A mode with the households says nothing of θ's own, so warm-up must find that posterior.
    """
    parts, neutral = model.specification, np.asarray(model.coordinates.neutral())
    surface = Surface(parts, design.mask.sum(), design.counted.sum(), order, objective)
    if tether := parts.tastes.tether:

        def tethered(order: Any, position: Vector) -> tuple[Any, Vector]:
            value, gradient = objective(order, position)
            gap = (position - neutral) * (np.arange(len(neutral)) < parts.errors.shape_size)
            return value - 0.5 * gap @ gap / tether**2, gradient - gap / tether**2

        surface = surface._replace(objective=tethered, observations=4 * design.households.sum())
    elif not (parts.has_modes or parts.starts_at_peak):
        xp = flow.namespace(source.key)
        return _modes(Optima.about(xp.asarray(neutral)[None], surface.rough_root), model), None
    optima, found = find_optima(surface, source.part(_SEARCH), parts.has_modes)
    return _modes(optima, model), found


def _position(
    source: Source, modes: Modes, mode: Any, model: Model, start: Start
) -> Float[np.ndarray, " D"]:
    parts, position, xp = model.specification, modes.centre[mode], flow.namespace(modes)
    noise = source.normal(2, len(position))
    if start != "paper":
        position = position + _DISPERSION * modes.factor[mode] @ noise[0]
        if not (parts.has_modes or parts.tastes.tether):
            shape = np.arange(len(position)) < parts.errors.shape_size
            position += _UNSEARCHED_SPREAD * shape * noise[1]
    if model.skewed and start != "dispersed":
        delta = xp.zeros(parts.layout.dimension) if start == "paper" else xp.asarray(start, float)
        position = model.errors.with_skewness(position, delta)
    return position  # type: ignore[return-value]


def _chain(
    source: Source,
    number: int,
    shared: State,
    design: Design,
    model: Model,
    start: Start,
    theta_at: Callable[[Any], Parameters],
) -> State:
    """Deal the chains out over the modes, and scatter each about its mode."""
    source, modes = source.part(_CHAINS).part(number), shared.tuning.modes
    xp, households, shocks = flow.namespace(source.key), None, shared.shocks
    mode = xp.asarray(number % xp.isfinite(modes.log_weight).sum(), "int32")
    position: Any = _position(source.part(0), modes, mode, model, start)
    theta = theta_at(position)
    if model.skewed:  # one that the prior rules out gets δ₁ at half its bound

        def inside(theta: Parameters) -> tuple[Any, Parameters]:
            shrunk = theta.delta * 0.5 * model.density.first_skewness_bound / abs(theta.delta[0])
            return (moved := model.errors.with_skewness(position, shrunk)), theta_at(moved)

        position, theta = flow.branch(model.allows(theta), lambda x: (position, x), inside, theta)
    if len(places := model.tastes.places):
        households = Households.first(position[model.errors.shape_size + places], design)
        noise = source.part(1).normal(*households.effects.shape[::-1]).T
        spread = (1 + households.sites.precision[0, 0]) ** -0.5
        households = households._replace(effects=households.effects + spread * noise)
    if shocks is not None:
        shocks = source.part(1).normal(*shocks.shape[::-1]).T
    own = {"theta": theta, "position": position, "label": mode, "households": households}
    return revised(shared, shift=_shift(source.part(2), shared.shift), shocks=shocks, **own)


def _shared(blank: State, modes: Modes, order: Any, model: Model, points: int | None) -> State:
    """Return what all chains of a posterior start with. Without an order, each makes its own."""
    logs = blank.case_log_likelihood - (np.inf if order is None else 0)
    order, tuning = blank.order if order is None else order, _tuning(modes, model, points, _POINTS)
    return revised(blank, order=order, case_log_likelihood=logs, tuning=tuning)


def start_chains(
    key: Any,
    design: Design,
    model: Model,
    evaluate: Evaluate,
    count: int,
    start: Start = "dispersed",
    points: int | None = None,
) -> list[State]:
    """Search on the host, and return so many chains' states."""
    source = Source(key)
    # The program keeps the order that it last chose, which is the one that the search asks for.
    modes, order = _searched(
        source,
        design,
        model,
        lambda x: evaluate(x, True).order,
        lambda _, x: evaluate(x, False)[:2],
    )
    shared = _shared(blank_state(source, design, model), modes, order, model, points)
    given = shared, design, model, start, lambda x: evaluate(x, False).theta
    return [_chain(source, number, *given) for number in range(count)]


def restart_chains(
    key: Any,
    design: Design,
    model: Model,
    evaluate: Evaluate,
    tuning: Tuning,
    positions: Sequence[Vector],
) -> list[State]:
    """Start chains on new data. Constraints are ordered without skewness, to suit every mode."""
    source, centre = Source(key), np.array(tuning.modes.centre[tuning.modes.log_weight.argmax()])
    centre[: model.coordinates.skewness_size] = 0
    found, blank = evaluate(centre, True), blank_state(source, design, model)
    steps = np.int32(ROUND)  # so that it may jump
    shared = revised(blank, theta=found.theta, order=found.order, steps=steps, tuning=tuning)
    return [
        revised(shared, position=x, shift=_shift(source.part(_CHAINS).part(number), blank.shift))
        for number, x in enumerate(positions)
    ]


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
    source, (design, prior) = Source(jnp.asarray(key)), jax.tree.map(jnp.asarray, (design, prior))
    # Only a pooled model is searched here.
    blank, posterior = blank_state(source, design, prior), PooledPosterior(design, prior)
    how = Integration(blank.order, blank.shift, blank.tuning.rule)

    @jax.jit  # so that its uses share one trace
    def objective(order: Any, position: Any) -> tuple[Any, Any]:
        found = posterior.evaluate(Point(position), how._replace(order=order))
        return found.log_density, found.gradient.position

    found = _searched(source, design, prior, posterior.order_at, objective)
    shared = _shared(blank, *found, prior, points)
    return jax.tree.map(
        jnp.asarray, _chain(source, 0, shared, design, prior, start, prior.parameters)
    )
