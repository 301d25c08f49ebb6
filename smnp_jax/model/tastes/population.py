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
from smnp_jax.model.draws import ClassDraw, HouseholdDraw, ShiftDraw
from smnp_jax.model.priors import spread
from smnp_jax.model.small import cholesky, inverse_root, picked, product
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


def log_shifts(
    shifts: Float[Array, "R Z"],
    values: Values,
    terms: RandomTerms,
    design: Design,
    sd: Float[Array, ""],
) -> Float[Array, ""]:
    """Return their log prior. In error units, a trait is expected to move households by `sd`."""
    in_errors, precision = (
        _in_errors(values, terms),
        np.linalg.inv(spread.blocks(design.layout, terms)[1]),
    )
    scaled = shifts * in_errors[:, None] / sd
    squares = (product(jnp.asarray(precision), scaled) * scaled).sum()
    return terms.shifted * jnp.log(in_errors).sum() - 0.5 * squares


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Population:
    """Effects are N(mean + offsets, root root').

    Attributes:
        scale: A normal coefficient's change for a unit of its effect, and a lognormal one's β.
        log_prior: That of the position's entries λ, given the rest.
        mixture: With classes, their true distribution, which has that mean and covariance.
        shifts, offsets: What each trait adds to the effects, and what a household's add together.
    """

    mean: Float[Array, " R"]
    root: Float[Array, "R R"]
    whiten: Float[Array, "R R"]  # the root's inverse
    scale: Float[Array, " R"]
    terms: RandomTerms = field(metadata={"static": True})
    log_prior: Float[Array, ""]
    mixture: Mixture | None = None
    shifts: Float[Array, "R Z"] | None = None
    offsets: Effects | None = None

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
            mixture, log_prior = Mixture.at(position, terms, design, in_errors, prior_sd)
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
        plain = cls(mean, root, whiten, scale, terms, log_prior + jacobian)
        if design.traits is None:
            return plain
        shifts = terms.shifts(position)
        more = log_shifts(shifts, values, terms, design, prior_sd)
        offsets = product(shifts, design.traits)
        return replace(plain, log_prior=plain.log_prior + more, shifts=shifts, offsets=offsets)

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

    def shifts_in_units(self, units: Float[Array, " R"]) -> ShiftDraw | None:
        if self.shifts is None:
            return (
                None
                if self.mixture is None or self.mixture.odds is None
                else ShiftDraw(self.mixture.odds)
            )
        return ShiftDraw(
            jnp.where(self.terms.lognormal, 1, self.scale * units)[:, None] * self.shifts
        )

    def classes(
        self, beta: Float[Array, " k"], places: np.ndarray, units: Float[Array, " R"]
    ) -> ClassDraw | None:
        """Return any classes in the user's units, in which `beta` is too."""
        if self.mixture is None:
            return None
        log_shares, offsets, roots = self.mixture[:3]
        means = jnp.tile(beta, (len(roots), 1)).at[:, places].add(offsets * self.scale * units)
        scaled = (self.scale * units)[:, None] * jnp.stack(roots)
        return ClassDraw(jnp.exp(log_shares), means, product(scaled, scaled.mT))


def noise_size(terms: RandomTerms) -> int:
    """Return enough for `redrawn`."""
    return terms.size * (1 + terms.shifted) + spread.noise_size(terms)


def redrawn(
    noise: random.Noise,
    population: Population,
    values: Values,
    effects: Effects,
    design: Design,
    prior_sd: Float[Array, ""],
) -> tuple[Float[Array, " k+spread"], Population]:
    """Draw b and the spread from their conditional given the effects, under a flat prior on b.

    Any shifts are drawn with them, as in a regression, and under a flat prior too.

    Every household's utilities stay as they are. Also return the new population as a draw needs
    it, which is without its `whiten` and its `log_prior`.
    """
    terms, weight = population.terms, design.households
    for_mean, for_shifts, for_spread = noise.split(terms.size, terms.size * terms.shifted)
    count, in_errors = weight.sum(), _in_errors(values, terms)[:, None]
    centre = product(effects, weight) / count
    gaps, shifts = effects - centre[:, None], None
    if design.traits is not None:
        usual = product(design.traits, weight) / count
        traits = design.traits - usual[:, None]
        whiten = inverse_root(cholesky(product(traits * weight, traits.T)))
        slopes = product(gaps * weight, (traits := product(whiten, traits)).T)
        gaps -= product(slopes, traits)
    gaps, freedom = in_errors * gaps, count - 1 - terms.shifted
    given = population.whiten / in_errors.T, product(gaps * weight, gaps.T), freedom
    root = spread.conditional_root(for_spread, *given, prior_sd, design.layout, terms) / in_errors
    mean = centre + product(root, for_mean.normals) / jnp.sqrt(count)
    if design.traits is not None:
        shifts = product(slopes + product(root, for_shifts.normals.reshape(slopes.shape)), whiten)
        mean -= product(shifts, usual)
    plain = values.b - _uncentring(values.beta, values, terms, design)
    own = np.arange(len(plain))[:, None] == terms.places
    lifted = mean + terms.lognormal * (root**2).sum(axis=1) / 2
    plain = jnp.where(own.any(axis=1), (own * lifted).sum(axis=1), plain)
    slopes = values.errors.units * terms.mean_coefficients(plain)[0]
    scale = jnp.where(terms.lognormal, picked(slopes, terms.places), population.scale)
    b, shifted = (
        plain + _uncentring(slopes, values, terms, design),
        [] if shifts is None else [shifts.ravel()],
    )
    moved = replace(population, mean=mean, root=root, scale=scale, shifts=shifts)
    return jnp.concatenate([b, *shifted, terms.entries(root)]), moved
