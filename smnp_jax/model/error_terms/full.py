"""Errors with any covariance, in coordinates in which the posterior is nearly normal.

In the paper's parameters, δ is tied to the intercepts and to Σ along a curved ridge. What the data
pin down is the utilities' mean and covariance Ω = LL', so a position holds

    t   J values that give δ its direction, and its size through r = |t| (SMNP only)
    y   a lower triangle: Ω's log standard deviations, and artanh of its partial correlations
    b   the mean utilities and the slopes, each over the typical sd of the utilities that it enters

and d = L t tanh(r) / (r √(1 - 2/π)), s = (1 + (2/π) d₁²)^(-1/2), δ = sd,
Σᵤ = s² (Ω - (1 - 2/π) dd'), β = s (b · sd - √(2/π) d on the intercepts), where Ω₁₁ = 1.

The entries of L itself would not do: the data fix each row's length, which bends the posterior.
Nor would plain coefficients: they grow with all the other sds when the first is weakly identified.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smnp_jax.errors import InputError
from smnp_jax.model import flow
from smnp_jax.model.design import Layout
from smnp_jax.model.draws import Draws
from smnp_jax.model.error_terms.base import (
    MOST_ALTERNATIVES,
    MOST_FULL,
    Errors,
    Position,
    Vector,
)
from smnp_jax.model.error_terms.reporting import entry_names, entry_values
from smnp_jax.model.error_terms.sequential import SequentialErrors
from smnp_jax.model.parameters import (
    HALF_NORMAL_MEAN,
    HALF_NORMAL_SD,
    squared_scale,
)
from smnp_jax.model.priors import base
from smnp_jax.model.small import diagonal, product
from smnp_jax.model.triangles import cholesky_factor, equicorrelated_entries

_LONGEST_START = 0.93  # tanh r for a requested δ. Nearer one, Σᵤ is too singular to start from.
_START_RADIUS = 1.2  # r for a start in a direction of skewness: clearly skewed, yet well inside


@dataclass(frozen=True)
class FullErrors(SequentialErrors):
    name: ClassVar[str] = "full"
    has_modes: ClassVar[bool] = True
    search_points: ClassVar[int] = 13

    @classmethod
    def of(cls, layout: Layout, skewed: bool, option: Any, alternatives: Sequence[str]) -> Self:
        if layout.dimension >= MOST_FULL:
            raise InputError(
                f"There are {layout.dimension + 1} alternatives, and the limit is {MOST_FULL} with "
                'a full covariance. Pass factors=2 or errors="iid", which take up to '
                f"{MOST_ALTERNATIVES}."
            )
        return cls(layout, skewed)

    @property
    def skewness_size(self) -> int:
        """The length of t."""
        return self.layout.dimension * self.skewed

    @property
    def shape_size(self) -> int:
        """The length of t and y together, which give the errors their shape."""
        return self.skewness_size + math.comb(self.layout.dimension + 1, 2) - 1

    def root(self, position: Position | Vector) -> tuple[Float[Array, "J J"], Float[Array, ""]]:
        """Return L, and its share of the log Jacobian."""
        xp = flow.namespace(position)
        entries = xp.pad(position[self.skewness_size : self.shape_size], (1, 0))
        root, jacobian = cholesky_factor(entries, self.layout.dimension, xp)
        return root, jacobian + self.skewed * xp.log(diagonal(root)).sum()

    def neutral(self) -> Float[np.ndarray, " shape"]:
        return np.pad(equicorrelated_entries(self.layout.dimension)[1:], (self.skewness_size, 0))

    def at(self, position: Position) -> Errors:
        size, (root, jacobian) = self.layout.dimension, self.root(position)
        omega, d, s = product(root, root.T), jnp.zeros(size), jnp.ones(())
        if self.skewed:
            t = position[: self.skewness_size]
            r = jnp.sqrt(jnp.sum(t**2) + 1e-12)
            shrink = jnp.tanh(r) / r
            d = product(root, t) * (shrink / HALF_NORMAL_SD)
            s = (1 + (HALF_NORMAL_MEAN * d[0]) ** 2) ** -0.5
            jacobian += (size - 1) * jnp.log(shrink) - 2 * jnp.log(jnp.cosh(r))
            jacobian += size * (size + 2) * jnp.log(s)
        units, delta = s * jnp.sqrt(self.layout.typical(diagonal(omega))), s * d
        sigma_u = s**2 * (omega - HALF_NORMAL_SD**2 * jnp.outer(d, d))
        sigma = sigma_u + jnp.outer(delta, delta)
        inputs = self._inputs(delta, sigma_u)
        return Errors(units, delta, sigma_u, jnp.sqrt(squared_scale(sigma)), inputs, jacobian)

    def with_skewness(self, position: Position, delta: Float[Array, " J"]) -> Position:
        xp = flow.namespace(position, delta)
        d = delta / xp.sqrt(1 - (HALF_NORMAL_MEAN * xp.clip(delta[0], -1, 1)) ** 2)
        inner = HALF_NORMAL_SD * xp.linalg.solve(self.root(position)[0], d)
        length = xp.sqrt(xp.sum(inner**2) + 1e-12)
        t = inner * xp.arctanh(xp.minimum(length, _LONGEST_START)) / length
        return flow.put(position, slice(self.skewness_size), t[: self.skewness_size])

    def rivals(self, position: Vector, noise: Float[np.ndarray, "S J"]) -> list[Vector]:
        """They are skewed towards and away from each alternative, and at random."""
        size, xp = self.layout.dimension, flow.namespace(position, noise)
        if not self.skewed:
            return []
        axes = np.vstack([np.eye(size), np.ones((1, size))[: size - 1]])
        directions = xp.vstack([axes, -axes, noise[: len(noise) * (size > 1)]])
        inner = xp.linalg.solve(self.root(position)[0], directions.T).T
        t = _START_RADIUS * inner / xp.linalg.norm(inner, axis=1, keepdims=True)
        return list(xp.hstack([t, xp.tile(position[size:], (len(t), 1))]))

    def density(self, prior: base.BasePrior) -> base.Density:
        return base.density(prior, self.layout, self.skewed)

    def free_values(self, draws: Draws) -> Float[np.ndarray, "*draws P"]:
        return entry_values(draws.theta, self.skewed, np.tril_indices(self.layout.dimension))

    def free_names(self, alternatives: Sequence[str]) -> list[str]:
        return entry_names(alternatives, self.skewed, np.tril_indices(self.layout.dimension))
