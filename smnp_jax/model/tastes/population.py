"""The distribution of the households' coefficients, in the coordinates of a position.

A household's *effects* are its own entries of b. Held there, they follow Σ and δ as b does, so
what its choices say about them hardly changes as the rest of the position moves.
"""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smnp_jax.model import random
from smnp_jax.model.coordinates import Values
from smnp_jax.model.design import Design
from smnp_jax.model.draws import ClassDraw, HouseholdDraw
from smnp_jax.model.priors import spread
from smnp_jax.model.small import inverse_root, picked, product
from smnp_jax.model.tastes.classes import MixedTerms
from smnp_jax.model.tastes.mixture import Mixture
from smnp_jax.model.tastes.normal import RandomTerms

Effects = Float[Array, "R H"]


def _uncentring(
    beta: Float[Array, " k"], values: Values, terms: RandomTerms, design: Design
) -> Float[Array, " k"]:
    """A household's own slopes multiply uncentred variables, so its intercepts must match."""
    layout = design.layout
    if design.offset is None or not layout.intercept:
        return jnp.zeros(layout.coefficients)
    own = beta * np.isin(np.arange(layout.coefficients), terms.places)
    moved = layout.utilities(own, design.offset[:, None])[:, 0]
    return jnp.pad(moved, (0, layout.coefficients - layout.dimension)) / values.errors.units


def _in_errors(values: Values, terms: RandomTerms) -> Float[Array, " R"]:
    """Return what turns each effect into error units, in which the prior on Λ is stated."""
    return jnp.where(
        terms.lognormal, 1, picked(values.errors.units, terms.places) / values.errors.scale
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Population:
    """Effects are N(mean, root root').

    Attributes:
        scale: A normal coefficient's change for a unit of its effect, and a lognormal one's β.
        log_prior: That of the position's entries λ, given the rest.
        mixture: With classes, their true distribution, which has that mean and covariance.
    """

    mean: Float[Array, " R"]
    root: Float[Array, "R R"]
    whiten: Float[Array, "R R"]  # the root's inverse
    scale: Float[Array, " R"]
    terms: RandomTerms = field(metadata={"static": True})
    log_prior: Float[Array, ""]
    mixture: Mixture | None = None

    @classmethod
    def at(
        cls,
        position: Float[Array, " D"],
        values: Values,
        terms: RandomTerms,
        design: Design,
        prior_sd: Float[Array, ""],
    ) -> "Population":
        layout, places, lognormal, beta = design.layout, terms.places, terms.lognormal, values.beta
        sd, in_errors = picked(values.errors.units, places), _in_errors(values, terms)
        mean = picked(values.b - _uncentring(beta, values, terms, design), places)
        if isinstance(terms, MixedTerms):
            mixture, log_prior = Mixture.at(position, terms, layout, in_errors, prior_sd)
            return cls(
                mean, root := mixture.root, inverse_root(root), sd, terms, log_prior, mixture
            )
        root, jacobian = terms.root(position)
        mean -= lognormal * (root**2).sum(axis=1) / 2
        jacobian += (terms.size + 1 if terms.correlated else 2) * jnp.log(in_errors).sum()
        log_prior = spread.log_density(
            (whiten := inverse_root(root)) / in_errors, prior_sd, layout, terms
        )
        scale = jnp.where(lognormal, picked(beta, places), sd)
        return cls(mean, root, whiten, scale, terms, log_prior + jacobian)

    def deviations(self, effects: Effects) -> Effects:
        """Return each household's coefficients less β, on the standardised variables."""
        gaps = effects - self.mean[:, None]
        if self.terms.lognormal.any():
            logs = gaps - (self.root**2).sum(axis=1, keepdims=True) / 2
            lognormal = self.terms.lognormal[:, None]
            gaps = jnp.where(lognormal, jnp.expm1(jnp.where(lognormal, logs, 0)), gaps)
        return self.scale[:, None] * gaps

    def in_units(self, effects: Effects, units: Float[Array, " R"]) -> HouseholdDraw:
        """`units` turns a coefficient on a standardised variable into the user's."""
        root = jnp.where(self.terms.lognormal, 1, self.scale * units)[:, None] * self.root
        deviations = units[:, None] * self.deviations(effects)
        return HouseholdDraw(root @ root.T, deviations.astype("float32"))

    def classes(
        self, beta: Float[Array, " k"], places: np.ndarray, units: Float[Array, " R"]
    ) -> ClassDraw | None:
        """Return any classes in the user's units, in which `beta` is too."""
        if self.mixture is None:
            return None
        log_shares, offsets, roots = self.mixture
        means = jnp.tile(beta, (len(roots), 1)).at[:, places].add(offsets * self.scale * units)
        scaled = (self.scale * units)[:, None] * jnp.stack(roots)
        return ClassDraw(jnp.exp(log_shares), means, product(scaled, scaled.mT))


def noise_size(terms: RandomTerms) -> int:
    """Return enough for `redrawn`."""
    return terms.size + spread.noise_size(terms)


def redrawn(
    noise: random.Noise,
    population: Population,
    values: Values,
    effects: Effects,
    design: Design,
    prior_sd: Float[Array, ""],
) -> tuple[Float[Array, " k+spread"], Population]:
    """Draw b and the spread from their conditional given the effects, under a flat prior on b.

    Every household's utilities stay as they are. Also return the new population as a draw needs
    it, which is without its `whiten` and its `log_prior`.
    """
    terms, weight = population.terms, design.households
    for_mean, for_spread = noise.split(terms.size)
    count, in_errors = weight.sum(), _in_errors(values, terms)[:, None]
    centre = product(effects, weight) / count
    gaps = in_errors * (effects - centre[:, None])
    given = population.whiten / in_errors.T, product(gaps * weight, gaps.T), count - 1
    root = spread.conditional_root(for_spread, *given, prior_sd, design.layout, terms) / in_errors
    mean = centre + product(root, for_mean.normals) / jnp.sqrt(count)
    plain = values.b - _uncentring(values.beta, values, terms, design)
    own = np.arange(len(plain))[:, None] == terms.places
    lifted = mean + terms.lognormal * (root**2).sum(axis=1) / 2
    plain = jnp.where(own.any(axis=1), (own * lifted).sum(axis=1), plain)
    slopes = values.errors.units * terms.mean_coefficients(plain)[0]
    scale = jnp.where(terms.lognormal, picked(slopes, terms.places), population.scale)
    entries = plain + _uncentring(slopes, values, terms, design), terms.entries(root)
    return jnp.concatenate(entries), replace(population, mean=mean, root=root, scale=scale)
