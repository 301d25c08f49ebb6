"""The posterior with demand shocks, in coordinates in which it is nearly normal.

Market t has the mean utilities v = Xβ + w + ξ, where w is shared by its group. Given θ, the sites
make all the w and ξ jointly normal, and *latents* are their standardised values. Where counts are
large, holding the latents therefore holds v, and θ moves as in a regression. Where they are small,
it holds the standardised shocks. The Jacobian is kept, and the likelihood is the multinomial's own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from smnp_jax.model import flow
from smnp_jax.model.design import Design, Markets
from smnp_jax.model.draws import Draws, HouseholdDraw
from smnp_jax.model.error_terms.base import Order
from smnp_jax.model.integration.lattice import Lattice
from smnp_jax.model.integration.tiling import tile_width
from smnp_jax.model.likelihood import Cases, Inputs, Likelihood
from smnp_jax.model.observations import Event
from smnp_jax.model.posterior.base import (
    ByCase,
    Evaluation,
    Integrated,
    Integration,
    Notes,
    Point,
    Posterior,
)
from smnp_jax.model.posterior.market_sites import basis
from smnp_jax.model.posterior.sites import Conditional, Sites, applied, times, turned
from smnp_jax.model.small import host, product
from smnp_jax.model.specification import Model
from smnp_jax.model.tastes.shocks import Shocks

_ENTRIES = 64  # that a gradient keeps for each product in each market


class _Normal(NamedTuple):
    """The distribution of shocks less the base's."""

    precision: Float[Array, "J J"]
    log_peak: Float[Array, ""]

    @classmethod
    def of(cls, sd: Float[Array, " J+1"]) -> "_Normal":
        each = sd**-2
        precision = jnp.diag(each[:-1]) - jnp.outer(each[:-1], each[:-1]) / each.sum()
        return cls(precision, 0.5 * (jnp.log(each).sum() - jnp.log(each.sum())))

    def log_density(self, shocks: Float[Array, "J H"]) -> Float[Array, ""]:
        squares = (shocks * product(self.precision, shocks)).sum()
        return shocks.shape[1] * self.log_peak - 0.5 * squares

    def given(self, sites: Sites) -> Conditional:
        return Conditional.of(self.precision, jnp.zeros(len(self.precision)), sites)


class _Markets(NamedTuple):
    """A column for each market. One that does not count has no units."""

    cases: Cases
    counts: Float[Array, "J+1 H"]


@dataclass(frozen=True)
class MarketPosterior(Posterior):
    """Its shares have fixed points, so its cases have neither shifts nor an order."""

    markets: _Markets

    @classmethod
    def of(cls, design: Design, model: Model) -> "MarketPosterior":
        assert design.household is not None
        xp, size = flow.namespace(design), len(design.households)
        rows = xp.where(design.mask, xp.arange(len(design.choice)), 0)
        row = flow.largest(design.household, rows, size)
        cell = design.choice * size + design.household
        counts = flow.totals(cell, design.counted, (design.layout.dimension + 1) * size)
        event = Event(design.choice, design.available)
        cases = Cases(design.features, event, control=design.control)
        columns = _Markets(jax.tree.map(lambda x: x[..., row], cases), counts.reshape(-1, size))
        return cls(design, model, columns)

    @property
    def _shocks(self) -> Shocks:
        assert isinstance(self.model.tastes, Shocks)
        return self.model.tastes

    @property
    def _sites(self) -> Markets:
        assert self.design.markets is not None
        return self.design.markets

    @property
    def latent_shape(self) -> tuple[int, int]:
        """Those of the markets are followed by those of their groups."""
        return self.design.layout.dimension, len(self.design.households) + self._shocks.shared

    @property
    def lattice_dimension(self) -> int:
        return 0

    def blank_order(self) -> Order:
        return host(np.zeros((0, len(self.design.choice)), np.int8))

    def locate(self, point: Point, how: Integration) -> tuple[PyTree, Float[Array, ""], Notes]:
        (position, latents), model, sites = point, self.model, self._sites
        assert latents is not None
        (cases, counts), values = self.markets, model.coordinates.at(position)
        inputs, sd = Inputs.of(values), self._shocks.at(position, values.errors)
        likelihood, count = Likelihood(model.specification), counts.shape[1]
        plain = likelihood.mean(values.beta, cases._replace(control=None))
        mean = plain + likelihood.residuals(inputs.beta, cases)
        log_prior = model.log_common(position, values)
        log_prior += self._shocks.log_prior(position, values.errors, model.household_sd)

        # With no shape the sites are constants, and the gradient need not pass through them.
        shape = position[: model.errors.shape_size]
        terms = basis(shape - model.errors.neutral()) if len(shape) else np.ones(1)
        counting, normal = counts.any(axis=0), _Normal.of(sd.sd)
        centre, g = (jnp.tensordot(terms, x, 1) for x in (sites.centres, sites.roots))
        g *= counting
        seen = applied(turned(g), centre - mean) + sites.residuals * counting
        given = normal.given(Sites(times(g, turned(g)), applied(g, seen)))
        if self._shocks.shared:
            wider = _Normal.of(sd.shared_sd)
            shared, more = self._shared(given, normal.precision, wider, latents[:, count:])
            mean, seen, log_prior = (
                mean + shared,
                seen - applied(turned(g), shared),
                log_prior + more,
            )
            given = given._replace(shift=applied(g, seen))
        own = given.effects(latents[:, :count])
        log_prior += given.log_volume.sum() + normal.log_density(own)
        if how.by_sites is not False:
            log_prior -= how.by_sites * 0.5 * ((seen - applied(turned(g), own)) ** 2).sum()
        # A market's shocks include the part that goes with any first stage's residual.
        notes = Notes(latents, (values.brief, sd), (mean + own - plain).astype("float32"))
        return (mean + own, inputs.errors), log_prior, notes

    def _shared(
        self, given: Conditional, precision: Array, normal: _Normal, latents: Array
    ) -> tuple[Float[Array, "J H"], Float[Array, ""]]:
        """Return each market's w, with its own shocks summed out, and its latents' log prior.

        Let Q be the `precision` of those, and C their covariance given w and the counts. Then a
        market has the information Q - QCQ on w.
        """
        group, count = self._sites.group, self._shocks.shared

        def by_group(x: Array) -> Array:
            return jnp.moveaxis(
                flow.totals(group, jnp.moveaxis(jnp.asarray(x), -1, 0), count, x.dtype), 0, -1
            )

        covariances = times(turned(given.whiten), given.whiten)
        lost = jnp.einsum("ij,jkg,kl->ilg", precision, by_group(covariances), precision)
        information = precision[..., None] * by_group(jnp.ones(len(group))) - lost
        pulls = product(precision, by_group(applied(covariances, given.shift)))
        groups = normal.given(Sites(information, pulls))
        shared = groups.effects(latents)
        return shared[:, group], groups.log_volume.sum() + normal.log_density(shared)

    def integrate(self, given: PyTree, notes: Notes, how: Integration) -> Integrated:
        blank = jax.tree.map(jnp.zeros_like, (jnp.zeros(()), given))
        exact = not how.by_sites if isinstance(how.by_sites, bool) else ~how.by_sites
        total, slopes = flow.when(
            exact, lambda _: self._log_likelihood(given[0], given[1], how.rule), blank
        )
        logs = jnp.zeros(self.design.choice.shape, self.design.features.dtype)
        return Integrated(total, slopes, ByCase(logs, order=how.order), notes.units)

    def _log_likelihood(
        self, utilities: Float[Array, "J H"], errors: Float[Array, " P"], rule: Lattice
    ) -> tuple[Float[Array, ""], tuple[Float[Array, "J H"], Float[Array, " P"]]]:
        """Return it with its gradient, a tile of markets at a time. Padding has no units."""
        (size, count), dtype = self.markets.counts.shape, self.design.features.dtype
        width = min(count, tile_width(_ENTRIES * size))

        def tiled(x: Array, mode: str) -> Array:
            padded = jnp.pad(x, ((0, 0), (0, -count % width)), mode)
            return padded.reshape(len(x), -1, width).swapaxes(0, 1)

        def total(mean: Array, errors: Array, counts: Array, available: Array | None) -> Array:
            given = mean.astype(dtype), errors.astype(dtype), available, rule
            return (counts * jnp.where(counts > 0, self.model.errors.log_shares(*given), 0)).sum()

        offered = jax.tree.map(lambda x: tiled(x, "edge"), self.markets.cases.event.available)
        totals, (by_mean, by_errors) = lax.map(
            lambda x: jax.value_and_grad(total, (0, 1))(x[0], errors, *x[1:]),
            (tiled(utilities, "edge"), tiled(self.markets.counts, "constant"), offered),
        )
        by_mean = by_mean.swapaxes(0, 1).reshape(size - 1, -1)[:, :count]
        return totals.sum(), (by_mean, by_errors.sum(axis=0))

    def draw(self, found: Evaluation) -> Draws:
        values, sd = found.parameters.tree
        own = HouseholdDraw(jnp.zeros((0, 0)), found.units)
        return self.model.recorded(values, self.design)._replace(households=own, shocks=sd)
