"""The argument `demographics`: household variables, as the tastes take them.

Those are the *traits*: the variables' columns, centred and whitened over the fitted households. So
neither units nor reference levels change the prior.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from smnp_jax.data import labels
from smnp_jax.data.choices import ids
from smnp_jax.data.choices.cases import Cases, Data
from smnp_jax.data.design.formula import Formula, parse_formula
from smnp_jax.data.design.regressors import Regressors
from smnp_jax.data.design.validation import complete_cases
from smnp_jax.errors import InputError, listing

_HOUSEHOLDS_EACH = 3  # the fewest for each column, below which a regression says nothing
_COLLINEAR = 1e-10  # the least eigenvalue of the columns' correlations


def as_individual(text: str) -> Formula:
    if not isinstance(text, str) or not text.strip() or "|" in text or "~" in text:
        raise InputError(f'demographics must be terms, as in "log(income) + size", not {text!r}.')
    formula = parse_formula(f"0 | {text}")
    if formula.states or not (formula.intercept and formula.variables):
        raise InputError("demographics takes only household variables, with no 0, 1 or history.")
    return formula


def with_demographics(text: str, data: Data, drop: bool, varied: bool) -> Data:
    """Refuse what is no household variable, and refuse or drop the cases that lack one."""
    if not varied or data.panel is None:
        raise InputError(
            "demographics= shifts random coefficients or the odds of classes. Read the data with "
            "panel=, and add random= or classes=. Otherwise use the formula, as in "
            '"price | income".'
        )
    formula = as_individual(text)
    if varying := [x for x in formula.variables if labels.match(x, data.varying)]:
        raise InputError(
            f"{listing(varying)} differs between alternatives, so it is no demographic."
        )
    data = complete_cases(Regressors.learn(formula, data), data, drop)
    regressors, (number, names) = Regressors.learn(formula, data), ids.households(data)
    for column, values in zip(regressors.columns, regressors.values(data), strict=True):
        low, high = pd.Series(values[:, 0]).groupby(number).agg(["min", "max"]).to_numpy().T
        if (changes := ~np.isclose(low, high, rtol=1e-6, atol=1e-6)).any():
            raise InputError(
                f"{column.label!r} changes within household {listing(names[changes].tolist())}, so "
                "it is no demographic. Give each household one value, such as its mean, or put it "
                'in the formula, as in "price + price:income".'
            )
    return data


class Demographics(NamedTuple):
    """`whiten` times the columns less their `centre` gives the traits."""

    text: str
    levels: dict[str, list[str]]
    moments: dict[str, Any]
    names: list[str]
    centre: list[float]
    whiten: list[list[float]]

    @classmethod
    def learn(cls, text: str, data: Cases) -> "Demographics":
        learned, number = Regressors.learn(as_individual(text), data), ids.households(data)[0]
        first, names = np.unique(number, return_index=True)[1], [x.label for x in learned.columns]
        columns = np.array([x[first, 0] for x in learned.values(data)])
        if len(first) < _HOUSEHOLDS_EACH * len(names):
            raise InputError(
                f"demographics has {len(names):,} columns for {len(first):,} households. Use fewer."
            )
        weights = (
            None
            if data.weights is None
            else np.bincount(number, data.weights) / np.bincount(number)
        )
        covariance = np.atleast_2d(np.cov(columns, aweights=weights, ddof=0))
        sd = np.where(np.ptp(columns, axis=1) > 0, np.sqrt(np.diag(covariance)), np.inf)
        values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
        if not values[0] > _COLLINEAR:
            involved = np.array(names, object)[np.abs(vectors[:, 0]) > 1e-4]
            raise InputError(
                f"Over the households, {listing(involved)} in demographics is constant or "
                "collinear. Drop one."
            )
        whiten, centre = vectors / np.sqrt(values) @ vectors.T / sd, np.average(columns, 1, weights)
        return cls(text, learned.levels, learned.moments, names, centre.tolist(), whiten.tolist())

    def regressors(self, data: Cases) -> Regressors:
        return Regressors(as_individual(self.text), data.alternatives, self.levels, self.moments)


def demographic_regressors(regressors: Regressors, data: Cases) -> Regressors | None:
    stored = regressors.demographics
    return Demographics(**stored).regressors(data) if stored else None


def traits_of(regressors: Regressors, data: Cases) -> Float[np.ndarray, "Q N"]:
    """They are NaN for a household whose variables are all unknown."""
    if not regressors.demographics:
        return np.zeros((0, len(data)))
    own = Demographics(**regressors.demographics)
    found, learned = np.full((len(own.names), len(data)), np.nan), own.regressors(data)
    given = (
        data.individual[labels.find("variable", x, data.individual)]
        for x in learned.formula.variables
    )
    if (known := np.any([labels.encode(x, []) != labels.MISSING for x in given], axis=0)).any():
        some = complete_cases(learned, data if known.all() else data.take(known), None)
        found[:, known] = [x[:, 0] for x in learned.values(some)]
    return own.whiten @ (found - np.array(own.centre)[:, None])


def with_known_demographics(regressors: Regressors, data: Data, fitted: Cases) -> Data:
    """Add the columns that new data lack: a fitted household's own values, and otherwise blanks."""
    if (learned := demographic_regressors(regressors, fitted)) is None:
        return data
    names = [labels.find("variable", x, fitted.variables) for x in learned.formula.variables]
    whose, first = (
        ids.among(data, fitted),
        np.unique(ids.households(fitted)[0], return_index=True)[1],
    )
    added = {
        name: np.where(whose < 0, "" if values.dtype == object else np.nan, values[first[whose]])
        for name, values in fitted.individual.items()
        if name in names and not labels.match(name, data.variables)
    }
    return replace(data, individual=data.individual | added) if added else data
