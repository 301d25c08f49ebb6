"""Households' demographics, which shift the means of random coefficients or the odds of classes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from smnp_jax.model.draws import Draws
from smnp_jax.model.rows import Rows


@dataclass(frozen=True)
class Traits:
    """The kernels see so many, with mean zero and covariance I. `whiten` makes them of `names`."""

    count: int = 0
    names: Sequence[str] = field(default=(), compare=False, repr=False)
    whiten: Any = field(default=(), compare=False, repr=False)

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Traits":
        return cls(len(stored["names"]), stored["names"], stored["whiten"]) if stored else cls()

    def of_rows(self, rows: Rows) -> Float[np.ndarray, "Z n"]:
        return rows.traits if len(rows.traits) else np.full((self.count, len(rows.turn)), np.nan)

    def in_own_units(self, draws: Draws) -> Float[np.ndarray, "*draws rows Z"]:
        """Return the shifts for one unit of each variable."""
        return shifts_of(draws) @ np.array(self.whiten)


def shifts_of(draws: Draws) -> Float[np.ndarray, "*draws rows Z"]:
    assert draws.shifts is not None
    return np.asarray(draws.shifts.values)
