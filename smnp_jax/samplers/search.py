"""The search for a posterior's optima, which the exact and the approximate sampler share.

A first pass finds one optimum, with δ = 0 if there are several modes, and is repeated until its
curvature is a good scale for the rest. A second starts from random correlations, or random classes.
A third starts from the rivals of each optimum so far, which are skewed in many directions.

`fit` runs it on the host, and `collapsed.init` under `jit`. So it is one loop, on arrays of fixed
shapes, which calls the density from two places only.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from smnp_jax.model import flow
from smnp_jax.model.random import Source
from smnp_jax.model.specification import Specification
from smnp_jax.samplers.climbing import (
    ITERATIONS,
    LEAST_GAIN,
    Matrix,
    Objective,
    Summit,
    Vector,
    climb,
    climb_by_curvature,
)

Points = Float[np.ndarray, "S D"]
MOST_MODES = 6
NEGLIGIBLE = 7.0  # a mode this far below the best in log weight gets no label and no chain
_PROBE = 0.1  # the step of the Hessian's differences, in standard deviations
_RANDOM_SHAPES, _RANDOM_SKEWS = 8, 2  # random starts in the second and third passes
_SHAPE_SPREAD = 0.7  # the sd of those starts' coordinates, which reaches correlations of ±0.8
_NUDGE = 0.1  # the sd of a first start's shape, where the neutral one may be a saddle
_MANY_SHAPES = 30  # from this size on a random start is costly, and a few find all that many do
_WORK = 12_000_000  # searches × rows × constraints² in the third pass
_FEWEST_SEARCHES, _MOST_SEARCHES = 6, 48  # what that budget may come to
_FIRST, _SYMMETRIC, _SKEWED, _DONE = range(4)
# The first pass is made again while it gains this much in log density, up to so many times.
_SETTLED, _MOST_PASSES = 1.0, 3
_VALLEY = 1.0  # a shallower dip in log density between two optima is only the lattice's noise
# With no noise to stop a climb, an optimum this many sds away marks an arm of the posterior,
# however shallow its valley. Jumps reach such an arm far more often than HMC does.
_APART = 4.0
_RESTARTS = 3  # of a climb by curvature from a start that fits about as well as the best


class Surface(NamedTuple):
    """A log density, as the search takes it.

    Attributes:
        cases: How many there are, which decides how many starts can be afforded.
        observations: How many are independent, which gives a first guess at the spread.
        order: Chooses how to integrate each case, at a position. The others take its result.
        curvature: Minus the Hessian, roughly, if that comes cheaper than by differences.
    """

    specification: Specification
    cases: Any
    observations: Any
    order: Callable[[Vector], Any]
    objective: Callable[[Any, Vector], tuple[Any, Vector]]
    curvature: Callable[[Any, Vector], Matrix] | None = None
    least_gain: float = LEAST_GAIN

    @property
    def rough_root(self) -> Matrix:
        """Guess the posterior's spread from the sample's size, with the prior worth ten cases."""
        eye = flow.namespace(self.observations).eye(self.specification.coordinates.size)
        return 2 * eye * (self.observations + 10.0) ** -0.5


class Optima(NamedTuple):
    """Distinct optima, best first. A slot that is not in use has a value of -∞."""

    centres: Float[np.ndarray, "M D"]
    roots: Float[np.ndarray, "M D D"]  # of the inverse Hessians
    values: Float[np.ndarray, " M"]

    @classmethod
    def about(cls, centres: Points, root: Matrix) -> "Optima":
        xp, count = flow.namespace(centres, root), len(centres)
        values = xp.where(xp.arange(MOST_MODES) < count, xp.zeros(MOST_MODES), -np.inf)
        every = xp.resize(xp.asarray(centres), (MOST_MODES, len(root)))
        return cls(every, xp.tile(root, (MOST_MODES, 1, 1)), values)


def _climb_best(
    ascend: Callable[[Vector, Any], Summit], starts: Points, count: Any, most: Any
) -> tuple[Points, Float[np.ndarray, " S"], Any]:
    """Climb from the first `count` starts, or from the `most` highest. Give the last gain too."""
    xp = flow.namespace(starts)
    looks = xp.where(count > most, count, 0)

    def visit(index: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (ends, values, heights, _), looking = carry, index < looks
        which = xp.where(looking, index, xp.argmax(heights))
        found = ascend(starts[which], looking)
        return (
            flow.put(ends, which, found.position),
            flow.put(values, which, xp.where(looking, -np.inf, found.value)),
            flow.put(heights, which, xp.where(looking, found.value, -np.inf)),
            found.gain,
        )

    waiting = xp.where(xp.arange(len(starts)) < count, xp.zeros(len(starts)), -np.inf)
    empty = starts, xp.zeros(len(starts)) - np.inf, waiting, xp.zeros(())
    ends, values, _, gain = flow.repeat(looks + xp.minimum(count, most), visit, empty)
    return ends, values, gain


def _spread(hessian: Matrix, scale: Matrix) -> Matrix:
    """Return a root of the inverse of a Hessian that was taken along `scale`."""
    xp = flow.namespace(hessian, scale)
    values, vectors = xp.linalg.eigh(xp.nan_to_num(hessian + hessian.T, posinf=0, neginf=0) / 2)
    root = scale @ vectors / xp.sqrt(xp.maximum(xp.abs(values), 1e-6))
    # A flat direction says little about the spread, which no coordinate has much above one.
    values, vectors = xp.linalg.eigh(root @ root.T)
    return vectors * xp.sqrt(xp.clip(values, 1e-14, 1.0))


def _starts(source: Source, parts: Specification, stage: Any, known: Optima) -> tuple[Points, Any]:
    """Return a pass's starting points, and how many of them count."""
    coordinates, xp, best = parts.coordinates, flow.namespace(known), known.centres[0]
    first, last, size = coordinates.skewness_size, coordinates.shape_size, parts.layout.dimension
    if (second := parts.tastes.scattered(source.part(0), best)) is None:
        # Mirrored pairs about independence, so that each correlation starts on both sides of zero.
        pairs = _RANDOM_SHAPES // 2 if last - first < _MANY_SHAPES else 1
        noise = source.part(0).normal(pairs, last - first) * _SHAPE_SPREAD * min(3 / size, 1) ** 0.5
        place = slice(1, None), slice(first, last)
        second = flow.put(xp.tile(best, (1 + 2 * pairs, 1)), place, xp.vstack([noise, -noise]))
    skews = source.part(1).normal(_RANDOM_SKEWS, size)
    third = flow.each(lambda x: xp.stack([x, *parts.errors.rivals(x, skews)]), known.centres)
    counts = 1, len(second), xp.isfinite(known.values).sum() * third.shape[1]
    third = third.reshape(-1, len(best))
    every = [xp.resize(x, max(second.shape, third.shape)) for x in (best, second, third)]
    return xp.stack(every)[stage], xp.asarray(counts)[stage]


def _distinct(
    objective: Objective,
    curvature: Callable[[Vector], Matrix] | None,
    ends: Points,
    values: Float[np.ndarray, " S"],
    scale: Matrix,
    apart: float,
) -> Optima:
    """Return the highest optima that valleys part, or that lie so many sds `apart`.

    Each comes with its `_spread` and its value.
    """
    xp = flow.namespace(ends)
    steps = _PROBE * xp.pad(scale.T, ((1, 0), (0, 0)))[: None if curvature is None else 0]

    def probe(wanted: tuple[Any, Vector]) -> tuple[Any, Vector]:
        return flow.branch(wanted[0], objective, lambda x: (xp.zeros(()), x), wanted[1])

    def take(carry: tuple[Any, Any, Optima]) -> tuple[Any, Any, Optima]:
        slot, left, found = carry
        best, others = ends[xp.argmax(left)], flow.put(left, xp.argmax(left), -np.inf)
        wanted = xp.pad(xp.isfinite(others), (0, len(steps)), constant_values=True)
        heights, gradients = flow.each(
            probe, (wanted, xp.vstack([(ends + best) / 2, best + steps]))
        )
        if curvature is None:
            hessian = (gradients[len(ends)] - gradients[len(ends) + 1 :]) @ scale / _PROBE
        else:
            hessian = scale.T @ curvature(best) @ scale
        mode = best, _spread(hessian, scale), left.max()
        near = (xp.linalg.solve(mode[1], (ends - best).T) ** 2).sum(axis=0) < apart**2
        left = xp.where(near & (heights[: len(ends)] >= others - _VALLEY), -np.inf, others)
        return slot + 1, left, Optima(*map(flow.put, found, [slot] * 3, mode))

    def unfinished(carry: tuple[Any, Any, Optima]) -> Any:
        return (carry[0] < MOST_MODES) & xp.isfinite(carry[1]).any()

    values = xp.where(values > values.max() - 1.5 * NEGLIGIBLE, values, -np.inf)
    empty = Optima.about(ends[:1], scale)  # which stands if no climb found a finite density
    return flow.repeat_while(unfinished, take, (xp.zeros((), int), values, empty))[2]


def _pass(surface: Surface, source: Source, stage: Any, known: Optima) -> tuple[Optima, Any, Any]:
    """Return the optima of one pass, the order under which they were found, and its last gain."""
    parts, xp, scale = surface.specification, flow.namespace(known), known.roots[0]
    order = surface.order(known.centres[0])
    objective = partial(surface.objective, order)
    curvature = None if surface.curvature is None else partial(surface.curvature, order)
    held = parts.coordinates.skewness_size * parts.errors.has_modes * (not parts.tastes.tether)
    free = (stage == _SKEWED) | (xp.arange(len(scale)) >= held)

    def ascend(start: Vector, looking: Any) -> Summit:
        if curvature is None or looking:
            calls = xp.where(looking, 1, ITERATIONS)
            return climb(objective, start, scale * free[:, None], calls, surface.least_gain)
        return climb_by_curvature(objective, curvature, start, free, surface.least_gain, _RESTARTS)

    starts, count = _starts(source, parts, stage, known)
    affordable = xp.asarray(_WORK / (surface.cases * parts.errors.constraints**2 + 1), int)
    most = xp.where(stage == _SKEWED, xp.clip(affordable, _FEWEST_SEARCHES, _MOST_SEARCHES), count)
    ends, values, gain = _climb_best(ascend, starts, count, most)
    ends = parts.tastes.matched(ends, ends[values.argmax()])
    smooth = parts.errors.has_modes and not parts.errors.lattice_dimension
    apart = _APART if smooth else np.inf
    return _distinct(objective, curvature, ends, values, scale, apart), order, gain


def find_optima(surface: Surface, source: Source, rivals: bool = True) -> tuple[Optima, Any]:
    """Return them with the last order. Without `rivals`, only the first pass is made."""
    parts, xp = surface.specification, flow.namespace(source.key)
    coordinates, start = parts.coordinates, xp.asarray(parts.coordinates.neutral())
    if not parts.errors.has_modes and not parts.tastes.tether:
        shape = np.arange(coordinates.size) < coordinates.shape_size
        start = start + _NUDGE * shape * source.part(2).normal(coordinates.size)
    correlated = parts.errors.has_modes and coordinates.shape_size > coordinates.skewness_size
    second = rivals and (correlated or parts.tastes.has_modes)
    # With classes it climbs from each optimum again, now with its own classes' order.
    third = _SKEWED if rivals and (parts.skewed or parts.tastes.has_modes) else _DONE
    following = xp.asarray([_SYMMETRIC if second else third, third, _DONE])

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        stage, passes, known, _ = carry
        found, order, gain = _pass(surface, source, stage, known)
        again = (stage == _FIRST) & (gain > _SETTLED) & (passes + 1 < _MOST_PASSES)
        return xp.where(again, stage, following[stage]), passes + 1, found, order

    zero, guess = xp.zeros((), int), Optima.about(start[None], xp.asarray(surface.rough_root))
    first = zero, zero, guess, flow.like(surface.order, start)
    return flow.repeat_while(lambda carry: carry[0] != _DONE, advance, first)[2:]


def explore(surface: Surface, source: Source, known: Optima) -> Optima:
    """Make the third pass again, on a surface that may tell apart what the last one could not."""
    return _pass(surface, source, _SKEWED, known)[0]
