"""Unconstrained coordinates of a covariance matrix."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smnp_jax.model.small import picked


def cholesky_factor(
    entries: Float[Array | np.ndarray, " E"], size: int, xp: ModuleType = jnp
) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """Return a covariance's factor, and the log Jacobian of the covariance up to a constant.

    `entries` is a lower triangle by rows: log sds on the diagonal, and artanh of the partial
    correlations below it.
    """
    firsts, below = np.arange(size).cumsum(), np.tri(size, k=-1)
    y = xp.stack([xp.pad(entries[x : x + k + 1], (0, size - k - 1)) for k, x in enumerate(firsts)])
    # What is left of each row's length when column k is reached, as a logarithm.
    left = ((np.eye(size) * y)[:, None] - (below * xp.log(xp.cosh(y)))[:, None] * below).sum(axis=2)
    powers = below + np.diag(size + 1 - np.arange(size))
    return xp.exp(left) * (below * xp.tanh(y) + np.eye(size)), xp.sum(powers * left)


def equicorrelated_entries(size: int) -> Float[np.ndarray, " E"]:
    """Return the entries of `cholesky_factor` for unit sds and correlations of one half."""
    row, column = np.tril_indices(size)
    return np.where(row > column, np.arctanh(1 / (column + 2)), 0)


def cholesky_entries(root: Float[Array, "n n"]) -> Float[Array, " E"]:
    """Undo `cholesky_factor`."""
    size, below = len(root), np.tri(len(root), k=-1)
    # What is left of each row's squared length after each column.
    left = jnp.where(below, ((root**2)[:, :, None] * below).sum(axis=1), 1)
    log_sds = 0.5 * jnp.log((root**2).sum(axis=1, keepdims=True))
    whole = jnp.where(below, jnp.arcsinh(root / jnp.sqrt(left)), log_sds)
    return picked(whole.ravel(), np.flatnonzero(np.tri(size)))
