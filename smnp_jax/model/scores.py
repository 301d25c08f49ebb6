"""The cases' log probabilities and their gradients, under either covariance.

Gradients are in the *inputs*: β, and then the covariance's entries or the factors', as one vector.
One case's own gradient is its *score*.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from smnp_jax.model.design import HIGHEST
from smnp_jax.model.factors import FactorCoordinates, Factors
from smnp_jax.model.integration import ghk
from smnp_jax.model.integration.constraints import Event, pull_back, tightest_first, whiten
from smnp_jax.model.integration.factor_likelihood import log_probability_and_scores
from smnp_jax.model.integration.lattice import Lattice
from smnp_jax.model.specification import Position, Specification

Inputs = Float[Array, " P"]


class Cases(NamedTuple):
    """`order` is that of each case's constraints. Factors need none."""

    features: Float[Array, "M n"]
    event: Event
    order: Int[Array, "K n"] | None = None


def inputs_at(specification: Specification, position: Position) -> Inputs:
    if isinstance(coordinates := specification.coordinates, FactorCoordinates):
        beta, errors = coordinates.factors(position)
        return jnp.concatenate([beta, *(x.ravel() for x in errors)])
    theta = coordinates.parameters(position)[0]
    lower = np.tril_indices(specification.constraints)
    return jnp.concatenate([theta.beta, specification.covariance(theta)[lower]])


def lattice_dimension(specification: Specification) -> int:
    if specification.factors:
        return specification.factors + specification.skewed + 1
    return specification.constraints - 1


def _mean(specification: Specification, inputs: Inputs, cases: Cases) -> Float[Array, "J n"]:
    coefficient, feature = specification.layout.by_row
    beta = jnp.append(inputs[: specification.layout.coefficients], 0)
    return (beta[coefficient][..., None] * cases.features[feature]).sum(axis=0)


def _covariance(specification: Specification, inputs: Inputs) -> Float[Array, "K K"]:
    row, column = np.tril_indices(specification.constraints)
    index = np.zeros((specification.constraints,) * 2, int)
    index[row, column] = index[column, row] = np.arange(len(row))
    return inputs[specification.layout.coefficients + index]


def best_order(specification: Specification, inputs: Inputs, cases: Cases) -> Int[Array, "K n"]:
    mean = _mean(specification, inputs, cases)
    return tightest_first(mean, _covariance(specification, inputs), cases.event)


def logs_and_gradient(
    specification: Specification,
    inputs: Inputs,
    cases: Cases,
    shift: Float[Array, "d n"],
    rule: Lattice,
    weight: Float[Array, " n"] | None = None,
) -> tuple[Float[Array, " n"], Float[Array, "P n"] | Inputs]:
    """Return each case's log probability, and the scores or, given `weight`, their weighted sum."""

    def summed(x: Array) -> Array:
        return x if weight is None else (x * weight).sum(axis=-1)

    layout, mean = specification.layout, _mean(specification, inputs, cases)
    if specification.factors:
        size, rest = layout.dimension + 1, inputs[layout.coefficients :]
        errors = Factors(rest[: -2 * size].reshape(size, -1), rest[-2 * size : -size], rest[-size:])
        logs, by_mean, by_errors = log_probability_and_scores(
            jnp.pad(mean, ((0, 1), (0, 0))), errors, specification.skewed, cases.event, shift, rule
        )
        by_rest = jnp.concatenate([summed(x.reshape(-1, len(logs))) for x in by_errors])
    else:
        assert cases.order is not None
        whitened = whiten(mean, _covariance(specification, inputs), cases.event, cases.order)
        logs, gradient = ghk.log_orthant_and_gradient(whitened.system, shift, rule)
        logs += math.log(2) * specification.skewed
        by_mean, lefts, rights = pull_back(whitened, gradient)
        pairs = zip(lefts, rights, strict=True)
        full = jnp.asarray(
            sum(x[:, None] * y for x, y in pairs)
            if weight is None
            else sum(jnp.matmul(x * weight, y.T, precision=HIGHEST) for x, y in pairs)
        )
        row, column = np.tril_indices(specification.constraints)
        by_rest = jnp.where(
            row != column, (full[row, column] + full[column, row]).T, full[row, row].T
        ).T
    coefficient, feature = layout.by_row
    by_entry = summed(by_mean[: layout.dimension] * cases.features[feature])
    by_beta = jnp.zeros((layout.coefficients + 1, *by_entry.shape[2:]), logs.dtype)
    return logs, jnp.concatenate([by_beta.at[coefficient].add(by_entry)[:-1], by_rest])
