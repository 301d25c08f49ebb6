"""What is seen of a case: some inequalities among its utilities.

An inequality is named by its *slot*, the alternative on its lower side. The observation says which
alternative is on the upper side, and whether it binds at all. Slot J + 1 is for the skewness.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from smnp_jax.model.design import Design


class Event(NamedTuple):
    """That each case chooses `choice` from the alternatives available to it.

    Where `runner_up` is not -1, that alternative is known to beat all the others.
    """

    choice: Int[Array, " n"]
    available: Bool[Array, "J+1 n"] | None
    runner_up: Int[Array, " n"] | None = None

    @property
    def pivot(self) -> Int[Array, " n"]:
        """The alternative with which every other is compared."""
        if self.runner_up is None:
            return self.choice
        return jnp.where(self.runner_up < 0, self.choice, self.runner_up)

    def sides(self, count: int) -> Int[Array, "J+1 n"]:
        """Return 1 for an alternative below the pivot, -1 for one above it, and otherwise 0."""
        index = jnp.arange(count)[:, None]
        sides = jnp.where(index == self.pivot, 0, jnp.where(index == self.choice, -1, 1))
        return sides if self.available is None else sides * self.available

    def slots(self, count: int) -> Int[Array, "K n"]:
        """Return the first `count` slots that have an inequality: all but the best one's."""
        index = jnp.arange(count, dtype=jnp.int32)[:, None]
        return index + (index >= self.choice)

    def superiors(self, slots: Int[Array, "K n"]) -> Int[Array, "#K n"]:
        """Return the alternative that each of these is known to be below."""
        if self.runner_up is None:
            return self.choice[None]
        return jnp.where(slots == self.pivot, self.choice, self.pivot)

    def binding(self, slots: Int[Array, "K n"]) -> Bool[Array, "K n"] | bool:
        if self.available is None:
            return True
        every = jnp.arange(len(self.available))[:, None, None]
        return ~((every == slots) & ~self.available[:, None]).any(axis=0)


@dataclass(frozen=True)
class Choices:
    """The best alternative is seen, and in a `dual` response at times the second too.

    A `weighted` case counts for more or less than one.
    """

    weighted: bool = False
    dual: bool = False

    @classmethod
    def of(cls, design: Design) -> "Choices":
        return cls(design.weight is not None, design.runner_up is not None)

    def to_json(self) -> dict[str, bool]:
        return {name: True for name, value in vars(self).items() if value}

    @property
    def features(self) -> set[str]:
        return {name for name, x in (("weights", self.weighted), ("dual", self.dual)) if x}

    def event(self, design: Design) -> Event:
        return Event(design.choice, design.available, design.runner_up)
