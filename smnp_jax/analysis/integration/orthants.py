"""The one compiled program behind every analysis: P(z < limits) for z ~ N(0, joint).

Each column has its own limits and covariance, so the program depends only on their number K. No
data set, formula or model needs another.
"""

from collections.abc import Callable
from functools import cache
from threading import Lock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree, UInt32

from smnp_jax.model.integration import ghk
from smnp_jax.model.integration.constraints import ordered_system
from smnp_jax.model.integration.lattice import Lattice, lattice
from smnp_jax.model.integration.tiling import on_cpu
from smnp_jax.model.probabilities import common_shift
from smnp_jax.samplers.running.compilation import build

_WIDTH = 800  # columns at once: they fit the cache, and 400 draws leave none idle
_DEVICE_WIDTH = 2**16
_ENTRIES = 2**19  # of the covariances in one call
_COMPILING = Lock()


def _integrator(slopes: bool) -> Callable[..., Array]:
    def integrate(
        limits: Float[Array, "B K W"],
        joint: Float[Array, "B K K W"],
        numbers: UInt32[Array, "B W"],
        blocks: Int[Array, ""],
        rule: Lattice,
    ) -> Float[Array, "B 1+K W"]:
        def one(block: Array, results: Array) -> Array:
            system, by_limit = ordered_system(limits[block], joint[block])
            shift = common_shift(numbers[block], len(system), limits[block])
            if not slopes:
                return results.at[block, 0].set(ghk.log_orthant(system, shift, rule))
            value, gradient = ghk.log_orthant_and_gradient(system, shift, rule)
            chained = sum(row[0] * slope for row, slope in zip(gradient, by_limit, strict=True))
            return results.at[block].set(jnp.vstack([value, chained]))

        count, size, width = limits.shape
        return lax.fori_loop(
            0, blocks, one, jnp.zeros((count, 1 + slopes * size, width), "float32")
        )

    return integrate


def _shape(size: int) -> tuple[int, int]:
    width = _WIDTH if on_cpu() else _DEVICE_WIDTH
    return max(_ENTRIES // (width * max(size, 4) ** 2), 1), width


@cache
def _program(size: int, slopes: bool) -> PyTree:
    blocks, width = _shape(size)
    arguments = (
        jax.ShapeDtypeStruct((blocks, size, width), "float32"),
        jax.ShapeDtypeStruct((blocks, size, size, width), "float32"),
        jax.ShapeDtypeStruct((blocks, width), "uint32"),
        np.int32(0),
        lattice(1, size - 1),
    )
    return build(_integrator, slopes, arguments)


def log_orthants(
    limits: Float[np.ndarray, "K *shape"],
    joint: Float[np.ndarray, "K K *#shape"],
    numbers: Int[np.ndarray, "*#shape"],
    points: int,
    slopes: bool = False,
) -> tuple[Float[np.ndarray, "*shape"], Float[np.ndarray, "K *shape"]]:
    """Return the log probabilities, and their slopes in the limits if those are asked for.

    `numbers` picks each column's shift of the lattice.
    """
    size, *shape = limits.shape
    if not size:
        return np.zeros(shape), limits
    with _COMPILING:
        program = _program(size, slopes).compiled.result()
    (blocks, width), count = _shape(size), int(np.prod(shape))
    rule, room = lattice(points if size > 1 else 1, size - 1), blocks * width
    padded = -(-count // room) * room

    def laid_out(values: np.ndarray, leading: tuple[int, ...], dtype: str) -> np.ndarray:
        flat = np.zeros((*leading, padded), dtype)
        flat[..., :count].reshape(*leading, *shape)[...] = values
        return np.moveaxis(flat.reshape(*leading, -1, blocks, width), (-3, -2), (0, 1))

    inputs = (
        laid_out(np.clip(limits, -ghk.REACH, ghk.REACH), (size,), "float32"),
        laid_out(joint, (size, size), "float32"),
        laid_out(numbers, (), "uint32"),
    )
    used = np.minimum(-((np.arange(0, count, room) - count) // width), blocks).astype(np.int32)
    found = np.concatenate([program(*call, rule) for call in zip(*inputs, used, strict=True)])
    found = found.swapaxes(0, 1).reshape(-1, padded)[:, :count].reshape(-1, *shape).astype(float)
    return found[0], found[1:]
