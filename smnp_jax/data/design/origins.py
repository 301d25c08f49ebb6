"""The zero of a logarithm, which is wherever the variable's units happen to put it.

A change of units adds a constant to a logarithm. That cancels when every alternative has the
variable and one coefficient on it. Otherwise it moves the intercepts, and gives a household with
its own slope an intercept of its own too. So such a column is measured from its typical value.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from smnp_jax.data.choices.cases import Cases, case_weights, described, offered
from smnp_jax.data.design import expressions
from smnp_jax.data.design.regressors import GENERIC, INDIVIDUAL, Column, Regressors
from smnp_jax.errors import warn
from smnp_jax.model.design import Origin

_LOGARITHMS = ("log", "log2", "log10")


def _is_logarithm(column: Column) -> bool:
    return len(column.factors) == 1 and expressions.called(column.factors[0][0].tree) in _LOGARITHMS


def _typical(column: Column, values: np.ndarray, data: Cases) -> Float[np.ndarray, " J+1"]:
    """Return the column's weighted mean, for each alternative that has the variable."""
    cells = offered(data) if column.part == INDIVIDUAL else described(data, *column.variables)
    weights = cells * (1 if (given := case_weights(data)) is None else given[:, None])
    having = cells.any(axis=0) | ~offered(data).any(axis=0)
    return having * np.average(values, weights=weights)


def origin_of(regressors: Regressors) -> Origin | None:
    """Return the change of origin in the kernels' terms, or None if there is none."""
    if not regressors.origins:
        return None
    layout, size = regressors.layout, len(regressors.alternatives)
    values = [np.array([regressors.origins.get(x.key, [0.0] * size)]) for x in regressors.columns]
    features = regressors.arranged(np.zeros(1), values)[:, 0]
    shifts = np.append(features, 0)[layout.columns(range(layout.coefficients))].T
    absorbed = np.linalg.lstsq(_constants(regressors), shifts, rcond=None)[0]
    if regressors.spanning:
        absorbed = np.outer(regressors.spanning, absorbed)
    units = np.eye(layout.coefficients)
    units[: len(absorbed)] -= absorbed
    return Origin(features, units)


def _constants(regressors: Regressors) -> Float[np.ndarray, "J constants"]:
    """Return what the intercepts, or else `purchase`, add to each utility less the base's."""
    size = len(regressors.alternatives)
    if regressors.formula.intercept:
        return np.eye(size - 1)
    buying = np.array([name != regressors.outside for name in regressors.alternatives], float)
    return (buying[:-1] - buying[-1])[:, None][:, : int(regressors.outside is not None)]


def _is_absorbed(regressors: Regressors, column: Column, typical: np.ndarray) -> bool:
    if regressors.formula.intercept:
        return True
    purchase = regressors.outside is not None
    goods = np.array(regressors.alternatives, object) != regressors.outside
    return purchase and column.part == GENERIC and np.ptp(typical[goods]) == 0


def with_origins(regressors: Regressors, data: Cases) -> Regressors:
    """Learn the typical value of each logarithm whose units would otherwise matter."""
    origins = {}
    if not any(map(_is_logarithm, regressors.columns)):
        return regressors
    for column, values in zip(regressors.columns, regressors.values(data), strict=True):
        if not _is_logarithm(column):
            continue
        typical = _typical(column, values, data)
        if column.part == GENERIC and np.ptp(typical) == 0:
            continue
        if _is_absorbed(regressors, column, typical):
            origins[column.key] = typical.tolist()
        else:
            warn(
                f"With no intercepts, this fit depends on the units in {column.label}: dollars "
                f"and cents are different models. Keep the intercepts, or write "
                f"center({column.label})."
            )
    return replace(regressors, origins=origins)
