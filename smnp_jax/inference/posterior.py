"""Draws of θ as the quantities that users read, with their names."""

import numpy as np
import xarray as xr

from smnp_jax.data.design.regressors import Regressors
from smnp_jax.model.draws import Draws
from smnp_jax.model.parameters import conditional_covariances, scale_matrices
from smnp_jax.model.specification import Specification

DIMENSIONS: dict[str, tuple[str, ...]] = {
    "beta": ("coefficient",),
    "delta": ("alternative",),
    "sigma": ("alternative", "alternative_2"),
    "alpha": ("alternative",),
    "gamma": ("other",),
    "psi": ("other", "other_2"),
}


def label(draws: Draws, specification: Specification, regressors: Regressors) -> xr.Dataset:
    """Return the posterior as a dataset. MNP has δ and α at zero."""
    theta = draws.theta
    beta, delta = np.asarray(theta.beta), np.asarray(theta.delta)
    values, names = {"beta": beta, "delta": delta}, list(regressors.alternatives[:-1])
    coordinates = {"coefficient": regressors.coefficients, "alternative": names}
    if specification.errors.dense:
        pull = np.linalg.solve(conditional_covariances(theta), delta[..., None])[..., 0]
        values["sigma"] = scale_matrices(theta)
        values["alpha"] = pull / np.sqrt(1 + (pull * delta).sum(axis=-1, keepdims=True))
        values |= {"gamma": np.asarray(theta.gamma), "psi": np.asarray(theta.psi)}
        coordinates |= {"alternative_2": names, "other": names[1:], "other_2": names[1:]}
    tastes, labels = specification.tastes.variables(
        draws, regressors.coefficients, regressors.alternatives
    )
    variables = {name: (DIMENSIONS[name], x) for name, x in values.items()} | tastes
    return xr.Dataset(
        {name: (("chain", "draw", *dims), x) for name, (dims, x) in variables.items()},
        {"chain": np.arange(len(beta)), "draw": np.arange(beta.shape[1])}
        | {name: np.array(x, str) for name, x in (coordinates | labels).items()},
    )
