"""The integral that serves any covariance: GHK, which takes a case's inequalities in turn."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from smnp_jax.model.draws import Draws
from smnp_jax.model.error_terms.base import (
    Errors,
    ErrorTerms,
    Inputs,
    Integral,
    Mean,
    Order,
    Position,
    Shift,
)
from smnp_jax.model.error_terms.normal import NormalErrors
from smnp_jax.model.integration import ghk, stacked
from smnp_jax.model.integration.constraints import Adjoint, pull_back, tightest_first, whiten
from smnp_jax.model.integration.lattice import SLOPES, Lattice, Wanted
from smnp_jax.model.integration.ties import Ranking
from smnp_jax.model.observations import Event
from smnp_jax.model.parameters import joint_covariance
from smnp_jax.model.small import host, picked, product

# The most inequalities that are written out. At 20 they take 20 s to compile, and at 40 over a
# minute. Loops take 4 s, and on 31 points run 1.4 times as long at 20, but no longer at 24.
_MOST_UNROLLED = 20
# With ties there is no quicker integral to lose, so only the loops' overhead counts. With 4
# inequalities among 20 alternatives, it would add a half to a gradient's time.
_MOST_UNROLLED_TIED = 8
Sequential = TypeVar("Sequential", bound="SequentialErrors")


@dataclass(frozen=True)
class SequentialErrors(NormalErrors):
    """The inputs are the lower triangle of the covariance of (ε, -v)."""

    def _inputs(self, delta: Float[Array, " J"], sigma_u: Float[Array, "J J"]) -> Inputs:
        return self.inputs_at(sigma_u + jnp.outer(delta, delta), delta)

    def inputs_at(self, sigma: Float[Array, "J J"], delta: Float[Array, " J"] | None) -> Inputs:
        joint = joint_covariance(sigma, delta if self.skewed else None)
        return picked(joint.ravel(), np.flatnonzero(np.tri(len(joint))))

    @property
    def lattice_dimension(self) -> int:
        return self.constraints - 1

    @property
    def ordered(self) -> int:
        return self.constraints

    def blank_order(self, cases: int, dtype: DTypeLike) -> Order:
        return host(np.zeros((self.constraints, cases), np.int8))

    @property
    def entries(self) -> int:
        return self.constraints * self._variables

    @property
    def _variables(self) -> int:
        return self.layout.dimension + self.skewed

    @property
    def _triangle(self) -> tuple[np.ndarray, np.ndarray]:
        return np.tril_indices(self._variables)

    def _covariance(self, inputs: Inputs) -> Float[Array, "K K"]:
        row, column = self._triangle
        index = np.zeros((self._variables,) * 2, int)
        index[row, column] = index[column, row] = np.arange(len(row))
        return inputs[index]

    def order(self, mean: Mean, inputs: Inputs, event: Event) -> Order:
        slots = event.slots(self.constraints, self.skewed)
        if self.tied:
            return slots.astype(jnp.int8)
        return tightest_first(mean, self._covariance(inputs), event, slots)

    def integrate(
        self,
        mean: Mean,
        inputs: Inputs,
        event: Event,
        order: Order,
        shift: Shift,
        rule: Lattice,
        weight: Float[Array, " n"] | None = None,
        wanted: Wanted = SLOPES,
    ) -> Integral:
        # With ties, every utility is taken less the first.
        linear = event._replace(ranks=None) if self.tied else event
        given = mean, self._covariance(inputs), linear, order
        tiers = event.tiers(order) if self.tied else None
        if self.constraints > (_MOST_UNROLLED_TIED if self.tied else _MOST_UNROLLED):
            system = stacked.whiten(*given)
            ranking = Ranking(system, tiers, self.skewed, unroll=False)
            logs, adjoint, point = ranking.log_probability(shift, rule, wanted)
            by_mean, full = stacked.pull_back(system, adjoint, weight)
        else:
            whitened = whiten(*given)
            gradient: ghk.System | Adjoint
            if self.tied:
                ranking = Ranking(stacked.Stacked.of(whitened), tiers, self.skewed, unroll=True)
                logs, gradient, point = ranking.log_probability(shift, rule, wanted)
            else:
                logs, gradient, point = ghk.orthant(whitened.system, shift, rule, wanted)
            by_mean, lefts, rights = pull_back(whitened, gradient)
            full = jnp.asarray(sum(x[:, None] * y for x, y in zip(lefts, rights, strict=True)))
            if weight is not None:  # a product with a vector is quicker than K of two thin matrices
                full = product(full, weight)
        row, column = self._triangle
        folded = jnp.where(
            row != column, (full[row, column] + full[column, row]).T, full[row, row].T
        )
        return Integral(logs + math.log(2) * self.skewed, by_mean[: len(mean)], folded.T, point)

    def inputs_of(self, draws: Draws) -> Float[np.ndarray, "S P"]:
        joint = np.pad(self.scale_matrices(draws), ((0, 0), (0, 1), (0, 1)), constant_values=1)
        joint[:, -1, :-1] = -draws.theta.delta
        return joint[:, *self._triangle]


@cache
def restated(integral: type[Sequential], kind: type[ErrorTerms]) -> type[Sequential]:
    """Return the class that has one's integral, and the other's coordinates, prior and names."""

    def at(self: SequentialErrors, position: Position) -> Errors:
        errors = kind.at(self, position)
        return errors._replace(inputs=self._inputs(errors.delta, errors.sigma_u))

    recipe = integral, vars(kind).get("_recipe", kind)
    members = {"at": at, "most_exact": ErrorTerms.most_exact, "__module__": __name__}
    # A compiled program is kept only if it can be pickled, and no module holds this class.
    members |= {"_recipe": recipe, "__reduce__": lambda self: (_remade, (recipe, vars(self)))}
    name = integral.__name__.removesuffix("Errors") + kind.__name__
    return dataclass(frozen=True)(type(name, (integral, kind), members))


def _kind_of(recipe: Any) -> Any:
    return restated(recipe[0], _kind_of(recipe[1])) if isinstance(recipe, tuple) else recipe


def _remade(recipe: Any, fields: dict[str, Any]) -> Any:
    return _kind_of(recipe)(**fields)


def in_turn(errors: ErrorTerms) -> ErrorTerms:
    """Return any kind of errors with this integral in place of its own."""
    if isinstance(errors, SequentialErrors):
        return errors
    return restated(SequentialErrors, type(errors))(**vars(errors))
