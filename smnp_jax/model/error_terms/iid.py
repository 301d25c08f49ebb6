"""Independent errors of equal variance. An outside option has a variance and a skew of its own.

A skew that all products share cancels, so there is none without an outside option. The shape holds
t, which gives the share tanh²t of that option's variance to its skewed term, and then the log of
its sd over a product's. With one product that ratio is not identified, and is one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smnp_jax.model import flow
from smnp_jax.model.draws import Draws, Factors
from smnp_jax.model.error_terms.base import (
    MOST_ALTERNATIVES,
    MOST_FULL,
    Inputs,
    Logs,
    Mean,
    Order,
    Position,
    Shift,
    Vector,
)
from smnp_jax.model.error_terms.independent import IndependentErrors
from smnp_jax.model.integration import grid, quadrature
from smnp_jax.model.integration.lattice import Lattice
from smnp_jax.model.observations import Event
from smnp_jax.model.parameters import HALF_NORMAL_SD, Parameters, conditional_covariances
from smnp_jax.model.small import host

_LOG_RATIO_VARIANCE = 0.6**2  # the outside option's sd is mostly within a factor of three
_START_SKEW = 1.0


@dataclass(frozen=True)
class IidErrors(IndependentErrors):
    name: ClassVar[str] = "iid"
    anonymous: ClassVar[bool] = True
    most_exact: ClassVar[int] = MOST_ALTERNATIVES

    def __post_init__(self) -> None:
        object.__setattr__(self, "skewed", self.skewed and self._apart is not None)

    @property
    def _apart(self) -> int | None:
        """The alternative whose error is not like the others', if there is one."""
        return self.layout.outside

    @property
    def _unequal(self) -> bool:
        return self._apart is not None and self.layout.dimension > 1

    @property
    def _is_outside(self) -> Float[np.ndarray, " J+1"]:
        return 1.0 * (np.arange(self.layout.dimension + 1) == self._apart)

    @property
    def skewness_size(self) -> int:
        return int(self.skewed)

    @property
    def shape_size(self) -> int:
        return self.skewed + self._unequal

    @property
    def lattice_dimension(self) -> int:
        """The integral has one dimension, and quadrature takes it."""
        return 0

    def unscaled(self, position: Position) -> Factors:
        t = self._is_outside * (position[0] if self.skewed else jnp.zeros(()))
        log_ratio = position[self.shape_size - 1] if self._unequal else jnp.zeros(())
        sd = jnp.exp(self._is_outside * log_ratio) / math.sqrt(2)
        return Factors(jnp.zeros((len(t), 0)), sd * jnp.tanh(t) / HALF_NORMAL_SD, sd / jnp.cosh(t))

    def prior_variances(self, skewness_share: float) -> Float[np.ndarray, " shape"]:
        odds = skewness_share / (1 - skewness_share)
        return np.array([odds] * self.skewed + [_LOG_RATIO_VARIANCE] * self._unequal)

    def neutral(self) -> Float[np.ndarray, " shape"]:
        return np.zeros(self.shape_size)

    def with_skewness(self, position: Position, delta: Float[Array, " J"]) -> Position:
        skews = flow.namespace(delta).append(delta, 0)
        own = (skews - skews.mean()) @ self._is_outside * len(skews) / len(delta)
        return flow.put(position, slice(self.skewness_size), own)

    def rivals(self, position: Vector, noise: Float[np.ndarray, "S J"]) -> list[Vector]:
        return [np.append(x, position[1:]) for x in (_START_SKEW, -_START_SKEW) if self.skewed]

    def _scores(
        self,
        mean: Float[Array, "J+1 n"],
        factors: Factors,
        event: Event,
        order: Order,
        shift: Shift,
        rule: Lattice,
    ) -> tuple[Float[Array, " n"], Float[Array, "J+1 n"], Factors]:
        unequal, skewed = self._unequal or self.skewed, self.layout.outside if self.skewed else None
        return quadrature.log_probability_and_scores(mean, factors, event, unequal, skewed)

    def _log_shares(
        self, mean: Mean, inputs: Inputs, available: Array, rule: Lattice, shift: Shift
    ) -> Logs:
        every, factors = jnp.pad(mean, ((0, 1), (0, 0))), self._factors(inputs)
        return grid.log_shares(every, factors, available, self.layout.outside, self.skewed)

    @property
    def dense(self) -> bool:
        """With more alternatives, a Σ for every draw would take gigabytes."""
        return self.layout.dimension < MOST_FULL

    def free_values(self, draws: Draws) -> Float[np.ndarray, "*draws P"]:
        assert draws.factors is not None
        _, skew, sd = map(np.asarray, draws.factors)
        total = np.hypot(sd, HALF_NORMAL_SD * skew)
        ratio = total @ self._is_outside / total[..., self._is_outside.argmin()]
        both = np.stack([skew @ self._is_outside, ratio], axis=-1)
        return both[..., [self.skewed, self._unequal]]

    def free_names(self, alternatives: Sequence[str]) -> list[str]:
        name = alternatives[self.layout.outside or 0]
        return [f"skew[{name}]"] * self.skewed + [f"sd_ratio[{name}]"] * self._unequal

    def matching(self, theta: Parameters) -> Factors:
        """Take the products' variance from their mean, and leave the outside option the rest."""
        size, outside = self.layout.dimension + 1, self._is_outside
        covariance = np.pad(conditional_covariances(theta), (0, 1))
        pairs = np.add.outer(*[np.diag(covariance)] * 2) - 2 * covariance
        products = 1 - outside if self._unequal else np.ones(size)
        own = products @ pairs @ products / (2 * products.sum() * (products.sum() - 1))
        rest = outside @ pairs @ products / products.sum() - own if self._unequal else own
        skews = np.append(theta.delta, 0)
        skew = outside * (skews - np.average(skews, weights=1 - outside))
        sd = np.sqrt(np.where(outside, max(rest, 0), own))
        return Factors(*map(host, (np.zeros((size, 0)), skew, sd)))

    def notes(self, asked_for_skewness: bool) -> list[str]:
        lines = ['errors="iid": the products\' errors are independent, with equal variances.']
        if self._unequal:
            lines[0] += " sd_ratio is the outside option's sd over theirs."
        if asked_for_skewness and not self.skewed:
            lines.append(
                "A skew that they all share cancels, and there is no outside option. So there is "
                "no skew to fit, and this is the MNP model."
            )
        return lines

    def to_json(self) -> dict[str, Any]:
        return {"errors": self.name}
