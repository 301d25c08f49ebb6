"""Nothing loses a fit, opens a private file to others, or takes memory without bound."""

import bz2
import gzip
import io
import lzma
import stat
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest

import smnp_jax as smnp
from smnp_jax import files
from smnp_jax.data.design.formula import parse_formula
from smnp_jax.inference import estimate
from tests.helpers import QUICK, finish, python, refused

SCRIPT = f"""
import sys, smnp_jax as smnp
data = smnp.datasets.load("simulated").take(slice(200))
fit = smnp.fit(data, "log(price)", "mnp", draws=30, **{QUICK})
fit.save(sys.argv[1])
smnp.write_report([fit, fit], sys.argv[1] + ".html")
smnp.plots.calibration(fit)
fit.to_arviz()
"""


@pytest.mark.long
def test_a_home_that_cannot_be_written_loses_nothing(tmp_path):
    (home := tmp_path / "home").touch()
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"), str(home))
    finish(python("-c", SCRIPT, tmp_path / "fit.nc", SMNP_CACHE_DIR=str(home / "x"), **folders))
    assert smnp.load(tmp_path / "fit.nc").posterior.sizes["draw"] == 30


def test_failing_diagnostics_lose_no_draws(small, monkeypatch, tmp_path):
    monkeypatch.setattr(estimate, "diagnose", lambda *_: 1 / 0)
    with pytest.warns(smnp.ConvergenceWarning, match="draws are kept"):
        smnp.fit(small, "log(price)", "mnp", draws=30, **QUICK).save(tmp_path / "fit.nc")
    assert smnp.load(tmp_path / "fit.nc").posterior.sizes["draw"] == 30


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o400])
def test_a_replaced_file_keeps_its_mode_and_its_scratch_is_private(rich, tmp_path, mode):
    (path := tmp_path / "fit.nc").touch(mode)
    with files.replacing(path) as scratch:
        assert not scratch.stat().st_mode & 0o077
    rich.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == mode


NAMES = [f"x{i}" for i in range(24)]


@pytest.mark.parametrize(
    "formula",
    [
        f"price | ({' + '.join(NAMES)})^12",
        f"price | ({' + '.join(NAMES)})**(12)",
        f"price | {' * '.join(NAMES)}",
        f"price | {':'.join(['(a + b + c)'] * 20)}",
        "price | (a + b + c)^40",
        f"I({' + '.join(['price'] * 1500)})",
        " + ".join(f"x{i}" for i in range(1500)),
        "(" * 900 + "price" + ")" * 900,
        "log(" * 900 + "price" + ")" * 900,
        "price + " * 10**5,
    ],
    ids=range(10),
)
def test_huge_formulas_are_refused_before_they_expand(formula):
    with refused("limit is"):
        parse_formula(formula)


def test_large_but_real_formulas_are_not():
    assert len(parse_formula(f"price | ({' + '.join(NAMES)})^2").parts[1]) == 300
    assert len(parse_formula(f"I({' + '.join(['price'] * 150)})").variables) == 1


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", content)
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_small_file_may_not_unpack_without_bound(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(files, "_ALWAYS_ALLOWED", 2**20)
    (path := tmp_path / "table").write_bytes(pack(b"choice,x\n" + b"a,1\nb,2\n" * 2**19))
    with refused("MiB", "unpack it"):
        smnp.ChoiceData.from_wide(path)


def test_a_stray_cell_far_down_a_sheet_is_not_filled_in_to(tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    for row in [["choice", "x"], *[["a", 1], ["b", 2]] * 1000]:
        sheet.append(row)
    sheet["XFD1048576"] = 1
    book.save(tmp_path / "table.xlsx")
    with refused("limit", "stray cell"):
        smnp.ChoiceData.from_wide(tmp_path / "table.xlsx")


def test_arrays_that_a_file_only_declares_are_refused(rich, small, tmp_path):
    rich.save(path := tmp_path / "fit.nc")
    with h5py.File(path, "r+") as file:
        file["states"].create_dataset("huge", (10**10,), "f8", chunks=True)
    with refused("declares", "limit"):
        smnp.load(path)
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**10,)}
    with zipfile.ZipFile(tmp_path / "run", "w") as archive, archive.open("x.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, header)
    with refused("declares", "limit"):
        smnp.fit(small, "price", checkpoint=tmp_path / "run", **QUICK)
