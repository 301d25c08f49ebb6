"""What all probits' errors share: they are δw + u, with a half-normal w and a normal u."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Float

from smnp_jax.errors import InputError
from smnp_jax.model import flow
from smnp_jax.model.draws import Draws, Variables
from smnp_jax.model.error_terms.base import MOST_FULL, ErrorTerms, Noise, NormalForm
from smnp_jax.model.observations import Observation
from smnp_jax.model.parameters import (
    HALF_NORMAL_MEAN,
    Parameters,
    conditional_covariances,
    outer,
    scale_matrices,
)
from smnp_jax.model.relisting import Relisting
from smnp_jax.model.small import host

_MOST_ENTRIES = 2 * 10**7  # of Σ over all draws
_MOST_SIMILAR = 1 - 1e-5  # a perfect copy keeps this little error of its own, so that ties split


def from_normals(
    sigma: Float[np.ndarray, "S J J"],
    delta: Float[np.ndarray, "S J"],
    normals: Float[np.ndarray, "#S J+1 n"],
) -> Float[np.ndarray, "S J+1 n"]:
    """Return the errors less the base's. The first normal makes w."""
    # Unlike a Cholesky factor, the symmetric root exists on the edge where Σ - δδ' is singular.
    # It is also unique, whereas the eigenvectors of tied eigenvalues differ between machines.
    xp = flow.namespace(sigma, delta, normals)
    values, vectors = xp.linalg.eigh(sigma - outer(delta))
    root = vectors * xp.sqrt(xp.maximum(values, 0))[:, None] @ vectors.mT
    skew = delta[..., None].astype(normals.dtype) * xp.abs(normals[:, :1])
    return xp.pad(skew + root.astype(normals.dtype) @ normals[:, 1:], ((0, 0), (0, 1), (0, 0)))


@dataclass(frozen=True)
class NormalErrors(ErrorTerms):
    family: ClassVar[str] = "probit"

    def _full(self) -> "NormalErrors":
        """Return the kind that can stand for any other."""
        from smnp_jax.model.error_terms.full import FullErrors  # which is a subclass of this

        return FullErrors(self.layout, self.skewed)

    def for_observation(self, observation: Observation) -> ErrorTerms:
        """A ranking needs the integral that takes inequalities in turn."""
        from smnp_jax.model.error_terms.sequential import in_turn  # likewise

        if not (observation.shown or self.shown):
            return self
        return replace(in_turn(self), shown=observation.shown, tied=observation.tied)

    def scale_matrices(self, draws: Draws) -> Float[np.ndarray, "S J J"]:
        return scale_matrices(draws.theta)

    def _moments(self, draws: Draws, noise: Noise) -> NormalForm:
        more = np.eye(self.layout.dimension) * noise[:, :-1, None] + noise[:, -1:, None]
        return self.scale_matrices(draws) + more, np.asarray(draws.theta.delta)

    def normal_form(self, draws: Draws, noise: Noise, spread: bool) -> NormalForm | None:
        return self._moments(draws, noise)

    @property
    def normals_needed(self) -> int:
        return self.layout.dimension + 1

    def drawn(
        self, draws: Draws, noise: Noise, normals: Float[np.ndarray, "#S d n"]
    ) -> Float[np.ndarray, "S J+1 n"]:
        return from_normals(*self._moments(draws, noise), normals)

    def variance(self, draws: Draws) -> Float[np.ndarray, " S"]:
        size, means = self.layout.dimension, HALF_NORMAL_MEAN * np.asarray(draws.theta.delta)
        covariance = self.scale_matrices(draws) - outer(means)
        return (np.trace(covariance, 0, 1, 2) - covariance.sum(axis=(1, 2)) / (size + 1)) / size

    def averaged(self, draws: Draws) -> tuple[ErrorTerms, Draws]:
        """The mean of factors that turn means nothing, so the mean of Σ stands in for it."""
        mean = super().averaged(draws)[1]
        sigma_u = self.scale_matrices(draws).mean(0, keepdims=True) - outer(
            np.asarray(mean.theta.delta)
        )
        theta = Parameters.from_sigma_u(mean.theta.beta, mean.theta.delta, host(sigma_u))
        return self._full(), mean._replace(theta=theta, factors=None)

    def _own_covariances(
        self, draws: Draws
    ) -> tuple[Float[np.ndarray, "C S J+1 J+1"], Float[np.ndarray, "C S J+1"]]:
        """Return the utilities' covariance given w, and each one's own variance.

        That is what the others leave unexplained, scaled to be the whole variance of iid errors.
        """
        sigma_u = conditional_covariances(draws.theta)
        precision, size = np.linalg.inv(sigma_u), sigma_u.shape[-1]
        each = np.dstack([np.diagonal(precision, axis1=2, axis2=3), precision.sum(axis=(2, 3))])
        return np.pad(sigma_u, ((0, 0), (0, 0), (0, 1), (0, 1))), size / (size + 1) / each

    def _skews(self, draws: Draws, products: Relisting) -> Float[np.ndarray, "C S J"]:
        skews = np.pad(draws.theta.delta, ((0, 0), (0, 0), (0, 1)))[..., products.kin]
        return skews[..., :-1] - skews[..., -1:]

    def relisted(self, draws: Draws, products: Relisting) -> tuple[ErrorTerms, Draws]:
        """The first product and the base are fitted ones, so Σ₁₁ is still one."""
        if not self.dense:
            raise InputError(
                f"similarity needs a whole covariance, which takes up to {MOST_FULL} fitted "
                "alternatives. Leave it out."
            )
        kin, draws = products.kin, _thinned(draws, len(products.kin))
        covariance, own = self._own_covariances(draws)
        shared = np.where(products.new, products.similarity.clip(0, _MOST_SIMILAR), 1)
        unshared = (kin[:, None] == kin) * (1 - outer(shared)) * (1 - np.eye(len(kin)))
        full = covariance[..., kin[:, None], kin] - own[..., kin, None] * unshared
        contrast = np.eye(len(kin))[:-1] - np.eye(len(kin))[-1]
        moments = self._skews(draws, products), contrast @ full @ contrast.T
        theta = Parameters.from_sigma_u(draws.theta.beta, *map(host, moments))
        errors = replace(self._full(), layout=products.layout)
        return errors, draws._replace(theta=theta, factors=None)

    def kinship(self, name: str, like: str, similarity: float) -> str:
        return (
            f"{name} has the intercept and tastes of {like}, and the same ties to the other "
            f"products. The part of its error that is its own correlates {similarity:g} with "
            f"{like}'s."
        )

    @property
    def most_products(self) -> int:
        return MOST_FULL

    @property
    def dense(self) -> bool:
        return True

    def variables(self, draws: Draws, alternatives: Sequence[str]) -> Variables:
        if not self.dense:
            return {}, {}
        theta, names = draws.theta, list(alternatives[:-1])
        delta = np.asarray(theta.delta)
        pull = np.linalg.solve(conditional_covariances(theta), delta[..., None])[..., 0]
        alpha = pull / np.sqrt(1 + (pull * delta).sum(axis=-1, keepdims=True))
        values: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
            "sigma": (("alternative", "alternative_2"), scale_matrices(theta)),
            "alpha": (("alternative",), alpha),
            "gamma": (("other",), np.asarray(theta.gamma)),
            "psi": (("other", "other_2"), np.asarray(theta.psi)),
        }
        return values, {"alternative_2": names, "other": names[1:], "other_2": names[1:]}


def _thinned(draws: Draws, size: int) -> Draws:
    """Leave room for a Σ of this size in each."""
    if draws.theta.beta[..., 0].size * size**2 < _MOST_ENTRIES:
        return draws
    draws = draws.with_own()
    step = 1 + draws.theta.beta[..., 0].size * size**2 // _MOST_ENTRIES
    return jax.tree.map(lambda x: x[:, ::step], draws)
