"""The posterior's optima on all the cases, from those that the search finds on a minibatch.

The scores' outer product serves as the curvature. With many cases it is nearly that, so Fisher
scoring carries an optimum to a larger minibatch in a few evaluations. But it needs a larger
lattice: noise in the scores passes for information, and 31 points overstate that on skewness as
much as 36 times.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from smnp_jax.model.integration.lattice import prime_near
from smnp_jax.model.random import Source, make_key
from smnp_jax.samplers import search
from smnp_jax.samplers.approximate.blocks import Block
from smnp_jax.samplers.approximate.likelihood import Anchor, BlockPosterior, Rule
from smnp_jax.samplers.climbing import Matrix, Vector, climb, climb_by_curvature, damped_root
from smnp_jax.samplers.running.threads import in_threads

_JUDGING_POINTS = 251  # enough to rank optima
_EXPLORABLE = 7e8  # CDFs in one evaluation, of which a round of new starts takes some 70
MINIBATCH, _GROWTH = 2, 4  # blocks in the first minibatch, and the ratio to the next
_METRIC_BLOCKS = 16  # enough cases to give a precision of 500 parameters within a tenth
_PARAMETERS_A_BLOCK = 32  # which keeps that accuracy for fewer
_FINER = 4  # scoring's lattice over the search's, and the last metric's over the optimum's
_SCORING_STEPS, _SCORED = 12, 0.5  # at most, and the gain that a last one may promise
_SLIP = 5.0  # in log density: what a step may lose to the lattice's error alone
_ITERATIONS = 20  # of a climb between two careful evaluations
_CLOSE = 0.05  # the gain in log density that a full Newton step would still bring
_CARRIED = 3  # the optima that go on to a larger minibatch
_SAME = 3.0  # optima nearer than this many sds are one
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


@dataclass
class _Ordered:
    """The search must not take these for arrays of its own."""

    blocks: list[Block]


def _surface(target: BlockPosterior, rule: Rule, prior: float = 1.0) -> search.Surface:
    """A minibatch's density is its own, so that its optimum is sought within its own sds."""
    share = target.share(rule)
    few = rule._replace(blocks=min(rule.blocks or target.count, _METRIC_BLOCKS))

    def objective(order: _Ordered, position: Vector) -> tuple[float, Vector]:
        value, gradient = target(position, rule, order.blocks, prior)
        return share * value, share * gradient

    return search.Surface(
        target.structure,
        share * target.cases,
        share * target.cases,
        lambda position: _Ordered(target.ordered(position, rule)),
        objective,
        lambda order, position: share * target.information(position, few, order.blocks),
        _CLOSE,
    )


def _measured(target: BlockPosterior, position: Vector, value: float, rule: Rule) -> Optimum:
    """Return an optimum of a `_surface`, scaled up to all the cases."""
    surface, share = _surface(target, rule), target.share(rule)
    assert surface.curvature is not None
    return Optimum(
        position, value / share, surface.curvature(surface.order(position), position) / share
    )


def maximise(
    target: BlockPosterior, position: Vector, rule: Rule, prior: float = 1.0, close: float = _CLOSE
) -> Optimum:
    surface = _surface(target, rule, prior)
    assert surface.curvature is not None
    order = surface.order(position)
    both = partial(surface.objective, order), partial(surface.curvature, order)
    found = climb_by_curvature(*both, position, least_gain=close)
    return _measured(target, found.position, float(found.value), rule)


def score_up(target: BlockPosterior, position: Vector, rule: Rule, prior: float = 1.0) -> Optimum:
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
        here, root = Optimum(position, value, precision), damped_root(precision, gradient)
        if not slipped and gradient @ np.linalg.solve(precision, gradient) / 2 < _SCORED * scale:
            return here
        best = here if best is None or value > best.value else best
        position = position + length * root @ (gradient @ root)
    assert best is not None
    return best


def refine(target: BlockPosterior, optimum: Optimum, points: int, prior: float = 1.0) -> Optimum:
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
        scale = damped_root(precision, anchor.gradient)
        position, value, _, top = climb(
            partial(anchor, rule=rule), position, scale, _ITERATIONS, _CLOSE, np.inf
        )
        precision = target.information(position, rule, anchor.ordered)
        move = position - anchor.position
        # On a curved ridge a climb can stall, and then a short move is no sign of the top.
        if top and move @ precision @ move < _SETTLED**2 * len(move):
            break
    return Optimum(position, value, precision)


def _weighed(target: BlockPosterior, optima: list[Optimum], rule: Rule) -> list[Optimum]:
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
    kept, least = [best], best.log_weight - search.NEGLIGIBLE / target.share(rule)
    for each in others:
        if each.log_weight > least and not any(same(each, x) for x in kept):
            kept.append(each)
    return kept


def search_points(target: BlockPosterior) -> int:
    return target.structure.errors.search_points


def _listed(target: BlockPosterior, found: search.Optima, rule: Rule) -> list[Optimum]:
    pairs = zip(found.centres, found.values, strict=True)
    return _weighed(target, [_measured(target, *x, rule) for x in pairs if x[1] > -np.inf], rule)


def find_optima(target: BlockPosterior, generator: np.random.Generator) -> list[Optimum]:
    """Return the optima that matter, heaviest first, for `refine` to finish.

    Large data come in growing minibatches. Each can tell apart optima that the last could not.
    """
    rule, batch = Rule(search_points(target), blocks=MINIBATCH), MINIBATCH
    source = Source(make_key(int(generator.integers(2**32))))
    optima = _listed(target, search.find_optima(_surface(target, rule), source)[0], rule)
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
            optima = _weighed(target, optima, rule)
        if exploring:
            root = inverse_root(target.share(rule) * optima[0].precision)
            best = search.Optima.about(optima[0].position[None], root)
            found = search.explore(_surface(target, rule), source.part(batch), best)
            optima = _weighed(target, optima + _listed(target, found, rule), rule)
    return optima


def choose_points(target: BlockPosterior, optimum: Optimum) -> tuple[int, float]:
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
