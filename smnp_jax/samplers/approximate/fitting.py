"""One approximate posterior, from the search for its optima to its draws and its check."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from smnp_jax.errors import InputError
from smnp_jax.model.design import Design
from smnp_jax.model.draws import Draws
from smnp_jax.model.padding import Padding
from smnp_jax.model.posterior.households import conditional
from smnp_jax.model.posterior.sites import Sites
from smnp_jax.model.specification import Model
from smnp_jax.samplers.approximate import check
from smnp_jax.samplers.approximate.households import HouseholdTarget
from smnp_jax.samplers.approximate.likelihood import BlockPosterior, Rule
from smnp_jax.samplers.approximate.mixture import Mixture, Points, improve
from smnp_jax.samplers.approximate.ridges import Bend
from smnp_jax.samplers.approximate.variational import MOST_CHECKED, RATES, Report, fit_pooled
from smnp_jax.samplers.running import thinning
from smnp_jax.samplers.running.compilation import build
from smnp_jax.samplers.running.run import join

_HOUSEHOLD_RATES = [0.7] * 30 + RATES[0] + RATES[1]  # there is no optimum to start from
_SETTLED = 24  # steps, after which the lattice is chosen
_BLOCK = 50  # draws in one call


class Approximation(NamedTuple):
    """`target` and `rule` are None with households."""

    draws: Draws
    check: check.Check
    positions: Points
    target: BlockPosterior | None = None
    rule: Rule | None = None


def _with_households(
    design: Design, model: Model, seed: int, report: Report
) -> tuple[Mixture, check.Check, Sites]:
    generator = np.random.default_rng(seed)
    target = HouseholdTarget(design, model, generator)
    root = 2 * np.eye(len(target.start)) / np.sqrt(np.sum(design.mask) + 10)
    mixture = Mixture(np.ones(1), target.start[None], root[None])
    for done, rate in enumerate(_HOUSEHOLD_RATES):
        report("Fitting", 0.9 * done / len(_HOUSEHOLD_RATES))
        if done == _SETTLED:
            target.choose_points(mixture)
        mixture = improve(mixture, target, generator, rate)
        target.refit()
    misfit = check.misfit(mixture, target, generator, MOST_CHECKED)[0]
    error = target.integration_error(mixture)
    found = check.Check(misfit, integration=error, households=target.misfit)
    found = found._replace(conditional=float(model.errors.shape_size > 0))
    return mixture, found, target.households.sites


def _recorder(_: None) -> Callable[..., PyTree]:
    def record(
        target: tuple[Design, Model], sites: Sites, block: tuple[Array, Array | None]
    ) -> PyTree:
        design, model = target

        def one(drawn: tuple[Array, Array]) -> tuple[Draws, Array]:
            position, latents = model.placed(drawn[0]), drawn[1]
            values, own = model.coordinates.at(position), ()
            if sites is not None:
                population = model.population(position, values, design)
                own = population, conditional(population, sites).effects(latents)  # type: ignore[assignment]
            return model.recorded(values, design, *own), model.allows(values.located.theta)

        return jax.lax.map(one, block)

    return record


def _draws(
    mixture: Mixture,
    bend: Bend,
    target: tuple[Design, Model],
    sites: Any,
    count: int,
    generator: np.random.Generator,
) -> tuple[Draws, Points]:
    """Return independent draws, as one chain. Any that the prior rules out are drawn again."""
    pieces: tuple[Draws, ...] = ()
    (design, model), positions = target, np.zeros((0, mixture.means.shape[1]))
    padding = Padding.of(model.specification, len(design.choice))
    target = jax.device_put((padding.design(design), padding.model(model)))
    while len(positions) < count:
        points, labels = mixture.draw(generator, _BLOCK)
        points = bend(points)
        latents = None if sites is None else generator.normal(size=(_BLOCK, *sites.shift.shape))
        arguments = target, sites, (padding.widened(points), latents)
        draws, allowed = jax.device_get(
            build(_recorder, None, arguments).compiled.result()(*arguments)
        )
        if not len(kept := np.flatnonzero(allowed)[: count - len(positions)]):
            raise InputError(
                'The approximation lies beyond the prior\'s bound. Use sampler="collapsed".'
            )
        draws = jax.tree.map(
            lambda x, kept=kept: x[None, kept], draws._replace(info={"mode": labels})
        )
        draws = padding.cut(draws).of_households(model.specification.households)
        pieces = thinning.extended(pieces, len(positions), thinning.thinned(len(positions), draws))
        positions = np.vstack([positions, points[kept]])
    return join(pieces), positions


def approximate(
    design: Design, model: Model, seed: int, draws: int, report: Report
) -> Approximation:
    """Call this under `jax.enable_x64`, with a standardised design."""
    rest: tuple[Any, ...] = ()
    if not model.tastes.has_latents:
        target = BlockPosterior(design, model, seed)
        mixture, bend, found, rule = fit_pooled(target, np.random.default_rng(seed), report)
        sites, rest = None, (target, rule)
    else:
        mixture, found, sites = _with_households(design, model, seed, report)
        bend = Bend.flat(*model.errors.ridges(model.coordinates.size), mixture.means[0])
    drawn, positions = _draws(
        mixture, bend, (design, model), sites, draws, np.random.default_rng([seed, 1])
    )
    found = found._replace(skewed=float(model.specification.skewed))
    return Approximation(drawn, found, positions, *rest)
