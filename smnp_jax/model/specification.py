"""Which model is fitted. Kernels ask it for the map from coordinates and for the log prior."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smnp_jax.model.coordinates import Coordinates
from smnp_jax.model.design import Design, Layout
from smnp_jax.model.factors import FactorCoordinates, Factors
from smnp_jax.model.parameters import Parameters, joint_covariance, scale_matrices
from smnp_jax.model.population import HouseholdDraw, Population
from smnp_jax.model.priors.base import Density
from smnp_jax.model.priors.factors import FactorDensity
from smnp_jax.model.random_terms import RandomTerms

Position = Float[Array, " D"]


@dataclass(frozen=True)
class Specification:
    """A model's structure, which is fixed when a program is compiled."""

    layout: Layout
    skewed: bool
    random: RandomTerms | None = None
    weighted: bool = False
    factors: int = 0  # none for a full covariance

    @property
    def coordinates(self) -> Coordinates | FactorCoordinates:
        if self.factors:
            return FactorCoordinates(self.layout, self.skewed, self.factors)
        return Coordinates(self.layout, self.skewed, self.random)

    @property
    def constraints(self) -> int:
        """K, the number of inequalities that make up one choice."""
        return self.layout.dimension + self.skewed

    def covariance(self, theta: Parameters) -> Float[Array, "K K"]:
        """Return the covariance of the normal vector that those inequalities constrain."""
        return joint_covariance(theta.sigma, theta.delta if self.skewed else None)

    @property
    def _reported(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries of Σ that are reported: all that are free, or with factors the diagonal."""
        size = self.layout.dimension
        row, column = np.diag_indices(size) if self.factors else np.tril_indices(size)
        return row[1:], column[1:]

    @property
    def _correlations(self) -> tuple[np.ndarray, np.ndarray]:
        size = self.random.size if self.random and self.random.correlated else 0
        return np.tril_indices(size, -1)

    def free_values(
        self, theta: Parameters, households: HouseholdDraw | None = None
    ) -> Float[np.ndarray, "*draws P"]:
        """Return β, any δ, the reported entries of Σ, and any sds and correlations."""
        row, column = self._reported
        parts: list[Any] = [theta.beta, theta.delta] if self.skewed else [theta.beta]
        parts.append(scale_matrices(theta)[..., row, column])
        if self.random is not None and households is not None:
            sd, correlation = self.random.moments(parts[0], np.asarray(households.covariance))
            parts += [sd, correlation[..., *self._correlations]]
        return np.concatenate(parts, axis=-1)

    def free_names(self, coefficients: Sequence[str], alternatives: Sequence[str]) -> list[str]:
        """Label the entries of `free_values`."""
        names = alternatives[:-1]
        pairs = np.transpose(self._reported).tolist()
        random = self.random_names(coefficients)
        return [
            *coefficients,
            *(f"delta[{name}]" for name in names if self.skewed),
            *(f"sigma[{names[i]}, {names[j]}]" for i, j in pairs),
            *(f"sd[{name}]" for name in random),
            *(f"corr[{random[i]}, {random[j]}]" for i, j in zip(*self._correlations, strict=True)),
        ]

    def random_names(self, coefficients: Sequence[str]) -> list[str]:
        return [coefficients[place] for place in self.random.coefficients] if self.random else []


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """A specification with its prior. The kernels take it as their last argument."""

    density: Density | FactorDensity
    specification: Specification = field(metadata={"static": True})
    household_sd: Float[Array, ""] | None = None  # the scale of the prior on Λ

    @property
    def skewed(self) -> bool:
        return self.specification.skewed

    @property
    def random(self) -> RandomTerms | None:
        return self.specification.random

    @property
    def coordinates(self) -> Coordinates | FactorCoordinates:
        return self.specification.coordinates

    def parameters(self, position: Position) -> Parameters:
        return self.coordinates.parameters(position)[0]

    def parameters_and_log_prior(self, position: Position) -> tuple[Parameters, Float[Array, ""]]:
        """The log prior is the position's, up to a constant. It is smooth: see `allows`."""
        theta, jacobian = self.coordinates.parameters(position)
        if isinstance(self.density, FactorDensity):
            return theta, self.density.log_density_at(position)
        return theta, self.density.log_density(theta) + jacobian

    def factors(self, position: Position) -> Factors | None:
        coordinates = self.coordinates
        return (
            coordinates.factors(position)[1] if isinstance(coordinates, FactorCoordinates) else None
        )

    def population(self, position: Position, theta: Parameters, design: Design) -> Population:
        assert self.household_sd is not None
        coordinates = self.coordinates
        assert isinstance(coordinates, Coordinates)
        return Population.at(position, theta, coordinates, design, self.household_sd)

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
        assert not isinstance(self.density, FactorDensity)
        return replace(self, density=self.density.in_units(units))
