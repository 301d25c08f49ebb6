"""Which model is fitted: its errors, its tastes and what is observed, and then its prior."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from smnp_jax.model.coordinates import Coordinates, Values
from smnp_jax.model.design import Design, Layout
from smnp_jax.model.draws import Draws
from smnp_jax.model.error_terms.base import ErrorTerms, Position
from smnp_jax.model.observations import Choices
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.priors.base import BasePrior, Density
from smnp_jax.model.small import host
from smnp_jax.model.tastes.common import Tastes
from smnp_jax.model.tastes.normal import RandomTerms
from smnp_jax.model.tastes.population import Effects, Population, redrawn


@dataclass(frozen=True)
class Specification:
    """A model's structure, which is fixed when a program is compiled."""

    errors: ErrorTerms
    tastes: Tastes = field(default_factory=Tastes)
    observation: Choices = field(default_factory=Choices)

    @property
    def layout(self) -> Layout:
        return self.errors.layout

    @property
    def skewed(self) -> bool:
        return self.errors.skewed

    @property
    def random(self) -> RandomTerms | None:
        """The coefficients of which each household has its own, if there are any."""
        return self.tastes if isinstance(self.tastes, RandomTerms) else None

    @property
    def households(self) -> int | None:
        return None if self.random is None else self.random.households

    @property
    def features(self) -> set[str]:
        """The names by which a sampler may refuse this model."""
        return {self.errors.name} | self.tastes.features | self.observation.features

    @property
    def has_modes(self) -> bool:
        """Whether modes are sought. A jump between them could not carry households along."""
        return self.errors.has_modes and self.random is None

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.errors, self.tastes)

    def free_values(self, draws: Draws) -> Float[np.ndarray, "*draws P"]:
        """Return what the summary lists, and convergence is judged by."""
        beta = np.asarray(draws.theta.beta)
        parts = (
            beta * self.tastes.reporting_units(beta),
            self.errors.free_values(draws),
            self.tastes.free_values(draws),
        )
        return np.concatenate(parts, axis=-1)

    def free_names(self, coefficients: Sequence[str], alternatives: Sequence[str]) -> list[str]:
        rest = self.errors.free_names(alternatives) + self.tastes.free_names(coefficients)
        return [*coefficients, *rest]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """A specification with its prior. The kernels take it as their last argument."""

    density: Density
    specification: Specification = field(metadata={"static": True})
    household_sd: Float[Array, ""]  # the scale of the prior on any Λ

    @classmethod
    def of(cls, specification: Specification, prior: BasePrior) -> "Model":
        density = specification.errors.density(prior)
        return cls(density, specification, host(float(prior.household_sd)))

    @property
    def errors(self) -> ErrorTerms:
        return self.specification.errors

    @property
    def skewed(self) -> bool:
        return self.specification.skewed

    @property
    def random(self) -> RandomTerms | None:
        return self.specification.random

    @property
    def coordinates(self) -> Coordinates:
        return self.specification.coordinates

    def parameters(self, position: Position) -> Parameters:
        return self.coordinates.at(position).located.theta

    def log_prior(self, values: Values) -> Float[Array, ""]:
        """Return that of the shape and b, up to a constant. It is smooth: see `allows`."""
        return self.density.log_prior(values.located) + values.log_jacobian

    def population(self, position: Position, values: Values, design: Design) -> Population:
        assert self.random is not None
        return Population.at(position, values, self.random, design, self.household_sd)

    def redrawn_population(
        self,
        key: PRNGKeyArray,
        position: Position,
        values: Values,
        effects: Effects,
        design: Design,
    ) -> Position:
        assert self.random is not None
        rest = redrawn(key, position, values, self.random, effects, design, self.household_sd)
        return position.at[self.errors.shape_size :].set(rest)

    def draw(self, position: Position, effects: Effects | None, design: Design) -> Draws:
        """Return what is kept of a position and its households, in the user's units."""
        values, households = self.coordinates.at(position), None
        if self.random is not None and effects is not None:
            units = jnp.diag(design.units)[self.random.places]
            households = self.population(position, values, design).in_units(effects, units)
        theta = values.located.theta._replace(beta=design.units @ values.beta)
        return Draws(theta, {}, households, values.errors.factors)

    def allows(self, position: Position) -> Bool[Array, ""]:
        return jnp.abs(self.errors.at(position).delta[0]) < self.density.first_skewness_bound

    def allowed(self, position: Position) -> Position:
        """Return a position that the prior allows, with δ₁ at half its bound if it was beyond."""
        if not self.skewed:
            return position
        delta, bound = self.errors.at(position).delta, self.density.first_skewness_bound
        inside = self.errors.with_skewness(position, delta * 0.5 * bound / jnp.abs(delta[0]))
        return jnp.where(self.allows(position), position, inside)

    def in_units(self, units: Float[Array, "k k"]) -> "Model":
        """Restate a prior on `units @ beta` as one on `beta`."""
        return replace(self, density=self.density.in_units(units))
