"""The GHK estimate of a normal orthant probability, in log space, with its gradient.

The event is eₖ < bₖ = limitₖ - Σₘ slopeₖₘ eₘ over m < k, for independent standard normals e.
One lattice point draws each eₖ below its bound, and has weight ∏ Φ(bₖ).

A CPU visits the points in a loop that carries running sums, and a GPU takes them as an axis.
Autodiff cannot reverse such a loop, and is slow through the normal functions, so each point's
reverse pass is written out. `keep` stops a CPU from recomputing early constraints in later ones.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from smnp_jax.model import flow, random
from smnp_jax.model.integration import normal
from smnp_jax.model.integration.lattice import LOGS_ALONE, SLOPES, Lattice, Wanted, fold
from smnp_jax.model.integration.tiling import keep, on_cpu

Row = Float[Array, " n"]
# Row k of a system is (limitₖ, slopeₖ₀, ..., slopeₖ,ₖ₋₁), for each observation.
System = list[Float[Array, "_ n"]]
Tree = TypeVar("Tree")
# The lengths of a GPU's axis of points. The longest holds any lattice that a chain steps on.
_AXES = 8, 32, 128
REACH = 1e15  # a bound that is as good as infinite, but whose square is still a float32


class _Path(NamedTuple):
    uniforms: list[Row]
    bounds: list[Row]
    mantissas: list[Row]
    draws: list[Row]
    log_weight: Row


class _Sum(NamedTuple):
    """A running sum of weights, `total · exp(peak)`."""

    peak: Row
    total: Row

    @classmethod
    def empty(cls, shift: Float[Array, "K-1 n"]) -> "_Sum":
        zero = jnp.zeros(shift.shape[1], shift.dtype)
        return cls(zero + jnp.finfo(zero.dtype).min, zero)

    def add(self, log_weight: Row) -> tuple["_Sum", Row]:
        """Return the new sum, and the new weight's share of it."""
        peak = jnp.maximum(self.peak, log_weight)
        small = keep(jnp.exp(jnp.minimum(self.peak, log_weight) - peak))
        leads = log_weight > self.peak
        total = jnp.where(leads, self.total * small + 1, self.total + small)
        return _Sum(peak, total), keep(jnp.where(leads, 1, small) / total)

    def log_mean(self, count: Int[Array, ""]) -> Row:
        return self.peak + jnp.log(self.total / count.astype(self.total.dtype))


def _walk(system: System, point: Float[Array, "K-1 n"]) -> _Path:
    uniforms = [fold(coordinate) for coordinate in keep(point)]
    bounds: list[Row] = []
    mantissas: list[Row] = []
    draws: list[Row] = []
    for k, row in enumerate(system):
        bound = row[0] - sum(row[m + 1] * draws[m] for m in range(k))
        bounds.append(keep(jnp.maximum(bound, -REACH)))
        mantissas.append(keep(normal.cdf_mantissa(bounds[k])))
        if k < len(uniforms):
            draws.append(keep(normal.truncated_quantile(uniforms[k], bounds[k], mantissas[k])))
    # Four mantissas at a time cannot underflow, and save three logarithms.
    logs = sum(jnp.log(math.prod(mantissas[k : k + 4])) for k in range(0, len(system), 4))
    log_weight = jnp.asarray(logs - sum(map(normal.cdf_exponent, bounds)))
    return _Path(uniforms, bounds, mantissas, draws, keep(log_weight))


def _reverse(system: System, path: _Path) -> System:
    """Return the gradient of one point's log weight."""
    size = len(system)
    adjoints: dict[int, Row] = {}
    for k in reversed(range(size)):
        adjoint = normal.hazard(path.bounds[k], path.mantissas[k])
        if k < size - 1:
            later = sum(system[m][k + 1] * adjoints[m] for m in range(k + 1, size))
            adjoint -= later * normal.quantile_slope(
                path.uniforms[k], path.bounds[k], path.draws[k]
            )
        adjoints[k] = keep(adjoint)
    inputs = keep(jnp.stack([jnp.ones_like(path.log_weight), *(-draw for draw in path.draws)]))
    return [adjoints[k] * inputs[: k + 1] for k in range(size)]


Weigh = Callable[[Array], tuple[Row, Callable[[], Tree]]]
Carry = tuple[_Sum, Tree, Array]


def _as_an_axis(
    weigh: Weigh[Tree], start: Carry[Tree], shift: Array, rule: Lattice, wanted: Wanted
) -> Carry[Tree]:
    """Take all points at once, since the host must read back whether a loop over them has ended.

    The result is the loop's, and so is the point that is drawn.
    """

    def block(length: int, number: Any, carry: Carry[Tree]) -> Carry[Tree]:
        def at(index: Array) -> tuple[Row, Tree]:
            log_weight, reverse = weigh(rule.shifted(index % rule.size, shift))
            return log_weight, carry[1] if wanted.slopes is False else reverse()

        (before, gradient, point), index = (
            carry,
            number * length + jnp.arange(length, dtype="int32"),
        )
        logs, slopes = jax.vmap(at)(index)
        logs = jnp.where((index < rule.size)[:, None], logs, -jnp.inf)
        peak = jnp.maximum(before.peak, logs.max(axis=0))
        old, weights = before.total * jnp.exp(before.peak - peak), jnp.exp(logs - peak)
        total = old + weights.sum(axis=0)

        def averaged(x: Array, new: Array) -> Array:
            return (old * x + (jnp.moveaxis(new, 0, -2) * weights).sum(axis=-2)) / total

        if wanted.point is not False and (key := wanted.key) is not None:
            draw = partial(random.uniform, key, total.shape, total.dtype)
            chances = jax.vmap(lambda x: draw(x, wanted.first))(index)
            taken = wanted.point & (chances * (old + weights.cumsum(axis=0)) < weights)
            point = jnp.maximum(point, jnp.where(taken, index[:, None], 0).max(axis=0))
        return _Sum(peak, total), jax.tree.map(averaged, gradient, slopes), point

    def in_blocks(carry: Carry[Tree]) -> Carry[Tree]:
        return lax.fori_loop(0, (size - 1) // _AXES[-1] + 1, partial(block, _AXES[-1]), carry)

    size = flow.in_any_lane(jnp.asarray(rule.size))
    branches: list[Any] = [*(partial(block, x, 0) for x in _AXES), in_blocks]
    return lax.switch((size > np.array(_AXES)).sum(), branches, start)


def log_mean(
    weigh: Weigh[Tree],
    like: Tree,
    shift: Float[Array, "K-1 n"],
    rule: Lattice,
    wanted: Wanted = SLOPES,
) -> tuple[Row, Tree, Int[Array, " n"]]:
    """Return the log of the mean weight over the lattice, its gradient, and the point drawn.

    `weigh` gives a point's log weight, and a function that returns the gradient of that.
    """

    def visit(index: Int[Array, ""], carry: Carry[Tree]) -> Carry[Tree]:
        log_weight, reverse = weigh(rule.shifted(index, shift))
        running, share = carry[0].add(log_weight)

        def averaged(gradient: Tree) -> Tree:
            return jax.tree.map(lambda x, new: x + share * (new - x), gradient, reverse())

        def redrawn(point: Array) -> Array:
            assert wanted.key is not None
            chance = random.uniform(wanted.key, share.shape, share.dtype, index, wanted.first)
            return jnp.where(chance < share, index, point)

        gradient = flow.when(wanted.slopes, averaged, carry[1])
        return running, gradient, flow.when(wanted.point, redrawn, carry[2])

    first = jnp.zeros(shift.shape[1], rule.size.dtype)
    start = _Sum.empty(shift), jax.tree.map(jnp.zeros_like, like), first
    if on_cpu():
        running, gradient, point = lax.fori_loop(0, rule.size, visit, start)
    else:
        running, gradient, point = _as_an_axis(weigh, start, shift, rule, wanted)
    return running.log_mean(rule.size), gradient, point


def orthant(
    system: System, shift: Float[Array, "K-1 n"], rule: Lattice, wanted: Wanted = SLOPES
) -> tuple[Row, System, Int[Array, " n"]]:
    """Return `log_mean` for each observation's own system."""

    def weigh(point: Array) -> tuple[Row, Callable[[], System]]:
        path = _walk(system, point)
        return path.log_weight, partial(_reverse, system, path)

    return log_mean(weigh, system, shift, rule, wanted)


def log_orthant(system: System, shift: Float[Array, "K-1 n"], rule: Lattice) -> Row:
    return orthant(system, shift, rule, LOGS_ALONE)[0]


def log_orthant_and_gradient(
    system: System, shift: Float[Array, "K-1 n"], rule: Lattice
) -> tuple[Row, System]:
    return orthant(system, shift, rule)[:2]
