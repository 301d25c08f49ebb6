"""Loops and arrays that are NumPy's on the host, and JAX's inside a trace.

`fit` searches and starts its chains on the host, where nothing has to be compiled. The pure layer
must do the same under `jit`. Code that is written with these serves both.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree

from smnp_jax.model.integration.tiling import on_cpu

Carry = TypeVar("Carry")


def namespace(*trees: PyTree) -> ModuleType:
    """Return `jax.numpy` if any of these arrays is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(trees)) else np


def select(condition: Any, one: Carry, other: Carry) -> Carry:
    if isinstance(condition, bool | np.bool_):
        return one if condition else other
    where = namespace(condition, one, other).where
    return jax.tree.map(lambda x, y: x if x is y else where(condition, x, y), one, other)


def kept(tree: Carry) -> Carry:
    """Have XLA compute these once, and not again in each of their uses."""
    return lax.optimization_barrier(tree) if namespace(tree) is jnp else tree


def put(array: Any, index: Any, value: Any) -> Any:
    """Return a copy with `value` at `index`."""
    if namespace(array, value) is jnp:
        return jnp.asarray(array).at[index].set(value)
    changed = array.copy()
    changed[index] = value
    return changed


def _sorted_totals(index: Array, values: Array, size: int) -> Array:
    """Sum in a fixed order. A GPU's scatter adds in whatever order its threads arrive."""
    order, column = jnp.argsort(index), (-1, *[1] * (values.ndim - 1))
    index, values, reach = index[order], values[order], 1
    while reach < len(index):  # each then has the sum of those with its index, so far back
        same = (index[reach:] == index[:-reach]).reshape(column)
        sums = values[reach:] + jnp.where(same, values[:-reach], 0)
        values, reach = jnp.concatenate([values[:reach], sums]), 2 * reach
    last = jnp.searchsorted(index, jnp.arange(size), "right", method="scan_unrolled") - 1
    return jnp.where((index[last] == jnp.arange(size)).reshape(column), values[last], 0)


def totals(index: Any, values: Any, size: int, dtype: Any = float) -> Any:
    """Return the sum of the values that have each index. In a trace, they may be rows."""
    if namespace(index, values) is np:
        return np.bincount(index, values, size)
    values = jnp.asarray(values, dtype)
    if on_cpu() or not len(values):
        return jnp.zeros((size, *values.shape[1:]), dtype).at[index].add(values)
    return _sorted_totals(jnp.asarray(index), values, size)


def largest(index: Any, values: Any, size: int) -> Any:
    """Return the largest of the values that have each index, or zero."""
    if namespace(index, values) is jnp:
        return jnp.zeros(size, values.dtype).at[index].max(values)
    np.maximum.at(found := np.zeros(size, values.dtype), index, values)
    return found


def branch(
    condition: Any,
    function: Callable[[Carry], PyTree],
    other: Callable[[Carry], PyTree],
    given: Carry,
) -> PyTree:
    if namespace(condition, given) is jnp:
        return lax.cond(condition, function, other, given)
    return (function if condition else other)(given)


def repeat_while(
    going: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    if namespace(carry) is jnp:
        return lax.while_loop(going, body, carry)
    while going(carry):
        carry = body(carry)
    return carry


def repeat(count: Any, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    """Apply `body(index, carry)` so many times."""
    if namespace(carry) is jnp:
        return lax.fori_loop(0, count, body, carry)
    for index in range(count):
        carry = body(index, carry)
    return carry


def each(function: Callable[[Any], PyTree], items: Any) -> PyTree:
    """Map over a leading axis, an item at a time."""
    if namespace(items) is jnp:
        return lax.map(function, items)
    leaves, structure = jax.tree.flatten(items)
    found = (function(jax.tree.unflatten(structure, x)) for x in zip(*leaves, strict=True))
    return jax.tree.map(lambda *xs: np.stack(xs), *found)


def like(function: Callable[[Any], PyTree], given: Any) -> PyTree:
    """Return something to stand for a function's result in a loop, until it has been called."""
    if namespace(given) is np:
        return None
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, given))


def when(condition: Bool[Array, ""] | bool, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Apply `body` in a trace, if the condition holds."""
    if isinstance(condition, bool):
        return body(carry) if condition else carry
    return lax.cond(condition, body, lambda x: x, carry)


@custom_vmap
def in_any_lane(value: Array) -> Array:
    """Return the largest value over all enclosing `vmap`s.

    A branch on it stays a branch there, where one on a lane's own value would run both sides.
    """
    return value


@in_any_lane.def_vmap
def _over_lanes(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return in_any_lane(value.max(axis=0) if batched[0] else value), False
