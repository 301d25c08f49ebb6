"""What the runner needs from a sampler."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import PRNGKeyArray

from smnp_jax.model.design import Design
from smnp_jax.model.factors import Factors
from smnp_jax.model.population import HouseholdDraw
from smnp_jax.model.specification import Model

Start = str | tuple[float, ...]  # a rule's name, or the δ at which every chain starts

# The names that these fields of states and infos have in files and in `Fit.sample_stats`.
STORED_NAMES = {
    "case_log_likelihood": "rows",
    "inverse_mass_root": "inverse_mass",
    "leapfrog_steps": "leaps",
}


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
        households: What a kept draw holds of a state's households, if it has any.
        factors: The same of its factors.
        restart: Chains' states from the `tuning` and some `position`s of a similar posterior's.
    """

    search: Callable[[PRNGKeyArray, Design, Model], Any]
    start: Callable[[PRNGKeyArray, Any, Any, Design, Model], Any]
    step: Callable[[PRNGKeyArray, Any, Design, Model], tuple[Any, Any]]
    adapt: Callable[[Any, Any, int], Any] | None
    length: Callable[[Any, Any, int, int], int] | None
    round: int
    warmup: Callable[[int], int]
    thin: int
    floats: Callable[[int], int]
    capacity: Callable[[int], int]
    households: Callable[[Any, Design, Model], HouseholdDraw | None] | None = None
    factors: Callable[[Any, Model], Factors | None] | None = None
    restart: Callable[[PRNGKeyArray, Any, Any, Design, Model], Any] | None = None
