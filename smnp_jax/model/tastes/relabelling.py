"""Classes have no names, so any draw or chain may number them its own way. This undoes that.

Each draw takes the numbering that brings it nearest to the classes' means, and those are then
found again, as in k-means. The largest class comes first.
"""

import itertools

import numpy as np
from jaxtyping import Array, Float, Int

from smnp_jax.model.draws import ClassDraw
from smnp_jax.model.small import host

_MOST_ROUNDS = 20


def _orders(values: Float[np.ndarray, "S C P"]) -> Int[np.ndarray, "S C"]:
    count = values.shape[1]
    every, rows = np.array(list(itertools.permutations(range(count)))), np.arange(len(values))
    centre = values[-1]
    spread = np.tile(values.std(axis=(0, 1)), (count, 1))
    orders = np.zeros(values.shape[:2], int)
    for _ in range(_MOST_ROUNDS):
        gaps = (((values[:, :, None] - centre) / np.maximum(spread, 1e-300)) ** 2).sum(axis=3)
        before, orders = orders, every[gaps[:, every, np.arange(count)].sum(axis=2).argmin(axis=1)]
        centre, spread = (f(values[rows[:, None], orders], axis=0) for f in (np.mean, np.std))
        if (orders == before).all():
            break
    return orders[:, np.argsort(-centre[:, 0])]


def numbering(classes: ClassDraw) -> Int[np.ndarray, "chains draws C"]:
    """Return each draw's classes in their common order."""
    shares, beta, covariance = map(np.asarray, classes)
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    values = np.concatenate([shares[..., None], beta, np.sqrt(variances)], axis=-1)
    values = values[..., np.append(True, np.ptp(values[..., 1:], axis=2).any(axis=(0, 1)))]
    return _orders(values.reshape(-1, *values.shape[2:])).reshape(shares.shape)


def ordered(values: Array, orders: Int[np.ndarray, "chains draws C"]) -> Array:
    places = np.expand_dims(orders, tuple(range(3, values.ndim)))
    return host(np.take_along_axis(np.asarray(values), places, 2))
