"""A normal approximation to what each market's counts say of its mean utilities v.

Its log likelihood is about -|G'(v̂ - v) + r|² / 2, where v̂ gives the observed shares, and GG' is the
information there. A few imagined units keep v̂ finite where nothing sold. Both move with the errors'
shape, by far more than large counts leave room for, so they are polynomials in it. They depend on
no coefficient, and are found once, on the host. They affect mixing and nothing else.
"""

import itertools
from collections.abc import Callable
from functools import cache
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from smnp_jax.model.design import Markets
from smnp_jax.model.small import host

# From a shape and the mean utilities, the log shares and their slopes (J + 1, J, H).
Evaluate = Callable[[np.ndarray, np.ndarray], tuple[Array, Array]]
_IMAGINED = 2.0  # units in each market, spread as all sales are
_WIDTH = 1.2  # the polynomials take tanh(shape / this), so that they stay bounded
_MOST_TERMS, _HIGHEST_DEGREE = 30, 6
_REACH = {1: 0.85, 2: 0.8}  # of the nodes in that tanh, by the shape's size
_LEAST_REACH = 0.35  # with more dimensions the degree is low, and a close fit matters more
_MOST_STEPS, _CLOSE = 25, 0.02  # of Newton's method, which stops within this many sds


@cache
def _powers(size: int) -> Int[np.ndarray, "T size"]:
    terms: list[tuple[int, ...]] = [()]
    for degree in range(1, _HIGHEST_DEGREE + 1):
        more = list(itertools.combinations_with_replacement(range(size), degree))
        if len(terms) + len(more) > _MOST_TERMS and degree > 1:
            break
        terms += more
    return np.array([np.bincount(np.array(x, int), minlength=size) for x in terms])


def basis(change: Float[Array, " shape"], xp: ModuleType = jnp) -> Float[Array, " T"]:
    """Return the polynomials' terms, for a shape less the neutral one."""
    powers, z = _powers(len(change)), xp.tanh(change / _WIDTH)
    table = xp.stack([z**degree for degree in range(powers.max(initial=0) + 1)])
    return table[powers, np.arange(len(z))].prod(axis=1)


def _inverted(
    evaluate: Evaluate, shape: np.ndarray, start: np.ndarray, wanted: np.ndarray, units: np.ndarray
) -> tuple[Float[np.ndarray, "J H"], Float[np.ndarray, "J J+1 H"]]:
    """Return v̂ and G, by Newton's method on the logarithms of the shares."""
    mean, roots = start, np.sqrt(wanted * units)
    for _ in range(_MOST_STEPS):
        logs, slopes = map(np.asarray, evaluate(shape, mean))
        design = (roots[:, None] * slopes).transpose(2, 1, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            gaps = np.where(wanted > 0, roots * (np.log(wanted) - logs), 0)
        if np.abs(gaps).max() < _CLOSE:
            break
        normal = design @ design.mT + 1e-6 * np.eye(len(mean))
        step = np.linalg.solve(normal, design @ gaps.T[..., None])[..., 0].T
        mean = mean + step / np.maximum(np.abs(step).max(axis=0), 1)
    return mean, design.transpose(1, 2, 0)


def fitted_sites(
    evaluate: Evaluate,
    neutral: Float[np.ndarray, " shape"],
    counts: Float[np.ndarray, "J+1 H"],
    available: Bool[np.ndarray, "J+1 H"],
    group: Int[np.ndarray, " H"],
) -> Markets:
    units, usual = counts.sum(axis=0), (counts.sum(axis=1, keepdims=True) + 1) * available
    wanted = (counts + _IMAGINED * usual / usual.sum(axis=0)) / (units + _IMAGINED)
    residuals = (counts - units * wanted) / np.sqrt(np.maximum(units * wanted, 1e-300))
    first = _inverted(evaluate, neutral, np.zeros((len(counts) - 1, len(units))), wanted, units)
    terms, reach = len(_powers(len(neutral))), _REACH.get(len(neutral), _LEAST_REACH)
    angles = np.random.default_rng(0).permuted(
        np.tile(np.linspace(0, np.pi, 2 * terms - 1), (len(neutral), 1)), axis=1
    )
    nodes = _WIDTH * np.arctanh(reach * np.cos(angles.T))  # Chebyshev's, in a Latin hypercube
    found = [_inverted(evaluate, neutral + x, first[0], wanted, units) for x in nodes]
    weights = np.linalg.pinv([basis(host(x), np) for x in nodes])
    centres, roots = (np.tensordot(weights, np.stack(x), 1) for x in zip(*found, strict=True))
    return Markets(*map(host, (group, centres, roots, residuals)))
