"""Climbing to one optimum, by BFGS.

SciPy's cannot run under `jit`, where `collapsed.init` needs it, and optax's cannot run on the host
without compiling. This one is written with `flow`, and does both.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from smnp_jax.model import flow

Vector = Float[np.ndarray, " D"]
Matrix = Float[np.ndarray, "D D"]
Objective = Callable[[Vector], tuple[Any, Vector]]
ITERATIONS = 150  # about three times what a preconditioned climb takes
LEAST_GAIN = 2e-3  # in log density: about a twentieth of a standard deviation
_SUFFICIENT_GAIN = 1e-4  # Armijo's constant, at Nocedal and Wright's value
_BACKTRACK = 0.3  # sharper than halving, since each evaluation is dear
_BOLDER = 2.0  # how fast steps may grow. Faster ones leap from a steep side into another mode.
_REACH = 2.0  # the longest step. At δ = 0 the curvature says nothing of δ, and would allow any.
_RESTARTS, _ITERATIONS_A_METRIC = 6, 20


class Summit(NamedTuple):
    """Where a climb ended, how much it gained, and whether no step promised more."""

    position: Vector
    value: Any
    gain: Any
    top: Any


class _Climb(NamedTuple):
    """The inverse Hessian is `scaling * guessed + learned`, so its guess can be scaled anew."""

    z: Vector
    value: Any
    gradient: Vector
    guessed: Matrix
    learned: Matrix
    scaling: Any
    direction: Vector
    slope: Any
    length: Any
    first: Any
    radius: Any


def _moved(now: _Climb, z: Vector, value: Any, gradient: Vector, scale: Matrix) -> _Climb:
    xp, begun = flow.namespace(now), now.value > -np.inf
    step, change = z - now.z, now.gradient - gradient
    curved = (bend := step @ change) > 1e-10
    rate = xp.where(curved, 1 / xp.where(curved, bend, 1), 0)

    def projected(matrix: Matrix) -> Matrix:
        along = rate * (matrix @ change)
        half = xp.outer(step, 0.5 * rate * (change @ along) * step - along)
        return matrix + half + half.T

    guessed, learned = projected(now.guessed), projected(now.learned) + rate * xp.outer(step, step)
    unbent = now.scaling * xp.where(begun, _BOLDER, 1)
    scaling = xp.where(curved, bend / xp.maximum(change @ change, 1e-300), unbent)
    direction = (scaling * guessed + learned) @ gradient
    radius = xp.maximum(_BOLDER * xp.linalg.norm(step), now.radius)
    excess = xp.maximum(
        xp.linalg.norm(scale @ direction) / _REACH, xp.linalg.norm(direction) / radius
    )
    length, first = 1 / xp.maximum(excess, 1), xp.where(begun, now.first, value)
    rest = direction, gradient @ direction, length, first, now.radius
    return _Climb(z, value, gradient, guessed, learned, scaling, *rest)


def climb(
    objective: Objective,
    start: Vector,
    scale: Matrix,
    calls: Any = ITERATIONS,
    least_gain: float = LEAST_GAIN,
    radius: float = 1.0,
) -> Summit:
    """Maximise over `start + scale @ z`, in at most `calls` evaluations.

    A step in z is within the `radius`, or else not much longer than the last.
    """
    xp = flow.namespace(start, scale)

    def attempt(carry: tuple[Any, _Climb]) -> tuple[Any, _Climb]:
        done, now = carry
        z = now.z + now.length * now.direction
        value, gradient = objective(start + scale @ z)
        moved = _moved(now, z, value, gradient @ scale, scale)
        better = value > now.value + _SUFFICIENT_GAIN * now.length * now.slope
        shorter = now._replace(length=_BACKTRACK * now.length)
        return done + 1, flow.select(better & xp.isfinite(moved.slope), moved, shorter)

    def unfinished(carry: tuple[Any, _Climb]) -> Any:
        return (carry[0] < calls) & (carry[1].slope * carry[1].length > least_gain)

    zero, one, eye = xp.zeros(len(start)), xp.ones(()), xp.eye(len(start))
    first = _Climb(
        zero, -np.inf * one, zero, eye, 0 * eye, one, zero, one, one, 0 * one, radius * one
    )
    with np.errstate(all="ignore"):  # a step may land where the density is not finite
        last = flow.repeat_while(unfinished, attempt, (xp.zeros((), int), first))[1]
    top = last.slope <= least_gain
    return Summit(start + scale @ last.z, last.value, last.value - last.first, top)


def damped_root(precision: Matrix, gradient: Vector) -> Matrix:
    """Return a root of the inverse, with the least ridge that keeps Newton's step within reach."""
    (values, vectors), ridge = np.linalg.eigh(precision), 0.0
    while np.linalg.norm(gradient @ vectors / (values + ridge)) > _REACH:
        ridge = 2 * ridge + abs(values[0])
    return vectors / np.sqrt(values + ridge)


def climb_by_curvature(
    objective: Objective,
    curvature: Callable[[Vector], Matrix],
    start: Vector,
    free: Vector | bool = True,
    least_gain: float = LEAST_GAIN,
    restarts: int = _RESTARTS,
) -> Summit:
    """Climb on the host in short stretches, each scaled by the curvature where it begins."""
    free, gain = np.broadcast_to(free, start.shape), 0.0
    for _ in range(restarts):
        scale = np.zeros((len(start),) * 2)
        part = curvature(start)[np.ix_(free, free)], objective(start)[1][free]
        scale[np.ix_(free, free)] = damped_root(*part)
        found = climb(objective, start, scale, _ITERATIONS_A_METRIC, least_gain, np.inf)
        start, gain = found.position, gain + found.gain
        if found.top or not found.gain > 2 * least_gain:
            break
    return found._replace(gain=gain)
