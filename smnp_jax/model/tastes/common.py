"""One set of coefficients for everyone. Other kinds of tastes are subclasses.

The tastes own the last entries of a position, their *spread*.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from smnp_jax.model.design import Layout
from smnp_jax.model.draws import Draws

# Draws by name, each with its dimensions after those of chains and draws; and those's labels.
Variables = tuple[dict[str, tuple[tuple[str, ...], np.ndarray]], dict[str, list[str]]]


@dataclass(frozen=True)
class Tastes:
    """`money` is the place of a price in β. That is negative, and the rest are stated over it."""

    money: int | None = field(default=None, kw_only=True)

    @property
    def features(self) -> set[str]:
        """Their names in the samplers' refusals."""
        return set() if self.money is None else {"money"}

    @property
    def free(self) -> int:
        """The length of the spread."""
        return 0

    @property
    def own_size(self) -> int:
        """How many numbers each household has of its own: see `HouseholdDraw`."""
        return 0

    @property
    def special(self) -> list[int]:
        """The coefficients whose places a compiled program knows."""
        return [] if self.money is None else [self.money]

    def placed(self, places: Int[np.ndarray, " k"], count: int) -> Self:
        """Return these tastes when the coefficients have those places among `count`."""
        return replace(self, money=None if self.money is None else int(places[self.money]))

    def spread_places(self, places: Int[np.ndarray, " k"], count: int) -> Int[np.ndarray, " free"]:
        """Return where the spread's entries then lie in the new one."""
        return np.arange(self.free)

    def mean_coefficients(
        self, b: Float[Array, " k"]
    ) -> tuple[Float[Array, " k"], Float[Array, ""]]:
        """Turn a position's b into the population's mean, and give the log Jacobian.

        b holds the logarithm of the size of any coefficient whose sign is fixed.
        """
        if not (signs := self._signs(len(b))).any():
            return b, jnp.zeros(())
        logs = jnp.where(signs != 0, b, 0)
        return jnp.where(signs != 0, signs * jnp.exp(logs), b), logs.sum()

    def _signs(self, count: int) -> Float[np.ndarray, " k"]:
        return -1.0 * (np.arange(count) == self.money)

    def reporting_units(self, beta: Float[np.ndarray, "*draws k"]) -> Float[np.ndarray, "*draws k"]:
        """Return what turns each coefficient into the figure that is reported."""
        if self.money is None:
            return np.ones(beta.shape)
        return np.where(self._signs(beta.shape[-1]), 1, -1 / beta[..., self.money, None])

    def reported(self, draws: Draws) -> Float[np.ndarray, "*draws k"]:
        """Return the population's mean of each coefficient, as the summary gives it."""
        beta = np.asarray(draws.theta.beta)
        return beta * self.reporting_units(beta)

    def signed(self, draws: Draws, coefficients: Sequence[str]) -> dict[str, np.ndarray]:
        """Return a typical household's value of each coefficient whose sign is fixed."""
        beta = np.asarray(draws.theta.beta)
        return {
            repr(coefficients[k]): beta[..., k]
            for k in np.flatnonzero(self._signs(len(coefficients))).tolist()
        }

    def free_values(self, draws: Draws) -> Float[np.ndarray, "*draws P"]:
        return np.asarray(draws.theta.beta)[..., :0]

    def free_names(self, coefficients: Sequence[str], alternatives: Sequence[str]) -> list[str]:
        return []

    def variables(
        self, draws: Draws, coefficients: Sequence[str], alternatives: Sequence[str]
    ) -> Variables:
        """Return what they add to `Fit.posterior`."""
        if self.money is None:
            return {}, {}
        money = np.where(np.arange(len(coefficients)) == self.money, -1, self.reported(draws))
        return {"money": (("coefficient",), money)}, {}

    def notes(self, coefficients: Sequence[str], layout: Layout, base: str) -> list[str]:
        if self.money is None:
            return []
        name = coefficients[self.money]
        return [
            f"Coefficients and their sds are in the money of {name!r}: each is a willingness to "
            f"pay. That of {name!r} itself is the utility of one unit of money."
        ]

    def to_json(self) -> dict[str, object]:
        return {} if self.money is None else {"money": self.money}
