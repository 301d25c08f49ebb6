"""The density that the sampler targets: p(θ) ∏ᵢ p̂ᵢ(θ, sᵢ).

p̂ᵢ is the GHK estimate of observation i's probability under the lattice shift sᵢ. It is unbiased,
so θ's marginal is the exact posterior whatever the lattice's size.

A weight makes p̂ᵢ a power, which is biased. So shifts are still refreshed by p̂ᵢ alone, under which
the weighted gradient is right on average. What is left widens the posterior by the gradient's
noise, and warm-up takes enough points to make that negligible.

Rows are visited in tiles. That keeps the work in the processor's cache and memory flat in N, and
lets sums over float32 rows accumulate in float64.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from smnp_jax.kernels.collapsed.households import Conditional, Sites
from smnp_jax.model import random
from smnp_jax.model.design import HIGHEST, Design
from smnp_jax.model.integration import ghk
from smnp_jax.model.integration.constraints import Event, tightest_first, whiten
from smnp_jax.model.integration.lattice import Lattice
from smnp_jax.model.integration.tiling import tile_width
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.population import Effects, Population
from smnp_jax.model.probabilities import log_probability
from smnp_jax.model.specification import Model, Position

Shift = Float[Array, "K-1 N"]
_DEVICE_TILE = 2**17  # enough rows to fill a GPU
_SMALL_STEP, _LARGE_STEP = 128, 2**17  # between capacities: below a tile, and for very many rows


def _tile(constraints: int = 1) -> int:
    return tile_width(constraints**2) if jax.default_backend() == "cpu" else _DEVICE_TILE


def capacity(rows: int) -> int:
    """Round a number of rows up to one of a few, so that data sets share their compiled programs.

    Tiles of padding are skipped, so only part of the last one costs time.
    """
    tile = _tile()
    if rows <= tile or rows > _LARGE_STEP:
        step = _LARGE_STEP if rows > _LARGE_STEP else max(_SMALL_STEP, 2 ** (rows.bit_length() - 3))
        return step * math.ceil(rows / step)
    return tile * 2 ** math.ceil(math.log2(rows / tile))


def _over_tiles(
    visit: Callable[..., tuple[Any, Any]],
    target: "Target",
    rows: Any,
    outputs: Any,
    sums: Any,
) -> Any:
    """Call `visit(index, tile of rows, which of them are new)`, for per-row outputs and sums."""
    count = len(mask := target.design.mask)
    width = min(count, _tile(target.constraints))
    last = jnp.max(jnp.where(mask, jnp.arange(count), 0))

    def body(index: Int[Array, ""], carry: Any) -> Any:
        # The last tile steps back over its neighbour, which saves a padded copy of the data.
        start = jnp.minimum(index * width, count - width)
        tile = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, width, -1), rows)
        new = jnp.arange(width) >= index * width - start
        by_row, totals = visit(index, *lax.optimization_barrier((tile, new)))

        def store(whole: Array, part: Array) -> Array:
            old = lax.dynamic_slice_in_dim(whole, start, width, -1)
            return lax.dynamic_update_slice_in_dim(whole, jnp.where(new, part, old), start, -1)

        return (
            jax.tree.map(store, carry[0], by_row),
            jax.tree.map(lambda x, y: x + y.astype(x.dtype), carry[1], totals),
        )

    return lax.fori_loop(0, last // width + 1, body, (outputs, sums))


class Point(NamedTuple):
    """All that HMC moves: the position, and the households' latents if there are any."""

    position: Position
    latents: Effects | None = None


class Value(NamedTuple):
    """The log density, its gradient, and each row's log p̂ᵢ.

    With households, also their effects and the gradient of their log likelihoods in those.
    """

    log_density: Float[Array, ""]
    gradient: Point
    case_log_likelihood: Float[Array, " N"]
    effects: Effects | None = None
    effects_gradient: Effects | None = None


class _Inputs(NamedTuple):
    """What the rows' likelihood needs of the parameters, in the rows' precision."""

    loading: Float[Array, "J M"]
    covariance: Float[Array, "K K"]
    deviations: Effects | None


class _Rows(NamedTuple):
    features: Float[Array, "M n"]
    event: Event
    counted: Float[Array, " n"]
    deviations: Float[Array, "R n"] | None


class Target(NamedTuple):
    """One posterior."""

    design: Design
    model: Model

    @property
    def constraints(self) -> int:
        return self.model.specification.constraints

    def draw_shift(self, key: PRNGKeyArray) -> Shift:
        """A row's shift depends on its number alone, and so not on any padding."""
        streams, features = np.arange(self.constraints - 1)[:, None], self.design.features
        return random.uniform(key, features.shape[1:], features.dtype, streams)

    def population(self, position: Position) -> Population:
        return self.model.population(position, self.model.parameters(position), self.design)

    def conditional(self, position: Position, sites: Sites) -> Conditional:
        return Conditional.of(self.population(position), sites, self.design)

    def _inputs(self, theta: Parameters, deviations: Effects | None) -> _Inputs:
        loading = self.design.layout.loading(theta.beta)
        inputs = _Inputs(loading, self.model.specification.covariance(theta), deviations)
        return jax.tree.map(lambda x: x.astype(self.design.features.dtype), inputs)

    def _given(self, position: Position, effects: Effects | None) -> tuple[_Inputs, Array]:
        """Return the rows' inputs, and the log prior without the households' part."""
        theta, log_prior = self.model.parameters_and_log_prior(position)
        deviations = None
        if effects is not None:
            deviations = self.model.population(position, theta, self.design).deviations(effects)
        return self._inputs(theta, deviations), log_prior

    def _rows(self, inputs: _Inputs) -> _Rows:
        design = self.design
        own = None if inputs.deviations is None else inputs.deviations[:, design.household]
        counted = design.counted.astype(design.features.dtype)
        return _Rows(design.features, Event(design.choice, design.available), counted, own)

    def _mean(self, loading: Float[Array, "J M"], rows: _Rows) -> Float[Array, "J n"]:
        mean, terms = jnp.matmul(loading, rows.features, precision=HIGHEST), self.model.random
        if terms is None or rows.deviations is None or self.design.offset is None:
            return mean
        plain = [*(rows.features + self.design.offset.astype(mean.dtype)[:, None]), 0 * mean[0]]
        for own, column in zip(
            rows.deviations, self.design.layout.columns(terms.coefficients), strict=True
        ):
            mean += own * jnp.stack([plain[feature] for feature in column])
        return mean

    def _total(self, logs: Float[Array, " N"]) -> Float[Array, ""]:
        return (logs if self.design.weight is None else logs * self.design.weight).sum(dtype=float)

    def order(self, position: Position, effects: Effects | None = None) -> Int[Array, "K N"]:
        """Return each row's best order of constraints."""
        inputs = self._given(position, effects)[0]

        def visit(index: Array, rows: _Rows, new: Array) -> tuple[Array, None]:
            mean = self._mean(inputs.loading, rows)
            return tightest_first(mean, inputs.covariance, rows.event), None

        empty = jnp.zeros((self.constraints, len(self.design.choice)), jnp.int8)
        return _over_tiles(visit, self, self._rows(inputs), empty, None)[0]

    def _likelihood(
        self, inputs: _Inputs, order: Int[Array, "K N"], shift: Shift, rule: Lattice
    ) -> tuple[Float[Array, " N"], _Inputs]:
        """Return each row's log p̂ᵢ, and the gradient of their weighted sum."""

        def visit(index: Array, tile: tuple[_Rows, Array, Shift], new: Array) -> tuple[Any, Any]:
            rows, order, shift = tile

            def logs(loading: Array, covariance: Array, deviations: Array | None) -> Array:
                mean = self._mean(loading, rows._replace(deviations=deviations))
                return log_probability(mean, covariance, rows.event, order, shift, rule)

            values, transpose = jax.vjp(logs, inputs.loading, inputs.covariance, rows.deviations)
            *sums, by_row = transpose(rows.counted * new)
            return (jnp.where(rows.counted > 0, values, 0), by_row), sums

        rows = self._rows(inputs)
        empty = jax.tree.map(jnp.zeros_like, (rows.counted, rows.deviations))
        zeros = [jnp.zeros(inputs.loading.shape), jnp.zeros(inputs.covariance.shape)]
        (logs, by_row), sums = _over_tiles(visit, self, (rows, order, shift), empty, zeros)
        by_household = None
        if inputs.deviations is not None:
            by_household = (
                jnp.zeros_like(inputs.deviations.T).at[self.design.household].add(by_row.T).T
            )
        return logs, _Inputs(*(x.astype(logs.dtype) for x in sums), by_household)  # type: ignore[call-arg]

    def value(
        self,
        point: Point,
        order: Int[Array, "K N"],
        shift: Shift,
        rule: Lattice,
        sites: Sites | None = None,
    ) -> Value:
        """Evaluate the log density and its gradient."""

        def unpack(point: Point) -> tuple[tuple[_Inputs, Array], tuple[Effects, ...]]:
            if sites is None or point.latents is None:
                return self._given(point.position, None), ()
            theta, log_prior = self.model.parameters_and_log_prior(point.position)
            population = self.model.population(point.position, theta, self.design)
            conditional = Conditional.of(population, sites, self.design)
            effects = conditional.effects(point.latents)
            deviations, slopes = jax.jvp(population.deviations, (effects,), (effects * 0 + 1,))
            log_prior = log_prior + conditional.log_density(effects)
            return (self._inputs(theta, deviations), log_prior), (
                effects,
                slopes / conditional.weight,
            )

        linearised: Any = jax.vjp(unpack, point, has_aux=True)
        (inputs, log_prior), pull_back, own = linearised
        logs, by_input = self._likelihood(inputs, order, shift, rule)
        (gradient,) = pull_back((by_input, jnp.ones_like(log_prior)))
        households = (own[0], own[1] * by_input.deviations) if own else ()
        return Value(log_prior + self._total(logs), gradient, logs, *households)

    def select(
        self,
        key: PRNGKeyArray,
        position: Position,
        order: Int[Array, "K N"],
        shift: Shift,
        rule: Lattice,
        effects: Effects | None = None,
    ) -> tuple[Float[Array, ""], Float[Array, " N"], Shift]:
        """Return the log density, each row's log p̂ᵢ, and a point of each row's lattice.

        The point is drawn in proportion to its weight. As a shift, it gives the same lattice.
        """
        inputs, log_prior = self._given(position, effects)

        def visit(index: Array, tile: tuple[_Rows, Array, Shift], new: Array) -> tuple[Any, None]:
            rows, order, shift = tile
            mean = self._mean(inputs.loading, rows)
            system = whiten(mean, inputs.covariance, rows.event, order).system
            logs, point = ghk.select_point(random.fold_in(key, index), system, shift, rule)
            logs += math.log(2) * self.model.skewed
            return (jnp.where(rows.counted > 0, logs, 0), point), None

        empty = jnp.zeros(self.design.choice.shape, shift.dtype), jnp.zeros_like(shift)
        logs, point = _over_tiles(visit, self, (self._rows(inputs), order, shift), empty, None)[0]
        return log_prior + self._total(logs), logs, point
