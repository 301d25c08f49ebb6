"""Rank-one lattice rules, the integration points of the GHK estimator.

Under a uniform random shift every point is uniform, so an average over the lattice is unbiased.
"""

import itertools
import math
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from smnp_jax.model.small import host


class Lattice(NamedTuple):
    """The points r · generator / size (mod 1). Both are data, so one program serves any size."""

    size: Int[Array, ""]
    generator: Int[Array, " D"]

    def shifted(self, index: Int[Array, "*n"], shift: Float[Array, "D n"]) -> Float[Array, "D n"]:
        """Return point `index` under each observation's shift."""
        point = (self.generator[:, None] * index) % self.size
        moved = shift + point.astype(shift.dtype) / self.size.astype(shift.dtype)
        return moved - jnp.floor(moved)


class Wanted(NamedTuple):
    """What an integral is to find beside its logarithms. It is data, so one program serves all.

    Attributes:
        slopes: If not, what it returns for them means nothing.
        point: Whether to draw a point of each case's lattice, in proportion to its weight.
        first: The first case's number, since each takes its own random numbers from the `key`.
    """

    slopes: Bool[Array, ""] | bool = True
    point: Bool[Array, ""] | bool = False
    key: PRNGKeyArray | None = None
    first: Int[Array, ""] | int = 0

    def from_case(self, first: Int[Array, ""]) -> "Wanted":
        return self._replace(first=first)


SLOPES, LOGS_ALONE = Wanted(), Wanted(slopes=False)


def fold(point: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Apply the tent map, which keeps points uniform and makes the integrand periodic."""
    edge = jnp.finfo(point.dtype).epsneg
    return jnp.clip(jnp.abs(2 * point - 1), edge, 1 - edge)


@cache
def lattice(size: int, dimension: int) -> Lattice:
    """Build a rule component by component, weighting the early dimensions most."""
    steps = np.arange(size)
    kernel = 2 * np.pi**2 * ((steps / size) ** 2 - steps / size + 1 / 6)
    candidates = steps[(np.gcd(steps, size) == 1) & (steps <= max(size // 2, 1))]
    candidates = candidates[:: 1 + len(candidates) // 512] if size > 1 else steps
    table = kernel[np.outer(candidates, steps) % size]
    product, generator = np.ones(size), []
    for axis in range(dimension):
        # Rounding makes ties break the same way on every machine.
        best = np.argmin(np.round(table @ product / size, 11))
        generator.append(candidates[best])
        product = product * (1 + 0.3 / (axis + 1) ** 1.5 * table[best])
    return Lattice(host(np.int32(size)), host(np.array(generator, np.int32)))


def prime_near(size: float) -> int:
    """Return the first prime from `size` on. Lattices of such sizes are the most even."""
    candidates = itertools.count(max(math.ceil(size), 2))
    return next(n for n in candidates if all(n % p for p in range(2, math.isqrt(n) + 1)))
