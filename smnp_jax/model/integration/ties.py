"""GHK for a ranking with ties, of which best and worst is one.

The utilities are drawn by tier, as differences from the first, each below the least of the tier
above. That bound is not linear, so `ghk.py` cannot take it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from smnp_jax.model.integration import ghk, normal
from smnp_jax.model.integration.ghk import REACH, Row, System
from smnp_jax.model.integration.lattice import Lattice, Wanted, fold

_OPEN = 1e4  # a difference in utility that is no bound at all


@jax.custom_jvp
def _below(uniform: Row, bound: Row) -> tuple[Row, Row]:
    """Return a standard normal that is below a bound, and the log probability of being so."""
    mantissa = normal.cdf_mantissa(bound)
    log_cdf = jnp.log(mantissa) - normal.cdf_exponent(bound)
    return normal.truncated_quantile(uniform, bound, mantissa), log_cdf


@_below.defjvp
def _below_slopes(
    values: tuple[Row, Row], tangents: tuple[Row, Row]
) -> tuple[tuple[Row, Row], tuple[Row, Row]]:
    (uniform, bound), (draw, log_cdf) = values, _below(*values)
    by_bound = normal.quantile_slope(uniform, bound, draw)
    hazard = normal.hazard(bound, normal.cdf_mantissa(bound))
    return (draw, log_cdf), (by_bound * tangents[1], hazard * tangents[1])


class Ranking(NamedTuple):
    """Differences from the first alternative, whitened, in the order of their `tiers`.

    Any skewness comes first, and is below zero.
    """

    tiers: Int[Array, "K n"]
    skewed: bool

    def log_weight(self, system: System, pivots: list[Row], point: Float[Array, "K-1 n"]) -> Row:
        least = total = jnp.zeros_like(pivots[0])
        ceiling, tier = least + _OPEN, jnp.zeros_like(self.tiers[0])
        draws: list[Row] = []
        for k, (row, pivot) in enumerate(zip(system, pivots, strict=True)):
            level = row[0] - sum(row[m + 1] * draws[m] for m in range(k))
            uniform = fold(point[k]) if k < len(point) else 0 * total + 0.5
            if self.skewed and not k:
                draw, log_cdf = _below(uniform, level)
            else:
                lower, tier = self.tiers[k] > tier, self.tiers[k]
                ceiling, least = jnp.where(lower, least, ceiling), jnp.where(lower, _OPEN, least)
                draw, log_cdf = _below(uniform, jnp.clip(level + pivot * ceiling, -REACH, REACH))
                # An alternative that is not on offer comes last, and has no finite level.
                least = jnp.minimum(least, jnp.clip(draw - level, -_OPEN, _OPEN) / pivot)
            draws.append(draw)
            total += log_cdf
        return total

    def log_probability(
        self,
        system: System,
        pivots: list[Row],
        shift: Float[Array, "K-1 n"],
        rule: Lattice,
        wanted: Wanted,
    ) -> tuple[Row, tuple[System, list[Row]], Int[Array, " n"]]:
        """Return `ghk.log_mean`, with the gradient in the system and the pivots."""

        def weigh(point: Array) -> tuple[Row, Callable[[], tuple[System, list[Row]]]]:
            logs, pull_back = jax.vjp(lambda x, y: self.log_weight(x, y, point), system, pivots)
            return logs, lambda: pull_back(jnp.ones_like(logs))

        return ghk.log_mean(weigh, (system, pivots), shift, rule, wanted)
