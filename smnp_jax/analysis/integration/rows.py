"""Cases as arrays, and their mean utilities under each draw."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.model.control import multipliers


class Rows(NamedTuple):
    """Cases along the last axis.

    Attributes:
        household: Whose own coefficients to use, or which market's shocks, or -1 for neither.
        turn: Rows with equal turns share their lattice shifts, so that their difference is far
            more accurate than either. Different turns make errors cancel in a sum.
        stage: The columns of a first stage, of which there are none where it is not known.
    """

    features: Float[np.ndarray, "M n"]
    available: Bool[np.ndarray, "J+1 n"]
    household: Int[np.ndarray, " n"]
    turn: Int[np.ndarray, " n"]
    stage: Float[np.ndarray, "Q J+1 n"]

    @classmethod
    def of(cls, features: np.ndarray, available: np.ndarray) -> "Rows":
        count, none = features.shape[1], np.zeros((0, *available.shape))
        return cls(features, available, np.full(count, -1), np.zeros(count, int), none)

    def take(self, rows: np.ndarray | slice) -> "Rows":
        return Rows(*(x[..., rows] for x in self))


def own_locations(
    sample: Sample, rows: Rows, strangers: Float[np.ndarray, "S R #n"] | None = None
) -> Float[np.ndarray, "S J+1 n"]:
    """Return the locations, with all that is known of each row. It is a `plain` sample's.

    Args:
        strangers: The deviations from β of households that were not fitted. By default none.
    """
    known, structure = rows.household >= 0, sample.specification
    own = (
        sample.own[..., rows.household] * known if sample.own is not None and known.any() else None
    )
    if structure.random is not None and (own is not None or strangers is not None):
        deviations = (0 if own is None else own) + (0 if strangers is None else strangers * ~known)
        found = sample.with_deviations(rows.features, np.asarray(deviations))
    else:
        found = sample.locations(rows.features)
    if structure.shocks is not None and own is not None:
        found = found + np.pad(own, ((0, 0), (0, 1), (0, 0)))
    if sample.control is not None and len(rows.stage):
        stage = (rows.stage - rows.stage[:, -1:]) * ~(known & (structure.shocks is not None))
        found = found + np.tensordot(multipliers(sample.control), stage, 1)
    return found
