"""The identified parameters θ = (β, δ, γ, ψ), and the matrices that follow from them."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)
HALF_NORMAL_SD = math.sqrt(1 - 2 / math.pi)


class Parameters(NamedTuple):
    """One value of θ. MNP has δ = 0; binary choice has empty γ and ψ."""

    beta: Float[Array, " k"]
    delta: Float[Array, " J"]
    gamma: Float[Array, " J-1"]
    psi: Float[Array, "J-1 J-1"]

    @property
    def sigma_u(self) -> Float[Array, "J J"]:
        """The covariance of the utilities given the mixing weight, Σ - δδ'."""
        first = 1 - self.delta[:1] ** 2
        column = jnp.concatenate([first, self.gamma])
        return jnp.outer(column, column) / first + jnp.pad(self.psi, ((1, 0), (1, 0)))

    @property
    def sigma(self) -> Float[Array, "J J"]:
        """The scale matrix Σ, whose first entry is one."""
        corner = np.arange(len(self.delta) ** 2).reshape(len(self.delta), -1) == 0
        return jnp.where(corner, 1, self.sigma_u + jnp.outer(self.delta, self.delta))

    @classmethod
    def from_sigma_u(
        cls, beta: Float[Array, " k"], delta: Float[Array, " J"], sigma_u: Float[Array, "J J"]
    ) -> "Parameters":
        """Split Σᵤ into γ and its Schur complement ψ. Leading axes are draws."""
        gamma = sigma_u[..., 1:, 0]
        explained = gamma[..., :, None] * gamma[..., None, :] / sigma_u[..., :1, :1]
        return cls(beta, delta, gamma, sigma_u[..., 1:, 1:] - explained)


class Located(NamedTuple):
    """One position as a prior sees it: its shape and b, and θ with the log Jacobian from them."""

    shape: Float[Array, " shape"]
    coefficients: Float[Array, " k"]
    theta: Parameters
    log_jacobian: Float[Array, ""]


def independent_covariance(size: int) -> Float[np.ndarray, "J J"]:
    """Return M, which is Σ when the utilities, the base's too, are independent and alike."""
    return 0.5 + 0.5 * np.eye(size)


def squared_scale(sigma: Float[Array, "J J"]) -> Float[Array, ""]:
    """Return s² = tr(M⁻¹Σ) / J: the mean, over all pairs, of the squared scale of a difference."""
    return (np.linalg.inv(independent_covariance(len(sigma))) * sigma).sum() / len(sigma)


def joint_covariance(
    sigma: Float[Array, "J J"], delta: Float[Array, " J"] | None
) -> Float[Array, "K K"]:
    """Return the covariance of (ε, -v), where ε given v > 0 is the skew-normal error.

    Without δ there is no v, and K = J.
    """
    if delta is None:
        return sigma
    corner = jnp.ones((1, 1), sigma.dtype)
    return jnp.block([[sigma, -delta[:, None]], [-delta[None, :], corner]])


def outer(x: Float[np.ndarray, "*draws J"]) -> Float[np.ndarray, "*draws J J"]:
    return x[..., :, None] * x[..., None, :]


def conditional_covariances(theta: Parameters) -> Float[np.ndarray, "*draws J J"]:
    """`Parameters.sigma_u` over any leading axes, in NumPy, so that nothing is compiled."""
    first = 1 - np.asarray(theta.delta)[..., :1] ** 2
    sigma_u = outer(np.concatenate([first, theta.gamma], axis=-1)) / first[..., None]
    sigma_u[..., 1:, 1:] += theta.psi
    return sigma_u


def scale_matrices(theta: Parameters) -> Float[np.ndarray, "*draws J J"]:
    """`Parameters.sigma` likewise."""
    sigma = conditional_covariances(theta) + outer(np.asarray(theta.delta))
    sigma[..., 0, 0] = 1
    return sigma
