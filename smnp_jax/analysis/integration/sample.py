"""The posterior draws to average over, and the households to integrate over under each."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from smnp_jax.data.design.origins import origin_of
from smnp_jax.errors import require_count
from smnp_jax.inference.estimate import Estimate, model_of
from smnp_jax.model.design import Origin
from smnp_jax.model.draws import ClassDraw, ControlDraw, Draws, Factors, ShockDraw
from smnp_jax.model.error_terms.full import FullErrors
from smnp_jax.model.integration.lattice import lattice, prime_near
from smnp_jax.model.parameters import Parameters, outer, scale_matrices
from smnp_jax.model.small import host
from smnp_jax.model.specification import Specification
from smnp_jax.samplers.running import thinning

DRAWS, POINTS = 400, 61
FACTOR_GRID = 32  # values of the highest utility: about three to an sd
_FACTOR_POINTS = 2  # each is a whole grid, and over 400 draws they make 800
_DRAWN = ("theta", "covariance", "own", "factors", "classes", "shocks", "control", "noise")
_FEW = 8  # alternatives, up to which GHK takes a population more cheaply than its factors do
_LOGISTIC_SCALE = 0.9  # tails wider than the normal's, so that the weights vanish smoothly


class Nodes(NamedTuple):
    """The population, as Q weighted nodes with a normal spread about each.

    Only lognormal coefficients need nodes. Normal ones add to the errors' covariance exactly.
    """

    log_weights: Float[np.ndarray, "S Q"]
    scales: Float[np.ndarray, "S Q"]  # of the whole mean utility
    deviations: Float[np.ndarray, "S Q R"]  # from β
    root: Float[np.ndarray, "S R N"]  # of the covariance that the normal coefficients have left


@dataclass(frozen=True)
class Sample:
    """Some draws, with how finely to integrate under each.

    Attributes:
        covariance: Λ, or None without households.
        own: What each fitted household has of its own, if that was asked for: see `HouseholdDraw`.
        origin: The features from which households' own coefficients measure them.
        stream: Samples that differ in this have independent integration errors.
        common: Give all draws the same shifts, so that no noise comes between them.
        plain: It is one of the `parts` of a sample with classes, shocks or a control function.
        noise: A variance that is added to each error, and that `factors` already includes.
        recursion: The nodes of Plackett's recursion, if the likelihood was fitted on that.
    """

    specification: Specification
    theta: Parameters
    covariance: Float[np.ndarray, "S R R"] | None
    own: Float[np.ndarray, "S R H"] | None
    factors: Factors | None
    points: int
    origin: Origin | None = None
    stream: int = 0
    common: bool = False
    classes: ClassDraw | None = None
    shocks: ShockDraw | None = None
    control: ControlDraw | None = None
    plain: bool = False
    noise: Float[np.ndarray, "S J+1"] | None = None
    recursion: int = 0

    @classmethod
    def of(
        cls,
        specification: Specification,
        draws: Draws,
        count: int | None = DRAWS,
        points: int | None = None,
        own: bool = False,
        origin: Origin | None = None,
    ) -> "Sample":
        """Take `count` draws evenly from the chains, or all. With `own`, of those that have it."""
        if points is None:
            plain = specification.errors.independent and specification.random is None
            points = _FACTOR_POINTS if plain else POINTS
        require_count("points", points)
        parts: dict[str, Any] = {x: getattr(draws, x) for x in _DRAWN if x in Draws._fields}
        parts |= {"covariance": None, "own": None}
        if draws.households is not None:
            parts["covariance"] = draws.households.covariance if specification.random else None
            if own or specification.shocks:
                parts = jax.tree.map(lambda x: x[:, thinning.numbers(draws)], parts)
                parts["own"] = draws.households.deviations
        chains, length = parts["theta"].beta.shape[:2]
        total = chains * length
        require_count("draws", count := total if count is None else count)
        taken = np.divmod(np.arange(min(count, total)) * total // min(count, total), length)
        parts = jax.tree.map(lambda x: np.asarray(x)[taken], parts)
        return cls(specification, points=points, origin=origin, **parts)

    def __len__(self) -> int:
        return len(self.beta)

    @property
    def beta(self) -> Float[np.ndarray, "S k"]:
        return np.asarray(self.theta.beta)

    @property
    def delta(self) -> Float[np.ndarray, "S J"]:
        return np.asarray(self.theta.delta)

    @cached_property
    def sigma(self) -> Float[np.ndarray, "S J J"]:
        if self.factors is None:
            noise = np.zeros((1, self.delta.shape[1] + 1)) if self.noise is None else self.noise
            more = np.eye(self.delta.shape[1]) * noise[:, :-1, None] + noise[:, -1:, None]
            return scale_matrices(self.theta) + more
        loadings, skew, sd = map(np.asarray, self.factors)
        columns = np.concatenate([loadings, skew[..., None]], axis=2)
        relative = columns[:, :-1] - columns[:, -1:]
        own = np.eye(relative.shape[1]) * sd[:, :-1, None] ** 2 + sd[:, -1:, None] ** 2
        return relative @ relative.mT + own

    def by_factors(self, population: bool) -> bool:
        """Whether shares come from the errors' factors, or else from GHK.

        GHK takes normal coefficients exactly, where each would be one more factor.
        """
        few = self.specification.layout.dimension < _FEW
        return self.factors is not None and not (population and self.covariance is not None and few)

    def _mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Sample":
        return replace(self, **jax.tree.map(change, {x: getattr(self, x) for x in _DRAWN}))

    def take(self, draws: np.ndarray | slice) -> "Sample":
        return self._mapped(lambda x: x[draws])

    def every(self, step: int) -> "Sample":
        return self.take(slice(None, None, step))

    def averaged(self) -> "Sample":
        """Return the posterior mean as a single draw.

        The mean of factors that turn means nothing, so there the mean of Σ stands in for it.
        """
        mean, errors = (
            self._mapped(lambda x: x.mean(0, float, keepdims=True)),
            self.specification.errors,
        )
        if self.factors is not None and not self.factors.loadings.size:
            return mean
        sigma_u = self.sigma.mean(axis=0, keepdims=True) - outer(mean.delta)
        theta = Parameters.from_sigma_u(*map(host, (mean.beta, mean.delta, sigma_u)))
        full = replace(self.specification, errors=FullErrors(errors.layout, errors.skewed))
        return replace(mean, specification=full, theta=theta, factors=None)

    def locations(self, features: Float[np.ndarray, "M *n"]) -> Float[np.ndarray, "S J+1 *n"]:
        """Return Xβ, with the base's zero, in time and memory that are linear in J."""
        layout = self.specification.layout
        coefficient, feature = np.pad(layout.by_row, ((0, 0), (0, 0), (0, 1)))
        coefficient[:, -1] = layout.coefficients
        beta = np.pad(self.beta, ((0, 0), (0, 1)))[:, coefficient]
        by_row = beta.transpose(2, 0, 1) @ features.reshape(len(features), -1)[feature.T]
        return by_row.swapaxes(0, 1).reshape(len(self), -1, *features.shape[1:])

    def regressors(self, features: Float[np.ndarray, "M n"]) -> Float[np.ndarray, "R J+1 n"]:
        """Return what a household's deviations multiply in each utility."""
        origin = 0 if self.origin is None else self.origin.features[:, None]
        return self.random_columns(features - origin)

    def random_columns(self, features: Float[np.ndarray, "M *n"]) -> Float[np.ndarray, "R J+1 *n"]:
        """Return the features, or changes in them, that go with each random coefficient."""
        layout, terms = self.specification.layout, self.specification.random
        columns = layout.columns(() if terms is None else terms.coefficients)
        columns = np.pad(columns, ((0, 0), (0, 1)), constant_values=layout.features)
        return np.concatenate([features, np.zeros_like(features[:1])])[columns]

    def households(self, normals: Float[np.ndarray, "*S Q R"]) -> Float[np.ndarray, "S Q R"]:
        """Turn standard normals into households' deviations from β."""
        assert self.covariance is not None
        return self._deviations(normals @ np.linalg.cholesky(self.covariance).mT)

    def scaled(
        self, deviations: Float[np.ndarray, "S Q R"]
    ) -> tuple[Float[np.ndarray, "S Q"], Float[np.ndarray, "S Q R"]]:
        """Part households' deviations into the scale of a price in money, and all the others."""
        terms = self.specification.random
        if terms is None or not terms.is_scale.any():
            return np.ones(deviations.shape[:2]), deviations
        scales = 1 + deviations @ terms.is_scale / self.beta[:, terms.money, None]
        return scales, deviations * (1 - terms.is_scale)

    def with_deviations(
        self, features: Float[np.ndarray, "M n"], deviations: Float[np.ndarray, "S R n"]
    ) -> Float[np.ndarray, "S J+1 n"]:
        """Return the locations of households that have these deviations."""
        scales, rest = self.scaled(deviations.mT)
        own = np.einsum("rjn,snr->sjn", self.regressors(features), rest)
        return scales[:, None] * (self.locations(features) + own)

    def _deviations(self, normal: Float[np.ndarray, "S Q R"]) -> Float[np.ndarray, "S Q R"]:
        terms = self.specification.random
        assert terms is not None
        assert self.covariance is not None
        logs = normal - np.diagonal(self.covariance, axis1=1, axis2=2)[:, None] / 2
        scaled = self.beta[:, None, terms.places] * np.expm1(np.where(terms.lognormal, logs, 0))
        return np.where(terms.lognormal, scaled, normal)

    @property
    def constraints(self) -> int:
        """How many inequalities make one alternative the best."""
        return self.specification.layout.dimension + self.specification.skewed

    @property
    def work(self) -> int:
        """Return the normal CDFs that all the probabilities of one case take, under all draws."""
        structure = self.specification
        each = FACTOR_GRID if self.by_factors(True) else self.constraints * self.nodes
        each *= 1 if self.classes is None else self.classes.shares.shape[1]
        return len(self) * self.points * (structure.layout.dimension + 1) * each

    @property
    def nodes(self) -> int:
        """Q. The outer integral is smoother than GHK's, so it takes fewer points."""
        terms = self.specification.random
        lognormal = 0 if terms is None or self.by_factors(True) else int(terms.lognormal.sum())
        return prime_near(2.5 * math.sqrt(self.points) * min(lognormal, 3) ** 2) if lognormal else 1

    @cached_property
    def tastes(self) -> Nodes:
        terms, count = self.specification.random, len(self)
        if terms is None or self.covariance is None:
            return Nodes(
                np.zeros((count, 1)),
                np.ones((count, 1)),
                np.zeros((count, 1, 0)),
                np.zeros((count, 0, 0)),
            )
        order, size = np.argsort(~terms.lognormal, kind="stable"), int(terms.lognormal.sum())
        root = np.linalg.cholesky(self.covariance[:, order][:, :, order])[:, np.argsort(order)]
        rule = lattice(self.nodes, size)
        shifts = np.random.default_rng(self.stream).random((count, 1, size))
        points = (np.outer(np.arange(self.nodes), rule.generator) / self.nodes + shifts) % 1
        normals = _LOGISTIC_SCALE * np.log(points / (1 - points))
        logs = (-0.5 * normals**2 - np.log(points * (1 - points))).sum(axis=2)
        logs -= np.logaddexp.reduce(logs, axis=1, keepdims=True)
        return Nodes(
            logs, *self.scaled(self._deviations(normals @ root[..., :size].mT)), root[..., size:]
        )


def sample_of(
    fit: Estimate, draws: int | None = DRAWS, points: int | None = None, own: bool = False
) -> Sample:
    model = model_of(fit)
    origin = origin_of(model.regressors)
    sample = Sample.of(model.specification, model.draws, draws, points, own, origin)
    return replace(sample, recursion=model.settings.nodes)
