"""The search for the posterior's modes, done once before any chain starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.error_terms.base import Order, Shift
from smnp_jax.model.integration.lattice import Lattice, lattice
from smnp_jax.model.specification import Model, Position
from smnp_jax.samplers.collapsed.classes import target_of
from smnp_jax.samplers.collapsed.modes.approximation import (
    SLOTS,
    Labelling,
    Modes,
    approximate_mode,
)
from smnp_jax.samplers.collapsed.modes.classes import matched, scattered
from smnp_jax.samplers.collapsed.modes.optimise import Objective, maximise
from smnp_jax.samplers.collapsed.target import Point, Target

_POINTS = {False: 13, True: 23}  # with few, noise adds optima and misjudges their weights
_ITERATIONS = 150  # about three times what a preconditioned search takes
_PROBE = 0.1  # the step of the Hessian's differences, in standard deviations
_RANDOM_SHAPES, _RANDOM_SKEWS = 8, 2  # random starts in the second and third passes
_SHAPE_SPREAD = 0.7  # the sd of those starts' coordinates, which reaches correlations of ±0.8
_MANY_SHAPES = 30  # from this size on a random start is costly, and a few find all that many do
_WORK = 12_000_000  # searches × rows × constraints² in the third pass
_FEWEST_SEARCHES, _MOST_SEARCHES = 6, 48  # what that budget may come to
_FIRST, _SYMMETRIC, _SKEWED = range(3)
_PASSES = 3  # for a posterior whose scales are a thousand times apart
_MOST_MODES = 6  # the other slots are for warm-up to divide these
_VALLEY = 1.0  # a shallower dip in log density between two optima is only the lattice's noise
_NEGLIGIBLE = 7.0  # a mode this far below the best in log weight gets no label and no chain


class Found(NamedTuple):
    """What the chains of one posterior share."""

    modes: Modes
    order: Int[Array, "K N"]


class _Optima(NamedTuple):
    """Distinct optima, best first. A slot that is not in use has a value of -∞."""

    centres: Float[Array, "M D"]
    roots: Float[Array, "M D D"]  # of the inverse Hessians
    values: Float[Array, " M"]


def _maximise_best(
    objective: Objective,
    starts: Float[Array, "S D"],
    scale: Float[Array, "D D"],
    count: Array,
    most: Array,
) -> tuple[Float[Array, "S D"], Float[Array, " S"]]:
    """Maximise from the first `count` starts, or from the `most` highest if they are more."""
    looks = jnp.where(count > most, count, 0)

    def visit(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        optima, values, heights = carry
        looking = index < looks
        which = jnp.where(looking, index, jnp.argmax(heights))
        end, value = maximise(objective, starts[which], scale, jnp.where(looking, 1, _ITERATIONS))
        return (
            optima.at[which].set(end),
            values.at[which].set(jnp.where(looking, -jnp.inf, value)),
            heights.at[which].set(jnp.where(looking, value, -jnp.inf)),
        )

    waiting = jnp.where(jnp.arange(len(starts)) < count, 0.0, -jnp.inf)
    empty = starts, jnp.full(len(starts), -jnp.inf), waiting
    return lax.fori_loop(0, looks + jnp.minimum(count, most), visit, empty)[:2]


def _spread(gradients: Float[Array, "D+1 D"], scale: Float[Array, "D D"]) -> Float[Array, "D D"]:
    """Return a root of the inverse Hessian, from gradients at an optimum and along `scale`."""
    gradients @= scale
    hessian = jnp.nan_to_num((gradients[0] - gradients[1:]) / _PROBE)
    values, vectors = jnp.linalg.eigh(hessian)
    root = scale @ vectors * lax.rsqrt(jnp.maximum(jnp.abs(values), 1e-6))
    # A flat direction says little about the spread, which no coordinate has much above one.
    values, vectors = jnp.linalg.eigh(root @ root.T)
    return vectors * jnp.sqrt(jnp.clip(values, 1e-14, 1.0))


def _skews(key: PRNGKeyArray, target: Target, symmetric: Position) -> Float[Array, "S D"]:
    """Point the skewness nowhere, at and away from each alternative, and in random directions."""
    size = target.design.layout.dimension
    axes = np.vstack([np.eye(size), np.ones((1, size))[: size - 1]])
    toward = jnp.vstack([axes, -axes, random.normal(key, (_RANDOM_SKEWS * (size > 1), size))])
    return target.model.errors.skewed_towards(symmetric, toward)


def _starts(
    key: PRNGKeyArray, target: Target, stage: Array, centres: Float[Array, "M D"], modes: Array
) -> tuple[Float[Array, "S D"], Int[Array, ""]]:
    """Return a pass's starting points, given the `modes` found so far, and how many count."""
    coordinates, (shape_key, skew_key) = target.model.coordinates, random.split(key, 2)
    y = slice(coordinates.skewness_size, coordinates.shape_size)
    noise = _SHAPE_SPREAD * random.normal(shape_key, (_RANDOM_SHAPES // 2, y.stop - y.start))
    # Mirrored pairs about independence, so that each correlation starts on both sides of zero.
    noise *= min(3 / target.design.layout.dimension, 1) ** 0.5
    starts = (
        jnp.tile(centres[0], (1 + _RANDOM_SHAPES, 1)).at[1:, y].set(jnp.vstack([noise, -noise]))
    )
    wanted = 1 if y.stop == y.start else len(starts) if y.stop - y.start < _MANY_SHAPES else 3
    if (classes := target.model.specification.classes) is not None:
        apart = scattered(shape_key, classes, centres[0])
        starts, wanted = jnp.where(stage == _FIRST, centres[0], apart), len(apart)
    count = jnp.where(stage == _FIRST, 1, wanted)
    if target.model.skewed and target.model.errors.has_modes:
        last = lax.map(lambda centre: _skews(skew_key, target, centre), centres[:_MOST_MODES])
    elif classes is not None:  # each optimum again, now with its own classes' order
        last = centres[:_MOST_MODES, None]
    else:
        return starts, count
    each, every = last.shape[1], last.reshape(-1, coordinates.size)
    shape = max(every.shape, starts.shape)
    starts = jnp.where(stage == _SKEWED, jnp.resize(every, shape), jnp.resize(starts, shape))
    return starts, jnp.where(stage == _SKEWED, modes * each, count)


def _distinct(
    objective: Objective,
    optima: Float[Array, "S D"],
    values: Float[Array, " S"],
    scale: Float[Array, "D D"],
) -> _Optima:
    """Return the highest optima that valleys part, with each one's `_spread` and value."""
    steps = _PROBE * jnp.pad(scale.T, ((1, 0), (0, 0)))

    def probe(wanted: tuple[Array, Position]) -> tuple[Array, Position]:
        return lax.cond(wanted[0], objective, lambda x: (jnp.zeros(()), x), wanted[1])

    def take(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        slot, left, *found = carry
        best = optima[jnp.argmax(left)]
        places = jnp.vstack([(optima + best) / 2, best + steps])
        wanted = jnp.pad(jnp.isfinite(left), (0, len(steps)), constant_values=True)
        heights, gradients = lax.map(probe, (wanted, places))
        mode = best, _spread(gradients[len(optima) :], scale), left.max()
        left = jnp.where(heights[: len(optima)] < left - _VALLEY, left, -jnp.inf)
        return slot + 1, left, *(x.at[slot].set(y) for x, y in zip(found, mode, strict=True))

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < _MOST_MODES) & jnp.isfinite(carry[1]).any()

    centres, roots = jnp.tile(optima[0], (SLOTS, 1)), jnp.tile(scale, (SLOTS, 1, 1))
    values = jnp.where(values > values.max() - 1.5 * _NEGLIGIBLE, values, -jnp.inf)
    empty: tuple[Array, ...] = jnp.zeros((), int), values, centres, roots, jnp.full(SLOTS, -jnp.inf)
    return _Optima(*lax.while_loop(unfinished, take, empty)[2:])


def single_mode(objective: Objective, start: Position, scale: Float[Array, "D D"]) -> Modes:
    """Climb to one optimum, in passes that each take the last one's curvature."""

    def climb(_: Array, now: tuple[Position, Array]) -> tuple[Position, Array]:
        end = maximise(objective, *now, jnp.asarray(_ITERATIONS)).position
        places = end + _PROBE * jnp.pad(now[1].T, ((1, 0), (0, 0)))
        return end, _spread(lax.map(objective, places)[1], now[1])

    centre, root = lax.fori_loop(0, _PASSES, climb, (start, scale))
    mode = approximate_mode(centre, root @ root.T, jnp.zeros(()), Labelling(0, 0))
    return jax.tree.map(lambda x: x[None], mode)


def _rough_root(target: Target) -> Float[Array, "D D"]:
    """Guess the posterior's spread from the sample's size, with the prior worth ten cases."""
    return (
        2 * jnp.eye(target.model.coordinates.size) * lax.rsqrt(target.design.counted.sum() + 10.0)
    )


def _objective(target: Target, order: Order, shift: Shift, rule: Lattice) -> Objective:
    def objective(position: Position) -> tuple[Array, Array]:
        value = target.value(Point(position), order, shift, rule)
        return value.log_density, value.gradient.position

    return objective


def _unsearched(target: Target) -> Found:
    """Climb, or leave it to warm-up. A mode with the households says nothing of θ's own."""
    start = target.model.coordinates.neutral()
    root = _rough_root(target)
    blank = target.blank_order()
    if target.model.specification.starts_at_peak:
        shift = jnp.zeros((0, len(target.design.choice)), target.design.features.dtype)
        objective = _objective(target, blank, shift, lattice(1, 0))
        return Found(single_mode(objective, start, root), blank)
    blank = target.order(start) if len(blank) == 1 else blank  # any other, the first step fills in
    mode = approximate_mode(start, root @ root.T, jnp.zeros(()), Labelling(0, 0))
    return Found(jax.tree.map(lambda x: x[None], mode), blank)


def find_modes(key: PRNGKeyArray, design: Design, model: Model) -> Found:
    """Find the modes, and the order of constraints that all chains will keep.

    A first pass finds one optimum with δ = 0, whose curvature preconditions the rest. A second
    starts from random correlations, and the best of its optima fixes the order. A third starts
    from each of those in many directions of skewness. All run through one compiled loop. With
    classes, the second pass starts from random ones.
    """
    target = target_of(design, model)
    if not model.specification.has_modes:
        return _unsearched(target)
    coordinates, classes = model.coordinates, model.specification.classes
    size, labelling = coordinates.size, Labelling.of(model.specification)
    shift_key, start_key = random.split(key, 2)
    shift = target.draw_shift(shift_key)
    rule = lattice(_POINTS[model.skewed] if len(shift) else 1, len(shift))

    affordable = _WORK // (design.mask.sum() * model.errors.constraints**2)
    most = jnp.clip(affordable, _FEWEST_SEARCHES, _MOST_SEARCHES)

    def search(stage: Array, carry: tuple[_Optima, Array]) -> tuple[_Optima, Array]:
        centres, roots, heights = carry[0]
        order, scale = target.order(centres[0]), roots[0]
        starts, count = _starts(start_key, target, stage, centres, jnp.isfinite(heights).sum())
        free = (stage == _SKEWED) | (jnp.arange(size) >= labelling.skewness_size)
        objective = _objective(target, order, shift, rule)
        optima, values = _maximise_best(
            objective,
            starts,
            scale * free[:, None],
            count,
            jnp.where(stage == _SKEWED, most, count),
        )
        if classes is not None:
            optima = matched(classes, optima, optima[jnp.argmax(values)])
        return _distinct(objective, optima, values, scale), order

    guess = _Optima(
        jnp.tile(coordinates.neutral(), (SLOTS, 1)),
        jnp.tile(_rough_root(target), (SLOTS, 1, 1)),
        jnp.zeros(SLOTS),
    )
    passes = 2 + (model.skewed or classes is not None)
    (centres, roots, values), order = lax.fori_loop(
        0, passes, search, (guess, target.blank_order())
    )
    weights = values + lax.map(lambda root: jnp.linalg.slogdet(root)[1], roots)
    weights = jnp.where(weights > weights.max() - _NEGLIGIBLE, weights, -jnp.inf)
    weights = jax.nn.log_softmax(weights)
    modes = lax.map(
        lambda m: approximate_mode(centres[m], roots[m] @ roots[m].T, weights[m], labelling),
        jnp.argsort(-weights),
    )
    return Found(modes, order)
