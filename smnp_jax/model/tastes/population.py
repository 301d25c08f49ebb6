"""The distribution of the households' coefficients, in the coordinates of a position.

A household's *effects* are its own entries of b. Held there, they follow Σ and δ as b does, so
what its choices say about them hardly changes as the rest of the position moves.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smnp_jax.model.coordinates import Values
from smnp_jax.model.design import Design
from smnp_jax.model.draws import HouseholdDraw
from smnp_jax.model.priors import spread
from smnp_jax.model.tastes.normal import RandomTerms

Effects = Float[Array, "R H"]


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
        values: Values,
        terms: RandomTerms,
        design: Design,
        prior_sd: Float[Array, ""],
    ) -> "Population":
        assert design.offset is not None
        layout, places, lognormal, beta = design.layout, terms.places, terms.lognormal, values.beta
        (root, jacobian), sd = terms.root(position), values.errors.units[places]
        # A household's own slopes multiply uncentred variables, so its intercepts must match.
        own = beta * np.isin(np.arange(layout.coefficients), places)
        uncentring = jnp.pad(layout.loading(own) @ design.offset, (0, layout.coefficients))
        mean = values.b[places]
        mean -= layout.intercept * uncentring[places] / sd + lognormal * (root**2).sum(axis=1) / 2
        in_errors = jnp.where(lognormal, 1, sd / values.errors.scale)
        jacobian += (terms.size + 1 if terms.correlated else 2) * jnp.log(in_errors).sum()
        log_prior = spread.log_density(in_errors[:, None] * root, prior_sd, layout, terms)
        scale = jnp.where(lognormal, beta[places], sd)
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
