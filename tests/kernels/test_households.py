"""The sampler with random coefficients, against draws and quadrature made without it."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

import smnp_jax as smnp
from smnp_jax.inference.options import Options, make_settings
from smnp_jax.model.design import Design, Layout
from smnp_jax.model.draws import Draws, HouseholdDraw
from smnp_jax.model.likelihood import Inputs
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.posterior.base import Point
from smnp_jax.model.posterior.households import PanelPosterior, conditional
from smnp_jax.model.posterior.sites import Sites
from smnp_jax.model.priors import spread
from smnp_jax.model.random import Noise, make_key
from smnp_jax.model.tastes.normal import RandomTerms
from smnp_jax.model.tastes.population import noise_size
from smnp_jax.samplers.collapsed import moves
from smnp_jax.samplers.running.run import Plan
from tests.kernels.joint import FALSE_ALARM, evaluated, run, uniformity

pytestmark = pytest.mark.usefixtures("x64")
long = pytest.mark.long
PRIOR = smnp.ExchangeablePrior(coefficient_sd=0.8, household_sd=0.7, independence=3)
SIZES = [1, 2, 3, 4, 6, 8, 10, 14]


def panel(skewed, sign=0, correlated=True, sizes=SIZES, dtype="float32", points=7):
    """Return three alternatives with random intercepts and a slope on an uncentred variable."""
    random, rows = np.random.default_rng(0), sum(sizes)
    features = np.vstack([np.ones(rows), random.normal(size=(2, rows))]).astype(dtype)
    household = random.permutation(np.repeat(np.arange(len(sizes)), sizes)).astype("int32")
    design = Design(
        np.zeros(rows, "int32"),
        features,
        np.ones(rows, bool),
        None,
        np.eye(3),
        Layout(2, generic=1),
        household=household,
        household_weight=np.ones(len(sizes)),
        offset=np.array([0, 0.6, -0.4]),
    )
    terms = RandomTerms((0, 1, 2), (0, 0, sign), correlated, len(sizes))
    return design, make_settings(
        design, "smnp" if skewed else "mnp", terms, Options(prior=PRIOR, points=points)
    ).model


def draw_everything(generator, design, model):
    """Return θ, the households and their choices, from the model as the manual states it."""
    terms = model.tastes
    theta = Parameters(*(x[0] for x in model.density.draw(generator, 1)))
    if sign := terms.signs[2]:
        theta.beta[2] = sign * abs(theta.beta[2])
    sigma = np.asarray(theta.sigma)
    scale = np.where(terms.lognormal, 1, np.sqrt((sigma[0, 0] + sigma[1, 1] - sigma[0, 1]) * 2 / 3))
    covariance = spread.draw(generator, 0.7, design.layout, terms) * np.outer(scale, scale)
    own = generator.multivariate_normal(np.zeros(3), covariance, terms.households).T
    if sign:
        own[2] = theta.beta[2] * np.expm1(own[2] - covariance[2, 2] / 2)
    mine, x = own[:, design.household], design.features[1:]
    utilities = (
        theta.beta[:2, None]
        + theta.beta[2] * x
        + mine[:2]
        + mine[2] * (x + design.offset[1:, None])
    )
    utilities += np.outer(theta.delta, np.abs(generator.normal(size=x.shape[1])))
    utilities += generator.multivariate_normal(np.zeros(2), theta.sigma_u, x.shape[1]).T
    choice = np.pad(utilities, ((0, 1), (0, 0))).argmax(axis=0).astype("int32")
    return theta, HouseholdDraw(covariance, own), choice


def calibration(skewed, sign=0, correlated=True, count=256, points=7):
    design, model = panel(skewed, sign, correlated, points=points)
    generator = np.random.default_rng(1)
    truths = [draw_everything(generator, design, model) for _ in range(count)]
    chains, ranks = run(design, model, [x[2] for x in truths], Plan(1, 200, 4, 39)), []
    for (theta, own, _), draws in zip(truths, chains, strict=True):
        theta, own = jax.tree.map(
            lambda x, y: np.concatenate([x[None], y[0]]),
            (theta, own),
            (draws.theta, draws.households),
        )
        values = model.specification.free_values(Draws(theta, {}, own))
        values = np.column_stack([values, own.deviations[:, :, 0], own.deviations[:, :, -1]])
        ranks.append((values[1:] < values[0]).sum(axis=0))
    return uniformity(ranks, 40)


@long
@pytest.mark.parametrize(
    ("skewed", "sign", "correlated"), [(True, 0, True), (False, 0, True), (False, -1, False)]
)
def test_calibration_with_random_intercepts_and_a_slope(skewed, sign, correlated):
    assert calibration(skewed, sign, correlated) > FALSE_ALARM


@long
def test_calibration_on_the_deterministic_integral():
    assert panel(True, points=None)[1].errors.nodes
    assert calibration(True, points=None) > FALSE_ALARM


@long
def test_calibration_finds_the_households_kinetic_energy_missing(monkeypatch):
    monkeypatch.setattr(moves, "_latents_kinetic", lambda momentum: 0 * momentum.latents[0])
    assert calibration(False, count=128) < FALSE_ALARM


@long
def test_calibration_finds_the_populations_scatter_too_large(monkeypatch):
    right = spread.conditional_root

    def wrong(key, root, scatter, count, *rest):
        return right(key, root, 4 * scatter, count, *rest)

    monkeypatch.setattr(spread, "conditional_root", wrong)
    assert calibration(False, count=128) < FALSE_ALARM


@pytest.mark.parametrize("places", [(0, 1, 2), (2,)])
@pytest.mark.parametrize("sign", [0, -1])
def test_redrawing_the_population_leaves_every_households_utilities(places, sign):
    design = panel(True, dtype="float64")[0]
    terms = RandomTerms(places, (0, 0, sign)[-len(places) :], True, len(SIZES))
    model, random = (
        make_settings(design, "smnp", terms, Options(points=7)).model,
        np.random.default_rng(0),
    )
    position, effects = (
        random.normal(0, 0.4, model.coordinates.size),
        random.normal(size=(len(places), 8)),
    )
    design, model = jax.device_put((design, model))
    posterior = PanelPosterior(design, model)

    def located(position):
        values = model.coordinates.at(position)
        return values, model.population(position, values, design)

    def mean(position):
        values, population = located(position)
        cases = posterior.cases._replace(
            deviations=population.deviations(effects)[:, design.household]
        )
        return posterior.likelihood.mean(Inputs.of(values).beta, cases)

    @jax.jit
    def before_and_after(position):
        noise = Noise.of(make_key(0), noise_size(terms))
        moved, population = model.redrawn_population(
            noise, position, *located(position), effects, design
        )
        both = [(x.mean, x.root, x.scale) for x in (population, located(moved)[1])]
        return moved, [mean(position), mean(moved)], both

    moved, means, both = before_and_after(position)
    assert np.abs(moved - position).max() > 0.1
    np.testing.assert_allclose(*means, atol=1e-10)
    jax.tree.map(np.testing.assert_allclose, *both)


def test_the_gradient_matches_finite_differences_across_tiles():
    design, model = panel(True, -1, sizes=[1, 3, 1700], dtype="float64")
    random = np.random.default_rng(0)
    design = replace(
        design,
        choice=draw_everything(random, design, model)[2],
        weight=random.uniform(0.5, 2, 1704),
        household_weight=np.array([0.5, 2, 1.0]),
    )
    sites = Sites(np.eye(3)[..., None] * [1.0, 2, 300], random.normal(size=(3, 3)))
    point = Point(model.coordinates.neutral() + 0.2, random.normal(size=(3, 3)))
    posterior = PanelPosterior(*jax.device_put((design, model, sites)))
    order = jax.jit(lambda x: evaluated(posterior, x, 3).cases.order)(point)
    value = jax.jit(lambda x: evaluated(posterior, x, 3, order))
    for _ in range(5):
        step = jax.tree.map(lambda x: 1e-6 * random.normal(size=x.shape), point)
        up, down = (value(jax.tree.map(lambda x, h, s=s: x + s * h, point, step)) for s in (1, -1))
        slope = sum((g * h).sum() for g, h in zip(value(point).gradient, step, strict=True))
        assert float(up.log_density - down.log_density) / 2 == pytest.approx(float(slope), 1e-4)
    population = value(point).parameters.tree[1]
    latents = jax.jit(lambda x: conditional(population, sites).latents(x))
    np.testing.assert_allclose(latents(value(point).units.effects), point.latents, atol=1e-9)


@pytest.mark.parametrize("correlated", [True, False])
def test_the_prior_on_the_spread_is_the_mixture_that_it_draws_from(correlated):
    layout, terms = Layout(2, generic=1), RandomTerms((0, 1, 2), (0, 0, 0), correlated, 2)
    scales, random = np.exp(np.arange(-9, 4, 0.25)), np.random.default_rng(0)

    def mixed(matrix):
        mass = stats.expon.pdf(scales, scale=0.49) * scales
        if not correlated:
            return np.prod([stats.invgamma.pdf(x, 2, scale=scales) @ mass for x in np.diag(matrix)])
        shape = np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
        table = [
            [stats.invwishart.pdf(matrix, 6, 2 * shape * [a, a, b]) for b in scales] for a in scales
        ]
        return mass @ np.array(table) @ mass

    draws = [spread.draw(random, 0.7, layout, terms) for _ in range(3)]
    gaps = [
        spread.log_density(np.linalg.inv(np.linalg.cholesky(x)), 0.7, layout, terms)
        - np.log(mixed(x))
        for x in draws
    ]
    assert np.ptp(gaps) < 1e-3
