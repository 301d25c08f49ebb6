"""Which coefficients differ between households, and how."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from smnp_jax.model.parameters import outer

DISTRIBUTIONS = {"normal": 0, "lognormal": 1, "+lognormal": 1, "-lognormal": -1}


@dataclass(frozen=True)
class RandomTerms:
    """A household's coefficient is β + e, or β exp(e - var(e)/2) if it is lognormal.

    So β is the population's mean either way. The R values of e are N(0, Λ).

    Attributes:
        coefficients: Their places in β, in increasing order.
        signs: Zero for a normal coefficient, and its sign for a lognormal one.
        correlated: Whether Λ is full or diagonal.
        households: How many there are, H.
    """

    coefficients: tuple[int, ...]
    signs: tuple[int, ...]
    correlated: bool
    households: int

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "RandomTerms":
        places, signs = tuple(stored["coefficients"]), tuple(stored["signs"])
        return cls(places, signs, stored["correlated"], stored["households"])

    @property
    def size(self) -> int:
        return len(self.coefficients)

    @property
    def free(self) -> int:
        """How many free entries Λ has."""
        return math.comb(self.size + 1, 2) if self.correlated else self.size

    @property
    def places(self) -> Int[np.ndarray, " R"]:
        return np.array(self.coefficients)

    @property
    def lognormal(self) -> np.ndarray:
        return np.array(self.signs) != 0

    def signs_among(self, coefficients: int) -> Float[np.ndarray, " k"]:
        signs = np.zeros(coefficients)
        signs[self.places] = self.signs
        return signs

    def moments(
        self, beta: Float[np.ndarray, "*draws k"], covariance: Float[np.ndarray, "*draws R R"]
    ) -> tuple[Float[np.ndarray, "*draws R"], Float[np.ndarray, "*draws R R"]]:
        """Return the coefficients' sds over households, and the correlations of what is normal.

        For a lognormal coefficient that is its logarithm, signed so that larger stays larger.
        """
        variances = np.diagonal(covariance, axis1=-2, axis2=-1)
        inflated = beta[..., self.places] ** 2 * np.expm1(np.where(self.lognormal, variances, 0))
        signed = np.sqrt(variances) * np.where(self.lognormal, self.signs, 1)
        return np.sqrt(np.where(self.lognormal, inflated, variances)), covariance / outer(signed)
