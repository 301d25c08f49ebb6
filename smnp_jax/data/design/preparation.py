"""Data and a formula, checked and turned into the arrays that the kernels take."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from smnp_jax.data import labels
from smnp_jax.data.choices import ids
from smnp_jax.data.choices.cases import case_weights
from smnp_jax.data.choices.choice_data import ChoiceData, require_data
from smnp_jax.data.choices.notices import refuse_outcomes
from smnp_jax.data.choices.outside import refuse_attributes, warn_of_zero_rows
from smnp_jax.data.design import histories
from smnp_jax.data.design.demographics import (
    Demographics,
    as_individual,
    traits_of,
    with_demographics,
)
from smnp_jax.data.design.doubts import doubts
from smnp_jax.data.design.first_stage import Instruments, as_formula, learn_first_stage
from smnp_jax.data.design.formula import Formula, parse_formula
from smnp_jax.data.design.grouping import with_households, with_markets
from smnp_jax.data.design.identification import check_identification
from smnp_jax.data.design.origins import origin_of, with_origins
from smnp_jax.data.design.random_terms import Random, read_random
from smnp_jax.data.design.regressors import Regressors, resolving_once
from smnp_jax.data.design.validation import (
    complete_cases,
    require_coefficients_for,
    require_individual,
    require_variation,
    warn_of_coded_amounts,
    warn_of_lacking,
)
from smnp_jax.errors import InputError, warn
from smnp_jax.model.design import Design, Markets
from smnp_jax.model.small import host
from smnp_jax.model.tastes.normal import RandomTerms


class Prepared(NamedTuple):
    """The complete cases with the variables in use, and their design in raw units."""

    data: ChoiceData
    regressors: Regressors
    design: Design
    random: RandomTerms | None = None

    def identity(self) -> dict[str, object]:
        """Return what a checkpoint must share with these, beside the design's arrays."""
        names = {"alternatives": self.data.alternatives, "outside": self.data.outside}
        return names | {"formula": self.regressors.coefficients}

    def without_origins(self) -> "Prepared":
        """Return the model that checkpoints before format 3 hold."""
        regressors = replace(self.regressors, origins={})
        features = regressors.features(self.data)
        design = replace(self.design, features=features, origin=None)  # type: ignore[arg-type]
        return self._replace(regressors=regressors, design=design)


@resolving_once()
def checked_features(regressors: Regressors, data: ChoiceData) -> Float[np.ndarray, "M N"]:
    """Return the features of data to predict, none of which may be dropped."""
    require_individual(regressors, complete_cases(regressors, data, None))
    require_coefficients_for(regressors, data)
    return regressors.features(data)


def fingerprint(data: ChoiceData) -> str:
    """Mark the cases whose `market` and `first_stage` are those of one fit."""
    arrays = (
        np.ascontiguousarray(x)
        for x in (data.counts, data.market, data.first_stage)
        if x is not None
    )
    return hashlib.sha256(b"".join(x.tobytes() for x in arrays)).hexdigest()


def raw_design(regressors: Regressors, data: ChoiceData, households: bool = False) -> Design:
    arrays: tuple[Any, ...] = (
        np.zeros(len(data), np.int32) if data.choice is None else data.choice.astype(np.int32),
        checked_features(regressors, data),
        np.ones(len(data), bool),
        None if data.available is None else np.ascontiguousarray(data.available.T),
        np.eye(regressors.layout.coefficients),
    )
    extras: dict[str, Any] = {"weight": case_weights(data), "origin": origin_of(regressors)}
    extras["runner_up"] = data.runner_up
    if data.ranks is not None:
        extras["ranks"] = np.ascontiguousarray(data.ranks.T)
    if data.first_stage is not None:
        extras["control"] = (data.first_stage[:, :-1] - data.first_stage[:, -1:]).T
    if data.market is not None and data.group is not None:
        group, none = data.group[np.unique(data.market, return_index=True)[1]], np.zeros(0)
        extras |= {
            "household": data.market,
            "markets": Markets(*map(host, (group, none, none, none))),
        }
    elif households:
        extras["household"] = number = ids.households(data)[0]
        if regressors.demographics:
            extras["traits"] = traits_of(regressors, data)[
                :, np.unique(number, return_index=True)[1]
            ]
        if data.weights is not None:
            means = np.bincount(number, data.weights) / np.bincount(number)
            extras["household_weight"] = np.where(means > 0, means, means.mean()) / means.mean()
            units = 1 if data.counts is None else data.counts
            extras["weight"] = units * data.weights / means.mean()
    return Design(*arrays, layout=regressors.layout, **extras)  # type: ignore[misc]


def _with_histories(formula: Formula, data: ChoiceData) -> ChoiceData:
    """A case that is dropped after this still counts in its household's history."""
    data = histories.with_histories(formula, data)
    if not (first := histories.is_conditioned_on(formula, data)).any():
        return data
    if first.all():
        raise InputError("first() leaves no case to fit, since no household shopped twice.")
    return replace(data.take(~first), _recipe=data._recipe | {"conditioned_on": int(first.sum())})


@resolving_once()
def prepare_data(
    data: ChoiceData,
    formula: str,
    drop_missing: bool = False,
    keep: Sequence[str] = (),
    random: Random = None,
    correlated: bool = True,
    classes: int | None = None,
    shocks: bool | str = False,
    instruments: Instruments = None,
    demographics: str | None = None,
) -> Prepared:
    """Check everything that can be checked before sampling. `keep` names further variables."""
    require_data(data)
    parsed = parse_formula(formula)
    traits = () if demographics is None else as_individual(demographics).variables
    wanted = *parsed.variables, *keep, *traits
    used = {labels.find("variable", name, data.variables) for name in wanted}
    refuse_outcomes(data, used - set(keep))
    refuse_attributes(data, used - set(keep))
    data = replace(data, market=None, group=None, first_stage=None)  # another fit's
    more = [shocks] if isinstance(shocks, str) else []
    if isinstance(instruments, Mapping):
        texts = map(as_formula, instruments.values())
        more += [name for text in texts for name in parse_formula(text).variables]
    helpers = {labels.find("variable", name, data.variables) for name in more} - used
    whole, data = (
        data,
        replace(
            data,
            varying={name: x for name, x in data.varying.items() if name in used | helpers},
            individual={name: x for name, x in data.individual.items() if name in used | helpers},
            _recipe=data._recipe
            | {
                "value_labels": {
                    x: y for x, y in data._recipe.get("value_labels", {}).items() if x in used
                }
            },
        ),
    )
    data, drop = (
        _with_histories(parsed, data),
        drop_missing or data._recipe.get("drop_missing", False),
    )
    if demographics is not None:
        data = with_demographics(demographics, data, drop, bool(random or classes))
    regressors = Regressors.learn(parsed, data)
    if len(complete := complete_cases(regressors, data, drop)) < len(data):
        data, regressors = complete, Regressors.learn(parsed, complete)
    for doubt in (doubted := doubts(regressors, data)):
        warn(doubt)
    data = replace(data, _recipe=data._recipe | {"doubts": doubted})
    warn_of_zero_rows(whole, used - set(keep))
    regressors = with_origins(regressors, data)
    if instruments is not None:
        stage = learn_first_stage(instruments, regressors, data)
        regressors = replace(regressors, first_stage=stage.to_json())
        data = replace(data, first_stage=stage.columns(regressors, data))
    if shocks is not False and shocks is not None:
        data = with_markets(data, shocks)
    elif data._recipe.get("exact"):
        raise InputError(
            "Shares with no market size are exact, so only demand shocks can explain why they miss "
            "a model's. Fit with shocks=True, or read them with market_size=."
        )
    data = replace(
        data,
        varying={name: x for name, x in data.varying.items() if name in used},
        individual={name: x for name, x in data.individual.items() if name in used},
    )
    if data.market is not None or data.first_stage is not None:
        marks = {"fitted": fingerprint(data), "optional": sorted(helpers)}
        data = replace(data, _recipe=data._recipe | marks)
    terms = read_random(random, correlated, regressors, data)
    data = data if classes is None else with_households(data, classes)
    if demographics is not None:
        regressors = replace(
            regressors, demographics=Demographics.learn(demographics, data)._asdict()
        )
    design = raw_design(regressors, data, terms is not None or classes is not None)
    require_variation(regressors, data)
    warn_of_lacking(regressors, data)
    warn_of_coded_amounts(regressors, data)
    check_identification(data, regressors, np.asarray(design.features))
    return Prepared(data, regressors, design, terms)
