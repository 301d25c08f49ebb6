"""The posterior's optima, by L-BFGS in the metric of the scores' outer product."""

from typing import NamedTuple

import numpy as np

from smnp_jax.approximation.likelihood import Likelihood, Matrix, Rule, Vector
from smnp_jax.sampling.threads import in_threads

_POINTS = 13  # enough to find and to rank the optima
_FIRST_BATCH, _GROWTH = 2**14, 4  # cases in the first minibatch, and the ratio to the next
_RESTARTS, _ITERATIONS = 6, 20  # new metrics, and steps under each
_CLOSE = 0.05  # the gain in log density that a full Newton step would still bring
_MOST_STARTS = 12
_RANDOM_SHAPES, _SHAPE_SPREAD = 2, 0.5  # weakly identified correlations can have several optima
_SAME = 3.0  # optima nearer than this many sds are one
_NEGLIGIBLE = 7.0  # in log weight, as for the exact sampler
_SIZES = (13, 31, 61, 127, 251, 509)
MOST_INTEGRATION_ERROR = 0.15  # in posterior sds, as a root mean square over the parameters
_AFFORDABLE = 4e9  # CDFs in one evaluation, beyond which the lattice grows no more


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


def maximise(
    target: Likelihood,
    position: Vector,
    rule: Rule,
    prior: float = 1.0,
    restarts: int = _RESTARTS,
    close: float = _CLOSE,
) -> Optimum:
    from scipy.optimize import minimize  # slow to import

    # A minibatch's optimum is only as near the truth as its own sds.
    close, few = (
        close / rule.share,
        rule._replace(share=min(rule.share, 4 * _FIRST_BATCH / target.cases)),
    )
    for _ in range(restarts):
        precision = target.information(position, few)
        root, start = inverse_root(precision), position
        values: list[float] = []

        def loss(
            z: Vector, root: Matrix = root, start: Vector = start, values: list[float] = values
        ) -> tuple[float, Vector]:
            value, gradient = target(start + root @ z, rule, prior)
            values.append(value)
            return min(values[0] - value, 1e12), -gradient @ root

        options = {
            "maxfun": _ITERATIONS,
            "ftol": 0,
            "gtol": (close / len(start)) ** 0.5,
            "maxls": 4,
        }
        found = minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=options)
        position = start + root @ found.x
        if -found.fun < 4 * close or found.jac @ found.jac / 2 < close:
            break
    return Optimum(position, values[0] - found.fun, precision)


def _distinct(optima: list[Optimum]) -> list[Optimum]:
    kept: list[Optimum] = []
    for each in sorted(optima, key=lambda x: -x.log_weight):
        gaps = [(x := each.position - other.position) @ other.precision @ x for other in kept]
        if not kept or (
            min(gaps) > _SAME**2 and each.log_weight > kept[0].log_weight - _NEGLIGIBLE
        ):
            kept.append(each)
    return kept


def find_optima(target: Likelihood, generator: np.random.Generator) -> list[Optimum]:
    """Return the optima that matter, heaviest first. Large data come in growing minibatches."""
    coordinates = target.structure.coordinates
    rule = Rule(_POINTS, share=min(_FIRST_BATCH / target.cases, 1))
    shape = np.arange(target.size) < coordinates.shape_size
    nudge = 0.1 * shape * generator.normal(size=target.size)
    first = maximise(target, np.asarray(coordinates.equicorrelated()) + nudge, rule)
    starts = coordinates.rivals(first.position)
    if len(starts) > _MOST_STARTS:
        starts = sorted(starts, key=lambda x: -target(x, rule)[0])[: _MOST_STARTS // 2]
    elif not target.structure.factors and shape.any():
        noise = _SHAPE_SPREAD * generator.normal(size=(_RANDOM_SHAPES, target.size))
        starts += list(np.where(shape, noise, first.position))
    optima = [first, *in_threads(lambda x: maximise(target, x, rule, restarts=3), starts)]
    # Turned or reflected factors are the same fit, so only the best of theirs is kept.
    optima = [max(optima, key=lambda x: x.value)] if target.structure.factors else _distinct(optima)
    while rule.share < 1:
        rule = rule._replace(share=min(_GROWTH * rule.share, 1))
        optima = _distinct([maximise(target, x.position, rule, restarts=2) for x in optima[:2]])
    return optima


def choose_points(target: Likelihood, optimum: Optimum) -> tuple[int, float]:
    """Return a lattice's size, and how far its error moves the optimum, in sds."""
    root = inverse_root(optimum.precision)
    for points in _SIZES:
        one, other = (target(optimum.position, Rule(x, x))[1] for x in (points, 2 * points + 1))
        error = float(np.sqrt(np.mean(((one - other) @ root) ** 2)))
        if error <= MOST_INTEGRATION_ERROR or target.cost(4 * points) > _AFFORDABLE:
            break
    return points, error
