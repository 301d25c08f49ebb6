"""Whether counts vary more than independent choices would."""

import numpy as np
from scipy import special

from smnp_jax.analysis.integration.tiles import distinct_rows
from smnp_jax.analysis.prediction import log_predictive, rows_of, sample_for
from smnp_jax.data.choices import ids
from smnp_jax.inference.estimate import Estimate, model_of

_MARKETS = 300  # taken evenly. They give the factor to within a few percent.
_DRAWS, _POINTS = 20, 127  # an error of about 1e-4 in a share
_MATTERS = 1.5  # times the variance, which makes intervals a fifth too narrow
_LEVEL = 1e-3  # the chance of a false alarm
_LEAST_EXPECTED = 1.0  # units. One sale where far fewer were expected would swamp Pearson's sum.


def dispersion(fit: Estimate) -> tuple[float, float]:
    """Return Pearson's statistic for each degree of freedom, and its p value.

    Where the table does not say which cases are one market, those with the same variables are.
    """
    data, structure = fit.data, model_of(fit).specification
    if data.counts is None or data.ranks is not None or structure.tastes.hidden:
        return 1.0, 1.0
    rows = rows_of(fit, data, conditional=True)
    markets = distinct_rows(*rows)[1] if (known := ids.markets(data)) is None else known
    counts = np.zeros((markets.max() + 1, len(data.alternatives)))
    np.add.at(counts, (markets, np.asarray(data.choice)), data.counts)
    several = np.flatnonzero(counts.sum(axis=1) > 1)
    if not len(taken := several[:: 1 + len(several) // _MARKETS]):
        return 1.0, 1.0
    rows, counts = rows.take(np.unique(markets, return_index=True)[1][taken]), counts[taken]
    sample = sample_for(fit, rows, _DRAWS, _POINTS)
    expected = counts.sum(axis=1, keepdims=True) * np.exp(log_predictive(sample, rows))
    pearson = ((counts - expected) ** 2 / np.maximum(expected, _LEAST_EXPECTED)).sum()
    shares = expected / counts.sum(axis=1, keepdims=True)
    usual = (np.minimum(expected / _LEAST_EXPECTED, 1) * (1 - shares)).sum()
    freedom = max(usual - structure.coordinates.size * len(taken) / (markets.max() + 1), 1)
    return pearson / freedom, float(special.chdtrc(freedom, pearson))


def cautions(fit: Estimate) -> list[str]:
    factor, p_value = dispersion(fit)
    if factor < _MATTERS or p_value > _LEVEL:
        return []
    return [
        f"The counts vary {factor:,.1f} times as much as independent choices would, so all "
        f"intervals are at least {factor**0.5:,.1f} times too narrow. If the counts are "
        "markets' sales, fit with shocks=True, which gives each market its own demand shocks."
    ]
