"""The posterior's modes, each with a normal approximation.

One latent variable carries all the skewness, so it can point at different alternatives. Weakly
identified correlations can have several modes too. So modes differ in the errors' shape, (t, y).
A chain carries a mode label m with a known distribution r(m | t, y). That leaves θ's marginal
alone, and lets each mode have its own mass matrix.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from smnp_jax.model import random
from smnp_jax.model.small import product
from smnp_jax.model.specification import Specification

SLOTS = 10  # room for the modes that the search keeps, and for four more parts of curved ones
_MOST_LABELLING = (
    25  # in more dimensions, borders between labels grow too sharp for chains to cross
)
_JUMP_CORRELATION = 0.7  # of z before and after a jump: like places are near, yet retries differ
_JUMP_FREEDOM = 20  # of the Student t that a jump preserves, so that a chain can leave a tail
_LABEL_FREEDOM = 6.0  # heavy tails keep the borders between labels soft

Values = Float[Array | np.ndarray, "*shape"]


class Labelling(NamedTuple):
    """How many leading coordinates give the skewness, and how many decide a mode's label."""

    skewness_size: int
    size: int

    @classmethod
    def of(cls, specification: Specification) -> "Labelling":
        """Labels follow the errors' whole shape, or their skewness alone if the shape is large.

        With classes they follow everything. A model whose modes are not sought has one label.
        """
        if not specification.has_modes:
            return cls(0, 0)
        coordinates = specification.coordinates
        skewness, shape = coordinates.skewness_size, coordinates.shape_size
        if specification.classes is not None:
            return cls(skewness, coordinates.size)
        return cls(skewness, skewness if skewness and shape > _MOST_LABELLING else shape)


def log_tail(distance: Values, size: int, xp: ModuleType = jnp) -> Array:
    """Return a label's log density at a squared distance from its centre, up to a constant."""
    return -0.5 * (_LABEL_FREEDOM + size) * xp.log1p(distance / _LABEL_FREEDOM)


class Modes(NamedTuple):
    """A slot for each mode, or part of one. A slot that is not in use has a log weight of -∞.

    `centre + factor @ z` is roughly a posterior draw for standard normal z, and `whiten` is the
    inverse of `factor`. The first entries of z give the shape alone, and the very first |t|.
    """

    centre: Float[Array, "M D"]
    factor: Float[Array, "M D D"]
    whiten: Float[Array, "M D D"]
    log_volume: Float[Array, " M"]
    log_score: Float[Array, " M"]  # the log weight, less the log volume of the shape
    log_weight: Float[Array, " M"]

    def log_labels(self, shape: Float[Array, " H"]) -> Float[Array, " M"]:
        """Return log r(m | t, y)."""
        size = len(shape)
        z = (self.whiten[:, :size, :size] * (shape - self.centre[:, :size])[:, None]).sum(axis=2)
        return jax.nn.log_softmax(self.log_score + log_tail((z**2).sum(axis=1), size))

    def transport(
        self,
        position: Float[Array, " D"],
        origin: Int[Array, ""],
        goal: Int[Array, ""],
        key: PRNGKeyArray,
    ) -> tuple[Float[Array, " D"], Float[Array, ""]]:
        """Propose a point that stands to mode `goal` much as `position` stands to `origin`.

        Return it with the proposal's log ratio. The noise makes each attempt a new chance. It
        preserves a Student t distribution of z, so that a chain far out in a tail can still leave.
        """
        z = product(self.whiten[origin], position - self.centre[origin])
        size, length = len(z), _JUMP_FREEDOM + jnp.sum(z**2)
        normals = random.normal(key, (2 * size + _JUMP_FREEDOM,))
        variance = length / jnp.sum(normals[size:] ** 2)
        moved = (
            _JUMP_CORRELATION * z + jnp.sqrt((1 - _JUMP_CORRELATION**2) * variance) * normals[:size]
        )
        ratio = 0.5 * (_JUMP_FREEDOM + size) * jnp.log((_JUMP_FREEDOM + jnp.sum(moved**2)) / length)
        ratio += self.log_volume[goal] - self.log_volume[origin]
        return self.centre[goal] + product(self.factor[goal], moved), ratio


def approximate_mode(
    centre: Values,
    covariance: Values,
    log_weight: Values,
    labelling: Labelling,
    xp: ModuleType = jnp,
) -> Modes:
    """Build one slot of `Modes` from a mean and a covariance, with `xp` NumPy or JAX's.

    Slots go one by one because JAX's batched LAPACK calls can deadlock on a small CPU.
    """
    axes = xp.eye(len(centre))
    t = centre * (xp.arange(len(axes)) < labelling.skewness_size)
    # Each mode is lopsided along its own radius. Reflecting that onto the first axis makes
    # `transport` carry one lopsided direction to the other.
    normal = t / xp.sqrt(t @ t + 1e-30) - axes[0]
    mirror = axes - 2 * xp.outer(normal, normal) / xp.maximum(normal @ normal, 1e-30)
    root = xp.linalg.cholesky(mirror @ covariance @ mirror)
    logs, factor = xp.log(xp.diag(root)), mirror @ root
    log_score = log_weight - logs[: labelling.size].sum()
    fields = centre, factor, xp.linalg.inv(factor), logs.sum(), log_score, log_weight
    return Modes(*map(xp.asarray, fields))
