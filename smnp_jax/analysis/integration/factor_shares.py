"""All choice probabilities under a factor covariance, in time that is linear in the alternatives.

Given the factors and the mixing weight the utilities are independent. With F the CDF of the highest
at x and hⱼ each one's density over its own CDF, Pⱼ = ∫ hⱼ F dx and a tie has the density
∫ hᵢ hⱼ F dx. One grid of x serves them all.
"""

from collections.abc import Callable
from threading import Lock
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from smnp_jax.analysis.integration.sample import FACTOR_GRID, Sample
from smnp_jax.model.integration import normal
from smnp_jax.model.integration.factor_likelihood import half_normal, standard_normals
from smnp_jax.model.integration.lattice import Lattice, fold, lattice
from smnp_jax.model.probabilities import common_shift
from smnp_jax.sampling.compilation import build

_REACH = 5.0  # sds that the grid extends each way
_ABSENT = -1e6  # the mean utility of an unavailable alternative
_LEAST = 1e-35  # about the smallest float32
_ENTRIES = 2**14  # alternatives × columns in one call
_COMPILING = Lock()


def _integrator(ties: bool) -> Callable[..., Any]:
    def column(inputs: tuple[Array, ...], rule: Lattice) -> tuple[Array, Array]:
        mean, loadings, skew, sd, number = inputs
        shift = common_shift(number, loadings.shape[1] + 2, mean[:1])

        def visit(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            z = standard_normals(fold(rule.shifted(index, shift)))[:, 0]
            centre = mean + (loadings * z[:-1]).sum(axis=1) + skew * half_normal(z[-1])
            low, high = (centre - _REACH * sd).max(), (centre + _REACH * sd).max()
            step = (high - low) / (FACTOR_GRID - 1)
            grid = low + step * jnp.arange(FACTOR_GRID, dtype=mean.dtype)
            bounds = lax.optimization_barrier((grid - centre[:, None]) / sd[:, None])
            mantissa = lax.optimization_barrier(normal.cdf_mantissa(bounds))
            mass = step * jnp.exp((jnp.log(mantissa) - normal.cdf_exponent(bounds)).sum(axis=0))
            hazards = normal.hazard(bounds, mantissa) / sd[:, None]
            tied = jnp.matmul(hazards * mass, hazards.T, precision="highest") if ties else 0
            return sums[0] + (hazards * mass).sum(axis=1), sums[1] + tied

        empty = 0 * mean, jnp.zeros((len(mean),) * 2 * ties, mean.dtype)
        return lax.fori_loop(0, rule.size, visit, empty)

    def integrate(columns: tuple[Array, ...], count: Array, rule: Lattice) -> Any:
        def one(index: Array, found: Any) -> Any:
            new = column(tuple(x[index] for x in columns), rule)
            return jax.tree.map(lambda x, y: x.at[index].set(y), found, new)

        size, width = columns[0].shape[1], len(columns[0])
        return lax.fori_loop(
            0, count, one, (0 * columns[0], jnp.zeros((width, *(size,) * 2 * ties), "float32"))
        )

    return integrate


def shares_and_ties(
    sample: Sample,
    mean: Float[np.ndarray, "S J+1 n"],
    available: Bool[np.ndarray, "J+1 n"],
    numbers: Int[np.ndarray, "S n"],
    ties: bool,
) -> tuple[Float[np.ndarray, "S n J+1"], Float[np.ndarray, "S n J+1 J+1"]]:
    """Return the probabilities, which sum to one, and the ties' densities if they are asked for."""
    assert sample.factors is not None
    draws, size, rows = mean.shape
    mean = np.where(available, mean, -np.inf)
    mean = (
        np.maximum(mean - mean.max(axis=1, keepdims=True), _ABSENT)
        .mT.reshape(-1, size)
        .astype("float32")
    )
    errors = [np.asarray(x, "float32") for x in sample.factors]
    rule, width, parts = lattice(sample.points, errors[0].shape[2] + 1), _ENTRIES // size, []
    for first in range(0, len(mean), width):
        index = np.minimum(np.arange(first, first + width), len(mean) - 1)
        columns = (
            mean[index],
            *(x[index // rows] for x in errors),
            numbers.ravel()[index].astype("uint32"),
        )
        arguments = columns, np.int32(min(width, len(mean) - first)), rule
        with _COMPILING:
            program = build(_integrator, ties, arguments).compiled.result()
        parts.append(jax.device_get(program(*arguments)))
    shares, tied = (np.concatenate(x, dtype=float)[: len(mean)] for x in zip(*parts, strict=True))
    shares = np.where(available.T, np.maximum(shares.reshape(draws, rows, size), _LEAST), 0)
    both = available.T[:, None] & available.T[..., None] if ties else np.zeros((rows, 1, 1))
    total = shares.sum(axis=2, keepdims=True)
    return shares / total, both * tied.reshape(draws, rows, *both.shape[1:]) / total[..., None]
