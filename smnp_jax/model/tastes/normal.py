"""Which coefficients differ between households, and how."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from smnp_jax.errors import listing
from smnp_jax.model.design import Layout
from smnp_jax.model.draws import Draws, HouseholdDraw, ShiftDraw, Variables
from smnp_jax.model.parameters import outer
from smnp_jax.model.relisting import Relisting
from smnp_jax.model.rows import Rows
from smnp_jax.model.small import diagonal, host
from smnp_jax.model.tastes.common import Tastes
from smnp_jax.model.tastes.groups import Drawn, Fitted, Group, Shifted, Spread
from smnp_jax.model.tastes.traits import shifts_of
from smnp_jax.model.triangles import cholesky_entries, cholesky_factor

DISTRIBUTIONS = {"normal": 0, "lognormal": 1, "+lognormal": 1, "-lognormal": -1}
_JITTER = 1e-9  # of a variance, so that a copied coefficient leaves Λ positive definite


def _rows(table: Float[Array, "M n"], index: np.ndarray) -> Float[Array, "#J n"]:
    """Return `table[index]`, with zeros past the last row. Slices vectorise, unlike gathers."""
    if index.max() < len(table) and (index == index[0]).all():
        return table[index[0], None]
    if index.max() < len(table) and (np.diff(index) == 1).all():
        return table[index[0] : index[-1] + 1]
    return jnp.pad(table, ((0, 1), (0, 0)))[index]


@dataclass(frozen=True)
class RandomTerms(Tastes):
    """A household's coefficient is β + e, or β exp(e - var(e)/2) if it is lognormal.

    So β is the population's mean either way. The R values of e are N(0, Λ). Any traits add their
    shifts to e, and β is then the mean among average households. Those come first in the spread.

    Attributes:
        coefficients: Their places in β, in increasing order.
        signs: Zero for a normal coefficient, and its sign for a lognormal one.
        correlated: Whether Λ is full or diagonal.
        households: How many there are. Kernels take H from the design, which pads it, so
            that it is no part of a compiled program.
    """

    varied: ClassVar[bool] = True
    has_latents: ClassVar[bool] = True

    coefficients: tuple[int, ...]
    signs: tuple[int, ...]
    correlated: bool
    households: int = field(compare=False, repr=False)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "RandomTerms":
        places, signs = tuple(stored["coefficients"]), tuple(stored["signs"])
        return cls(places, signs, stored["correlated"], stored["households"])

    @property
    def size(self) -> int:
        return len(self.coefficients)

    @property
    def shifted(self) -> int:
        """How many traits shift the coefficients."""
        return self.traits.count

    @property
    def free(self) -> int:
        return self.size * self.shifted + self.triangle

    @property
    def triangle(self) -> int:
        """How many free entries Λ has."""
        return math.comb(self.size + 1, 2) if self.correlated else self.size

    @property
    def units(self) -> int:
        return self.households

    @property
    def conjugate(self) -> bool:
        """A new scale would change every utility."""
        return not self.is_scale.any()

    @property
    def own_size(self) -> int:
        return self.size

    @property
    def places(self) -> Int[np.ndarray, " R"]:
        return np.array(self.coefficients)

    @property
    def lognormal(self) -> np.ndarray:
        return np.array(self.signs) != 0

    @property
    def features(self) -> set[str]:
        return super().features | {"random"} | ({"lognormal"} if any(self.signs) else set())

    @property
    def special(self) -> list[int]:
        return [*super().special, *self.coefficients]

    def placed(self, places: Int[np.ndarray, " k"], count: int) -> Self:
        moved = tuple(places[self.places].tolist())
        return replace(super().placed(places, count), coefficients=moved)

    def _signs(self, count: int) -> Float[np.ndarray, " k"]:
        signs = super()._signs(count)
        signs[self.places] = self.signs
        return signs

    @property
    def is_scale(self) -> Float[np.ndarray, " R"]:
        """One for a price in money. Its e scales a household's whole mean utility."""
        return 1.0 * (self.places == self.money)

    def root(self, position: Float[Array, " D"]) -> tuple[Float[Array, "R R"], Float[Array, ""]]:
        """Return the factor of the households' covariance, on b's scale, and its log Jacobian."""
        entries = position[-self.triangle :]
        if self.correlated:
            return cholesky_factor(entries, self.size)
        return jnp.exp(entries) * np.eye(self.size), 2 * entries.sum()

    def shifts(self, position: Float[Array, " D"]) -> Float[Array, "R Z"]:
        """Return them on b's scale."""
        return position[-self.free : -self.triangle].reshape(self.size, self.shifted)

    def entries(self, root: Float[Array, "R R"]) -> Float[Array, " spread"]:
        """Undo `root`."""
        return cholesky_entries(root) if self.correlated else jnp.log(diagonal(root))

    def utilities(
        self,
        layout: Layout,
        beta: Float[Array, " k"],
        features: Float[Array, "M n"],
        deviations: Float[Array, "R n"] | None,
        offset: Float[Array, " M"] | None,
    ) -> Float[Array, "J n"]:
        mean = super().utilities(layout, beta, features, deviations, offset)
        if deviations is None or offset is None:
            return mean
        coefficient, feature = layout.by_row
        place = np.full(layout.coefficients + 1, self.size)
        place[self.places] = np.arange(self.size)
        scale = None
        if self.is_scale.any():
            place[self.money] = self.size
            scale = 1 + deviations[int(self.is_scale.argmax())] / beta[self.money]
        plain = features + offset.astype(mean.dtype)[:, None]
        for own, rows in zip(place[coefficient], feature, strict=True):
            if (own < self.size).any():
                mean += _rows(deviations, own) * _rows(plain, rows)
        return mean if scale is None else scale * mean

    def _spread(self, drawn: Drawn) -> Spread:
        assert drawn.draws.households is not None
        moments = drawn.beta[:, self.places], np.asarray(drawn.draws.households.covariance)
        return Spread(
            drawn.layout, drawn.origin, self.places, self.lognormal, self.is_scale, *moments
        )

    def _strangers(self, drawn: Drawn, rows: Rows, where: np.ndarray) -> Iterator[Group]:
        spread = self._spread(drawn)
        if not self.shifted:
            yield replace(Group.of(drawn, rows, where), spread=spread)
            return
        traits, shifts = self.traits.of_rows(rows), shifts_of(drawn.draws)
        known = where & ~np.isnan(traits[0])
        if (unknown := where & ~known).any():  # whose traits are taken to be normal
            more = shifts @ shifts.mT
            lift = np.diagonal(more, axis1=1, axis2=2) * self.lognormal / 2
            wider = replace(spread, covariance=spread.covariance + more)
            yield Group.of(drawn, rows, unknown).about(wider, lift)
        if self.lognormal.any():  # whose spread grows with its mean, so each kind is a group
            for own in np.unique(traits[:, known], axis=1).T:
                alike = known & (traits == own[:, None]).all(axis=0)
                yield Group.of(drawn, rows, alike).about(spread, shifts @ own)
        elif known.any():
            plain = replace(Group.of(drawn, rows, known), spread=spread)
            yield Shifted(
                **vars(plain), population=spread, deviations=(shifts @ traits[:, known]).mT
            )

    def groups(self, drawn: Drawn, rows: Rows) -> Iterator[Group]:
        if (known := drawn.known(rows)).any():
            own, plain = drawn.own[..., rows.household[known]].mT, Group.of(drawn, rows, known)
            yield Fitted(**vars(plain), population=self._spread(drawn), deviations=own)
        if not known.all():
            yield from self._strangers(drawn, rows, ~known)

    def own_coefficients(self, drawn: Drawn) -> tuple[Int[np.ndarray, " R"], np.ndarray]:
        own, places = drawn.own, self.places
        if drawn.origin is not None:  # a household's slope on a logarithm moves its intercepts too
            own = drawn.origin.units[np.ix_(places, places)].astype(own.dtype) @ own
        values = (own + drawn.beta[:, places, None].astype(own.dtype)).mT
        return places, values * self.reporting_units(drawn.beta)[:, None, places].astype(own.dtype)

    def _copies(self, products: Relisting) -> tuple[np.ndarray, np.ndarray]:
        """Return the new places of the random coefficients, and the fitted row of each."""
        places = np.flatnonzero(np.isin(products.sources, self.places))
        return places, np.searchsorted(self.places, products.sources[places])

    def _copied(self, covariance: Array, products: Relisting) -> Array:
        rows = self._copies(products)[1]
        jitter = 1 + _JITTER * np.eye(len(rows))
        return host(np.asarray(covariance)[..., rows[:, None], rows] * jitter)

    def relisted(
        self, draws: Draws, products: Relisting, residual: Float[np.ndarray, "*draws old"]
    ) -> tuple[Self, Draws]:
        (tastes, draws), (places, rows) = (
            super().relisted(draws, products, residual),
            self._copies(products),
        )
        own = draws.households
        assert own is not None
        own = HouseholdDraw(self._copied(own.covariance, products), own.deviations[:, :, rows])
        signs = tuple(self.signs[r] for r in rows)
        tastes = replace(tastes, coefficients=tuple(places.tolist()), signs=signs)
        if self.shifted:
            draws = draws._replace(shifts=ShiftDraw(host(shifts_of(draws)[:, :, rows])))
        return tastes, draws._replace(households=own)

    def names(self, coefficients: Sequence[str]) -> list[str]:
        return [coefficients[place] for place in self.coefficients]

    def moments(
        self, draws: Draws
    ) -> tuple[Float[np.ndarray, "*draws R"], Float[np.ndarray, "*draws R R"]]:
        """Return the coefficients' sds over households, and the correlations of what is normal.

        For a lognormal coefficient that is its logarithm, signed so that larger stays larger.
        """
        assert draws.households is not None
        beta, covariance = np.asarray(draws.theta.beta), np.asarray(draws.households.covariance)
        variances = np.diagonal(covariance, axis1=-2, axis2=-1)
        inflated = beta[..., self.places] ** 2 * np.expm1(np.where(self.lognormal, variances, 0))
        signed = np.sqrt(variances) * np.where(self.lognormal, self.signs, 1)
        return np.sqrt(np.where(self.lognormal, inflated, variances)), covariance / outer(signed)

    def signed(self, draws: Draws, coefficients: Sequence[str]) -> dict[str, np.ndarray]:
        """That of a lognormal is its median, since a few households can make its mean."""
        assert draws.households is not None
        beta = np.array(draws.theta.beta)
        variances = np.diagonal(draws.households.covariance, axis1=-2, axis2=-1)
        beta[..., self.places] *= np.exp(-0.5 * variances * self.lognormal)
        return super().signed(
            draws._replace(theta=draws.theta._replace(beta=host(beta))), coefficients
        )

    @property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return np.tril_indices(self.size * self.correlated, -1)

    def free_values(self, draws: Draws) -> Float[np.ndarray, "*draws P"]:
        sd, correlation = self.moments(draws)
        units = self.reporting_units(np.asarray(draws.theta.beta))[..., self.places]
        parts = [sd * units, correlation[..., *self._pairs]]
        if self.shifted:
            shifts = self.traits.in_own_units(draws) * np.where(self.lognormal, 1, units)[..., None]
            parts.insert(0, shifts.reshape(*sd.shape[:-1], -1))
        return np.concatenate(parts, axis=-1)

    def free_names(self, coefficients: Sequence[str], alternatives: Sequence[str]) -> list[str]:
        names = self.names(coefficients)
        pairs = (f"corr[{names[i]}, {names[j]}]" for i, j in zip(*self._pairs, strict=True))
        shifts = (f"shift[{x}, {y}]" for x in names for y in self.traits.names[: self.shifted])
        return [*shifts, *(f"sd[{name}]" for name in names), *pairs]

    def variables(
        self, draws: Draws, coefficients: Sequence[str], alternatives: Sequence[str]
    ) -> Variables:
        sd, correlation = self.moments(draws)
        axes = "random", "random_2"
        values = {"random_sd": (axes[:1], sd), "random_correlation": (axes, correlation)}
        labels = dict.fromkeys(axes, self.names(coefficients))
        if self.shifted:
            values["shift"] = ("random", "demographic"), self.traits.in_own_units(draws)
            labels["demographic"] = list(self.traits.names)
        return super().variables(draws, coefficients, alternatives)[0] | values, labels

    def notes(self, coefficients: Sequence[str], layout: Layout, base: str) -> list[str]:
        lines = [
            f"{self.households:,} households. Coefficients are the population's means, and sd[...] "
            "is how far households spread about them."
        ]
        if self.shifted:
            lines.append(
                "shift[...] is what one unit of a demographic adds to a coefficient"
                + ", or to the logarithm of a lognormal one's size" * any(self.signs)
                + ". The means are those of the average household, and sd[...] is the spread that "
                "demographics leave."
            )
        if any(self.signs):
            names = np.array(self.names(coefficients), object)[self.lognormal]
            lines.append(
                f"Lognormal: {listing(names)}. corr[...] is of its logarithm, with the sign of the "
                "coefficient's own correlation."
            )
        relative = [block for block in layout.blocks if len(block) > 1]
        if not self.correlated and any(block[0] in self.coefficients for block in relative):
            lines.append(
                f"With correlated=False, households' effects are independent relative to {base}, "
                "so another base would be another model."
            )
        return lines + super().notes(coefficients, layout, base)

    def to_json(self) -> dict[str, object]:
        names = "coefficients", "signs", "correlated", "households"
        terms = {name: getattr(self, name) for name in names}
        return super().to_json() | {"random": terms}
