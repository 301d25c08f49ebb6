"""What every kind of errors offers. A new kind is a subclass, listed in this folder's `KINDS`.

The errors own the first entries of a position, their *shape*, which begins with any skewness.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, Shaped

from smnp_jax.model.design import Layout
from smnp_jax.model.draws import Draws, Factors
from smnp_jax.model.integration.lattice import SLOPES, Lattice, Wanted
from smnp_jax.model.observations import Event
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.priors.base import BasePrior, Density
from smnp_jax.model.small import host

Position = Float[Array, " D"]
Vector = Float[np.ndarray, " D"]
Inputs = Float[Array, " P"]
Mean = Float[Array, "J n"]
Order = Shaped[Array, "K n"]  # each case's inequalities in turn, or else where to put its points
Shift = Float[Array, "d n"]


class Errors(NamedTuple):
    """The errors at one position, scaled so that Σ₁₁ = 1.

    Attributes:
        units: What turns each entry of the position's b into a coefficient.
        scale: The error unit: the root mean square, over all pairs, of a difference's scale.
        inputs: All that `ErrorTerms.integrate` needs of them, as one vector.
        log_jacobian: That of (δ, γ, ψ), for a kind whose prior is on those.
    """

    units: Float[Array, " k"]
    delta: Float[Array, " J"]
    sigma_u: Float[Array, "J J"]
    scale: Float[Array, ""]
    inputs: Inputs
    log_jacobian: Float[Array, ""]
    factors: Factors | None = None


class ErrorDraws(Protocol):
    """Some stored draws of the errors."""

    @property
    def sigma(self) -> Float[np.ndarray, "S J J"]: ...

    @property
    def delta(self) -> Float[np.ndarray, "S J"]: ...

    @property
    def factors(self) -> Factors | None: ...


class Integral(NamedTuple):
    """Each case's log probability, its gradient in the mean utilities, and that in the inputs.

    The last is each case's own, or else their weighted sum. `point` is the number of any point
    that was drawn from a case's lattice, which only an integral that is `ordered` can do.
    """

    logs: Float[Array, " n"]
    by_mean: Mean
    by_inputs: Float[Array, "P n"] | Inputs
    point: Int[Array, " n"] | None = None


@dataclass(frozen=True)
class ErrorTerms(ABC):
    """A family of distributions for the errors.

    Attributes:
        name: Its name in files, in `errors=` and in the samplers' refusals.
        has_modes: Whether the posterior may have several modes that are worth a search and jumps.
        independent: Whether the utilities are independent given a few `Factors`.
        most_exact: The most alternatives that a chain can take.
        quick: Those up to which sampler="auto" takes a chain, if it ever does not.
        search_points: The lattice's size that is enough to find an optimum.
        shown, tied: As in `Observation`, where the integral is of rankings.
    """

    name: ClassVar[str]
    has_modes: ClassVar[bool] = False
    independent: ClassVar[bool] = False
    most_exact: ClassVar[int] = 40
    quick: ClassVar[int | None] = None
    search_points: ClassVar[int] = 31

    layout: Layout
    skewed: bool
    shown: int = field(default=0, kw_only=True)
    tied: bool = field(default=False, kw_only=True)

    # Coordinates.

    @property
    @abstractmethod
    def skewness_size(self) -> int: ...

    @property
    @abstractmethod
    def shape_size(self) -> int: ...

    @property
    def identified(self) -> int:
        """How many of the shape's entries the data can tell apart."""
        return self.shape_size

    @abstractmethod
    def at(self, position: Position) -> Errors: ...

    @abstractmethod
    def neutral(self) -> Float[np.ndarray, " shape"]:
        """Return a shape with no skewness, at or near independence."""

    @abstractmethod
    def with_skewness(self, position: Position, delta: Float[Array, " J"]) -> Position:
        """Move a position so that δ is about `delta`, or as far that way as this kind allows."""

    def rivals(self, position: Vector, noise: Float[np.ndarray, "S J"]) -> list[Vector]:
        """Return positions that fit about as well, from which other optima may be reached.

        Any that are random take their directions from `noise`.
        """
        return []

    def rotations(self, position: Vector) -> Float[np.ndarray, "turns D"]:
        """Return the directions in which no probability changes."""
        return np.zeros((0, len(position)))

    def ridges(self, size: int) -> tuple[Float[np.ndarray, "B A D"], Float[np.ndarray, "B D"]]:
        """Return what bends each mean utility, and the direction that raises it."""
        return np.zeros((0, 1, size)), np.zeros((0, size))

    # The prior.

    @abstractmethod
    def density(self, prior: BasePrior) -> Density: ...

    # The integral.

    @property
    @abstractmethod
    def lattice_dimension(self) -> int:
        """Zero if the integral needs no random shifts."""

    @property
    def ordered(self) -> int:
        """How many inequalities the integral takes in an order that `order` chooses."""
        return 0

    @property
    def block(self) -> int:
        """How many rows in succession must have the same event."""
        return 1

    @property
    def constraints(self) -> int:
        """K, the number of inequalities that make up one observation."""
        return (self.shown or self.layout.dimension + 1) - 1 + self.skewed

    @property
    @abstractmethod
    def entries(self) -> int:
        """The numbers that one case has in the integral's largest array."""

    def for_chains(self, households: bool) -> "ErrorTerms":
        """Return these errors with the integral that HMC should use."""
        return self

    def blank_order(self, cases: int, dtype: DTypeLike) -> Order:
        return host(np.zeros((0, cases), np.int8))

    def order(self, mean: Mean, inputs: Inputs, event: Event) -> Order:
        """Return how best to integrate each case. With that held still, gradients are exact."""
        return jnp.zeros((0, mean.shape[1]), jnp.int8)

    @abstractmethod
    def integrate(
        self,
        mean: Mean,
        inputs: Inputs,
        event: Event,
        order: Order,
        shift: Shift,
        rule: Lattice,
        weight: Float[Array, " n"] | None = None,
        wanted: Wanted = SLOPES,
    ) -> Integral:
        """Estimate each event's probability, without bias over the shifts."""

    @abstractmethod
    def inputs_of(self, draws: ErrorDraws) -> Float[np.ndarray, "S P"]:
        """Return the inputs of some stored draws."""

    # What the user reads.

    @property
    def dense(self) -> bool:
        """Whether every draw keeps its whole Σ, as γ and ψ."""
        return True

    def parameters(self, beta: Float[Array, " k"], errors: Errors) -> Parameters:
        if self.dense:
            return Parameters.from_sigma_u(beta, errors.delta, errors.sigma_u)
        return Parameters(beta, errors.delta, jnp.zeros(0), jnp.zeros((0, 0)))

    @abstractmethod
    def free_values(self, draws: Draws) -> Float[np.ndarray, "*draws P"]: ...

    @abstractmethod
    def free_names(self, alternatives: Sequence[str]) -> list[str]: ...

    def matching(self, theta: Parameters) -> Factors | None:
        """Return what `free_values` needs beside a θ that was given, and not drawn."""
        return None

    def notes(self, asked_for_skewness: bool) -> list[str]:
        return []

    def to_json(self) -> dict[str, int | str]:
        """Return the options of `fit` that choose this kind."""
        return {}
