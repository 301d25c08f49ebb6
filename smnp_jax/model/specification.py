"""Which model is fitted: its errors, its tastes and what is observed, and then its prior."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from smnp_jax.model.control import Control
from smnp_jax.model.coordinates import Coordinates, Values
from smnp_jax.model.design import Design, Layout
from smnp_jax.model.draws import Draws
from smnp_jax.model.error_terms.base import ErrorTerms, Position
from smnp_jax.model.observations import Observation
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.priors.base import BasePrior, ConditionalDensity, Density
from smnp_jax.model.small import host
from smnp_jax.model.tastes.classes import Classes
from smnp_jax.model.tastes.common import Tastes
from smnp_jax.model.tastes.normal import RandomTerms
from smnp_jax.model.tastes.population import Effects, Population, redrawn
from smnp_jax.model.tastes.shocks import Shocks

_MANY_PARAMETERS = 16  # with fewer, warm-up finds the posterior sooner than a climb compiles


@dataclass(frozen=True)
class Specification:
    """A model's structure, which is fixed when a program is compiled."""

    errors: ErrorTerms
    tastes: Tastes = field(default_factory=Tastes)
    observation: Observation = field(default_factory=Observation)
    control: Control | None = None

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
    def classes(self) -> Classes | None:
        """The classes, if each one's households all have the same coefficients."""
        return self.tastes if isinstance(self.tastes, Classes) else None

    @property
    def shocks(self) -> Shocks | None:
        return self.tastes if isinstance(self.tastes, Shocks) else None

    @property
    def households(self) -> int | None:
        """How many households or markets have something of their own."""
        tastes = self.random or self.classes or self.shocks
        return None if tastes is None else tastes.households

    @property
    def features(self) -> set[str]:
        """The names by which a sampler may refuse this model."""
        names = {self.errors.name} | self.tastes.features | self.observation.features
        return names | ({"instruments"} if self.control else set())

    @property
    def has_modes(self) -> bool:
        """Whether modes are sought. A jump between them could not carry households along."""
        return self.classes is not None or (self.errors.has_modes and self.households is None)

    @property
    def starts_at_peak(self) -> bool:
        """Whether chains start about the one optimum of a density that has no noise."""
        smooth = self.households is None and not self.errors.lattice_dimension
        return smooth and not self.has_modes and self.coordinates.size >= _MANY_PARAMETERS

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.errors, self.tastes, self.control)

    def free_values(self, draws: Draws) -> Float[np.ndarray, "*draws P"]:
        """Return what the summary lists, and convergence is judged by."""
        beta = np.asarray(draws.theta.beta)
        parts = [beta * self.tastes.reporting_units(beta)]
        if self.control is not None and draws.control is not None:
            parts.append(self.control.free_values(draws.control))
        parts += [self.errors.free_values(draws), self.tastes.free_values(draws)]
        return np.concatenate(parts, axis=-1)

    def free_names(self, coefficients: Sequence[str], alternatives: Sequence[str]) -> list[str]:
        names = [*coefficients, *(self.control.free_names() if self.control else ())]
        names += self.errors.free_names(alternatives)
        return names + self.tastes.free_names(coefficients, alternatives)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """A specification with its prior. The kernels take it as their last argument."""

    density: Density
    specification: Specification = field(metadata={"static": True})
    household_sd: Float[Array, ""]  # the scale of the prior on any Λ
    first_stage_rows: Float[Array, ""] | None = None

    @classmethod
    def of(cls, specification: Specification, prior: BasePrior) -> "Model":
        density = specification.errors.density(prior)
        rows = None if specification.control is None else host(float(specification.control.rows))
        return cls(density, specification, host(float(prior.household_sd)), rows)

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

    def log_coefficients(self, values: Values) -> Float[Array, ""]:
        """Return the log prior of b given the shape."""
        assert isinstance(self.density, ConditionalDensity)
        given = self.density.log_coefficients(values.located, values.errors.units)
        return given + values.log_jacobian

    def log_common(self, position: Position, values: Values) -> Float[Array, ""]:
        """Return the part of the log posterior that no case adds: the prior and any first stage."""
        log_prior = self.log_prior(values)
        if (control := self.specification.control) is None or self.first_stage_rows is None:
            return log_prior
        own = position[self.coordinates.controlling]
        return log_prior + control.log_density(own, self.first_stage_rows)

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
        kept, count = self.coordinates.controlling, len(values.b)
        parts = position[: self.errors.shape_size], rest[:count], position[kept], rest[count:]
        return jnp.concatenate(parts)

    def draw(self, position: Position, effects: Effects | None, design: Design) -> Draws:
        """Return what is kept of a position and its households, in the user's units."""
        values = self.coordinates.at(position)
        theta = values.located.theta._replace(beta=design.units @ values.beta)
        draw = Draws(theta, {}, factors=values.errors.factors, control=values.control)
        if self.random is None or effects is None:
            return draw
        places, population = self.random.places, self.population(position, values, design)
        units = jnp.diag(design.units)[places]
        classes = population.classes(theta.beta, places, units)
        return draw._replace(households=population.in_units(effects, units), classes=classes)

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
