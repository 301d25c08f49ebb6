"""Where a search with classes starts, and how its optima are matched up."""

import itertools

import numpy as np
from jaxtyping import Float

from smnp_jax.model.random import Source
from smnp_jax.model.tastes.classes import Classes

Points = Float[np.ndarray, "S D"]
_STARTS_A_CLASS = 5
_APART = 0.4  # the sd of a start's standardised coefficients about the pooled ones


def scattered(source: Source, classes: Classes, pooled: Float[np.ndarray, " D"]) -> Points:
    """Return positions with equal shares, whose classes lie about the first of `pooled`."""
    shape = _STARTS_A_CLASS * classes.count, classes.count, classes.coefficients
    noise, same = _APART * source.normal(*shape), classes.apart(pooled)[0]
    noise -= noise.mean(axis=1, keepdims=True)
    apart = same + np.pad(noise, ((0, 0), (0, 0), (len(same) - classes.coefficients, 0)))
    return np.array([classes.joined(x, np.zeros(classes.count)) for x in apart])


def matched(classes: Classes, optima: Points, best: Float[np.ndarray, " D"]) -> Points:
    """Number each optimum's classes as the best one's are, so that one mode has one label."""
    orders = np.array(list(itertools.permutations(range(classes.count))))

    def one(position: np.ndarray) -> np.ndarray:
        apart = classes.apart(position)
        gaps = ((apart[:, None] - classes.apart(best)) ** 2).sum(axis=2)
        order = orders[gaps[orders, np.arange(classes.count)].sum(axis=1).argmin()]
        return classes.joined(apart[order], classes.log_shares(position)[order])

    return np.array([one(x) for x in optima])
