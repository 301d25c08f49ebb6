"""A control function: the utility gains ρη, where η is the residual of a first stage.

The first stage's columns are its least-squares residual, scaled to variance one, and then its
regressors, made orthonormal. Its likelihood then needs only the number of its rows. A position
holds ρ in error units, log sd(η), and the regressors' coefficients less their least-squares values.
"""

import math
from dataclasses import dataclass, field, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smnp_jax.model.draws import ControlDraw
from smnp_jax.model.relisting import Relisting
from smnp_jax.model.tastes.groups import Drawn, Group

_EFFECT_SD = math.sqrt(10)  # the prior's usual one for the effect of one sd of a variable


@dataclass(frozen=True)
class Control:
    """The first stage has flat priors on its coefficients and on its log sd.

    Attributes:
        columns: Q, the number of its columns.
        places: The alternatives whose utilities have a residual.
        term: The name of the coefficient that is instrumented.
        rows: The number of prices.
    """

    columns: int
    places: tuple[int, ...]
    term: str = field(compare=False, repr=False)
    rows: int = field(compare=False, repr=False)

    @property
    def free(self) -> int:
        return self.columns + 1

    def at(self, entries: Float[Array, " free"], scale: Float[Array, ""]) -> ControlDraw:
        return ControlDraw(scale * entries[0], entries[2:], jnp.exp(entries[1]))

    def log_density(self, entries: Float[Array, " free"], rows: Float[Array, ""]) -> Array:
        """Return ρ's log prior and the first stage's log likelihood."""
        squares = (1 + entries[2:] @ entries[2:]) * jnp.exp(-2 * entries[1])
        return -0.5 * (entries[0] / _EFFECT_SD) ** 2 - rows * (entries[1] + squares / 2)

    def variances(self, draws: ControlDraw, size: int) -> Float[np.ndarray, "*draws J+1"]:
        """Return the variance of ρη in each utility."""
        return np.asarray(draws.effect * draws.sd)[..., None] ** 2 * np.isin(
            range(size), self.places
        )

    def added(self, group: Group, drawn: Drawn) -> Group:
        """Add the residual's utility to a group's where it is known, and otherwise its variance."""
        assert drawn.draws.control is not None
        if group.complete:
            return group
        if not len(stage := group.rows.stage):
            return replace(group, noise=group.noise + drawn.residual)
        known = np.tensordot(multipliers(drawn.draws.control), stage - stage[:, -1:], 1)
        noise = group.noise + drawn.residual * drawn.new
        return replace(group, offset=group.offset + known, noise=noise)

    def relisted(self, products: Relisting) -> "Control":
        return replace(self, places=tuple(np.flatnonzero(np.isin(products.kin, self.places))))

    def free_values(self, draws: ControlDraw) -> Float[np.ndarray, "*draws 1"]:
        return np.asarray(draws.effect * draws.sd)[..., None]

    def free_names(self) -> list[str]:
        return [f"residual[{self.term}]"]

    def notes(self) -> list[str]:
        return [
            f"{self.term} is instrumented. residual[...] is the utility of one sd of its first "
            "stage's residual, and is zero if it was set at random. See first_stage()."
        ]


def multipliers(draw: ControlDraw) -> Float[Array, "*draws Q"]:
    """Return the coefficient of each of the first stage's columns in the utility."""
    xp = np if isinstance(draw.slopes, np.ndarray) else jnp
    effect = draw.effect[..., None]
    return xp.concatenate([effect, -effect * draw.slopes], axis=-1)
