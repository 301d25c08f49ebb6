"""What is seen of a case: some inequalities among its utilities.

An inequality is named by its *slot*, the alternative on its lower side. The observation says which
alternative is on the upper side, and whether it binds at all. Slot J + 1 is for the skewness.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from smnp_jax.model import flow
from smnp_jax.model.design import Design

UNSHOWN = 127  # the tier of an alternative that is not on offer


class Event(NamedTuple):
    """That each case chooses `choice` from the alternatives available to it.

    Where `runner_up` is not -1, that alternative is known to beat all the others. With `ranks`,
    each alternative is in a tier, counted from zero, and beats all those in later ones.
    """

    choice: Int[Array, " n"]
    available: Bool[Array, "J+1 n"] | None
    runner_up: Int[Array, " n"] | None = None
    ranks: Int[Array, "J+1 n"] | None = None

    @property
    def _xp(self) -> ModuleType:
        return flow.namespace(self)

    @property
    def pivot(self) -> Int[Array, " n"]:
        """The alternative with which every other is compared."""
        if self.runner_up is None:
            return self.choice
        return self._xp.where(self.runner_up < 0, self.choice, self.runner_up)

    def sides(self, count: int) -> Int[Array, "J+1 n"]:
        """Return 1 for an alternative below the pivot, -1 for one above it, and otherwise 0."""
        index = self._xp.arange(count)[:, None]
        sides = self._xp.where(index == self.pivot, 0, self._xp.where(index == self.choice, -1, 1))
        return sides if self.available is None else sides * self.available

    def slots(self, count: int, skewed: bool) -> Int[Array, "K n"]:
        """Return `count` slots that have an inequality. The best one has none.

        A ranking's come by tier, after that of any skewness.
        """
        if self.ranks is None:
            index = self._xp.arange(count, dtype="int32")[:, None]
            return index + (index >= self.choice)
        size = len(self.ranks)
        tiers = self._xp.where(self._xp.arange(size)[:, None] == self.choice, -1, self.ranks)
        by_tier = flow.put(self._xp.argsort(tiers, axis=0, stable=True).astype("int32"), 0, size)
        return by_tier[1 - skewed :][:count]

    def tiers(self, slots: Int[Array, "K n"]) -> Int[Array, "K n"]:
        """Return the tier of each of these. That of the skewness is zero."""
        assert self.ranks is not None
        xp = flow.namespace(self, slots)
        return xp.asarray(sum(xp.where(slots == j, x, 0) for j, x in enumerate(self.ranks)))

    def superiors(self, slots: Int[Array, "K n"]) -> Int[Array, "#K n"]:
        """Return the alternative that each of these is known to be below."""
        xp = flow.namespace(self, slots)
        if self.ranks is not None:  # only the last tier has several
            above = self.tiers(slots) - 1
            steps = (xp.where(x == above, j - self.choice, 0) for j, x in enumerate(self.ranks))
            return self.choice + sum(steps)
        if self.runner_up is None:
            return self.choice[None]
        return xp.where(slots == self.pivot, self.choice, self.pivot)

    def binding(self, slots: Int[Array, "K n"]) -> Bool[Array, "K n"] | bool:
        if self.available is None:
            return True
        every = flow.namespace(self, slots).arange(len(self.available))[:, None, None]
        return ~((every == slots) & ~self.available[:, None]).any(axis=0)


@dataclass(frozen=True)
class Observation:
    """The best alternative is seen, and in a `dual` response at times the second too.

    Attributes:
        weighted: Whether a case counts for more or less than one.
        shown: For rankings, the most alternatives that one case has.
        tied: Whether some ranking has several alternatives in a tier other than its last.
    """

    weighted: bool = False
    dual: bool = False
    shown: int = 0
    tied: bool = False

    @classmethod
    def of(cls, design: Design) -> "Observation":
        plain = cls(design.weight is not None, design.runner_up is not None)
        return plain if design.ranks is None else plain.of_ranks(np.asarray(design.ranks))

    def of_ranks(self, ranks: Int[np.ndarray, "J+1 n"]) -> "Observation":
        shown = ranks != UNSHOWN
        last = np.where(shown, ranks, 0).max(axis=0)
        tied = bool(((ranks < last).sum(axis=0) > last).any())
        return Observation(self.weighted, False, int(shown.sum(axis=0).max()), tied)

    def to_json(self) -> dict[str, int]:
        return {name: value for name, value in vars(self).items() if value}

    @property
    def features(self) -> set[str]:
        kinds = {"weights": self.weighted, "dual": self.dual, "ranks": self.shown}
        return {name for name, x in kinds.items() if x}

    def event(self, design: Design) -> Event:
        return Event(design.choice, design.available, design.runner_up, design.ranks)
