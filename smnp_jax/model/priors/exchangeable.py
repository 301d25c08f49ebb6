"""A prior under which neither the order of the alternatives nor the base matters.

Let M = (I + 11')/2 be the covariance of differences of independent utilities, and let
s² = tr(M⁻¹Σ)/J. Reordering the alternatives or changing the base is a linear map of determinant
±1 that keeps M and s. The prior is on θ/s, which lies on the surface s = 1:

    Σᵤ/s² ~ inverse Wishart(ν, (ν - J - 1)(1 - τ) M)       δ/s ~ N(0, τ M)
    mean utilities/s ~ N(0, c² M)                          slopes/s ~ N(0, c²)
"""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from smnp_jax.errors import InputError
from smnp_jax.model.design import Layout
from smnp_jax.model.parameters import (
    HALF_NORMAL_MEAN,
    Located,
    Parameters,
    independent_covariance,
    squared_scale,
)
from smnp_jax.model.priors.base import BasePrior, Variances, require_between
from smnp_jax.model.priors.normal import NormalDensity
from smnp_jax.model.small import embedded, host, inverse_and_volume

_PROPOSALS = 2**22  # the most matrix entries that the rejection sampler proposes at once


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ExchangeableDensity:
    """The prior for one design. `share` is τ, and None for MNP."""

    share: Float[Array, ""] | None
    freedom: Float[Array, ""]
    coefficient_covariance: Float[Array, "k k"]
    coefficient_precision: Float[Array, "k k"]
    layout: Layout = field(metadata={"static": True})

    @property
    def first_skewness_bound(self) -> float:
        return 1.0

    @property
    def _wishart_scale(self) -> Float[Array, ""]:
        """The multiple of M that is the inverse Wishart's scale."""
        rest = 1 if self.share is None else 1 - self.share
        return (self.freedom - self.layout.dimension - 1) * rest

    @property
    def _lift(self) -> Float[np.ndarray, "J k"]:
        """`beta + delta @ _lift` has the mean utilities in place of the intercepts."""
        layout = self.layout
        return HALF_NORMAL_MEAN * layout.intercept * np.eye(layout.dimension, layout.coefficients)

    @property
    def _used(self) -> Bool[Array, " k"]:
        """The coefficients that are not padding."""
        return (self.coefficient_precision != 0).any(axis=1)

    def padded(self, places: Int[np.ndarray, " k"], layout: Layout) -> "ExchangeableDensity":
        both = self.coefficient_covariance, self.coefficient_precision
        covariance, precision = (embedded(x, places, layout.coefficients) for x in both)
        return ExchangeableDensity(self.share, self.freedom, covariance, precision, layout)

    def log_prior(self, point: Located) -> Float[Array, ""]:
        return self.log_density(point.theta) + point.log_jacobian

    def log_coefficients(self, point: Located, units: Float[Array, " k"]) -> Float[Array, ""]:
        square, beta = squared_scale(point.theta.sigma), point.coefficients * units
        volume = (self._used * (jnp.log(units) - 0.5 * jnp.log(square))).sum()
        return volume - 0.5 * beta @ self.coefficient_precision @ beta / square

    def log_density(self, theta: Parameters) -> Float[Array, ""]:
        size, square = self.layout.dimension, squared_scale(theta.sigma)
        independent = independent_covariance(size)
        beta = theta.beta + theta.delta @ self._lift
        total = -0.5 * beta @ self.coefficient_precision @ beta / square
        if self.share is not None:
            length = theta.delta @ np.linalg.inv(independent) @ theta.delta
            total -= 0.5 * length / (self.share * square)
        precision, volume = inverse_and_volume(theta.sigma_u / square)
        total -= 0.5 * (self.freedom + size + 1) * volume
        total -= 0.5 * self._wishart_scale * (precision * independent).sum()
        return total + self.log_jacobian(square)

    def log_jacobian(self, square: Float[Array, ""]) -> Float[Array, ""]:
        """Carry a density on s = 1 to Σ₁₁ = 1. β and δ scale as s does, and Σᵤ as s²."""
        size = self.layout.dimension
        power = self._used.sum() + size * (self.share is not None) + size * (size + 1)
        return -0.5 * power * jnp.log(square)

    def in_units(self, units: Float[Array, "k k"]) -> "ExchangeableDensity":
        raise NotImplementedError("This prior always applies to standardised variables.")

    def _draw_errors(
        self, generator: np.random.Generator, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Propose δ and Σᵤ for M = I, and return those that are exact draws given tr(Σ) = J.

        δ and Σᵤ's direction come from their own priors. They leave one value for Σᵤ's trace, whose
        density given the direction is inverse gamma, and that density decides acceptance.
        """
        from scipy import stats  # slow to import

        size, scale, freedom = (
            self.layout.dimension,
            float(self._wishart_scale),
            float(self.freedom),
        )
        share = 0.0 if self.share is None else float(self.share)
        delta = generator.normal(0, math.sqrt(share), (count, size))
        matrix = stats.invwishart(freedom, np.eye(size)).rvs(count, generator)
        matrix = np.reshape(matrix, (count, size, size))
        direction = matrix / np.trace(matrix, axis1=1, axis2=2)[:, None, None]
        trace, shape = size - (delta**2).sum(axis=1), freedom * size / 2
        rate = scale * np.trace(np.linalg.inv(direction), axis1=1, axis2=2) / 2
        # That density is x^(shape + 1) e^(-x) / rate at x = rate / trace, and the rate is least
        # for the direction I / J.
        x, least = rate / np.maximum(trace, 1e-100), scale * size**2 / 2
        peak = shape + 1
        log_ratio = peak * np.log(x / peak) - (x - peak) - np.log(rate / least)
        kept = np.log(generator.random(count)) < log_ratio
        return delta[kept], (trace[:, None, None] * direction)[kept]

    def draw(self, generator: np.random.Generator, count: int) -> Parameters:
        size, pieces = self.layout.dimension, [self._draw_errors(generator, 2 * count)]
        while sum(len(piece[0]) for piece in pieces) < count:
            pieces.append(self._draw_errors(generator, min(20 * count, _PROPOSALS // size**2)))
        delta, sigma_u = (np.concatenate(part)[:count] for part in zip(*pieces, strict=True))
        root = np.linalg.cholesky(independent_covariance(size))
        delta, sigma_u = delta @ root.T, root @ sigma_u @ root.T
        beta = generator.multivariate_normal(
            np.zeros(self.layout.coefficients), self.coefficient_covariance, count
        )
        first = sigma_u[:, :1, 0] + delta[:, :1] ** 2
        beta, delta = (beta - delta @ self._lift) / np.sqrt(first), delta / np.sqrt(first)
        return Parameters.from_sigma_u(beta, delta, sigma_u / first[..., None])


def usual_independence(dimension: int) -> float:
    """ν = J + 2 did best with four alternatives (`benchmarks/priors.py`).

    How near singular an inverse Wishart is depends on ν / J, so larger models keep that at 5/3.
    """
    return max(1.0, 2 * dimension / 3 - 1)


@dataclass(frozen=True, kw_only=True, eq=False)
class ExchangeablePrior(BasePrior):
    """A prior that gives one answer whatever the order of the alternatives, and the base.

    It expects the alternatives' errors to be alike, and favours none for skewness. Sizes are in
    *error units*: the typical scale of the error in the difference between two utilities.

    Args:
        skewness_share: About the share of the errors' squared scale that you expect the skewed
            term to carry. Smaller values pull harder towards MNP, which ignores it.
        independence: How firmly the errors are held near independence, as a number of imagined
            cases in which all utilities were seen. The inverse Wishart has J + 1 more degrees of
            freedom than this. By default 1 up to four alternatives, and 2J/3 - 1 beyond.
        coefficient_sd: The prior sd, in error units, of a difference in mean utility, and of the
            effect of one standard deviation of a variable.
        household_sd: In the same units, how far you expect households' own coefficients to
            spread. For a lognormal one, it is the spread of the logarithm.
    """

    name: ClassVar[str] = "exchangeable"
    exchangeable: ClassVar[bool] = True
    autoscale = True

    skewness_share: float = 0.3
    independence: float | None = None
    coefficient_sd: float = math.sqrt(10)
    household_sd: float = 1.0

    def __post_init__(self) -> None:
        require_between("skewness_share", self.skewness_share, 0, 1)
        require_between("coefficient_sd", self.coefficient_sd, 0, math.inf)
        require_between("household_sd", self.household_sd, 0, math.inf)
        if self.independence is not None:
            require_between("independence", self.independence, 0, math.inf)

    def _density(self, layout: Layout, skewed: bool) -> ExchangeableDensity:
        size = layout.dimension
        covariance = self.coefficient_sd**2 * layout.exchangeable_covariance()
        arrays: tuple[Any, Any, Any, Any] = (
            np.float64(self.skewness_share) if skewed else None,
            np.float64(size + 1 + (self.independence or usual_independence(size))),
            covariance,
            np.linalg.inv(covariance),
        )
        return ExchangeableDensity(*arrays, layout)

    def _shape_density(self, layout: Layout, errors: str, variances: Variances) -> NormalDensity:
        if self.independence is not None:
            raise InputError(
                "independence is for a full covariance. Leave it out for these errors."
            )
        precision = self._density(layout, False).coefficient_precision
        return NormalDensity(host(1 / variances(self.skewness_share)), precision)
