"""What a run is to do, and how far it has come."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree, UInt32

from smnp_jax.model.draws import Draws
from smnp_jax.samplers.running.chunks import Bind
from smnp_jax.samplers.running.compilation import resized, shapes
from smnp_jax.samplers.running.resident import Resident, take

FEWEST_DRAWS = 8  # diagnostics need this many
FIRST_CHECK, _GROWTH = 250, 1.25  # few checks, so that few pass by luck


class Problems(NamedTuple):
    """Posteriors of one shape. `bind(lanes[p], shared)` gives the design and model of number p.

    `shared` is a design and a model. `bind` must work on the host as well as in a program.
    """

    keys: UInt32[np.ndarray, "P 2"]
    lanes: PyTree
    shared: PyTree
    bind: Bind
    rows: int
    households: int | None = None  # before padding


def as_given(lane: None, shared: PyTree) -> PyTree:
    """The `bind` of a single posterior."""
    return shared


class Verdict(NamedTuple):
    """The worst diagnostics over the parameters, and whether they pass."""

    r_hat: float
    ess_bulk: float
    ess_tail: float
    passed: bool


@dataclass(frozen=True)
class Plan:
    """Keep `draws` for each chain, or stop sooner when `judge` passes or the time is up.

    Attributes:
        judge: Takes a posterior's draws so far, and its place in the batch.
        first_check: The number of draws at which it is first asked.
        flexible: Let the kernel end warm-up early or late. That would tie one posterior's draws
            to the others in its batch, so it is for single ones.
        tuned: The chains start with their tuning, so warm-up only lets them forget their start.
    """

    chains: int
    warmup: int
    thin: int
    draws: float = math.inf
    max_seconds: float = math.inf
    judge: Callable[[Draws, int], Verdict] | None = None
    first_check: int = FIRST_CHECK
    flexible: bool = False
    tuned: bool = False

    def next_stop(self, kept: int) -> int:
        """Return the next count of draws at which to judge or finish. No clock decides it."""
        check, step = self.first_check, max(self.first_check // 5, 1)
        while check <= kept:
            check = step * math.ceil(check * _GROWTH / step)
        return int(min(check if self.judge else math.inf, self.draws, 2**31))


@dataclass(frozen=True)
class Moved:
    """The states of all chains, when those in `places` have since moved and are on the devices.

    Those of posteriors that have finished in the meantime are no longer kept up.
    """

    before: PyTree
    places: tuple[np.ndarray, np.ndarray]
    resident: Resident

    def _fetched(self, select: Callable[[PyTree], PyTree]) -> PyTree:
        def merge(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            merged = old.copy()
            merged[self.places] = new
            return merged

        before = select(self.before)
        moved = resized(self.resident.part(select).fetch(), shapes(before, 2), 1)  # less padding
        return jax.tree.map(merge, before, moved)

    @cached_property
    def states(self) -> PyTree:
        return self._fetched(lambda x: x)

    def outline(self, names: Sequence[str]) -> PyTree:
        """Return the tuning and some named fields. Each other array is one zero for each chain."""
        blank = jax.tree.map(lambda x: np.zeros(x.shape[:2], x.dtype), self.before)
        fields = self._fetched(lambda state: {x: getattr(state, x) for x in names})
        return blank._replace(tuning=self.before.tuning, **fields)

    def retuned(self, outline: PyTree, names: Sequence[str], padded: PyTree) -> "Moved":
        """Take back an outline. A field that is no longer zero is filled with its new value."""
        fields = {x: take(getattr(outline, x), self.places) for x in ("tuning", *names)}
        fields = {x: resized(y, getattr(padded, x), 1) for x, y in fields.items()}
        for name, value in outline._asdict().items():
            if name not in fields and isinstance(value, np.ndarray) and value.any():
                shape = *getattr(padded, name).shape, len(self.places[0])
                fields[name] = np.moveaxis(np.broadcast_to(value[self.places], shape), -1, 0)
        before = self.before._replace(tuning=outline.tuning)
        return Moved(before, self.places, self.resident.revised(**fields))


@dataclass(frozen=True)
class Run:
    """A batch of chains in mid-run. It is all that resuming needs.

    Attributes:
        held: The kernel's `states`, (posterior, chain, ...), or where to fetch them from.
        warmup: The length of the warm-up, which may have been changed, or cut by a time budget.
        step: The steps made so far by the chains that are still going.
        history: The warm-up's info, while the kernel still adapts.
        draws: For each posterior, its pieces of (chain, draw, ...).
        going: Which posteriors have yet to pass their judge.
        seconds: The time spent, without compilation.
    """

    held: PyTree
    warmup: int
    step: int
    history: PyTree
    draws: tuple[tuple[Draws, ...], ...]
    going: np.ndarray
    seconds: float

    @classmethod
    def first(cls, states: PyTree, plan: Plan, count: int, seconds: float) -> "Run":
        return cls(states, plan.warmup, 0, None, ((),) * count, np.ones(count, bool), seconds)

    @property
    def states(self) -> PyTree:
        return self.held.states if isinstance(self.held, Moved) else self.held

    def kept(self, thin: int) -> int:
        return max(self.step - self.warmup, 0) // thin


def join(pieces: PyTree, axis: int = 1) -> PyTree:
    """Concatenate pytrees along the axis of draws."""
    return jax.tree.map(lambda *xs: np.concatenate(xs, axis), *pieces)
