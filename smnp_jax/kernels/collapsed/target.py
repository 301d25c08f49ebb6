"""The density that the sampler targets: p(θ) ∏ᵢ p̂ᵢ(θ, sᵢ).

p̂ᵢ is the GHK estimate of observation i's probability under the lattice shift sᵢ. It is unbiased,
so θ's marginal is the exact posterior whatever the lattice's size.

Rows are visited in tiles. That keeps the work in the processor's cache and memory flat in N, and
lets sums over float32 rows accumulate in float64.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from smnp_jax.model import random
from smnp_jax.model.design import HIGHEST, Design
from smnp_jax.model.integration import ghk
from smnp_jax.model.integration.constraints import Event, tightest_first, whiten
from smnp_jax.model.integration.lattice import Lattice
from smnp_jax.model.probabilities import log_probability
from smnp_jax.model.specification import Model, Position

Shift = Float[Array, "K-1 N"]
_TILE = {"cpu": 1536}  # rows whose work fits a core's second-level cache
_DEVICE_TILE = 2**17  # enough rows to fill a GPU


def _over_tiles(visit: Callable[..., tuple[Any, Any]], rows: Any, outputs: Any, sums: Any) -> Any:
    """Call `visit(index, tile of rows, which of them are new)`, for per-row outputs and sums."""
    count = jax.tree.leaves(rows)[0].shape[-1]
    tiles = math.ceil(count / _TILE.get(jax.default_backend(), _DEVICE_TILE))
    width = min(count, 16 * math.ceil(count / tiles / 16))

    def body(index: Int[Array, ""], carry: Any) -> Any:
        # The last tile steps back over its neighbour, which saves a padded copy of the data.
        start = jnp.minimum(index * width, count - width)
        tile = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, width, -1), rows)
        new = jnp.arange(width) >= index * width - start
        by_row, totals = visit(index, *lax.optimization_barrier((tile, new)))
        return (
            jax.tree.map(
                lambda x, y: lax.dynamic_update_slice_in_dim(x, y, start, -1), carry[0], by_row
            ),
            jax.tree.map(lambda x, y: x + y.astype(x.dtype), carry[1], totals),
        )

    return lax.fori_loop(0, math.ceil(count / width), body, (outputs, sums))


class Value(NamedTuple):
    """The log density, its gradient, and each row's log p̂ᵢ."""

    log_density: Float[Array, ""]
    gradient: Position
    case_log_likelihood: Float[Array, " N"]


class Target(NamedTuple):
    """One posterior, as a function of the position."""

    design: Design
    model: Model

    @property
    def constraints(self) -> int:
        return self.model.specification.constraints

    def draw_shift(self, key: PRNGKeyArray) -> Shift:
        shape = (self.constraints - 1, len(self.design.choice))
        return random.uniform(key, shape, self.design.features.dtype)

    def _unpack(self, position: Position) -> tuple[Array, Array, Array]:
        """Return the loading and covariance that the rows need, and the log prior."""
        theta, jacobian = self.model.coordinates.parameters(position)
        covariance = self.model.specification.covariance(theta)
        dtype = self.design.features.dtype
        loading = self.design.layout.loading(theta.beta)
        log_prior = self.model.log_prior(theta) + jacobian
        return loading.astype(dtype), covariance.astype(dtype), log_prior

    @property
    def _rows(self) -> tuple[Array, Event, Array]:
        design = self.design
        return design.features, Event(design.choice, design.available), design.mask

    def order(self, position: Position) -> Int[Array, "K N"]:
        """Return each row's best order of constraints at `position`."""
        loading, covariance, _ = self._unpack(position)

        def visit(index: Array, tile: Any, new: Array) -> tuple[Array, None]:
            mean = jnp.matmul(loading, tile[0], precision=HIGHEST)
            return tightest_first(mean, covariance, tile[1]), None

        empty = jnp.zeros((self.constraints, len(self.design.choice)), jnp.int8)
        return _over_tiles(visit, self._rows, empty, None)[0]

    def value(
        self, position: Position, order: Int[Array, "K N"], shift: Shift, rule: Lattice
    ) -> Value:
        """Evaluate the log density and its gradient."""
        (loading, covariance, log_prior), pull_back = jax.vjp(self._unpack, position)

        def visit(index: Array, tile: Any, new: Array) -> tuple[Array, Any]:
            (features, event, mask), order, shift = tile

            def logs(loading: Array, covariance: Array) -> Array:
                mean = jnp.matmul(loading, features, precision=HIGHEST)
                return log_probability(mean, covariance, event, order, shift, rule)

            rows, transpose = jax.vjp(logs, loading, covariance)
            return jnp.where(mask, rows, 0), transpose((mask & new).astype(rows.dtype))

        empty = jnp.zeros(self.design.choice.shape, loading.dtype)
        zeros = jnp.zeros(loading.shape), jnp.zeros(covariance.shape)
        rows, sums = _over_tiles(visit, (self._rows, order, shift), empty, zeros)
        (gradient,) = pull_back((*(x.astype(rows.dtype) for x in sums), jnp.ones_like(log_prior)))
        return Value(log_prior + rows.sum(dtype=float), gradient, rows)

    def select(
        self,
        key: PRNGKeyArray,
        position: Position,
        order: Int[Array, "K N"],
        shift: Shift,
        rule: Lattice,
    ) -> tuple[Float[Array, ""], Float[Array, " N"], Shift]:
        """Return the log density, each row's log p̂ᵢ, and a point of each row's lattice.

        The point is drawn in proportion to its weight. As a shift, it gives the same lattice.
        """
        loading, covariance, log_prior = self._unpack(position)

        def visit(index: Array, tile: Any, new: Array) -> tuple[Any, None]:
            (features, event, mask), order, shift = tile
            mean = jnp.matmul(loading, features, precision=HIGHEST)
            system = whiten(mean, covariance, event, order).system
            rows, point = ghk.select_point(random.fold_in(key, index), system, shift, rule)
            return (jnp.where(mask, rows + math.log(2) * self.model.skewed, 0), point), None

        empty = jnp.zeros(self.design.choice.shape, loading.dtype), jnp.zeros_like(shift)
        rows, point = _over_tiles(visit, (self._rows, order, shift), empty, None)[0]
        return log_prior + rows.sum(dtype=float), rows, point
