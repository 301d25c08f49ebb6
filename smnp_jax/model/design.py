"""The regressors, stored without the N × J × k tensor.

Every non-zero entry of Xᵢ is one of M per-observation *features*: the constant, a generic
variable's difference from the base, an individual variable, or one alternative's own variable.
A `Layout` says which coefficient multiplies which feature in which row of Xᵢ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from smnp_jax.model import flow

HIGHEST = jax.lax.Precision.HIGHEST  # CUDA would otherwise round float32 products to TF32
_BY_ROW = ("features", "available", "runner_up", "weight", "household", "ranks", "control")


def _household_capacity(count: int) -> int:
    """Round up by at most a quarter, so that data sets share their compiled programs."""
    step = max(2 ** (count.bit_length() - 3), 16)
    return step * -(-count // step)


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
    omitted: tuple[
        tuple[int, int], ...
    ] = ()  # (specific variable, alternative) with no coefficient
    outside: int | None = None  # the place of the outside option among the alternatives

    def having(self, variable: int) -> list[int]:
        """Return the alternatives that have a coefficient on a specific variable."""
        return [j for j in range(self.dimension + 1) if (variable, j) not in self.omitted]

    @cached_property
    def entries(self) -> Entries:
        size, rows = self.dimension, range(self.dimension)
        # Each block gives (row, coefficient, feature), counted from the block's own start.
        by_row = [(j, j, 0) for j in rows], 1
        shared = [(j, 0, j) for j in rows], size
        blocks = [by_row] * self.intercept + [shared] * self.generic + [by_row] * self.individual
        for variable in range(self.specific):
            having = list(enumerate(self.having(variable)))
            own = [(row, k, j) for k, j in having for row in (rows if j == size else [j])]
            blocks.append((own, size + 1))
        placed, start = [], np.zeros(3, int)
        for block, features in blocks:
            placed.append(np.array(block) + start)
            start = np.array([0, placed[-1][:, 1].max() + 1, start[2] + features])
        return Entries(*np.concatenate(placed).T)

    @cached_property
    def by_row(self) -> tuple[Int[np.ndarray, "S J"], Int[np.ndarray, "S J"]]:
        """Each row's coefficients and features, for work that is linear in J. k pads the first."""
        row, coefficient, feature = self.entries
        table = np.zeros((2, np.bincount(row).max(), self.dimension), int)
        table[0] = self.coefficients
        for j in range(self.dimension):
            table[:, : (row == j).sum(), j] = coefficient[row == j], feature[row == j]
        return table[0], table[1]

    @property
    def coefficients(self) -> int:
        return int(self.entries.coefficient.max()) + 1

    @property
    def features(self) -> int:
        by_alternative = self.generic * self.dimension + self.specific * (self.dimension + 1)
        return self.intercept + self.individual + by_alternative

    @cached_property
    def blocks(self) -> list[range]:
        """The coefficients that a change of base mixes: J that are relative to it, or one."""
        sizes = [self.dimension] * self.intercept + [1] * self.generic
        sizes += [self.dimension] * self.individual
        sizes += [1] * ((self.dimension + 1) * self.specific - len(self.omitted))
        return [range(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True)]

    def exchangeable_covariance(self) -> Float[np.ndarray, "k k"]:
        """Return a covariance of β, with a unit diagonal, that no order or base changes."""
        block = np.repeat(np.arange(len(self.blocks)), [len(x) for x in self.blocks])
        return 0.5 * (block[:, None] == block) + 0.5 * np.eye(len(block))

    def typical(self, by_row: Float[Array, " J"]) -> Float[Array, " k"]:
        """Average a value over the utilities that each coefficient enters."""
        enters = np.zeros((self.coefficients, self.dimension))
        enters[self.entries.coefficient, self.entries.row] = 1
        return (by_row * enters).sum(axis=1) / enters.sum(axis=1)

    def columns(self, coefficients: Sequence[int]) -> Int[np.ndarray, "R J"]:
        """Return the feature in each row of some columns of Xᵢ, or M where the entry is zero."""
        index = np.full((self.coefficients, self.dimension), self.features)
        index[self.entries.coefficient, self.entries.row] = self.entries.feature
        return index[list(coefficients)]

    def loading(self, beta: Float[Array, " k"]) -> Float[Array, "J M"]:
        """Arrange β so that the mean utilities are `loading @ features`."""
        index = np.full((self.dimension, self.features), self.coefficients)
        index[self.entries.row, self.entries.feature] = self.entries.coefficient
        return jnp.append(beta, 0)[index]

    def utilities(
        self, beta: Float[Array, " k"], features: Float[Array, "M n"]
    ) -> Float[Array, "J n"]:
        """Return `loading(beta) @ features`, in work that is linear in J.

        It takes each kind of term whole, by slices. With its gradient, the product itself takes a
        CPU 2 to 8 times as long, and gathering by `by_row` copies every feature twice.
        """
        size, count = self.dimension, features.shape[1]
        if self.omitted:  # each gets a zero, so that all specific variables have J + 1
            having = [
                (x, j) not in self.omitted for x in range(self.specific) for j in range(size + 1)
            ]
            kept = np.append(np.ones(len(beta) - sum(having), bool), having)
            beta = jnp.append(beta, 0)[np.where(kept, kept.cumsum() - 1, -1)]
        ends = np.cumsum([size * self.intercept, self.generic, size * self.individual])
        constants, generic, individual, specific = jnp.split(beta, ends)
        ends = np.cumsum([self.intercept, size * self.generic, self.individual])
        _, by_term, by_person, own = jnp.split(features, ends)
        mean = (generic[:, None, None] * by_term.reshape(self.generic, size, count)).sum(axis=0)
        if self.intercept:
            mean += constants[:, None] * features[0]
        if self.individual:
            mean += (individual.reshape(-1, size, 1) * by_person[:, None]).sum(axis=0)
        if self.specific:
            each = (specific[:, None] * own).reshape(-1, size + 1, count).sum(axis=0)
            mean += each[:-1] + each[-1]
        return mean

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


class Origin(NamedTuple):
    """A new zero for some variables, which the model's constants absorb.

    Coefficients b on the features less `features` give the utilities that `units @ b` gives on
    the features themselves.
    """

    features: Float[np.ndarray, " M"]
    units: Float[np.ndarray, "k k"]


class Markets(NamedTuple):
    """Each market's group, and a normal approximation to its counts: see `market_sites.py`."""

    group: Int[Array, " H"]
    centres: Float[Array, "T J H"]
    roots: Float[Array, "T J J+1 H"]
    residuals: Float[Array, "J+1 H"]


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
        weight: The power of each row's likelihood, or None for one.
        household: Each row's household, from zero, in a model with random coefficients.
        household_weight: Each household's survey weight, which its rows' weights include.
            `padded` fills it in. It is zero for one that has no row that counts.
        offset: What centring took from each feature. A household's own coefficients multiply
            the features as they were, or centring would give it random intercepts.
        runner_up: In a dual response, the alternative that was second, or -1 if that is unknown.
        ranks: In rankings, each alternative's tier: see `Event`.
        control: What a control function multiplies in each utility, less the base's.
        markets: With demand shocks, each household is a market, and this is what else they have.
        traits: Each household's demographics, centred and whitened.
        origin: Where `standardise` is to put the zero of logarithms, or None once it has.
    """

    choice: Int[Array, " N"]
    features: Float[Array, "M N"]
    mask: Bool[Array, " N"]
    available: Bool[Array, "J+1 N"] | None
    units: Float[Array, "k k"]
    layout: Layout = field(metadata={"static": True})
    weight: Float[Array, " N"] | None = None
    household: Int[Array, " N"] | None = None
    household_weight: Float[Array, " H"] | None = None
    offset: Float[Array, " M"] | None = None
    origin: Origin | None = None
    runner_up: Int[Array, " N"] | None = None
    ranks: Int[Array, "J+1 N"] | None = None
    control: Float[Array, "Q J N"] | None = None
    markets: Markets | None = None
    traits: Float[Array, "Z H"] | None = None

    @property
    def counted(self) -> Float[Array, " N"]:
        """How much each row counts."""
        return flow.namespace(self.mask, self.weight).where(
            self.mask, 1 if self.weight is None else self.weight, 0
        )

    def mean(self, beta: Float[Array, " k"]) -> Float[Array, "J N"]:
        """Return the mean utilities Xᵢβ."""
        loading = self.layout.loading(beta).astype(self.features.dtype)
        return jnp.matmul(loading, self.features, precision=HIGHEST)

    def take(
        self,
        rows: Int[Array, " n"],
        mask: Bool[Array, " n"],
        choice: Int[Array, " n"],
        weight: Float[Array, " n"] | None = None,
    ) -> "Design":
        """Select rows and give them these choices, and any new weights. Those in `mask` count."""
        taken = {x: y[..., rows] for x in _BY_ROW if (y := getattr(self, x)) is not None}
        taken |= {} if weight is None else {"weight": weight}
        return replace(self, choice=choice, mask=self.mask[rows] & mask, **taken)

    def padded(self, rows: int) -> "Design":
        """Add masked copies of the first rows, up to `rows` in all, and households with none."""
        index = np.resize(np.arange(len(self.choice)), rows)
        mask: Any = np.arange(rows) < len(self.choice)
        design = self.take(index, mask, self.choice[index])  # type: ignore[arg-type]
        if self.household is None:
            return design
        count = int(self.household.max()) + 1
        weight = (
            np.ones(count) if self.household_weight is None else np.asarray(self.household_weight)
        )
        spare = np.zeros(max(_household_capacity(count) - len(weight), 0))
        padded: Any = {"household_weight": np.concatenate([weight, spare])}
        if self.traits is not None:
            padded["traits"] = np.pad(self.traits, ((0, 0), (0, len(spare))))
        return replace(design, **padded)

    @property
    def households(self) -> Float[Array, " H"]:
        """How much each household counts."""
        assert self.household_weight is not None
        return self.household_weight

    def standardise(self, dtype: DTypeLike, exchangeable: bool = False) -> "Design":
        """Scale each variable, and centre it if there are intercepts, by the unmasked rows.

        Args:
            exchangeable: Scale a generic variable by its differences over all pairs of
                alternatives, and not by those from the base alone.
        """
        if (origin := self.origin) is not None:
            features, units = self.features - origin.features[:, None], self.units @ origin.units
            moved = replace(self, features=features, units=units, origin=None)
            return moved.standardise(dtype, exchangeable)
        layout, xp = self.layout, flow.namespace(self)
        row, coefficient, feature = layout.entries
        weight = xp.broadcast_to(1.0 * self.counted, self.features.shape)
        # An unavailable alternative holds the mean of the others, which favours none of them.
        if self.available is not None and not exchangeable:
            uses = np.zeros((layout.features, layout.dimension), "float32")
            uses[feature, row] = 1
            weight = weight * (uses @ self.available[:-1] > 0)
        total = xp.where((total := weight.sum(axis=1)) > 0, total, 1)
        centred, centre = xp.where(self.mask, self.features, 0), xp.zeros(layout.features)
        if layout.intercept:
            centre = flow.put(xp.einsum("mn,mn->m", weight, centred) / total, 0, 0)
            centred -= centre[:, None]
            centred *= self.mask
        variance = xp.einsum("mn,mn,mn->m", weight, centred, centred) / total
        # A coefficient has one scale, so the features that share it pool their variances.
        pooled = flow.totals(coefficient, variance[feature], layout.coefficients)
        pooled = pooled / np.bincount(coefficient)
        if exchangeable:
            first, size = layout.dimension * layout.intercept, layout.dimension
            generic = centred[int(layout.intercept) :][: layout.generic * size]
            generic = generic.reshape(layout.generic, size, len(self.mask))
            # Twice the variance over all alternatives, of which the base has zero.
            squares = xp.einsum("gjn,gjn->gn", generic, generic)
            spread = 2 * (squares - generic.sum(axis=1) ** 2 / (size + 1)) / size
            place = slice(first, first + layout.generic)
            pooled = flow.put(pooled, place, spread @ weight[0] / total[0])
        level = flow.largest(coefficient, centre[feature] ** 2, layout.coefficients)
        scale = xp.sqrt(xp.where(pooled > 1e-24 * level, pooled, xp.where(level > 0, level, 1)))
        units = xp.diag(1 / scale)
        if layout.intercept:
            moved = flow.totals(row * len(scale) + coefficient, centre[feature], len(scale) ** 2)
            units -= moved.reshape(units.shape) / scale
        feature_scale = flow.put(xp.ones_like(centre), feature, scale[coefficient])
        own = self.household_weight
        if own is not None:
            own = own * (flow.totals(self.household, self.counted, len(own)) > 0)
        centred /= feature_scale[:, None]
        return replace(
            self,
            household_weight=own,
            features=centred.astype(dtype),
            control=None if self.control is None else self.control.astype(dtype),
            units=self.units @ units,
            offset=None if self.household is None else centre / feature_scale,
        )
