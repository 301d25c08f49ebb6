from dataclasses import replace

import numpy as np
import pytest

from smnp_jax.inference.mode_merging import join
from smnp_jax.model.draws import Draws


@pytest.mark.parametrize("share", [0.5, 0.1, 0.02])
def test_a_slice_of_one_mode_joins_the_rest(share):
    values = np.random.default_rng(0).normal(size=(4000, 6))
    labels = (values[:, 2] < np.quantile(values[:, 2], share)).astype(int)
    assert len(np.unique(join(values, labels))) == 1


@pytest.mark.parametrize("share", [0.5, 0.1, 0.02])
def test_modes_that_only_a_thin_direction_parts_stay_apart(share):
    rng = np.random.default_rng(0)
    labels = (rng.random(4000) < share).astype(int)
    common, own = rng.normal(size=(2, 4000))
    values = np.column_stack([common, common + 0.05 * (own + 6 * labels)])
    np.testing.assert_array_equal(join(values, labels), labels)


def test_a_tail_joins_its_own_mode_and_not_the_heaviest():
    values = np.random.default_rng(0).normal(size=(4000, 3))
    far = np.arange(4000) < 1500
    values[far, 0] += 10
    labels = far * (3 + (values[:, 1] > 1))
    np.testing.assert_array_equal(join(values, labels), 3 * far)


def test_chains_that_never_moved_stay_apart():
    labels = np.repeat([0, 1], 50)
    np.testing.assert_array_equal(join(np.outer(labels, [1.0, 2.0]), labels), labels)


def test_the_summary_describes_the_modes_that_a_valley_parts(rich):
    theta, labels = rich._draws.theta, np.tile(np.repeat([0, 1, 2], [250, 150, 100]), (4, 1))
    moved = theta._replace(delta=np.where(labels[..., None] == 2, -theta.delta, theta.delta))
    fit = replace(rich, _draws=Draws(moved, rich._draws.info | {"mode": labels}))
    np.testing.assert_allclose(fit.modes["weight"], [0.8, 0.2])
    assert "2 modes matter" in repr(fit)
    assert "mode 2, weight 0.20" in repr(fit)
