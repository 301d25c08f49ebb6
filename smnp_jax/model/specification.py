"""Which model is fitted. Kernels ask it for the map from coordinates and for the log prior."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smnp_jax.model.coordinates import Coordinates
from smnp_jax.model.design import Layout
from smnp_jax.model.parameters import Parameters, joint_covariance, scale_matrices
from smnp_jax.model.priors.base import Density

Position = Float[Array, " D"]


@dataclass(frozen=True)
class Specification:
    """A model's structure, which is fixed when a program is compiled."""

    layout: Layout
    skewed: bool

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.layout, self.skewed)

    @property
    def constraints(self) -> int:
        """K, the number of inequalities that make up one choice."""
        return self.layout.dimension + self.skewed

    def covariance(self, theta: Parameters) -> Float[Array, "K K"]:
        """Return the covariance of the normal vector that those inequalities constrain."""
        return joint_covariance(theta.sigma, theta.delta if self.skewed else None)

    def free_values(self, theta: Parameters) -> Float[np.ndarray, "*draws P"]:
        """Return β, δ if there is one, and Σ's lower triangle without its fixed first entry."""
        row, column = (index[1:] for index in np.tril_indices(self.layout.dimension))
        skews = [theta.delta] if self.skewed else []
        return np.concatenate([theta.beta, *skews, scale_matrices(theta)[..., row, column]], -1)

    def free_names(self, coefficients: Sequence[str], alternatives: Sequence[str]) -> list[str]:
        """Label the entries of `free_values`."""
        names = alternatives[:-1]
        pairs = np.transpose(np.tril_indices(len(names)))[1:].tolist()
        skews = [f"delta[{name}]" for name in names] if self.skewed else []
        return [*coefficients, *skews, *(f"sigma[{names[i]}, {names[j]}]" for i, j in pairs)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """A specification with its prior. The kernels take it as their last argument."""

    density: Density
    specification: Specification = field(metadata={"static": True})

    @property
    def skewed(self) -> bool:
        return self.specification.skewed

    @property
    def coordinates(self) -> Coordinates:
        return self.specification.coordinates

    def parameters(self, position: Position) -> Parameters:
        return self.coordinates.parameters(position)[0]

    def log_prior(self, theta: Parameters) -> Float[Array, ""]:
        """The log prior is smooth and up to a constant, and `allows` gives its support."""
        return self.density.log_density(theta)

    def allows(self, position: Position) -> Bool[Array, ""]:
        return jnp.abs(self.parameters(position).delta[0]) < self.density.first_skewness_bound

    def allowed(self, position: Position) -> Position:
        """Return a position that the prior allows, with δ₁ at half its bound if it was beyond."""
        if not self.skewed:
            return position
        delta, bound = self.parameters(position).delta, self.density.first_skewness_bound
        inside = self.coordinates.with_skewness(position, delta * 0.5 * bound / jnp.abs(delta[0]))
        return jnp.where(self.allows(position), position, inside)

    def in_units(self, units: Float[Array, "k k"]) -> "Model":
        """Restate a prior on `units @ beta` as one on `beta`."""
        return replace(self, density=self.density.in_units(units))
