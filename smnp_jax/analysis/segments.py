"""The classes of a fit: their sizes, their coefficients, and who is in which."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from smnp_jax.analysis import intervals
from smnp_jax.analysis.integration.sample import sample_of
from smnp_jax.data.choices import ids
from smnp_jax.data.design.demographics import traits_of
from smnp_jax.data.design.origins import origin_of
from smnp_jax.errors import InputError
from smnp_jax.inference.captions import HeadedTable
from smnp_jax.inference.estimate import Estimate, model_of
from smnp_jax.inference.settings import Settings
from smnp_jax.model.draws import ClassDraw, Draws
from smnp_jax.model.small import host
from smnp_jax.model.tastes.classes import Segmented

_FEWEST = 3  # households. A class that may well have fewer is no segment.
_LEVEL = 0.01  # two classes differ if chance would part them this seldom


def _classes(fit: Estimate) -> tuple[Segmented, ClassDraw, pd.Index]:
    tastes, draws = model_of(fit).specification.tastes, model_of(fit).draws
    if not isinstance(tastes, Segmented) or draws.classes is None:
        raise InputError("This fit has no classes. Fit with classes=2 or more.")
    flat = ClassDraw(*(host(np.concatenate(np.asarray(x))) for x in draws.classes))
    return tastes, flat, pd.RangeIndex(1, tastes.count + 1, name="class")


def _headed(fit: Estimate, table: pd.DataFrame) -> pd.DataFrame:
    lines = cautions(fit)
    return HeadedTable.of(table, "\n".join(lines)) if lines else table


def class_shares(fit: Estimate, *, interval: float = 0.95) -> pd.DataFrame:
    """Return each class's share of the population, largest first."""
    _, classes, numbers = _classes(fit)
    summary = intervals.summarise(np.asarray(classes.shares), interval).T
    return _headed(fit, pd.DataFrame(summary, numbers, list(intervals.STATISTICS)))


def class_coefficients(fit: Estimate, *, interval: float = 0.95) -> pd.DataFrame:
    """Return the coefficients that differ between classes, and any sds within each.

    ["mean"], ["lower"] and ["upper"] are each coefficients by classes.
    """
    (tastes, _, numbers), model = _classes(fit), model_of(fit)
    names = intervals.named("coefficient", tastes.distinct_names(model.regressors.coefficients))
    draws = np.concatenate(tastes.distinct(model.draws)).mT
    return _headed(fit, intervals.table(draws, interval, names, numbers))


def class_membership(fit: Estimate) -> pd.DataFrame:
    """Return the probability that each fitted household is in each class."""
    tastes, _, numbers = _classes(fit)
    first = np.unique(ids.households(fit.data)[0], return_index=True)[1]
    traits = traits_of(model_of(fit).regressors, fit.data.take(first))
    joint = tastes.log_joint(sample_of(fit, None, own=True).drawn, traits)
    membership = special.softmax(joint, axis=1).mean(axis=0)
    return pd.DataFrame(membership.T, ids.households(fit.data)[1], numbers)


def one_class(fit: Estimate, number: int) -> tuple[Settings, Draws]:
    """Return the model and the draws of one class's population."""
    (tastes, _, numbers), model = _classes(fit), model_of(fit)
    if isinstance(number, bool) or number not in numbers:
        raise InputError(
            f"The classes are numbered 1 to {tastes.count}, and there is no {number!r}."
        )
    plain, draws = tastes.of_class(model.draws, number - 1, origin_of(model.regressors))
    return replace(model.settings, specification=replace(model.specification, tastes=plain)), draws


def cautions(fit: Estimate) -> list[str]:
    """Say if a class is all but empty, or cannot be told from another."""
    if (model := model_of(fit)).draws.classes is None:
        return []
    (tastes, classes, _), households = _classes(fit), model.specification.households or 0
    fewer = f"Use classes={tastes.count - 1}." if tastes.count > 2 else "Leave classes out."
    least = np.quantile(classes.shares, 0.025, axis=0) * households
    if (empty := np.flatnonzero(least < _FEWEST)).size:
        return [f"Class {empty[-1] + 1} may be all but empty. {fewer}"]
    values = np.concatenate(tastes.distinct(model.draws))
    for one, other in itertools.combinations(range(tastes.count), 2):
        gaps = values[:, one] - values[:, other]
        mean, covariance = gaps.mean(axis=0), np.atleast_2d(np.cov(gaps.T, ddof=0))
        if (
            covariance.any()
            and special.chdtrc(len(mean), mean @ np.linalg.pinv(covariance) @ mean) > _LEVEL
        ):
            return [f"Classes {one + 1} and {other + 1} cannot be told apart. {fewer}"]
    return []
