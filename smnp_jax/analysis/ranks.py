"""Where each alternative falls in shoppers' orders of preference."""

import numpy as np
import pandas as pd

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics.covariates import At
from smnp_jax.analysis.integration.sample import sample_of
from smnp_jax.analysis.integration.shoppers import Luck, simulated_utilities
from smnp_jax.analysis.market import Market
from smnp_jax.data.choices.conform import NewData
from smnp_jax.inference.estimate import Estimate

_DRAWS, _SHOPPERS = 200, 2**15  # the same shoppers under each draw, for an error of about 0.001
_ENTRIES = 2**22  # utilities that are held at once


def rank_probabilities(
    fit: Estimate,
    at: At = "sample",
    *,
    data: NewData = None,
    conditional: bool | None = None,
    interval: float = 0.95,
) -> pd.DataFrame:
    """Return each alternative's probability of each rank, where 1 is best, by simulation.

    Ranks are among what a case offers, so a row sums to the share of cases that offer it. With
    at="means", one case offers everything. The arguments are as in `elasticities`.
    """
    market = Market.of(fit, data, at, conditional).named()
    fit, size = market.fit, len(market.fit.alternatives)
    rows, sample = market.evenly(_SHOPPERS), sample_of(fit, _DRAWS, own=market.own_tastes)
    counts, luck = np.zeros(len(sample) * size * size), Luck.even(sample, _SHOPPERS)
    cells = size * size * np.arange(len(sample))[:, None, None] + np.arange(size)[:, None]
    for tile in np.array_split(
        np.arange(_SHOPPERS), 1 + len(sample) * size * _SHOPPERS // _ENTRIES
    ):
        order = np.argsort(
            -simulated_utilities(sample, own := rows.take(tile), luck.take(tile)), axis=1
        )
        ranked = np.arange(size)[:, None] < own.available.sum(axis=0)
        counts += np.bincount((cells + size * order)[:, ranked].ravel(), minlength=len(counts))
    axes = intervals.named("alternative", fit.alternatives), pd.RangeIndex(1, size + 1, name="rank")
    return market.noted(
        intervals.table(counts.reshape(-1, size, size) / _SHOPPERS, interval, *axes)
    )
