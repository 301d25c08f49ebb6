"""The GHK estimate of a normal orthant probability, in log space, with its gradient.

The event is eₖ < bₖ = limitₖ - Σₘ slopeₖₘ eₘ over m < k, for independent standard normals e.
One lattice point draws each eₖ below its bound, and has weight ∏ Φ(bₖ).

Points are visited in a loop that carries running sums, so memory does not grow with their
number. Autodiff cannot reverse such a loop, and is slow through the normal functions, so each
point's reverse pass is written out. The barriers stop XLA from recomputing early constraints
inside every later one.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from smnp_jax.model import flow, random
from smnp_jax.model.integration import normal
from smnp_jax.model.integration.lattice import LOGS_ALONE, SLOPES, Lattice, Wanted, fold

Row = Float[Array, " n"]
# Row k of a system is (limitₖ, slopeₖ₀, ..., slopeₖ,ₖ₋₁), for each observation.
System = list[Float[Array, "_ n"]]
Tree = TypeVar("Tree")
REACH = 1e15  # a bound that is as good as infinite, but whose square is still a float32
_keep = lax.optimization_barrier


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
        small = _keep(jnp.exp(jnp.minimum(self.peak, log_weight) - peak))
        leads = log_weight > self.peak
        total = jnp.where(leads, self.total * small + 1, self.total + small)
        return _Sum(peak, total), _keep(jnp.where(leads, 1, small) / total)

    def log_mean(self, count: Int[Array, ""]) -> Row:
        return self.peak + jnp.log(self.total / count.astype(self.total.dtype))


def _walk(system: System, point: Float[Array, "K-1 n"]) -> _Path:
    uniforms = [fold(coordinate) for coordinate in _keep(point)]
    bounds: list[Row] = []
    mantissas: list[Row] = []
    draws: list[Row] = []
    for k, row in enumerate(system):
        bound = row[0] - sum(row[m + 1] * draws[m] for m in range(k))
        bounds.append(_keep(jnp.maximum(bound, -REACH)))
        mantissas.append(_keep(normal.cdf_mantissa(bounds[k])))
        if k < len(uniforms):
            draws.append(_keep(normal.truncated_quantile(uniforms[k], bounds[k], mantissas[k])))
    # Four mantissas at a time cannot underflow, and save three logarithms.
    logs = sum(jnp.log(math.prod(mantissas[k : k + 4])) for k in range(0, len(system), 4))
    log_weight = jnp.asarray(logs - sum(map(normal.cdf_exponent, bounds)))
    return _Path(uniforms, bounds, mantissas, draws, _keep(log_weight))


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
        adjoints[k] = _keep(adjoint)
    inputs = _keep(jnp.stack([jnp.ones_like(path.log_weight), *(-draw for draw in path.draws)]))
    return [adjoints[k] * inputs[: k + 1] for k in range(size)]


def log_mean(
    weigh: Callable[[Array], tuple[Row, Callable[[], Tree]]],
    like: Tree,
    shift: Float[Array, "K-1 n"],
    rule: Lattice,
    wanted: Wanted = SLOPES,
) -> tuple[Row, Tree, Int[Array, " n"]]:
    """Return the log of the mean weight over the lattice, its gradient, and the point drawn.

    `weigh` gives a point's log weight, and a function that returns the gradient of that.
    """

    def visit(index: Int[Array, ""], carry: tuple[_Sum, Tree, Array]) -> tuple[_Sum, Tree, Array]:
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
    running, gradient, point = lax.fori_loop(0, rule.size, visit, start)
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
