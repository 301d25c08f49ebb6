"""Each case's log probability with its own gradient, its *score*, under either covariance.

Scores are in the *inputs*: β, and then the covariance's entries or the factors', as one vector.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smnp_jax.model.design import HIGHEST
from smnp_jax.model.factors import FactorCoordinates, Factors
from smnp_jax.model.integration import ghk
from smnp_jax.model.integration.constraints import Event, pull_back, tightest_first, whiten
from smnp_jax.model.integration.factor_likelihood import log_probability_and_scores
from smnp_jax.model.integration.lattice import Lattice
from smnp_jax.model.specification import Position, Specification


def inputs_at(specification: Specification, position: Position) -> Float[Array, " P"]:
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


def case_scores(
    specification: Specification,
    inputs: Float[Array, " P"],
    features: Float[Array, "M n"],
    event: Event,
    shift: Float[Array, "d n"],
    rule: Lattice,
) -> tuple[Float[Array, " n"], Float[Array, "P n"]]:
    layout, size = specification.layout, specification.layout.dimension + 1
    beta, rest = inputs[: layout.coefficients], inputs[layout.coefficients :]
    mean = jnp.matmul(layout.loading(beta), features, precision=HIGHEST)
    if specification.factors:
        errors = Factors(rest[: -2 * size].reshape(size, -1), rest[-2 * size : -size], rest[-size:])
        logs, by_mean, by_errors = log_probability_and_scores(
            jnp.pad(mean, ((0, 1), (0, 0))), errors, specification.skewed, event, shift, rule
        )
        by_rest = jnp.concatenate([x.reshape(-1, len(logs)) for x in by_errors])
    else:
        row, column = np.tril_indices(specification.constraints)
        index = np.zeros((specification.constraints,) * 2, int)
        index[row, column] = index[column, row] = np.arange(len(row))
        whitened = whiten(mean, rest[index], event, tightest_first(mean, rest[index], event))
        logs, gradient = ghk.log_orthant_and_gradient(whitened.system, shift, rule)
        logs += math.log(2) * specification.skewed
        by_mean, lefts, rights = pull_back(whitened, gradient)
        full = jnp.asarray(sum(x[:, None] * y for x, y in zip(lefts, rights, strict=True)))
        by_rest = full[row, column] + full[column, row] * (row != column)[:, None]
    row, coefficient, feature = layout.entries
    by_beta = jnp.zeros((layout.coefficients, len(logs)), logs.dtype)
    by_beta = by_beta.at[coefficient].add(by_mean[row] * features[feature])
    return logs, jnp.concatenate([by_beta, by_rest])
