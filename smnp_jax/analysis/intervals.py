"""Posterior draws of a table, summarised in the one form that all results take."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from smnp_jax.data.labels import Label
from smnp_jax.errors import require_fraction
from smnp_jax.inference.captions import HeadedTable
from smnp_jax.inference.estimate import Estimate, caveats, model_of

STATISTICS = ("mean", "lower", "upper")
POPULATION = "Integrated over the population of households."
_UNOBSERVED = (
    "What the data do not show of demand stays as it is when a price moves. In fitted cases it is "
    "their own, and in a typical or new one it is averaged over."
)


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


def noted(
    fit: Estimate, table: pd.DataFrame, *more: str, households: str = POPULATION
) -> pd.DataFrame:
    """Head an economic result with what its reader must know of it, if there is anything."""
    structure = model_of(fit).specification
    lines = [*more, households] if structure.tastes.varied else [*more]
    lines += [_UNOBSERVED] if structure.hidden else []
    lines += caveats(fit)
    return HeadedTable.of(table, "\n".join(lines)) if lines else table
