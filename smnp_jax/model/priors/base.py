"""What every prior offers: settings that the user writes, and a density on arrays.

A new prior is one file in this folder, with a subclass of `BasePrior` that gives itself a name.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import numpy as np
from jaxtyping import Array, Float, Int

from smnp_jax.errors import InputError, require_count, require_option
from smnp_jax.model.design import Layout
from smnp_jax.model.parameters import Located, Parameters, scale_matrices


class Density(Protocol):
    """A prior for one design: a pytree of arrays, on the standardised coefficients."""

    @property
    def first_skewness_bound(self) -> Float[Array, ""] | float:
        """The bound on |δ₁|, which `log_density` leaves to the caller so as to stay smooth."""

    def log_prior(self, point: Located) -> Float[Array, ""]:
        """Return the log density of the shape and b, up to a constant."""

    def in_units(self, units: Float[Array, "k k"]) -> "Density":
        """Restate a prior on `units @ beta` as one on `beta`."""

    def log_coefficients(self, point: Located, units: Float[Array, " k"]) -> Float[Array, ""]:
        """Return the log density of b given the shape. `units` is as in `Errors`."""

    def padded(self, places: Int[np.ndarray, " k"], layout: Layout) -> "Density":
        """Restate it for a layout with more coefficients, which stay at zero and have no prior."""


class FullDensity(Density, Protocol):
    """A prior on θ with a full covariance."""

    def draw(self, generator: np.random.Generator, count: int) -> Parameters:
        """Return independent draws, along a leading axis."""


Variances = Callable[[float], Float[np.ndarray, " shape"]]  # of a shape, given a share of skewness


class BasePrior(ABC):
    """The user's settings.

    Attributes:
        name: Its name in files and on the command line.
        exchangeable: Whether it treats all alternatives alike. Variables are then standardised
            in a way that does so too.
        autoscale: Whether it applies to standardised variables, or to the columns as given.
        household_sd: The scale of the prior in `spread`, for a model with random coefficients.
    """

    name: ClassVar[str]
    exchangeable: ClassVar[bool]
    autoscale: bool
    household_sd: float = 1.0
    _by_name: ClassVar[dict[str, type["BasePrior"]]] = {}

    def __init_subclass__(cls) -> None:
        BasePrior._by_name.setdefault(cls.name, cls)

    @abstractmethod
    def _density(self, layout: Layout, skewed: bool) -> FullDensity:
        """Fill in the prior for a design, refusing settings that no prior can have."""

    def _shape_density(self, layout: Layout, errors: str, variances: Variances) -> Density:
        """`errors` is the argument that chose them."""
        raise InputError(
            f"The {self.name} prior is on a full covariance. With {errors}, leave prior "
            "out, or give smnp_jax.ExchangeablePrior()."
        )

    def sample(
        self, alternatives: int, draws: int = 1000, *, model: str = "smnp", seed: int = 0
    ) -> dict[str, np.ndarray]:
        """Return independent draws of "beta", "delta" and "sigma", to see what the prior says.

        They are for a model with intercepts and one standardised generic variable.
        """
        require_count("alternatives", alternatives, 2)
        require_count("draws", draws)
        require_option("model", model, ("smnp", "mnp"))
        found = self._density(Layout(alternatives - 1, generic=1), model == "smnp")
        theta = found.draw(np.random.default_rng(seed), draws)
        return {
            "beta": np.asarray(theta.beta),
            "delta": np.asarray(theta.delta),
            "sigma": scale_matrices(theta),
        }

    def _settings(self) -> dict[str, object]:
        """Return the constructor's arguments as plain JSON values."""
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BasePrior) and to_json(self) == to_json(other)

    def __hash__(self) -> int:
        return hash(repr(to_json(self)))


def density(prior: BasePrior, layout: Layout, skewed: bool) -> Density:
    return prior._density(layout, skewed)


def shape_density(prior: BasePrior, layout: Layout, errors: str, variances: Variances) -> Density:
    return prior._shape_density(layout, errors, variances)


def by_name(name: str, **settings: object) -> BasePrior:
    require_option("prior", name, BasePrior._by_name)
    return BasePrior._by_name[name](**settings)


def to_json(prior: BasePrior) -> dict[str, object]:
    """The paper's prior goes unnamed, as it does in files of format 1."""
    return prior._settings() | ({} if prior.name == "paper" else {"name": prior.name})


def from_json(stored: dict[str, Any]) -> BasePrior:
    return by_name(**({"name": "paper"} | stored))


def require_between(name: str, value: Any, low: float, high: float, when: str = "") -> None:
    if not (isinstance(value, int | float | np.number) and low < value < high):
        allowed = f"above {low:g}" if math.isinf(high) else f"between {low:g} and {high:.4g}"
        raise InputError(f"The prior's {name} must be {allowed}{when}, but it is {value!r}.")
