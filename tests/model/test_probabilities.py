import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from scipy import integrate, special, stats

from smnp_jax import SkewProbit, choice_probabilities
from tests.helpers import DELTA, SIGMA, refused
from tests.references import PROBABILITIES


@pytest.mark.parametrize(("mean", "delta", "triangle", "expected"), PROBABILITIES)
def test_reference_values(mean, delta, triangle, expected):
    sigma = np.zeros((len(mean), len(mean)))
    sigma[np.tril_indices(len(mean))] = triangle
    found = choice_probabilities(np.array([mean]), sigma + np.tril(sigma, -1).T, np.array(delta))
    np.testing.assert_allclose(found[0], expected, atol=2e-4 if len(mean) < 6 else 1e-3)


def test_a_probability_near_exp_minus_thirty_has_its_logarithm():
    # With a diagonal Σᵤ the utilities are independent given w, which leaves one integral.
    delta, mean = np.array([0.6, -0.5]), np.array([4.0, 5.5])
    sigma = np.diag([0.64, 0.8]) + np.outer(delta, delta)

    def density(w):
        return (
            2 * stats.norm.pdf(w) * special.ndtr(-(mean + delta * w) / np.sqrt([0.64, 0.8])).prod()
        )

    expected = np.log(integrate.quad(density, 0, 12, epsabs=0)[0])
    assert expected < -30
    assert choice_probabilities(mean, sigma, delta, log=True)[2] == pytest.approx(
        expected, rel=1e-3
    )


def test_binary_probit_is_the_normal_cdf():
    mean = np.linspace(-9, 9, 7)
    found = choice_probabilities(mean[:, None], np.eye(1), log=True)
    np.testing.assert_allclose(found[:, 0], special.log_ndtr(mean), rtol=1e-4, atol=1e-6)


def test_extreme_inputs_give_proper_rows():
    values = [-np.inf, -1e30, -1e4, -40, 0, 40, 1e4, 1e30, np.inf]
    mean = np.reshape(np.meshgrid(values, values), (2, -1)).T
    edge = DELTA / np.sqrt(DELTA @ np.linalg.solve(SIGMA, DELTA))
    for sigma, delta in [
        (SIGMA, DELTA),
        (SIGMA, edge),
        (1e-8 * SIGMA, 0 * DELTA),
        ([[1, 0.99999], [0.99999, 1]], 0 * DELTA),
    ]:
        np.testing.assert_allclose(
            choice_probabilities(mean, sigma, delta).sum(axis=1), 1, atol=1e-5
        )


@pytest.mark.long
def test_gradients_under_jit_and_vmap_match_finite_differences(x64):
    def first(x):
        sigma = jnp.array([[1, x[2]], [x[2], x[3]]])
        return choice_probabilities(x[:2], sigma, x[4:], points=127)[0]

    point, steps = jnp.array([0.3, -0.2, 0.3, 1.5, 0.2, 0.9]), 1e-6 * jnp.eye(6)
    values = jax.jit(jax.vmap(first))
    differences = (values(point + steps) - values(point - steps)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.grad(first))(point), differences, atol=1e-6)


def test_an_unavailable_base_leaves_a_binary_choice():
    found = choice_probabilities([0.4, 0.1], SIGMA, available=[True, True, False])
    assert found[2] == 0
    assert found[0] == pytest.approx(special.ndtr(0.3 / np.sqrt(1.9)), abs=1e-5)


def test_impossible_skewness_is_refused():
    with refused("positive definite", "Multiply delta"):
        choice_probabilities([0.0, 0.0], SIGMA, 2 * DELTA)


def test_the_numpyro_distribution_samples_scores_and_differentiates():
    mean = jnp.array([0.3, -0.6])
    exact, choices = choice_probabilities(mean, SIGMA, DELTA), SkewProbit(mean, SIGMA, DELTA)
    draws = choices.sample(jax.random.key(0), (100_000,))
    np.testing.assert_allclose(np.bincount(draws) / len(draws), exact, atol=0.006)

    def model():
        location = numpyro.sample("mean", numpyro.distributions.Normal().expand([2]).to_event())
        with numpyro.plate("cases", 2000):
            numpyro.sample("y", SkewProbit(location, SIGMA, DELTA), obs=draws[:2000])

    def density(x):
        return numpyro.infer.util.log_density(model, (), {}, {"mean": x})[0]

    value, slope = jax.jit(jax.value_and_grad(density))(mean + 1)
    logs = choice_probabilities(mean + 1, SIGMA, DELTA, log=True)[draws[:2000]]
    assert float(value) == pytest.approx(
        float(logs.sum()) + stats.norm.logpdf(mean + 1).sum(), abs=0.3
    )
    assert slope.sum() < -100
