"""The density that the sampler targets: p(θ) ∏ᵢ p̂ᵢ(θ, sᵢ).

p̂ᵢ is the estimate of observation i's probability under the lattice shift sᵢ. It is unbiased,
so θ's marginal is the exact posterior whatever the lattice's size.

A weight makes p̂ᵢ a power, which is biased. So shifts are still refreshed by p̂ᵢ alone, under which
the weighted gradient is right on average. What is left widens the posterior by the gradient's
noise, and warm-up takes enough points to make that negligible.

Rows are visited in tiles. That keeps the work in the processor's cache and memory flat in N, and
lets sums over float32 rows accumulate in float64.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.error_terms.base import Order, Shift
from smnp_jax.model.integration.lattice import Lattice
from smnp_jax.model.integration.tiling import tile_width
from smnp_jax.model.likelihood import Cases, Inputs, Likelihood
from smnp_jax.model.specification import Model, Position
from smnp_jax.model.tastes.population import Effects, Population
from smnp_jax.samplers.collapsed.households import Conditional, Own, Sites

_SMALL_STEP, _LARGE_STEP = 128, 2**17  # between capacities: below a tile, and for very many rows


def capacity(rows: int) -> int:
    """Round a number of rows up to one of a few, so that data sets share their compiled programs.

    Tiles of padding are skipped, so only part of the last one costs time.
    """
    tile = tile_width(1)
    if rows <= tile or rows > _LARGE_STEP:
        step = _LARGE_STEP if rows > _LARGE_STEP else max(_SMALL_STEP, 2 ** (rows.bit_length() - 3))
        return step * math.ceil(rows / step)
    return tile * 2 ** math.ceil(math.log2(rows / tile))


def over_tiles(
    visit: Callable[..., tuple[PyTree, PyTree]],
    target: "Target",
    rows: PyTree,
    outputs: PyTree,
    sums: PyTree,
) -> PyTree:
    """Call `visit(index, tile of rows, which of them are new)`, for per-row outputs and sums."""
    count = len(mask := target.design.mask)
    width = min(count, tile_width(target.model.errors.entries))
    last = jnp.max(jnp.where(mask, jnp.arange(count), 0))

    def body(index: Int[Array, ""], carry: PyTree) -> PyTree:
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
    """The log density, its gradient, each row's log p̂ᵢ, and each household's own part."""

    log_density: Float[Array, ""]
    gradient: Point
    case_log_likelihood: Float[Array, " N"]
    households: Own | None = None


class _Rows(NamedTuple):
    cases: Cases
    counted: Float[Array, " n"]


class Target(NamedTuple):
    """One posterior."""

    design: Design
    model: Model

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.model.specification, self.design.offset)

    def draw_shift(self, key: PRNGKeyArray) -> Shift:
        """A row's shift depends on its number alone, and so not on any padding."""
        streams, features = np.arange(self.model.errors.lattice_dimension), self.design.features
        return random.uniform(key, features.shape[1:], features.dtype, streams[:, None])

    def blank_order(self) -> Order:
        return self.model.errors.blank_order(len(self.design.choice), self.design.features.dtype)

    def chances(self, key: PRNGKeyArray) -> Float[Array, " N"]:
        """Return the uniforms by which rows accept fresh shifts."""
        return random.uniform(key, self.design.choice.shape, self.design.features.dtype)

    def noise(self, changes: Float[Array, " N"]) -> Float[Array, ""]:
        """Return the log likelihood's variance, from the rows' changes under fresh shifts."""
        return 0.5 * jnp.sum((changes * self.design.counted) ** 2).astype(float)

    def population(self, position: Position) -> Population:
        return self.model.population(position, self.model.coordinates.at(position), self.design)

    def conditional(self, position: Position, sites: Sites) -> Conditional:
        return Conditional.of(self.population(position), sites, self.design)

    def _given(
        self, position: Position, effects: Effects | None
    ) -> tuple[Inputs, Effects | None, Float[Array, ""]]:
        """Return the inputs, the households' deviations, and the log prior without their part."""
        values, deviations = self.model.coordinates.at(position), None
        if effects is not None:
            deviations = self.model.population(position, values, self.design).deviations(effects)
        inputs = Inputs.of(values).astype(self.design.features.dtype)
        return inputs, deviations, self.model.log_common(position, values)

    def _rows(self, deviations: Effects | None, order: Order | None) -> _Rows:
        design, dtype = self.design, self.design.features.dtype
        own = None if deviations is None else deviations.astype(dtype)[:, design.household]
        event = self.model.specification.observation.event(design)
        return _Rows(
            Cases(design.features, event, order, own, design.control), design.counted.astype(dtype)
        )

    def _total(self, logs: Float[Array, " N"]) -> Float[Array, ""]:
        return (logs if self.design.weight is None else logs * self.design.weight).sum(dtype=float)

    def order(self, position: Position, effects: Effects | None = None) -> Order:
        """Return each row's best order of constraints."""
        empty = self.blank_order()
        if not len(empty):
            return empty
        inputs, deviations, _ = self._given(position, effects)

        def visit(index: Array, rows: _Rows, new: Array) -> tuple[Array, None]:
            return self.likelihood.order(inputs, rows.cases), None

        return over_tiles(visit, self, self._rows(deviations, None), empty, None)[0]

    def _likelihood(
        self, inputs: Inputs, deviations: Effects | None, order: Order, shift: Shift, rule: Lattice
    ) -> tuple[Float[Array, " N"], Inputs, Float[Array, "R+1 H"] | None]:
        """Return each row's log p̂ᵢ, and the gradient of their weighted sum.

        Under the gradient in the households' deviations is each one's part of that sum.
        """
        rows, rounded = self._rows(deviations, order), inputs.astype(self.design.features.dtype)

        def visit(index: Array, tile: tuple[_Rows, Shift], new: Array) -> tuple[PyTree, Inputs]:
            (cases, counted), shift = tile
            logs, sums, by_row = self.likelihood.gradient(
                rounded, cases, shift, rule, counted * new
            )
            return (jnp.where(counted > 0, logs, 0), by_row), sums

        empty = jax.tree.map(jnp.zeros_like, (rows.counted, rows.cases.deviations))
        zeros = jax.tree.map(jnp.zeros_like, inputs)
        (logs, by_row), sums = over_tiles(visit, self, (rows, shift), empty, zeros)
        if deviations is None:
            return logs, sums, None
        both = jnp.vstack([by_row, logs * rows.counted]).T
        totals = jnp.zeros((deviations.shape[1], both.shape[1]), logs.dtype)
        return logs, sums, totals.at[self.design.household].add(both).T.astype(deviations.dtype)

    def value(
        self, point: Point, order: Order, shift: Shift, rule: Lattice, sites: Sites | None = None
    ) -> Value:
        """Evaluate the log density and its gradient."""

        def unpack(
            point: Point,
        ) -> tuple[tuple[Inputs, Effects | None, Array], tuple[Effects, ...]]:
            values = self.model.coordinates.at(point.position)
            inputs, log_prior = Inputs.of(values), self.model.log_common(point.position, values)
            if sites is None or point.latents is None:
                return (inputs, None, log_prior), ()
            population = self.model.population(point.position, values, self.design)
            conditional = Conditional.of(population, sites, self.design)
            effects = conditional.effects(point.latents)
            deviations, slopes = jax.jvp(population.deviations, (effects,), (effects * 0 + 1,))
            each = conditional.log_priors(effects)
            log_prior = log_prior + conditional.log_density(each)
            return (inputs, deviations, log_prior), (effects, each, slopes)

        function: Callable[..., tuple[PyTree, PyTree]] = unpack
        (inputs, deviations, log_prior), pull_back, own = jax.vjp(function, point, has_aux=True)
        logs, by_input, totals = self._likelihood(inputs, deviations, order, shift, rule)
        by_deviation = None if totals is None else totals[:-1]
        (gradient,) = pull_back((by_input, by_deviation, jnp.ones_like(log_prior)))
        value = Value(log_prior + self._total(logs), gradient, logs)
        if totals is None:
            return value
        (effects, each, slopes), weight = own, self.design.households
        plain = totals / jnp.where(weight > 0, weight, 1)
        return value._replace(households=Own(effects, each + plain[-1], slopes * plain[:-1]))

    def select(
        self,
        key: PRNGKeyArray,
        position: Position,
        order: Order,
        shift: Shift,
        rule: Lattice,
        effects: Effects | None = None,
    ) -> tuple[Float[Array, ""], Float[Array, " N"], Shift]:
        """Return the log density, each row's log p̂ᵢ, and a point of each row's lattice.

        The point is drawn in proportion to its weight. As a shift, it gives the same lattice.
        """
        inputs, deviations, log_prior = self._given(position, effects)

        def visit(index: Array, tile: tuple[_Rows, Shift], new: Array) -> tuple[PyTree, None]:
            (cases, counted), shift = tile
            logs, point = self.likelihood.logs(
                random.fold_in(key, index), inputs, cases, shift, rule
            )
            return (jnp.where(counted > 0, logs, 0), point), None

        empty = jnp.zeros(self.design.choice.shape, shift.dtype), jnp.zeros_like(shift)
        rows = self._rows(deviations, order), shift
        logs, point = over_tiles(visit, self, rows, empty, None)[0]
        return log_prior + self._total(logs), logs, point
