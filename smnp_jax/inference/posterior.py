"""Draws of θ as the quantities that users read, with their names."""

from typing import Any

import numpy as np
import xarray as xr

from smnp_jax.data.design.regressors import Regressors
from smnp_jax.model.parameters import conditional_covariances, scale_matrices
from smnp_jax.model.specification import Specification
from smnp_jax.sampling.chunks import Draws

DIMENSIONS = {
    "beta": ("coefficient",),
    "delta": ("alternative",),
    "sigma": ("alternative", "alternative_2"),
    "alpha": ("alternative",),
    "gamma": ("other",),
    "psi": ("other", "other_2"),
}


def label(draws: Draws, specification: Specification, regressors: Regressors) -> xr.Dataset:
    """Return the posterior as a dataset. MNP has δ and α at zero."""
    theta: Any = draws.theta
    pull = np.linalg.solve(conditional_covariances(theta), np.asarray(theta.delta)[..., None])[
        ..., 0
    ]
    alpha = pull / np.sqrt(1 + (pull * theta.delta).sum(axis=-1, keepdims=True))
    values = theta._asdict() | {"sigma": scale_matrices(theta), "alpha": alpha}
    names = list(regressors.alternatives[:-1])
    coordinates = {
        "chain": np.arange(alpha.shape[0]),
        "draw": np.arange(alpha.shape[1]),
        "coefficient": regressors.coefficients,
        **dict.fromkeys(DIMENSIONS["sigma"], names),
        **dict.fromkeys(DIMENSIONS["psi"], np.array(names)[1:]),
    }
    variables = {
        name: (("chain", "draw", *dims), values[name]) for name, dims in DIMENSIONS.items()
    }
    if specification.random is not None and draws.households is not None:
        sd, correlation = specification.random.moments(
            theta.beta, np.asarray(draws.households.covariance)
        )
        variables["random_sd"] = ("chain", "draw", "random"), sd
        variables["random_correlation"] = ("chain", "draw", "random", "random_2"), correlation
        random = specification.random_names(regressors.coefficients)
        coordinates |= {"random": random, "random_2": random}
    return xr.Dataset(variables, coordinates)
