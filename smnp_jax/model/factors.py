"""A covariance of low rank plus a diagonal, for many alternatives.

All J + 1 utilities are μⱼ + λⱼ'f + δⱼw + σⱼeⱼ, with q standard normal factors f, so skewness is one
more factor. Only differences matter, so λ and δ sum to zero over the alternatives, and so does
log(σ√2), which fixes the scale. A position holds, in an orthonormal basis of such vectors,

    δ (SMNP only), each factor's λ, and log σ; and then b, the mean utilities and the slopes.

Reordering the alternatives only rotates that basis.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smnp_jax.model.design import Layout
from smnp_jax.model.parameters import HALF_NORMAL_MEAN, Parameters

_START_LOADING = 0.3  # zero loadings are a saddle
_START_SKEW = 1.0
_SD = math.sqrt(1 - HALF_NORMAL_MEAN**2)  # of a half-normal variable


class Factors(NamedTuple):
    """The errors of all alternatives, the base too. MNP has a skew of zero."""

    loadings: Float[Array, "J+1 q"]
    skew: Float[Array, " J+1"]
    sd: Float[Array, " J+1"]


def zero_sum_basis(size: int) -> Float[np.ndarray, "J+1 J"]:
    """Return Helmert's contrasts among `size` + 1 alternatives."""
    basis = np.triu(np.ones((size + 1, size))) - np.eye(size + 1, size, -1) * np.arange(1, size + 1)
    return basis / np.linalg.norm(basis, axis=0)


class FactorCoordinates(NamedTuple):
    """The map from positions to θ. It is many to one, since the factors can be rotated."""

    layout: Layout
    skewed: bool
    rank: int

    @property
    def skewness_size(self) -> int:
        return self.layout.dimension * self.skewed

    @property
    def shape_size(self) -> int:
        return self.skewness_size + self.layout.dimension * (self.rank + 1)

    @property
    def size(self) -> int:
        return self.shape_size + self.layout.coefficients

    def coefficients(self, position: Float[Array, " D"]) -> Float[Array, " k"]:
        return position[self.shape_size :]

    def columns(self, position: Float[Array, " D"]) -> Float[Array, "q+2 J"]:
        """Return δ, each λ and log σ, in the basis."""
        shape = position[: self.shape_size].reshape(-1, self.layout.dimension)
        return shape if self.skewed else jnp.pad(shape, ((1, 0), (0, 0)))

    def factors(self, position: Float[Array, " D"]) -> tuple[Float[Array, " k"], Factors]:
        """Return β and the errors, scaled so that Σ₁₁ = 1."""
        full = zero_sum_basis(self.layout.dimension) @ self.columns(position).T
        errors = Factors(full[:, 1:-1], full[:, 0], jnp.exp(full[:, -1]) / math.sqrt(2))
        first = ((full[0, :-1] - full[-1, :-1]) ** 2).sum() + errors.sd[0] ** 2 + errors.sd[-1] ** 2
        beta, scale = self.coefficients(position), first**-0.5
        if self.layout.intercept:
            lift = HALF_NORMAL_MEAN * (errors.skew[:-1] - errors.skew[-1])
            beta -= jnp.pad(lift, (0, len(beta) - len(lift)))
        return scale * beta, Factors(*(scale * x for x in errors))

    def parameters(self, position: Float[Array, " D"]) -> tuple[Parameters, Float[Array, ""]]:
        """Return θ. There is no Jacobian, since the prior is on the position itself."""
        beta, (loadings, skew, sd) = self.factors(position)
        relative = loadings[:-1] - loadings[-1]
        sigma_u = relative @ relative.T + jnp.diag(sd[:-1] ** 2) + sd[-1] ** 2
        return Parameters.from_sigma_u(beta, skew[:-1] - skew[-1], sigma_u), jnp.zeros(())

    def equicorrelated(self) -> Float[Array, " D"]:
        """Return a position near independence."""
        loadings = _START_LOADING * np.eye(self.rank, self.layout.dimension).ravel()
        after = self.size - self.skewness_size - len(loadings)
        return jnp.pad(loadings, (self.skewness_size, after))

    def with_skewness(
        self, position: Float[Array, " D"], delta: Float[Array, " J"]
    ) -> Float[Array, " D"]:
        skew = delta @ zero_sum_basis(self.layout.dimension)[:-1]
        return position.at[: self.skewness_size].set(skew[: self.skewness_size])

    def skewed_towards(
        self, position: Float[Array, " D"], directions: Float[Array, "S J"]
    ) -> Float[Array, "1+S D"]:
        skews = directions @ zero_sum_basis(self.layout.dimension)[:-1]
        skews = jnp.pad(
            _START_SKEW * skews / jnp.linalg.norm(skews, axis=1, keepdims=True), ((1, 0), (0, 0))
        )
        return jnp.tile(position, (len(skews), 1)).at[:, : self.skewness_size].set(skews)

    def rivals(self, position: Float[np.ndarray, " D"]) -> list[Float[np.ndarray, " D"]]:
        """Return positions that fit alike, with the skew on either tail of a source of spread.

        That is itself, each factor, or the own error of the alternative that has the widest.
        """
        if not self.skewed:
            return []
        size, basis = self.layout.dimension, zero_sum_basis(self.layout.dimension)
        columns = position[: self.shape_size].reshape(-1, size)
        swapped = []
        for factor in range(1 + self.rank):
            swapped.append(other := columns.copy())
            other[factor] = _SD * columns[0]
            other[0] = columns[factor] / (_SD if factor else 1)
        logs = basis @ columns[-1]
        swapped.append(other := columns.copy())
        other[0] = basis[logs.argmax()] * np.sqrt(np.expm1(2 * logs.max()) / 2) / _SD
        other[-1] -= basis[logs.argmax()] * logs.max()
        found = [np.append(x, position[self.shape_size :]) for x in swapped]
        return found[1:] + [np.append(-x[:size], x[size:]) for x in found]

    def rotations(self, position: Float[np.ndarray, " D"]) -> Float[np.ndarray, "pairs D"]:
        """Return the directions in which the factors turn, and nothing else changes."""
        size, first = self.layout.dimension, self.skewness_size
        loadings = position[first : first + self.rank * size].reshape(self.rank, size)
        pairs = np.transpose(np.triu_indices(self.rank, 1))
        turns = np.zeros((len(pairs), self.rank, size))
        for turn, (i, j) in zip(turns, pairs, strict=True):
            turn[i], turn[j] = loadings[j], -loadings[i]
        flat = turns.reshape(len(pairs), self.rank * size)
        flat /= np.linalg.norm(flat, axis=1, keepdims=True) + 1e-300
        return np.pad(flat, ((0, 0), (first, self.size - first - flat.shape[1])))

    def ridges(self) -> tuple[Float[np.ndarray, "J+1 A D"], Float[np.ndarray, "J+1 D"]]:
        """Return each alternative's own errors, and the direction that raises its mean utility.

        Without intercepts there is no such direction, and both are empty.
        """
        size, count = self.layout.dimension, self.shape_size // self.layout.dimension
        axes = np.kron(np.eye(count), zero_sum_basis(size)).reshape(count, size + 1, -1)
        axes = np.pad(axes.swapaxes(0, 1), ((0, 0), (0, 0), (0, self.layout.coefficients)))
        own = np.eye(size, self.size, self.shape_size)
        kept = (size + 1) * self.layout.intercept
        return axes[:kept], np.vstack([own, -own.sum(axis=0)])[:kept]
