"""What is kept of a posterior draw."""

from typing import NamedTuple

from jaxtyping import Array, Float, PyTree

from smnp_jax.model.parameters import Parameters


class Factors(NamedTuple):
    """The errors of all alternatives, the base too: λ'f + δw + σe. MNP has a skew of zero."""

    loadings: Float[Array, "J+1 q"]
    skew: Float[Array, " J+1"]
    sd: Float[Array, " J+1"]


class HouseholdDraw(NamedTuple):
    """Λ, and each household's coefficients less the population's mean, in the user's units."""

    covariance: Float[Array, "R R"]
    deviations: Float[Array, "R H"]


class Draws(NamedTuple):
    """Kept values of θ in the user's units, with the info of the steps that led to each.

    Fractional info is averaged over those steps, and whole numbers are the last step's.
    The households' deviations are kept for some draws only: see `sampling.thinning`.
    """

    theta: Parameters
    info: PyTree
    households: HouseholdDraw | None = None
    factors: Factors | None = None

    def of_households(self, count: int | None) -> "Draws":
        """Drop the households that are padding."""
        if (own := self.households) is None:
            return self
        return self._replace(households=own._replace(deviations=own.deviations[..., :count]))
