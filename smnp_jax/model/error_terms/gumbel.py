"""Independent standard Gumbel errors: the logit. Everything has a closed form.

Coefficients are on the scale that all logits have. The error unit, in which the prior is stated, is
the sd of the difference of two errors, as it is for a probit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from scipy import special

from smnp_jax.errors import InputError
from smnp_jax.model.draws import Draws
from smnp_jax.model.error_terms.base import (
    MOST_ALTERNATIVES,
    Errors,
    ErrorTerms,
    Inputs,
    Integral,
    Logs,
    Mean,
    Noise,
    Order,
    Position,
    Shift,
)
from smnp_jax.model.integration import exploded
from smnp_jax.model.integration.lattice import SLOPES, Lattice, Wanted
from smnp_jax.model.observations import Event
from smnp_jax.model.priors import base
from smnp_jax.model.relisting import Relisting
from smnp_jax.model.small import host

Every = Float[Array, "J+1 n"]
Offers = Bool[Array, "J+1 n"]
Ties = Float[Array, "J+1 J+1 n"]
UNIT = math.pi / math.sqrt(3)
ABSENT = -1e20  # the utility of what is not on offer, less the best. A finite one keeps off NaNs.


def below_best(mean: Every, available: Offers | None) -> Every:
    if available is None:
        return mean - lax.stop_gradient(mean.max(axis=0))
    best = lax.stop_gradient(jnp.where(available, mean, -jnp.inf).max(axis=0))
    return jnp.where(available, mean - best, ABSENT)


def gumbels(normals: np.ndarray) -> np.ndarray:
    """Return the standard Gumbels with the same ranks as some standard normals."""
    return -np.log(-special.log_ndtr(normals))


@dataclass(frozen=True)
class GumbelErrors(ErrorTerms):
    """A subclass gives other extreme-value errors their own `log_probabilities` and `ties`."""

    name: ClassVar[str] = "logit"
    family: ClassVar[str] = "logit"
    anonymous: ClassVar[bool] = True
    closed_form: ClassVar[bool] = True
    most_exact: ClassVar[int] = MOST_ALTERNATIVES

    def __post_init__(self) -> None:
        object.__setattr__(self, "skewed", False)

    @property
    def skewness_size(self) -> int:
        return 0

    @property
    def shape_size(self) -> int:
        return 0

    def neutral(self) -> Float[np.ndarray, " shape"]:
        return np.zeros(self.shape_size)

    def with_skewness(self, position: Position, delta: Float[Array, " J"]) -> Position:
        return position

    def at(self, position: Position) -> Errors:
        units, delta = jnp.full(self.layout.coefficients, UNIT), jnp.zeros(self.layout.dimension)
        return Errors(
            units, delta, jnp.zeros((0, 0)), jnp.asarray(UNIT), position[:0], jnp.zeros(())
        )

    def density(self, prior: base.BasePrior) -> base.Density:
        return base.shape_density(
            prior, self.layout, 'model="logit"', lambda _: np.ones(self.shape_size)
        )

    @property
    def lattice_dimension(self) -> int:
        return 0

    @property
    def entries(self) -> int:
        return max(self.shown, 1) * (self.layout.dimension + 1) * (1 + 4 * self.tied)

    def log_probabilities(self, mean: Every, inputs: Array, available: Offers | None) -> Every:
        """Return every alternative's. That of one that is not on offer is about `ABSENT`."""
        gaps = below_best(mean, available)
        return gaps - jnp.log(jnp.exp(gaps).sum(axis=0))

    def ties(self, shares: Every, inputs: Array) -> Ties:
        return shares[:, None] * shares

    def _log_events(self, mean: Mean, inputs: Float[Array, "P n"], event: Event) -> Array:
        every = jnp.pad(mean, ((0, 1), (0, 0)))
        if event.ranks is not None:
            return exploded.log_probability(every, event.ranks, self.shown, self.tied)
        index = jnp.arange(len(every))[:, None]
        chosen, logs = index == event.choice, self.log_probabilities(every, inputs, event.available)
        logs = jnp.where(chosen, logs, 0)
        if event.runner_up is not None:  # which of the others is best does not depend on how good
            others = ~chosen | (event.runner_up < 0)
            others &= True if event.available is None else event.available
            second = self.log_probabilities(every, inputs, others)
            logs += jnp.where(index == event.runner_up, second, 0)
        return logs.sum(axis=0)

    def integrate(
        self,
        mean: Mean,
        inputs: Inputs,
        event: Event,
        order: Order,
        shift: Shift,
        rule: Lattice,
        weight: Float[Array, " n"] | None = None,
        wanted: Wanted = SLOPES,
    ) -> Integral:
        each = jnp.broadcast_to(inputs[:, None], (len(inputs), mean.shape[1]))
        logs, pull_back = jax.vjp(lambda x, y: self._log_events(x, y, event), mean, each)
        by_mean, by_inputs = lax.optimization_barrier(pull_back(jnp.ones_like(logs)))
        return Integral(logs, by_mean, by_inputs if weight is None else (by_inputs * weight).sum(1))

    def _log_shares(
        self, mean: Mean, inputs: Inputs, available: Array, rule: Lattice, shift: Shift
    ) -> Logs:
        return self.log_probabilities(jnp.pad(mean, ((0, 1), (0, 0))), inputs[:, None], available)

    def share_inputs(self, draws: Draws, noise: Noise) -> tuple[Float[np.ndarray, "S P"], int]:
        """The sds of any noise come last, and each takes a normal."""
        sds = np.sqrt(noise)[:, : noise.shape[1] * bool(noise.any())]
        return np.hstack([self.inputs_of(draws), sds]), sds.shape[1]

    def shares_at(
        self, mean: Every, inputs: Array, available: Offers, normals: Array, ties: bool
    ) -> tuple[Every, Ties | None]:
        own, sds = jnp.split(inputs, [len(inputs) - len(normals)])
        mean += sds * normals if len(normals) else 0
        shares = lax.optimization_barrier(jnp.exp(self.log_probabilities(mean, own, available)))
        return shares, self.ties(shares, own) if ties else None

    def inputs_of(self, draws: Draws) -> Float[np.ndarray, "S P"]:
        return self.free_values(draws)

    @property
    def normals_needed(self) -> int:
        return 2 * (self.layout.dimension + 1)

    def drawn(
        self, draws: Draws, noise: Noise, normals: Float[np.ndarray, "#S d n"]
    ) -> Float[np.ndarray, "S J+1 n"]:
        size, sds = noise.shape[1], np.sqrt(noise).astype(normals.dtype)[..., None]
        return sds * normals[:, :size] + self._own(draws, normals[:, size:])

    def _own(self, draws: Draws, normals: np.ndarray) -> Float[np.ndarray, "#S J+1 n"]:
        return gumbels(normals)

    def variance(self, draws: Draws) -> Float[np.ndarray, " S"]:
        return np.full(len(draws.theta.beta), UNIT**2 / 2)

    def relisted(self, draws: Draws, products: Relisting) -> tuple[ErrorTerms, Draws]:
        if products.similar:
            raise InputError(
                "A logit has no similarity to set. Leave it out, or fit with nests=, under which "
                "an entrant joins the nest of the product that it is like."
            )
        delta = host(np.zeros((*draws.theta.beta.shape[:2], products.layout.dimension)))
        draws = draws._replace(theta=draws.theta._replace(delta=delta))
        return replace(self, layout=products.layout), draws

    def kinship(self, name: str, like: str, similarity: float) -> str:
        return f"{name} has the intercept and tastes of {like}, and an error of its own."

    def free_values(self, draws: Draws) -> Float[np.ndarray, "*draws P"]:
        return np.asarray(
            draws.theta.beta[..., :0] if draws.errors is None else draws.errors.values
        )

    def free_names(self, alternatives: Sequence[str]) -> list[str]:
        return []

    def notes(self, asked_for_skewness: bool) -> list[str]:
        return [
            "Coefficients are on the standard logit scale, and cannot be compared with a probit's. "
            "Elasticities, shares and sums of money can."
        ]
