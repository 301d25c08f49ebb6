"""One approximate posterior, from the search for its optima to its draws and its check."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from smnp_jax.approximation import check
from smnp_jax.approximation.households import HouseholdTarget
from smnp_jax.approximation.likelihood import Likelihood, Rule
from smnp_jax.approximation.mixture import Evaluate, Mixture, Points, batch_size, improve
from smnp_jax.approximation.optima import (
    Optimum,
    choose_points,
    find_optima,
    inverse_root,
    maximise,
)
from smnp_jax.errors import InputError
from smnp_jax.kernels.collapsed.target import Target
from smnp_jax.model.design import Design
from smnp_jax.model.integration.lattice import prime_near
from smnp_jax.model.specification import Model
from smnp_jax.sampling import thinning
from smnp_jax.sampling.chunks import Draws
from smnp_jax.sampling.compilation import build
from smnp_jax.sampling.run import join
from smnp_jax.sampling.threads import in_threads

Report = Callable[[str, float], None]
_COMPONENTS = 5  # for SMNP, whose posterior bends around δ = 0
_RATES = [0.7] * 6 + [0.4] * 4 + [0.2] * 4  # bold rounds, and then ones that average the noise away
_HOUSEHOLD_RATES = [0.7] * 30 + _RATES  # there is no optimum to start from
_BUDGET = 1.2e10  # normal CDFs for the rounds, and again for the check: a minute on two cores
_FEWEST_CHECKED, _MOST_CHECKED = 4, 100
_PINNED = 1e4  # the precision that holds the factors from turning
_BLOCK = 50  # draws in one call


class Approximation(NamedTuple):
    """`target` and `rule` are None with households."""

    draws: Draws
    check: check.Check
    mixture: Mixture
    positions: Points
    target: Likelihood | None = None
    rule: Rule | None = None


def _first_mixture(
    optima: list[Optimum], count: int, skews: int, generator: np.random.Generator
) -> Mixture:
    """Start at the optima, and scatter any further components in skewness about the best."""
    optima = optima[:count]
    means, roots = [x.position for x in optima], [inverse_root(x.precision) for x in optima]
    covariance = roots[0] @ roots[0].T
    along = covariance[:, :skews] @ np.linalg.inv(np.linalg.cholesky(covariance[:skews, :skews])).T
    for _ in range(count - len(optima) if skews else 0):
        means.append(means[0] + along @ generator.normal(size=skews))
        roots.append(roots[0])
    return Mixture(np.full(len(means), 1 / len(means)), np.array(means), np.array(roots))


def _pooled(
    design: Design, model: Model, seed: int, report: Report
) -> tuple[Mixture, check.Check, Likelihood, Rule]:
    target, generator = Likelihood(design, model, seed), np.random.default_rng(seed)
    report("Searching", 0.05)
    optima = find_optima(target, generator)
    points, integration = choose_points(target, optima[0])
    rule = Rule(points)
    best = maximise(target, optima[0].position, rule, restarts=2)
    turns = model.coordinates.rotations(best.position)
    best = best._replace(precision=best.precision + _PINNED * turns.T @ turns)

    def evaluator(rule: Rule, shifts: Callable[[int], np.ndarray]) -> Evaluate:
        """`shifts` numbers the lattice shifts of each position in a batch."""

        def evaluate(positions: Points) -> tuple[np.ndarray, Points]:
            rules = [rule._replace(stream=int(stream)) for stream in shifts(len(positions))]
            found = in_threads(lambda x: target(*x), zip(positions, rules, strict=True))
            values, gradients = map(np.array, zip(*found, strict=True))
            turned = (positions - best.position) @ turns.T
            return values - _PINNED / 2 * (turned**2).sum(
                axis=1
            ), gradients - _PINNED * turned @ turns

        return evaluate

    # With fresh shifts the lattice's noise averages away over the rounds, so fewer points do.
    rough, careful = Rule(prime_near(max(points / 6, 13))), evaluator(rule, np.zeros)
    affordable = int(_BUDGET / (target.cost(rough.points) * batch_size(target.size) * len(_RATES)))
    skews = 0 if model.specification.factors else model.coordinates.skewness_size
    mixture = _first_mixture(
        [best, *optima[1:]], min(max(affordable, 1), _COMPONENTS), skews, generator
    )
    for done, rate in enumerate(_RATES if affordable else ()):
        report("Fitting", 0.2 + 0.6 * done / len(_RATES))
        mixture = improve(
            mixture,
            evaluator(rough, lambda count: generator.integers(1, 2**62, count)),
            generator,
            rate,
        )
    report("Checking", 0.8)
    evaluations = int(_BUDGET / 4 / target.cost(points))
    misfit = check.misfit(
        mixture, careful, generator, min(max(evaluations, _FEWEST_CHECKED), _MOST_CHECKED)
    )
    probing = (
        target.cost(rough.points) * check.PROBES * check.PROBE_GRADIENTS <= _BUDGET
        and misfit <= check.MOST_MISFIT
    )
    escaped = check.escaped(mixture, evaluator(rough, np.arange), generator) if probing else 0.0
    return mixture, check.Check(misfit, escaped, integration), target, rule


def _with_households(
    design: Design, model: Model, seed: int, report: Report
) -> tuple[Mixture, check.Check, Any]:
    generator = np.random.default_rng(seed)
    target = HouseholdTarget(design, model, generator)
    root = 2 * np.eye(len(target.start)) / np.sqrt(np.sum(design.mask) + 10)
    mixture = Mixture(np.ones(1), target.start[None], root[None])
    for done, rate in enumerate(_HOUSEHOLD_RATES):
        report("Fitting", 0.9 * done / len(_HOUSEHOLD_RATES))
        mixture = improve(mixture, target, generator, rate)
        target.refit()
    misfit = check.misfit(mixture, target, generator, _MOST_CHECKED)
    return mixture, check.Check(misfit, households=target.misfit), target.households.sites


def _recorder(_: None) -> Callable[..., Any]:
    def record(target: Target, sites: Any, block: tuple[Array, Array | None]) -> Any:
        design, model = target

        def one(drawn: tuple[Array, Array]) -> tuple[Draws, Array]:
            position, households = drawn[0], None
            if model.random is not None:
                conditional = target.conditional(position, sites)
                effects = conditional.effects(drawn[1] * conditional.weight**0.5)
                units = jax.numpy.diag(design.units)[model.random.places]
                households = conditional.population.in_units(effects, units)
            theta = model.parameters(position)
            theta = theta._replace(beta=design.units @ theta.beta)
            return Draws(theta, {}, households, model.factors(position)), model.allows(position)

        return jax.lax.map(one, block)

    return record


def _draws(
    mixture: Mixture, target: Target, sites: Any, count: int, generator: np.random.Generator
) -> tuple[Draws, Points]:
    """Return independent draws, as one chain. Any that the prior rules out are drawn again."""
    pieces: tuple[Draws, ...] = ()
    positions, target = np.zeros((0, mixture.means.shape[1])), jax.device_put(target)
    while len(positions) < count:
        points, labels = mixture.draw(generator, _BLOCK)
        latents = None if sites is None else generator.normal(size=(_BLOCK, *sites.shift.shape))
        arguments = target, sites, (points, latents)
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
        pieces = thinning.extended(pieces, len(positions), draws)
        positions = np.vstack([positions, points[kept]])
    return join(pieces), positions


def approximate(
    design: Design, model: Model, seed: int, draws: int, report: Report
) -> Approximation:
    """Call this under `jax.enable_x64`, with a standardised design."""
    rest: tuple[Any, ...] = ()
    if model.random is None:
        mixture, found, target, rule = _pooled(design, model, seed, report)
        sites, rest = None, (target, rule)
    else:
        mixture, found, sites = _with_households(design, model, seed, report)
    drawn, positions = _draws(
        mixture, Target(design, model), sites, draws, np.random.default_rng([seed, 1])
    )
    return Approximation(drawn, found, mixture, positions, *rest)
