import io
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import smnp_jax as smnp
from smnp_jax.cli.commands import main
from tests.helpers import BRANDS, finish, long_table, python, wide_table

SHORT = "--sampler gibbs --chains 2 --warmup 20 --draws 10"


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    wide_table(200, BRANDS).to_csv("wide.csv", index=False)
    long_table(wide_table(200, BRANDS)).to_csv("long.csv", index=False)

    def command(line, status=0):
        monkeypatch.setattr(sys, "argv", ["smnp", *line.split()])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
            main()
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        return printed

    return command


def test_fit_extend_predict_and_report(run, tmp_path):
    wide = run(
        f"fit wide.csv --varying price=price.{{alt}} --formula log(price) --model mnp --out a.nc "
        f"{SHORT}"
    )
    long = run(f"fit long.csv --case id --alternative alt --formula log(price) --model mnp {SHORT}")
    assert wide.out == long.out
    assert wide.out.startswith("NOT CONVERGED")
    assert f"intercept[{BRANDS[1]}]" in wide.out
    assert "Sampling" in wide.err
    assert "15 draws" in run("extend a.nc --draws 5").out
    table = pd.read_csv(io.StringIO(run("predict a.nc wide.csv").out), index_col="row")
    assert list(table) == [BRANDS[0], "'" + BRANDS[1], BRANDS[2]]
    np.testing.assert_allclose(table, smnp.load("a.nc").predict(), rtol=1e-8)
    run("report a.nc")
    assert "has not converged" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_study(run):
    printed = run(
        "study wide.csv --formula log(price) --model mnp --splits 2 --format csv --out s.nc "
        f"{SHORT}"
    )
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(printed.out))["LS"], smnp.load_study("s.nc").scores["LS"]
    )


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit ketchupp", "ketchup"),
        ("fit wide.csv", "--formula"),
        ("fit wide.csv --formula prise", "Did you mean 'price'"),
        ("fit long.csv --formula price --case id", "--alternative"),
        ("fit wide.csv --formula price --out wide.csv", "also an input"),
        ("fit wide.csv --formula price --out no/fit.nc", "does not exist"),
        ("predict wide.csv", "not an smnp-jax fit"),
    ],
)
def test_a_mistake_exits_2_with_one_message(run, line, words):
    out, error = run(line, status=2)
    assert not out
    assert words in error
    assert error.count("\n") == 1


def test_help_does_not_import_jax():
    out, imports = finish(python("-X", "importtime", "-m", "smnp_jax", "--help"))
    assert "predict" in out
    assert " jax" not in imports


def test_importing_changes_no_global_setting():
    script = """
import jax, matplotlib, numpy, smnp_jax
def settings():
    plotting = dict(dict.items(matplotlib.rcParams))
    return dict(jax.config.values), plotting, numpy.geterr(), numpy.get_printoptions()
before = settings()
for name in smnp_jax.__all__:
    getattr(smnp_jax, name)
changed = [k for old, new in zip(before, settings()) for k in old if old[k] != new[k]]
print(changed)
"""
    assert finish(python("-c", script))[0].strip() == "[]"
