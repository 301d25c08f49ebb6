"""Random numbers that XLA can fuse into the code that uses them.

The bits are those of JAX's own generator, Threefry-2x32 with 20 rounds. On a CPU `jax.random`
runs those rounds as a loop over whole arrays, which costs more than the rest of a Gibbs sweep
(`benchmarks/floors.py`). Written out as plain arithmetic, they stay in registers.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA
PROPOSALS = 12  # for a chi-square. Each has a chance above 0.95, so all fail under once in 10¹⁵.

Words = UInt32[Array, "*shape"]


def make_key(*seeds: int) -> Any:
    """Return a key that depends on these numbers and on nothing else."""
    return np.random.SeedSequence([len(seeds), *seeds]).generate_state(2)


@jax.jit
def threefry(key: PRNGKeyArray, first: Words, second: Words) -> tuple[Words, Words]:
    """Encrypt a two-word counter under `key`."""
    words = key if key.dtype == jnp.uint32 else jax.random.key_data(key)
    keys = (words[0], words[1], words[0] ^ words[1] ^ jnp.uint32(_PARITY))
    x, y = first + keys[0], second + keys[1]
    for block in range(1, 6):
        for rotation in _ROTATIONS[(block - 1) % 2]:
            x = x + y
            y = x ^ ((y << rotation) | (y >> (32 - rotation)))
        x, y = x + keys[block % 3], y + keys[(block + 1) % 3] + jnp.uint32(block)
    return x, y


def split(key: PRNGKeyArray, count: int) -> PRNGKeyArray:
    """Derive `count` independent keys."""
    counter = lax.iota(jnp.uint32, count)
    x, y = threefry(key, jnp.full_like(counter, 0xFFFFFFFF), counter)
    return lax.optimization_barrier(jnp.stack([x, y], axis=-1))


def fold_in(key: PRNGKeyArray, index: Array | int) -> PRNGKeyArray:
    """Derive the key numbered `index`; it equals `split(key, n)[index]`."""
    words = threefry(key, jnp.uint32(0xFFFFFFFF), jnp.asarray(index, jnp.uint32))
    return lax.optimization_barrier(jnp.stack(words))


def uniform(
    key: PRNGKeyArray,
    shape: tuple[int, ...],
    dtype: DTypeLike = float,
    stream: ArrayLike = 0,
    first: ArrayLike = 0,
) -> Float[Array, "*shape"]:
    """Draw uniforms on the open interval (0, 1), from place `first` of a `stream` of the key."""
    counter = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape) + jnp.asarray(first, jnp.uint32)
    x, y = threefry(key, jnp.asarray(stream, jnp.uint32), counter)
    dtype = jnp.result_type(dtype)
    value = (((x ^ y) >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31
    return jnp.minimum(value, 1 - jnp.finfo(dtype).epsneg)


def as_normal(uniforms: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return math.sqrt(2) * lax.erf_inv(2 * uniforms - 1)


def normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Draw standard normals."""
    return as_normal(uniform(key, shape))


class Source(NamedTuple):
    """Random arrays from NumPy if the key is on the host, and otherwise from JAX."""

    key: Any
    path: tuple[Any, ...] = ()

    def part(self, number: Any) -> "Source":
        """Return the independent source that has this number."""
        if isinstance(self.key, np.ndarray):
            return Source(self.key, (*self.path, int(number)))
        return Source(fold_in(self.key, number))

    def _generator(self) -> np.random.Generator:
        return np.random.default_rng([*self.key.tolist(), len(self.path), *self.path])

    def normal(self, *shape: int) -> Any:
        if isinstance(self.key, np.ndarray):
            return self._generator().normal(size=shape)
        return normal(self.key, shape)

    def uniform(self, *shape: int) -> Any:
        if isinstance(self.key, np.ndarray):
            return self._generator().random(shape)
        return uniform(self.key, shape)


def chi_square(key: PRNGKeyArray, freedom: Float[Array, " K"]) -> Float[Array, " K"]:
    """Draw chi-squares with at least two degrees of freedom."""
    shape = (PROPOSALS, *freedom.shape)
    return as_chi_square(normal(key, shape), uniform(key, shape, stream=1), freedom)


def as_chi_square(
    normals: Float[Array, "PROPOSALS K"],
    uniforms: Float[Array, "PROPOSALS K"],
    freedom: Float[Array, " K"],
) -> Float[Array, " K"]:
    """Make them by Marsaglia and Tsang's method, all proposals at once and with no loop."""
    d = freedom / 2 - 1 / 3
    cube = jnp.maximum(1 + normals / jnp.sqrt(9 * d), 1e-12) ** 3
    ratio = 0.5 * normals**2 + d * (1 - cube + jnp.log(cube))
    chosen = cube[0]
    for proposal, accepted in zip(cube[::-1], (jnp.log(uniforms) < ratio)[::-1], strict=True):
        chosen = jnp.where(accepted, proposal, chosen)
    return 2 * d * chosen


class Noise(NamedTuple):
    """Uniforms, and the normals that they give. Use each place as one or the other.

    One draw for all of a move's needs compiles the generator once, and it is a large kernel.
    """

    uniforms: Float[Array, " n"]
    normals: Float[Array, " n"]

    @classmethod
    def of(cls, key: PRNGKeyArray, count: int, stream: ArrayLike = 0) -> "Noise":
        uniforms = lax.optimization_barrier(uniform(key, (count,), stream=stream))
        return cls(uniforms, lax.optimization_barrier(as_normal(uniforms)))

    def split(self, *counts: int) -> list["Noise"]:
        """Return parts of these lengths, and then the rest."""
        ends = np.cumsum(counts)
        return list(map(Noise, jnp.split(self.uniforms, ends), jnp.split(self.normals, ends)))
