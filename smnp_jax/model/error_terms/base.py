"""What every kind of errors offers. A new kind is a subclass, listed in this folder's `KINDS`.

The errors own the first entries of a position, their *shape*, which begins with any skewness.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, Shaped

from smnp_jax.model.design import Layout
from smnp_jax.model.draws import Draws, ErrorDraw, Factors, Variables
from smnp_jax.model.integration.lattice import SLOPES, Lattice, Wanted
from smnp_jax.model.observations import Event, Observation
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.priors.base import BasePrior, Density
from smnp_jax.model.relisting import Relisting
from smnp_jax.model.small import host

Position = Float[Array, " D"]
Vector = Float[np.ndarray, " D"]
Inputs = Float[Array, " P"]
Mean = Float[Array, "J n"]
Order = Shaped[Array, "K n"]  # each case's inequalities in turn, or else where to put its points
Shift = Float[Array, "d n"]
Logs = Float[Array, "J+1 n"]
Noise = Float[np.ndarray, "S J+1"]  # the variance of an independent normal term in each utility
NormalForm = tuple[Float[np.ndarray, "S J J"], Float[np.ndarray, "S J"]]
USUAL_POINTS = 61
MOST_ALTERNATIVES = 250
MOST_FULL = 40  # alternatives with a full covariance, which has 779 free entries by then


class Errors(NamedTuple):
    """The errors at one position. Those of a probit are scaled so that Σ₁₁ = 1.

    Attributes:
        units: What turns each entry of the position's b into a coefficient.
        scale: The error unit: the root mean square, over all pairs, of a difference's scale.
        inputs: All that `ErrorTerms.integrate` needs of them, as one vector.
        log_jacobian: That of (δ, γ, ψ), for a kind whose prior is on those.
        factors, kept: What a draw keeps of them beside θ.
    """

    units: Float[Array, " k"]
    delta: Float[Array, " J"]
    sigma_u: Float[Array, "J J"]
    scale: Float[Array, ""]
    inputs: Inputs
    log_jacobian: Float[Array, ""]
    factors: Factors | None = None
    kept: ErrorDraw | None = None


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
        family: "probit" or "logit". Coefficients can be compared only within a family.
        anonymous: Whether nothing in them is tied to a product's name or position.
        closed_form: Whether a probability needs no integral.
        refuses: Why they cannot go with some other `Specification.features`.
        share_cost: The work of one alternative in `shares_at`, in normal CDFs.
        most_exact: The most alternatives that a chain can take.
        quick: Those up to which sampler="auto" takes a chain, if it ever does not.
        search_points: The lattice's size that is enough to find an optimum.
        shown, tied: As in `Observation`, where the integral is of rankings.
    """

    name: ClassVar[str]
    has_modes: ClassVar[bool] = False
    family: ClassVar[str]
    anonymous: ClassVar[bool] = False
    closed_form: ClassVar[bool] = False
    refuses: ClassVar[Mapping[str, str]] = {}
    share_cost: ClassVar[int] = 1
    most_exact: ClassVar[int] = MOST_FULL
    quick: ClassVar[int | None] = None
    search_points: ClassVar[int] = 31

    layout: Layout
    skewed: bool
    shown: int = field(default=0, kw_only=True)
    tied: bool = field(default=False, kw_only=True)

    @classmethod
    def of(cls, layout: Layout, skewed: bool, option: Any, alternatives: Sequence[str]) -> Self:
        """Return them, given the value of any option of `fit` that is theirs alone."""
        return cls(layout, skewed)

    @property
    def features(self) -> set[str]:
        """Their names in refusals."""
        return {self.name}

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

    def for_observation(self, observation: Observation) -> "ErrorTerms":
        """Return these errors with an integral of what is observed."""
        return replace(self, shown=observation.shown, tied=observation.tied)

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

    # A market's shares.

    def log_shares(
        self,
        mean: Mean,
        inputs: Inputs,
        available: Bool[Array, "J+1 n"] | None,
        rule: Lattice,
        shift: Shift | None = None,
    ) -> Logs:
        """Return those of all alternatives, for autodiff. One that is not on offer has -∞.

        They are scaled to sum to one, in float64 if that is on. A count is a power, so a noisy
        share would not do, and by default any lattice has no random shift. What error is left bends
        the link from utilities to shares by far less than a demand shock does.
        """
        offers = jnp.ones((len(mean) + 1, mean.shape[1]), bool) if available is None else available
        if shift is None:  # where folded points are evenly spaced
            shift = jnp.full((self.lattice_dimension, 1), 0.25) / (
                rule.size if self.lattice_dimension else 1
            )
        shift = jnp.broadcast_to(shift.astype(mean.dtype), (len(shift), mean.shape[1]))
        logs = self._log_shares(mean, inputs, offers, rule, shift)
        logs = logs.astype(jnp.promote_types(jnp.result_type(float), logs.dtype))
        return jax.nn.log_softmax(jnp.where(offers, logs, -jnp.inf), axis=0)

    def _log_shares(
        self, mean: Mean, inputs: Inputs, available: Array, rule: Lattice, shift: Shift
    ) -> Logs:
        """Return them less a constant for each case. By default each is integrated in turn."""
        return _one_by_one(self, mean, inputs, available, rule, shift)

    def normal_form(self, draws: Draws, noise: Noise, spread: bool) -> NormalForm | None:
        """Return Σ and δ if shares are best taken from those, and otherwise use `shares_at`.

        That is a shortcut, since any normal `spread` of tastes then adds to Σ exactly.
        """
        return None

    def usual_points(self, spread: bool) -> int:
        """Return the lattice's size that is enough for a mean over some hundreds of draws."""
        return USUAL_POINTS

    def share_inputs(self, draws: Draws, noise: Noise) -> tuple[Float[np.ndarray, "S P"], int]:
        """Return what `shares_at` needs under each draw, and how many standard normals it takes."""
        raise NotImplementedError

    def shares_at(
        self,
        mean: Float[Array, "J+1 n"],
        inputs: Float[Array, "P n"],
        available: Bool[Array, "J+1 n"],
        normals: Float[Array, "d n"],
        ties: bool,
    ) -> tuple[Float[Array, "J+1 n"], Float[Array, "J+1 J+1 n"] | None]:
        """Return the shares at one point, and any `ties`: minus each one's slope in each mean."""
        raise NotImplementedError

    # Stored draws, which lie along one axis unless there is a chain's.

    @abstractmethod
    def inputs_of(self, draws: Draws) -> Float[np.ndarray, "S P"]:
        """Return what `integrate` needs."""

    @property
    @abstractmethod
    def normals_needed(self) -> int:
        """How many standard normals one shopper's errors are made of."""

    @abstractmethod
    def drawn(
        self, draws: Draws, noise: Noise, normals: Float[np.ndarray, "#S d n"]
    ) -> Float[np.ndarray, "S J+1 n"]:
        """Return shoppers' errors with the noise, up to a constant for each shopper."""

    @abstractmethod
    def variance(self, draws: Draws) -> Float[np.ndarray, " S"]:
        """Return half the variance of the difference of two errors, averaged over all pairs."""

    def averaged(self, draws: Draws) -> tuple["ErrorTerms", Draws]:
        """Return the posterior mean as one draw, with the errors whose draw that is."""
        return self, jax.tree.map(lambda x: x.mean(0, float, keepdims=True), draws)

    @abstractmethod
    def relisted(self, draws: Draws, products: Relisting) -> tuple["ErrorTerms", Draws]:
        """Restate them, and their parts of the chains' draws, for other products."""

    @abstractmethod
    def kinship(self, name: str, like: str, similarity: float) -> str:
        """Say what an entrant is taken to share with a fitted product."""

    @property
    def most_products(self) -> int:
        """How many alternatives the analyses can take."""
        return MOST_ALTERNATIVES

    # What the user reads.

    @property
    def dense(self) -> bool:
        """Whether every draw keeps its whole Σ, as γ and ψ."""
        return False

    @property
    def stored(self) -> int:
        """About how many numbers a draw keeps of them."""
        return self.layout.dimension ** (1 + self.dense)

    def parameters(self, beta: Float[Array, " k"], errors: Errors) -> Parameters:
        if self.dense:
            return Parameters.from_sigma_u(beta, errors.delta, errors.sigma_u)
        return Parameters(beta, errors.delta, jnp.zeros(0), jnp.zeros((0, 0)))

    @abstractmethod
    def free_values(self, draws: Draws) -> Float[np.ndarray, "*draws P"]: ...

    @abstractmethod
    def free_names(self, alternatives: Sequence[str]) -> list[str]: ...

    def variables(self, draws: Draws, alternatives: Sequence[str]) -> Variables:
        """Return what they add to `Fit.posterior`."""
        return {}, {}

    @property
    def constants(self) -> list[str]:
        """The variables in `Fit.posterior` that are the same in every draw, or empty."""
        fixed = [] if self.skewed else ["delta", "alpha"]
        fixed += ["gamma", "psi"] if self.layout.dimension == 1 else []
        return fixed + ([] if self.shape_size else ["gamma", "psi", "sigma"])

    def matching(self, theta: Parameters) -> Factors | None:
        """Return what `free_values` needs beside a θ that was given, and not drawn."""
        return None

    def notes(self, asked_for_skewness: bool) -> list[str]:
        return []

    def to_json(self) -> dict[str, Any]:
        """Return the options of `fit` that choose this kind."""
        return {}


def _integrals(
    errors: ErrorTerms, mean: Mean, inputs: Inputs, available: Array, rule: Lattice, shift: Shift
) -> Integral:
    def one(choice: Array) -> Integral:
        event = Event(jnp.full(mean.shape[1], choice), available)
        order = errors.order(*lax.stop_gradient((mean, inputs)), event)
        return errors.integrate(mean, inputs, event, order, shift, rule)

    return lax.map(one, np.arange(len(mean) + 1, dtype="int32"))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _one_by_one(
    errors: ErrorTerms, mean: Mean, inputs: Inputs, available: Array, rule: Lattice, shift: Shift
) -> Logs:
    return _integrals(errors, mean, inputs, available, rule, shift).logs


@_one_by_one.defjvp
def _slopes(errors: ErrorTerms, values: tuple, tangents: tuple) -> tuple[Logs, Logs]:
    """They must be exact, since in a market's likelihood large terms of them cancel."""
    logs, by_mean, by_inputs = _integrals(errors, *values)[:3]
    return logs, (by_mean * tangents[0]).sum(axis=1) + (by_inputs * tangents[1][:, None]).sum(1)
