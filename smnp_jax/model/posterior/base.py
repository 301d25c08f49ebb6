"""The density that the samplers target: p(θ) ∏ᵢ p̂ᵢ(θ, sᵢ), in three stages.

`locate` turns a point into what the likelihood needs, and gives the log prior. `integrate` goes
through the cases, and returns the log likelihood with its slopes. Autodiff carries those back
through `locate`. A compiled sampler holds one copy of all this, so whatever differs between its
uses is data, in an `Integration`.

p̂ᵢ is the estimate of case i's probability under the lattice shift sᵢ. It is unbiased, so θ's
marginal is the exact posterior whatever the lattice's size.

A weight makes p̂ᵢ a power, which is biased. So shifts are still refreshed by p̂ᵢ alone, under which
the weighted gradient is right on average. What is left widens the posterior by the gradient's
noise, and warm-up takes enough points to make that negligible.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.draws import Draws
from smnp_jax.model.error_terms.base import Order, Shift
from smnp_jax.model.integration.lattice import SLOPES, Lattice, Wanted
from smnp_jax.model.packing import Packed
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.specification import Model, Position

Flag = Bool[Array, ""] | bool
Logs = Float[Array, " N"]
Slopes = tuple[Float[Array, "J N"], Float[Array, "P N"]]  # in the mean utilities and the errors


class Point(NamedTuple):
    """All that HMC moves: the position, and any latents of households or markets."""

    position: Position
    latents: Float[Array, "R H"] | None = None


class Standing(NamedTuple):
    """What each case has under its present shift. If `contested`, it keeps that unless its new
    log p̂ᵢ is above `threshold`."""

    logs: Logs
    slopes: Slopes
    threshold: Logs
    contested: Flag


class Integration(NamedTuple):
    """How to evaluate.

    Attributes:
        order: That of each case's inequalities, or None to choose it at every point.
        reorder: Whether to choose it afresh first.
        standing: If given, each case's slopes are returned too.
        effects: Households' effects, which take the place of the latents if they are `pinned`.
        by_sites: Whether markets' sites stand in for their likelihood.
        prior: The power of the prior.
    """

    order: Order | None
    shift: Shift
    rule: Lattice
    wanted: Wanted = SLOPES
    reorder: Flag = False
    standing: Standing | None = None
    effects: Float[Array, "R H"] | None = None
    pinned: Flag = False
    by_sites: Flag = False
    prior: Float[Array, ""] | float = 1.0


class Notes(NamedTuple):
    """What `locate` finds on its way. The `parameters` begin with `Values`."""

    latents: Float[Array, "R H"] | None
    parameters: tuple[Any, ...]
    units: PyTree = None


class ByCase(NamedTuple):
    """Each case's log p̂ᵢ under the shift that was given, and whatever else was asked for."""

    logs: Logs
    slopes: Slopes | None = None
    order: Order | None = None
    point: Int[Array, " N"] | None = None


class Integrated(NamedTuple):
    log_likelihood: Float[Array, ""]
    slopes: PyTree  # in what `locate` gave
    cases: ByCase
    units: PyTree = None


class Evaluation(NamedTuple):
    """The posterior at a point, with all that a draw there needs.

    Attributes:
        units: What each household or market has of its own.
    """

    point: Point
    log_density: Float[Array, ""]
    gradient: Point
    cases: ByCase
    parameters: Packed
    units: PyTree


@dataclass(frozen=True)
class Posterior(ABC):
    """One model on one design."""

    design: Design
    model: Model

    @abstractmethod
    def locate(self, point: Point, how: Integration) -> tuple[PyTree, Float[Array, ""], Notes]:
        """Return what `integrate` is to be given, the log prior, and what else was found."""

    @abstractmethod
    def integrate(self, given: PyTree, notes: Notes, how: Integration) -> Integrated: ...

    @abstractmethod
    def draw(self, found: Evaluation) -> Draws:
        """Return what is kept of an evaluation, in the user's units."""

    def evaluate(self, point: Point, how: Integration) -> Evaluation:
        def locate(point: Point) -> Any:
            given, log_prior, notes = self.locate(point, how)
            return (given, how.prior * log_prior), notes

        placed = Point(self.model.placed(point.position), point.latents)
        (given, log_prior), pull_back, notes = jax.vjp(locate, placed, has_aux=True)
        found = self.integrate(given, notes, how)
        ((by_position, by_latents),) = pull_back((found.slopes, jnp.ones_like(log_prior)))
        return Evaluation(
            Point(point.position, notes.latents),
            log_prior + found.log_likelihood,
            Point(self.model.gathered(by_position), by_latents),
            found.cases,
            Packed.of(notes.parameters),
            found.units,
        )

    def theta(self, found: Evaluation) -> Parameters:
        """Return θ, on the standardised variables."""
        return found.parameters.tree[0].located.theta

    def allows(self, found: Evaluation) -> Bool[Array, ""]:
        return self.model.allows(self.theta(found))

    @property
    def latent_shape(self) -> tuple[int, int] | None:
        return None

    @property
    def latent_weights(self) -> Float[Array, " H"] | float:
        """How much each column of the latents counts."""
        return 1.0

    @property
    def lattice_dimension(self) -> int:
        """The length of a case's random shift, which is zero if it has none."""
        return self.model.errors.lattice_dimension

    def blank_order(self) -> Order:
        return self.model.errors.blank_order(len(self.design.choice), self.design.features.dtype)

    def draw_shift(self, key: PRNGKeyArray, first_stream: int = 0) -> Shift:
        """A row's shift depends on its number alone, and so not on any padding."""
        streams, features = first_stream + np.arange(self.lattice_dimension), self.design.features
        return random.uniform(key, features.shape[1:], features.dtype, streams[:, None])

    def chances(self, key: PRNGKeyArray, stream: int) -> Float[Array, " N"]:
        """Return the uniforms by which rows accept fresh shifts."""
        return random.uniform(key, self.design.choice.shape, self.design.features.dtype, stream)

    def noise(self, changes: Logs) -> Float[Array, ""]:
        """Return the log likelihood's variance, from the rows' changes under fresh shifts."""
        return 0.5 * jnp.sum((changes * self.design.counted) ** 2).astype(float)
