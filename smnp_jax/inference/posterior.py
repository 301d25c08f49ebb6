"""Draws of θ as the quantities that users read, with their names."""

import numpy as np
import xarray as xr

from smnp_jax.data.design.regressors import Regressors
from smnp_jax.model.draws import Draws
from smnp_jax.model.specification import Specification


def label(draws: Draws, specification: Specification, regressors: Regressors) -> xr.Dataset:
    """Return the posterior as a dataset. Without a skew, δ and α are zero."""
    beta, names = np.asarray(draws.theta.beta), regressors.alternatives
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
        "beta": (("coefficient",), beta),
        "delta": (("alternative",), np.asarray(draws.theta.delta)),
    }
    labels = {"coefficient": regressors.coefficients, "alternative": list(names[:-1])}
    for values, more in (
        specification.errors.variables(draws, names),
        specification.tastes.variables(draws, regressors.coefficients, names),
    ):
        variables, labels = variables | values, labels | more
    return xr.Dataset(
        {name: (("chain", "draw", *dims), x) for name, (dims, x) in variables.items()},
        {"chain": np.arange(len(beta)), "draw": np.arange(beta.shape[1])}
        | {name: np.array(x, str) for name, x in labels.items()},
    )
