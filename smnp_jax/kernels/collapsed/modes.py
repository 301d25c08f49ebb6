"""The posterior's modes, each with a normal approximation.

One latent variable carries all the skewness, so it can point at different alternatives, and the
modes differ in t. A chain carries a mode label m with a known distribution r(m | t). That leaves
θ's marginal alone, and lets each mode have its own mass matrix.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from smnp_jax.model.small import product

SLOTS = 4
_FREEDOM = 6.0  # heavy tails keep the borders between labels soft


class Modes(NamedTuple):
    """The modes, heaviest first. A slot that is not in use has a log weight of -∞.

    `centre + factor @ z` is roughly a posterior draw for standard normal z, and `whiten` is the
    inverse of `factor`. The first J entries of z give t alone, and the first of them its radius.
    """

    centre: Float[Array, "M D"]
    factor: Float[Array, "M D D"]
    whiten: Float[Array, "M D D"]
    log_volume: Float[Array, " M"]
    log_score: Float[Array, " M"]  # the log weight, less the log volume in t
    log_weight: Float[Array, " M"]

    def log_labels(self, t: Float[Array, " J"]) -> Float[Array, " M"]:
        """Return log r(m | t)."""
        size = len(t)
        z = (self.whiten[:, :size, :size] * (t - self.centre[:, :size])[:, None]).sum(axis=2)
        tails = 0.5 * (_FREEDOM + size) * jnp.log1p((z**2).sum(axis=1) / _FREEDOM)
        return jax.nn.log_softmax(self.log_score - tails)

    def transport(
        self, position: Float[Array, " D"], origin: Int[Array, ""], goal: Int[Array, ""]
    ) -> Float[Array, " D"]:
        """Return the point that stands to mode `goal` as `position` stands to `origin`."""
        z = product(self.whiten[origin], position - self.centre[origin])
        return self.centre[goal] + product(self.factor[goal], z)


def describe(centre: Any, covariance: Any, log_weight: Any, skews: int, xp: Any = jnp) -> Modes:
    """Build one slot of `Modes` from a mean and a covariance, with `xp` NumPy or JAX's.

    Slots go one by one because JAX's batched LAPACK calls can deadlock on a small CPU.
    """
    axes = xp.eye(len(centre))
    t = centre * (xp.arange(len(axes)) < skews)
    # Each mode is lopsided along its own radius. Reflecting that onto the first axis makes
    # `transport` carry one lopsided direction to the other.
    normal = t / xp.sqrt(t @ t + 1e-30) - axes[0]
    mirror = axes - 2 * xp.outer(normal, normal) / xp.maximum(normal @ normal, 1e-30)
    root = xp.linalg.cholesky(mirror @ covariance @ mirror)
    logs, factor = xp.log(xp.diag(root)), mirror @ root
    log_score = log_weight - logs[:skews].sum()
    return Modes(centre, factor, xp.linalg.inv(factor), logs.sum(), log_score, log_weight)
