"""Where a search with classes starts, and how its optima are matched up."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from smnp_jax.model import random
from smnp_jax.model.specification import Position
from smnp_jax.model.tastes.classes import Classes

_STARTS_A_CLASS = 5
_APART = 0.4  # the sd of a start's standardised coefficients about the pooled ones


def scattered(key: PRNGKeyArray, classes: Classes, pooled: Position) -> Float[Array, "S D"]:
    """Return positions with equal shares, whose classes lie about the first of `pooled`."""
    shape = _STARTS_A_CLASS * classes.count, classes.count, classes.coefficients
    noise, same = _APART * random.normal(key, shape), classes.apart(pooled)[0]
    noise -= noise.mean(axis=1, keepdims=True)
    apart = same + jnp.pad(noise, ((0, 0), (0, 0), (len(same) - classes.coefficients, 0)))
    return jax.vmap(lambda x: classes.joined(x, jnp.zeros(classes.count)))(apart)


def matched(classes: Classes, optima: Float[Array, "S D"], best: Position) -> Float[Array, "S D"]:
    """Number each optimum's classes as the best one's are, so that one mode has one label."""
    orders = np.array(list(itertools.permutations(range(classes.count))))

    def one(position: Position) -> Position:
        apart = classes.apart(position)
        gaps = ((apart[:, None] - classes.apart(best)) ** 2).sum(axis=2)
        order = jnp.asarray(orders)[gaps[orders, np.arange(classes.count)].sum(axis=1).argmin()]
        return classes.joined(apart[order], classes.log_shares(position)[order])

    return jax.vmap(one)(optima)
