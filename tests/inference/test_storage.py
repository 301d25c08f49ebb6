import json
import shutil

import h5py
import numpy as np
import pytest
import xarray as xr

import smnp_jax as smnp
from tests.helpers import QUICK, ROOT, long_table, refused, wide_table

FORMATS = ROOT / "tests" / "formats"


def test_a_fit_comes_back_whole(rich, tmp_path):
    rich.save(tmp_path / "fit.nc")
    loaded = smnp.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.posterior, rich.posterior)
    assert loaded.predict().equals(rich.predict())
    assert loaded.prior == rich.prior


def test_learned_state_choice_sets_and_compound_ids_survive(tmp_path):
    table = long_table(wide_table(40, ("a/b", "é"))).assign(shop="x")
    table = table[(table["choice"] == 1) | (table["id"] > 3)]
    data = smnp.ChoiceData.from_long(table, ["shop", "id"], "alt")
    fit = smnp.fit(data, "scale(price) | region", "mnp", draws=10, **QUICK)
    fit.save(tmp_path / "fit.nc")
    part = smnp.load(tmp_path / "fit.nc").predict(table[table["id"] < 6].drop(columns="choice"))
    assert part.equals(fit.predict()[:6])
    assert smnp.load(tmp_path / "fit.nc").predict(per_draw=True).shape == (20, 40, 2)


def test_truncated_foreign_newer_and_hostile_files(rich, tmp_path):
    rich.save(path := tmp_path / "fit.nc")
    with h5py.File(path, "r+") as file:
        header = json.loads(file.attrs["header"]) | {
            "formula": f"I(open({str(tmp_path / 'x')!r}, 'w'))"
        }
        file.attrs["header"] = json.dumps(header)
    with refused("not allowed"):
        smnp.load(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with refused("newer", "Upgrade"):
        smnp.load(path)
    path.write_bytes(path.read_bytes()[:9000])
    with refused("truncated"):
        smnp.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with refused("another program"):
        smnp.load(path)
    with refused("an smnp-jax study, not"):
        smnp.load(FORMATS / "study_1.nc")


def test_released_fits_and_studies_still_open():
    expected = json.loads((FORMATS / "expected_1.json").read_text())
    for sampler in ("gibbs", "collapsed"):
        fit = smnp.load(FORMATS / f"fit_{sampler}_1.nc")
        np.testing.assert_allclose(fit.summary()["mean"], expected[sampler]["means"])
        np.testing.assert_allclose(fit.predict()[:2], expected[sampler]["predictions"], atol=1e-3)
    np.testing.assert_allclose(smnp.load_study(FORMATS / "study_1.nc").table(), expected["study"])


@pytest.mark.parametrize("job", ["gibbs", "collapsed", "study"])
def test_released_checkpoints_still_resume(job, tmp_path):
    shutil.copy(FORMATS / f"checkpoint_{job}_1.npz", path := tmp_path / "run")
    fit = smnp.load(FORMATS / f"fit_{job.replace('study', 'gibbs')}_1.nc")
    options = QUICK | {"sampler": fit.sampler, "draws": 12, "checkpoint": path}
    if job == "study":
        resumed = smnp.split_study(fit.data, "log(price)", "mnp", 3, **options)
        assert resumed.scores[:2].equals(smnp.load_study(FORMATS / "study_1.nc").scores[:2])
    else:
        resumed = smnp.fit(fit.data, fit.formula, fit.model, **options)
        xr.testing.assert_equal(resumed.posterior["beta"][:, :1], fit.posterior["beta"][:, :1])
        assert fit.extend(3, progress=False).posterior.sizes["draw"] == 15


# The classes have rankings too, the shocks an instrument, and the histories nests and demographics.
OWN = {
    (2, "households"): lambda fit: fit.panel_effects()["mean"],
    (2, "factors"): lambda fit: fit.loadings(),
    (3, "classes"): lambda fit: fit.class_membership(),
    (3, "shocks"): lambda fit: fit.first_stage(),
    (4, "deterministic"): lambda fit: [fit._settings.nodes, fit._states["audit.sd"]],
    (4, "histories"): lambda fit: fit.predict(conditional=True).iloc[[4, -1]],
}


@pytest.mark.parametrize(("version", "kind"), OWN)
def test_fits_of_later_formats_still_open(version, kind):
    expected = json.loads((FORMATS / f"expected_{version}.json").read_text())[kind]
    fit = smnp.load(FORMATS / f"fit_{kind}_{version}.nc")
    np.testing.assert_allclose(fit.summary()["mean"], expected["means"], 1e-5)
    np.testing.assert_allclose(fit.predict()[:2], expected["predictions"], atol=2e-3)
    np.testing.assert_allclose(OWN[version, kind](fit)[:2], expected["own"], 1e-4)


def test_a_study_and_a_checkpoint_of_format_2_still_open(tmp_path):
    expected = json.loads((FORMATS / "expected_2.json").read_text())
    study = smnp.load_study(FORMATS / "study_2.nc")
    np.testing.assert_allclose(study.table(), expected["study"])
    assert "held-out log score's Monte Carlo error" in " ".join(str(study).split())
    shutil.copy(FORMATS / "checkpoint_households_2.npz", path := tmp_path / "run")
    fit = smnp.load(FORMATS / "fit_households_2.nc")
    options = {"random": "1", "chains": 2, "warmup": 20, "draws": 12, "progress": False}
    resumed = smnp.fit(fit.data, fit.formula, "mnp", checkpoint=path, **options)
    xr.testing.assert_equal(resumed.posterior["beta"][:, :1], fit.posterior["beta"][:, :1])


@pytest.mark.long
def test_a_checkpoint_of_format_3_still_resumes(tmp_path):
    shutil.copy(FORMATS / "checkpoint_classes_3.npz", path := tmp_path / "run")
    fit = smnp.load(FORMATS / "fit_classes_3.nc")
    options = {"classes": 2, "errors": "iid", "chains": 2, "warmup": 20, "draws": 12}
    resumed = smnp.fit(fit.data, fit.formula, "mnp", checkpoint=path, progress=False, **options)
    xr.testing.assert_equal(resumed.posterior["beta"][:, :1], fit.posterior["beta"][:, :1])


@pytest.mark.filterwarnings("ignore::smnp_jax.ConvergenceWarning")
def test_a_checkpoint_of_format_4_still_resumes(tmp_path):
    shutil.copy(FORMATS / "checkpoint_deterministic_4.npz", path := tmp_path / "run")
    fit = smnp.load(FORMATS / "fit_deterministic_4.nc")
    options = {"chains": 2, "warmup": 20, "draws": 12, "progress": False}
    resumed = smnp.fit(fit.data, fit.formula, checkpoint=path, **options)
    xr.testing.assert_equal(resumed.posterior["beta"][:, :1], fit.posterior["beta"][:, :1])
    assert "Integral: deterministic, on 6 nodes" in str(resumed.summary())
