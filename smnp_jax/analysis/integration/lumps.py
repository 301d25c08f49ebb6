"""Cases that are so alike that their mean can stand for them all."""

import numpy as np
from jaxtyping import Float, Int

from smnp_jax.analysis.integration.sample import Sample


def feature_units(sample: Sample) -> Float[np.ndarray, " M"]:
    """Return about how far one unit of each feature moves a shopper's utilities."""
    each, squares = np.eye(sample.specification.layout.features), 0
    for group in sample.population():
        variances = np.diagonal(group.spread.covariance, axis1=1, axis2=2).mean(axis=0)
        variances = variances * np.where(group.spread.lognormal, group.spread.centre[0] ** 2, 1)
        own = np.tensordot(variances, group.spread.columns(each) ** 2, 1)
        squares = squares + ((group.locations(each) ** 2).mean(axis=0) + own).max(axis=0)
    return np.sqrt(squares)


class Tree:
    """Lumps that are split again and again, the most spread out first, along their widest axis."""

    def __init__(self, places: Float[np.ndarray, "M N"], weights: Float[np.ndarray, " N"]) -> None:
        places = places[np.ptp(places, axis=1) > 0]
        self._places, self._weights = places - places.mean(axis=1, keepdims=True), weights + 1e-300
        self._levels = [np.zeros(len(weights), np.int32)]

    def lumps(self, count: int) -> Int[np.ndarray, " N"]:
        """Return each case's lump, among about `count`. There are fewer if cases repeat."""
        while self._levels[-1].max() + 1 < count and (finer := self._split()) is not None:
            self._levels.append(finer)
        return next((x for x in self._levels if x.max() + 1 >= count), self._levels[-1])

    def _split(self) -> Int[np.ndarray, " N"] | None:
        lump, weights = self._levels[-1], self._weights
        if not len(self._places):
            return None
        totals = np.bincount(lump, weights)
        gaps = np.array([x - (np.bincount(lump, weights * x) / totals)[lump] for x in self._places])
        squares = np.array([np.bincount(lump, weights * x**2) for x in gaps])
        widest = np.argsort(-squares.sum(axis=0), kind="stable")[: -(-len(totals) // 3)]
        beyond = gaps[squares.argmax(axis=0)[lump], np.arange(len(lump))] > 1e-9
        finer = np.unique(2 * lump + (beyond & np.isin(lump, widest)), return_inverse=True)[1]
        return finer.astype(np.int32) if finer.max() > lump.max() else None
