"""Posterior draws of a table, summarised in the one form that all results take."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from smnp_jax.data.labels import Label
from smnp_jax.errors import require_fraction

STATISTICS = ("mean", "lower", "upper")


def summarise(
    draws: Float[np.ndarray, "S *shape"], interval: float
) -> Float[np.ndarray, "3 *shape"]:
    """Return the mean, and the ends of the equal-tailed interval."""
    require_fraction("interval", interval)
    ends = np.quantile(draws, [(1 - interval) / 2, (1 + interval) / 2], axis=0)
    return np.concatenate([draws.mean(axis=0)[None], ends])


def frame(
    summary: Float[np.ndarray, "3 R C"],
    rows: pd.Index,
    columns: pd.Index,
    keys: Sequence[str] = STATISTICS,
) -> pd.DataFrame:
    """Return a table in which ["mean"], ["lower"] and ["upper"] are each rows by columns."""
    tables = [pd.DataFrame(values, rows, columns) for values in summary]
    return pd.concat(tables, axis=1, keys=keys)


def table(
    draws: Float[np.ndarray, "S R C"], interval: float, rows: pd.Index, columns: pd.Index
) -> pd.DataFrame:
    return frame(summarise(draws, interval), rows, columns)


def named(name: str | None, values: Sequence[Label] | np.ndarray) -> pd.Index:
    return pd.Index(list(values), name=name)
