"""The integrals of factors and iid errors, against GHK on the full matrix that they imply."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import smnp_jax as smnp
from smnp_jax.model.design import Layout
from smnp_jax.model.draws import Factors
from smnp_jax.model.error_terms.factors import FactorErrors, zero_sum_basis
from smnp_jax.model.error_terms.iid import IidErrors
from smnp_jax.model.integration import quadrature
from smnp_jax.model.integration.lattice import lattice
from smnp_jax.model.likelihood import Cases, Inputs, Likelihood
from smnp_jax.model.observations import Event
from smnp_jax.model.specification import Model, Specification
from tests.helpers import fit_at, wide_table

pytestmark = pytest.mark.usefixtures("x64")
LAYOUT = Layout(3, generic=1, outside=1)


@pytest.mark.parametrize(
    "errors",
    [FactorErrors(LAYOUT, True, 2), IidErrors(LAYOUT, True), IidErrors(LAYOUT, False)],
    ids=["factors", "skewed iid", "iid"],
)
def test_probabilities_and_scores_are_ghks(errors):
    structure, random = Specification(errors), np.random.default_rng(0)
    position, step = random.normal(0, 0.6, (2, structure.coordinates.size))
    features = np.vstack([np.ones(8), random.normal(size=(3, 8))])
    choice = np.arange(8, dtype="int32") % 4
    available = (choice + 1) % 4 != np.arange(4)[:, None] + 9 * (np.arange(8) < 4)
    at = jax.jit(structure.coordinates.at)

    def full(x):
        theta = at(x).located.theta
        mean = (LAYOUT.loading(theta.beta) @ features).T
        logs = smnp.choice_probabilities(
            mean, theta.sigma, theta.delta, available=available.T, log=True
        )
        return logs[np.arange(8), choice]

    @jax.jit
    def own(x):
        inputs, slopes = jax.jvp(lambda y: Inputs.of(at(y)), (x,), (step,))
        size, likelihood = errors.lattice_dimension, Likelihood(structure)
        given = (
            inputs,
            Cases(features, Event(choice, available)),
            jnp.full((size, 8), 0.3),
            lattice(4093, size),
        )
        mean, event = likelihood.mean(inputs.beta, given[1]), given[1].event
        order = errors.order(mean, inputs.errors, event)
        logs = errors.integrate(mean, inputs.errors, event, order, *given[2:]).logs
        return logs, jnp.concatenate(slopes) @ likelihood.scores(*given)

    logs, slopes = own(position)
    np.testing.assert_allclose(logs, full(position), atol=3e-3)
    np.testing.assert_allclose(
        slopes, (full(position + 1e-4 * step) - full(position - 1e-4 * step)) / 2e-4, atol=2e-2
    )


def test_no_order_or_base_changes_the_factors_prior():
    structure = Specification(FactorErrors(Layout(4, generic=1), True, 2))
    model = Model.of(structure, smnp.ExchangeablePrior())
    position = np.random.default_rng(0).normal(size=structure.coordinates.size)
    moved, basis = np.eye(5)[[3, 4, 0, 2, 1]], zero_sum_basis(4)
    shape = position[:16].reshape(4, 4) @ basis.T @ moved.T @ basis
    intercepts = (moved[:-1] - moved[-1])[:, :4] @ position[16:20]
    other = np.concatenate([shape.ravel(), intercepts, position[20:]])
    log_prior = jax.jit(lambda x: model.log_prior(model.coordinates.at(x)))
    assert log_prior(other) == pytest.approx(float(log_prior(position)))


def exact_shares(mean, sd):
    """Integrate over the highest utility, adaptively and in float64."""

    def densities(x):
        z = (x - mean) / sd[:, None]
        logs = special.log_ndtr(z)
        return np.exp(logs.sum(axis=0) - logs - z**2 / 2) / sd[:, None] / np.sqrt(2 * np.pi)

    return integrate.quad_vec(densities, -40, 40, epsabs=1e-13, points=np.arange(-8, 9))[0]


def by_quadrature(mean, skew, sd, event, unequal, skewed):
    mean, skew, sd = (x.astype("float32") for x in (mean, skew, sd))
    function = jax.jit(quadrature.log_probability_and_scores, static_argnums=(3, 4))
    return function(mean, Factors(mean[:, :0], skew, sd), event, unequal, skewed)[0]


@pytest.mark.parametrize(
    ("size", "ratio"),
    [(2, 1), (4, 1), (6, 1), (12, 1), (30, 1), (250, 1), (4, 0.3), (4, 3), (30, 0.3), (30, 3)],
)
def test_quadrature_holds_every_probability_within_a_ten_thousandth(size, ratio):
    mean, sd = (
        np.random.default_rng(0).normal(size=(size, 6)),
        np.append(np.ones(size - 1), ratio) / 2**0.5,
    )
    event = Event(np.repeat(np.arange(size), 6), None)
    logs = by_quadrature(np.tile(mean, size), 0 * sd, sd, event, ratio != 1, None)
    found, exact = np.exp(logs).reshape(size, -1), exact_shares(mean, sd)
    np.testing.assert_allclose(found, exact, 0, 1e-4)
    np.testing.assert_allclose(found[exact > 1e-9], exact[exact > 1e-9], 0.01)


@pytest.mark.parametrize("size", [4, 30, 250])
def test_quadrature_holds_a_clear_favourites_probability_within_a_thousandth(size):
    mean, sd = np.zeros((size, 9)), np.full(size, 0.5**0.5)
    mean[0] = np.linspace(1, 5, 9)
    logs = by_quadrature(mean, 0 * sd, sd, Event(np.zeros(9, int), None), False, None)
    np.testing.assert_allclose(np.exp(logs), exact_shares(mean, sd)[0], 0, 1e-3)


@pytest.mark.parametrize("products", [3, 30])
def test_quadrature_holds_with_a_skewed_none_and_a_dual_response(products):
    """Every answer: each product, none, and none with each product as the best."""
    random, sd, each = np.random.default_rng(0), 0.5**0.5, np.arange(products)
    choice, best = (
        np.append(each, [products] * (products + 1)),
        np.append([-1] * (products + 1), each),
    )
    x, is_none = np.linspace(-25, 25, 10_001), np.arange(products + 1) == products
    for t, ratio in itertools.product([-2, -0.7, 0, 0.7, 2], [0.4, 1, 3]):
        mean = random.normal(size=products + 1) + np.log(products) / 2 * is_none
        skew, own = ratio * sd * np.tanh(t) / (1 - 2 / np.pi) ** 0.5, ratio * sd / np.cosh(t)
        density = stats.skewnorm.pdf(x, skew / own, mean[-1], np.hypot(skew, own))
        below = integrate.cumulative_trapezoid(density, x, initial=0)
        above = -integrate.cumulative_trapezoid(density[::-1], x[::-1], initial=0)[::-1]
        logs = special.log_ndtr((x - mean[:-1, None]) / sd)
        highest = stats.norm.pdf(x, mean[:-1, None], sd) * np.exp(logs.sum(axis=0) - logs)
        bought, refused = (integrate.trapezoid(highest * y, x) for y in (below, above))
        exact = np.array([*bought, refused.sum(), *refused])
        given = skew * is_none, np.where(is_none, own, sd), Event(choice, None, best)
        found = np.exp(by_quadrature(np.tile(mean, (len(choice), 1)).T, *given, True, products))
        np.testing.assert_allclose(found, exact, 0, 5e-4)
        np.testing.assert_allclose(found[exact > 1e-9], exact[exact > 1e-9], 0.02)


def test_the_scores_of_a_skewed_dual_response_are_its_finite_differences():
    event, is_none = Event(np.array([0, 2, 2]), None, np.array([-1, -1, 1])), np.eye(3)[2]
    values = np.array([[0.3, -0.2, 0.1], 0.9 * is_none, [0.7, 0.7, 0.5]])  # means, skews and sds
    step = np.array([[0.2, 0.5, -0.4], 0.7 * is_none, [0.3, -0.1, 0.6]])

    @jax.jit
    def at(x):
        mean, errors = jnp.tile(x[0, :, None], 3), Factors(x[:, :0], x[1], x[2])
        return quadrature.log_probability_and_scores(mean, errors, event, True, 2)

    _, by_mean, by_errors = at(values)
    slopes = step[0] @ by_mean + step[1] @ by_errors.skew + step[2] @ by_errors.sd
    differences = (at(values + 0.02 * step)[0] - at(values - 0.02 * step)[0]) / 0.04
    np.testing.assert_allclose(slopes, differences, atol=2e-3)


@pytest.mark.filterwarnings("ignore::smnp_jax.DataWarning")
@pytest.mark.parametrize("size", [4, 30, 60])
def test_iid_predictions_are_the_exact_integrals(size, tmp_path):
    data = smnp.ChoiceData.from_wide(wide_table(size, [f"p{j:02}" for j in range(size)]))
    fit_at(data, "price | 0", [-3], errors="iid").save(tmp_path / "fit.nc")
    exact = exact_shares(-3 * data.varying["price"][:4].T, np.full(size, 0.5**0.5)).T
    found = smnp.load(tmp_path / "fit.nc").predict(data.take(slice(4))).to_numpy()
    np.testing.assert_allclose(found, exact, 0, 1e-4)
    np.testing.assert_allclose(found[exact > 1e-9], exact[exact > 1e-9], 0.01)


@pytest.mark.parametrize("shape", [(0, 0), (1.3, 0.9), (-1.3, -0.9)])
def test_a_markets_shares_on_one_grid_are_those_of_simulated_shoppers(x64, shape):
    errors, random = IidErrors(Layout(3, outside=1), True), np.random.default_rng(0)
    mean, available = (
        np.array([[0.5, 1, -1], [0.5, 1, -1]]).T,
        np.array([[1] * 4, [1, 1, 0, 1]], bool).T,
    )
    found = jax.jit(errors.at)(np.array(shape, float))
    shares = np.exp(jax.jit(errors.log_shares)(mean, found.inputs, available, None))
    _, skew, sd = map(np.asarray, found.factors)
    utilities = np.append(mean[:, 0], 0) + sd * random.normal(size=(10**6, 4))
    utilities += skew * np.abs(random.normal(size=(10**6, 1)))
    for own, offered in zip(shares.T, available.T, strict=True):
        seen = (
            np.bincount(np.where(offered, utilities, -np.inf).argmax(axis=1), minlength=4) / 10**6
        )
        assert (np.abs(own - seen) <= 4 * np.sqrt(own / 10**6) + 2e-3 * own).all()
