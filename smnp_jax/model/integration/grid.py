"""All the shares of a market with independent normal errors, on one grid of the best utility x.

With F its CDF, and hⱼ each utility's density over its own CDF, Pⱼ = ∫ hⱼ F dx, and a tie has the
density ∫ hᵢ hⱼ F dx. That takes time linear in the products.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float
from scipy import linalg

from smnp_jax.model.design import HIGHEST
from smnp_jax.model.draws import Factors
from smnp_jax.model.integration import normal
from smnp_jax.model.integration.normal import log_cdf

NODES = 32  # about three to an sd
_REACH, _FAR = 5.0, 7.0  # sds each way, and upwards where a strong outside option is to be beaten
_SKEW_NODES = 7
_NEVER = -1e4  # a logarithm


@cache
def _half_normal_rule() -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss's nodes and log weights, by the Lanczos reduction of a fine rule."""
    fine, weights = np.polynomial.legendre.leggauss(200)
    fine = 5 * (fine + 1)
    bordered = np.diag(np.append(0, fine))
    bordered[0, 1:] = bordered[1:, 0] = np.sqrt(weights * np.exp(-(fine**2) / 2))
    nodes, vectors = np.linalg.eigh(linalg.hessenberg(bordered)[1:, 1:][:_SKEW_NODES, :_SKEW_NODES])
    return nodes, np.log(vectors[0] ** 2)


def _on_grid(
    mean: Float[Array, "J n"], sd: Float[Array, "J #n"], available: Bool[Array, "J n"], reach: float
) -> tuple[Float[Array, "K n"], Float[Array, "J K n"], Float[Array, "J K n"]]:
    """Return the grid, and at each node each utility's standard score and log CDF."""
    still, offered = jnp.where(available, lax.stop_gradient(mean), _NEVER), available[:, None]
    low, high = (still - _REACH * sd).max(axis=0), (still + reach * sd).max(axis=0)
    grid = low + (high - low) * np.linspace(0, 1, NODES, dtype=mean.dtype)[:, None]
    z = jnp.where(offered, (grid - mean[:, None]) / sd[:, None], 0)
    z = lax.optimization_barrier(z)  # or sums over the nodes are not vectorised
    return grid, z, jnp.where(offered, log_cdf(z), 0)


def shares_and_ties(
    mean: Float[Array, "J+1 n"],
    sd: Float[Array, "J+1 n"],
    available: Bool[Array, "J+1 n"],
    ties: bool,
) -> tuple[Float[Array, "J+1 n"], Float[Array, "J+1 J+1 n"] | None]:
    mean -= jnp.where(available, mean, -jnp.inf).max(axis=0)
    grid, z, below = _on_grid(mean, sd, available, _REACH)
    mass = lax.optimization_barrier((grid[1] - grid[0]) * jnp.exp(below.sum(axis=0)))
    hazards = jnp.where(available[:, None], normal.plain_hazard(z) / sd[:, None], 0)
    best = (hazards := lax.optimization_barrier(hazards)) * mass
    if not ties:
        return best.sum(axis=1), None
    if mean.shape[1] == 1:
        return best.sum(axis=1), jnp.matmul(best[..., 0], hazards[..., 0].T, precision=HIGHEST)[
            ..., None
        ]
    return best.sum(axis=1), (best[:, None] * hazards).sum(axis=2)


def log_shares(
    mean: Float[Array, "J+1 n"],
    errors: Factors,
    available: Bool[Array, "J+1 n"],
    outside: int | None,
    skewed: bool,
) -> Float[Array, "J+1 n"]:
    """Return the log shares of iid errors, less a constant for each market, for autodiff.

    An outside option stays off the grid, so that neither its sd nor its skew costs accuracy.
    """
    goods = np.flatnonzero(np.arange(len(mean)) != outside)
    grid, z, below = _on_grid(mean[goods], errors.sd[goods[:1], None], available[goods], _FAR)
    offered = available[goods][:, None]
    best = jnp.where(offered, below.sum(axis=0) - below - 0.5 * z**2, _NEVER)
    if outside is None:
        return logsumexp(best, axis=1)
    nodes, weights = (
        x.astype(mean.dtype)[:, None, None]
        for x in (_half_normal_rule() if skewed else np.zeros((2, 1)))
    )
    gaps = (grid - mean[outside] - errors.skew[outside] * nodes) / errors.sd[outside]
    beaten, winning = (logsumexp(weights + log_cdf(x), axis=0) for x in (gaps, -gaps))
    bought = logsumexp(best + jnp.where(available[outside], beaten, 0), axis=1)
    none = logsumexp(logsumexp(best, axis=0) + winning, axis=0)
    return jnp.concatenate([bought[:outside], none[None], bought[outside:]])
