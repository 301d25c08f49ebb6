import numpy as np
import pytest

from smnp_jax import Prior
from smnp_jax.model.parameters import scale_matrices
from smnp_jax.model.priors.paper import derive
from tests.helpers import refused


def test_the_constants_are_appendix_as():
    skewed, plain = (derive(Prior(), 3, 1, skewed) for skewed in (True, False))
    np.testing.assert_allclose(
        [skewed.tau_gamma, *skewed.psi_scale[0]], [0.18235, 0.4577, 0.3658], atol=1e-4
    )
    np.testing.assert_allclose([plain.tau_gamma, *plain.psi_scale[0]], [0.45, 0.9, 0.75])


@pytest.mark.parametrize("size", [2, 5])
@pytest.mark.parametrize("skewed", [True, False])
@pytest.mark.parametrize("prior", [Prior(), Prior(tau_delta=0.1, c=0.9, psi_df=12)])
def test_the_mean_of_sigma_is_equicorrelated(size, skewed, prior):
    sigma = scale_matrices(derive(prior, size, 1, skewed).draw(np.random.default_rng(0), 100_000))
    np.testing.assert_allclose(sigma.mean(axis=0), 0.5 + 0.5 * np.eye(size), atol=0.025)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"c": 1.0}, "between 0 and 1"),
        ({"tau_delta": 0.45}, "tau_delta between 0 and"),
        ({"tau_gamma": 5.0}, "between 0 and 0.2"),
        ({"psi_df": 2}, "above 4"),
        ({"beta_variance": -1}, "above 0"),
        ({"beta_mean": [1, 2]}, "5 of them"),
    ],
)
def test_impossible_settings_are_refused_with_the_range(settings, words):
    with refused(words):
        derive(Prior(**settings), 4, 5, True)
