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
from jaxtyping import Array, Float, Int

from smnp_jax.model import flow
from smnp_jax.model.small import product
from smnp_jax.model.specification import Specification
from smnp_jax.samplers.search import NEGLIGIBLE, Optima

SLOTS = 10  # room for the modes that the search keeps, and for four more parts of curved ones
_MOST_LABELLING = (
    25  # in more dimensions, borders between labels grow too sharp for chains to cross
)
_JUMP_CORRELATION = 0.7  # of z before and after a jump: like places are near, yet retries differ
JUMP_FREEDOM = 20  # of the Student t that a jump preserves, so that a chain can leave a tail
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
        if specification.tastes.has_modes:
            return cls(skewness, coordinates.size)
        return cls(skewness, skewness if skewness and shape > _MOST_LABELLING else shape)


def log_tail(distance: Values, size: Int[Array, ""] | int, xp: ModuleType = jnp) -> Array:
    """Return a label's log density at a squared distance from its centre, up to a constant."""
    return -0.5 * (_LABEL_FREEDOM + size) * xp.log1p(distance / _LABEL_FREEDOM)


class Labels(NamedTuple):
    """log r(m | t, y) for every m, and each one's gradient."""

    logs: Float[Array, " M"]
    pulls: Float[Array, "M H"]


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

    def labels(self, shape: Float[Array, " H"], size: Int[Array, ""] | int) -> Labels:
        """`size` is how many entries of the shape are not padding."""
        whiten, centre = self.whiten[:, : len(shape), : len(shape)], self.centre[:, : len(shape)]
        z = (whiten * (shape - centre)[:, None]).sum(axis=2)
        distance = (z**2).sum(axis=1)
        logs = jax.nn.log_softmax(self.log_score + log_tail(distance, size))
        steep = (_LABEL_FREEDOM + size) / (_LABEL_FREEDOM + distance)
        pulls = -steep[:, None] * (whiten * z[:, :, None]).sum(axis=1)
        return Labels(logs, pulls - (jnp.exp(logs)[:, None] * pulls).sum(axis=0))

    def propose(
        self,
        position: Float[Array, " D"],
        size: Int[Array, ""] | int,
        origin: Int[Array, ""],
        gumbels: Float[Array, " M"],
        normals: Float[Array, " 2*D+JUMP_FREEDOM"],
    ) -> "Jump":
        """Propose another mode, and a point that stands to it much as `position` does to `origin`.

        The noise makes each attempt a new chance. It preserves a Student t distribution of z, so
        that a chain far out in a tail can still leave. The first `size` coordinates are in use.
        """
        others = jnp.where(jnp.eye(len(self.centre), dtype=bool), -1e30, 0.5 * self.log_weight)
        moves = jax.nn.log_softmax(others, axis=1)
        goal = jnp.argmax(moves[origin] + gumbels).astype("int32")
        z = product(self.whiten[origin], position - self.centre[origin])
        noise, more = normals[: len(z)] * (jnp.arange(len(z)) < size), normals[len(z) :]
        squares = jnp.sum(more**2 * (jnp.arange(len(more)) < size + JUMP_FREEDOM))
        length = JUMP_FREEDOM + jnp.sum(z**2)
        spread = jnp.sqrt((1 - _JUMP_CORRELATION**2) * length / squares)
        moved = _JUMP_CORRELATION * z + spread * noise
        ratio = 0.5 * (JUMP_FREEDOM + size) * jnp.log((JUMP_FREEDOM + jnp.sum(moved**2)) / length)
        ratio += self.log_volume[goal] - self.log_volume[origin]
        ratio += moves[goal, origin] - moves[origin, goal]
        return Jump(goal, self.centre[goal] + product(self.factor[goal], moved), ratio)


class Jump(NamedTuple):
    """`log_ratio` is the proposal's part of the acceptance ratio."""

    label: Int[Array, ""]
    position: Float[Array, " D"]
    log_ratio: Float[Array, ""]


def approximate_mode(
    centre: Values, covariance: Values, log_weight: Values, labelling: Labelling
) -> Modes:
    """Build one slot of `Modes` from a mean and a covariance.

    Slots go one by one because JAX's batched LAPACK calls can deadlock on a small CPU.
    """
    xp = flow.namespace(centre, covariance)
    axes = xp.eye(len(centre))
    t = centre * (xp.arange(len(axes)) < labelling.skewness_size)
    # Each mode is lopsided along its own radius. Reflecting that onto the first axis makes
    # `propose` carry one lopsided direction to the other.
    normal = t / xp.sqrt(t @ t + 1e-30) - axes[0]
    mirror = axes - 2 * xp.outer(normal, normal) / xp.maximum(normal @ normal, 1e-30)
    root = xp.linalg.cholesky(mirror @ covariance @ mirror)
    logs, factor = xp.log(xp.diag(root)), mirror @ root
    log_score = log_weight - logs[: labelling.size].sum()
    fields = centre, factor, xp.linalg.inv(factor), logs.sum(), log_score, log_weight
    return Modes(*map(xp.asarray, fields))


def modes_about(optima: Optima, labelling: Labelling, slots: int) -> Modes:
    """Weigh optima by Laplace's method, and put the heaviest first."""
    xp = flow.namespace(optima)
    weights = optima.values + flow.each(lambda root: xp.linalg.slogdet(root)[1], optima.roots)
    weights = xp.where(weights > weights.max() - NEGLIGIBLE, weights - weights.max(), -np.inf)
    ranked = xp.pad(xp.argsort(-weights), (0, slots), "edge")[:slots]
    weights = xp.where(xp.arange(slots) < len(weights), weights[ranked], -np.inf)
    weights -= xp.log(xp.exp(weights).sum())

    def one(slot: tuple[Values, Values, Values]) -> Modes:
        return approximate_mode(slot[0], slot[1] @ slot[1].T, slot[2], labelling)

    return flow.each(one, (optima.centres[ranked], optima.roots[ranked], weights))
