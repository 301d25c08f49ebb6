"""A normal orthant probability by Plackett's recursion, which has no random numbers.

P's slope in the correlation of two variables is their density at their limits, times the
probability of the others given that. So scale the first variable's correlations by t. At t = 0 it
is free, which leaves a product, and quadrature adds up the slope from there to t = 1. Recur.

Every limit on the way is linear in the first ones. So the recursion works on *tables*, which hold
correlations and then those coefficients, and which all cases along the last axis share. A case adds
only the normal functions. The error is absolute, so small probabilities are left to `tails.py`.
"""

import itertools
import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import ndtr

from smnp_jax.model import flow
from smnp_jax.model.integration import normal

Values = Float[Array, "*n"]
Limits = Float[Array, "K *n"]
Table = Float[Array, "d d+K *#n"]
LEAST_VARIANCE = 1e-6  # of a variable given others, below which float32 has only rounding left
_PEAK = 1 / math.sqrt(2 * math.pi)


class Orthants(NamedTuple):
    """The events that standard normal variables are all below their limits."""

    limits: Float[Array, "K *n"]
    correlation: Float[Array, "K K *#n"]


class Probabilities(NamedTuple):
    """Each probability, and its slopes in the limits and in the correlations of all `pairs`."""

    value: Values
    by_limits: Float[Array, "K *n"]
    by_pairs: Float[Array, "pairs *n"]


def pairs(size: int) -> Int[np.ndarray, "pairs 2"]:
    return np.array(list(itertools.combinations(range(size), 2)), int).reshape(-1, 2)


def terms(size: int, nodes: int) -> int:
    """Count the terms at the recursion's last level, for one case."""
    return 1 if size < 2 else (size - 1) * nodes * terms(size - 2, nodes)


def _cdf(limit: Values) -> Values:
    return ndtr(limit) if flow.namespace(limit) is np else normal.cdf(limit)


def _at(coefficients: Float[Array, "K *#n"], limits: Limits) -> Values:
    total: Any = sum(x * y for x, y in zip(coefficients, limits, strict=True))
    return total


def _inverse_sd(variance: Any) -> Values:
    xp = flow.namespace(variance)
    return flow.kept(1 / xp.sqrt(xp.maximum(variance, LEAST_VARIANCE)))


def _led_by(table: Table, leaders: Int[np.ndarray, "F _"]) -> Table:
    """Return copies along a new third axis, each with some other variables first."""
    size, width = table.shape[:2]
    orders = np.array([[*x, *(k for k in range(width) if k not in x)] for x in leaders]).T
    return flow.kept(table.reshape(-1, *table.shape[2:])[orders[:size, None] * width + orders])


def _less(rest: Table, pulls: list[Array], forms: list[Array]) -> Table:
    """Take out the parts that some independent normals explain, and standardise what is left.

    Each has its covariances with the rest in `pulls`, and its limit's coefficients in `forms`.
    """
    xp, size = flow.namespace(rest), len(rest)
    scale, both = _inverse_sd(1 - sum(x**2 for x in pulls)), zip(pulls, forms, strict=True)
    explained = sum(x[:, None] * xp.concatenate([x, form]) for x, form in both)
    columns = xp.pad(
        scale, [(0, rest.shape[1] - size)] + [(0, 0)] * (scale.ndim - 1), constant_values=1
    )
    return flow.kept((rest - explained) * scale[:, None] * columns)


@cache
def _legendre(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    places, weights = np.polynomial.legendre.leggauss(nodes)
    return (places + 1) / 2, weights / 2


def _along(values: np.ndarray, like: Values) -> np.ndarray:
    return values.reshape(-1, *[1] * like.ndim).astype(like.dtype)


def _path(table: Table, places: np.ndarray) -> tuple[Values, Values]:
    """Return t at some places between zero and one, and its slope there.

    P's slope is singular where t times the first variable's multiple correlation R reaches one.
    So the places are even in the tangent of half the angle whose sine is tR.
    """
    xp, left = flow.namespace(table), table[:, : len(table)]
    volume: Any = 1
    while len(left) > 1:  # elimination with no division, which XLA would make a kernel of its own
        last, pivot = left[:-1, -1], left[-1, -1]
        left, volume = left[:-1, :-1] * pivot - last[:, None] * last, volume * pivot
    unexplained = xp.clip(left[0, 0] / xp.maximum(volume, LEAST_VARIANCE**4), 0, 1)
    rate = flow.kept(2 / (1 + xp.sqrt(unexplained)))
    shrink = flow.kept(1 / (1 + (place := _along(places, rate)) ** 2 * (rate - 1)))
    return rate * place * shrink, rate * shrink * (2 * shrink - 1)


def _bivariate(table: Table, limits: Limits, nodes: int) -> Values:
    """Take the recursion's last step. It has most of the work, so it is written out."""
    xp, r, (x, y) = flow.namespace(table), table[0, 1], (_at(x[2:], limits) for x in table)
    end = flow.kept(xp.clip(r, -1, 1) / (1 + xp.sqrt(xp.maximum(1 - r**2, 0))))
    places, weights = (_along(x, end) for x in _legendre(nodes))
    square = (places * end) ** 2
    tops = xp.stack([1 + square, 2 * places * end, weights * end / math.pi])
    factors = flow.kept(tops / (1 + _along(np.array([-1, -1, 1]), square) * square))
    each = (
        c * normal.gaussian(y**2 + (a * x - b * y) ** 2) for a, b, c in zip(*factors, strict=True)
    )
    return _cdf(x) * _cdf(y) + sum(each)


def _probability(table: Table, limits: Limits, nodes: int) -> Any:
    if len(table) > 2:
        return _expanded(table, limits, nodes, False).value
    if len(table) == 2:
        return _bivariate(table, limits, nodes)
    return _cdf(_at(table[0, 1:], limits))


def _faces(table: Table) -> Table:
    """Return the other variables' table when the first is free, and then given each in turn."""
    size = len(table)
    led = _led_by(table, np.append(0, np.arange(size))[:, None])
    pull = led[1:, 0] * _along(np.arange(size + 1) > 0, table[0, 0])
    return _less(led[1:, 1:], [pull], [led[0, size:]])


def _expanded(table: Table, limits: Limits, nodes: int, slopes: bool) -> Probabilities:
    """Any slopes are problems of the same two sizes as the value's, so they go along with those."""
    size, (places, weights) = len(table), _legendre(nodes)
    below = flow.kept(_probability(_faces(table) if slopes else table[1:, 1:, None], limits, nodes))
    # Two variables are held: the first with each other one at each node, and each pair at t = 1.
    (node, other), edges = np.divmod(np.arange(nodes * (size - 1)), size - 1), pairs(size * slopes)
    led = _led_by(table, np.vstack([np.column_stack([0 * other, 1 + other]), edges]))
    t, speed = _path(table, np.pad(places[node], (0, len(edges)), constant_values=1))
    r, forms = led[0, 1], led[:2, size:]
    scale = _inverse_sd(1 - (t * r) ** 2)
    weights, edge = (
        _along(x, r[0])
        for x in (np.pad(weights[node], (0, len(edges))), np.arange(len(r)) >= len(node))
    )
    rates = flow.kept(_PEAK**2 * scale * (weights * speed * r + edge))
    first = flow.kept((forms[0] - t * r * forms[1]) * scale)
    parts = rates * normal.gaussian(_at(first, limits) ** 2 + _at(forms[1], limits) ** 2)
    if size > 2:
        pulls = [t * (led[2:, 0] - r * led[2:, 1]) * scale, led[2:, 1]]
        parts = parts * _probability(_less(led[2:, 2:], pulls, [first, forms[1]]), limits, nodes)
    parts = flow.kept(parts)
    value = _cdf(_at(table[0, size:], limits)) * below[0] + sum(parts[: len(node)])
    by_limits = _PEAK * normal.gaussian(limits**2) * below[1:] if slopes else limits[:0]
    return Probabilities(value, by_limits, parts[len(node) :])


def probabilities(problems: Orthants, nodes: int, slopes: bool) -> Probabilities:
    """There must be two variables or more. It is best if the others say least about the first."""
    xp, (limits, correlation) = flow.namespace(problems), problems
    eye = np.eye(len(limits), dtype=limits.dtype).reshape(
        *correlation.shape[:2], *[1] * (limits.ndim - 1)
    )
    table = xp.concatenate([correlation, xp.broadcast_to(eye, correlation.shape)], axis=1)
    found = _expanded(flow.kept(table), limits, nodes, slopes)
    return found._replace(value=flow.kept(found.value))
