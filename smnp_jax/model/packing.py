"""Many small arrays as one.

XLA compiles a kernel for every array that a loop chooses or stores, however small it is.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A pytree of numbers, along the last axis of one array. Leading axes pass through."""

    flat: Float[Array, "*lanes size"]
    structure: Any = field(metadata={"static": True})
    leaves: tuple[tuple[tuple[int, ...], Any], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        flat = jnp.concatenate([jnp.ravel(x).astype(float) for x in leaves])
        return cls(flat, structure, tuple((jnp.shape(x), jnp.result_type(x)) for x in leaves))

    @property
    def tree(self) -> PyTree:
        arrays, first = [], 0
        for shape, dtype in self.leaves:
            part = self.flat[..., first : (first := first + math.prod(shape))]
            arrays.append(part.reshape(part.shape[:-1] + shape).astype(dtype))
        return jax.tree.unflatten(self.structure, arrays)
