"""All choice probabilities and their slopes, in time that is linear in the alternatives.

Given the factors, the mixing weight and a household's coefficients, the utilities are independent.
With F the CDF of the highest at x and hⱼ each one's density over its own CDF, Pⱼ = ∫ hⱼ F dx and a
tie has the density ∫ hᵢ hⱼ F dx. One grid of x serves them all.
"""

from collections.abc import Callable
from threading import Lock
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from smnp_jax.analysis.integration.sample import FACTOR_GRID, Sample
from smnp_jax.model.design import HIGHEST
from smnp_jax.model.draws import Factors
from smnp_jax.model.integration import normal
from smnp_jax.model.integration.factor_likelihood import half_normal, standard_normals
from smnp_jax.model.integration.lattice import Lattice, fold, lattice
from smnp_jax.model.integration.tiling import each_of_first
from smnp_jax.model.probabilities import common_shift
from smnp_jax.model.small import host
from smnp_jax.samplers.running.compilation import build

_REACH = 5.0  # sds that the grid extends each way
_ABSENT = -1e6  # the mean utility of an unavailable alternative
_LEAST = 1e-35  # about the smallest float32
_ENTRIES = 2**14  # alternatives × columns in one call
_MOST_ENTRIES = 2**21  # of the moves in one call
_OWN_POINTS = 31  # a known household needs this many times fewer points than the population
_COMPILING = Lock()


class Moves(NamedTuple):
    """How the mean utilities change in A directions, and what some random coefficients add."""

    shared: Float[np.ndarray, "S J+1 A n"]
    own: Float[np.ndarray, "B J+1 A n"]
    which: Int[np.ndarray, " B"]


class _Column(NamedTuple):
    """One row under one draw. A coefficient's deviation is e, or `size` expm1(e - var(e) / 2)."""

    mean: Float[Array, " J+1"]
    errors: Factors
    root: Float[Array, "R R"]
    size: Float[Array, " R"]  # zero for a normal coefficient
    regressors: Float[Array, "R J+1"]
    shared: Float[Array, "J+1 A"]
    own: Float[Array, "B J+1 A"]
    number: Int[Array, ""]


def _integrator(skewed: bool) -> Callable[..., tuple[Array, Array]]:
    def integrate_one(
        column: _Column, terms: tuple[Array, Array], rule: Lattice
    ) -> tuple[Array, Array]:
        (loadings, skew, sd), rank = column.errors, column.errors.loadings.shape[1]
        which, is_scale = terms
        shift = common_shift(column.number, len(rule.generator) + 1, column.mean[:1])

        def visit(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            z = standard_normals(fold(rule.shifted(index, shift)))[:, 0]
            effects = (column.root * z[rank + skewed :]).sum(axis=1)
            ratios = jnp.expm1(jnp.minimum(effects - (column.root**2).sum(axis=1) / 2, 30))
            deviations = jnp.where(column.size != 0, column.size * ratios, effects)
            scale, deviations = 1 + (ratios * is_scale).sum(), deviations * (1 - is_scale)
            centre = scale * (column.mean + (column.regressors * deviations[:, None]).sum(axis=0))
            centre += (loadings * z[:rank]).sum(axis=1)
            centre += skew * half_normal(z[rank]) if skewed else 0
            centre -= centre.max()
            low, high = (centre - _REACH * sd).max(), (centre + _REACH * sd).max()
            step = (high - low) / (FACTOR_GRID - 1)
            grid = low + step * jnp.arange(FACTOR_GRID, dtype=sd.dtype)
            bounds = lax.optimization_barrier((grid - centre[:, None]) / sd[:, None])
            mantissa = lax.optimization_barrier(normal.cdf_mantissa(bounds))
            mass = step * jnp.exp((jnp.log(mantissa) - normal.cdf_exponent(bounds)).sum(axis=0))
            hazards = normal.hazard(bounds, mantissa) / sd[:, None]
            shares = sums[0] + (hazards * mass).sum(axis=1)
            if not column.shared.size:
                return shares, sums[1]
            ties = jnp.matmul(hazards * mass, hazards.T, precision=HIGHEST)
            weights = scale * jnp.concatenate([jnp.ones_like(scale)[None], deviations[which]])
            return shares, sums[1] + weights[:, None, None] * ties

        changes, size = jnp.concatenate([column.shared[None], column.own]), len(sd)
        empty = jnp.zeros((len(changes) * bool(changes.size), size, size), sd.dtype)
        shares, ties = lax.fori_loop(0, rule.size, visit, (0 * column.mean, empty))
        if not changes.size:
            return shares, column.shared
        ties *= 1 - np.eye(size, dtype="float32")
        flows = ties.sum(axis=2)[..., None] * changes - jnp.matmul(ties, changes, precision=HIGHEST)
        return shares, flows.sum(axis=0)

    def integrate(
        columns: _Column, count: Array, terms: tuple[Array, Array], rule: Lattice
    ) -> tuple[Array, Array]:
        return each_of_first(count, lambda column: integrate_one(column, terms, rule), columns)

    return integrate


def _population(
    sample: Sample, regressors: Float[np.ndarray, "R J+1 n"] | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Return each draw's root and sizes, each row's regressors, and the lattice's size."""
    terms = sample.specification.random
    if terms is not None and sample.covariance is not None and regressors is not None:
        sizes = sample.beta[:, terms.places] * terms.lognormal
        return np.linalg.cholesky(sample.covariance), sizes, regressors, sample.points
    none = np.zeros((len(sample), 0, 0))
    points = sample.points if terms is None else -(-sample.points // _OWN_POINTS)
    return (
        none,
        none.sum(axis=2),
        np.zeros((0, sample.specification.layout.dimension + 1, 1)),
        points,
    )


def shares_and_flows(
    sample: Sample,
    mean: Float[np.ndarray, "S J+1 n"],
    regressors: Float[np.ndarray, "R J+1 n"] | None,
    available: Bool[np.ndarray, "J+1 n"],
    numbers: Int[np.ndarray, "S n"],
    moves: Moves | None = None,
) -> tuple[Float[np.ndarray, "S J+1 n"], Float[np.ndarray, "S J+1 A n"]]:
    """Return the probabilities, which sum to one, and their slopes along any `moves`.

    With `regressors`, they are over the population whose random coefficients multiply those.
    """
    assert sample.factors is not None
    (draws, size, rows), skewed = mean.shape, sample.specification.skewed
    moves = moves or Moves(
        np.zeros((draws, size, 0, rows)), np.zeros((0, size, 0, rows)), np.zeros(0, int)
    )
    mean = np.where(available, mean, -np.inf)
    mean = np.maximum(mean - mean.max(axis=1, keepdims=True), _ABSENT)
    roots, sizes, regressors, points = _population(sample, regressors)
    regressors = np.broadcast_to(regressors, (len(regressors), size, rows))
    dimension = sample.factors.loadings.shape[2] + skewed + len(regressors)
    rule, which = lattice(points if dimension else 1, dimension), moves.which.astype("int32")
    random = sample.specification.random
    is_scale = (random.is_scale if random and len(regressors) else np.zeros(0)).astype("float32")
    each = size * ((1 + len(which)) * moves.shared.shape[2] + len(regressors) + 1)
    width, parts = max(min(_ENTRIES // size, _MOST_ENTRIES // each), 1), []
    for first in range(0, draws * rows, width):
        draw, row = np.divmod(np.minimum(np.arange(first, first + width), draws * rows - 1), rows)
        arrays = jax.tree.map(
            lambda x: np.asarray(x, "float32"),
            (
                mean[draw, :, row],
                Factors(*(x[draw] for x in sample.factors)),
                roots[draw],
                sizes[draw],
                np.moveaxis(regressors, -1, 0)[row],
                moves.shared[draw, :, :, row],
                np.moveaxis(moves.own, -1, 0)[row],
            ),
        )
        columns = _Column._make([*arrays, host(numbers[draw, row].astype("uint32"))])
        arguments = columns, np.int32(min(width, draws * rows - first)), (which, is_scale), rule
        with _COMPILING:
            program = build(_integrator, skewed, arguments).compiled.result()
        parts.append(jax.device_get(program(*arguments)))
    joined = (np.concatenate(x, dtype=float)[: draws * rows] for x in zip(*parts, strict=True))
    shares, flows = (np.moveaxis(x.reshape(draws, rows, *x.shape[1:]), 1, -1) for x in joined)
    shares = np.where(available, np.maximum(shares, _LEAST), 0)
    total = shares.sum(axis=1, keepdims=True)
    return shares / total, available[:, None] * flows / total[:, :, None]
