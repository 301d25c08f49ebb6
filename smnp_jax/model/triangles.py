"""Unconstrained coordinates of a covariance matrix."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def cholesky_factor(
    entries: Float[Array | np.ndarray, " E"], size: int, xp: ModuleType = jnp
) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """Return a covariance's factor, and the log Jacobian of the covariance up to a constant.

    `entries` is a lower triangle by rows: log sds on the diagonal, and artanh of the partial
    correlations below it.
    """
    index = np.zeros((size, size), int)
    index[np.tril_indices(size)] = np.arange(len(entries))
    y, below = entries[index], np.tri(size, k=-1)
    # What is left of each row's length when column k is reached, as a logarithm.
    left = entries[np.diag(index)][:, None] - (below * xp.log(xp.cosh(y))) @ below.T
    powers = below + np.diag(size + 1 - np.arange(size))
    return xp.exp(left) * (below * xp.tanh(y) + np.eye(size)), xp.sum(powers * left)


def equicorrelated_entries(size: int) -> Float[np.ndarray, " E"]:
    """Return the entries of `cholesky_factor` for unit sds and correlations of one half."""
    row, column = np.tril_indices(size)
    return np.where(row > column, np.arctanh(1 / (column + 2)), 0)


def cholesky_entries(root: Float[Array, "n n"]) -> Float[Array, " E"]:
    """Undo `cholesky_factor`."""
    row, column = np.tril_indices(len(root))
    # What is left of each row's squared length after column k.
    left = (root**2)[:, :, None] * np.tri(len(root), k=-1)
    left = jnp.where(row > column, left.sum(axis=1)[row, column], 1)
    log_sds = 0.5 * jnp.log((root**2).sum(axis=1))
    return jnp.where(row > column, jnp.arcsinh(root[row, column] / jnp.sqrt(left)), log_sds[row])
