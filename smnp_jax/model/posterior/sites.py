"""Each unit's own effects as a function of standard normal *latents*, which stay put as θ moves.

A unit is a household or a market. It has a Gaussian *site* for its likelihood, exp(g'c - c'Hc/2).
Under a prior N(m, Λ), and with A = Λ⁻¹ + H = LL', its effects are c = A⁻¹(Λ⁻¹m + g) + L⁻ᵀη. That is
centred where the data say much, and non-centred where they say little. The Jacobian is kept, so
the sites affect mixing and nothing else.

Units run along the last axis. LAPACK would take them one by one, and its batches can deadlock.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Matrices = Float[Array, "_ _ H"]
Vectors = Float[Array, "_ H"]


@jax.custom_vjp
def times(left: Matrices, right: Matrices) -> Matrices:
    """Multiply unit by unit. Autodiff's sums over a middle axis would be twice as slow."""
    left, right = lax.optimization_barrier((left, right))
    return lax.optimization_barrier(sum(left[:, k, None] * right[k] for k in range(len(right))))


times.defvjp(
    lambda left, right: (times(left, right), (left, right)),
    lambda given, pull: (times(pull, turned(given[1])), times(turned(given[0]), pull)),
)


def applied(matrices: Matrices, vectors: Vectors) -> Vectors:
    return (matrices * vectors).sum(axis=1)


def turned(matrices: Matrices) -> Matrices:
    return matrices.swapaxes(0, 1)


@jax.custom_vjp
def whitener(precision: Matrices) -> tuple[Matrices, Float[Array, " H"]]:
    """Return L⁻¹ for each precision = LL', and its log determinant."""
    size = len(precision)

    def eliminate(rest: Matrices, k: Array) -> tuple[Matrices, tuple[Array, Array]]:
        pivot = lax.optimization_barrier(lax.rsqrt(rest[k, k]))
        row = lax.optimization_barrier(rest[k] * pivot)
        below = row[:size] * (jnp.arange(size) > k)[:, None]
        return rest - below[:, None] * row, (row[size:], pivot)

    eye = jnp.broadcast_to(jnp.eye(size)[..., None], precision.shape)
    both = jnp.concatenate([precision, eye], axis=1)
    rows, pivots = lax.scan(eliminate, both, jnp.arange(size))[1]
    return rows, jnp.log(pivots).sum(axis=0)


def _pulled_back(whiten: Matrices, pulls: tuple[Matrices, Array]) -> tuple[Matrices]:
    """Autodiff would keep every stage of the elimination."""
    eye = np.eye(len(whiten))[..., None]
    lower = np.tri(len(whiten))[..., None] - 0.5 * eye
    inner = lower * times(pulls[0], turned(whiten)) + 0.5 * eye * pulls[1]
    return (-times(turned(whiten), times(inner, whiten)),)


whitener.defvjp(lambda x: ((found := whitener(x)), found[0]), _pulled_back)


class Sites(NamedTuple):
    """H and g."""

    precision: Float[Array, "R R H"]
    shift: Float[Array, "R H"]


class Conditional(NamedTuple):
    """Each unit's approximate posterior, given the prior."""

    precision: Float[Array, "R R H"]  # A
    shift: Float[Array, "R H"]  # Λ⁻¹m + g
    whiten: Float[Array, "R R H"]  # L⁻¹
    log_volume: Float[Array, " H"]

    @classmethod
    def of(
        cls, precision: Float[Array, "R R"], shift: Float[Array, " R"], sites: Sites
    ) -> "Conditional":
        """`precision` and `shift` are the prior's: Λ⁻¹ and Λ⁻¹m."""
        total = precision[..., None] + sites.precision
        return cls(total, shift[:, None] + sites.shift, *whitener(total))

    def effects(self, latents: Vectors) -> Vectors:
        return applied(turned(self.whiten), applied(self.whiten, self.shift) + latents)

    def latents(self, effects: Vectors) -> Vectors:
        return applied(self.whiten, applied(self.precision, effects) - self.shift)
