"""A change of variables that straightens the posterior of a factor model.

The data fix each alternative's share. A share rises with the spread of that alternative's utility,
which is quadratic in its loadings, so its mean utility must fall as they move either way. That
makes a thin curved ridge for each alternative, which no normal follows. The position is therefore

    x = y + Σⱼ (aⱼ' Wⱼ aⱼ) eⱼ

for a normal y, where aⱼ is the move in alternative j's errors, and eⱼ raises its mean utility.
The errors themselves stay put, so the Jacobian is one.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from smnp_jax.samplers.approximate.mixture import Evaluate, Labels, Mixture, Points, tamed
from smnp_jax.samplers.climbing import Vector

_PAIRS_A_TERM = 4  # mirrored pairs of draws for each distinct entry of a Wⱼ
_RIDGE = 0.02  # of the normal equations' diagonal


class Bend(NamedTuple):
    """`axes` gives the aⱼ of a move from `centre`, and `lifts` holds the eⱼ."""

    axes: Float[np.ndarray, "J+1 A D"]
    lifts: Float[np.ndarray, "J+1 D"]
    centre: Vector
    weights: Float[np.ndarray, "J+1 A A"]

    @classmethod
    def flat(cls, axes: np.ndarray, lifts: np.ndarray, centre: Vector) -> "Bend":
        return cls(axes, lifts, centre, np.zeros((*axes.shape[:2], axes.shape[1])))

    def _moves(self, steps: Points) -> Float[np.ndarray, "n J+1 A"]:
        return np.tensordot(steps, self.axes, (1, 2))

    def _halves(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return each aⱼ and Wⱼaⱼ."""
        moves = self._moves(points - self.centre)
        return moves, np.einsum("jab,njb->nja", self.weights, moves)

    def __call__(self, points: Points) -> Points:
        moves, weighted = self._halves(points)
        return points + (moves * weighted).sum(axis=2) @ self.lifts

    def straightened(self, evaluate: Evaluate) -> Evaluate:
        """Turn a density of x into that of y."""

        def of_y(points: Points, labels: Labels) -> tuple[np.ndarray, Points]:
            values, gradients = evaluate(self(points), labels)
            pulls = 2 * (gradients @ self.lifts.T)[..., None] * self._halves(points)[1]
            return values, gradients + np.tensordot(pulls, self.axes)

        return of_y

    def improved(
        self, mixture: Mixture, evaluate: Evaluate, generator: np.random.Generator, rate: float
    ) -> tuple["Bend", Mixture]:
        """Refit the Wⱼ to the gradient that the mixture leaves unexplained. `evaluate` is of x."""
        count = self.axes.shape[1]
        mean, inverse = mixture.means[0], np.linalg.inv(mixture.roots[0])
        half = generator.normal(size=(_PAIRS_A_TERM * count * (count + 1) // 2, len(mean)))
        steps = half @ mixture.roots[0].T
        points = mean + np.stack([steps, -steps], axis=1).reshape(-1, len(mean))
        gradients = self.straightened(evaluate)(points, np.zeros(len(points), int))[1]
        residuals = (gradients - mixture.log_density(points)[1]) @ mixture.roots[0]
        even, lifts = tamed((residuals[::2] + residuals[1::2]) / 2), self.lifts @ inverse.T
        change, level = _least_squares(self._moves(steps), lifts, even)
        # The change was measured about the mean. About the centre it has a value and a slope there,
        # which the mixture takes back.
        moves, weighted = (x[0] for x in self._replace(weights=rate * change)._halves(mean[None]))
        shear = -2 * self.lifts.T @ np.einsum("ja,jad->jd", weighted, self.axes)
        offset = (rate * level - (moves * weighted).sum(axis=1)) @ self.lifts
        means = mixture.means + offset + (mixture.means - mean) @ shear.T
        moved = mixture._replace(means=means, roots=mixture.roots + shear @ mixture.roots)
        return self._replace(weights=self.weights + rate * change), moved


def _least_squares(
    moves: Float[np.ndarray, "n J+1 A"], lifts: Float[np.ndarray, "J+1 D"], wanted: Points
) -> tuple[Float[np.ndarray, "J+1 A A"], Float[np.ndarray, " J+1"]]:
    """Return the Wⱼ and cⱼ for which Σⱼ (aⱼ'Wⱼaⱼ + cⱼ) liftsⱼ is nearest to `wanted`."""
    from scipy.sparse.linalg import LinearOperator, lsqr  # slow to import

    products = moves[..., None] * moves[..., None, :]
    centred = (products - products.mean(axis=0)).reshape(*moves.shape[:2], -1)
    scale = np.linalg.norm(centred, axis=0) * np.linalg.norm(lifts, axis=1, keepdims=True)
    centred /= scale
    operator = LinearOperator(
        (wanted.size, scale.size),
        lambda x: ((centred * x.reshape(scale.shape)).sum(axis=2) @ lifts).ravel(),
        lambda x: ((x.reshape(wanted.shape) @ lifts.T)[..., None] * centred).sum(axis=0).ravel(),
        dtype=float,
    )
    solved = lsqr(operator, wanted.ravel(), _RIDGE**0.5)[0].reshape(scale.shape) / scale
    weights = solved.reshape(products.shape[1:])
    level = np.linalg.lstsq(lifts.T, wanted.mean(axis=0), rcond=None)[0]
    return weights, level - (weights * products.mean(axis=0)).sum(axis=(1, 2))
