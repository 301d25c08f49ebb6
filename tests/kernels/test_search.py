"""The search, on densities whose optima are known, on the host and under `jit`."""

import jax
import numpy as np
import pytest

from smnp_jax.model import flow
from smnp_jax.model.design import Layout
from smnp_jax.model.error_terms.full import FullErrors
from smnp_jax.model.random import Source, make_key
from smnp_jax.model.specification import Specification
from smnp_jax.samplers.climbing import climb
from smnp_jax.samplers.search import Surface, find_optima

pytestmark = pytest.mark.usefixtures("x64")
BINARY = Specification(FullErrors(Layout(1, generic=1), True))  # whose position is t, and then b


def two_peaks(centres, sds):
    """Peaks in tanh t, which flattens where the search starts. The other sds are 0.2."""

    def objective(order, position):
        xp = flow.namespace(position)
        z = (xp.tanh(position[0]) - np.array(centres)) / np.array(sds)
        value = xp.logaddexp(*(-0.5 * z**2))
        slope = -(xp.exp(-0.5 * z**2 - value) * z / np.array(sds)).sum() / xp.cosh(position[0]) ** 2
        rest = (position[1:] - 1) / 0.2
        return value - 0.5 * rest @ rest, xp.append(slope, -rest / 0.2)

    return objective


def searched(objective, key):
    return find_optima(Surface(BINARY, 50, 50, lambda position: None, objective), Source(key))[0]


@pytest.mark.parametrize("left", [-0.3, -0.45, -0.6, -0.75])
@pytest.mark.parametrize("sds", [(0.02, 0.05), (0.05, 0.02), (0.01, 0.01), (0.1, 0.03)])
def test_a_climb_does_not_leap_over_a_narrow_mode(left, sds):
    found = searched(two_peaks((left, 0.5), sds), make_key(0))
    peaks = np.tanh(found.centres[np.isfinite(found.values), 0])
    np.testing.assert_allclose(np.sort(peaks), [left, 0.5], atol=0.01)
    np.testing.assert_allclose(np.linalg.norm(found.roots[0], axis=1)[1:], 0.2, 0.01)


def test_the_search_under_jit_is_the_one_on_the_host():
    objective = two_peaks((-0.4, 0.5), (0.02, 0.05))
    host, traced = (
        searched(objective, make_key(0)),
        jax.jit(lambda key: searched(objective, key))(make_key(0)),
    )
    assert np.isfinite(host.values).sum() == 2
    np.testing.assert_allclose(
        np.sort(traced.centres[:2, 0]), np.sort(host.centres[:2, 0]), atol=0.005
    )


def test_a_climb_follows_a_curved_ridge():
    def ridge(x):
        gap = x[1] - x[0] ** 2
        return -100 * gap**2 - (1 - x[0]) ** 2, np.array(
            [400 * x[0] * gap + 2 * (1 - x[0]), -200 * gap]
        )

    found = climb(ridge, np.array([-1.2, 1]), 0.1 * np.eye(2), least_gain=1e-10)
    np.testing.assert_allclose(found.position, 1, atol=1e-3)
    assert found.top
