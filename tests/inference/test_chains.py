import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import signal

from smnp_jax.inference.chains import diagnose


@pytest.mark.parametrize("shape", [(4, 500), (2, 9), (3, 41), (1, 300)])
def test_the_diagnostics_are_arvizs(shape):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    noise = np.random.default_rng(0).normal(size=(*shape, 5))
    draws = np.stack(
        [
            signal.lfilter([1], [1, -rho], noise[..., k])
            for k, rho in enumerate([0, 0.9, -0.5, 0.99, 0.5])
        ],
        2,
    )
    draws[..., 4] = draws[..., 4].round(1)  # ties, as rejections make
    found, dataset = diagnose(draws), xr.Dataset({"x": (("chain", "draw", "p"), draws)})
    np.testing.assert_allclose(found["ess_bulk"], arviz.ess(dataset)["x"], 1e-6)
    np.testing.assert_allclose(found["mcse_mean"], arviz.mcse(dataset)["x"], 1e-6)
    tail = arviz.ess(dataset, method="tail", prob=(0.05, 0.95))["x"]
    np.testing.assert_allclose(found["ess_tail"], tail, 1e-6)
    if shape[0] > 1:
        np.testing.assert_allclose(found["r_hat"], arviz.rhat(dataset)["x"], 1e-6)


def test_the_nested_r_hat_passes_short_chains_unless_they_remember_their_start():
    random = np.random.default_rng(0)
    wide = random.normal(size=(1024, 1, 1)) + random.normal(size=(1024, 10, 1))
    assert diagnose(wide, 8)["r_hat"] < 1.01 < 1.2 < diagnose(wide)["r_hat"]
    wide[::8] += 2
    assert diagnose(wide, 8)["r_hat"] > 1.05


def test_the_nested_r_hat_fails_chains_that_all_drift_together():
    still = np.random.default_rng(0).normal(size=(128, 40, 1))
    drifting = still + np.linspace(0, 1.4, 40)[:, None]
    assert diagnose(still, 8)["r_hat"] < 1.01 < 1.04 < diagnose(drifting, 8)["r_hat"]
