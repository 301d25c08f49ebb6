"""Checkpoints that release 0.3.0 left in the middle of warm-up and of sampling.

`expected.json` has each posterior as a long run of that release found it.
"""

import json
import shutil

import numpy as np
import pytest

import smnp_jax as smnp
from tests.helpers import ROOT

FOLDER = ROOT / "tests" / "formats" / "unfinished_3"
RUN = {"chains": 2, "warmup": 120, "draws": 500, "progress": False}
FORMULA = "log(price) | income"
PANEL = {"panel": "household"}
KINDS = {  # the table, how it is read, and what is fitted
    "pooled": ("purchases", {}, {"formula": FORMULA}),
    "households": (
        "purchases",
        PANEL,
        {"formula": FORMULA, "model": "mnp", "random": "1 + log(price)"},
    ),
    "classes": ("purchases", PANEL, {"formula": "log(price)", "model": "mnp", "classes": 2}),
    "shocks": (
        "sales",
        {"choice": None, "counts": "units.{alt}"},
        {"formula": "log(price)", "model": "mnp", "shocks": True},
    ),
}


def read(kind):
    table, reading, _ = KINDS[kind]
    return smnp.ChoiceData.from_wide(FOLDER / f"{table}.csv", **reading)


def fit(kind, **options):
    return smnp.fit(read(kind), **KINDS[kind][2], **RUN | options)


def study(**options):
    usual = {"chains": 2, "draws": 100, "progress": False}
    return smnp.split_study(read("pooled"), "log(price)", "mnp", 3, **usual | options)


def assert_same_posterior(found, expected):
    """Each mean is within four Monte Carlo errors, and each sd within a third."""
    errors = np.hypot(found["mcse_mean"], expected["mcse_mean"])
    assert (np.abs(found["mean"] - expected["mean"]) / errors).max() < 4
    assert np.abs(np.log(found["sd"] / expected["sd"])).max() < np.log(4 / 3)


@pytest.mark.filterwarnings("ignore::smnp_jax.DataWarning")
@pytest.mark.parametrize(
    "kind", ["pooled", *(pytest.param(x, marks=pytest.mark.long) for x in list(KINDS)[1:])]
)
@pytest.mark.parametrize("phase", ["warmup", "sampling"])
def test_an_unfinished_run_goes_on_to_the_same_posterior(kind, phase, tmp_path):
    shutil.copy(FOLDER / f"{kind}_{phase}.npz", path := tmp_path / "run")
    with np.load(path) as saved:
        done, kept = int(saved["run.step"]), saved.get("draws.0.theta.beta")
    assert 0 < done < RUN["warmup"] + RUN["draws"]
    assert (done > RUN["warmup"]) == (phase == "sampling")
    resumed = fit(kind, checkpoint=path)
    assert resumed.posterior.sizes["draw"] == RUN["draws"]
    if kept is not None:
        np.testing.assert_array_equal(resumed.posterior["beta"][:, : kept.shape[1]], kept)
    expected = json.loads((FOLDER / "expected.json").read_text())[kind]
    assert_same_posterior(resumed.summary(), expected)


@pytest.mark.long
def test_an_unfinished_study_goes_on_to_the_same_scores(tmp_path):
    shutil.copy(FOLDER / "study.npz", path := tmp_path / "run")
    expected = json.loads((FOLDER / "expected.json").read_text())["study"]
    np.testing.assert_allclose(study(checkpoint=path).scores.iloc[:, 0], expected, atol=0.01)
