"""Draws of θ as the quantities that users read, with their names."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from smnp_jax.data.regressors import Regressors
from smnp_jax.model.parameters import Parameters

DIMENSIONS = {
    "beta": ("coefficient",),
    "delta": ("alternative",),
    "sigma": ("alternative", "alternative_2"),
    "alpha": ("alternative",),
    "gamma": ("other",),
    "psi": ("other", "other_2"),
}


def _outer(x: np.ndarray) -> np.ndarray:
    return x[..., :, None] * x[..., None, :]


def _sigma_u(theta: Any) -> Float[np.ndarray, "*draws J J"]:
    """`Parameters.sigma_u` over any leading axes, in NumPy, so that nothing is compiled."""
    first = 1 - theta.delta[..., :1] ** 2
    sigma_u = _outer(np.concatenate([first, theta.gamma], axis=-1)) / first[..., None]
    sigma_u[..., 1:, 1:] += theta.psi
    return sigma_u


def scale_matrices(theta: Any) -> Float[np.ndarray, "*draws J J"]:
    sigma = _sigma_u(theta) + _outer(theta.delta)
    sigma[..., 0, 0] = 1
    return sigma


def label(theta: Parameters, regressors: Regressors) -> xr.Dataset:
    """Return the posterior as a dataset. MNP has δ and α at zero."""
    pull = np.linalg.solve(_sigma_u(theta), np.asarray(theta.delta)[..., None])[..., 0]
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
    return xr.Dataset(variables, coordinates)


def free_values(theta: Any, skewed: bool) -> Float[np.ndarray, "*draws P"]:
    """Return β, δ if there is one, and the lower triangle of Σ without its fixed first entry."""
    row, column = (index[1:] for index in np.tril_indices(theta.delta.shape[-1]))
    parts = [theta.beta, *[theta.delta] * skewed, scale_matrices(theta)[..., row, column]]
    return np.concatenate(parts, axis=-1)


def free_names(regressors: Regressors, skewed: bool) -> Sequence[str]:
    """Label the entries of `free_values`."""
    names = regressors.alternatives[:-1]
    pairs = list(zip(*np.tril_indices(len(names)), strict=True))[1:]
    deltas = [f"delta[{name}]" for name in names] * skewed
    return [
        *regressors.coefficients,
        *deltas,
        *(f"sigma[{names[i]}, {names[j]}]" for i, j in pairs),
    ]
