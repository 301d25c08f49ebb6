"""A readable view of many products: where each lies, and who its rivals are."""

from typing import Any

import numpy as np
import pandas as pd

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics.covariates import At
from smnp_jax.analysis.economics.effects import diversion_ratios
from smnp_jax.errors import InputError, require_count
from smnp_jax.inference.captions import HeadedTable
from smnp_jax.inference.estimate import Estimate, model_of

_ALIGNMENTS = 5  # of the draws to their own mean, which settles in two or three


def has_loadings(fit: Estimate) -> bool:
    return (errors := model_of(fit).draws.factors) is not None and errors.loadings.size > 0


def loadings(fit: Estimate, *, interval: float = 0.95) -> pd.DataFrame:
    """Return each alternative's loading on each factor. Those that lie close are close substitutes.

    Factors can be turned without changing the model, so each draw is turned to match the mean, and
    that to its principal axes.
    """
    if (errors := model_of(fit).draws.factors) is None or not has_loadings(fit):
        raise InputError("This fit has no factors, and so no loadings. Fit with factors=2.")
    draws = np.concatenate(np.asarray(errors.loadings))
    mean = draws[0]
    for _ in range(_ALIGNMENTS):
        left, _, right = np.linalg.svd(draws.mT @ mean)
        mean = (draws := draws @ left @ right).mean(axis=0)
    axes = np.linalg.svd(mean, full_matrices=False)[2].T
    axes *= np.where(((mean @ axes) ** 3).sum(axis=0) < 0, -1, 1)
    factors = intervals.named("factor", range(1, len(axes) + 1))
    return intervals.table(
        draws @ axes, interval, intervals.named("alternative", fit.alternatives), factors
    )


def nearest(diversion: pd.DataFrame, count: int) -> pd.DataFrame:
    """Return the largest entries of each column of a table of diversion ratios."""
    parts = {}
    for name in diversion["mean"].columns:
        ratios = diversion.xs(name, axis=1, level=1).drop(index=name)
        parts[name] = ratios.nlargest(count, "mean").rename_axis("rival")
    return pd.concat(parts, names=["alternative"])


def nearest_rivals(
    fit: Estimate, variable: str, count: int = 3, at: At = "means", **options: Any
) -> pd.DataFrame:
    """Return the rivals that take most of each alternative's lost demand, with their diversion.

    The other arguments are as in `diversion_ratios`.
    """
    require_count("count", count)
    ratios: Any = diversion_ratios(fit, variable, at, **options)
    return HeadedTable.of(nearest(ratios, count), ratios.headline)
