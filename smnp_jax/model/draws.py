"""What is kept of a posterior draw."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float, PyTree

from smnp_jax.model.parameters import Parameters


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
}
