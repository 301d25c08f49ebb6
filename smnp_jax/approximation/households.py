"""The variational fit with households: a normal for the position, and each one's Gaussian site.

The households' latents are taken as standard normal, so their effects follow the position just as
they do under the exact sampler.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from smnp_jax.approximation.mixture import Labels, Points
from smnp_jax.kernels.collapsed.households import Households
from smnp_jax.kernels.collapsed.target import Point, Target
from smnp_jax.kernels.collapsed.warmup import sites
from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.integration.lattice import lattice
from smnp_jax.model.specification import Model
from smnp_jax.sampling.compilation import build
from smnp_jax.sampling.threads import in_threads

_POINTS = 13  # a household's own effects leave little for the lattice to do
_REMEMBERED = 80  # steps, in the terms of `sites.refit`: half of the old draws are kept


def _evaluator(_: None) -> Callable[..., Any]:
    def evaluate(target: Target, position: Array, latents: Array, own: Any, key: Array) -> Any:
        order = target.order(position, target.conditional(position, own).effects(latents))
        rule = lattice(_POINTS if target.constraints > 1 else 1, target.constraints - 1)
        value = target.value(Point(position, latents), order, target.draw_shift(key), rule, own)
        return value._replace(case_log_likelihood=jnp.zeros(()))

    return evaluate


class HouseholdTarget:
    """Evaluates positions with fresh latents, and refits the sites to what it has seen."""

    def __init__(self, design: Design, model: Model, generator: np.random.Generator) -> None:
        assert model.random is not None
        self._target, self._generator = jax.device_put(Target(design, model)), generator
        self.start = np.asarray(model.coordinates.equicorrelated())
        count, self.misfit = model.random.households, np.inf
        first = jax.jit(lambda x: Households.first(x.population(self.start), x.design, count))
        self.households = jax.device_get(first(self._target))
        example = (
            self._target,
            self.start,
            self.households.effects,
            self.households.sites,
            random.make_key(0),
        )
        self._evaluate = build(_evaluator, None, example).compiled.result()

    def __call__(self, points: Points, labels: Labels) -> tuple[np.ndarray, Points]:
        def one(item: tuple[np.ndarray, int]) -> tuple[Any, float]:
            latents = np.random.default_rng(item[1]).normal(size=self.households.effects.shape)
            value = self._evaluate(
                self._target, item[0], latents, self.households.sites, random.make_key(item[1])
            )
            return jax.device_get(value), float(np.mean((value.gradient.latents + latents) ** 2))

        seeds = self._generator.integers(2**62, size=len(points)).tolist()
        values, misfits = zip(*in_threads(one, zip(points, seeds, strict=True)), strict=True)
        self.misfit, sums = float(np.median(misfits)), self.households.sums
        for value in values:
            sums = (
                sums.add(value.effects, value.effects_gradient)
                if np.isfinite(value.log_density)
                else sums
            )
        self.households = self.households._replace(sums=sums)
        return np.zeros(len(points)), np.nan_to_num([value.gradient.position for value in values])

    def refit(self) -> None:
        refitted = sites.refit(jax.tree.map(lambda x: x[None], self.households), _REMEMBERED, False)
        self.households = jax.tree.map(lambda x: x[0], refitted)
