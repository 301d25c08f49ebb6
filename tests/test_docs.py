"""The manual's Python examples run, in order, each page in a namespace of its own."""

import inspect
import re
import runpy

import pytest

import smnp_jax as smnp
from smnp_jax.cli import options as flags
from smnp_jax.inference.options import Options
from smnp_jax.inference.samplers import SAMPLERS
from tests.helpers import ROOT

BLOCK = re.compile(r"(?<!<!-- needs a cluster -->\n)^```python\n(.*?)^```", re.M | re.S)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


def slow(page):
    """The README's example runs SMNP to convergence on real data."""
    return page.parent == ROOT or page.read_text("utf-8").startswith("<!-- slow -->")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            x,
            marks=pytest.mark.long if slow(x) else pytest.mark.xdist_group("simulated"),
            id=x.name,
        )
        for x in PAGES
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), namespace)
    assert "smnp" in namespace
    if page.name == "README.md":
        assert namespace["fit"].converged
        assert namespace["fit"].score()["LS"] == pytest.approx(-0.981, abs=0.002)


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for link in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8")):
            assert (page.parent / link).exists(), f"{page.name}: {link}"


def test_the_table_of_what_each_sampler_takes_is_the_codes_own():
    script = runpy.run_path(str(ROOT / "docs" / "write_support.py"))
    assert script["TABLE"].search(script["PAGE"].read_text("utf-8"))[0] == script["table"]()
    assert {name for x in SAMPLERS.values() for name in x.refuses} <= set(script["FEATURES"])


def test_the_options_are_the_same_everywhere():
    shared = set(inspect.signature(Options).parameters)
    for function in (smnp.fit, smnp.split_study, smnp.simulation_study):
        assert shared <= set(inspect.signature(function).parameters)
    assert shared - {*flags.MODEL, *flags.SAMPLING, *flags.TABLE} == {"points"}
