"""Set SMNP_DETERGENT to a copy of the detergent table to include it."""

import os
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax.analysis.integration import normal_shares
from smnp_jax.inference import integrals
from smnp_jax.inference.estimate import model_of
from smnp_jax.model.integration.lattice import prime_near
from tests.helpers import finish, python, worst_gap
from tests.references import POSTERIORS

pytestmark = pytest.mark.long
LITERAL = {"prior": smnp.Prior(autoscale=False), "progress": False}


def assert_matches(draws, name):
    reference = POSTERIORS[name]
    gaps = (draws.mean(axis=0) - reference["mean"]) / reference["sd"]
    print(name, "largest gap in standard deviations:", np.abs(gaps).max().round(3))
    assert np.abs(gaps).max() < 0.15


def draws_of(fit):
    return np.concatenate(model_of(fit).free_values)


@pytest.fixture
def detergent():
    if "SMNP_DETERGENT" not in os.environ:
        pytest.skip(__doc__)
    return smnp.datasets.load("detergent", os.environ["SMNP_DETERGENT"])


@pytest.mark.parametrize("nodes", [integrals.NODES, 0], ids=["deterministic", "lattice"])
@pytest.mark.parametrize(("model", "score"), [("mnp", -0.982), ("smnp", -0.981)])
def test_ketchup(model, score, nodes, monkeypatch):
    monkeypatch.setattr(integrals, "NODES", nodes)
    fit = smnp.fit(smnp.datasets.load("ketchup"), "log(price)", model, draws=1500, **LITERAL)
    assert fit._settings.nodes == nodes
    assert_matches(draws := draws_of(fit), name := f"ketchup_{model}")
    print("sds over the reference's:", draws.std(axis=0) / POSTERIORS[name]["sd"])
    np.testing.assert_allclose(draws.std(axis=0), POSTERIORS[name]["sd"], rtol=0.1)
    assert fit.score()["LS"] == pytest.approx(score, abs=0.002)


def test_detergent_mnp(detergent):
    """One covariance has a long tail, and under 1,000 draws a Monte Carlo error of 0.05 sd."""
    fit = smnp.fit(detergent, "log(price)", "mnp", draws=4000, **LITERAL)
    assert fit.converged
    assert_matches(draws_of(fit), "detergent_mnp")


def test_detergent_smnp_from_a_mode_of_no_weight(detergent):
    cents = replace(detergent, varying={"price": 100 * detergent.varying["price"]})
    fit = smnp.fit(cents, "price", start=[-0.8, -0.6, 0, -1, -0.95], draws=1000, **LITERAL)
    draws = draws_of(fit)
    assert_matches(draws[draws[:, 7] > draws[:, 8] + 0.1], "detergent_smnp_main_mode")
    assert -1.33 < fit.score()["LS"] < -1.31


def test_many_short_chains_on_several_devices_recover_the_reference(tmp_path):
    script = """
import smnp_jax as smnp
prior = smnp.Prior(autoscale=False)
smnp.fit(smnp.datasets.load("ketchup"), "log(price)", "mnp", prior=prior, chains=64).save("fit.nc")
"""
    finish(python("-c", script, cwd=tmp_path, JAX_NUM_CPU_DEVICES="2"))
    fit = smnp.load(tmp_path / "fit.nc")
    print(repr(fit).splitlines()[:3], fit.timing)
    assert repr(fit).startswith("Converged: largest nested R-hat")
    assert_matches(draws_of(fit), "ketchup_mnp")


@pytest.mark.parametrize("model", ["mnp", "smnp"])
def test_every_interval_is_that_of_far_more_points(model, monkeypatch):
    data = smnp.datasets.load("ketchup")
    fit = smnp.fit(data, "log(price)", model, chains=2, warmup=100, draws=200, progress=False)
    few, cut = data.take(slice(0, 4956, 250)), {"price": {"hunts": lambda p: 0.9 * p}}
    calls = {
        "elasticities": partial(fit.elasticities, "price"),
        "marginal effects": partial(fit.marginal_effects, "price", data=few),
        "diversion": partial(fit.diversion_ratios, "price", "means"),
        "asymmetry": partial(fit.asymmetry, "price", "hunts"),
        "shares' curve": partial(fit.probability_curve, "price", "hunts", [0.9, 1.5]),
        "elasticities' curve": partial(fit.elasticity_curve, "price", "hunts", [0.9, 1.5]),
        "scenario": partial(fit.scenario, cut, data=few),
        "predictions": partial(fit.predict, few.take(slice(3)), interval=0.95),
        "optimal price": partial(fit.optimal_price, "price", {"hunts": 0.8}),
    }
    used, integrate = [], normal_shares.log_orthants
    monkeypatch.setattr(
        normal_shares, "log_orthants", lambda *x: used.append(x[3]) or integrate(*x)
    )
    for name, call in calls.items():
        usual = call()
        points = used[-1]
        gap = worst_gap(usual, call(points=prime_near(min(100 * points, 65_500))))
        print(f"{model} {name}: {points} points, {gap:.1%} of the width")
        assert gap < 0.03


def test_splits_from_a_pilot_score_as_independent_fits_do():
    """The pilot has seen most test cases, so a split that remembered it would score too well."""
    data = smnp.datasets.load("ketchup").take(slice(1000))
    options = {"prior": smnp.ExchangeablePrior(), "splits": 16, "progress": False}
    shared = smnp.split_study(data, "log(price)", until="scores", **options)
    own = smnp.split_study(data, "log(price)", warmup=200, **options)
    gaps = (shared.scores["LS"] - own.scores["LS"])[:, :, "out-of-sample"].groupby("model")
    print(gaps.agg(["mean", "std"]), own.unconverged, own.scores["LS"][:, :, "out-of-sample"].std())
    assert (gaps.mean().abs() < 3 * gaps.sem()).all()
    assert (gaps.std() < 0.1 * own.scores["LS"][:, :, "out-of-sample"].std()).all()
