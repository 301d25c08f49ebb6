"""What was measured of a deterministic integral's error, on some kept draws."""

import math
from typing import NamedTuple

import numpy as np

from smnp_jax.samplers.running.checkpoint import Arrays, under

# An error with this sd moves no posterior mean by more than a tenth of its own sd.
MOST_SD = 0.1
# In one case's log probability. A false optimum could have a large error that hardly varies.
MOST_IN_A_CASE = 0.5
MORE_NODES = 8, 12  # each with under a tenth of the error of the last, and twice the cost
_NEAR_SD = 0.5  # less than the log density changes in one step of a chain
REJECTED = "rejected.error"
REMEDY = 'Pass points=23 for the lattice, or with millions of units precision="float64".'


class Audit(NamedTuple):
    """The error's sd in the whole log likelihood, and its largest size in one case's.

    Attributes:
        next_nodes: If it failed, the fewest nodes that would have passed, or zero for the lattice.
        double: Whether those need float64 too, as counts of millions do.
    """

    sd: float = math.nan
    worst: float = math.nan
    next_nodes: int = 0
    double: bool = False

    @property
    def passed(self) -> bool:
        return bool(self.sd <= MOST_SD and self.worst <= MOST_IN_A_CASE)

    @property
    def near(self) -> bool:
        """Whether the chains are near enough to the posterior to go on with more nodes."""
        close = self.sd <= _NEAR_SD and self.worst <= MOST_IN_A_CASE
        return bool(close and self.next_nodes and not self.double)

    @property
    def complaint(self) -> str:
        if math.isnan(self.sd):
            return "the integral's error could not be measured"
        return (
            f"the integral's error has an sd of {self.sd:.2g} in the log likelihood, and reaches "
            f"{self.worst:.2g} in one case's. The limits are {MOST_SD} and {MOST_IN_A_CASE}"
        )

    def arrays(self) -> Arrays:
        return {f"audit.{name}": np.asarray(float(x)) for name, x in self._asdict().items()}

    def as_rejected(self) -> Arrays:
        """Return what the fit that replaces this one keeps of it."""
        return {REJECTED: np.array([self.sd, self.worst])}

    @classmethod
    def among(cls, arrays: Arrays) -> "Audit | None":
        if not (found := under("audit", arrays)):
            return None
        sd, worst, nodes, double = (float(found[name]) for name in cls._fields)
        return cls(sd, worst, int(nodes), bool(double))
