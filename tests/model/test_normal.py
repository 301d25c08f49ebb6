import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from smnp_jax.model import random
from smnp_jax.model.integration import normal

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 3e-5), ("float64", 1e-9)])
def test_truncated_normal_matches_scipy_to_forty_standard_deviations(dtype, tolerance):
    bound, uniform = np.meshgrid(np.linspace(-40, 40, 321), [1e-9, 1e-4, 0.1, 0.5, 0.9, 0.999])
    bound, uniform = bound.astype(dtype), uniform.astype(dtype)
    expected = stats.truncnorm.ppf(uniform.astype(float), -np.inf, bound.astype(float))
    found = normal.truncated_normal(jnp.asarray(uniform), jnp.asarray(bound))
    np.testing.assert_allclose(found, expected, atol=tolerance, rtol=tolerance / 10)
    logs = special.log_ndtr(bound.astype(float))
    found = jnp.log(normal.cdf_mantissa(bound)) - normal.cdf_exponent(jnp.asarray(bound))
    np.testing.assert_allclose(found, logs, tolerance, tolerance)


def test_the_generator_is_jaxs_threefry():
    key, counter = jnp.asarray(random.make_key(3)), jnp.arange(8, dtype="uint32")
    np.testing.assert_array_equal(
        jnp.concatenate(random.threefry(key, counter[:4], counter[4:])), threefry_2x32(key, counter)
    )


def test_variates_have_their_distributions():
    key = random.make_key(0)
    assert stats.kstest(random.normal(key, (50_000,)), "norm").pvalue > 1e-3
    for freedom in (2.0, 7.5, 3000.0):
        draws = jax.jit(random.chi_square)(key, jnp.full(50_000, freedom))
        assert stats.kstest(draws, stats.chi2(freedom).cdf).pvalue > 1e-3
