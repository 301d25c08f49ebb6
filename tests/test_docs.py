"""The manual's Python examples run, in order, each page in a namespace of its own."""

import inspect
import re
import runpy

import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax.cli import options as flags
from smnp_jax.inference.options import Options
from smnp_jax.samplers.kinds import SAMPLERS
from tests.helpers import ROOT
from tests.outputs import stale

OUTPUTS = runpy.run_path(str(ROOT / "docs" / "write_outputs.py"))
QUICK = {"data.md", "model.md"}  # the others fit models to convergence


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(x, marks=[] if x.name in QUICK else pytest.mark.long, id=x.name)
        for x in OUTPUTS["PAGES"]
    ],
)
def test_examples_print_what_is_written(page, tmp_path, monkeypatch):
    namespace, text = {}, page.read_text("utf-8")

    def run(seed):
        (folder := tmp_path / str(seed)).mkdir()
        monkeypatch.chdir(folder)
        namespace.clear()
        return OUTPUTS["with_outputs"](text, namespace, seed)

    assert stale(text, run) == [], "Run make outputs."
    assert "smnp" in namespace or "$ smnp" in text


def test_a_stale_number_or_sentence_is_found_and_monte_carlo_error_is_not():
    def page(seed, slope=-2.0, words="Both brands are skewed"):
        noise = np.random.default_rng(seed).normal(0, 0.01, 30)
        rows = "".join(f"price {slope + x:.3f} 1,200\n" for x in noise)
        return f"```text\n{words}\n{rows}```"

    assert stale(page(99), page) == []
    assert len(stale(page(99, slope=-2.2), page)) == 30
    assert len(stale(page(99).replace("1,200", "1,300", 1), page)) == 1
    assert stale(page(99, words="other words " * 10), page)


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
