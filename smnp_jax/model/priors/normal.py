"""A normal prior on the position itself, for errors that treat all alternatives alike."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from smnp_jax.model.design import Layout
from smnp_jax.model.parameters import Located
from smnp_jax.model.small import embedded


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NormalDensity:
    """The errors' shape has independent entries."""

    shape_precision: Float[Array, " shape"]
    coefficient_precision: Float[Array, "k k"]

    @property
    def first_skewness_bound(self) -> float:
        return 1.0

    def log_prior(self, point: Located) -> Float[Array, ""]:
        b = point.coefficients
        return -0.5 * (self.shape_precision @ point.shape**2 + b @ self.coefficient_precision @ b)

    def log_coefficients(self, point: Located, units: Float[Array, " k"]) -> Float[Array, ""]:
        return -0.5 * point.coefficients @ self.coefficient_precision @ point.coefficients

    def in_units(self, units: Float[Array, "k k"]) -> "NormalDensity":
        raise NotImplementedError("This prior always applies to standardised variables.")

    def padded(self, places: Int[np.ndarray, " k"], layout: Layout) -> "NormalDensity":
        precision = embedded(self.coefficient_precision, places, layout.coefficients)
        return NormalDensity(self.shape_precision, precision)
