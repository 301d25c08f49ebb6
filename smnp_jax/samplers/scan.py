"""The loop over a chain's steps, which the runner and `sample_chain` share."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

State = TypeVar("State")


def scan_steps(
    step: Callable[[Int[Array, ""], State], tuple[State, PyTree]],
    record: Callable[[State, PyTree], PyTree],
    state: State,
    first: Int[Array, ""],
    lengths: Int[Array, " draws"],
) -> tuple[State, PyTree]:
    """Scan over draws, making `lengths[i]` steps for draw i, numbered on from `first`.

    The lengths are data, so one program serves any thinning, and any number of draws up to theirs:
    a length of zero costs nothing. Fractional info is averaged over a draw's steps.
    """
    step = jax.jit(step)  # so that it is traced once, for its shapes and for the loop
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, first, state)[1])

    record = jax.jit(record)
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(record, state, blank))

    def inexact(x: Array) -> bool:
        return bool(jnp.issubdtype(x.dtype, jnp.floating))

    def accumulate(index: Array, carry: tuple[State, PyTree]) -> tuple[State, PyTree]:
        state, info = step(index, carry[0])
        return state, jax.tree.map(lambda a, b: a + b if inexact(b) else b, carry[1], info)

    def draw(carry: tuple[State, Array], length: Array) -> tuple[tuple[State, Array], PyTree]:
        state, done = carry
        state, info = lax.fori_loop(done, done + length, accumulate, (state, blank))
        info = jax.tree.map(lambda x: x / jnp.maximum(length, 1) if inexact(x) else x, info)
        kept = lax.cond(length > 0, record, lambda *_: empty, state, info)
        return (state, done + length), kept

    (state, _), draws = lax.scan(draw, (state, first), lengths)
    return state, draws
