"""Classes of households, each with its own coefficients, or its own normal population of them.

A household's class is never drawn. It is summed out of its likelihood, or out of the prior of its
own coefficients. The shares have a Dirichlet prior, and are a softmax of zero-sum logits.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from smnp_jax.model import flow
from smnp_jax.model.design import Layout, Origin
from smnp_jax.model.draws import ClassDraw, Draws, HouseholdDraw, ShiftDraw, Variables
from smnp_jax.model.error_terms.factors import zero_sum_basis
from smnp_jax.model.random import Source
from smnp_jax.model.relisting import Relisting
from smnp_jax.model.rows import Rows
from smnp_jax.model.small import host, product
from smnp_jax.model.tastes.common import Points, Tastes
from smnp_jax.model.tastes.groups import Drawn, Group
from smnp_jax.model.tastes.normal import RandomTerms
from smnp_jax.model.tastes.relabelling import numbering, ordered
from smnp_jax.model.tastes.traits import shifts_of

Anywhere = Float[Array | np.ndarray, " D"]  # a position in a program, or on the host
MOST_CLASSES = 6  # every order of them is tried, when optima and draws are matched up
CONCENTRATION = 2.0  # of the Dirichlet. Above one, it keeps a class's logit from drifting off.
_ODDS_SD = 1.0  # of a class's log odds, for one sd of a trait
_UNKNOWN = 256  # households over which the shares are averaged, where traits are not known
_STARTS_A_CLASS = 5
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples fill an interval most evenly
_APART = 0.4  # the sd of a start's standardised coefficients about the pooled ones


@dataclass(frozen=True, kw_only=True)
class Segmented(Tastes):
    """What both kinds share. The spread begins with the logits, and any traits' shifts in them."""

    varied: ClassVar[bool] = True

    count: int

    @property
    def features(self) -> set[str]:
        return super().features | {"classes"}

    @property
    def shifted(self) -> int:
        """Traits shift the odds of the classes, and not the coefficients within one."""
        return 0

    @property
    def _mixing(self) -> int:
        return (self.count - 1) * (1 + self.traits.count)

    def logits(self, position: Anywhere) -> Any:
        """Return each class's, and then the shifts in it, as columns that sum to zero."""
        entries = position[-self.free :][: self._mixing].reshape(self.count - 1, -1)
        return zero_sum_basis(self.count - 1) @ entries

    def log_shares(self, position: Anywhere) -> Any:
        """Return those of the average household."""
        every, xp = self.logits(position)[:, 0], flow.namespace(position)
        return jax.nn.log_softmax(every) if xp is jnp else every - np.logaddexp.reduce(every)

    def with_traits(
        self, position: Float[Array, " D"], traits: Float[Array, "Z H"] | None
    ) -> tuple[Float[Array, "C Z"] | None, Float[Array, "C H"] | None, Any]:
        """Return any shifts in the log odds, each household's log shares, and the shifts' prior."""
        if traits is None:
            return None, None, 0
        plain, odds = jnp.split(self.logits(position), [1], axis=1)
        own = jax.nn.log_softmax(plain + product(odds, traits), axis=0)
        return odds, own, -0.5 * ((odds / _ODDS_SD) ** 2).sum()

    def _log_weights(
        self, draws: Draws, traits: Float[np.ndarray, "Z n"]
    ) -> Float[np.ndarray, "S C #n"]:
        """Return each class's log share among households with these traits."""
        assert draws.classes is not None
        plain = np.log(draws.classes.shares)[..., None]
        if not self.traits.count:
            return plain
        found = special.log_softmax(plain + shifts_of(draws) @ np.nan_to_num(traits), axis=1)
        if (unknown := np.isnan(traits[0])).any():
            from scipy.stats import qmc  # slow to import

            normals = qmc.MultivariateNormalQMC(np.zeros(len(traits)), seed=0).random(_UNKNOWN).T
            found[..., unknown] = np.log(
                np.exp(self._log_weights(draws, normals)).mean(2, keepdims=True)
            )
        return found

    def of_class(self, draws: Draws, number: int, origin: Origin | None) -> tuple[Tastes, Draws]:
        """Return the tastes and the draws of one class's population."""
        assert draws.classes is not None
        theta = draws.theta._replace(beta=draws.classes.beta[..., number, :])
        return Tastes(money=self.money), draws._replace(
            theta=theta, households=None, classes=None, shifts=None
        )

    def log_joint(self, drawn: Drawn, traits: np.ndarray) -> Float[np.ndarray, "S C H"]:
        """Return the log probability of each class with what each household has of its own."""
        return drawn.own.astype(float)

    def _by_class(
        self, drawn: Drawn, rows: Rows, places: np.ndarray, log_weights: Float[np.ndarray, "S C #n"]
    ) -> Iterator[Group]:
        strangers = rows.take(places)._replace(household=np.full(len(places), -1))
        for number in range(self.count):
            tastes, draws = self.of_class(drawn.draws, number, drawn.origin)
            for group in tastes.groups(drawn._replace(draws=draws), strangers):
                yield group.weighted(log_weights[:, number], places)

    def relabelled(self, draws: Draws) -> Draws:
        assert draws.classes is not None
        orders = numbering(draws.classes)
        classes = ClassDraw(*(ordered(x, orders) for x in draws.classes))
        if draws.shifts is not None:
            draws = draws._replace(shifts=ShiftDraw(ordered(draws.shifts.values, orders)))
        return self._renumbered(draws._replace(classes=classes), orders)

    def _renumbered(self, draws: Draws, orders: np.ndarray) -> Draws:
        """Put anything else that goes by class into those orders."""
        return draws

    def relisted(
        self, draws: Draws, products: Relisting, residual: Float[np.ndarray, "*draws old"]
    ) -> tuple[Self, Draws]:
        tastes, draws = super().relisted(draws, products, residual)
        assert draws.classes is not None
        beta = host(products.coefficients(np.asarray(draws.classes.beta)))
        return tastes, draws._replace(classes=draws.classes._replace(beta=beta))

    def distinct(self, draws: Draws) -> Float[np.ndarray, "*draws C P"]:
        """Return what differs between classes, apart from their shares."""
        assert draws.classes is not None
        beta = np.asarray(draws.classes.beta)
        return beta * self.reporting_units(beta)

    def reported(self, draws: Draws) -> Float[np.ndarray, "*draws k"]:
        """In money, that is the mean of the classes' ratios, and not the ratio of their means."""
        if self.money is None or draws.classes is None:
            return super().reported(draws)
        shares, beta = np.asarray(draws.classes.shares), np.asarray(draws.classes.beta)
        return (shares[..., None] * beta * self.reporting_units(beta)).sum(axis=-2)

    def distinct_names(self, coefficients: Sequence[str]) -> list[str]:
        return list(coefficients)

    def free_values(self, draws: Draws) -> Float[np.ndarray, "*draws P"]:
        assert draws.classes is not None
        each = self.distinct(draws)
        parts = super().free_values(draws), draws.classes.shares, each.reshape(*each.shape[:-2], -1)
        if not self.traits.count:
            return np.concatenate(parts, axis=-1)
        odds = self.traits.in_own_units(draws)
        odds = (odds[..., 1:, :] - odds[..., :1, :]).reshape(*odds.shape[:-2], -1)
        return np.concatenate([*parts, odds], axis=-1)

    def free_names(self, coefficients: Sequence[str], alternatives: Sequence[str]) -> list[str]:
        numbers, names = range(1, self.count + 1), self.distinct_names(coefficients)
        each = (f"class {c}: {name}" for c in numbers for name in names)
        shares = (f"share[{c}]" for c in numbers)
        odds = (f"odds[{c}, {name}]" for c in numbers[1:] for name in self.traits.names)
        return [*super().free_names(coefficients, alternatives), *shares, *each, *odds]

    def variables(
        self, draws: Draws, coefficients: Sequence[str], alternatives: Sequence[str]
    ) -> Variables:
        assert draws.classes is not None
        values, labels = super().variables(draws, coefficients, alternatives)
        values["class_share"] = ("class",), np.asarray(draws.classes.shares)
        values["class_beta"] = ("class", "coefficient"), np.asarray(draws.classes.beta)
        if self.traits.count:
            values["class_odds"] = ("class", "demographic"), self.traits.in_own_units(draws)
            labels["demographic"] = list(self.traits.names)
        return values, labels | {"class": [str(c + 1) for c in range(self.count)]}

    def notes(self, coefficients: Sequence[str], layout: Layout, base: str) -> list[str]:
        first = f"{self.count} classes, largest first. The first rows are means over the classes."
        if self.traits.count:
            first += (
                " The shares are the average household's, and odds[...] is what one unit of a "
                "demographic adds to a class's log odds against the first."
            )
        return [first, *super().notes(coefficients, layout, base)]

    def to_json(self) -> dict[str, object]:
        return super().to_json() | {"classes": self.count}


@dataclass(frozen=True, kw_only=True)
class Classes(Segmented):
    """A position's b is the first class's. After the logits comes that of each other class."""

    left_out: ClassVar[str | None] = "household"
    has_modes: ClassVar[bool] = True

    coefficients: int
    households: int = field(compare=False, repr=False)

    @property
    def units(self) -> int:
        return self.households

    @property
    def free(self) -> int:
        return self._mixing + (self.count - 1) * self.coefficients

    @property
    def own_size(self) -> int:
        return self.count

    def placed(self, places: Int[np.ndarray, " k"], count: int) -> Self:
        return replace(super().placed(places, count), coefficients=count)

    def spread_places(self, places: Int[np.ndarray, " k"], count: int) -> Int[np.ndarray, " free"]:
        others = np.arange(self.count - 1)
        return np.append(np.arange(self._mixing), self._mixing + count * others[:, None] + places)

    def signed(self, draws: Draws, coefficients: Sequence[str]) -> dict[str, np.ndarray]:
        assert draws.classes is not None
        if self.money is None:
            return {}
        name, beta = coefficients[self.money], np.asarray(draws.classes.beta)
        return {f"{name!r} in class {c + 1}": beta[..., c, self.money] for c in range(self.count)}

    def apart(self, position: Anywhere) -> Any:
        """Return each class's position in the model that has no classes."""
        first, rest = position[: -self.free], position[-self.free :][self._mixing :]
        others = rest.reshape(self.count - 1, self.coefficients)
        xp, shape = flow.namespace(position), first[: -self.coefficients]
        each = xp.vstack([first[-self.coefficients :], others])
        return xp.hstack([xp.tile(shape, (self.count, 1)), each])

    def joined(
        self, apart: Float[np.ndarray, "C shape+k"], logits: Float[np.ndarray, "C 1+Z"]
    ) -> Float[np.ndarray, " D"]:
        """Undo `apart` and `logits`."""
        logits = (zero_sum_basis(self.count - 1).T @ logits).ravel()
        return np.concatenate([apart[0], logits, apart[1:, -self.coefficients :].ravel()])

    def scattered(self, source: Source, best: Float[np.ndarray, " D"]) -> Points:
        """Return positions with equal shares, whose classes lie about the best one's first."""
        shape = _STARTS_A_CLASS * self.count, self.count, self.coefficients
        noise, same = _APART * source.normal(*shape), self.apart(best)[0]
        noise -= noise.mean(axis=1, keepdims=True)
        apart = same + np.pad(noise, ((0, 0), (0, 0), (len(same) - self.coefficients, 0)))
        return np.array([self.joined(x, 0 * self.logits(best)) for x in apart])

    def matched(self, optima: Points, best: Float[np.ndarray, " D"]) -> Points:
        orders = np.array(list(itertools.permutations(range(self.count))))

        def one(position: np.ndarray) -> np.ndarray:
            apart = self.apart(position)
            gaps = ((apart[:, None] - self.apart(best)) ** 2).sum(axis=2)
            order = orders[gaps[orders, np.arange(self.count)].sum(axis=1).argmin()]
            return self.joined(apart[order], self.logits(position)[order])

        return np.array([one(x) for x in optima])

    def groups(self, drawn: Drawn, rows: Rows) -> Iterator[Group]:
        weights = self._log_weights(drawn.draws, self.traits.of_rows(rows))
        if (known := drawn.known(rows)).any():
            own = special.log_softmax(drawn.own[..., rows.household].astype(float), axis=1)
            weights = np.where(known, own, weights)
        return self._by_class(drawn, rows, np.arange(len(known)), weights)

    def own_coefficients(self, drawn: Drawn) -> tuple[Int[np.ndarray, " R"], np.ndarray]:
        """Under each draw, a household is in a class that is drawn by its own chances."""
        chances = special.softmax(drawn.own.astype(float), axis=1).cumsum(axis=1)
        turns = (np.arange(len(chances)) * _GOLDEN % 1)[:, None, None]
        member = (chances[:, :-1] < turns).sum(axis=1)
        values = self.distinct(drawn.draws)
        return np.arange(values.shape[2]), np.take_along_axis(values, member[..., None], 1)

    def household_logs(self, drawn: Drawn) -> Float[np.ndarray, "S H"]:
        return special.logsumexp(drawn.own.astype(float), axis=1)

    def _renumbered(self, draws: Draws, orders: np.ndarray) -> Draws:
        if (own := draws.households) is None:
            return draws
        joint = ordered(own.deviations, orders[:, draws.own_numbers])
        return draws._replace(households=own._replace(deviations=joint))

    def to_json(self) -> dict[str, object]:
        return super().to_json() | {"households": self.households}


@dataclass(frozen=True, kw_only=True)
class MixedTerms(Segmented, RandomTerms):
    """Random coefficients from a mixture of normals. The others are the same in all classes.

    After the logits come the classes' means, as zero-sum contrasts, and then each one's Λ.
    """

    entangled: ClassVar[bool] = True

    @property
    def free(self) -> int:
        return self._mixing + (self.count - 1) * self.size + self.count * self.triangle

    @property
    def conjugate(self) -> bool:
        return False

    def of_class(self, draws: Draws, number: int, origin: Origin | None) -> tuple[Tastes, Draws]:
        assert draws.classes is not None
        whole, own = np.asarray(draws.theta.beta), super().of_class(draws, number, origin)[1]
        if origin is not None:
            beta = whole + (own.theta.beta - whole) @ origin.units.T
            own = own._replace(theta=own.theta._replace(beta=host(beta)))
        none = host(np.zeros((*whole.shape[:-1], self.size, 0)))
        households = HouseholdDraw(draws.classes.covariance[..., number, :, :], none)
        tastes = RandomTerms(
            **{x: y for x, y in vars(self).items() if x not in ("count", "traits")}
        )
        return tastes, own._replace(households=households)

    def log_joint(self, drawn: Drawn, traits: np.ndarray) -> Float[np.ndarray, "S C H"]:
        assert drawn.draws.classes is not None
        _, beta, covariance = map(np.asarray, drawn.draws.classes)
        whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        offsets = (beta - drawn.beta[:, None])[..., self.places, None]
        each = (whiten[:, c] @ (drawn.own - offsets[:, c]) for c in range(self.count))
        squares = np.stack([(x**2).sum(axis=1) for x in each], 1)
        prior = self._log_weights(drawn.draws, traits)
        return prior + np.linalg.slogdet(whiten)[1][..., None] - 0.5 * squares

    def _strangers(self, drawn: Drawn, rows: Rows, where: np.ndarray) -> Iterator[Group]:
        weights = self._log_weights(drawn.draws, self.traits.of_rows(rows)[:, where])
        return self._by_class(drawn, rows, np.flatnonzero(where), weights)

    def relisted(
        self, draws: Draws, products: Relisting, residual: Float[np.ndarray, "*draws old"]
    ) -> tuple[Self, Draws]:
        tastes, draws = super().relisted(draws, products, residual)
        assert draws.classes is not None
        covariance = self._copied(draws.classes.covariance, products)
        return tastes, draws._replace(classes=draws.classes._replace(covariance=covariance))

    def contrasts(self, position: Float[Array, " D"]) -> Float[Array, "C-1 R"]:
        entries = position[-self.free : -self.count * self.triangle][self._mixing :]
        return entries.reshape(self.count - 1, self.size)

    def offsets(self, position: Float[Array, " D"]) -> Float[Array, "C R"]:
        """Return each class's mean less the population's, on b's scale."""
        apart = zero_sum_basis(self.count - 1) @ self.contrasts(position)
        return apart - jnp.exp(self.log_shares(position)) @ apart

    def roots(self, position: Float[Array, " D"]) -> list[tuple[Array, Array]]:
        """Return what `root` does, for each class."""
        one = RandomTerms(self.coefficients, self.signs, self.correlated, self.households)
        entries = position[-self.count * self.triangle :].reshape(self.count, self.triangle)
        return [one.root(x) for x in entries]

    def distinct(self, draws: Draws) -> Float[np.ndarray, "*draws C P"]:
        assert draws.classes is not None
        _, beta, covariance = map(np.asarray, draws.classes)
        units = self.reporting_units(beta)[..., self.places]
        sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
        return np.concatenate([beta[..., self.places] * units, sd * units], axis=-1)

    def distinct_names(self, coefficients: Sequence[str]) -> list[str]:
        names = self.names(coefficients)
        return [*names, *(f"sd[{name}]" for name in names)]
