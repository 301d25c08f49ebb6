"""A covariance of low rank plus a diagonal, for many alternatives.

All J + 1 utilities are μⱼ + λⱼ'f + δⱼw + σⱼeⱼ, with q standard normal factors f, so skewness is one
more factor. Only differences matter, so λ and δ sum to zero over the alternatives, and so does
log(σ√2), which fixes the scale. A position holds, in an orthonormal basis of such vectors,

    δ (SMNP only), each factor's λ, and log σ; and then b, the mean utilities and the slopes.

Reordering the alternatives only rotates that basis.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smnp_jax.errors import InputError, require_count
from smnp_jax.model import flow
from smnp_jax.model.design import Layout
from smnp_jax.model.draws import Draws, Factors
from smnp_jax.model.error_terms.base import ErrorTerms, Position, Vector
from smnp_jax.model.error_terms.independent import IndependentErrors
from smnp_jax.model.error_terms.reporting import entry_names, entry_values
from smnp_jax.model.error_terms.sequential import in_turn
from smnp_jax.model.parameters import HALF_NORMAL_SD

_MOST_FACTORS = 8
_START_LOADING = 0.3  # zero loadings are a saddle
_LOADING_VARIANCE = 0.5  # over all factors: as much as an alternative's own error has
_LOG_SD_VARIANCE = 0.4**2  # own sds mostly within a factor of two of the typical one


def zero_sum_basis(size: int) -> Float[np.ndarray, "J+1 J"]:
    """Return Helmert's contrasts among `size` + 1 alternatives."""
    basis = np.triu(np.ones((size + 1, size))) - np.eye(size + 1, size, -1) * np.arange(1, size + 1)
    return basis / np.linalg.norm(basis, axis=0)


@dataclass(frozen=True)
class FactorErrors(IndependentErrors):
    """The map from positions to θ is many to one, since the factors can be rotated."""

    name: ClassVar[str] = "factors"
    quick: ClassVar[int | None] = 12  # beyond this, chains take hours

    rank: int

    @classmethod
    def of(cls, layout: Layout, skewed: bool, option: Any, alternatives: Sequence[str]) -> Self:
        require_count("factors", option)
        if option > (most := min(layout.dimension - 1, _MOST_FACTORS)):
            remedy = f"Use at most {most}" if most else "Leave factors out"
            size = layout.dimension + 1
            raise InputError(f"factors={option} is too many for {size} alternatives. {remedy}.")
        return cls(layout, skewed, int(option))

    @property
    def skewness_size(self) -> int:
        return self.layout.dimension * self.skewed

    @property
    def shape_size(self) -> int:
        return self.skewness_size + self.layout.dimension * (self.rank + 1)

    @property
    def identified(self) -> int:
        return self.shape_size - math.comb(self.rank, 2)

    @property
    def lattice_dimension(self) -> int:
        return self.rank + self.skewed + 1

    def unscaled(self, position: Position) -> Factors:
        shape = position[: self.shape_size].reshape(-1, self.layout.dimension)
        columns = shape if self.skewed else jnp.pad(shape, ((1, 0), (0, 0)))
        full = zero_sum_basis(self.layout.dimension) @ columns.T
        return Factors(full[:, 1:-1], full[:, 0], jnp.exp(full[:, -1]) / math.sqrt(2))

    def prior_variances(self, skewness_share: float) -> Float[np.ndarray, " shape"]:
        """All alternatives have the same prior, so no order or base matters.

        A difference of two skews has the variance share / (1 - share), for errors of one.
        """
        variances = [skewness_share / (1 - skewness_share) / 2] * self.skewed
        variances += [_LOADING_VARIANCE / self.rank] * self.rank + [_LOG_SD_VARIANCE]
        return np.repeat(variances, self.layout.dimension)

    def neutral(self) -> Float[np.ndarray, " shape"]:
        loadings = _START_LOADING * np.eye(self.rank, self.layout.dimension).ravel()
        return np.pad(loadings, (self.skewness_size, self.layout.dimension))

    def with_skewness(self, position: Position, delta: Float[Array, " J"]) -> Position:
        skew = delta @ zero_sum_basis(self.layout.dimension)[:-1]
        return flow.put(position, slice(self.skewness_size), skew[: self.skewness_size])

    def rivals(self, position: Vector, noise: Float[np.ndarray, "S J"]) -> list[Vector]:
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
            other[factor] = HALF_NORMAL_SD * columns[0]
            other[0] = columns[factor] / (HALF_NORMAL_SD if factor else 1)
        logs = basis @ columns[-1]
        swapped.append(other := columns.copy())
        other[0] = basis[logs.argmax()] * np.sqrt(np.expm1(2 * logs.max()) / 2) / HALF_NORMAL_SD
        other[-1] -= basis[logs.argmax()] * logs.max()
        found = [np.append(x, position[self.shape_size :]) for x in swapped]
        return found[1:] + [np.append(-x[:size], x[size:]) for x in found]

    def rotations(self, position: Vector) -> Float[np.ndarray, "pairs D"]:
        """Return the directions in which the factors turn, and nothing else changes."""
        size, first = self.layout.dimension, self.skewness_size
        loadings = position[first : first + self.rank * size].reshape(self.rank, size)
        pairs = np.transpose(np.triu_indices(self.rank, 1))
        turns = np.zeros((len(pairs), self.rank, size))
        for turn, (i, j) in zip(turns, pairs, strict=True):
            turn[i], turn[j] = loadings[j], -loadings[i]
        flat = turns.reshape(len(pairs), self.rank * size)
        flat /= np.linalg.norm(flat, axis=1, keepdims=True) + 1e-300
        return np.pad(flat, ((0, 0), (first, len(position) - first - flat.shape[1])))

    def ridges(
        self, length: int
    ) -> tuple[Float[np.ndarray, "J+1 A D"], Float[np.ndarray, "J+1 D"]]:
        """Return each alternative's own errors, and the direction that raises its mean utility.

        Without intercepts there is no such direction, and both are empty.
        """
        size, count = self.layout.dimension, self.shape_size // self.layout.dimension
        axes = np.kron(np.eye(count), zero_sum_basis(size)).reshape(count, size + 1, -1)
        axes = np.pad(axes.swapaxes(0, 1), ((0, 0), (0, 0), (0, length - self.shape_size)))
        own = np.eye(size, length, self.shape_size)
        kept = (size + 1) * self.layout.intercept
        return axes[:kept], np.vstack([own, -own.sum(axis=0)])[:kept]

    def free_values(self, draws: Draws) -> Float[np.ndarray, "*draws P"]:
        return entry_values(draws.theta, self.skewed, np.diag_indices(self.layout.dimension))

    def free_names(self, alternatives: Sequence[str]) -> list[str]:
        return entry_names(alternatives, self.skewed, np.diag_indices(self.layout.dimension))

    def for_chains(self, households: bool) -> ErrorTerms:
        """Points that were placed for one value of the factors are lost once those have turned.

        One factor cannot turn, and with households its linear cost matters most.
        """
        if households and self.rank == 1:
            return self
        return in_turn(self)

    def notes(self, asked_for_skewness: bool) -> list[str]:
        return [f"factors={self.rank}: only the diagonal of sigma is shown. See loadings()."]

    def to_json(self) -> dict[str, Any]:
        return {"factors": self.rank}
