"""The entry to the pure layer."""

from dataclasses import replace

import jax
import numpy as np

from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.design.random_terms import Random
from smnp_jax.inference.options import Options
from smnp_jax.inference.problem import standardised
from smnp_jax.model.design import Design
from smnp_jax.model.priors.base import BasePrior
from smnp_jax.model.small import host
from smnp_jax.model.specification import Model


def prepare(
    data: ChoiceData,
    formula: str,
    *,
    model: str = "smnp",
    prior: BasePrior | None = None,
    random: Random = None,
    correlated: bool = True,
    errors: str | None = None,
    factors: int | None = None,
) -> tuple[Design, Model]:
    """Return the design, and the model with its prior, that `smnp_jax.kernels` take.

    Call this and the kernels under `jax.enable_x64(True)`, as `fit` does. The features are
    standardised, and `design.units @ state.theta.beta` is β in the data's own units.
    """
    options = Options(
        prior=prior, random=random, correlated=correlated, errors=errors, factors=factors
    )
    prepared = options.prepare(data, formula)
    # A mask can be any of the cases, so they keep their rows, and the lattice takes them.
    settings = replace(options.settings(prepared, model), nodes=0)
    design = prepared.design
    if (terms := prepared.random) is not None and design.household_weight is None:
        design = replace(design, household_weight=host(np.ones(terms.households)))
    return jax.device_put(standardised(design, settings))
