import inspect
import io
import json

import numpy as np
import pandas as pd
import pytest

import smnp_jax as smnp
from smnp_jax.cli import options
from tests.helpers import BRANDS, finish, long_table, python, run_command, wide_table

SHORT = "--sampler gibbs --chains 2 --warmup 20 --draws 10"


@pytest.fixture
def run(monkeypatch, capsys, tmp_path, rich):
    monkeypatch.chdir(tmp_path)
    rich.save("fit.nc")
    wide_table(200, BRANDS).to_csv("wide.csv", index=False)
    long_table(wide_table(200, BRANDS)).to_csv("long.csv", index=False)

    return lambda line, status=0: run_command(capsys, *line.split(), status=status)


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


def test_a_saved_fit_answers_as_it_does_in_python(run, rich, tmp_path):
    def rows(line):
        return pd.DataFrame(json.loads(run(f"{line} --format json").out)["rows"])

    assert run("summary fit.nc").out.strip() == repr(rich.summary())
    table = pd.read_csv(io.StringIO(run("elasticities fit.nc --format csv").out))
    np.testing.assert_allclose(table["mean"], rich.elasticities("price")["mean"].to_numpy().ravel())
    assert "'" + BRANDS[1] in set(table["price of"])
    (tmp_path / "plans.toml").write_text('["a cut"]\nprice._c = "-2%"\n')
    found = rows("scenario fit.nc plans.toml --cost _c=0.4 --at means").set_index(
        ["quantity", "scenario", "alternative"]
    )
    cut = {"a cut": {"price": {"_c": lambda p: 0.98 * p}}}
    expected = rich.scenarios(cut, costs={"_c": 0.4}, at="means")["mean"]["profit_change"]
    assert found["change"]["profit", "a cut", "_c"] == pytest.approx(expected["a cut", "_c"])
    best = rich.optimal_price("price", {"_c": 0.4})["price"]["_c"]
    assert rows("price fit.nc --cost _c=0.4")["price"][0] == pytest.approx(best)


def test_summary_does_not_import_jax(rich, tmp_path):
    rich.save(tmp_path / "fit.nc")
    out, imports = finish(
        python("-X", "importtime", "-m", "smnp_jax", "summary", tmp_path / "fit.nc")
    )
    assert out.startswith("Converged")
    assert " jax" not in imports


def test_every_reading_option_is_a_flag():
    for reader in (smnp.ChoiceData.from_wide, smnp.ChoiceData.from_long):
        assert set(inspect.signature(reader).parameters) - {"table"} <= {
            *options.TABLE,
            *options.FILE,
        }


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
        ("summary wide.csv", "not an smnp-jax fit"),
        ("fit wide.csv --formula price --prior flat", "exchangeable"),
        ("fit wide.csv --formula price --random 1", "--panel"),
        ("fit wide.csv --formula price --codes 1", "1=Acme"),
        ("price fit.nc", "--cost"),
        ("price fit.nc --cost _c=cheap", "needs a number"),
        ("scenario fit.nc --set price._c=10%", "needs a sign"),
        ("scenario fit.nc wide.csv", "TOML"),
        ("elasticities fit.nc --format xml", "json"),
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
