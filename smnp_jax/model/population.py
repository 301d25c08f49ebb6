"""The distribution of the households' coefficients, in the coordinates of a position.

A household's *effects* are its own entries of b. Held there, they follow Σ and δ as b does, so
what its choices say about them hardly changes as the rest of the position moves.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smnp_jax.model.coordinates import Coordinates
from smnp_jax.model.design import Design
from smnp_jax.model.parameters import HALF_NORMAL_MEAN, Parameters, squared_scale
from smnp_jax.model.priors import spread

Effects = Float[Array, "R H"]


class HouseholdDraw(NamedTuple):
    """Λ, and each household's coefficients less the population's mean, in the user's units."""

    covariance: Float[Array, "R R"]
    deviations: Float[Array, "R H"]


class Population(NamedTuple):
    """Effects are N(mean, root root').

    Attributes:
        scale: A normal coefficient's change for a unit of its effect, and a lognormal one's β.
        log_prior: That of the position's entries λ, given the rest.
    """

    mean: Float[Array, " R"]
    root: Float[Array, "R R"]
    scale: Float[Array, " R"]
    lognormal: np.ndarray
    log_prior: Float[Array, ""]

    @classmethod
    def at(
        cls,
        position: Float[Array, " D"],
        theta: Parameters,
        coordinates: Coordinates,
        design: Design,
        prior_sd: Float[Array, ""],
    ) -> "Population":
        layout, terms = coordinates.layout, coordinates.random
        assert terms is not None
        assert design.offset is not None
        places, lognormal = terms.places, terms.lognormal
        root, jacobian = coordinates.spread(position)
        variances = jnp.diag(theta.sigma) - (HALF_NORMAL_MEAN * theta.delta) ** 2
        sd = jnp.sqrt(layout.typical(variances))[places]
        # A household's own slopes multiply uncentred variables, so its intercepts must match.
        own = theta.beta * np.isin(np.arange(layout.coefficients), places)
        uncentring = jnp.pad(layout.loading(own) @ design.offset, (0, layout.coefficients))
        mean = coordinates.coefficients(position)[places]
        mean -= layout.intercept * uncentring[places] / sd + lognormal * (root**2).sum(axis=1) / 2
        in_errors = jnp.where(lognormal, 1, sd / jnp.sqrt(squared_scale(theta.sigma)))
        jacobian += (terms.size + 1 if terms.correlated else 2) * jnp.log(in_errors).sum()
        log_prior = spread.log_density(in_errors[:, None] * root, prior_sd, layout, terms)
        scale = jnp.where(lognormal, theta.beta[places], sd)
        return cls(mean, root, scale, lognormal, log_prior + jacobian)

    def deviations(self, effects: Effects) -> Effects:
        """Return each household's coefficients less β, on the standardised variables."""
        gaps = effects - self.mean[:, None]
        if self.lognormal.any():
            logs = gaps - (self.root**2).sum(axis=1, keepdims=True) / 2
            lognormal = self.lognormal[:, None]
            gaps = jnp.where(lognormal, jnp.expm1(jnp.where(lognormal, logs, 0)), gaps)
        return self.scale[:, None] * gaps

    def in_units(self, effects: Effects, units: Float[Array, " R"]) -> HouseholdDraw:
        """`units` turns a coefficient on a standardised variable into the user's."""
        root = jnp.where(self.lognormal, 1, self.scale * units)[:, None] * self.root
        deviations = units[:, None] * self.deviations(effects)
        return HouseholdDraw(root @ root.T, deviations.astype("float32"))
