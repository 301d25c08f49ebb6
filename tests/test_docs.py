"""The manual's Python examples run, in order, each page in a namespace of its own."""

import inspect
import re
import runpy

import pytest

import smnp_jax as smnp
from smnp_jax.cli import options as flags
from smnp_jax.inference.options import Options
from smnp_jax.samplers.kinds import SAMPLERS
from tests.helpers import ROOT

OUTPUTS = runpy.run_path(str(ROOT / "docs" / "write_outputs.py"))
QUICK = {"data.md", "model.md"}  # the others fit models to convergence


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(x, marks=[] if x.name in QUICK else pytest.mark.long, id=x.name)
        for x in OUTPUTS["PAGES"]
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, text = {}, page.read_text("utf-8")
    again = OUTPUTS["with_outputs"](text, namespace)
    assert "smnp" in namespace
    assert again.count("```text") == text.count("```text"), "Run make outputs."
    if page.name == "README.md":
        assert namespace["fit"].converged
        assert namespace["fit"].score()["LS"] == pytest.approx(-0.981, abs=0.002)


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for link, part in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
            target = page.parent / link if link else page
            assert target.exists(), f"{page.name}: {link}"
            headings = re.findall("^#+ (.*)", target.read_text("utf-8"), re.M) if part else [""]
            anchors = [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
            assert part in anchors, f"{page.name}: {link}#{part}"


def test_the_table_of_what_each_sampler_takes_is_the_codes_own():
    script = runpy.run_path(str(ROOT / "docs" / "write_support.py"))
    assert script["TABLE"].search(script["PAGE"].read_text("utf-8"))[0] == script["table"]()
    assert {name for x in SAMPLERS.values() for name in x.refuses} <= set(script["FEATURES"])


def test_the_options_are_the_same_everywhere():
    shared = set(inspect.signature(Options).parameters)
    for function in (smnp.fit, smnp.split_study, smnp.simulation_study):
        assert shared <= set(inspect.signature(function).parameters)
    assert shared <= {*flags.MODEL, *flags.SAMPLING, *flags.TABLE}
