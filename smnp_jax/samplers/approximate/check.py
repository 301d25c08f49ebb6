"""Whether an approximation can be trusted.

Importance weights only see where the approximation already is, and can miss a whole arm of the
posterior. So draws are also moved by exact HMC, which leaves a right approximation as it is, and
carries a wrong one's draws off to where it has no mass.
"""

from typing import Any, NamedTuple

import numpy as np

from smnp_jax.model.posterior.base import Point
from smnp_jax.model.small import host
from smnp_jax.samplers import hmc
from smnp_jax.samplers.approximate.mixture import Evaluate, Labels, Mixture, Points
from smnp_jax.samplers.approximate.optima import MOST_INTEGRATION_ERROR

PROBES, PROBE_GRADIENTS = 48, 24  # draws that are moved, and the gradients spent on each
_LEAPFROG_STEPS = 6
_STEP = 0.75  # times D^(-1/4), so that a path is about two sds long
_OUTSKIRTS = 0.01  # of the approximation's own mass
MOST_MISFIT, MOST_ESCAPED = 0.5, 0.1
MOST_HOUSEHOLD_MISFIT = 0.02  # errors add up over the households, so each one's must be small
_MOST_DRIFT = 0.25  # in sds. So few steps go only part of the way to the posterior.
_LOOSER_HOUSEHOLDS = 0.1  # shares hardly feel the error in the households' spread
_WIDTHS = 0.75, 1.5  # of predictions' intervals, over the right ones
_ALWAYS = {"integration": 2 * MOST_INTEGRATION_ERROR, "omitted": MOST_ESCAPED}
_TEXTS = {
    "misfit": "its shape is off by {:.2f} (the limit is {:g})",
    "escaped": "{:.0%} of exact steps leave it (the limit is {:.0%})",
    "drift": "exact steps move a mean by {:.2f} sd (the limit is {:g})",
    "integration": "integration error moves it by {:.2f} sd (the limit is {:g})",
    "households": "the households' own posteriors are off by {:.3f} (the limit is {:g})",
    "conditional": "with households, its intervals for the errors' parameters are too narrow",
    "skewed": "with skewness, a fit may be poor though every figure of this check is in bounds",
    "omitted": "{:.0%} of the posterior lies at other optima (the limit is {:.0%})",
}


class Check(NamedTuple):
    """What was measured. A figure that does not apply, or costs too much, is zero.

    Attributes:
        misfit: The typical squared gap between the posterior's gradient and the approximation's,
            for each dimension, in the approximation's sds.
        escaped: The share of HMC's draws that lie in the approximation's outermost 1%.
        integration: How far the lattice's error moves the estimates, in sds.
        households: The misfit of the households' own normal approximations.
        omitted: The posterior's share at optima that were found, but are not covered.
        drift: How far HMC moves the worst coordinate's mean, in sds.
        conditional: One if the errors' shape was fitted given the households' latents. Its
            intervals are then about half as wide as they should be, whatever else is found.
        skewed: One if it has skewness. A thin arm of such a posterior often goes unseen, and
            decides an interval's end. `benchmarks/verdicts.py` counts how often.
        width: How far the draws' predictions lie from the best fit's, over how far a posterior's
            would. No trade-off between parameters affects it. It is NaN if it was not measured.
    """

    misfit: float
    escaped: float = 0.0
    integration: float = 0.0
    households: float = 0.0
    omitted: float = 0.0
    drift: float = 0.0
    width: float = np.nan
    conditional: float = 0.0
    skewed: float = 0.0

    def _failures(self, limits: dict[str, float]) -> list[str]:
        """A figure that could not be computed fails."""
        found = ((name, getattr(self, name), limit) for name, limit in limits.items())
        return [_TEXTS[name].format(x, limit) for name, x, limit in found if not x <= limit]

    @property
    def failures(self) -> list[str]:
        """Say why the parameters cannot be relied on, if they cannot."""
        shape = {
            "misfit": MOST_MISFIT,
            "escaped": MOST_ESCAPED,
            "drift": _MOST_DRIFT,
            "conditional": 0,
            "skewed": 0,
        }
        return self._failures(shape | _ALWAYS | {"households": MOST_HOUSEHOLD_MISFIT})

    @property
    def prediction_failures(self) -> list[str]:
        """Say the same of shares and elasticities, which are right if the parameters are."""
        if not self._replace(skewed=0).failures:
            return []
        found = self._failures(_ALWAYS | {"households": _LOOSER_HOUSEHOLDS})
        if np.isnan(self.width):
            return found + self._failures({"misfit": MOST_MISFIT, "escaped": MOST_ESCAPED})
        text = "their intervals are about {:.1f} times as wide as they should be"
        return found + [text.format(self.width)] * (not _WIDTHS[0] <= self.width <= _WIDTHS[1])


def misfit(
    mixture: Mixture, evaluate: Evaluate, generator: np.random.Generator, count: int
) -> tuple[float, float]:
    """Return the misfit, and the draws' mean log density."""
    points, labels = mixture.draw(generator, count)
    values, gradients = evaluate(points, labels)
    residuals = gradients - mixture.log_density(points)[1]
    each = [np.mean((x @ mixture.roots[m]) ** 2) for x, m in zip(residuals, labels, strict=True)]
    return float(np.median(each)), float(values.mean())


def width(peak: float, typical: float, dimension: int) -> float:
    """Return `Check.width`, from the log density at the optimum and its mean over the draws.

    That gap is half the squared distance between their predictions, in sampling errors. A
    posterior's own draws leave a half for each dimension.
    """
    return float(np.sqrt(max(2 * (peak - typical) / dimension, 0)))


class Escape(NamedTuple):
    """The share of HMC's draws in the outskirts, the drift of them all, and those that escaped."""

    share: float
    drift: float
    points: Points
    labels: Labels


def escape(mixture: Mixture, evaluate: Evaluate, generator: np.random.Generator) -> Escape:
    """Move some draws by HMC, each with its own component as the metric, and see where they end.

    They come in mirrored pairs, whose chance movements cancel in the mean.
    """

    def paired(values: np.ndarray, sign: int = 1) -> np.ndarray:
        return np.stack([values, sign * values], axis=1).reshape(-1, *values.shape[1:])

    pairs, dimension = PROBES // 2, mixture.means.shape[1]
    places = (np.arange(pairs) + generator.random()) / pairs * mixture.weights.sum()
    labels = paired(np.searchsorted(np.cumsum(mixture.weights), places))
    z = paired(generator.normal(size=(pairs, dimension, 1)), -1)
    points = mixture.means[labels] + (mixture.roots[labels] @ z)[..., 0]
    roots, ends = mixture.roots[labels], []

    def probed(point: Point) -> tuple[Any, ...]:
        return point.position, *evaluate(point.position, labels)  # type: ignore[arg-type]

    values, gradients = evaluate(points, labels)
    for _ in range(PROBE_GRADIENTS // _LEAPFROG_STEPS):
        size = _STEP * points.shape[1] ** -0.25 * paired(generator.uniform(0.3, 1, (pairs, 1)))
        first = host(paired(generator.normal(size=(pairs, dimension)), -1))
        (moved, heights, slopes), (momentum, _) = hmc.leapfrog(
            probed,
            lambda x: (Point(host(x[0])), Point(host(x[2]))),
            (points, values, gradients),
            Point(first),
            hmc.Path(_LEAPFROG_STEPS, host(roots), host(size)),
        )
        with np.errstate(invalid="ignore"):
            gain = heights - values + hmc.kinetic(first) - hmc.kinetic(momentum)
        taken = np.log(paired(generator.random(pairs))) < gain
        points, gradients = (
            np.where(taken[:, None], x, y) for x, y in ((moved, points), (slopes, gradients))
        )
        values = np.where(taken, heights, values)
        ends.append(points)
    own = mixture.draw(generator, 2000)[0]
    edge = np.quantile(mixture.log_density(own)[0], _OUTSKIRTS)
    points, labels = np.concatenate(ends[1:]), np.tile(labels, len(ends) - 1)
    outside = mixture.log_density(points)[0] < edge
    drift = np.abs(points.mean(axis=0) - own.mean(axis=0)) / own.std(axis=0)
    return Escape(float(outside.mean()), float(drift.max()), points[outside], labels[outside])
