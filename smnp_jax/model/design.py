"""The regressors, stored without the N × J × k tensor.

Every non-zero entry of Xᵢ is one of M per-observation *features*: the constant, a generic
variable's difference from the base, an individual variable, or one alternative's own variable.
A `Layout` says which coefficient multiplies which feature in which row of Xᵢ.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

HIGHEST = jax.lax.Precision.HIGHEST  # CUDA would otherwise round float32 products to TF32


class Entries(NamedTuple):
    """The non-zero entries of Xᵢ: Xᵢ[row, coefficient] = featuresᵢ[feature]."""

    row: Int[np.ndarray, " E"]
    coefficient: Int[np.ndarray, " E"]
    feature: Int[np.ndarray, " E"]


@dataclass(frozen=True)
class Layout:
    """How many variables of each kind a model has. β lists them in this order."""

    dimension: int
    intercept: bool = True
    generic: int = 0
    individual: int = 0
    specific: int = 0

    @cached_property
    def entries(self) -> Entries:
        rows = range(self.dimension)
        # Each block gives (row, coefficient, feature), counted from the block's own start.
        by_row = [(j, j, 0) for j in rows]
        shared = [(j, 0, j) for j in rows]
        own = [(j, j, j) for j in rows] + [(j, self.dimension, self.dimension) for j in rows]
        blocks = [by_row] * self.intercept + [shared] * self.generic
        blocks += [by_row] * self.individual + [own] * self.specific
        placed, start = [], np.zeros(3, int)
        for block in blocks:
            placed.append(np.array(block) + start)
            start = (placed[-1].max(axis=0) + 1) * [0, 1, 1]
        return Entries(*np.concatenate(placed).T)

    @property
    def coefficients(self) -> int:
        return int(self.entries.coefficient.max()) + 1

    @property
    def features(self) -> int:
        return int(self.entries.feature.max()) + 1

    @cached_property
    def blocks(self) -> list[range]:
        """The coefficients that a change of base mixes: J that are relative to it, or one."""
        sizes = [self.dimension] * self.intercept + [1] * self.generic
        sizes += [self.dimension] * self.individual + [1] * (self.dimension + 1) * self.specific
        return [range(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True)]

    def exchangeable_covariance(self) -> Float[np.ndarray, "k k"]:
        """Return a covariance of β, with a unit diagonal, that no order or base changes."""
        block = np.repeat(np.arange(len(self.blocks)), [len(x) for x in self.blocks])
        return 0.5 * (block[:, None] == block) + 0.5 * np.eye(len(block))

    def loading(self, beta: Float[Array, " k"]) -> Float[Array, "J M"]:
        """Arrange β so that the mean utilities are `loading @ features`."""
        index = np.full((self.dimension, self.features), self.coefficients)
        index[self.entries.row, self.entries.feature] = self.entries.coefficient
        return jnp.append(beta, 0)[index]

    def normal_equations(
        self,
        gram: Float[Array, "M M"],
        cross: Float[Array, "J M"],
        precision: Float[Array, "J J"],
    ) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
        """Return Σᵢ Xᵢ'GXᵢ and Σᵢ Xᵢ'Gzᵢ from Σᵢ fᵢfᵢ' and Σᵢ zᵢfᵢ'."""
        row, coefficient, feature = self.entries
        collect = jnp.asarray(np.eye(self.coefficients)[coefficient], gram.dtype)
        pairs = precision[row][:, row] * gram[feature][:, feature]
        return collect.T @ pairs @ collect, (precision @ cross)[row, feature] @ collect


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design:
    """The data as the kernels see it. Observations run along the last axis.

    Attributes:
        choice: The chosen alternative, from 0 to J. The base is J.
        features: See the module's docstring. Its dtype is that of all per-observation work.
        mask: The rows that count. Others have no effect on any draw.
        available: Which alternatives each row offers, or None when all do.
        units: `units @ beta` turns coefficients on `features` into the user's units.
    """

    choice: Int[Array, " N"]
    features: Float[Array, "M N"]
    mask: Bool[Array, " N"]
    available: Bool[Array, "J+1 N"] | None
    units: Float[Array, "k k"]
    layout: Layout = field(metadata={"static": True})

    def mean(self, beta: Float[Array, " k"]) -> Float[Array, "J N"]:
        """Return the mean utilities Xᵢβ."""
        loading = self.layout.loading(beta).astype(self.features.dtype)
        return jnp.matmul(loading, self.features, precision=HIGHEST)

    def take(
        self, rows: Int[Array, " n"], mask: Bool[Array, " n"], choice: Int[Array, " n"]
    ) -> "Design":
        """Select rows and give them these choices. Only the rows in `mask` count."""
        return replace(
            self,
            choice=choice,
            features=self.features[:, rows],
            mask=self.mask[rows] & mask,
            available=None if self.available is None else self.available[:, rows],
        )

    def standardise(self, dtype: DTypeLike, exchangeable: bool = False) -> "Design":
        """Scale each variable, and centre it if there are intercepts, by the unmasked rows.

        Args:
            exchangeable: Scale a generic variable by its differences over all pairs of
                alternatives, and not by those from the base alone.
        """
        layout = self.layout
        row, coefficient, feature = layout.entries
        weight = jnp.broadcast_to(self.mask, self.features.shape)
        # An unavailable alternative holds the mean of the others, which favours none of them.
        if self.available is not None and not exchangeable:
            uses = np.zeros((layout.features, layout.dimension), bool)
            uses[feature, row] = True
            weight &= (uses[:, :, None] & self.available[:-1]).any(axis=1)
        count = jnp.maximum(weight.sum(axis=1), 1)
        centre = jnp.zeros(layout.features, self.features.dtype)
        if layout.intercept:
            centre = (jnp.where(weight, self.features, 0).sum(axis=1) / count).at[0].set(0)
        centred = self.features - centre[:, None]
        variance = (jnp.where(weight, centred, 0) ** 2).sum(axis=1) / count
        # A coefficient has one scale, so the features that share it pool their variances.
        pooled = jax.ops.segment_sum(variance[feature], coefficient, layout.coefficients)
        pooled = pooled / np.bincount(coefficient)
        if exchangeable:
            first, dimension = layout.dimension * layout.intercept, layout.dimension
            generic = jnp.where(self.mask, centred, 0)[int(layout.intercept) :]
            generic = generic[: layout.generic * dimension].reshape(-1, dimension, len(self.mask))
            spread = jnp.pad(generic, ((0, 0), (0, 1), (0, 0))).var(axis=1, ddof=1)
            pooled = pooled.at[first : first + layout.generic].set(
                2 * spread.sum(axis=1) / count[0]
            )
        size = jax.ops.segment_max(centre[feature] ** 2, coefficient, layout.coefficients)
        scale = jnp.sqrt(jnp.where(pooled > 1e-24 * size, pooled, jnp.where(size > 0, size, 1)))
        units = jnp.diag(1 / scale)
        if layout.intercept:
            units = units.at[row, coefficient].add(-centre[feature] / scale[coefficient])
        feature_scale = jnp.ones_like(centre).at[feature].set(scale[coefficient])
        features = jnp.where(self.mask, centred / feature_scale[:, None], 0).astype(dtype)
        return replace(self, features=features, units=self.units @ units)
