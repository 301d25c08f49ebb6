"""Tests that two models predict equally well."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from smnp_jax.data.choices import ids
from smnp_jax.data.choices.cases import Cases, weights_of


def standard_error(
    differences: Float[np.ndarray, "n M"], overlap: float = 0.0
) -> Float[np.ndarray, " M"]:
    """Return the standard error of the mean. `overlap` is Nadeau and Bengio's n_test / n_train."""
    if (count := len(differences)) < 2:
        return np.full(differences.shape[1:], np.nan)
    return np.sqrt(differences.var(axis=0, ddof=1) * (1 / count + overlap))


def p_value(differences: Float[np.ndarray, "n M"], overlap: float = 0.0) -> Float[np.ndarray, " M"]:
    """Return the two-sided p value for a mean difference of zero.

    Without `overlap` this is Giacomini and White's unconditional test, which takes the differences
    as independent. With it, it is Nadeau and Bengio's corrected resampled t test.
    """
    size = np.abs(differences.mean(axis=0)) / np.maximum(
        standard_error(differences, overlap), 1e-300
    )
    return 2 * (special.stdtr(len(differences) - 1, -size) if overlap else special.ndtr(-size))


class Mean(NamedTuple):
    """A mean over cases, its standard error, and the two-sided p value for a mean of zero."""

    value: Float[np.ndarray, " M"]
    error: Float[np.ndarray, " M"]
    p_value: Float[np.ndarray, " M"]


def mean_over(values: Float[np.ndarray, "n M"], data: Cases) -> Mean:
    """Allow for the cases' weights and counts, and cluster by household, or else by market."""
    weights = weights_of(data)
    mean = np.average(values, 0, weights)
    parts = (values - mean) * (weights / weights.sum())[:, None]
    clusters = ids.markets(data) if data.panel is None else ids.households(data)[0]
    if clusters is not None:
        parts = pd.DataFrame(parts).groupby(clusters).sum().to_numpy()
    units = data.counts if clusters is None and data.counts is not None else np.ones(len(parts))
    if (count := units.sum()) < 2:
        return Mean(mean, mean * np.nan, mean * np.nan)
    error = np.sqrt((parts**2 / units[:, None]).sum(axis=0) * count / (count - 1))
    size = np.abs(mean) / np.maximum(error, 1e-300)
    tail = special.ndtr(-size) if clusters is None else special.stdtr(count - 1, -size)
    return Mean(mean, error, 2 * tail)
