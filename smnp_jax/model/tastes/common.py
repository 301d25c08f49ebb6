"""One set of coefficients for everyone. Other kinds of tastes are subclasses.

The tastes own the last entries of a position, their *spread*.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smnp_jax.model.design import Layout
from smnp_jax.model.draws import Draws

# Draws by name, each with its dimensions after those of chains and draws; and those's labels.
Variables = tuple[dict[str, tuple[tuple[str, ...], np.ndarray]], dict[str, list[str]]]


@dataclass(frozen=True)
class Tastes:
    @property
    def features(self) -> set[str]:
        """Their names in the samplers' refusals."""
        return set()

    @property
    def free(self) -> int:
        """The length of the spread."""
        return 0

    def mean_coefficients(
        self, b: Float[Array, " k"]
    ) -> tuple[Float[Array, " k"], Float[Array, ""]]:
        """Turn a position's b into the population's mean, and give the log Jacobian."""
        return b, jnp.zeros(())

    def free_values(self, draws: Draws) -> Float[np.ndarray, "*draws P"]:
        return np.asarray(draws.theta.beta)[..., :0]

    def free_names(self, coefficients: Sequence[str]) -> list[str]:
        return []

    def variables(self, draws: Draws, coefficients: Sequence[str]) -> Variables:
        """Return what they add to `Fit.posterior`."""
        return {}, {}

    def notes(self, coefficients: Sequence[str], layout: Layout, base: str) -> list[str]:
        return []

    def to_json(self) -> dict[str, object]:
        return {}
