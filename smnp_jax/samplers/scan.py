"""The loop over a chain's steps, which the runner and `sample_chain` share."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from smnp_jax.model.packing import Packed

Chain = TypeVar("Chain")


def scan_steps(
    step: Callable[[Int[Array, ""], Chain], tuple[Chain, PyTree]],
    record: Callable[[Chain], PyTree],
    chain: Chain,
    first: Int[Array, ""],
    count: Int[Array, ""] | int,
    thin: Int[Array, ""] | int,
    room: int,
    skipped: int = 0,
) -> tuple[Chain, Packed]:
    """Make `count` draws of `thin` steps each, after any that are `skipped`, numbered from `first`.

    Return the records and the steps' info, a row for each draw. The counts may be data, so one
    program serves any thinning, and any number of draws that there is `room` for. Fractional info
    is averaged over a draw's steps.
    """

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def recorded(index: Array, chain: Chain) -> tuple[Chain, Packed]:
        chain, info = step(index, chain)
        return chain, Packed.of((record(chain), info))

    like = jax.eval_shape(recorded, first, chain)[1]
    own = len(like.leaves) - like.structure.children()[1].num_leaves
    averaged = np.repeat(
        [place >= own and np.issubdtype(x[1], np.floating) for place, x in enumerate(like.leaves)],
        [np.prod(x[0], dtype=int) for x in like.leaves],
    )

    def advance(index: Array, carry: tuple[Chain, Array]) -> tuple[Chain, Array]:
        chain, new = recorded(first + index, carry[0])
        row, made = jnp.divmod(jnp.maximum(index - skipped, 0), thin)
        before = lax.dynamic_index_in_dim(carry[1], row, keepdims=False)
        mean = jnp.where(averaged & (made > 0), before + (new.flat - before) / (made + 1), new.flat)
        return chain, lax.dynamic_update_index_in_dim(carry[1], mean, row, 0)

    steps = jnp.asarray(skipped + count * thin, first.dtype)
    chain, rows = lax.fori_loop(
        0 * steps, steps, advance, (chain, jnp.zeros((room, len(averaged))))
    )
    return chain, Packed(rows, like.structure, like.leaves)
