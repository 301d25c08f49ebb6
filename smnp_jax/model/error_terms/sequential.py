"""The integral that serves any covariance: GHK, which takes a case's inequalities in turn."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from smnp_jax.model.design import HIGHEST
from smnp_jax.model.draws import Factors
from smnp_jax.model.error_terms.base import (
    ErrorTerms,
    Inputs,
    Integral,
    Mean,
    Order,
    Shift,
)
from smnp_jax.model.integration import ghk
from smnp_jax.model.integration.constraints import pull_back, tightest_first, whiten
from smnp_jax.model.integration.lattice import Lattice
from smnp_jax.model.observations import Event
from smnp_jax.model.parameters import (
    Parameters,
    joint_covariance,
    scale_matrices,
)


@dataclass(frozen=True)
class SequentialErrors(ErrorTerms):
    """The inputs are the lower triangle of the covariance of (ε, -v)."""

    def _inputs(self, delta: Float[Array, " J"], sigma_u: Float[Array, "J J"]) -> Inputs:
        sigma = sigma_u + jnp.outer(delta, delta)
        return joint_covariance(sigma, delta if self.skewed else None)[self._triangle]

    @property
    def lattice_dimension(self) -> int:
        return self.constraints - 1

    @property
    def ordered(self) -> int:
        return self.constraints

    def blank_order(self, cases: int, dtype: DTypeLike) -> Order:
        return jnp.zeros((self.constraints, cases), jnp.int8)

    @property
    def entries(self) -> int:
        return self.constraints**2

    @property
    def _triangle(self) -> tuple[np.ndarray, np.ndarray]:
        return np.tril_indices(self.constraints)

    def _covariance(self, inputs: Inputs) -> Float[Array, "K K"]:
        row, column = self._triangle
        index = np.zeros((self.constraints,) * 2, int)
        index[row, column] = index[column, row] = np.arange(len(row))
        return inputs[index]

    def order(self, mean: Mean, inputs: Inputs, event: Event) -> Order:
        return tightest_first(mean, self._covariance(inputs), event)

    def integrate(
        self,
        mean: Mean,
        inputs: Inputs,
        event: Event,
        order: Order,
        shift: Shift,
        rule: Lattice,
        weight: Float[Array, " n"] | None = None,
    ) -> Integral:
        whitened = whiten(mean, self._covariance(inputs), event, order)
        logs, gradient = ghk.log_orthant_and_gradient(whitened.system, shift, rule)
        by_mean, lefts, rights = pull_back(whitened, gradient)
        pairs = zip(lefts, rights, strict=True)
        full = jnp.asarray(
            sum(x[:, None] * y for x, y in pairs)
            if weight is None
            else sum(jnp.matmul(x * weight, y.T, precision=HIGHEST) for x, y in pairs)
        )
        row, column = self._triangle
        folded = jnp.where(
            row != column, (full[row, column] + full[column, row]).T, full[row, row].T
        )
        return Integral(logs + math.log(2) * self.skewed, by_mean[: len(mean)], folded.T)

    def select(
        self,
        key: PRNGKeyArray,
        mean: Mean,
        inputs: Inputs,
        event: Event,
        order: Order,
        shift: Shift,
        rule: Lattice,
    ) -> tuple[Float[Array, " n"], Shift]:
        system = whiten(mean, self._covariance(inputs), event, order).system
        logs, point = ghk.select_point(key, system, shift, rule)
        return logs + math.log(2) * self.skewed, point

    def inputs_of(self, theta: Parameters, factors: Factors | None) -> Float[np.ndarray, "S P"]:
        joint = np.pad(scale_matrices(theta), ((0, 0), (0, 1), (0, 1)), constant_values=1)
        joint[:, -1, :-1] = -np.asarray(theta.delta)
        return joint[:, *self._triangle]
