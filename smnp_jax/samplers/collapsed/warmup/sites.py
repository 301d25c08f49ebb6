"""Fitting each household's site to warm-up's draws.

By Stein's identity, the regression of a log likelihood's gradient on the effects has the average
Hessian as its slope. So the sites cost no evaluation of their own.
"""

import jax
import numpy as np

from smnp_jax.model.small import host
from smnp_jax.samplers.collapsed.households import Households, Sites
from smnp_jax.samplers.collapsed.state import ROUND

_OLD_DRAWS = (
    1.0  # the last site counts as this many draws, which settles any direction not yet seen
)
_ACCEPTANCE, _GAIN, _SHORTEST = 0.7, 0.7, -4.0  # for the logarithm of a household's own step
_WINDOW = 1 / 4  # of the steps so far, since early draws are far from the posterior


def refit(households: Households, done: int, reorder: bool) -> Households:
    """Refit the sites of all chains (chains, ...), and let the sums forget their oldest draws."""
    sums = jax.tree.map(np.asarray, households.sums)
    count = sums.draws[:, None, None, None]

    def scatter(products: np.ndarray, left: np.ndarray) -> np.ndarray:
        within = products - left[:, :, None] * sums.effects[:, None] / count
        return np.moveaxis(within.sum(axis=0), -1, 0)

    squares, products = scatter(sums.squares, sums.effects), scatter(sums.products, sums.gradient)
    size, draws = squares.shape[1], count.sum()
    ridge = _OLD_DRAWS * np.trace(squares, axis1=1, axis2=2)[:, None, None] / (size * draws) + 1e-6
    old = np.moveaxis(np.asarray(households.sites.precision[0]), -1, 0)
    slopes = np.linalg.solve(squares + ridge * np.eye(size), ridge * old - products.mT)
    values, vectors = np.linalg.eigh((slopes + slopes.mT) / 2)
    precision = np.moveaxis(vectors * np.maximum(values, 0)[:, None] @ vectors.mT, 0, -1)
    mean, gradient = sums.effects.sum(axis=0) / draws, sums.gradient.sum(axis=0) / draws
    sites = Sites(precision, gradient + (precision * mean).sum(axis=1))  # type: ignore[arg-type]
    kept = max(1 - ROUND / (_WINDOW * done), 0.1)
    excess = sums.acceptance.sum(axis=0) / draws - _ACCEPTANCE
    log_step = np.clip(np.asarray(households.log_step) + _GAIN * excess, _SHORTEST, 0)
    return households._replace(
        sites=jax.tree.map(lambda x: np.stack([x] * len(count)), sites),
        sums=jax.tree.map(lambda x: kept * x, sums),
        reorder=host(np.full(len(count), reorder)),
        log_step=host(log_step),
    )
