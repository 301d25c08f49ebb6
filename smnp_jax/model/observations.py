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
    """That each case chooses `choice` from the alternatives available to it."""

    choice: Int[Array, " n"]
    available: Bool[Array, "J+1 n"] | None

    def slots(self, count: int) -> Int[Array, "K n"]:
        """Return the first `count` slots that have an inequality: all but the best one's."""
        index = jnp.arange(count, dtype=jnp.int32)[:, None]
        return index + (index >= self.choice)

    def superiors(self, slots: Int[Array, "K n"]) -> Int[Array, "#K n"]:
        """Return the alternative that each of these is known to be below."""
        return self.choice[None]

    def binding(self, slots: Int[Array, "K n"]) -> Bool[Array, "K n"] | bool:
        if self.available is None:
            return True
        every = jnp.arange(len(self.available))[:, None, None]
        return ~((every == slots) & ~self.available[:, None]).any(axis=0)


@dataclass(frozen=True)
class Choices:
    """The best alternative alone is seen. A `weighted` case counts for more or less than one."""

    weighted: bool = False

    @property
    def features(self) -> set[str]:
        return {"weights"} if self.weighted else set()

    def event(self, design: Design) -> Event:
        return Event(design.choice, design.available)
