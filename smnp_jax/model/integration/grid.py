"""All the shares of a market with iid errors, on one grid of the best product's utility.

That takes time linear in the products, and autodiff gives the exact gradient of what is computed.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float
from scipy import linalg

from smnp_jax.model.draws import Factors
from smnp_jax.model.integration.normal import log_cdf

# In sds about the highest mean. It reaches further up, where a strong outside option is beaten.
_GRID = np.linspace(-5, 7, 32)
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


def log_shares(
    mean: Float[Array, "J+1 n"],
    errors: Factors,
    available: Bool[Array, "J+1 n"],
    outside: int | None,
    skewed: bool,
) -> Float[Array, "J+1 n"]:
    """Return the log shares, less a constant for each market."""
    goods = np.flatnonzero(np.arange(len(mean)) != outside)
    offered, sd = available[goods][:, None], errors.sd[goods[0]]
    top = lax.stop_gradient(jnp.where(offered, mean[goods][:, None], _NEVER).max(axis=0))
    grid = top + sd * _GRID.astype(mean.dtype)[:, None]
    z = jnp.where(offered, (grid - mean[goods][:, None]) / sd, 0)  # (product, node, market)
    z = lax.optimization_barrier(z)  # or the gradient's sum over the nodes is not vectorised
    below = jnp.where(offered, log_cdf(z), 0)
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
