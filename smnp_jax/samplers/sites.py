"""Fitting each household's site to the draws so far.

By Stein's identity, the regression of a log likelihood's gradient on the effects has the average
Hessian as its slope. So the sites cost no evaluation of their own.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from smnp_jax.model import flow
from smnp_jax.model.design import Design
from smnp_jax.model.posterior.households import Own
from smnp_jax.model.posterior.sites import Sites
from smnp_jax.model.small import host
from smnp_jax.model.tastes.population import Effects

_INFORMATION = 0.3  # about what one choice says of a standardised coefficient, until it is measured
_OLD_DRAWS = (
    1.0  # the last site counts as this many draws, which settles any direction not yet seen
)
_ACCEPTANCE, _GAIN, _SHORTEST = 0.7, 0.7, -4.0  # for the logarithm of a household's own step


class Sums(NamedTuple):
    """Running sums of the effects c and of their log likelihood's gradient, for the sites."""

    draws: Float[Array, ""]
    effects: Effects
    gradient: Effects
    squares: Float[Array, "R R H"]  # of cc'
    products: Float[Array, "R R H"]  # of the gradient times c'
    acceptance: Float[Array, " H"]

    def add(self, own: Own, acceptance: Float[Array, " H"] | int) -> "Sums":
        effects, _, gradient = own
        return Sums(
            self.draws + 1,
            self.effects + effects,
            self.gradient + gradient,
            self.squares + effects[:, None] * effects,
            self.products + gradient[:, None] * effects,
            self.acceptance + acceptance,
        )


class Households(NamedTuple):
    """A chain's households.

    Attributes:
        reorder: Asks the next step to order the constraints afresh.
        log_step: How much shorter than the longest each one's own steps are.
        pause: At every such step, or never if it is zero, the gradient is also taken before the
            shifts are refreshed. Its change is the lattice's noise, which warm-up needs to know.
    """

    effects: Effects
    sites: Sites
    sums: Sums
    reorder: Bool[Array, ""]
    log_step: Float[Array, " H"]
    pause: Int[Array, ""]

    @classmethod
    def first(cls, mean: Float[Array, " R"], design: Design) -> "Households":
        """Put everyone at the population's mean, with sites that only count their cases."""
        xp, count, weight = flow.namespace(mean, design), len(design.households), design.households
        cases = flow.totals(design.household, design.counted, count)
        information = _INFORMATION * cases / xp.where(weight > 0, weight, 1)
        effects = xp.tile(mean[:, None], count)
        sites = Sites(xp.eye(len(effects))[..., None] * information, information * effects)
        vectors, matrices = xp.zeros_like(effects), xp.zeros_like(sites.precision)
        sums = Sums(xp.zeros(()), vectors, vectors, matrices, matrices, vectors[0])
        return cls(effects, sites, sums, xp.ones((), bool), vectors[0], xp.zeros((), "int32"))


def refit(households: Households, kept: float, reorder: bool) -> Households:
    """Refit the sites of all chains (chains, ...), and keep this share of the sums."""
    sums = jax.tree.map(np.asarray, households.sums)
    count = sums.draws[:, None, None, None]

    def scatter(products: np.ndarray, left: np.ndarray) -> np.ndarray:
        within = products - left[:, :, None] * sums.effects[:, None] / count
        return np.moveaxis(within.sum(axis=0), -1, 0)

    squares, products = scatter(sums.squares, sums.effects), scatter(sums.products, sums.gradient)
    size, draws = squares.shape[1], count.sum()
    ridge = _OLD_DRAWS * np.trace(squares, axis1=1, axis2=2)[:, None, None] / (size * draws) + 1e-6
    old = np.moveaxis(np.asarray(households.sites.precision[0]), -1, 0)
    slopes = np.linalg.solve(squares + ridge * np.eye(size), ridge * old - products.mT)
    values, vectors = np.linalg.eigh((slopes + slopes.mT) / 2)
    precision = np.moveaxis(vectors * np.maximum(values, 0)[:, None] @ vectors.mT, 0, -1)
    mean, gradient = sums.effects.sum(axis=0) / draws, sums.gradient.sum(axis=0) / draws
    sites = Sites(precision, gradient + (precision * mean).sum(axis=1))  # type: ignore[arg-type]
    excess = sums.acceptance.sum(axis=0) / draws - _ACCEPTANCE
    log_step = np.clip(np.asarray(households.log_step) + _GAIN * excess, _SHORTEST, 0)
    return households._replace(
        sites=jax.tree.map(lambda x: np.stack([x] * len(count)), sites),
        sums=jax.tree.map(lambda x: kept * x, sums),
        reorder=host(np.full(len(count), reorder)),
        log_step=host(log_step),
    )
