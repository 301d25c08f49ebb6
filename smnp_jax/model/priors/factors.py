"""The exchangeable prior on a covariance of low rank: independent normals on its position.

Every alternative's loadings, skew and log sd have the same prior, so no order or base matters.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from smnp_jax.model.design import Layout
from smnp_jax.model.factors import FactorCoordinates

_LOADING_VARIANCE = 0.5  # over all factors: as much as an alternative's own error has
_LOG_SD_VARIANCE = 0.4**2  # own sds mostly within a factor of two of the typical one


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FactorDensity:
    """A normal prior on the position, with a diagonal part for the errors' shape."""

    shape_precision: Float[Array, " shape"]
    coefficient_precision: Float[Array, "k k"]
    layout: Layout = field(metadata={"static": True})

    @classmethod
    def of(cls, coordinates: FactorCoordinates, share: float, precision: Any) -> "FactorDensity":
        """A difference of two skews has the variance share / (1 - share), for errors of one."""
        variances = [share / (1 - share) / 2] * coordinates.skewed
        variances += [_LOADING_VARIANCE / coordinates.rank] * coordinates.rank + [_LOG_SD_VARIANCE]
        shape: Any = np.repeat(1 / np.array(variances), coordinates.layout.dimension)
        return cls(shape, precision, coordinates.layout)

    @property
    def first_skewness_bound(self) -> float:
        return 1.0

    def log_density_at(self, position: Float[Array, " D"]) -> Float[Array, ""]:
        shape, b = position[: len(self.shape_precision)], position[len(self.shape_precision) :]
        return -0.5 * (self.shape_precision @ shape**2 + b @ self.coefficient_precision @ b)
