"""What the runner needs from a sampler."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from smnp_jax.model.design import Design
from smnp_jax.model.draws import Draws
from smnp_jax.model.padding import Padding
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.specification import Model, Specification

Start = str | tuple[float, ...]  # a rule's name, or the δ at which every chain starts

# The names that these fields of states and infos have in files and in `Fit.sample_stats`.
STORED_NAMES = {
    "case_log_likelihood": "rows",
    "inverse_mass_root": "inverse_mass",
    "leapfrog_steps": "leaps",
}
# Fields that files before format 3 lack, and for which zero is a sound start.
NEWER_FIELDS = ("households.log_step", "households.pause", "sums.acceptance")


class Probe(NamedTuple):
    """If `active`, a step only evaluates this position, and may first `reorder` the cases there."""

    active: Bool[Array, ""]
    position: Float[Array, " D"]
    reorder: Bool[Array, ""]


class Reading(NamedTuple):
    """What a probe found. It has the `order` only if it chose one.

    With households, β in `theta` is already that of the population's next draw.
    """

    log_density: float
    gradient: Float[np.ndarray, " D"]
    theta: Parameters
    order: np.ndarray | None


Evaluate = Callable[[Float[np.ndarray, " D"], bool], Reading]


class Steps(Protocol):
    """All of a sampler that is compiled. A *chain* is a state with whatever a step can reuse."""

    def enter(self, state: Any) -> Any: ...

    def step(self, key: PRNGKeyArray, chain: Any) -> tuple[Any, Any]:
        """Make one transition. Its info is a named tuple of arrays."""

    def record(self, chain: Any) -> Draws:
        """Return what is kept, in the user's units."""

    def leave(self, chain: Any) -> Any: ...


class Kernel(NamedTuple):
    """A sampler. Its state is a pytree with the current `Parameters` as `theta`.

    Only `steps` is compiled, so nothing else here can cause compiling by being changed.

    Attributes:
        blank: A state with the right shapes, from a key, the design and the model.
        start: From those, a way to `Evaluate` and a count, so many chains' first states.
        adapt: Retunes all the chains of one posterior between rounds of warm-up, in NumPy. It
            gets their states, each step's info so far, and the length of the whole warm-up.
        adapted: The fields of a state that it reads, beside the tuning, which no step changes. The
            others stay on the devices. See `Moved.outline`.
        length: The length that a default warm-up should now have, given the same and the
            length that it began with.
        round: The steps in such a round.
        warmup: The default number of steps to discard, given the number of observations.
        thin: The default number of steps for each kept draw.
        floats: Roughly how many numbers one chain works on for each observation, given J.
        capacity: The number of rows to pad a design to.
        padding: The room that its program has for more terms, given the rows.
        probes: Whether its steps take a `Probe`, without which `start` cannot evaluate.
        restart: Chains' states from the `tuning` and some `position`s of a similar posterior's.
    """

    steps: Callable[[Design, Model, Probe | None], Steps]
    blank: Callable[[np.ndarray, Design, Model], PyTree]
    start: Callable[[np.ndarray, Design, Model, Evaluate, int], Sequence[PyTree]]
    adapt: Callable[[PyTree, PyTree, int], PyTree] | None
    length: Callable[[PyTree, PyTree, int, int], int] | None
    round: int
    warmup: Callable[[int], int]
    thin: int
    floats: Callable[[int], int]
    capacity: Callable[[int], int]
    padding: Callable[[Specification, int], Padding] = lambda parts, rows: Padding.none(parts)
    probes: bool = False
    restart: Callable[..., Sequence[PyTree]] | None = None
    adapted: tuple[str, ...] = ()
