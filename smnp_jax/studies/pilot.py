"""Searching and tuning once, for splits that have nearly the same posterior.

Only the tuning and the starting points are shared. Neither changes a split's target, which is its
own training posterior, and each chain discards some steps to forget where it started.

The pilot fits as many of all the cases as it can. One split's posterior is twice as far from the
others', in variance, and may lack a mode that they have, to which their chains could then not jump.
"""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from smnp_jax.model.integration.tiling import on_cpu
from smnp_jax.samplers.running.checkpoint import Arrays, flatten, unflatten
from smnp_jax.samplers.running.resident import take
from smnp_jax.samplers.running.run import Plan, Problems
from smnp_jax.samplers.running.runner import Runner

# Successive draws correlate by about 0.6 at worst, and a start is under one sd away. Parameters
# get longer, since their slowest direction counts and not only the likelihood.
FORGETTING = {"scores": 15, "parameters": 50}
_STARTS, _APART = 64, 4  # enough to have the modes in about their proportions, and steps between


def pilot_chains(chains: int) -> int:
    """A GPU has room for a chain for each start, where a split's few would leave it idle."""
    return chains if on_cpu() else max(chains, _STARTS)


class Pilot(NamedTuple):
    """The tuning that all splits share, and some draws to start them from."""

    tuning: PyTree
    positions: Float[np.ndarray, "starts D"]

    @classmethod
    def run(cls, runner: Runner, first: Problems, plan: Plan) -> "Pilot":
        plan = replace(plan, chains=pilot_chains(plan.chains))
        run, positions = runner.start(first, plan), []
        for draws in range(1, 1 + -(-_STARTS // plan.chains)):
            further = replace(plan, thin=_APART, draws=draws, judge=None)
            run = deque(runner.advance(first, further, run), maxlen=1).pop()
            positions.append(run.states.position[0])
        return cls(take(run.states.tuning, (0, 0)), np.concatenate(positions))

    @classmethod
    def read(cls, arrays: Arrays, runner: Runner) -> "Pilot":
        return cls(unflatten("tuning", arrays, runner.state_shapes.tuning), arrays["positions"])

    def arrays(self) -> Arrays:
        return flatten("tuning", self.tuning) | {"positions": self.positions}

    def starts(self, keys: np.ndarray, chains: int) -> Float[np.ndarray, "splits chains D"]:
        """Each split's own key picks its starts."""
        orders = [np.random.RandomState(key).permutation(len(self.positions)) for key in keys]
        return self.positions[[np.resize(order, chains) for order in orders]]
