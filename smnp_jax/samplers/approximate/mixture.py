"""A mixture of normals, fitted by natural-gradient variational inference.

Each component follows the posterior times its own share of the mixture, so that the components
spread out over a posterior that bends. By Stein's identity, the regression of that log density's
gradient on the draws gives the component's new precision.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from smnp_jax.samplers.climbing import Matrix, Vector

Points = Float[np.ndarray, "n D"]
Labels = Int[np.ndarray, " n"]  # the component that each point came from
Evaluate = Callable[[Points, Labels], tuple[Float[np.ndarray, " n"], Points]]
_LEAST_CHANGE, _MOST_CHANGE = 0.5, 3.0  # of a precision in one round, along any direction
_LONGEST_MOVE = 2.0  # of a mean in one round, in sds
_TAMED = 4  # times the median length of a residual
_HOPEFUL_WEIGHT = 0.02  # no round leaves a component less, so that a new one can find its place
_LEAST_WEIGHT = 0.005  # a lighter component is dropped


class Mixture(NamedTuple):
    weights: Float[np.ndarray, " M"]
    means: Float[np.ndarray, "M D"]
    roots: Float[np.ndarray, "M D D"]

    def _parts(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return each component's log density (M, n) and its gradient (M, n, D)."""
        inverses = np.linalg.inv(self.roots)
        z = (points - self.means[:, None]) @ inverses.mT
        return -0.5 * (z**2).sum(axis=2) - np.linalg.slogdet(self.roots)[1][:, None], -z @ inverses

    def log_density(self, points: Points) -> tuple[Float[np.ndarray, " n"], Points]:
        """Return it up to a constant, with its gradient."""
        logs, slopes = self._parts(points)
        total = np.logaddexp.reduce(logs := logs + np.log(self.weights)[:, None])
        return total, (np.exp(logs - total)[..., None] * slopes).sum(axis=0)

    def draw(self, generator: np.random.Generator, count: int) -> tuple[Points, Labels]:
        labels = generator.choice(len(self.weights), count, p=self.weights)
        points = generator.normal(size=(count, self.means.shape[1]))
        for label, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            points[labels == label] = mean + points[labels == label] @ root.T
        return points, labels

    def pruned(self) -> "Mixture":
        kept = self.weights > _LEAST_WEIGHT
        return Mixture(
            self.weights[kept] / self.weights[kept].sum(), self.means[kept], self.roots[kept]
        )

    def grown(self, points: Points, labels: Labels, count: int, weight: float) -> "Mixture":
        """Add up to `count` components, of `weight` in all, each at the point least covered yet."""
        mixture, count = self, min(count, len(points))
        for _ in range(count):
            new = mixture.log_density(points)[0].argmin()
            mixture = Mixture(
                np.append(mixture.weights * (1 - weight / count), weight / count),
                np.vstack([mixture.means, points[new]]),
                np.concatenate([mixture.roots, self.roots[labels[new], None]]),
            )
        return mixture


def batch_size(dimension: int) -> int:
    """Return the draws of a component in a round: mirrored pairs, more of them than dimensions."""
    return 2 * (dimension + 4)


def tamed(residuals: Points) -> Points:
    """Shorten the longest, since one draw in a sharp corner must not decide a round."""
    lengths = np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-300
    return residuals * np.minimum(_TAMED * np.median(lengths) / lengths, 1)


def _updated(
    mean: Vector, root: Matrix, z: Points, residuals: Points, rate: float
) -> tuple[Vector, Matrix]:
    """`residuals` are the whitened gradients of the log posterior less the mixture's."""
    residuals = tamed(residuals)
    slopes = np.linalg.solve(z.T @ z + 2 * np.eye(len(mean)), z.T @ residuals)
    values, vectors = np.linalg.eigh(np.eye(len(mean)) - rate * (slopes + slopes.T) / 2)
    shrink = vectors / np.sqrt(np.clip(values, _LEAST_CHANGE, _MOST_CHANGE))
    move = rate * residuals.mean(axis=0) @ shrink
    move *= min(_LONGEST_MOVE / max(np.abs(move).max(), 1e-300), 1)
    return mean + root @ shrink @ move, root @ shrink @ vectors.T


def improve(
    mixture: Mixture,
    evaluate: Evaluate,
    generator: np.random.Generator,
    rate: float,
    batch: int | None = None,
) -> Mixture:
    """Make one round, which goes `rate` of the way to what its draws suggest."""
    count, size = mixture.means.shape
    half = generator.normal(size=(count, (batch or batch_size(size)) // 2, size))
    z = np.stack([half, -half], axis=2).reshape(count, -1, size)
    points = (mixture.means[:, None] + z @ mixture.roots.mT).reshape(-1, size)
    values, gradients = evaluate(points, np.repeat(np.arange(count), z.shape[1]))
    logs, slopes = mixture.log_density(points)
    gaps, residuals = (values - logs).reshape(count, -1), (gradients - slopes).reshape(z.shape)
    parts = zip(mixture.means, mixture.roots, z, residuals @ mixture.roots, strict=True)
    means, roots = map(
        np.array, zip(*(_updated(x, y, u, v, rate) for x, y, u, v in parts), strict=True)
    )
    gains = np.maximum(gaps, np.median(gaps, axis=1, keepdims=True) - 3 * size**0.5).mean(axis=1)
    weights = mixture.weights * np.exp(rate * np.maximum(np.nan_to_num(gains - gains.max()), -2))
    weights = np.maximum(weights / weights.sum(), _HOPEFUL_WEIGHT)
    return Mixture(weights / weights.sum(), means, roots)
