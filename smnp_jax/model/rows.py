"""Cases as NumPy arrays, for questions that are put to a fit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int


class Rows(NamedTuple):
    """Cases along the last axis.

    Attributes:
        household: Whose own coefficients to use, or which market's shocks, or -1 for neither.
        turn: Rows with equal turns share their lattice shifts, so that their difference is far
            more accurate than either. Different turns make errors cancel in a sum.
        stage: The columns of a first stage, of which there are none where it is not known.
        traits: The household's demographics, which are NaN or absent where they are not known.
    """

    features: Float[np.ndarray, "M n"]
    available: Bool[np.ndarray, "J+1 n"]
    household: Int[np.ndarray, " n"]
    turn: Int[np.ndarray, " n"]
    stage: Float[np.ndarray, "Q J+1 n"]
    traits: Float[np.ndarray, "Z n"]

    @classmethod
    def of(cls, features: np.ndarray, available: np.ndarray) -> "Rows":
        count, none = features.shape[1], np.zeros((0, *available.shape))
        return cls(features, available, np.full(count, -1), np.zeros(count, int), none, none[:, 0])

    def take(self, rows: np.ndarray | slice) -> "Rows":
        return Rows(*(x[..., rows] for x in self))
