"""Estimates side by side."""

import shutil
import subprocess

import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax.analysis.prediction import log_likelihood
from tests.helpers import BRANDS, run_command

NAMES = "[δ] 50% & more_^~", r"*\plain{#}|"


@pytest.fixture(scope="module")
def fits(rich, rich_mnp):
    return dict(zip(NAMES, (rich, rich_mnp), strict=True))


def test_the_log_likelihood_is_the_mean_over_the_draws(rich):
    found, totals = rich.statistics(), log_likelihood(rich, 400, 127).sum(axis=1)
    assert found["log_likelihood"] == pytest.approx(totals.mean(), abs=0.02)
    assert "averaged over the posterior" in found.name


def test_the_cells_are_the_summarys_the_statistics_and_the_comparisons(fits, rich):
    table, name = smnp.table(fits), f"intercept[{BRANDS[0]}]"
    mean, sd = rich.summary().loc[name, ["mean", "sd"]]
    shown = table[NAMES[0]][name].strip(")").split(" (")
    np.testing.assert_allclose([*map(float, shown)], [mean, sd], atol=5e-4)
    assert table[NAMES[1]][f"delta[{BRANDS[0]}]"] == ""
    assert table[NAMES[0]]["Log likelihood"] == f"{rich.statistics()['log_likelihood']:.1f}"
    assert list(table.loc["LOO"]) == [f"{x:.1f}" for x in smnp.compare(fits).loo["elpd"]]
    assert (
        f"{rich.summary(0.9)['upper']['feat']:.3f}]"
        in smnp.table(fits, interval=0.9).iloc[:, 0]["feat"]
    )


def test_markdown_keeps_its_columns_and_the_command_agrees(fits, rich, tmp_path, capsys):
    rows = [x for x in smnp.table(fits, "markdown").splitlines() if x.startswith("|")]
    assert {x.replace(r"\|", "").count("|") for x in rows} == {4}
    rich.save(path := tmp_path / "one.nc")
    assert run_command(capsys, "table", path, "--format", "latex").out == smnp.table(
        {"one": rich}, "latex"
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="It needs pdflatex.")
@pytest.mark.parametrize("interval", [None, 0.95])
def test_the_latex_compiles_with_no_package(fits, tmp_path, interval):
    body = smnp.table(fits, "latex", interval=interval)
    page = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "table.tex").write_text(page, "utf-8")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "table"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert done.returncode == 0, done.stdout[-500:]
