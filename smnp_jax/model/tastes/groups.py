"""Shoppers as the analyses take them, whatever their tastes: in weighted groups, in NumPy.

Within a group, the utilities are a mean, plus a `Spread` of coefficients about it, plus independent
normal noise, plus the errors. Everything has a leading axis of S posterior draws.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from smnp_jax.model.design import Layout, Origin
from smnp_jax.model.draws import Draws
from smnp_jax.model.integration.lattice import lattice, prime_near
from smnp_jax.model.rows import Rows

_LOGISTIC_SCALE = 0.9  # tails wider than the normal's, so that the weights vanish smoothly
Deviations = Float[np.ndarray, "S Q R"]  # of some households' coefficients from β


class Drawn(NamedTuple):
    """Some draws along one axis, with what the tastes need to know of the other parts.

    Attributes:
        origin: The features from which households' own coefficients measure them.
        new: The alternatives that are entrants.
        residual: The variance that any first stage's residual adds to each utility.
    """

    layout: Layout
    draws: Draws
    origin: Origin | None
    new: Bool[np.ndarray, " J+1"]
    residual: Float[np.ndarray, "S J+1"]

    @property
    def beta(self) -> Float[np.ndarray, "S k"]:
        return np.asarray(self.draws.theta.beta)

    @property
    def own(self) -> Float[np.ndarray, "S R H"]:
        """What each fitted unit has of its own. There are none unless they were asked for."""
        assert self.draws.households is not None
        return np.asarray(self.draws.households.deviations)

    def known(self, rows: Rows) -> Bool[np.ndarray, " n"]:
        return (rows.household >= 0) & bool(self.own.shape[2])


class Nodes(NamedTuple):
    """A population as Q weighted nodes, with a normal spread about each.

    Only lognormal coefficients need nodes, if the errors take normal ones exactly.
    """

    log_weights: Float[np.ndarray, "S Q"]
    scales: Float[np.ndarray, "S Q"]  # of the whole mean utility
    deviations: Deviations
    root: Float[np.ndarray, "S R N"]  # of the covariance that the normal coefficients have left


@dataclass(frozen=True)
class Spread:
    """How R coefficients differ between households, as `RandomTerms` describes. R may be zero."""

    layout: Layout
    origin: Origin | None
    places: Int[np.ndarray, " R"]
    lognormal: Bool[np.ndarray, " R"]
    is_scale: Float[np.ndarray, " R"]
    centre: Float[np.ndarray, "S R"]
    covariance: Float[np.ndarray, "S R R"]

    @classmethod
    def none(cls, drawn: Drawn) -> "Spread":
        count, none = len(drawn.beta), np.zeros(0, int)
        arrays = none, none > 0, 1.0 * none, np.zeros((count, 0)), np.zeros((count, 0, 0))
        return cls(drawn.layout, drawn.origin, *arrays)

    @property
    def size(self) -> int:
        return len(self.places)

    def columns(self, features: Float[np.ndarray, "M *n"]) -> Float[np.ndarray, "R J+1 *n"]:
        """Return the features, or changes in them, that go with each coefficient."""
        index = self.layout.columns(self.places.tolist())
        index = np.pad(index, ((0, 0), (0, 1)), constant_values=self.layout.features)
        return np.concatenate([features, np.zeros_like(features[:1])])[index]

    def regressors(self, features: Float[np.ndarray, "M n"]) -> Float[np.ndarray, "R J+1 n"]:
        """Return what a household's deviations multiply in each utility."""
        origin = 0 if self.origin is None else self.origin.features[:, None]
        return self.columns(features - origin)

    def households(self, normals: Float[np.ndarray, "*S Q R"]) -> Deviations:
        """Turn standard normals into households."""
        return self._deviations(normals @ np.linalg.cholesky(self.covariance).mT)

    def _deviations(self, normal: Deviations) -> Deviations:
        logs = normal - np.diagonal(self.covariance, axis1=1, axis2=2)[:, None] / 2
        scaled = self.centre[:, None] * np.expm1(np.where(self.lognormal, logs, 0))
        return np.where(self.lognormal, scaled, normal)

    def scaled(self, deviations: Deviations) -> tuple[Float[np.ndarray, "S Q"], Deviations]:
        """Part them into the scale of a price in money, and all the others."""
        if not self.is_scale.any():
            return np.ones(deviations.shape[:2]), deviations
        scales = 1 + deviations @ self.is_scale / (self.centre @ self.is_scale)[:, None]
        return scales, deviations * (1 - self.is_scale)

    @property
    def typical(self) -> Float[np.ndarray, "S 1 R"]:
        """The deviations that give the mean utilities. One that goes with a scale weighs more."""
        return (self.covariance @ self.is_scale * ~self.lognormal)[:, None]

    def node_count(self, points: int) -> int:
        """Return Q. This integral is smoother than the errors', so it takes fewer points."""
        lognormal = int(self.lognormal.sum())
        return prime_near(2.5 * math.sqrt(points) * min(lognormal, 3) ** 2) if lognormal else 1

    def nodes(self, points: int, stream: int, common: bool = False) -> Nodes:
        """With `common`, all draws have the same shift."""
        count, size = self.node_count(points), int(self.lognormal.sum())
        order = np.argsort(~self.lognormal, kind="stable")
        root = np.linalg.cholesky(self.covariance[:, order][:, :, order])[:, np.argsort(order)]
        shifts = np.random.default_rng(stream).random((len(root), 1, size))
        shifts = np.broadcast_to(shifts[:1], shifts.shape) if common else shifts
        places = (np.outer(np.arange(count), lattice(count, size).generator) / count + shifts) % 1
        normals = _LOGISTIC_SCALE * np.log(places / (1 - places))
        logs = (-0.5 * normals**2 - np.log(places * (1 - places))).sum(axis=2)
        logs -= np.logaddexp.reduce(logs, axis=1, keepdims=True)
        deviations = self._deviations(normals @ root[..., :size].mT)
        return Nodes(logs, *self.scaled(deviations), root[..., size:])


@dataclass(frozen=True)
class Group:
    """Some shoppers of the `rows`, which are at `places` among those that were asked about.

    Attributes:
        log_weight: Their share of each row's shoppers.
        offset: What is known to be added to each utility, such as a market's shocks.
        noise: The variance of what is added and not known.
        complete: Whether the offset already has all that a first stage could say.
    """

    rows: Rows
    places: Int[np.ndarray, " n"]
    log_weight: Float[np.ndarray, "S #n"]
    beta: Float[np.ndarray, "S k"]
    spread: Spread
    offset: Float[np.ndarray, "S J+1 #n"]
    noise: Float[np.ndarray, "S J+1"]
    complete: bool = False

    @classmethod
    def of(cls, drawn: Drawn, rows: Rows, where: Bool[np.ndarray, " n"] | None = None) -> "Group":
        """Return everyone in some rows, with β and nothing else."""
        places = np.arange(len(rows.turn)) if where is None else np.flatnonzero(where)
        own, zeros = (
            rows if len(places) == len(rows.turn) else rows.take(places),
            0 * drawn.residual,
        )
        return cls(
            own, places, zeros[:, :1], drawn.beta, Spread.none(drawn), zeros[..., None], zeros
        )

    @property
    def is_sure(self) -> bool:
        """Whether nothing is random but the errors."""
        return not (self.spread.size or self.noise.any())

    def locations(self, features: Float[np.ndarray, "M *n"]) -> Float[np.ndarray, "S J+1 *n"]:
        """Return Xβ, with the base's zero, in time and memory that are linear in J."""
        layout = self.spread.layout
        coefficient, feature = np.pad(layout.by_row, ((0, 0), (0, 0), (0, 1)))
        coefficient[:, -1] = layout.coefficients
        beta = np.pad(self.beta, ((0, 0), (0, 1)))[:, coefficient]
        by_row = beta.transpose(2, 0, 1) @ features.reshape(len(features), -1)[feature.T]
        return by_row.swapaxes(0, 1).reshape(len(beta), -1, *features.shape[1:])

    def centre(self) -> Float[np.ndarray, "S J+1 n"]:
        """Return the part of the mean utilities that a household's scale multiplies."""
        return self.locations(self.rows.features)

    def moved(self, moves: Float[np.ndarray, "A M n"]) -> Float[np.ndarray, "S J+1 A n"]:
        """Return its change as the features move in A directions."""
        return self.locations(moves.swapaxes(0, 1))

    def mean(self, deviations: Deviations | None = None) -> Float[np.ndarray, "S J+1 n"]:
        """Return the mean utilities of a household from the spread: one for all rows, or each."""
        if deviations is None or not self.spread.size:
            return self.centre() + self.offset
        return _with(self.centre(), self.spread, self.rows, deviations) + self.offset

    def deviated(self, normals: Float[np.ndarray, "*S n R"]) -> tuple[Spread, Deviations]:
        """Return one household for each row, as deviations within a population."""
        return self.spread, self.spread.households(normals[..., : self.spread.size])

    def coefficients(
        self, normals: Float[np.ndarray, "*S n R"]
    ) -> tuple[Float[np.ndarray, "S #n k"], Float[np.ndarray, "S #n"]]:
        """Return those of one household for each row, and the scale that multiplies them all."""
        spread, deviations = self.deviated(normals)
        return _whole(self.beta, spread, deviations), spread.scaled(deviations)[0]

    def about(self, spread: Spread, shifts: Float[np.ndarray, "S R"]) -> "Group":
        """Give it a spread whose normal variables have these means."""
        moved = np.where(
            spread.lognormal, spread.centre * np.expm1(shifts * spread.lognormal), shifts
        )
        scale, rest = (x[:, 0] for x in spread.scaled(moved[:, None]))
        beta, plain = (
            scale[:, None] * _whole(self.beta, spread, moved[:, None])[:, 0],
            ~spread.lognormal,
        )
        sizes = np.where(plain, scale[:, None], 1)
        centre = scale[:, None] * (spread.centre + rest)
        covariance = spread.covariance * sizes[:, None] * sizes[..., None]
        return replace(
            self, beta=beta, spread=replace(spread, centre=centre, covariance=covariance)
        )

    def weighted(self, log_weight: Float[np.ndarray, "S #n"], places: np.ndarray) -> "Group":
        """Return it as a part of a larger set of rows, of which it was found at `places`."""
        return replace(self, places=places[self.places], log_weight=self.log_weight + log_weight)


def _whole(beta: np.ndarray, spread: Spread, deviations: Deviations) -> np.ndarray:
    mix = np.eye(beta.shape[1]) if spread.origin is None else np.asarray(spread.origin.units)
    return beta[:, None] + spread.scaled(deviations)[1] @ mix[:, spread.places].T


def _with(centre: np.ndarray, spread: Spread, rows: Rows, deviations: Deviations) -> np.ndarray:
    scales, rest = spread.scaled(deviations)
    own = np.einsum("rjn,snr->sjn", spread.regressors(rows.features), rest)
    return scales[:, None] * (centre + own)


@dataclass(frozen=True, kw_only=True)
class Fitted(Group):
    """Households whose coefficients are known: each row's `deviations` within a `population`."""

    population: Spread
    deviations: Deviations

    def centre(self) -> Float[np.ndarray, "S J+1 n"]:
        return _with(super().centre(), self.population, self.rows, self.deviations)

    def moved(self, moves: Float[np.ndarray, "A M n"]) -> Float[np.ndarray, "S J+1 A n"]:
        scales, rest = self.population.scaled(self.deviations)
        own = np.einsum("rjan,snr->sjan", self.population.columns(moves.swapaxes(0, 1)), rest)
        return scales[:, None, None] * (super().moved(moves) + own)

    def deviated(self, normals: Float[np.ndarray, "*S n R"]) -> tuple[Spread, Deviations]:
        return self.population, self.deviations


@dataclass(frozen=True, kw_only=True)
class Shifted(Fitted):
    """Households whose coefficients are known but for a normal spread about those."""

    def deviated(self, normals: Float[np.ndarray, "*S n R"]) -> tuple[Spread, Deviations]:
        return self.population, self.deviations + self.spread.households(normals)
