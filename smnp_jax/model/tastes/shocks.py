"""Demand shocks: tastes whose household is a market, with a normal intercept for each alternative.

The spread holds the logarithm of each alternative's sd, and then the same for any
part that the markets of a group share. In error units, the products' geometric mean has a
half-normal prior, which allows for no shocks at all, and each is lognormal about that. An outside
option's shock moves the whole category, and has a half-normal of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from smnp_jax.model.design import Layout
from smnp_jax.model.draws import Draws, ShockDraw
from smnp_jax.model.error_terms.base import Errors
from smnp_jax.model.small import picked
from smnp_jax.model.tastes.common import Tastes, Variables

TYPICAL_SD = 0.3  # where the entries are zero
LOG_SD_SPREAD = 0.5  # so that two products' sds are mostly within a factor of three


@dataclass(frozen=True, kw_only=True)
class Shocks(Tastes):
    """With two alternatives only the difference of their shocks matters, so they share one sd.

    Attributes:
        dimension: J.
        groups: How many groups share a part, or zero.
        column: The name of the column that gives the groups.
        households: How many markets there are.
        alike: The products are only positions, and so share one sd.
        outside: The place of any outside option.
    """

    dimension: int
    groups: int = 0
    column: str | None = field(default=None, compare=False, repr=False)
    households: int = field(compare=False, repr=False)
    alike: bool = False
    outside: int | None = None

    @property
    def features(self) -> set[str]:
        return super().features | {"shocks"}

    @property
    def _owners(self) -> Int[np.ndarray, " J+1"]:
        """The number of each alternative's sd."""
        places = np.arange(self.dimension + 1)
        if self.dimension == 1:
            return 0 * places
        return 1 * (places == self.outside) if self.alike else places

    @property
    def _firsts(self) -> Int[np.ndarray, " scales"]:
        """An alternative that has each sd."""
        return np.unique(self._owners, return_index=True)[1]

    @property
    def _scales(self) -> int:
        return len(self._firsts)

    @property
    def free(self) -> int:
        return self._scales * (1 + bool(self.groups))

    @property
    def own_size(self) -> int:
        return self.dimension

    def _logs(self, position: Float[Array, " D"], errors: Errors) -> Float[Array, "parts scales"]:
        """The entries are on b's scale, where the data fix them whatever the errors' shape."""
        entries = position[-self.free :].reshape(-1, self._scales)
        return entries + jnp.log(errors.units.mean() / errors.scale)

    def at(self, position: Float[Array, " D"], errors: Errors) -> ShockDraw:
        sd = errors.scale * TYPICAL_SD * jnp.exp(self._logs(position, errors))
        sd = picked(sd.T, self._owners).T
        return ShockDraw(sd[0], sd[-1] * bool(self.groups))

    def log_prior(
        self, position: Float[Array, " D"], errors: Errors, sd: Float[Array, ""]
    ) -> Float[Array, ""]:
        logs, total = self._logs(position, errors), jnp.zeros(())
        apart = (self._firsts == self.outside) & (self._scales > 1)
        for own in (logs[:, x] for x in (~apart, apart) if x.any()):
            mean = own.mean(axis=1)
            total += (mean - 0.5 * (TYPICAL_SD * jnp.exp(mean) / sd) ** 2).sum()
            total -= 0.5 * ((own - mean[:, None]) ** 2).sum() / LOG_SD_SPREAD**2
        return total

    def _names(self) -> list[str]:
        return ["shock_sd", "shared_sd"][: 1 + bool(self.groups)]

    def free_values(self, draws: Draws) -> Float[np.ndarray, "*draws P"]:
        assert draws.shocks is not None
        parts = [np.asarray(x)[..., self._firsts] for x in draws.shocks]
        return np.concatenate(parts[: len(self._names())], axis=-1)

    def free_names(self, coefficients: Sequence[str], alternatives: Sequence[str]) -> list[str]:
        alone = np.bincount(self._owners) == 1
        owners = [f"[{alternatives[j]}]" * int(x) for j, x in zip(self._firsts, alone, strict=True)]
        return [name + owner for name in self._names() for owner in owners]

    def variables(
        self, draws: Draws, coefficients: Sequence[str], alternatives: Sequence[str]
    ) -> Variables:
        assert draws.shocks is not None
        values, labels = super().variables(draws, coefficients, alternatives)
        for name, sd in zip(self._names(), draws.shocks, strict=False):
            values[name] = ("shocked",), np.asarray(sd)
        return values, labels | {"shocked": list(alternatives)}

    def notes(self, coefficients: Sequence[str], layout: Layout, base: str) -> list[str]:
        line = f"{self.households:,} markets. shock_sd is the sd of an alternative's demand shock."
        if self.groups:
            line += f" shared_sd is that of the part common to each {self.column!r}."
        return [line, *super().notes(coefficients, layout, base)]

    def to_json(self) -> dict[str, object]:
        names = "dimension", "groups", "column", "households", *["alike"] * self.alike
        return super().to_json() | {"shocks": {name: getattr(self, name) for name in names}}
