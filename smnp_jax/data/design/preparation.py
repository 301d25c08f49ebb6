"""Data and a formula, checked and turned into the arrays that the kernels take."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from smnp_jax.data import labels
from smnp_jax.data.choices.choice_data import ChoiceData, require_data
from smnp_jax.data.design.formula import parse_formula
from smnp_jax.data.design.identification import check_identification
from smnp_jax.data.design.regressors import Regressors
from smnp_jax.data.design.validation import complete_cases, require_individual, require_variation
from smnp_jax.model.design import Design


class Prepared(NamedTuple):
    """The complete cases with the variables in use, and their design in raw units."""

    data: ChoiceData
    regressors: Regressors
    design: Design


def checked_features(regressors: Regressors, data: ChoiceData) -> Float[np.ndarray, "M N"]:
    """Return the features of data to predict, none of which may be dropped."""
    require_individual(regressors, complete_cases(regressors, data, None))
    return regressors.features(data)


def raw_design(regressors: Regressors, data: ChoiceData) -> Design:
    arrays: tuple[Any, ...] = (
        np.zeros(len(data), np.int32) if data.choice is None else data.choice.astype(np.int32),
        checked_features(regressors, data),
        np.ones(len(data), bool),
        None if data.available is None else np.ascontiguousarray(data.available.T),
        np.eye(regressors.layout.coefficients),
    )
    return Design(*arrays, layout=regressors.layout)  # type: ignore[misc]


def prepare_data(
    data: ChoiceData, formula: str, drop_missing: bool = False, keep: Any = ()
) -> Prepared:
    """Check everything that can be checked before sampling. `keep` names further variables."""
    require_data(data)
    parsed = parse_formula(formula)
    used = {labels.find("variable", name, data.variables) for name in (*parsed.variables, *keep)}
    data = replace(
        data,
        varying={name: x for name, x in data.varying.items() if name in used},
        individual={name: x for name, x in data.individual.items() if name in used},
    )
    regressors = Regressors.learn(parsed, data)
    drop = drop_missing or data._recipe.get("drop_missing", False)
    if len(complete := complete_cases(regressors, data, drop)) < len(data):
        data, regressors = complete, Regressors.learn(parsed, complete)
    design = raw_design(regressors, data)
    require_variation(regressors, data)
    check_identification(data, regressors, np.asarray(design.features))
    return Prepared(data, regressors, design)
