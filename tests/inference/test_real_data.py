"""Set SMNP_DETERGENT to a copy of the detergent table to include it."""

import os
from dataclasses import replace

import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax.inference.estimate import model_of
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


@pytest.mark.parametrize(("model", "score"), [("mnp", -0.982), ("smnp", -0.981)])
def test_ketchup(model, score):
    fit = smnp.fit(smnp.datasets.load("ketchup"), "log(price)", model, draws=1500, **LITERAL)
    assert_matches(draws_of(fit), f"ketchup_{model}")
    assert fit.score()["LS"] == pytest.approx(score, abs=0.002)


def test_detergent_mnp(detergent):
    assert_matches(
        draws_of(smnp.fit(detergent, "log(price)", "mnp", draws=1000, **LITERAL)), "detergent_mnp"
    )


def test_detergent_smnp_from_a_mode_of_no_weight(detergent):
    cents = replace(detergent, varying={"price": 100 * detergent.varying["price"]})
    fit = smnp.fit(cents, "price", start=[-0.8, -0.6, 0, -1, -0.95], draws=1000, **LITERAL)
    draws = draws_of(fit)
    assert_matches(draws[draws[:, 7] > draws[:, 8] + 0.1], "detergent_smnp_main_mode")
    assert -1.33 < fit.score()["LS"] < -1.31
