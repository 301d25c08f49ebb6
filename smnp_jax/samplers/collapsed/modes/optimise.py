"""L-BFGS with one call of the objective in its program."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float, Int

from smnp_jax.model.specification import Position

Objective = Callable[[Position], tuple[Float[Array, ""], Position]]
_MEMORY = 15  # about the number of parameters that the preconditioner leaves ill-scaled
_SUFFICIENT_GAIN = 1e-4  # Armijo's constant, at Nocedal and Wright's value
_BACKTRACK = 0.3  # sharper than halving, since each evaluation is dear
_LEAST_GAIN = 2e-3  # in log density: about a twentieth of a standard deviation


class Optimum(NamedTuple):
    position: Position
    value: Float[Array, ""]


class _Search(NamedTuple):
    z: Position
    value: Float[Array, ""]
    direction: Position
    slope: Float[Array, ""]
    length: Float[Array, ""]
    memory: optax.OptState
    calls: Int[Array, ""]


def maximise(
    objective: Objective, start: Position, scale: Float[Array, "D D"], calls: Array
) -> Optimum:
    """Maximise by L-BFGS over `start + scale @ z`, in at most `calls` evaluations.

    The backtracking is written out because optax's line searches call the objective from several
    places, and each call takes seconds to compile.
    """
    optimiser = optax.scale_by_lbfgs(memory_size=_MEMORY)

    def attempt(now: _Search) -> _Search:
        z = now.z + now.length * now.direction
        value, gradient = objective(start + scale @ z)
        gradient = gradient @ scale
        descent, memory = optimiser.update(-gradient, now.memory, z)
        direction = jnp.where(gradient @ jnp.asarray(descent) < 0, -jnp.asarray(descent), gradient)
        moved = _Search(z, value, direction, gradient @ direction, jnp.ones(()), memory, now.calls)
        better = (value > now.value + _SUFFICIENT_GAIN * now.length * now.slope) & jnp.isfinite(
            moved.slope
        )
        shorter = now._replace(length=_BACKTRACK * now.length)
        chosen = jax.tree.map(lambda a, b: jnp.where(better, a, b), moved, shorter)
        return chosen._replace(calls=now.calls + 1)

    def unfinished(now: _Search) -> Array:
        return (now.calls < calls) & (now.slope * now.length > _LEAST_GAIN)

    zero, one = jnp.zeros_like(start), jnp.ones(())
    first = _Search(zero, -jnp.inf * one, zero, one, one, optimiser.init(zero), jnp.zeros((), int))
    last = lax.while_loop(unfinished, attempt, first)
    return Optimum(start + scale @ last.z, last.value)
