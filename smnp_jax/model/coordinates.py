"""Unconstrained coordinates in which the posterior is nearly normal.

In the paper's parameters, δ is tied to the intercepts and to Σ along a curved ridge. What the data
pin down is the utilities' mean and covariance Ω = LL', so a position holds

    t   J values that give δ its direction, and its size through r = |t| (SMNP only)
    y   a lower triangle: Ω's log standard deviations, and artanh of its partial correlations
    b   the mean utilities and the slopes, each over the typical sd of the utilities that it enters
    λ   the covariance of any random coefficients, on b's scale and in y's form

and d = L t tanh(r) / (r √(1 - 2/π)), s = (1 + (2/π) d₁²)^(-1/2), δ = sd,
Σᵤ = s² (Ω - (1 - 2/π) dd'), β = s (b · sd - √(2/π) d on the intercepts), where Ω₁₁ = 1.

The entries of L itself would not do: the data fix each row's length, which bends the posterior.
Nor would plain coefficients: they grow with all the other sds when the first is weakly identified.
"""

import math
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smnp_jax.model.design import Layout
from smnp_jax.model.parameters import HALF_NORMAL_MEAN, Parameters
from smnp_jax.model.random_terms import RandomTerms
from smnp_jax.model.small import product

_SD = math.sqrt(1 - 2 / math.pi)  # of a half-normal variable
_LONGEST_START = 0.93  # tanh r for a requested δ. Nearer one, Σᵤ is too singular to start from.
_START_RADIUS = 1.2  # r for a start in a direction of skewness: clearly skewed, yet well inside


def _log_cosh(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.log(jnp.cosh(x))


def cholesky_factor(
    entries: Float[Array | np.ndarray, " E"], size: int, xp: ModuleType = jnp
) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """Return a covariance's factor, and the log Jacobian of the covariance up to a constant.

    `entries` is a lower triangle by rows: log sds on the diagonal, and artanh of the partial
    correlations below it.
    """
    index = np.zeros((size, size), int)
    index[np.tril_indices(size)] = np.arange(len(entries))
    y, below = entries[index], np.tri(size, k=-1)
    # What is left of each row's length when column k is reached, as a logarithm.
    left = entries[np.diag(index)][:, None] - (below * xp.log(xp.cosh(y))) @ below.T
    powers = below + np.diag(size + 1 - np.arange(size))
    return xp.exp(left) * (below * xp.tanh(y) + np.eye(size)), xp.sum(powers * left)


def equicorrelated_entries(size: int) -> Float[np.ndarray, " E"]:
    """Return the entries of `cholesky_factor` for unit sds and correlations of one half."""
    row, column = np.tril_indices(size)
    return np.where(row > column, np.arctanh(1 / (column + 2)), 0)


class Coordinates(NamedTuple):
    """The map from positions to θ, for one model."""

    layout: Layout
    skewed: bool
    random: RandomTerms | None = None

    @property
    def skewness_size(self) -> int:
        """The length of t."""
        return self.layout.dimension * self.skewed

    @property
    def shape_size(self) -> int:
        """The length of t and y together, which give the errors their shape."""
        return self.skewness_size + math.comb(self.layout.dimension + 1, 2) - 1

    @property
    def size(self) -> int:
        return self.shape_size + self.layout.coefficients + self.spread_size

    @property
    def spread_size(self) -> int:
        """The length of λ."""
        return 0 if self.random is None else self.random.free

    def coefficients(self, position: Float[Array, " D"]) -> Float[Array, " k"]:
        """Return b, which holds logarithms for the lognormal coefficients."""
        return position[self.shape_size : self.shape_size + self.layout.coefficients]

    def spread(self, position: Float[Array, " D"]) -> tuple[Float[Array, "R R"], Float[Array, ""]]:
        """Return the factor of the households' covariance, on b's scale, and its log Jacobian."""
        assert self.random is not None
        entries = position[-self.spread_size :]
        if self.random.correlated:
            return cholesky_factor(entries, self.random.size)
        return jnp.diag(jnp.exp(entries)), 2 * entries.sum()

    def root(self, position: Float[Array, " D"]) -> tuple[Float[Array, "J J"], Float[Array, ""]]:
        """Return L, and its share of the log Jacobian."""
        entries = jnp.pad(position[self.skewness_size : self.shape_size], (1, 0))
        root, jacobian = cholesky_factor(entries, self.layout.dimension)
        return root, jacobian + self.skewed * jnp.log(jnp.diag(root)).sum()

    def equicorrelated(self) -> Float[Array, " D"]:
        """Return the position with β = 0, δ = 0 and correlations of one half."""
        y = equicorrelated_entries(self.layout.dimension)
        return jnp.pad(y[1:], (self.skewness_size, self.size - self.shape_size))

    def parameters(self, position: Float[Array, " D"]) -> tuple[Parameters, Float[Array, ""]]:
        """Return θ, and the log Jacobian up to a constant."""
        size, coefficients = self.layout.dimension, self.layout.coefficients
        t, b = position[: self.skewness_size], self.coefficients(position)
        root, jacobian = self.root(position)
        omega = product(root, root.T)
        if self.random is not None and any(self.random.signs):
            signs = self.random.signs_among(coefficients)
            logs = jnp.where(signs != 0, b, 0)
            b, jacobian = jnp.where(signs != 0, signs * jnp.exp(logs), b), jacobian + logs.sum()
        variances = self.layout.typical(jnp.diag(omega))
        b, jacobian = b * jnp.sqrt(variances), jacobian + 0.5 * jnp.log(variances).sum()
        if not self.skewed:
            return Parameters.from_sigma_u(b, jnp.zeros(size), omega), jacobian
        r = jnp.sqrt(jnp.sum(t**2) + 1e-12)
        shrink = jnp.tanh(r) / r
        d = product(root, t) * (shrink / _SD)
        s = (1 + (HALF_NORMAL_MEAN * d[0]) ** 2) ** -0.5
        if self.layout.intercept:
            b -= HALF_NORMAL_MEAN * jnp.pad(d, (0, coefficients - size))
        jacobian += (size - 1) * jnp.log(shrink) - 2 * _log_cosh(r)
        jacobian += (coefficients + size * (size + 2)) * jnp.log(s)
        sigma_u = s**2 * (omega - _SD**2 * jnp.outer(d, d))
        return Parameters.from_sigma_u(s * b, s * d, sigma_u), jacobian

    def with_skewness(
        self, position: Float[Array, " D"], delta: Float[Array, " J"]
    ) -> Float[Array, " D"]:
        """Replace t so that δ is about `delta`, or as far that way as Ω allows."""
        d = delta / jnp.sqrt(1 - (HALF_NORMAL_MEAN * jnp.clip(delta[0], -1, 1)) ** 2)
        inner = _SD * jnp.linalg.solve(self.root(position)[0], d)
        length = jnp.sqrt(jnp.sum(inner**2) + 1e-12)
        t = inner * jnp.arctanh(jnp.minimum(length, _LONGEST_START)) / length
        return position.at[: self.skewness_size].set(t[: self.skewness_size])

    def skewed_towards(
        self, position: Float[Array, " D"], directions: Float[Array, "S J"]
    ) -> Float[Array, "1+S D"]:
        """Return copies of a position: one with δ = 0, and one with δ along each direction."""
        inner = jnp.linalg.solve(self.root(position)[0], directions.T).T
        t = _START_RADIUS * inner / jnp.linalg.norm(inner, axis=1, keepdims=True)
        t = jnp.pad(t, ((1, 0), (0, 0)))
        return jnp.tile(position, (len(t), 1)).at[:, : self.skewness_size].set(t)

    def rivals(self, position: Float[np.ndarray, " D"]) -> list[Float[np.ndarray, " D"]]:
        """Return positions that fit alike, skewed towards and away from each alternative."""
        size = self.layout.dimension
        if not self.skewed:
            return []
        entries = np.pad(position[self.skewness_size : self.shape_size], (1, 0))
        axes = np.vstack([np.eye(size), np.ones((1, size))[: size - 1]])
        inner = np.linalg.solve(cholesky_factor(entries, size, np)[0], axes.T).T
        t = _START_RADIUS * inner / np.linalg.norm(inner, axis=1, keepdims=True)
        return [np.concatenate([sign * each, position[size:]]) for each in t for sign in (1, -1)]

    def rotations(self, position: Float[np.ndarray, " D"]) -> Float[np.ndarray, "0 D"]:
        """Return the directions in which θ does not change: here none."""
        return np.zeros((0, self.size))

    def ridges(self) -> tuple[Float[np.ndarray, "0 A D"], Float[np.ndarray, "0 D"]]:
        """Return what bends each mean utility: here nothing, since b is over its own sd."""
        return np.zeros((0, 1, self.size)), np.zeros((0, self.size))
