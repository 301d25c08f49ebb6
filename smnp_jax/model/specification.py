"""Which model is fitted: its errors, its tastes and what is observed, and then its prior."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from smnp_jax.errors import InputError
from smnp_jax.model.control import Control
from smnp_jax.model.coordinates import Coordinates, Values
from smnp_jax.model.design import Design, Layout, Origin
from smnp_jax.model.draws import Draws
from smnp_jax.model.error_terms.base import ErrorTerms, Position
from smnp_jax.model.integration.lattice import Lattice, lattice
from smnp_jax.model.observations import Observation
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.priors.base import BasePrior, Density
from smnp_jax.model.random import Noise
from smnp_jax.model.relisting import Relisting
from smnp_jax.model.rows import Rows
from smnp_jax.model.small import diagonal, host, picked
from smnp_jax.model.tastes.common import Tastes
from smnp_jax.model.tastes.groups import Drawn, Group
from smnp_jax.model.tastes.normal import RandomTerms
from smnp_jax.model.tastes.population import Effects, Population, log_shifts, redrawn

_FIXED_POINTS = 31  # which leave an error of about 0.1% in a share
_MANY_PARAMETERS = 16  # with fewer, warm-up finds the posterior from anywhere in a few rounds


@dataclass(frozen=True)
class Specification:
    """A model's structure, which is fixed when a program is compiled.

    `entrants` are the places of products that a scenario adds, of which no market says anything.
    """

    errors: ErrorTerms
    tastes: Tastes = field(default_factory=Tastes)
    observation: Observation = field(default_factory=Observation)
    control: Control | None = None
    entrants: tuple[int, ...] = ()

    @property
    def layout(self) -> Layout:
        return self.errors.layout

    @property
    def skewed(self) -> bool:
        return self.errors.skewed

    @property
    def households(self) -> int | None:
        """How many households or markets have something of their own."""
        return self.tastes.units

    @property
    def hidden(self) -> bool:
        """Whether demand has a part that the data's variables do not show."""
        return self.tastes.hidden or self.control is not None

    @property
    def shifted(self) -> bool:
        """Whether each case has a random shift of a lattice."""
        return self.errors.lattice_dimension > 0 and not self.tastes.fixed_points

    def rule(self, points: int | None, usual: int) -> Lattice:
        """Return the lattice of the chains' integral."""
        size, usual = self.errors.lattice_dimension, usual if self.shifted else _FIXED_POINTS
        return lattice((points or usual) if size else 1, size)

    @property
    def features(self) -> set[str]:
        """The names by which a sampler may refuse this model."""
        names = self.errors.features | self.tastes.features | self.observation.features
        return names | ({"instruments"} if self.control else set())

    @property
    def has_modes(self) -> bool:
        """Whether modes are sought. A jump between them could not carry households along."""
        return self.tastes.has_modes or (self.errors.has_modes and self.households is None)

    @property
    def starts_at_peak(self) -> bool:
        """Whether chains start about the one optimum of a density that has no noise."""
        smooth = self.households is None and not self.errors.lattice_dimension
        return smooth and not self.has_modes and self.coordinates.size >= _MANY_PARAMETERS

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.errors, self.tastes, self.control)

    def _residual(self, draws: Draws) -> Float[np.ndarray, "*draws J+1"]:
        size = self.layout.dimension + 1
        if self.control is None or draws.control is None:
            return np.zeros((*draws.theta.beta.shape[:-1], size))
        return self.control.variances(draws.control, size)

    def drawn(self, draws: Draws, origin: Origin | None) -> Drawn:
        """`draws` lie along one axis."""
        new = np.isin(np.arange(self.layout.dimension + 1), self.entrants)
        return Drawn(self.layout, draws, origin, new, self._residual(draws))

    def groups(self, drawn: Drawn, rows: Rows) -> Iterator[Group]:
        """Yield the shoppers of some rows, with all that is known of them."""
        for group in self.tastes.groups(drawn, rows):
            yield group if self.control is None else self.control.added(group, drawn)

    def relisted(self, draws: Draws, products: Relisting) -> tuple["Specification", Draws]:
        """Restate the model and its draws for other products."""
        if self.hidden and products.similar:
            raise InputError(
                "With shocks or instruments, similarity would have to cover those too. Leave "
                "it out."
            )
        errors, draws = self.errors.relisted(draws, products)
        tastes, draws = self.tastes.relisted(draws, products, self._residual(draws))
        theta = draws.theta._replace(beta=host(products.coefficients(np.asarray(draws.theta.beta))))
        control = self.control and self.control.relisted(products)
        entrants = tuple(np.flatnonzero(products.new).tolist())
        parts = Specification(errors, tastes, self.observation, control, entrants)
        return parts, draws._replace(theta=theta)

    def free_values(self, draws: Draws) -> Float[np.ndarray, "*draws P"]:
        """Return what the summary lists, and convergence is judged by."""
        parts = [self.tastes.reported(draws)]
        if self.control is not None and draws.control is not None:
            parts.append(self.control.free_values(draws.control))
        parts += [self.errors.free_values(draws), self.tastes.free_values(draws)]
        return np.concatenate(parts, axis=-1)

    def free_names(self, coefficients: Sequence[str], alternatives: Sequence[str]) -> list[str]:
        names = [*coefficients, *(self.control.free_names() if self.control else ())]
        names += self.errors.free_names(alternatives)
        return names + self.tastes.free_names(coefficients, alternatives)


class Places(NamedTuple):
    """Where a formula's own coordinates lie among those of a padded one: see `padding.py`.

    Attributes:
        placing, gathering: The permutation that takes a position there, and its inverse.
        stating: The one that puts the formula's own coefficients first.
        used: One for each of those coefficients, in its padded place.
        size: How many coordinates the formula has.
    """

    placing: Int[Array, " D"]
    gathering: Int[Array, " D"]
    stating: Int[Array, " k"]
    used: Float[Array, " k"]
    size: Int[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """A specification with its prior. The kernels take it as their last argument."""

    density: Density
    specification: Specification = field(metadata={"static": True})
    household_sd: Float[Array, ""]  # the scale of the prior on any Λ
    first_stage_rows: Float[Array, ""] | None = None
    places: Places | None = None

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
    def tastes(self) -> Tastes:
        return self.specification.tastes

    @property
    def coordinates(self) -> Coordinates:
        plain = self.specification.coordinates
        return plain if self.places is None else plain._replace(used=self.places.used)

    @property
    def size(self) -> Int[Array, ""] | int:
        """How many coordinates there are, apart from any padding."""
        return self.coordinates.size if self.places is None else self.places.size

    def placed(self, position: Position) -> Position:
        """Turn a sampler's position, whose padding comes last, into the one that the rest take."""
        return position if self.places is None else position[self.places.placing]

    def gathered(self, position: Position) -> Position:
        """Undo `placed`."""
        return position if self.places is None else position[self.places.gathering]

    def stated(self, beta: Float[Array, "*classes k"]) -> Float[Array, "*classes k"]:
        """Put any padding of β last."""
        return beta if self.places is None else beta[..., self.places.stating]

    def parameters(self, position: Position) -> Parameters:
        return self.coordinates.at(position).located.theta

    def log_prior(self, values: Values) -> Float[Array, ""]:
        """Return that of the shape and b, up to a constant. It is smooth: see `allows`."""
        return self.density.log_prior(values.located) + values.log_jacobian

    def log_coefficients(self, values: Values) -> Float[Array, ""]:
        """Return the log prior of b given the shape."""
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
        assert isinstance(self.tastes, RandomTerms)
        return Population.at(position, values, self.tastes, design, self.household_sd)

    def log_redrawn(self, values: Values, population: Population, design: Design) -> Array:
        """Return the log prior of all that `redrawn_population` draws under a flat one."""
        total = self.log_coefficients(values)
        if (shifts := population.shifts) is None:
            return total
        return total + log_shifts(shifts, values, population.terms, design, self.household_sd)

    def redrawn_population(
        self,
        noise: Noise,
        position: Position,
        values: Values,
        population: Population,
        effects: Effects,
        design: Design,
    ) -> tuple[Position, Population]:
        rest, moved = redrawn(noise, population, values, effects, design, self.household_sd)
        kept, count = self.coordinates.controlling, len(values.b)
        parts = position[: self.errors.shape_size], rest[:count], position[kept], rest[count:]
        return jnp.concatenate(parts), moved

    def recorded(
        self,
        values: Values,
        design: Design,
        population: Population | None = None,
        effects: Effects | None = None,
    ) -> Draws:
        """Return what is kept of a position and its households, in the user's units."""
        beta = design.units @ values.beta
        theta = values.located.theta._replace(beta=self.stated(beta))
        draw = Draws(theta, {}, factors=values.errors.factors, control=values.control)
        draw = draw._replace(errors=values.errors.kept)
        if population is None or effects is None:
            return draw
        places = population.terms.places
        units = picked(diagonal(design.units), places)
        if (classes := population.classes(beta, places, units)) is not None:
            classes = classes._replace(beta=self.stated(classes.beta))
        draw = draw._replace(shifts=population.shifts_in_units(units))
        return draw._replace(households=population.in_units(effects, units), classes=classes)

    def allows(self, theta: Parameters) -> Bool[Array, ""]:
        """Whether δ₁ is within its bound, which `log_prior` leaves out so as to stay smooth."""
        return abs(theta.delta[0]) < self.density.first_skewness_bound

    def in_units(self, units: Float[Array, "k k"]) -> "Model":
        """Restate a prior on `units @ beta` as one on `beta`."""
        return replace(self, density=self.density.in_units(units))
