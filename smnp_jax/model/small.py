"""Linear algebra on the parameters' small matrices."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from smnp_jax.model.design import HIGHEST


def product(left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return the matrix product, at full precision on CUDA too."""
    return jnp.matmul(left, right, precision=HIGHEST)


def times_each(matrix: Float[Array, "R R"], columns: Float[Array, "R n"]) -> Float[Array, "R n"]:
    """Return `product`, which for so thin a pair would spend most of its time setting up."""
    return (matrix[:, :, None] * columns).sum(axis=1)


def cholesky(matrix: Float[Array, "D D"]) -> Float[Array, "D D"]:
    """Return the lower Cholesky factor."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def inverse(matrix: Float[Array, "D D"]) -> Float[Array, "D D"]:
    """Invert a positive definite matrix."""
    root = solve_triangular(cholesky(matrix), jnp.eye(len(matrix)), lower=True)
    return product(root.T, root)


def canonical_normal(
    noise: Float[Array, " D"], precision: Float[Array, "D D"], shift: Float[Array, " D"]
) -> Float[Array, " D"]:
    """Turn standard normal noise into a draw from N(P⁻¹b, P⁻¹), for precision P and shift b."""
    factor = cholesky(precision)
    whitened = solve_triangular(factor, shift, lower=True) + noise
    return solve_triangular(factor, whitened, lower=True, trans="T")


def embedded(values: ArrayLike, places: Int[np.ndarray, " k"], size: int) -> Array:
    """Return zeros of this size along every axis, with a vector or a matrix at `places`."""
    whole = np.zeros((size,) * np.ndim(values))
    whole[np.ix_(*[places] * whole.ndim)] = values
    return host(whole)


def host(values: ArrayLike) -> Array:
    """Let NumPy values stand in a pytree of arrays. Unlike `jnp.asarray`, it never rounds them."""
    return cast(Array, np.asarray(values))
