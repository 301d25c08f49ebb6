"""The integral of a few inequalities with any covariance, by Plackett's recursion.

It has no random shifts, so identical cases may be merged. The cases come in blocks that have one
event, and so share their inequalities' correlations: see `merging.py`. It is written with `flow`,
so that the host can measure its error afterwards without compiling.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from smnp_jax.model import flow
from smnp_jax.model.error_terms.base import ErrorTerms, Inputs, Integral, Mean, Order, Shift
from smnp_jax.model.error_terms.sequential import SequentialErrors, restated
from smnp_jax.model.integration import plackett, tails
from smnp_jax.model.integration.constraints import contrasts
from smnp_jax.model.integration.lattice import SLOPES, Lattice, Wanted
from smnp_jax.model.integration.plackett import LEAST_VARIANCE, Orthants
from smnp_jax.model.observations import Event

BLOCK = 16  # float32 numbers in a processor's widest register
_MOST_INEQUALITIES = 5  # a sixth would have ten times the terms
_FAR = 12.0  # the limit of an inequality that does not bind: Φ is one, and its slope nothing
# The recursion's error grows as a variable's variance given the others falls. It is under a sixth
# of the first figure over that variance, and never a third of the second. GHK checks any smaller
# probability, or an impossible case could pass for a merely unlikely one, and make a false optimum.
_TRUSTED, _ALWAYS_TRUSTED = 5e-6, 5e-3
# Where GHK only checks, the covariance is nearly singular, and GHK is usually the worse of the two.
# So it prevails only if their logs differ by this over its points, which is twice its own error.
_DISAGREEMENT = 16
_STEEPEST = 30.0  # the logarithm of a slope, so that an impossible case's is finite in float32
_LEAST_ENTRIES = 64  # which keeps tiles to 512 rows, since merged cases often fill no more


class Rule(NamedTuple):
    """The `nodes` at each level, and GHK's `points` for a probability under the `least`."""

    nodes: int
    points: int = 64
    least: float = 1e-4
    slopes: bool = True


class Blocks(NamedTuple):
    """Some cases, and what turns their utilities into their standardised inequalities."""

    problems: Orthants
    contrast: Float[Array, "K V B 1"]
    unexplained: Float[Array, "K B 1"]  # each variable's variance given the others

    def swapped(self) -> "Blocks":
        """Return the same probabilities, with the first two inequalities the other way round."""
        (limits, correlation), order = self.problems, np.r_[1, 0, 2 : len(self.contrast)]
        problems = Orthants(limits[order], correlation[order][:, order])
        return Blocks(problems, self.contrast[order], self.unexplained[order])

    def logs_and_slopes(
        self, rule: Rule, counting: Bool[Array | np.ndarray, " n"] | bool = True
    ) -> Float[Array, "1+K+pairs n"]:
        """Return each log probability, and any slopes in the limits and the correlations."""
        xp, problems = flow.namespace(self), self.problems
        value, *slopes = plackett.probabilities(problems, rule.nodes, rule.slopes)
        least = xp.clip(_TRUSTED / self.unexplained.min(axis=0), rule.least, _ALWAYS_TRUSTED)
        safe = xp.maximum(value, rule.least)
        found = xp.concatenate([xp.log(safe)[None], *(x / safe for x in slopes)])
        unlikely = (value < least).ravel() & counting
        return _with_tails(found.reshape(len(found), -1), unlikely, problems, rule)


def _unexplained(correlation: Float[Array, "K K B"]) -> Float[Array, "K B"]:
    """Sweep the matrix into minus its inverse."""
    xp, index = flow.namespace(correlation), np.arange(len(correlation))[:, None]

    def sweep(step: Any, matrix: Array) -> Array:
        own, pivot = index == step, xp.maximum(matrix[step, step], LEAST_VARIANCE)
        column = xp.where(own, -1, matrix[step])
        return xp.where(own | own[:, None], 0, matrix) - column[:, None] * column / pivot

    swept = flow.repeat(len(index), sweep, correlation)
    found = xp.abs(1 / (swept * (index == index[:, None])).sum(axis=1))
    return xp.where(found < 2, found, 0)  # rounding can leave a singular matrix with no number


def _with_tails(found: Array, unlikely: Bool[Array, " n"], problems: Orthants, rule: Rule) -> Array:
    """Give GHK's logarithm and slopes to the cases that are unlikely, one by one."""
    xp, limits = flow.namespace(found), problems.limits.reshape(len(problems.limits), -1)
    numbers = xp.where(unlikely, xp.arange(len(unlikely), dtype="int32"), -1)
    floor = math.log(rule.least) + 1e-5  # just above what a value that was too small was given

    def mend(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        found, case = carry
        block = case // problems.limits.shape[-1]
        own = Orthants(limits[:, case], problems.correlation[:, :, block, 0])
        logs = tails.log_probabilities(own, rule.points, rule.slopes)
        new = xp.concatenate([logs[:1], xp.exp(xp.minimum(logs[1:] - logs[0], _STEEPEST))])
        old = found[:, case]
        agreed = (old[0] > floor) & (xp.abs(old[0] - new[0]) < _DISAGREEMENT / rule.points)
        found = flow.put(found, (slice(None), case), xp.where(agreed, old, new))
        return found, xp.where(numbers < case, numbers, -1).max()

    return flow.repeat_while(lambda carry: carry[1] >= 0, mend, (found, numbers.max()))[0]


@dataclass(frozen=True)
class DeterministicErrors(SequentialErrors):
    nodes: int = field(default=0, kw_only=True)
    alike: int = field(default=BLOCK, kw_only=True)  # how many rows in turn have one event

    @property
    def lattice_dimension(self) -> int:
        return 0

    @property
    def ordered(self) -> int:
        return 0

    @property
    def block(self) -> int:
        return self.alike

    @property
    def entries(self) -> int:
        return max(plackett.terms(self.constraints, self.nodes), _LEAST_ENTRIES)

    def blank_order(self, cases: int, dtype: DTypeLike) -> Order:
        return ErrorTerms.blank_order(self, cases, dtype)

    def order(self, mean: Mean, inputs: Inputs, event: Event) -> Order:
        return ErrorTerms.order(self, mean, inputs, event)

    def blocks(self, mean: Mean, inputs: Inputs, event: Event) -> Blocks:
        """Put first the inequality that the others say least about, at every point anew."""
        xp, size = flow.namespace(mean), self.constraints
        event = jax.tree.map(lambda x: x[..., :: self.block], event)
        slots, eye = event.slots(size, self.skewed), np.eye(size, dtype=bool)[..., None]
        binding = xp.broadcast_to(event.binding(slots), slots.shape)
        contrast, joint = contrasts(len(mean), self._covariance(inputs), event, slots)
        scale = flow.kept(binding / xp.sqrt((joint * eye).sum(axis=1)))
        correlation = flow.kept(xp.where(eye, 1, joint * scale[:, None] * scale))
        unexplained = _unexplained(correlation)
        earlier = np.tri(size, k=-1, dtype=bool)[..., None]
        ahead = xp.where(
            earlier, unexplained >= unexplained[:, None], unexplained > unexplained[:, None]
        )
        turn = flow.kept(ahead.sum(axis=1) == np.arange(size)[:, None, None])

        def turned(rows: Array) -> Any:
            return flow.kept(sum(turn[:, x, None] * rows[x] for x in range(size)))

        parts = contrast * scale[:, None], _FAR * ~binding[:, None], unexplained[:, None]
        rows = xp.concatenate([x.astype(mean.dtype) for x in (correlation, *parts)], axis=1)
        both = turned(rows)[..., None]
        correlation = turned(both[:, :size, :, 0].swapaxes(0, 1))[..., None]
        contrast, mean = both[:, size:-2], mean.reshape(len(mean), -1, self.block)
        limits = flow.kept(both[:, -2] - sum(contrast[:, j] * x for j, x in enumerate(mean)))
        return Blocks(Orthants(limits, correlation), contrast, both[:, -1])

    def _rates(self, blocks: Blocks) -> Float[Array, "K+pairs P B 1"]:
        """Return the slopes in the inputs of each limit's logarithm, and of each correlation."""
        xp, size, ((_, correlation), contrast, _) = flow.namespace(blocks), self.constraints, blocks
        (one, other), (row, column) = plackett.pairs(size).T, self._triangle
        first, second = np.append(np.arange(size), one), np.append(np.arange(size), other)
        products = contrast[first][:, row] * contrast[second][:, column]
        products = flow.kept(products + contrast[first][:, column] * contrast[second][:, row])
        own = products[:size] / 2
        across = products[size:] - correlation[one, other, None] * (own[one] + own[other])
        halves = np.where(row == column, 0.5, 1).astype(contrast.dtype)[:, None, None]
        return flow.kept(xp.concatenate([-own, across]) * halves)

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
        xp, size, blocks = flow.namespace(mean), self.constraints, self.blocks(mean, inputs, event)
        (limits, _), contrast, _ = blocks
        own = Rule(self.nodes, slopes=wanted.slopes is not False)
        found = blocks.logs_and_slopes(own, weight is None or weight > 0)
        logs = found[0] + math.log(2) * self.skewed
        if not own.slopes:
            return Integral(
                logs, 0 * mean, 0 * (inputs[:, None] * logs if weight is None else inputs)
            )
        slopes = found[1:].reshape(-1, *limits.shape[1:])
        by_mean: Any = -sum(contrast[k, : len(mean)] * slopes[k] for k in range(size))
        slopes = xp.concatenate([slopes[:size] * limits, slopes[size:]])
        if weight is not None:
            slopes = flow.kept(
                (slopes * weight.reshape(-1, self.block)).sum(axis=-1, keepdims=True)
            )
        by_inputs: Any = sum(self._rates(blocks) * slopes[:, None])
        by_inputs = by_inputs.reshape(len(inputs), -1)
        return Integral(
            logs,
            by_mean.reshape(mean.shape),
            by_inputs if weight is None else by_inputs.sum(axis=1),
        )


def has_recursion(errors: ErrorTerms) -> bool:
    possible = isinstance(errors, SequentialErrors) and not errors.tied
    return possible and 2 <= errors.constraints <= _MOST_INEQUALITIES


def by_quadrature(errors: ErrorTerms, nodes: int, alike: int = BLOCK) -> DeterministicErrors:
    """Return errors that take their inequalities in turn, with this integral in place of GHK."""
    return restated(DeterministicErrors, type(errors))(**vars(errors), nodes=nodes, alike=alike)
