"""Identical cases as one row, whose weight is their count.

Only an integral with no random shifts allows that, since merged cases would share their noise.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from smnp_jax.model.design import Design

Kinds = Int[np.ndarray, " N"]


def _kinds(first: Kinds, *tables: Any) -> Kinds:
    """Number the distinct columns of some tables, from zero and in the order of `first`."""
    kinds = np.unique(first, return_inverse=True)[1]
    for row in (x for table in tables if table is not None for x in np.vstack([table])):
        if kinds.max() + 1 == len(kinds):
            break
        values, codes = np.unique(row, return_inverse=True)
        kinds = np.unique(kinds * len(values) + codes, return_inverse=True)[1]
    return kinds


class Rows(NamedTuple):
    """The case that each row stands for, and its weight, which is zero where it only fills up."""

    case: Int[np.ndarray, " n"]
    weight: Float[np.ndarray, " n"]


class Likeness(NamedTuple):
    """Which cases have the same alternatives in the same order, and which are alike in all else.

    Neither looks at the choices, of which each data set in a simulation has its own.
    """

    event: Kinds
    rest: Kinds

    @classmethod
    def of(cls, design: Design) -> "Likeness":
        same = np.zeros(len(design.choice), int)
        control = None if design.control is None else design.control.reshape(-1, len(same))
        return cls(
            _kinds(same, design.available, design.runner_up, design.ranks),
            _kinds(same, design.household, design.features, control),
        )

    def rows(self, choice: Kinds, weight: Float[np.ndarray, " N"], block: int) -> Rows:
        """Merge the cases that have any weight. Each `block` of rows then has one event."""
        cases = np.flatnonzero(weight)
        event = _kinds(self.event[cases], choice[cases])
        kinds = _kinds(event, self.rest[cases])
        first = np.unique(kinds, return_index=True)[1]
        sizes = np.bincount(event[first])
        filled = block * -(-sizes // block)
        group = np.repeat(np.arange(len(sizes)), filled)
        within = np.arange(len(group)) - (filled.cumsum() - filled)[group]
        kind = (sizes.cumsum() - sizes)[group] + np.minimum(within, sizes[group] - 1)
        counts = np.bincount(kinds, weight[cases])[kind] * (within < sizes[group])
        return Rows(cases[first[kind]], counts)

    def most_rows(self, choice: Kinds, block: int) -> int:
        """Return the rows if no two cases were alike, which no formula can change."""
        return int(block * (-(-np.bincount(_kinds(self.event, choice)) // block)).sum())


def merged(design: Design, block: int) -> tuple[Design, int]:
    """Return the design's distinct rows, and the most that any formula could give."""
    likeness, choice = Likeness.of(design), np.asarray(design.choice)
    case, weight = likeness.rows(choice, np.asarray(design.counted, float), block)
    return design.take(case, weight > 0, choice[case], weight), likeness.most_rows(choice, block)  # type: ignore[arg-type]
