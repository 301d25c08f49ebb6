"""Choices drawn from the model, for given variables and parameters."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from smnp_jax.data import labels
from smnp_jax.data.choices.choice_data import ChoiceData, require_data
from smnp_jax.data.design.formula import parse_formula
from smnp_jax.data.design.preparation import raw_design
from smnp_jax.data.design.regressors import Regressors
from smnp_jax.errors import InputError, listing, require_count
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.probabilities import check_errors
from smnp_jax.model.random import make_key
from smnp_jax.model.simulate import draw_choices


def given_parameters(
    regressors: Regressors, beta: Any, sigma: Any, delta: Any
) -> tuple[Any, Any, Any]:
    """Check a user's β, Σ and δ against a model, and return them as arrays."""
    names, size = regressors.coefficients, regressors.layout.dimension
    if hasattr(beta, "items"):
        given = {labels.find("coefficient", name, names): value for name, value in beta.items()}
        beta = [given[name] for name in names if name in given]
    beta, sigma = np.asarray(beta, float), np.atleast_2d(np.asarray(sigma, float))
    if beta.shape != (len(names),) or not np.isfinite(beta).all():
        raise InputError(f"beta must have a finite value for each of {listing(names, 20)}.")
    if sigma.shape != (size, size):
        raise InputError(
            f"sigma must be {size} by {size}, with no row for the base, not {sigma.shape}."
        )
    delta = np.zeros(size) if delta is None else np.atleast_1d(np.asarray(delta, float))
    check_errors(sigma, delta)  # type: ignore[arg-type]
    return beta, sigma, delta


def identified(beta: Any, sigma: Any, delta: Any) -> Parameters:
    """Rescale so that Σ₁₁ = 1, which changes no choice probability."""
    scale = np.sqrt(sigma[0, 0])
    sigma_u = (sigma - np.outer(delta, delta)) / scale**2
    return jax.device_get(Parameters.from_sigma_u(beta / scale, delta / scale, sigma_u))


def simulate(
    data: ChoiceData,
    formula: str,
    *,
    beta: ArrayLike | Mapping[str, float],
    sigma: ArrayLike,
    delta: ArrayLike | None = None,
    seed: int = 0,
) -> ChoiceData:
    """Return `data` with choices drawn from the model. It need not have any before.

    Args:
        beta: The coefficients in the variables' own units: intercepts then slopes, or by label.
        sigma: The scale matrix Σ of the utilities relative to the base, (J, J).
        delta: The skewness δ, (J,). None gives MNP.
    """
    require_data(data, choices=False)
    require_count("seed", seed, 0)
    if data.counts is not None:
        raise InputError("simulate draws one choice for each case. Read the data without counts=.")
    regressors = Regressors.learn(parse_formula(formula), data)
    design = raw_design(regressors, data)
    coefficients, scale, skew = given_parameters(regressors, beta, sigma, delta)
    with jax.enable_x64(True):
        choice = draw_choices(
            make_key(seed), design.mean(coefficients), scale, skew, design.available
        )
    column = "chosen" if data._recipe["layout"] == "long" else "choice"
    recipe = data._recipe | {column: data._recipe[column] or "choice", "by_order": False}
    return replace(data, choice=np.asarray(choice), _recipe=recipe)
