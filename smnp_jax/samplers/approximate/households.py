"""The variational fit with households: a normal for the position, and each one's Gaussian site.

The households' latents are taken as standard normal, so their effects follow the position just as
they do under the exact sampler.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.integration.lattice import Lattice, lattice, prime_near
from smnp_jax.model.padding import Padding
from smnp_jax.model.posterior.base import Integration, Point
from smnp_jax.model.posterior.households import Own, PanelPosterior
from smnp_jax.model.posterior.sites import Sites
from smnp_jax.model.small import host
from smnp_jax.model.specification import Model
from smnp_jax.samplers import sites
from smnp_jax.samplers.approximate.mixture import Labels, Mixture, Points
from smnp_jax.samplers.approximate.optima import MOST_INTEGRATION_ERROR
from smnp_jax.samplers.running.compilation import build
from smnp_jax.samplers.running.threads import in_threads

_SIZES = (13, 31, 61, 127, 251)  # of the lattice. Own effects often leave it little to do.
_FINER, _PAIRS = 4, 24  # the lattice against which one is measured, and at how many positions
_REMEMBERED = 0.5  # the share of the old draws that the sites keep in each round


class _Found(NamedTuple):
    log_density: Array
    gradient: Point
    households: Own


def _evaluator(_: None) -> Callable[..., PyTree]:
    def evaluate(
        given: tuple[Design, Model],
        position: Array,
        latents: Array,
        own: Sites,
        key: Array,
        rule: Lattice,
    ) -> _Found:
        posterior = PanelPosterior(*given, own)
        how = Integration(None, posterior.draw_shift(key), rule)
        found = posterior.evaluate(Point(position, latents), how)
        return _Found(found.log_density, found.gradient, found.units)

    return evaluate


class HouseholdTarget:
    """Evaluates positions with fresh latents, and refits the sites to what it has seen."""

    def __init__(self, design: Design, model: Model, generator: np.random.Generator) -> None:
        self._padding = padding = Padding.of(model.specification, len(design.choice))
        self._target = jax.device_put((padding.design(design), padding.model(model)))
        self._generator = generator
        self.start = np.asarray(model.coordinates.neutral())
        self.misfit, self.points, self._weight = np.inf, _SIZES[0], np.asarray(design.households)
        self.households = sites.Households.first(host(np.zeros(model.tastes.own_size)), design)
        example = (
            self._target,
            padding.widened(self.start),
            self.households.effects,
            self.households.sites,
            random.make_key(0),
            self._rule(1),
        )
        self._evaluate = build(_evaluator, None, example).compiled.result()

    def _rule(self, points: int) -> Lattice:
        dimension = self._target[1].errors.lattice_dimension
        return lattice(points if dimension else 1, dimension)

    def _value(self, drawn: tuple[np.ndarray, int], points: int) -> tuple[_Found, float]:
        """Return the density at fresh latents, and how far those are from standard normal."""
        position, seed = drawn
        latents = np.random.default_rng(seed).normal(size=self.households.effects.shape)
        wide = self._padding.widened(position)
        own, key = self.households.sites, random.make_key(seed)
        value = self._evaluate(self._target, wide, latents, own, key, self._rule(points))
        value, real = jax.device_get(value), self._weight > 0
        value = value._replace(
            gradient=Point(value.gradient[0][: len(position)], value.gradient[1])
        )
        gradient = value.gradient.latents[:, real] / self._weight[real]
        return value, float(np.mean((gradient + latents[:, real]) ** 2))

    def _draws(self, points: Points) -> list[tuple[np.ndarray, int]]:
        seeds = self._generator.integers(2**62, size=len(points)).tolist()
        return list(zip(points, seeds, strict=True))

    def integration_error(self, mixture: Mixture) -> float:
        """Return how far a much finer lattice would move the mean, in sds."""

        def gap(drawn: tuple[np.ndarray, int]) -> np.ndarray:
            sizes = self.points, prime_near(_FINER * self.points)
            rough, fine = (self._value(drawn, size)[0].gradient.position for size in sizes)
            return (fine - rough) @ mixture.roots[0]

        gaps = in_threads(gap, self._draws(mixture.draw(self._generator, _PAIRS)[0]))
        return float(np.sqrt(np.mean(np.mean(gaps, axis=0) ** 2)))

    def choose_points(self, mixture: Mixture) -> None:
        for self.points in _SIZES:
            if self.integration_error(mixture) <= MOST_INTEGRATION_ERROR:
                return

    def __call__(self, points: Points, labels: Labels) -> tuple[np.ndarray, Points]:
        found = in_threads(lambda drawn: self._value(drawn, self.points), self._draws(points))
        values, misfits = zip(*found, strict=True)
        self.misfit, sums = float(np.median(misfits)), self.households.sums
        for value in values:
            sums = sums.add(value.households, 0) if np.isfinite(value.log_density) else sums
        self.households = self.households._replace(sums=sums)
        return np.zeros(len(points)), np.nan_to_num([value.gradient.position for value in values])

    def refit(self) -> None:
        refitted = sites.refit(jax.tree.map(lambda x: x[None], self.households), _REMEMBERED, False)
        self.households = jax.tree.map(lambda x: x[0], refitted)
