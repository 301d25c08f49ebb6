"""Demand shocks: tastes whose household is a market, with a normal intercept for each alternative.

The spread holds the logarithm of each alternative's sd, and then the same for any
part that the markets of a group share. In error units, the products' geometric mean has a
half-normal prior, which allows for no shocks at all, and each is lognormal about that. An outside
option's shock moves the whole category, and has a half-normal of its own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from smnp_jax.model.design import Layout
from smnp_jax.model.draws import Draws, ShockDraw, Variables
from smnp_jax.model.error_terms.base import Errors
from smnp_jax.model.relisting import Relisting
from smnp_jax.model.rows import Rows
from smnp_jax.model.small import host, picked
from smnp_jax.model.tastes.common import Tastes
from smnp_jax.model.tastes.groups import Drawn, Group

TYPICAL_SD = 0.3  # where the entries are zero
LOG_SD_SPREAD = 0.5  # so that two products' sds are mostly within a factor of three


def _variances(draws: Draws) -> Float[np.ndarray, "*draws J+1"]:
    assert draws.shocks is not None
    return np.square(draws.shocks.sd) + np.square(draws.shocks.shared_sd)


@dataclass(frozen=True, kw_only=True)
class Shocks(Tastes):
    """With two alternatives only the difference of their shocks matters, so they share one sd.

    Attributes:
        dimension: J.
        shared: How many groups share a part, or zero.
        column: The name of the column that gives the groups.
        households: How many markets there are.
        alike: The products are only positions, and so share one sd.
        outside: The place of any outside option.
    """

    unit: ClassVar[str] = "market"
    hidden: ClassVar[bool] = True
    left_out: ClassVar[str | None] = None  # a market fixes its own shocks
    has_latents: ClassVar[bool] = True
    # Markets' sites hold only near the errors' neutral shape, and have false optima far from it. So
    # the search keeps the shape about this close, and warm-up finds the rest.
    tether: ClassVar[float] = 0.07
    fixed_points: ClassVar[bool] = True

    dimension: int
    shared: int = 0
    column: str | None = field(default=None, compare=False, repr=False)
    households: int = field(compare=False, repr=False)
    alike: bool = False
    outside: int | None = None

    @classmethod
    def from_json(cls, stored: dict[str, Any], outside: int | None) -> "Shocks":
        rest = {name: x for name, x in stored.items() if name != "groups"}
        return cls(**rest, shared=stored["groups"], outside=outside)

    @property
    def units(self) -> int:
        return self.households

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
        return self._scales * (1 + bool(self.shared))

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
        return ShockDraw(sd[0], sd[-1] * bool(self.shared))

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

    def groups(self, drawn: Drawn, rows: Rows) -> Iterator[Group]:
        """A fitted market's shocks include the part that goes with any first stage's residual."""
        variances = _variances(drawn.draws)
        if (known := drawn.known(rows)).any():
            own = np.pad(drawn.own[..., rows.household[known]], ((0, 0), (0, 1), (0, 0)))
            whole = variances + drawn.residual
            # A market shows only differences, which leave the level of its shocks in doubt.
            level = 1 / (1 / whole[:, ~drawn.new]).sum(axis=1, keepdims=True)
            group = Group.of(drawn, rows, known)
            yield replace(group, offset=own, noise=drawn.new * (whole + level), complete=True)
        if not known.all():
            yield replace(Group.of(drawn, rows, ~known), noise=variances)

    def relisted(
        self, draws: Draws, products: Relisting, residual: Float[np.ndarray, "*draws old"]
    ) -> tuple[Self, Draws]:
        """Shocks are kept less the base's, so an entrant takes minus the base's expected one."""
        assert draws.shocks is not None
        assert draws.households is not None
        kin, goods = products.kin, np.arange(self.dimension + 1) != self.outside
        precisions = 1 / (_variances(draws) + residual)[:, draws.own_numbers, :, None]
        each = np.pad(draws.households.deviations, ((0, 0), (0, 0), (0, 1), (0, 0)))
        level = (precisions * each).sum(axis=2, keepdims=True) / precisions.sum(2, keepdims=True)
        each = np.where(products.new[:, None], level, each[:, :, kin]).astype(each.dtype)
        own = draws.households._replace(deviations=host(each[:, :, :-1] - each[:, :, -1:]))

        def copied(sd: Array) -> Array:
            typical = np.sqrt(np.square(sd)[..., goods].mean(axis=-1, keepdims=True))
            return host(np.where(products.named, sd[..., kin], typical))

        tastes = super().relisted(draws, products, residual)[0]
        tastes = replace(tastes, dimension=len(kin) - 1, outside=products.layout.outside)
        return tastes, draws._replace(households=own, shocks=ShockDraw(*map(copied, draws.shocks)))

    def _names(self) -> list[str]:
        return ["shock_sd", "shared_sd"][: 1 + bool(self.shared)]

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
        if self.shared:
            line += f" shared_sd is that of the part common to each {self.column!r}."
        return [line, *super().notes(coefficients, layout, base)]

    def to_json(self) -> dict[str, object]:
        stored = {"dimension": self.dimension, "groups": self.shared, "column": self.column}
        stored |= {"households": self.households} | ({"alike": True} if self.alike else {})
        return super().to_json() | {"shocks": stored}
