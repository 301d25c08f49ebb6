"""The search for the posterior's modes, done once before any chain starts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from smnp_jax.kernels.collapsed.modes import SLOTS, Modes, describe
from smnp_jax.kernels.collapsed.target import Position, Target
from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.lattice import lattice
from smnp_jax.model.prior import PriorArrays

Objective = Callable[[Position], tuple[Float[Array, ""], Position]]
_POINTS = {False: 13, True: 23}  # with few, noise adds optima and misjudges their weights
_ITERATIONS = 150
_PROBE = 0.1  # the step of the Hessian's differences, in standard deviations
_RANDOM_SHAPES, _RANDOM_SKEWS = 8, 2
_WORK = 1.2e7  # climbs × rows × constraints² in the third pass, which makes 6 to 48 climbs
_FIRST, _SYMMETRIC, _SKEWED = range(3)
_MOST_MODES = 6  # the other slots are for warm-up to divide these
_VALLEY = 1.0  # a shallower dip in log density between two optima is only the lattice's noise
_NEGLIGIBLE = 7.0  # a mode this far below the best in log weight gets no label and no chain


class Survey(NamedTuple):
    """What the chains of one posterior share."""

    modes: Modes
    order: Int[Array, "K N"]


class _Climb(NamedTuple):
    z: Position
    value: Float[Array, ""]
    direction: Position
    slope: Float[Array, ""]
    length: Float[Array, ""]
    memory: Any
    calls: Int[Array, ""]


def climb(
    objective: Objective, start: Position, scale: Float[Array, "D D"], calls: Array
) -> tuple[Array, Array]:
    """Maximise by L-BFGS over `start + scale @ z`, and return the optimum and its value.

    The backtracking is written out because optax's line searches call the objective from several
    places, and each call takes seconds to compile.
    """
    optimiser = optax.scale_by_lbfgs(memory_size=15)

    def attempt(now: _Climb) -> _Climb:
        z = now.z + now.length * now.direction
        value, gradient = objective(start + scale @ z)
        gradient = gradient @ scale
        descent, memory = optimiser.update(-gradient, now.memory, z)
        direction = jnp.where(gradient @ jnp.asarray(descent) < 0, -jnp.asarray(descent), gradient)
        moved = _Climb(z, value, direction, gradient @ direction, jnp.ones(()), memory, now.calls)
        better = (value > now.value + 1e-4 * now.length * now.slope) & jnp.isfinite(moved.slope)
        shorter = now._replace(length=0.3 * now.length)
        chosen = jax.tree.map(lambda a, b: jnp.where(better, a, b), moved, shorter)
        return chosen._replace(calls=now.calls + 1)

    def unfinished(now: _Climb) -> Array:
        return (now.calls < calls) & (now.slope * now.length > 2e-3)

    zero, one = jnp.zeros_like(start), jnp.ones(())
    first = _Climb(zero, -jnp.inf * one, zero, one, one, optimiser.init(zero), jnp.zeros((), int))
    last = lax.while_loop(unfinished, attempt, first)
    return start + scale @ last.z, last.value


def _climb_best(
    objective: Objective,
    starts: Float[Array, "S D"],
    scale: Float[Array, "D D"],
    count: Array,
    most: Array,
) -> tuple[Float[Array, "S D"], Float[Array, " S"]]:
    """Climb from the first `count` starts, or from the `most` highest of them if they are more."""
    looks = jnp.where(count > most, count, 0)

    def visit(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        optima, values, heights = carry
        looking = index < looks
        which = jnp.where(looking, index, jnp.argmax(heights))
        end, value = climb(objective, starts[which], scale, jnp.where(looking, 1, _ITERATIONS))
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
    inner = jnp.linalg.solve(target.coordinates.root(symmetric)[0], toward.T).T
    t = jnp.pad(1.2 * inner / jnp.linalg.norm(inner, axis=1, keepdims=True), ((1, 0), (0, 0)))
    return jnp.tile(symmetric, (len(t), 1)).at[:, :size].set(t)


def _starts(
    key: PRNGKeyArray, target: Target, stage: Array, centres: Float[Array, "M D"], modes: Array
) -> tuple[Float[Array, "S D"], Int[Array, ""]]:
    """Return a pass's starting points, given the `modes` found so far, and how many count."""
    coordinates, (shape_key, skew_key) = target.coordinates, random.split(key, 2)
    y = slice(coordinates.skews, coordinates.shapes)
    noise = 0.7 * random.normal(shape_key, (_RANDOM_SHAPES // 2, y.stop - y.start))
    # Mirrored pairs about independence, so that each correlation starts on both sides of zero.
    noise *= min(3 / target.design.layout.dimension, 1) ** 0.5
    starts = (
        jnp.tile(centres[0], (1 + _RANDOM_SHAPES, 1)).at[1:, y].set(jnp.vstack([noise, -noise]))
    )
    # In many dimensions a random start is costly, and finds nothing that a few would not.
    wanted = 1 if y.stop == y.start else len(starts) if y.stop - y.start < 30 else 3
    count = jnp.where(stage == _FIRST, 1, wanted)
    if not target.prior.skewed:
        return starts, count
    skewed = lax.map(lambda centre: _skews(skew_key, target, centre), centres[:_MOST_MODES])
    each = skewed.shape[1]
    every = skewed.reshape(-1, coordinates.size)
    starts = jnp.where(stage == _SKEWED, every, jnp.resize(starts, every.shape))
    return starts, jnp.where(stage == _SKEWED, modes * each, count)


def _distinct(
    objective: Objective,
    optima: Float[Array, "S D"],
    values: Float[Array, " S"],
    scale: Float[Array, "D D"],
) -> tuple[Float[Array, "M D"], Float[Array, "M D D"], Float[Array, " M"]]:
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
    empty: Any = jnp.zeros((), int), values, centres, roots, jnp.full(SLOTS, -jnp.inf)
    return lax.while_loop(unfinished, take, empty)[2:]


def survey(key: PRNGKeyArray, design: Design, prior: PriorArrays) -> Survey:
    """Find the modes, and the order of constraints that all chains will keep.

    A first pass finds one optimum with δ = 0, whose curvature preconditions the rest. A second
    starts from random correlations, and the best of its optima fixes the order. A third starts
    from each of those in many directions of skewness. All run through one compiled loop.
    """
    target = Target(design, prior)
    coordinates = target.coordinates
    size, skews, shapes = coordinates.size, coordinates.skews, coordinates.telling
    shift_key, start_key = random.split(key, 2)
    shift = target.draw_shift(shift_key)
    rule = lattice(_POINTS[prior.skewed] if len(shift) else 1, len(shift))

    most = int(np.clip(_WORK / (len(design.choice) * target.constraints**2), 6, 48))

    def search(stage: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
        symmetric, scale = found[0][0], found[1][0]
        order = target.order(symmetric)
        starts, count = _starts(start_key, target, stage, found[0], jnp.isfinite(found[2]).sum())
        free = (stage == _SKEWED) | (jnp.arange(size) >= skews)

        def objective(position: Position) -> tuple[Array, Array]:
            return target.value(position, order, shift, rule)[:2]

        optima, values = _climb_best(
            objective,
            starts,
            scale * free[:, None],
            count,
            jnp.where(stage == _SKEWED, most, count),
        )
        return *_distinct(objective, optima, values, scale), order

    guess = (
        jnp.tile(coordinates.equicorrelated(), (SLOTS, 1)),
        jnp.tile(2 * jnp.eye(size) * lax.rsqrt(design.mask.sum() + 10.0), (SLOTS, 1, 1)),
        jnp.zeros(SLOTS),
        jnp.zeros((target.constraints, len(design.choice)), jnp.int8),
    )
    centres, roots, values, order = lax.fori_loop(0, 2 + prior.skewed, search, guess)
    weights = values + lax.map(lambda root: jnp.linalg.slogdet(root)[1], roots)
    weights = jnp.where(weights > weights.max() - _NEGLIGIBLE, weights, -jnp.inf)
    weights = jax.nn.log_softmax(weights)
    modes = lax.map(
        lambda m: describe(centres[m], roots[m] @ roots[m].T, weights[m], skews, shapes),
        jnp.argsort(-weights),
    )
    return Survey(modes, order)
