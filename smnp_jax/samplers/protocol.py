"""What the runner needs from a sampler."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import PRNGKeyArray, PyTree

from smnp_jax.model.design import Design
from smnp_jax.model.draws import Draws
from smnp_jax.model.specification import Model

Start = str | tuple[float, ...]  # a rule's name, or the δ at which every chain starts

# The names that these fields of states and infos have in files and in `Fit.sample_stats`.
STORED_NAMES = {
    "case_log_likelihood": "rows",
    "inverse_mass_root": "inverse_mass",
    "leapfrog_steps": "leaps",
}
# Fields that files before format 3 lack, and for which zero is a sound start.
NEWER_FIELDS = ("households.log_step", "households.pause", "sums.acceptance")


class Kernel(NamedTuple):
    """A sampler. Its state is a pytree with the current `Parameters` as `theta`.

    Attributes:
        search: Work done once for each posterior, which all its chains share.
        start: One chain's first state, from the search and the chain's number.
        step: One transition. Its info is a named tuple of arrays.
        adapt: Retunes all the chains of one posterior between rounds of warm-up, in NumPy. It
            gets their states, each step's info so far, and the length of the whole warm-up.
        length: The length that a default warm-up should now have, given the same and the
            length that it began with.
        round: The steps in such a round.
        warmup: The default number of steps to discard, given the number of observations.
        thin: The default number of steps for each kept draw.
        floats: Roughly how many numbers one chain works on for each observation, given J.
        capacity: The number of rows to pad a design to.
        record: What is kept of a state, in the user's units.
        searches: Whether `search` takes any time.
        restart: Chains' states from the `tuning` and some `position`s of a similar posterior's.
    """

    search: Callable[[PRNGKeyArray, Design, Model], PyTree]
    start: Callable[[PRNGKeyArray, PyTree, PyTree, Design, Model], PyTree]
    step: Callable[[PRNGKeyArray, PyTree, Design, Model], tuple[PyTree, PyTree]]
    adapt: Callable[[PyTree, PyTree, int], PyTree] | None
    length: Callable[[PyTree, PyTree, int, int], int] | None
    round: int
    warmup: Callable[[int], int]
    thin: int
    floats: Callable[[int], int]
    capacity: Callable[[int], int]
    record: Callable[[PyTree, Design, Model], Draws]
    searches: bool = False
    restart: Callable[[PRNGKeyArray, PyTree, PyTree, Design, Model], PyTree] | None = None
