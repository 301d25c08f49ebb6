"""What a chain of the collapsed sampler carries, and what each step reports."""

from typing import NamedTuple, TypeVar

from jaxtyping import Array, Float, Int

from smnp_jax.model.integration.lattice import Lattice
from smnp_jax.model.parameters import Parameters
from smnp_jax.samplers.collapsed.labels import Modes
from smnp_jax.samplers.sites import Households

ROUND = 10  # the steps between two retunings


class Tuning(NamedTuple):
    """The settings that warm-up chooses. All the chains of one posterior share them."""

    modes: Modes
    family: Int[Array, " M"]  # the mode of the search from which each slot descends
    inverse_mass_root: Float[Array, "M D D"]
    step_size: Float[Array, " M"]
    leapfrog_steps: Float[Array, ""]  # the mean number of leapfrog steps
    rule: Lattice
    fine_rule: Lattice  # for jumps between modes
    jump_period: Int[Array, ""]  # zero for no jumps
    attempts: Int[Array, ""]  # jumps tried in a step that has any

    @property
    def inverse_mass(self) -> Float[Array, "M D D"]:
        """Another name for `inverse_mass_root`."""
        return self.inverse_mass_root

    @property
    def leaps(self) -> Float[Array, ""]:
        """Another name for `leapfrog_steps`."""
        return self.leapfrog_steps


class State(NamedTuple):
    """θ and its coordinates, each row's lattice, and the tuning."""

    theta: Parameters
    position: Float[Array, " D"]
    gradient: Float[Array, " D"]
    label: Int[Array, ""]  # a slot of `tuning.modes`
    order: Int[Array, "K N"]
    shift: Float[Array, "K-1 N"]
    case_log_likelihood: Float[Array, " N"]  # log p̂ᵢ; -∞ makes the next step choose `order`
    steps: Int[Array, ""]
    tuning: Tuning
    households: Households | None = None
    shocks: Float[Array, "J H+G"] | None = None  # the latents of markets, and then of their groups

    @property
    def rows(self) -> Float[Array, " N"]:
        """Another name for `case_log_likelihood`."""
        return self.case_log_likelihood


class Info(NamedTuple):
    """One step's diagnostics."""

    acceptance: Float[Array, ""]  # the probability of accepting the HMC proposal
    diverging: Float[Array, ""]  # one if its energy blew up
    jumped: Float[Array, ""]  # one if the step accepted a jump
    mode: Int[Array, ""]  # the family of the chain's label
    label: Int[Array, ""]
    leapfrog_steps: Float[Array, ""]
    points: Int[Array, ""]
    log_density: Float[Array, ""]
    variance: Float[Array, ""]  # of the log likelihood over the shifts
    noise: Float[Array, ""]  # the variance of a whitened gradient entry over the shifts, or 0
    position: Float[Array, " D"]
    gradient: Float[Array, " D"]

    @property
    def leaps(self) -> Float[Array, ""]:
        """Another name for `leapfrog_steps`."""
        return self.leapfrog_steps


Record = TypeVar("Record", State, Tuning)


def revised(record: Record, **changes: object) -> Record:
    """Replace fields by NumPy values, which is what states hold between compiled chunks."""
    return record._replace(**changes)  # type: ignore[arg-type]
