"""The posterior with random coefficients, in the households' latents: see `sites.py`.

A survey weight multiplies a household's whole log density. That is right for θ, and wrong for the
household's own effects, which the sampler therefore moves without it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from smnp_jax.model import flow
from smnp_jax.model.draws import Draws
from smnp_jax.model.likelihood import Inputs
from smnp_jax.model.posterior.base import Evaluation, Integrated, Integration, Notes, Point
from smnp_jax.model.posterior.pooled import PooledPosterior
from smnp_jax.model.posterior.sites import Conditional, Sites
from smnp_jax.model.small import diagonal, product, times_each
from smnp_jax.model.tastes.population import Effects, Population


class Own(NamedTuple):
    """Each household's effects, unweighted log density, and log likelihood's gradient."""

    effects: Effects
    log_density: Float[Array, " H"]
    gradient: Effects


def conditional(population: Population, sites: Sites) -> Conditional:
    precision = product(population.whiten.T, population.whiten)
    if population.offsets is not None:
        sites = sites._replace(shift=sites.shift + times_each(precision, population.offsets))
    return Conditional.of(precision, (precision * population.mean).sum(axis=1), sites)


def _log_priors(population: Population, effects: Effects) -> Float[Array, " H"]:
    gaps, whiten = effects - population.mean[:, None], population.whiten
    if population.mixture is not None:
        return population.mixture.log_density(gaps)
    gaps = gaps if population.offsets is None else gaps - population.offsets
    return jnp.log(diagonal(whiten)).sum() - 0.5 * (times_each(whiten, gaps) ** 2).sum(axis=0)


@dataclass(frozen=True)
class PanelPosterior(PooledPosterior):
    sites: Sites | None = None

    @property
    def latent_shape(self) -> tuple[int, int]:
        return self.model.specification.tastes.own_size, len(self.design.households)

    @property
    def latent_weights(self) -> Float[Array, " H"]:
        return jnp.where(self.design.households > 0, self.design.households, 1)

    def locate(self, point: Point, how: Integration) -> tuple[PyTree, Float[Array, ""], Notes]:
        (position, latents), model = point, self.model
        assert self.sites is not None
        assert latents is not None
        values = model.coordinates.at(position)
        population = model.population(position, values, self.design)
        given = conditional(population, self.sites)
        if (pinned := how.effects) is not None:
            # The value is replaced, and the gradient is still the one in the latents.
            known, free = lax.stop_gradient((given, latents))
            fixed = flow.when(how.pinned, lambda _: known.latents(pinned), free)
            latents = fixed + (latents - free)
        effects = given.effects(latents)
        deviations, slopes = jax.jvp(population.deviations, (effects,), (jnp.ones_like(effects),))
        each = _log_priors(population, effects) + given.log_volume
        log_prior = model.log_common(position, values) + population.log_prior
        log_prior += (self.design.households * each).sum()
        notes = Notes(latents, (values.brief, population), Own(effects, each, slopes))
        return (Inputs.of(values), deviations), log_prior, notes

    def integrate(self, given: PyTree, notes: Notes, how: Integration) -> Integrated:
        (inputs, deviations), design = given, self.design
        own = deviations.astype(design.features.dtype)[:, design.household]
        found = self._over_cases(inputs, self.cases._replace(deviations=own), how)
        both = jnp.vstack([found.units, found.cases.logs * design.counted.astype(own.dtype)]).T
        totals = flow.totals(design.household, both, deviations.shape[1], own.dtype)
        totals = totals.T.astype(deviations.dtype)
        (effects, each, slopes), plain = notes.units, totals / self.latent_weights
        units = Own(effects, each + plain[-1], slopes * plain[:-1])
        return found._replace(slopes=(found.slopes, totals[:-1]), units=units)

    def draw(self, found: Evaluation) -> Draws:
        values, population = found.parameters.tree
        return self.model.recorded(values, self.design, population, found.units.effects)
