"""The households' effects as a function of standard normal *latents*, which stay put as θ moves.

Each household has a frozen Gaussian *site* for its likelihood, exp(g'c - c'Hc/2). With
A = Λ⁻¹ + H = LL', its effects are c = A⁻¹(Λ⁻¹m + g) + L⁻ᵀη. That is centred for a long history and
non-centred for a short one. The Jacobian is kept, so the sites affect mixing and nothing else.

A survey weight multiplies a household's whole log density. That is right for θ, and wrong for the
household's own effects, which `transition/panel.py` therefore moves without it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from smnp_jax.model.design import Design
from smnp_jax.model.small import product, times_each
from smnp_jax.model.tastes.population import Effects, Population

_INFORMATION = 0.3  # about what one choice says of a standardised coefficient, until it is measured


class Sites(NamedTuple):
    precision: Float[Array, "R R H"]
    shift: Effects


class Own(NamedTuple):
    """Each household's effects, unweighted log density, and log likelihood's gradient."""

    effects: Effects
    log_density: Float[Array, " H"]
    gradient: Effects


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
        pause: They rest at every such step, or never if it is zero. The change in the gradient
            over the next one is then the lattice's noise alone, which warm-up needs to know.
    """

    effects: Effects
    sites: Sites
    sums: Sums
    reorder: Bool[Array, ""]
    log_step: Float[Array, " H"]
    pause: Int[Array, ""]

    @classmethod
    def first(cls, population: Population, design: Design) -> "Households":
        """Put everyone at the population's mean, with sites that only count their cases."""
        count, weight = len(design.households), design.households
        cases = jnp.zeros(count).at[design.household].add(design.counted)
        information = _INFORMATION * cases / jnp.where(weight > 0, weight, 1)
        effects = jnp.tile(population.mean[:, None], count)
        sites = Sites(jnp.eye(len(effects))[..., None] * information, information * effects)
        vectors, matrices = jnp.zeros_like(effects), jnp.zeros_like(sites.precision)
        sums = Sums(jnp.zeros(()), vectors, vectors, matrices, matrices, vectors[0])
        return cls(effects, sites, sums, jnp.ones((), bool), vectors[0], jnp.zeros((), "int32"))


class Conditional(NamedTuple):
    """Each household's approximate posterior given the population.

    The factorisations run along the households at once. LAPACK would take them one by one.
    """

    population: Population
    whiten: Float[Array, "R R"]  # the inverse of the population's root
    columns: list[Float[Array, "_ H"]]  # of L, from the diagonal down
    centre: Effects  # L⁻¹(Λ⁻¹m + g)
    weight: Float[Array, " H"]

    @classmethod
    def of(cls, population: Population, sites: Sites, design: Design) -> "Conditional":
        whiten = solve_triangular(population.root, jnp.eye(len(population.root)), lower=True)
        precision = product(whiten.T, whiten)
        rest = precision[..., None] + sites.precision
        shift = product(precision, population.mean)[:, None] + sites.shift
        columns, centre = [], []
        for _ in range(len(precision)):
            pivot = lax.rsqrt(rest[0, 0])
            column, entry = lax.optimization_barrier((rest[0] * pivot, shift[0] * pivot))
            rest, shift = (
                rest[1:, 1:] - column[1:, None] * column[1:],
                shift[1:] - column[1:] * entry,
            )
            columns.append(column)
            centre.append(entry)
        return cls(population, whiten, columns, jnp.stack(centre), design.households)

    def effects(self, latents: Effects) -> Effects:
        target, solved = self.centre + latents, self.centre[:0]
        for k, column in reversed(list(enumerate(self.columns))):
            entry = (target[k] - (column[1:] * solved).sum(axis=0)) / column[0]
            solved = lax.optimization_barrier(jnp.concatenate([entry[None], solved]))
        return solved

    def latents(self, effects: Effects) -> Effects:
        turned = [(column * effects[k:]).sum(axis=0) for k, column in enumerate(self.columns)]
        return jnp.stack(turned) - self.centre

    def log_priors(self, effects: Effects) -> Float[Array, " H"]:
        """Return the log prior of the latents that give each household these effects."""
        gaps = effects - self.population.mean[:, None]
        volume = jnp.log(jnp.stack([column[0] for column in self.columns])).sum(axis=0)
        if self.population.mixture is not None:
            return self.population.mixture.log_density(gaps) - volume
        z = times_each(self.whiten, gaps)
        return jnp.log(jnp.diag(self.whiten)).sum() - 0.5 * (z**2).sum(axis=0) - volume

    def log_density(self, log_priors: Float[Array, " H"]) -> Float[Array, ""]:
        """Return their weighted sum, with the log prior of Λ."""
        return (self.weight * log_priors).sum() + self.population.log_prior
