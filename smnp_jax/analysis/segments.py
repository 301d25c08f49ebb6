"""The classes of a fit: their sizes, their coefficients, and who is in which."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from smnp_jax.analysis import intervals
from smnp_jax.analysis.integration import parts
from smnp_jax.analysis.integration.sample import sample_of
from smnp_jax.data.choices import ids
from smnp_jax.errors import InputError
from smnp_jax.inference.captions import HeadedTable
from smnp_jax.inference.estimate import Estimate, model_of
from smnp_jax.inference.settings import Settings
from smnp_jax.model.draws import ClassDraw, Draws, HouseholdDraw
from smnp_jax.model.small import host
from smnp_jax.model.tastes.classes import Segmented
from smnp_jax.model.tastes.common import Tastes
from smnp_jax.model.tastes.normal import RandomTerms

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


def _log_joint(fit: Estimate) -> Float[np.ndarray, "S C H"]:
    sample, terms = sample_of(fit, None, own=True), model_of(fit).specification.random
    assert sample.own is not None
    assert sample.classes is not None
    if terms is None:
        return sample.own.astype(float)
    shares, beta, covariance = map(np.asarray, sample.classes)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    offsets = (beta - sample.beta[:, None])[..., terms.places, None]
    squares = [
        ((whiten[:, c] @ (sample.own - offsets[:, c])) ** 2).sum(axis=1)
        for c in range(shares.shape[1])
    ]
    return (np.log(shares) + np.linalg.slogdet(whiten)[1])[..., None] - 0.5 * np.stack(squares, 1)


def class_membership(fit: Estimate) -> pd.DataFrame:
    """Return the probability that each fitted household is in each class."""
    numbers = _classes(fit)[2]
    membership = special.softmax(_log_joint(fit), axis=1).mean(axis=0)
    return pd.DataFrame(membership.T, ids.households(fit.data)[1], numbers)


def household_log_likelihood(fit: Estimate) -> Float[np.ndarray, "S H"]:
    """Return that of each household's cases together, times any survey weight."""
    logs, number = special.logsumexp(_log_joint(fit), axis=1), ids.households(fit.data)[0]
    if fit.data.weights is None:
        return logs
    weights = np.bincount(number, fit.data.weights) / np.bincount(number)
    return logs * weights / weights.mean()


def one_class(fit: Estimate, number: int) -> tuple[Settings, Draws]:
    """Return the model and the draws of one class's population."""
    (tastes, _, numbers), model = _classes(fit), model_of(fit)
    if isinstance(number, bool) or number not in numbers:
        raise InputError(
            f"The classes are numbered 1 to {tastes.count}, and there is no {number!r}."
        )
    sample, shape = (
        parts.of_class(sample_of(fit, None), number - 1),
        model.draws.theta.beta.shape[:2],
    )
    plain, own = Tastes(money=tastes.money), None
    if isinstance(tastes, RandomTerms) and sample.covariance is not None:
        plain = RandomTerms(**{x: y for x, y in vars(tastes).items() if x != "count"})
        covariance = sample.covariance.reshape(*shape, tastes.size, tastes.size)
        own = HouseholdDraw(host(covariance), host(np.zeros((*shape, tastes.size, 0))))
    theta = model.draws.theta._replace(beta=host(sample.beta.reshape(*shape, -1)))
    settings = replace(model.settings, specification=replace(model.specification, tastes=plain))
    return settings, model.draws._replace(theta=theta, households=own, classes=None)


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
