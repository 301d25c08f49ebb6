"""Cases that are so alike that their mean can stand for them all.

Means vary less than their cases do, which would bias anything that is curved. So the lumps are
weighted afresh, to give all smooth functions nearly their right totals: that is kernel quadrature.
Among many variables no lump is small, so one case is drawn to stand for each, which has no bias.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from smnp_jax.analysis.integration.sample import Sample

_TRUST = (
    1e-5  # a ridge that holds the weights near the lumps' own sizes, and so nearly all positive
)
_WIDE = (
    1.0  # a lump's variance over all the variables, in error units, from which its mean misleads
)
_NO_SAY = 1e-9
_MOST_WEIGHED, _FINER = 1024, 16  # lumps, and how many times as many stand for all the cases


class Lumps(NamedTuple):
    """Each case's lump, and the logarithm of what each lump's weight is to be multiplied by.

    A lump is the mean of its cases, in which each one's weight is multiplied by its `say`.
    """

    of_case: Int[np.ndarray, " N"]
    log_factor: Float[np.ndarray, " n"]
    say: Float[np.ndarray, " N"]


def feature_units(sample: Sample) -> Float[np.ndarray, " M"]:
    """Return about how far one unit of each feature moves a shopper's utilities, in error units."""
    each, squares = np.eye(sample.specification.layout.features), 0
    for group in sample.population():
        variances = np.diagonal(group.spread.covariance, axis1=1, axis2=2).mean(axis=0)
        variances = variances * np.where(group.spread.lognormal, group.spread.centre[0] ** 2, 1)
        own = np.tensordot(variances, group.spread.columns(each) ** 2, 1)
        squares = squares + ((group.locations(each) ** 2).mean(axis=0) + own).max(axis=0)
    return np.sqrt(squares / (2 * sample.errors.variance(sample.draws).mean()))


class Tree:
    """Lumps that are split again and again, the most spread out first, along their widest axis."""

    def __init__(self, places: Float[np.ndarray, "M N"], weights: Float[np.ndarray, " N"]) -> None:
        places = places[np.ptp(places, axis=1) > 0]
        self._places, self._weights = places - places.mean(axis=1, keepdims=True), weights + 1e-300
        self._levels = [np.zeros(len(weights), np.int32)]

    def _means(self, lump: Int[np.ndarray, " N"]) -> tuple[np.ndarray, np.ndarray]:
        totals = np.bincount(lump, self._weights)
        sums = [np.bincount(lump, self._weights * x) for x in self._places]
        return np.reshape(sums, (-1, len(totals))).T / totals[:, None], totals / totals.sum()

    def lumps(self, count: int, weighed: bool) -> Lumps:
        from scipy.spatial.distance import cdist  # slow to import

        size = (lump := self._level(count)).max() + 1
        gaps, say = self._places.T - self._means(lump)[0][lump], np.ones(len(lump))
        if len(self._places) and np.average((gaps**2).sum(axis=1), weights=self._weights) > _WIDE:
            order = np.argsort(np.random.default_rng(0).exponential(size=len(lump)) / self._weights)
            say *= _NO_SAY
            say[order[np.unique(lump[order], return_index=True)[1]]] = 1
        if not weighed or not 1 < size <= _MOST_WEIGHED or say.min() < 1:
            return Lumps(lump, np.zeros(size), say)
        every = np.arange(len(lump)) if len(lump) < _FINER * size else self._level(_FINER * size)
        (nodes, sizes), (cases, weights) = self._means(lump), self._means(every)
        among, across = (np.exp(-cdist(nodes, x, "sqeuclidean") / 2) for x in (nodes, cases))
        found = np.linalg.solve(
            among + np.diag(_TRUST / sizes.clip(1e-12)), across @ weights + _TRUST
        )
        found = found.clip(1e-3 * sizes)
        return Lumps(lump, np.log(found / found.sum() / sizes), say)

    def _level(self, count: int) -> Int[np.ndarray, " N"]:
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
