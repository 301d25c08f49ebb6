"""A population as a mixture of plain ones, each of which the integrals take as it is.

Classes are such a mixture. A demand shock or a first stage's residual is either known for a row, or
else is one more normal error.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import log_softmax

from smnp_jax.analysis.integration.rows import Rows
from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.model.small import host


class Part(NamedTuple):
    """A plain sample, and its weight in the rows at some `places`."""

    sample: Sample
    rows: Rows
    places: Int[np.ndarray, " n"]
    log_weight: Float[np.ndarray, "S #n"]


def is_plain(sample: Sample) -> bool:
    return sample.plain or all(x is None for x in (sample.classes, sample.shocks, sample.control))


def of_class(sample: Sample, number: int) -> Sample:
    """Return the population of one class."""
    assert sample.classes is not None
    _, beta, covariance = (np.asarray(x)[:, number] for x in sample.classes)
    if (random := sample.covariance is not None) and sample.origin is not None:
        beta = sample.beta + (beta - sample.beta) @ sample.origin.units.T
    theta, spread = sample.theta._replace(beta=host(beta)), covariance if random else None
    return replace(sample, theta=theta, covariance=spread, own=None, classes=None)


def _widened(sample: Sample, shocks: bool, residual: bool) -> Sample:
    """Add the shocks, or the first stage's residual, to the errors. An entrant always has both."""
    size = sample.delta.shape[1] + 1
    own, rest = np.zeros((2, len(sample), size))
    if sample.shocks is not None:
        own += sum(np.square(x) for x in sample.shocks)
    if (control := sample.specification.control) and sample.control is not None:
        rest += control.variances(sample.control, size)
    new = np.isin(np.arange(size), sample.specification.entrants)
    noise = own * (shocks | new) + rest * (residual | new)
    if new.any() and sample.shocks is not None and not shocks:
        # A market shows only differences, which leave the level of its shocks in doubt.
        noise += new / (1 / (own + rest)[:, ~new]).sum(axis=1, keepdims=True)
    if not noise.any():
        return sample
    factors = sample.factors and sample.factors._replace(
        sd=host(np.sqrt(sample.factors.sd**2 + noise))
    )
    return replace(sample, factors=factors, noise=noise)


def parts(sample: Sample, rows: Rows) -> Iterator[Part]:
    every, sure = np.arange(len(rows.turn)), np.zeros((len(sample), 1))
    if is_plain(sample):
        yield Part(sample, rows, every, sure)
        return
    structure, known, sample = (
        sample.specification,
        rows.household >= 0,
        replace(sample, plain=True),
    )
    settled = known & (
        structure.shocks is not None or (sample.classes is not None and not structure.classes)
    )
    if settled.any():
        yield Part(_widened(sample, False, False), rows.take(settled), every[settled], sure)
    if not len(rest := every[~settled]):
        return
    rows = rows.take(rest)
    if sample.classes is None:
        yield Part(_widened(sample, True, not len(rows.stage)), rows, rest, sure)
        return
    weights = np.log(sample.classes.shares)[..., None]
    if sample.own is not None and (rows.household >= 0).any():
        own = log_softmax(sample.own[..., rows.household].astype(float), axis=1)
        weights = np.where(rows.household >= 0, own, weights)
    strangers = rows._replace(household=np.full(len(rest), -1))
    for number in range(weights.shape[1]):
        yield Part(of_class(sample, number), strangers, rest, weights[:, number])


def mixed_logs(
    sample: Sample, rows: Rows, logs: Callable[[Part], Float[np.ndarray, "S *shape n"]]
) -> Float[np.ndarray, "S *shape n"]:
    """Return the logarithm of the mixture of some probabilities."""
    total = None
    for part in parts(sample, rows):
        own = logs(part)
        if is_plain(sample):
            return own
        total = np.full((*own.shape[:-1], len(rows.turn)), -np.inf) if total is None else total
        own = own + np.expand_dims(part.log_weight, tuple(range(1, own.ndim - 1)))
        total[..., part.places] = np.logaddexp(total[..., part.places], own)
    return np.asarray(total)
