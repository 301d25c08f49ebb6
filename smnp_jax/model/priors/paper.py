"""The prior of the paper's Appendix A: the user's settings, and the arrays derived from them."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from smnp_jax.errors import InputError
from smnp_jax.model import flow
from smnp_jax.model.design import Layout
from smnp_jax.model.parameters import Located, Parameters
from smnp_jax.model.priors.base import BasePrior, require_between
from smnp_jax.model.small import embedded, inverse_and_volume

# Beyond the bound on δ₁ the density would rise without end, in a funnel that a search could climb.
# This curvature closes it, and is too slight to make a trajectory diverge.
_WALL = 2.0


class PaperDensity(NamedTuple):
    """A prior for one design. `tau_delta` is None for MNP, which leaves the skewness out."""

    beta_mean: Float[Array, " k"]
    beta_precision: Float[Array, "k k"]
    tau_delta: Float[Array, ""] | None
    c: Float[Array, ""]
    gamma_mean: Float[Array, " J-1"]
    tau_gamma: Float[Array, ""]
    psi_df: Float[Array, ""]
    psi_scale: Float[Array, "J-1 J-1"]

    @property
    def first_skewness_bound(self) -> Float[Array, ""]:
        return self.c

    def in_units(self, units: Float[Array, "k k"]) -> "PaperDensity":
        """Restate a prior on `units @ beta` as one on `beta`."""
        return self._replace(
            beta_mean=flow.namespace(units).linalg.solve(units, self.beta_mean),
            beta_precision=units.T @ self.beta_precision @ units,
        )

    def padded(self, places: Int[np.ndarray, " k"], layout: Layout) -> "PaperDensity":
        mean, precision = (embedded(x, places, layout.coefficients) for x in self[:2])
        return self._replace(beta_mean=mean, beta_precision=precision)

    def log_coefficients(self, point: Located, units: Float[Array, " k"]) -> Float[Array, ""]:
        """It leaves out a term in the shape alone."""
        deviation = point.theta.beta - self.beta_mean
        return -0.5 * deviation @ self.beta_precision @ deviation

    def log_prior(self, point: Located) -> Float[Array, ""]:
        """It is right only within the bound on δ₁, beyond which no draw is accepted."""
        total = self.log_density(point.theta) + point.log_jacobian
        if self.tau_delta is None:
            return total
        beyond = jnp.log((1 - self.c**2) / (1 - jnp.maximum(point.theta.delta[0] ** 2, self.c**2)))
        return total - _WALL * beyond**2

    def log_density(self, theta: Parameters) -> Float[Array, ""]:
        """Return the log density up to a constant, leaving the bound on δ₁ to the caller."""
        deviation = theta.beta - self.beta_mean
        total = -0.5 * deviation @ self.beta_precision @ deviation
        if self.tau_delta is not None:
            total -= 0.5 * jnp.sum(theta.delta**2) / self.tau_delta
        if theta.gamma.size:
            precision, volume = inverse_and_volume(theta.psi)
            total -= 0.5 * jnp.sum((theta.gamma - self.gamma_mean) ** 2) / self.tau_gamma
            total -= 0.5 * (self.psi_df + theta.gamma.size + 1) * volume
            total -= 0.5 * (precision * self.psi_scale).sum()
        return total

    def draw(self, generator: np.random.Generator, count: int) -> Parameters:
        from scipy import stats  # slow to import

        rest, covariance = len(self.gamma_mean), np.linalg.inv(self.beta_precision)
        beta = generator.multivariate_normal(self.beta_mean, covariance, count)
        delta, psi = np.zeros((count, rest + 1)), np.zeros((count, rest, rest))
        if self.tau_delta is not None:
            sd = np.sqrt(self.tau_delta)
            delta = generator.normal(0, sd, delta.shape)
            delta[:, 0] = stats.truncnorm(-self.c / sd, self.c / sd, 0, sd).rvs(count, generator)
        gamma = generator.normal(self.gamma_mean, np.sqrt(self.tau_gamma), (count, rest))
        if rest:
            wishart = stats.invwishart(float(self.psi_df), np.asarray(self.psi_scale))
            psi = wishart.rvs(count, generator).reshape(psi.shape)
        arrays: tuple[Any, ...] = beta, delta, gamma, psi
        return Parameters(*arrays)


@dataclass(frozen=True, kw_only=True, eq=False)
class Prior(BasePrior):
    """The prior. The defaults are the paper's, and None derives a part as its Appendix A does.

    β ~ N(beta_mean, beta_variance), δ ~ N(0, tau_delta I) with |δ₁| < c,
    γ ~ N(gamma_mean, tau_gamma I) and ψ ~ inverse Wishart(psi_df, psi_scale).
    The derived parts centre Σ on the matrix with unit diagonal and correlations of one half.

    Args:
        beta_mean: A number, or one for each coefficient.
        beta_variance: A number, one for each coefficient, or a covariance matrix.
        autoscale: Apply the prior on β to standardised covariates, so that their units do not
            matter. False applies it to the columns as given.
        tau_delta: The variance of δ. MNP is the limit of zero, and ignores it.
        c: The bound on δ₁, below one.
        gamma_mean: A number, or J - 1 of them.
        tau_gamma: By default, 90% of the largest value that leaves `psi_scale` positive definite.
        psi_df: By default J + 3.
        psi_scale: A number, J - 1 of them for a diagonal, or a matrix.
    """

    name: ClassVar[str] = "paper"
    exchangeable: ClassVar[bool] = False

    beta_mean: ArrayLike = 0.0
    beta_variance: ArrayLike = 10.0
    autoscale: bool = True
    tau_delta: float = 0.1936
    c: float = 0.995
    gamma_mean: ArrayLike = 0.5
    tau_gamma: float | None = None
    psi_df: float | None = None
    psi_scale: ArrayLike | None = None

    def __post_init__(self) -> None:
        require_between("c", self.c, 0, 1)
        require_between("tau_delta", self.tau_delta, 0, 0.5 if self._derived else math.inf)
        for name in ("tau_gamma", "psi_df"):
            if getattr(self, name) is not None:
                require_between(name, getattr(self, name), 0, math.inf)
        for name in ("beta_mean", "gamma_mean"):
            _numbers(name, getattr(self, name))
        for name in ("beta_variance", "psi_scale"):
            if getattr(self, name) is not None:
                values = _numbers(name, getattr(self, name))
                _covariance(name, values, len(np.atleast_1d(values)))

    @property
    def _derived(self) -> bool:
        return self.tau_gamma is None or self.psi_scale is None

    def _density(self, layout: Layout, skewed: bool) -> PaperDensity:
        return derive(self, layout.dimension, layout.coefficients, skewed)


def derive(prior: Prior, dimension: int, coefficients: int, skewed: bool) -> PaperDensity:
    """Fill in a prior for J = `dimension`, refusing settings that no prior can have."""
    rest = dimension - 1
    gamma_mean = _vector("gamma_mean", prior.gamma_mean, rest)
    psi_df = dimension + 3.0 if prior.psi_df is None else prior.psi_df
    tau_gamma, psi_scale = 1.0, np.zeros((0, 0))
    if rest:
        require_between("psi_df", psi_df, dimension, math.inf, f" with {rest + 2} alternatives")
        tau_gamma, psi_scale = _calibrate(prior, prior.tau_delta * skewed, gamma_mean, psi_df)
    arrays: tuple[Any, ...] = (
        _vector("beta_mean", prior.beta_mean, coefficients),
        np.linalg.inv(_covariance("beta_variance", prior.beta_variance, coefficients)),
        np.float64(prior.tau_delta) if skewed else None,
        np.float64(prior.c),
        gamma_mean,
        np.float64(tau_gamma),
        np.float64(psi_df),
        psi_scale,
    )
    return PaperDensity(*arrays)


def _calibrate(
    prior: Prior, tau_delta: float, gamma_mean: np.ndarray, psi_df: float
) -> tuple[float, np.ndarray]:
    """Return τ_γ and V such that E[ψ + γγ' / (1 - δ₁²)] = ½11' + (½ - τ_δ)I."""
    size = len(gamma_mean)

    def room(tau: float) -> tuple[np.ndarray, float]:
        """What is left for E[ψ] + E[1 / (1 - δ₁²)] τ_γ I, and the largest τ_γ that fits."""
        inflation = _mean_inflation(tau, prior.c)
        left = 0.5 + (0.5 - tau) * np.eye(size) - inflation * np.outer(gamma_mean, gamma_mean)
        return left, np.linalg.eigvalsh(left)[0] / inflation

    inflation = _mean_inflation(tau_delta, prior.c)
    left, limit = room(tau_delta)
    if prior._derived and limit <= 0:
        allowed = [tau for tau in np.arange(0.001, tau_delta, 0.001) if room(tau)[1] > 0]
        remedy = f"tau_delta between 0 and {allowed[-1]:.3f}" if allowed else "gamma_mean near 0.5"
        raise InputError(
            f"With {size + 2} alternatives, no prior has these settings and an equicorrelated "
            f"mean for sigma. Use {remedy}, or give both tau_gamma and psi_scale."
        )
    tau_gamma = prior.tau_gamma or 0.9 * min(limit, (0.5 - tau_delta) / inflation)
    if prior.psi_scale is not None:
        return tau_gamma, _covariance("psi_scale", prior.psi_scale, size)
    require_between("tau_gamma", tau_gamma, 0, limit, " unless psi_scale is given too")
    return tau_gamma, (psi_df - size - 1) * (left - inflation * tau_gamma * np.eye(size))


def _mean_inflation(tau_delta: float, c: float) -> float:
    """Return E[1 / (1 - δ₁²)], by quadrature in x = artanh δ₁, where the integrand is smooth."""
    if tau_delta == 0:
        return 1.0
    nodes, weights = np.polynomial.legendre.leggauss(96)
    reach = math.atanh(min(c, 10 * math.sqrt(tau_delta)))
    density = np.exp(-0.5 * np.tanh(reach * nodes) ** 2 / tau_delta)
    # Appendix A integrates to c = 0.995 but normalises at 1. Keeping that gap of 0.005 gives
    # the paper's constants at its own c, and the intended mean of Σ at any other.
    mass = math.erf(min(1, c / 0.995) / math.sqrt(2 * tau_delta))
    return reach * float(weights @ density) / (mass * math.sqrt(2 * math.pi * tau_delta))


def _numbers(name: str, value: ArrayLike) -> np.ndarray:
    try:
        values = np.asarray(value, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise InputError(f"The prior's {name} must hold finite numbers, but it is {value!r}.")
    return values


def _vector(name: str, value: ArrayLike, size: int) -> np.ndarray:
    values = _numbers(name, value)
    if values.shape not in ((), (size,)):
        raise InputError(
            f"The prior's {name} has shape {values.shape}. Give one number, or {size} of them."
        )
    return np.broadcast_to(values, size).copy()


def _covariance(name: str, value: ArrayLike, size: int) -> np.ndarray:
    matrix = _numbers(name, value)
    if matrix.ndim < 2:
        matrix = np.diag(_vector(name, matrix, size))
    if matrix.shape != (size, size):
        raise InputError(f"The prior's {name} has shape {matrix.shape}, not ({size}, {size}).")
    if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError(
            f"The prior's {name} must be above 0, or a symmetric positive definite matrix."
        )
    return matrix
