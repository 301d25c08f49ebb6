"""The standard skew-normal, whose density is 2φ(h)Φ(αh), with one α for all cases.

Its CDF is read from a table, since a quadrature for each value would cost more than the rivals do.
Owen's T function would lose the short tail to cancellation.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from smnp_jax.model.integration import normal

Values = Float[Array, "*shape"]
Row = Float[Array, " n"]
_LOWEST, _HIGHEST, _CELLS = -12.0, 6.0, 2048  # interpolation is then within about 0.00002
_CELL = (_HIGHEST - _LOWEST) / _CELLS
_LOG_LEAST = -80.0  # of a cell's density, which keeps float32 out of the subnormal range
_LOG_TAIL = -55.0  # below this, the CDF is within 1% of the density over its logarithm's slope
_LEAST_BEND = 0.6  # of log F over that of log f, below the mode, where rounding can ruin it
_LOG_PEAK = -0.5 * math.log(2 * math.pi)
_keep = lax.optimization_barrier


class _Tilt(NamedTuple):
    """log 2Φ(αh), which turns φ(h) into the density, and the hazard at αh."""

    log: Values
    hazard: Values

    @classmethod
    def at(cls, bound: Values) -> "_Tilt":
        mantissa = _keep(normal.cdf_mantissa(bound))
        log = jnp.log(2 * mantissa) - normal.cdf_exponent(bound)
        return cls(*_keep((log, normal.hazard(bound, mantissa))))


def _log_density(h: Values, tilt: _Tilt) -> Values:
    return tilt.log - 0.5 * h**2 + _LOG_PEAK


def _tables(alpha: Float[Array, ""]) -> Float[Array, " entries"]:
    """Return the log CDF at each cell's upper end, for α and then for -α."""
    middles = jnp.asarray(_LOWEST + _CELL * (np.arange(_CELLS) + 0.5), alpha.dtype)
    logs = _log_density(middles, _Tilt.at(jnp.stack([alpha, -alpha])[:, None] * middles))
    sums = jnp.cumsum(_keep(jnp.exp(jnp.maximum(logs, _LOG_LEAST))), axis=1)
    return _keep(jnp.log(sums / sums[:, -1:]).ravel())


def _log_cdf_and_hazard(
    table: Float[Array, " entries"],
    mirrored: Bool[Array, "*#shape"],
    h: Values,
    tilt: _Tilt,
    slope: Values,
) -> tuple[Values, Values]:
    """Return them at h, for -α where `mirrored`. `slope` is that of the log density."""
    place = jnp.clip((h - _LOWEST) / _CELL - 1, 0, _CELLS - 1)
    cell = _keep(jnp.minimum(place.astype("int32"), _CELLS - 2))
    below, above = _keep(
        tuple(table.at[cell + _CELLS * mirrored + k].get(mode="clip") for k in (0, 1))
    )
    read, log_density = below + (place - cell) * (above - below), _log_density(h, tilt)
    tail, steep = read < _LOG_TAIL, jnp.maximum(slope, 1)
    hazard = jnp.exp(jnp.maximum(log_density - read, _LOG_LEAST))
    log_cdf = jnp.where(tail, log_density - jnp.log(steep), read)
    return _keep((log_cdf, jnp.where(tail, steep, hazard)))


class Terms(NamedTuple):
    """A `Factor`'s logarithm, that one's slope and bend in h, and its slope in α."""

    log: Values
    pull: Values
    bend: Values
    by_alpha: Values


class Factor(NamedTuple):
    """A skew-normal alternative's part in an integral over the winner's standardised error e.

    As a rival it gives its CDF at h = level + slope × e, and as the winner it tilts φ(e).
    `alpha` changes sign where it is above the winner, which its `side` of -1 marks.
    """

    level: Row
    slope: Row
    side: Row
    won: Bool[Array, " n"]
    alpha: Row
    table: Float[Array, " entries"]

    @classmethod
    def of(cls, lead: Row, sd: Row, side: Row, won: Array, alpha: Array) -> "Factor":
        """`lead` and `sd` are the winner's, over this alternative's scale."""
        slope, signed = jnp.where(won, 1, side * sd), jnp.where(side < 0, -alpha, alpha)
        return _keep(cls(side * lead, slope, side, won, signed, _tables(alpha)))

    def at(self, e: Float[Array, "*k n"]) -> Terms:
        h, alpha = self.level + self.slope * e, self.alpha
        tilt = _Tilt.at(alpha * h)
        slope = alpha * tilt.hazard - h
        log, hazard = _log_cdf_and_hazard(self.table, self.side < 0, h, tilt, slope)
        bend = alpha**2 * jnp.clip(tilt.hazard * (tilt.hazard + alpha * h), 0, 1)
        own = jnp.clip(hazard * (hazard - slope), _LEAST_BEND * (1 + bend) * (slope > 0), 1 + bend)
        rival = log, hazard, own, -self.side * hazard * tilt.hazard / (1 + alpha**2)
        winner = tilt.log, alpha * tilt.hazard, bend, h * tilt.hazard
        pairs = zip(winner, rival, strict=True)
        return _keep(Terms(*(jnp.where(self.won, x, (self.side != 0) * y) for x, y in pairs)))
