"""The posterior's optima, in the metric of the scores' outer product.

Few cases take L-BFGS on a small lattice. With many, that metric is nearly the curvature, so Fisher
scoring needs far fewer evaluations. But it needs a larger lattice: noise in the scores passes
for information, and 31 points overstate that on skewness as much as 36 times.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from smnp_jax.model.integration.lattice import prime_near
from smnp_jax.samplers.approximate.likelihood import Anchor, Likelihood, Matrix, Rule, Vector
from smnp_jax.samplers.running.threads import in_threads

_JUDGING_POINTS = 251  # enough to rank optima
_EXPLORABLE = 7e8  # CDFs in one evaluation, of which a round of new starts takes some 70
MINIBATCH, _GROWTH = 2, 4  # blocks in the first minibatch, and the ratio to the next
_METRIC_BLOCKS = 16  # enough cases to give a precision of 500 parameters within a tenth
_PARAMETERS_A_BLOCK = 32  # which keeps that accuracy for fewer
_FINER = 4  # scoring's lattice over the search's, and the last metric's over the optimum's
_SCORING_STEPS, _SCORED = 12, 0.5  # at most, and the gain that a last one may promise
_SLIP = 5.0  # in log density: what a step may lose to the lattice's error alone
_RESTARTS, _ITERATIONS = 6, 20  # new metrics, and steps under each
_CLOSE = 0.05  # the gain in log density that a full Newton step would still bring
_REACH = 2.0  # the longest first step. At δ = 0 the scores say nothing of δ, and would allow any.
_WALL = 1e3  # times the gain that a step promised: the most that it can be said to lose
_MOST_STARTS, _CARRIED = 12, 3  # and the optima that go on to a larger minibatch
_RANDOM_SHAPES, _SHAPE_SPREAD = 2, 0.5  # weakly identified correlations can have several optima
_SAME = 3.0  # optima nearer than this many sds are one
_NEGLIGIBLE = 7.0  # in log weight, as for the exact sampler
_SIZES = (13, 31, 61, 127, 251, 509, 1021)
MOST_INTEGRATION_ERROR = 0.15  # in posterior sds, as a root mean square over the parameters
_AFFORDABLE = 6e9  # CDFs in one evaluation, beyond which the lattice grows no more
_CORRECTIONS, _SETTLED = 4, 0.3  # careful evaluations at most, and a move in sds that needs no more


class Optimum(NamedTuple):
    position: Vector
    value: float
    precision: Matrix

    @property
    def log_weight(self) -> float:
        return self.value - np.linalg.slogdet(self.precision)[1] / 2


def inverse_root(precision: Matrix) -> Matrix:
    """Return L with LL' the inverse of `precision`."""
    return np.linalg.inv(np.linalg.cholesky(precision)).T


def _damped(precision: Matrix, gradient: Vector) -> Matrix:
    """Return a root of the inverse, with the least ridge that keeps Newton's step within reach."""
    (values, vectors), ridge = np.linalg.eigh(precision), 0.0
    while np.linalg.norm(gradient @ vectors / (values + ridge)) > _REACH:
        ridge = 2 * ridge + abs(values[0])
    return vectors / np.sqrt(values + ridge)


def _climb(
    objective: Callable[[Vector], tuple[float, Vector]],
    start: Vector,
    precision: Matrix,
    close: float,
) -> tuple[Vector, float, bool]:
    """Return the best position of a few steps, the value there, and whether that is the top."""
    from scipy.optimize import minimize  # slow to import

    seen = [(start, *objective(start))]
    _, first, slope = seen[0]
    root = _damped(precision, slope)
    # L-BFGS begins with a step of length one, which this makes Newton's.
    length = max(float(np.linalg.norm(slope @ root)), 1e-9)

    def loss(z: Vector) -> tuple[float, Vector]:
        if z.any():
            seen.append((position := start + length * root @ z, *objective(position)))
        _, value, gradient = seen[-1 if z.any() else 0]
        return min(first - value, _WALL * length**2), -length * gradient @ root

    options = {"maxfun": _ITERATIONS, "ftol": 0, "gtol": length * (close / len(start)) ** 0.5}
    minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=options | {"maxls": 6})
    position, value, gradient = max(seen, key=lambda x: x[1])
    left = gradient @ np.linalg.solve(precision, gradient) / 2
    return position, value, value - first < 4 * close or left < close


def maximise(
    target: Likelihood,
    position: Vector,
    rule: Rule,
    prior: float = 1.0,
    restarts: int = _RESTARTS,
    close: float = _CLOSE,
) -> Optimum:
    few = rule._replace(blocks=min(rule.blocks or target.count, _METRIC_BLOCKS))
    close /= target.share(rule)  # a minibatch's optimum is only as near the truth as its own sds
    for _ in range(restarts):
        ordered = target.ordered(position, rule)
        precision = target.information(position, few, ordered)
        objective = partial(target, rule=rule, ordered=ordered, prior=prior)
        position, value, top = _climb(objective, position, precision, close)
        if top:
            break
    return Optimum(position, value, precision)


def score_up(target: Likelihood, position: Vector, rule: Rule, prior: float = 1.0) -> Optimum:
    """Climb by Fisher scoring, which may lose ground for one step, but not for two.

    A full step along a curved ridge falls off it, and the next one climbs back on further along.
    """
    blocks = min(rule.blocks or target.count, -(-target.size // _PARAMETERS_A_BLOCK))
    best, length, slipped, scale = None, 1.0, False, 1 / target.share(rule)
    for _ in range(_SCORING_STEPS):
        ordered = target.ordered(position, rule)
        value, gradient = target(position, rule, ordered, prior)
        if best is None or value > best.value - _SLIP * scale:
            slipped = False
        elif slipped or not np.isfinite(value):
            position, length, slipped = best.position, length / 2, False
            continue
        else:
            slipped = True
        precision = target.information(position, rule._replace(blocks=blocks), ordered)
        here, root = Optimum(position, value, precision), _damped(precision, gradient)
        if not slipped and gradient @ np.linalg.solve(precision, gradient) / 2 < _SCORED * scale:
            return here
        best = here if best is None or value > best.value else best
        position = position + length * root @ (gradient @ root)
    assert best is not None
    return best


def refine(target: Likelihood, optimum: Optimum, points: int, prior: float = 1.0) -> Optimum:
    """Move an optimum to that of all the cases on a fine lattice, with few evaluations on it."""
    if target.count > MINIBATCH:
        position, value, _ = score_up(target, optimum.position, Rule(points), prior)
        few = Rule(prime_near(_FINER * points), blocks=_METRIC_BLOCKS)
        few = few._replace(points=points) if target.cost(few) > _AFFORDABLE else few
        ordered = target.ordered(position, few)
        return Optimum(position, value, target.information(position, few, ordered))
    position, rule = optimum.position, Rule(search_points(target))
    precision = target.information(position, rule, target.ordered(position))
    for _ in range(_CORRECTIONS):
        anchor = Anchor(target, position, points, prior)
        position, value, _ = _climb(partial(anchor, rule=rule), position, precision, _CLOSE)
        precision = target.information(position, rule, anchor.ordered)
        if (move := position - anchor.position) @ precision @ move < _SETTLED**2 * len(move):
            break
    return Optimum(position, value, precision)


def _distinct(target: Likelihood, optima: list[Optimum], rule: Rule) -> list[Optimum]:
    """Return those that differ and that the rule's cases cannot rule out, heaviest first."""
    # The search's own lattice would rank them by its error.
    judge = rule._replace(points=_JUDGING_POINTS)
    if len(optima) > 1:
        optima = in_threads(lambda x: x._replace(value=target(x.position, judge)[0]), optima)
    # Turned or reflected factors are the same fit, so only the skewness tells theirs apart.
    errors = target.structure.errors
    size = target.size if errors.has_modes else errors.skewness_size

    def same(one: Optimum, other: Optimum) -> bool:
        gap = (one.position - other.position)[:size]
        return gap @ np.linalg.solve(np.linalg.inv(other.precision)[:size, :size], gap) <= _SAME**2

    best, *others = sorted(optima, key=lambda x: -x.log_weight)
    kept, least = [best], best.log_weight - _NEGLIGIBLE / target.share(rule)
    for each in others:
        if each.log_weight > least and not any(same(each, x) for x in kept):
            kept.append(each)
    return kept


def search_points(target: Likelihood) -> int:
    return target.structure.errors.search_points


def _explore(
    target: Likelihood, known: list[Optimum], rule: Rule, generator: np.random.Generator
) -> list[Optimum]:
    """Climb from other starts that fit about as well as the best, and keep what matters."""
    coordinates, best = target.structure.coordinates, known[0].position
    starts, shape = coordinates.errors.rivals(best), np.arange(target.size) < coordinates.shape_size
    if len(starts) > _MOST_STARTS:
        starts = sorted(starts, key=lambda x: -target(x, rule)[0])[: _MOST_STARTS // 2]
    elif coordinates.errors.has_modes and shape.any():
        noise = _SHAPE_SPREAD * generator.normal(size=(_RANDOM_SHAPES, target.size))
        starts += list(np.where(shape, noise, best))
    climb = partial(maximise, restarts=3) if rule.blocks == MINIBATCH else score_up
    optima = known + in_threads(lambda x: climb(target, x, rule), starts)
    return _distinct(target, optima, rule)


def find_optima(target: Likelihood, generator: np.random.Generator) -> list[Optimum]:
    """Return the optima that matter, heaviest first, for `refine` to finish.

    Large data come in growing minibatches. Each can tell apart optima that the last could not.
    """
    coordinates, batch = target.structure.coordinates, MINIBATCH
    rule = Rule(search_points(target), blocks=batch)
    nudge = (
        0.1 * (np.arange(target.size) < coordinates.shape_size) * generator.normal(size=target.size)
    )
    first = maximise(target, np.asarray(coordinates.neutral()) + nudge, rule)
    optima = _explore(target, [first], rule, generator)
    while batch < target.count:
        rule = Rule(prime_near(_FINER * search_points(target)), blocks=(batch := _GROWTH * batch))
        # New starts cost most, so they wait for the largest minibatch that can afford them.
        last = (
            batch >= target.count
            or target.cost(rule._replace(blocks=_GROWTH * batch)) > _EXPLORABLE
        )
        exploring = last and target.cost(rule) <= _EXPLORABLE
        if exploring or batch < target.count or len(optima) > 1:
            optima = [score_up(target, x.position, rule) for x in optima[:_CARRIED]]
            optima = _distinct(target, optima, rule)
        if exploring:
            optima = _explore(target, optima, rule, generator)
    return optima


def choose_points(target: Likelihood, optimum: Optimum) -> tuple[int, float]:
    """Return a lattice's size, and how far its error moves the optimum, in sds."""
    root, ordered = inverse_root(optimum.precision), target.ordered(optimum.position)
    before = target(optimum.position, Rule(_SIZES[0], 1), ordered)[1]
    for points in _SIZES[1:]:
        gradient = target(optimum.position, Rule(points, points), ordered)[1]
        # Half the points have about √3 times the error, so the gap is twice this one's.
        error, before = float(np.sqrt(np.mean(((gradient - before) @ root) ** 2))) / 2, gradient
        if error <= MOST_INTEGRATION_ERROR or target.cost(Rule(2 * points)) > _AFFORDABLE:
            break
    return points, error
