"""GHK as a loop over the inequalities, which takes a ranking with ties, such as best and worst.

The utilities are drawn by tier, as differences from the first, each below the least of the tier
above. That bound is not linear, so `ghk.py` cannot take it. As there, each point's reverse pass is
written out, and barriers stop XLA from recomputing early inequalities inside later ones.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from smnp_jax.model.integration import ghk, normal
from smnp_jax.model.integration.constraints import Adjoint
from smnp_jax.model.integration.ghk import REACH, Row
from smnp_jax.model.integration.lattice import Lattice, Wanted, fold
from smnp_jax.model.integration.stacked import Index, Stack, Stacked, at
from smnp_jax.model.integration.tiling import keep

Point = Float[Array, "K-1 n"]
_OPEN = 1e4  # a difference in utility that is no bound at all


class _State(NamedTuple):
    """What the draws so far leave, or in the reverse pass the gradient in that.

    Attributes:
        levels: Each inequality's limit, less what those draws explain.
        ceiling: The least utility of the tier above.
        least: The least so far of this tier.
    """

    levels: Stack
    ceiling: Row
    least: Row


class _Step(NamedTuple):
    """One draw. Its `gap` is its utility times its pivot, and it `leads` if that is the least."""

    uniform: Row
    bound: Row
    mantissa: Row
    draw: Row
    gap: Row | None = None
    leads: Row | None = None


class Ranking(NamedTuple):
    """Differences from the first alternative, whitened, in the order of their `tiers`.

    Attributes:
        tiers: None if there are no ties, so that the system is that of an orthant.
        skewed: Whether the first is the skewness, which is below zero.
        unroll: Whether the inequalities are few enough to be written out.
    """

    system: Stacked
    tiers: Int[Array, "K n"] | None
    skewed: bool
    unroll: bool

    def log_probability(
        self, shift: Point, rule: Lattice, wanted: Wanted
    ) -> tuple[Row, Adjoint, Int[Array, " n"]]:
        """Return `ghk.log_mean`."""
        limits = self.system.limits
        like = Adjoint(limits, limits, self.system.slopes[:, 1:])
        return ghk.log_mean(self._weigh, like, shift, rule, wanted)

    def _weigh(self, point: Point) -> tuple[Row, Callable[[], Adjoint]]:
        """The last inequality needs no draw, so it stands outside the loops."""
        index, last = jnp.arange(len(point), dtype=jnp.int32), jnp.int32(len(point))
        zero = jnp.zeros_like(self.system.limits[0])
        start, draw = (
            _State(self.system.limits, zero + _OPEN, zero),
            partial(self._draw, keep(point)),
        )
        state, steps = lax.scan(draw, start, index, unroll=self.unroll)
        _, bound, mantissa = self._bound(state, last)
        logs = keep(_log_cdf(steps.bound, steps.mantissa)).sum(axis=0) + _log_cdf(bound, mantissa)

        def reverse() -> Adjoint:
            hazard = keep(normal.hazard(bound, mantissa))
            by = _State(jnp.zeros_like(state.levels), zero, zero)
            by = self._undo_bound(by, last, hazard, hazard)
            _, rows = lax.scan(
                self._undo_draw, by, (index, steps), reverse=True, unroll=self.unroll
            )
            limits, diagonal, factors = (
                jnp.concatenate([x, final[None]])
                for x, final in zip(rows, (hazard, -0.5 * hazard * bound, -hazard), strict=True)
            )
            return Adjoint(limits, diagonal, keep(factors)[:, None] * keep(steps.draw))

        return keep(logs), reverse

    def _opens_tier(self, k: Index) -> Bool[Array, " n"]:
        assert self.tiers is not None
        return at(self.tiers, k) > jnp.where(k > 0, at(self.tiers, jnp.maximum(k - 1, 0)), 0)

    def _bound(self, state: _State, k: Index) -> tuple[_State, Row, Row]:
        bound = at(state.levels, k)
        if self.tiers is not None:
            opens = self._opens_tier(k)
            ceiling = jnp.where(opens, state.least, state.ceiling)
            state = _State(state.levels, ceiling, jnp.where(opens, _OPEN, state.least))
            bound += jnp.where(k < self.skewed, 0, at(self.system.pivots, k) * ceiling)
        bound = keep(jnp.clip(bound, -REACH, REACH))
        return state, bound, keep(normal.cdf_mantissa(bound))

    def _draw(self, point: Point, state: _State, k: Index) -> tuple[_State, _Step]:
        (levels, ceiling, least), bound, mantissa = self._bound(state, k)
        uniform = fold(at(point, k))
        draw = keep(normal.truncated_quantile(uniform, bound, mantissa))
        step = _Step(uniform, bound, mantissa, draw)
        if self.tiers is not None:
            # An alternative that is not on offer comes last, and has no finite level.
            gap = jnp.clip(draw - at(levels, k), -_OPEN, _OPEN)
            utility = keep(jnp.where(k < self.skewed, _OPEN, gap / at(self.system.pivots, k)))
            step = step._replace(gap=gap, leads=(utility < least).astype(gap.dtype))
            least = jnp.minimum(least, utility)
        return _State(levels - at(self.system.slopes, k) * draw, ceiling, least), step

    def _undo_bound(self, by: _State, k: Index, by_bound: Row, by_level: Row) -> _State:
        levels = by.levels - at(self.system.slopes, k, axis=1) * by_level
        if self.tiers is None:
            return by._replace(levels=levels)
        opens, ceiling = self._opens_tier(k), by.ceiling + by_bound * at(self.system.pivots, k)
        return _State(levels, jnp.where(opens, 0, ceiling), jnp.where(opens, ceiling, by.least))

    def _undo_draw(
        self, by: _State, item: tuple[Index, _Step]
    ) -> tuple[_State, tuple[Row, Row, Row]]:
        """Also return row k of the `Adjoint`, whose `lower` is a factor times the draws.

        One point's L'L̄ is of rank one below the diagonal, so no product of matrices is needed.
        """
        k, (uniform, bound, mantissa, draw, gap, leads) = item
        by_gap = clipped = jnp.zeros_like(draw)
        if gap is not None and leads is not None:
            pull = keep(jnp.where(leads > 0, by.least / at(self.system.pivots, k), 0))
            by_gap = jnp.where(jnp.abs(gap) < _OPEN, pull, 0)
            clipped = (pull - by_gap) * gap  # such a utility still moves with its pivot
            by = by._replace(least=jnp.where(leads > 0, 0, by.least))
        by_draw = at(by.levels, k) + by_gap
        follows = normal.quantile_slope(uniform, bound, draw)
        by_bound = keep(normal.hazard(bound, mantissa) + by_draw * follows)
        by_level, diagonal = by_bound - by_gap, 0.5 * (by_draw * draw - by_bound * bound + clipped)
        return self._undo_bound(by, k, by_bound, by_level), (by_level, diagonal, by_draw - by_bound)


def _log_cdf(bound: normal.Values, mantissa: normal.Values) -> normal.Values:
    return jnp.log(mantissa) - normal.cdf_exponent(bound)
