"""What is kept of a posterior draw."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from smnp_jax.model.parameters import Parameters
from smnp_jax.model.small import host

# Draws by name, each with its dimensions after those of chains and draws; and those's labels.
Variables = tuple[dict[str, tuple[tuple[str, ...], np.ndarray]], dict[str, list[str]]]


class Factors(NamedTuple):
    """The errors of all alternatives, the base too: λ'f + δw + σe. MNP has a skew of zero."""

    loadings: Float[Array, "J+1 q"]
    skew: Float[Array, " J+1"]
    sd: Float[Array, " J+1"]


class HouseholdDraw(NamedTuple):
    """Λ, and each household's coefficients less the population's mean, in the user's units.

    Other tastes have no Λ, and keep what else a household has of its own in place of those: with
    classes the log probability of each class and its choices, and for a market its shocks.
    """

    covariance: Float[Array, "R R"]
    deviations: Float[Array, "R H"]


class ClassDraw(NamedTuple):
    """Each class's share, its coefficients, and the covariance of any random ones within it."""

    shares: Float[Array, " C"]
    beta: Float[Array, "C k"]
    covariance: Float[Array, "C R R"]


class ShockDraw(NamedTuple):
    """The sd of each alternative's demand shock, and of the part that markets in a group share."""

    sd: Float[Array, " J+1"]
    shared_sd: Float[Array, " J+1"]


class ControlDraw(NamedTuple):
    """The utility gains `effect` times the first stage's residual, whose sd is `sd`.

    That residual is the first of its columns, less `slopes` times the others.
    """

    effect: Float[Array, ""]
    slopes: Float[Array, " Q-1"]
    sd: Float[Array, ""]


class ErrorDraw(NamedTuple):
    """The parameters of errors that have neither a covariance nor factors."""

    values: Float[Array, " P"]


class ShiftDraw(NamedTuple):
    """What each trait adds to each random coefficient, or to each class's log odds.

    For a lognormal coefficient, that is to the logarithm of its size.
    """

    values: Float[Array, "rows Z"]


def stride(kept: int, room: int) -> int:
    """Return the power of two by which to thin so many draws, for them to fit the room."""
    return 2 ** math.ceil(math.log2(max(kept / room, 1)))


class Draws(NamedTuple):
    """Kept values of θ in the user's units, with the info of the steps that led to each.

    Fractional info is averaged over those steps, and whole numbers are the last step's.
    The households' deviations are kept for some draws only: see `running/thinning.py`.
    """

    theta: Parameters
    info: PyTree
    households: HouseholdDraw | None = None
    factors: Factors | None = None
    classes: ClassDraw | None = None
    shocks: ShockDraw | None = None
    control: ControlDraw | None = None
    errors: ErrorDraw | None = None
    shifts: ShiftDraw | None = None

    @property
    def own_numbers(self) -> Int[np.ndarray, " stored"]:
        """The draws of a chain that have all that any households have of their own."""
        kept = self.theta.beta.shape[1]
        stored = kept if self.households is None else self.households.deviations.shape[1]
        return np.arange(0, kept, stride(kept, stored))

    def with_own(self) -> "Draws":
        """Return only those draws."""
        if (own := self.households) is None:
            return self
        rest = self._replace(households=own._replace(deviations=own.covariance))
        kept = jax.tree.map(lambda x: x[:, self.own_numbers], rest)
        return kept._replace(households=kept.households._replace(deviations=own.deviations))

    def without_own(self) -> "Draws":
        """Return every draw, as if no household had been fitted."""
        if (own := self.households) is None:
            return self
        none = np.zeros((*self.theta.beta.shape[:2], own.deviations.shape[2], 0), "float32")
        return self._replace(households=own._replace(deviations=host(none)))

    def of_households(self, count: int | None) -> "Draws":
        """Drop the households that are padding."""
        if (own := self.households) is None:
            return self
        return self._replace(households=own._replace(deviations=own.deviations[..., :count]))


# The optional parts of `Draws`, by their names in files.
PARTS: dict[str, Any] = {
    "households": HouseholdDraw,
    "factors": Factors,
    "classes": ClassDraw,
    "shocks": ShockDraw,
    "control": ControlDraw,
    "errors": ErrorDraw,
    "shifts": ShiftDraw,
}
