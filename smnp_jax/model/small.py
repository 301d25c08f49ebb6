"""Linear algebra on the parameters' small matrices."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from smnp_jax.model import flow
from smnp_jax.model.design import HIGHEST


def product(left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return the matrix product, at full precision on CUDA too."""
    return jnp.matmul(left, right, precision=HIGHEST)


def times_each(matrix: Float[Array, "R R"], columns: Float[Array, "R n"]) -> Float[Array, "R n"]:
    """Return `product`, which for so thin a pair would spend most of its time setting up."""
    return (matrix[:, :, None] * columns).sum(axis=1)


def picked(vector: Float[Array, " n"], places: Int[np.ndarray, " m"]) -> Float[Array, " m"]:
    """Return `vector[places]` by slices, which XLA fuses. A gather's gradient is a kernel more."""
    runs = np.split(places, np.flatnonzero(np.diff(places) != 1) + 1)
    return flow.namespace(vector).concatenate([vector[x[0] : x[-1] + 1] for x in runs])


def diagonal(matrix: Float[Array, "D D"]) -> Float[Array, " D"]:
    """Return it without a gather, likewise."""
    return (matrix * np.eye(len(matrix))).sum(axis=1)


def inverse_root(root: Float[Array, "D D"]) -> Float[Array, "D D"]:
    """Invert a lower triangle."""
    return solve_triangular(root, jnp.eye(len(root)), lower=True)


def cholesky(matrix: Float[Array, "D D"]) -> Float[Array, "D D"]:
    """Return the lower Cholesky factor."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def inverse(matrix: Float[Array, "D D"]) -> Float[Array, "D D"]:
    """Invert a positive definite matrix."""
    root = inverse_root(cholesky(matrix))
    return product(root.T, root)


@jax.custom_jvp
def inverse_and_volume(matrix: Float[Array, "D D"]) -> tuple[Float[Array, "D D"], Float[Array, ""]]:
    """Return the inverse of a positive definite matrix, and its log determinant."""
    whiten = inverse_root(cholesky(matrix))
    return product(whiten.T, whiten), -2 * jnp.log(diagonal(whiten)).sum()


@inverse_and_volume.defjvp
def _inverse_slopes(given: tuple[Array], moves: tuple[Array]) -> tuple[Any, Any]:
    """Autodiff through the factor and the solve would compile three times as many kernels."""
    (precision, volume), (move,) = inverse_and_volume(*given), moves
    slopes = -product(product(precision, move), precision), (precision * move).sum()
    return (precision, volume), slopes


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
