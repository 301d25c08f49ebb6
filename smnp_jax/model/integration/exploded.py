"""A ranking's probability under a logit: the product, over tiers, of one beating all below it.

For one alternative that is its logit share among those. For a tie of any length it is
∫ e⁻ᵗ ∏ⱼ (1 - exp(-wⱼt)) dt, where wⱼ is exp(vⱼ) over the sum for those below.
"""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from smnp_jax.model.observations import UNSHOWN

_EMPTY = -1e30  # the logarithm of an empty sum, in a form whose gradient is no NaN
_SMALL, _LARGE = -12.0, 4.0  # logarithms of x, beyond which 1 - exp(-x) is x, or is one
_LOWEST, _SQUEEZED = -5.5, 3.0  # where the nodes begin, and below minus what they spread out


@cache
def _rule(longest: int) -> tuple[Float[np.ndarray, " K"], Float[np.ndarray, " K"]]:
    """Return nodes of log t and their log weights: the trapezoid rule, with its left tail drawn in.

    A tie of m has a peak that is no narrower than 1 / √(m + 1).
    """
    step = min(0.45, 1.1 / math.sqrt(longest + 1))
    u = np.arange(_LOWEST, math.log(longest + 14 + 4 * math.sqrt(longest)) + step, step)
    nodes = u - (pull := np.exp(-u - _SQUEEZED))
    logs = nodes - np.exp(nodes) + np.log1p(pull)
    return nodes, logs - np.logaddexp.reduce(logs)


def _log_sum(logs: Array, axis: int = 0) -> Array:
    peak = lax.stop_gradient(logs.max(axis, keepdims=True))
    return jnp.log(jnp.exp(logs - peak).sum(axis)) + peak.squeeze(axis)


def _shown_only(mean: Array, ranks: Array, shown: int) -> tuple[Array, Array]:
    """Move each case's alternatives that are on offer into the first `shown` rows."""
    if shown == len(mean):
        return mean, ranks
    offered = ranks != UNSHOWN
    slots = offered & (offered.cumsum(axis=0) == np.arange(1, shown + 1)[:, None, None])
    tiers = jnp.where(slots.any(axis=1), (slots * ranks).sum(axis=1), UNSHOWN)
    return jnp.where(slots, mean, 0).sum(axis=1), tiers


def log_probability(
    mean: Float[Array, "J+1 n"], ranks: Int[Array, "J+1 n"], shown: int, tied: bool
) -> Float[Array, " n"]:
    mean, ranks = _shown_only(mean, ranks.astype("int32"), shown)
    offered = ranks != UNSHOWN
    below = offered & (ranks > ranks[:, None])  # (of whom, who, case)
    rest, above = _log_sum(jnp.where(below, mean, _EMPTY), 1), below.any(axis=1)
    gaps = jnp.where(above, mean - rest, 0)
    if not tied:
        return jnp.where(above, -jnp.logaddexp(0, -gaps), 0).sum(axis=0)
    nodes, weights = (x.astype(mean.dtype)[:, None] for x in _rule(shown - 1))
    logs = gaps[:, None] + nodes
    beats = jnp.log(-jnp.expm1(-jnp.exp(jnp.clip(logs, _SMALL, _LARGE))))
    beats = lax.optimization_barrier(jnp.where(logs < _SMALL, logs, beats))

    def of_tier(number: Array) -> Array:
        members = above & (ranks == number)
        total = jnp.where(members[:, None], beats, 0).sum(axis=0)
        return jnp.where(members.any(axis=0), _log_sum(weights + total), 0)

    return lax.map(of_tier, np.arange(shown - 1, dtype="int32")).sum(axis=0)
