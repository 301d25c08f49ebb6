from dataclasses import replace

import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax.analysis.skewness import findings
from tests.helpers import BRANDS, refused, rich_fit

A, B, C = BRANDS


def test_pairwise_skewness_is_each_differences_own_delta():
    table = rich_fit("smnp", spread=0).pairwise_skewness()["mean"]
    assert table.loc[B, C] == pytest.approx(1.1 / np.sqrt(1.5))
    assert table.loc[A, B] == pytest.approx(-1.1 / np.sqrt(1 + 1.5 - 0.6))
    np.testing.assert_allclose(table, -table.T)


def test_the_verdict_is_data_and_names_the_one_that_stands_out(rich):
    (skew,) = findings(rich).clear
    assert (skew.alternative, skew.side, skew.everyone) == (B, "right", True)
    headline = rich.skewness().headline
    assert headline.startswith(f"There is skewness: {B} is skewed to the right of every rival")
    assert "ExchangeablePrior" in headline
    fair = replace(rich, _settings=replace(rich._settings, prior=smnp.ExchangeablePrior()))
    assert "differently" not in fair.skewness().headline


def test_symmetric_draws_have_no_clear_skewness(rich, rich_mnp):
    theta = rich._draws.theta
    signs = np.resize([1, -1], theta.delta.shape[:2])[..., None]
    mirrored = rich._draws._replace(theta=theta._replace(delta=signs * theta.delta))
    assert findings(replace(rich, _draws=mirrored)).answer.startswith("There is no clear")
    with refused('"mnp" has no skewness'):
        rich_mnp.pairwise_skewness()
