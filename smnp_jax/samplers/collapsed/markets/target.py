"""The posterior with demand shocks, in coordinates in which it is nearly normal.

Market t has the mean utilities v = Xβ + w + ξ, where w is shared by its group. Given θ, the sites
make all the w and ξ jointly normal, and *latents* are their standardised values. Where counts are
large, holding the latents therefore holds v, and θ moves as in a regression. Where they are small,
it holds the standardised shocks. The Jacobian is kept, and the likelihood is the multinomial's own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from smnp_jax.model.design import Design, Markets
from smnp_jax.model.draws import Draws, HouseholdDraw
from smnp_jax.model.integration.lattice import Lattice
from smnp_jax.model.integration.tiling import tile_width
from smnp_jax.model.likelihood import Cases, Inputs, Likelihood
from smnp_jax.model.observations import Event
from smnp_jax.model.small import product
from smnp_jax.model.specification import Model, Position
from smnp_jax.model.tastes.shocks import Shocks
from smnp_jax.samplers.collapsed.markets.shares import log_shares
from smnp_jax.samplers.collapsed.markets.sites import basis
from smnp_jax.samplers.collapsed.target import Point

Matrices = Float[Array, "_ _ H"]
_ENTRIES = 64  # that a gradient keeps for each product in each market


@jax.custom_vjp
def _times(left: Matrices, right: Matrices) -> Matrices:
    """Multiply market by market. Autodiff's sums over a middle axis would be twice as slow."""
    left, right = lax.optimization_barrier((left, right))
    zero = jnp.zeros((len(left), *right.shape[1:]))
    return lax.fori_loop(0, len(right), lambda k, sums: sums + left[:, k, None] * right[k], zero)


_times.defvjp(
    lambda left, right: (_times(left, right), (left, right)),
    lambda given, pull: (_times(pull, _turned(given[1])), _times(_turned(given[0]), pull)),
)


def _apply(matrices: Matrices, vectors: Float[Array, "_ H"]) -> Float[Array, "_ H"]:
    return (matrices * vectors).sum(axis=1)


def _turned(matrices: Matrices) -> Matrices:
    return matrices.swapaxes(0, 1)


@jax.custom_vjp
def _whitener(precision: Matrices) -> tuple[Matrices, Float[Array, ""]]:
    """Return L⁻¹ for each precision = LL', and the sum of their log determinants.

    LAPACK would take the markets one by one, and its batched calls can deadlock.
    """
    size = len(precision)

    def eliminate(rest: Matrices, k: Array) -> tuple[Matrices, tuple[Array, Array]]:
        pivot = lax.optimization_barrier(lax.rsqrt(rest[k, k]))
        row = lax.optimization_barrier(rest[k] * pivot)
        below = row[:size] * (jnp.arange(size) > k)[:, None]
        return rest - below[:, None] * row, (row[size:], jnp.log(pivot).sum())

    eye = jnp.broadcast_to(jnp.eye(size)[..., None], precision.shape)
    rows, logs = lax.scan(eliminate, jnp.concatenate([precision, eye], axis=1), jnp.arange(size))[1]
    return rows, logs.sum()


def _pulled_back(whiten: Matrices, pulls: tuple[Matrices, Array]) -> tuple[Matrices]:
    """Autodiff would keep every stage of the elimination."""
    eye = np.eye(len(whiten))[..., None]
    lower = np.tri(len(whiten))[..., None] - 0.5 * eye
    inner = lower * _times(pulls[0], _turned(whiten)) + 0.5 * eye * pulls[1]
    return (-_times(_turned(whiten), _times(inner, whiten)),)


_whitener.defvjp(lambda x: ((found := _whitener(x)), found[0]), _pulled_back)


def _drawn(whiten: Matrices, pulls: Array, latents: Array) -> Float[Array, "J H"]:
    """Turn latents into draws from N(P⁻¹ pulls, P⁻¹), given the precisions' `_whitener`."""
    return _apply(_turned(whiten), _apply(whiten, pulls) + latents)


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


class _Located(NamedTuple):
    """What follows from a point. `misfit` is the sites' own log likelihood."""

    utilities: Float[Array, "J H"]
    errors: Float[Array, " P"]
    log_prior: Float[Array, ""]
    misfit: Float[Array, ""]


class MarketTarget(NamedTuple):
    """One posterior, with a column for each market. One that does not count has no units."""

    design: Design
    model: Model
    cases: Cases
    counts: Float[Array, "J+1 H"]

    @classmethod
    def of(cls, design: Design, model: Model) -> "MarketTarget":
        size, rows = len(design.households), jnp.arange(len(design.choice))
        row = jnp.zeros(size, rows.dtype).at[design.household].max(rows * design.mask)
        counts = jnp.zeros((design.layout.dimension + 1, size))
        counts = counts.at[design.choice, design.household].add(design.counted)
        cases = Cases(
            design.features, Event(design.choice, design.available), control=design.control
        )
        return cls(design, model, jax.tree.map(lambda x: x[..., row], cases), counts)

    @property
    def _shocks(self) -> Shocks:
        assert self.model.specification.shocks is not None
        return self.model.specification.shocks

    @property
    def _sites(self) -> Markets:
        assert self.design.markets is not None
        return self.design.markets

    @property
    def latent_shape(self) -> tuple[int, int]:
        return len(self.counts) - 1, self.counts.shape[1] + self._shocks.groups

    def _located(self, point: Point) -> _Located:
        (position, latents), model, sites = point, self.model, self._sites
        assert latents is not None
        values, count = model.coordinates.at(position), self.counts.shape[1]
        inputs, sd = Inputs.of(values), self._shocks.at(position, values.errors)
        mean = Likelihood(model.specification).mean(inputs.beta, self.cases)
        log_prior = model.log_common(position, values)
        log_prior += self._shocks.log_prior(
            position, values.errors, model.household_sd, self.design.layout.outside
        )

        # With no shape the sites are constants, and the gradient need not pass through them.
        shape = position[: model.errors.shape_size]
        terms = basis(shape - model.errors.neutral()) if len(shape) else np.ones(1)
        counting, normal = self.counts.any(axis=0), _Normal.of(sd.sd)
        centre, g = (jnp.tensordot(terms, x, 1) for x in (sites.centres, sites.roots))
        g *= counting
        seen = _apply(_turned(g), centre - mean) + sites.residuals * counting
        whiten, volume = _whitener(normal.precision[..., None] + _times(g, _turned(g)))
        if self._shocks.groups:
            given = normal.precision, _Normal.of(sd.shared_sd), latents[:, count:]
            shared, more = self._shared(whiten, _apply(g, seen), *given)
            mean, seen, volume = mean + shared, seen - _apply(_turned(g), shared), volume + more
        own = _drawn(whiten, _apply(g, seen), latents[:, :count])
        misfit = -0.5 * ((seen - _apply(_turned(g), own)) ** 2).sum()
        log_prior += volume + normal.log_density(own)
        return _Located(mean + own, inputs.errors, log_prior, misfit)

    def _shared(
        self, whiten: Matrices, pulls: Array, precision: Array, normal: _Normal, latents: Array
    ) -> tuple[Float[Array, "J H"], Float[Array, ""]]:
        """Return each market's w, with its own shocks summed out, and its latents' log prior.

        Let Q be the `precision` of those, and C their covariance given w and the counts. Then a
        market has the information Q - QCQ on w.
        """
        group, count = self._sites.group, self._shocks.groups

        def by_group(x: Array) -> Array:
            return jnp.moveaxis(jax.ops.segment_sum(jnp.moveaxis(x, -1, 0), group, count), 0, -1)

        covariances, markets = _times(_turned(whiten), whiten), by_group(jnp.ones(len(group)))
        lost = jnp.einsum("ij,jkg,kl->ilg", precision, by_group(covariances), precision)
        information = precision[..., None] * markets - lost
        root, volume = _whitener(normal.precision[..., None] + information)
        shared = _drawn(root, product(precision, by_group(_apply(covariances, pulls))), latents)
        return shared[:, group], volume + normal.log_density(shared)

    def approximate(self, position: Position) -> Float[Array, ""]:
        """Return θ's log posterior if the sites were exact."""
        found = self._located(Point(position, jnp.zeros(self.latent_shape)))
        return found.log_prior + found.misfit

    def value(self, point: Point, rule: Lattice) -> tuple[Float[Array, ""], Point]:
        """Return the log density and its gradient."""

        def locate(point: Point) -> tuple[Array, Array, Array]:
            return self._located(point)[:3]

        (utilities, errors, log_prior), pull_back = jax.vjp(locate, point)
        total, slopes = self._log_likelihood(utilities, errors, rule)
        return log_prior + total, pull_back((*slopes, jnp.ones(())))[0]

    def _log_likelihood(
        self, utilities: Float[Array, "J H"], errors: Float[Array, " P"], rule: Lattice
    ) -> tuple[Float[Array, ""], tuple[Float[Array, "J H"], Float[Array, " P"]]]:
        """Return it with its gradient, a tile of markets at a time. Padding has no units."""
        (size, count), dtype = self.counts.shape, self.design.features.dtype
        width = min(count, tile_width(_ENTRIES * size))

        def tiled(x: Array, mode: str) -> Array:
            padded = jnp.pad(x, ((0, 0), (0, -count % width)), mode)
            return padded.reshape(len(x), -1, width).swapaxes(0, 1)

        def total(mean: Array, errors: Array, counts: Array, available: Array | None) -> Array:
            given = mean.astype(dtype), errors.astype(dtype), available, rule
            return (counts * jnp.where(counts > 0, log_shares(self.model.errors, *given), 0)).sum()

        offered = jax.tree.map(lambda x: tiled(x, "edge"), self.cases.event.available)
        totals, (by_mean, by_errors) = lax.map(
            lambda x: jax.value_and_grad(total, (0, 1))(x[0], errors, *x[1:]),
            (tiled(utilities, "edge"), tiled(self.counts, "constant"), offered),
        )
        by_mean = by_mean.swapaxes(0, 1).reshape(size - 1, -1)[:, :count]
        return totals.sum(), (by_mean, by_errors.sum(axis=0))

    def draw(self, point: Point) -> Draws:
        """A market's shocks include the part that goes with any first stage's residual."""
        values = self.model.coordinates.at(point.position)
        plain = Likelihood(self.model.specification).mean(
            values.beta, self.cases._replace(control=None)
        )
        shocks = (self._located(point).utilities - plain).astype("float32")
        return self.model.draw(point.position, None, self.design)._replace(
            households=HouseholdDraw(jnp.zeros((0, 0)), shocks),
            shocks=self._shocks.at(point.position, values.errors),
        )
