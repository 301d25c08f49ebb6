"""One set of coefficients for everyone. Other kinds of tastes are subclasses.

The tastes own the last entries of a position, their *spread*.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from smnp_jax.errors import InputError
from smnp_jax.model.design import Layout
from smnp_jax.model.draws import Draws, Variables
from smnp_jax.model.random import Source
from smnp_jax.model.relisting import Relisting
from smnp_jax.model.rows import Rows
from smnp_jax.model.tastes.groups import Drawn, Group
from smnp_jax.model.tastes.traits import Traits

Points = Float[np.ndarray, "S D"]


@dataclass(frozen=True)
class Tastes:
    """`money` is the place of a price in β. That is negative, and the rest are stated over it.

    Attributes:
        unit: What has any tastes of its own.
        varied: Whether shoppers differ in their coefficients.
        hidden: Whether demand has a part that the data's variables do not show.
        left_out: What cross-validation can leave out, given the draws: a case, a household or
            nothing.
        has_modes: Whether they give the posterior several modes, which differ in any coordinate.
        has_latents: Whether HMC moves something of each unit's own.
        entangled: Whether those, held still, would nearly fix the population's parameters.
        tether: How near to neutral the search must keep the errors' shape, if it must.
        fixed_points: Whether the errors' integral must be free of random shifts.
    """

    unit: ClassVar[str] = "household"
    varied: ClassVar[bool] = False
    hidden: ClassVar[bool] = False
    left_out: ClassVar[str | None] = "case"
    has_modes: ClassVar[bool] = False
    has_latents: ClassVar[bool] = False
    entangled: ClassVar[bool] = False
    tether: ClassVar[float] = 0.0
    fixed_points: ClassVar[bool] = False

    money: int | None = field(default=None, kw_only=True)
    traits: Traits = field(default=Traits(), kw_only=True)

    @property
    def features(self) -> set[str]:
        """Their names in the samplers' refusals."""
        given = {"money": self.money is not None, "demographics": self.traits.count}
        return {name for name, x in given.items() if x}

    @property
    def free(self) -> int:
        """The length of the spread."""
        return 0

    @property
    def units(self) -> int | None:
        """How many households or markets have something of their own."""
        return None

    @property
    def places(self) -> Int[np.ndarray, " R"]:
        """The coefficients of which each household has its own, which the sampler moves."""
        return np.zeros(0, int)

    @property
    def conjugate(self) -> bool:
        """Whether the population can be drawn given those, with no change to any utility."""
        return False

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

    def utilities(
        self,
        layout: Layout,
        beta: Float[Array, " k"],
        features: Float[Array, "M n"],
        deviations: Float[Array, "R n"] | None,
        offset: Float[Array, " M"] | None,
    ) -> Float[Array, "J n"]:
        """Return the mean utilities less the base's, given each case's household's `deviations`."""
        # The barrier keeps the gradient from recomputing the slopes in each term's sum.
        return lax.optimization_barrier(layout.utilities(beta, features))

    # The search.

    def scattered(self, source: Source, best: Float[np.ndarray, " D"]) -> Points | None:
        """Return any positions about an optimum from which other ones may be reached."""
        return None

    def matched(self, optima: Points, best: Float[np.ndarray, " D"]) -> Points:
        """Put optima that differ only in their labels into the best one's form."""
        return optima

    # The analyses.

    def groups(self, drawn: Drawn, rows: Rows) -> Iterator[Group]:
        """Yield the shoppers of some rows: a known unit's own, and otherwise the population."""
        yield Group.of(drawn, rows)

    def own_coefficients(self, drawn: Drawn) -> tuple[Int[np.ndarray, " R"], np.ndarray]:
        """Return the coefficients that differ by household, and their reported values (S, H, R)."""
        raise InputError(
            "Everyone has the same coefficients in this fit. Read the data with panel=, and fit "
            'with random=, as in random="1 + log(price)".'
        )

    def household_logs(self, drawn: Drawn) -> Float[np.ndarray, "S H"]:
        """Return each household's log likelihood, where that is what is `left_out`."""
        raise NotImplementedError

    def relabelled(self, draws: Draws) -> Draws:
        """Return draws in which the same name means the same thing throughout."""
        return draws

    def relisted(
        self, draws: Draws, products: Relisting, residual: Float[np.ndarray, "*draws old"]
    ) -> tuple[Self, Draws]:
        """Restate them, and their parts of the draws, for other products. See `Drawn.residual`."""
        money = None if self.money is None else int(np.argmax(products.sources == self.money))
        return replace(self, money=money), draws

    # What the user reads.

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
        given = {"money": self.money, "demographics": list(self.traits.names) or None}
        return {name: x for name, x in given.items() if x is not None}
