"""The variational fit without households. It grows where exact steps show it to be thin."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smnp_jax.model.integration.lattice import prime_near
from smnp_jax.samplers.approximate import check
from smnp_jax.samplers.approximate.likelihood import Anchor, BlockPosterior, Rule
from smnp_jax.samplers.approximate.mixture import (
    Evaluate,
    Labels,
    Mixture,
    Points,
    batch_size,
    improve,
)
from smnp_jax.samplers.approximate.optima import (
    MINIBATCH,
    Optimum,
    choose_points,
    find_optima,
    inverse_root,
    refine,
    search_points,
)
from smnp_jax.samplers.approximate.ridges import Bend
from smnp_jax.samplers.running.threads import in_threads

Report = Callable[[str, float], None]
_FIRST_COMPONENTS = 4  # for SMNP, whose posterior bends around δ = 0
_ADDED, _GROWTHS = 3, 2  # components at a time, and how many times
_MOST_COMPONENTS = _FIRST_COMPONENTS + _ADDED * _GROWTHS
# Of exact steps that escape: twice a perfect fit's. On ketchup, 3% went with a mean 0.4 sd off.
_GROW_FROM = 0.02
# Bold rounds, and then ones that average the noise away. Anchors move between the two.
RATES = [0.7] * 4, [0.5, 0.4, 0.3, 0.2]
_BEND_RATES = [1.0, 1.0], [0.5]
_BUDGET = 1.5e10  # normal CDFs for each fit of the mixture: two core-minutes
_FEWEST_DRAWS = 40  # of a component in a round
_FEWEST_CHECKED, MOST_CHECKED = 6, 100
_STREAMS = 4  # of lattice shifts or minibatches, each of which costs its anchor an evaluation
_ROUGHER = 8  # an anchor's points over a rough evaluation's, at most
# Of the cases, in a minibatch. On an eighth, its noisy curvature doubled the misfit of the normal
# at the optimum, which so many cases make nearly right.
_LEAST_SHARE = 0.2
_PINNED = 1e4  # the precision that holds the factors from turning


class Fitted(NamedTuple):
    """A position is `bend` of a draw from `mixture`."""

    mixture: Mixture
    bend: Bend
    check: check.Check
    rule: Rule


def _first_mixture(
    optima: list[Optimum], count: int, skews: int, generator: np.random.Generator
) -> Mixture:
    """Start at the optima, and scatter any further components in skewness about the best."""
    means, roots = [x.position for x in optima], [inverse_root(x.precision) for x in optima]
    covariance = roots[0] @ roots[0].T
    along = covariance[:, :skews] @ np.linalg.inv(np.linalg.cholesky(covariance[:skews, :skews])).T
    for _ in range(count - len(optima) if skews else 0):
        means.append(means[0] + along @ generator.normal(size=skews))
        roots.append(roots[0])
    return Mixture(np.full(len(means), 1 / len(means)), np.array(means), np.array(roots))


class _Fitter:
    """The mixture and the bend so far, with an anchor for each component."""

    def __init__(self, target: BlockPosterior, generator: np.random.Generator) -> None:
        self.target, self.generator, coordinates = target, generator, target.structure.coordinates
        optima = find_optima(target, generator)
        self.points, self.integration = choose_points(target, optima[0])
        best = refine(target, optima[0], self.points)
        self.optimum = best.position
        self.turns = coordinates.errors.rotations(best.position)
        best = best._replace(precision=best.precision + _PINNED * self.turns.T @ self.turns)
        self.bend = Bend.flat(*coordinates.errors.ridges(target.size), best.position)
        self.rough = Rule(
            prime_near(max(self.points / _ROUGHER, search_points(target))), blocks=MINIBATCH
        )
        # A component's share of the budget, which sets how many there can be.
        each = target.cost(self.rough) * batch_size(target.size) * sum(map(len, RATES))
        self.improvable = target.share(self.rough) >= _LEAST_SHARE
        self.most = int(np.clip(_BUDGET / each, 1, _MOST_COMPONENTS)) if self.improvable else 1
        self.batch = max(int(batch_size(target.size) * min(_BUDGET / each, 1)), _FEWEST_DRAWS)
        skews = 0 if len(self.bend.lifts) or len(self.turns) else coordinates.skewness_size
        # One bend cannot serve two optima, so factors keep to the best.
        count = 1 if len(self.bend.lifts) or len(self.turns) else self.most
        weights = np.exp([x.log_weight - optima[0].log_weight for x in optima])
        self.omitted = float(weights[count:].sum() / weights.sum())
        optima = [best, *optima[1:count]]
        self.mixture = _first_mixture(optima, min(self.most, _FIRST_COMPONENTS), skews, generator)
        self.anchors: list[Anchor] = []

    def _anchor(self) -> None:
        """Anchor at the components' means, unless there is one and that would cost too much."""
        self.mixture = self.mixture.pruned()
        dear = self.target.cost(Rule(self.points)) > _BUDGET / 10
        points = prime_near(self.points * (1 if len(self.mixture.weights) == 1 else 4))
        if not (dear and len(self.anchors) == len(self.mixture.weights) == 1):
            self.anchors = in_threads(
                lambda x: Anchor(self.target, x, points), self.bend(self.mixture.means)
            )

    def evaluator(self, rule: Rule, streams: int = _STREAMS) -> Evaluate:
        """Evaluate positions under new streams. Mirrored pairs share one, so its error cancels."""
        first = int(self.generator.integers(2**30))

        def evaluate(positions: Points, labels: Labels) -> tuple[np.ndarray, Points]:
            def one(index: int) -> tuple[float, np.ndarray]:
                own = rule._replace(stream=first + index // 2 % streams)
                return self.anchors[labels[index]](positions[index], own)

            values, gradients = map(
                np.array, zip(*in_threads(one, range(len(labels))), strict=True)
            )
            turned = (positions - self.bend.centre) @ self.turns.T
            pull = _PINNED * turned
            return values - (pull * turned).sum(axis=1) / 2, gradients - pull @ self.turns

        return evaluate

    def fit(self, report: Callable[[float], None]) -> None:
        done = 0
        for rates, bend_rates in zip(RATES, _BEND_RATES, strict=True):
            self._anchor()
            for rate in bend_rates if len(self.bend.lifts) else ():
                self.bend, self.mixture = self.bend.improved(
                    self.mixture, self.evaluator(self.rough), self.generator, rate
                )
            for rate in rates if self.improvable else ():
                report((done := done + 1) / sum(map(len, RATES)))
                evaluate = self.bend.straightened(
                    self.evaluator(self.rough, 1 + self.batch // _FEWEST_DRAWS)
                )
                self.mixture = improve(self.mixture, evaluate, self.generator, rate, self.batch)

    def escape(self) -> check.Escape | None:
        """Take exact steps, unless that would cost too much. A minibatch would not do for them."""
        rule = self.rough._replace(blocks=None)
        if self.target.cost(rule) * check.PROBES * check.PROBE_GRADIENTS > _BUDGET:
            return None
        return check.escape(
            self.mixture, self.bend.straightened(self.evaluator(rule)), self.generator
        )

    def misfit_and_width(self) -> tuple[float, float]:
        rule = Rule(prime_near(max(self.points / 2, self.rough.points)))
        count = int(np.clip(_BUDGET / 4 / self.target.cost(rule), _FEWEST_CHECKED, MOST_CHECKED))
        evaluate = self.bend.straightened(self.evaluator(rule, 1))
        misfit, typical = check.misfit(self.mixture, evaluate, self.generator, count)
        peak = self.target(self.optimum, Rule(prime_near(2 * self.points)))[0]
        return misfit, check.width(peak, typical, self.target.size)


def fit_pooled(target: BlockPosterior, generator: np.random.Generator, report: Report) -> Fitted:
    report("Searching", 0.05)
    fitter = _Fitter(target, generator)
    for growth in range(1 + _GROWTHS):
        # The bar's first half is for the first fit, since most need no other.
        left = 0.5**growth
        fitter.fit(lambda done, left=left: report("Fitting", 1 - left * (0.9 - 0.4 * done)))  # type: ignore[misc]
        report("Checking", 1 - left / 2)
        escape, room = fitter.escape(), min(fitter.most - len(fitter.mixture.weights), _ADDED)
        if escape is None or escape.share < _GROW_FROM or room < 1 or growth == _GROWTHS:
            break
        fitter.mixture = fitter.mixture.grown(
            escape.points, escape.labels, room, min(2 * escape.share, 0.5)
        )
    (misfit, width), steps = fitter.misfit_and_width(), escape[:2] if escape else (0.0, 0.0)
    found = check.Check(misfit, steps[0], fitter.integration, 0, fitter.omitted, steps[1], width)
    return Fitted(fitter.mixture, fitter.bend, found, Rule(fitter.points))
