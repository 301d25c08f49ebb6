"""Whether an approximation can be trusted.

Importance weights only see where the approximation already is, and can miss a whole arm of the
posterior. So draws are also moved by exact HMC, which leaves a right approximation as it is, and
carries a wrong one's draws off to where it has no mass.
"""

from typing import NamedTuple

import numpy as np

from smnp_jax.approximation.mixture import Evaluate, Labels, Mixture, Points
from smnp_jax.approximation.optima import MOST_INTEGRATION_ERROR

PROBES, PROBE_GRADIENTS = 48, 24  # draws that are moved, and the gradients spent on each
_LEAPFROG_STEPS = 6
_STEP = 0.75  # times D^(-1/4), so that a path is about two sds long
_OUTSKIRTS = 0.01  # of the approximation's own mass
MOST_MISFIT, MOST_ESCAPED = 0.5, 0.1
MOST_HOUSEHOLD_MISFIT = 0.02  # errors add up over the households, so each one's must be small


class Check(NamedTuple):
    """What was measured. A figure that does not apply, or costs too much, is zero.

    Attributes:
        misfit: The typical squared gap between the posterior's gradient and the approximation's,
            for each dimension, in the approximation's sds.
        escaped: The share of HMC's draws that lie in the approximation's outermost 1%.
        integration: How far the lattice's error moves the estimates, in sds.
        households: The misfit of the households' own normal approximations.
        omitted: The posterior's share at optima that were found, but are not covered.
    """

    misfit: float
    escaped: float = 0.0
    integration: float = 0.0
    households: float = 0.0
    omitted: float = 0.0

    @property
    def failures(self) -> list[str]:
        """Say what is wrong. A figure that could not be computed fails."""
        limits = (
            MOST_MISFIT,
            MOST_ESCAPED,
            2 * MOST_INTEGRATION_ERROR,
            MOST_HOUSEHOLD_MISFIT,
            MOST_ESCAPED,
        )
        texts = (
            "its shape is off by {:.2f} (the limit is {:g})",
            "{:.0%} of exact steps leave it (the limit is {:.0%})",
            "integration error moves it by {:.2f} sd (the limit is {:g})",
            "the households' own posteriors are off by {:.3f} (the limit is {:g})",
            "{:.0%} of the posterior lies at other optima (the limit is {:.0%})",
        )
        checks = zip(texts, self, limits, strict=True)
        return [text.format(value, limit) for text, value, limit in checks if not value <= limit]


def misfit(
    mixture: Mixture, evaluate: Evaluate, generator: np.random.Generator, count: int
) -> float:
    points, labels = mixture.draw(generator, count)
    residuals = evaluate(points, labels)[1] - mixture.log_density(points)[1]
    return float(
        np.median(
            [np.mean((x @ mixture.roots[m]) ** 2) for x, m in zip(residuals, labels, strict=True)]
        )
    )


class Escape(NamedTuple):
    """The share of HMC's draws in the approximation's outskirts, and which those are."""

    share: float
    points: Points
    labels: Labels


def escape(mixture: Mixture, evaluate: Evaluate, generator: np.random.Generator) -> Escape:
    """Move some draws by HMC, each with its own component as the metric, and see where they end."""
    points, labels = mixture.draw(generator, PROBES)
    roots, ends = mixture.roots[labels], []
    values, gradients = evaluate(points, labels)
    for _ in range(PROBE_GRADIENTS // _LEAPFROG_STEPS):
        size = _STEP * points.shape[1] ** -0.25 * generator.uniform(0.3, 1, (PROBES, 1))
        first = generator.normal(size=points.shape)
        momentum, moved, slopes = first, points, gradients
        for _ in range(_LEAPFROG_STEPS):
            momentum = momentum + size / 2 * (slopes[:, None] @ roots)[:, 0]
            moved = moved + size * (roots @ momentum[..., None])[..., 0]
            heights, slopes = evaluate(moved, labels)
            momentum = momentum + size / 2 * (slopes[:, None] @ roots)[:, 0]
        with np.errstate(invalid="ignore"):
            gain = heights - values + 0.5 * (first**2 - momentum**2).sum(axis=1)
        taken = np.log(generator.random(PROBES)) < gain
        points, gradients = (
            np.where(taken[:, None], x, y) for x, y in ((moved, points), (slopes, gradients))
        )
        values = np.where(taken, heights, values)
        ends.append(points)
    edge = np.quantile(mixture.log_density(mixture.draw(generator, 2000)[0])[0], _OUTSKIRTS)
    points, labels = np.concatenate(ends[1:]), np.tile(labels, len(ends) - 1)
    outside = mixture.log_density(points)[0] < edge
    return Escape(float(outside.mean()), points[outside], labels[outside])
