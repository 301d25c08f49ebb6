"""Fits with households, from the table to the saved file."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import smnp_jax as smnp
from smnp_jax.samplers.running import thinning
from tests.helpers import QUICK, interrupt_after, long_table, read_long, refused, wide_table

pytestmark = pytest.mark.xdist_group("panels")
OPTIONS = {"random": "1 + log(price)", "chains": 2, "progress": False}


@pytest.fixture(scope="module")
def simulated():
    """Sixty households of 1 to 30 binary choices, shuffled, with text ids."""
    random = np.random.default_rng(0)
    household = random.permutation(np.repeat(np.arange(60), np.arange(60) % 30 + 1))
    table, own = wide_table(len(household), "ab"), random.normal([0.3, -2], [1, 0.8], (60, 2))
    gap = np.log(table["price.a"] / table["price.b"])
    utility = own[household, 0] + own[household, 1] * gap + random.normal(size=len(gap))
    table = table.assign(
        choice=np.where(utility > 0, "a", "b"), household=[f"h{x}" for x in household]
    )
    return smnp.ChoiceData.from_wide(table, panel="household"), own


@pytest.fixture(scope="module")
def fit(simulated):
    return smnp.fit(simulated[0], "log(price)", "mnp", **OPTIONS)


def test_the_population_and_each_household_are_recovered(simulated, fit):
    table, effects, own = fit.summary(), fit.panel_effects(), simulated[1]
    assert fit.converged
    assert isinstance(fit.prior, smnp.ExchangeablePrior)
    assert ((table["mean"] - [0.3, -2, 1, 0.8, 0]).abs() < 3 * table["sd"]).all()
    assert list(effects.index[:3]) == ["h0", "h1", "h2"]
    assert ((effects["lower"] < own) & (own < effects["upper"])).mean(axis=None) > 0.87
    assert np.corrcoef(effects["mean"].iloc[:, 0], own[:, 0])[0, 1] > 0.75
    assert fit.posterior["random_sd"].dims == ("chain", "draw", "random")


def test_the_approximate_sampler_comes_near(simulated, fit):
    rough = smnp.fit(
        simulated[0],
        "log(price)",
        "mnp",
        random=OPTIONS["random"],
        sampler="approximate",
        progress=False,
    )
    gaps = (rough.summary()["mean"] - fit.summary()["mean"]).abs() / fit.summary()["sd"]
    assert gaps.max() < 0.35
    np.testing.assert_allclose(rough.panel_effects()["mean"], fit.panel_effects()["mean"], atol=0.4)


def test_checkpoints_files_and_extending_keep_the_same_chain(simulated, tmp_path, monkeypatch):
    def run(draws, **options):
        return smnp.fit(
            simulated[0], "log(price)", "mnp", warmup=40, draws=draws, **OPTIONS, **options
        )

    monkeypatch.setattr(thinning, "_MOST_DRAWS", 20)
    whole = run(50)
    assert list(whole._draws.own_numbers) == list(range(0, 50, 8))
    interrupt_after(monkeypatch, 3)
    with pytest.raises(KeyboardInterrupt):
        run(17, checkpoint=tmp_path / "run")
    run(17, checkpoint=tmp_path / "run").save(tmp_path / "fit.nc")
    longer = smnp.load(tmp_path / "fit.nc").extend(33, progress=False)
    xr.testing.assert_identical(longer.posterior, whole.posterior)
    assert longer.panel_effects().equals(whole.panel_effects())


def test_comparisons_plots_and_the_report_speak_of_households(simulated, fit, tmp_path):
    with pytest.warns(smnp.DataWarning, match="takes the cases as independent"):
        pooled = smnp.fit(simulated[0], "log(price)", "mnp", draws=200, **QUICK)
    assert "as independent" in repr(pooled)
    table = smnp.compare({"pooled": pooled, "own": fit})
    assert table.loo.loc["own", "gain"] > 3 * table.loo.loc["own", "gain_se"]
    assert "keeps its household's others" in table.headline
    line = smnp.plots.panel_effects(fit).lines[0]
    np.testing.assert_allclose(line.get_ydata(), np.sort(fit.panel_effects()["mean"]["log(price)"]))
    smnp.write_report([fit, pooled], tmp_path / "report.html")
    assert "How households differ" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.long
def test_studies_hold_out_households_or_their_last_cases(simulated):
    def study(**options):
        brief = OPTIONS | {"warmup": 60, "draws": 40}
        return smnp.split_study(simulated[0], "log(price)", "mnp", **brief, **options)

    strangers, known = study(splits=3), study(holdout="last")
    assert "Whole households" in repr(strangers)
    assert "last cases" in repr(known)
    scores = [x.table().loc["LS", ("out-of-sample", "mnp")] for x in (strangers, known)]
    assert scores[1] > scores[0] + 0.05
    with refused("one split"):
        study(holdout="last", splits=5)


WIDE = wide_table(30)
PANEL = smnp.ChoiceData.from_wide(WIDE, panel="household")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: smnp.fit(replace(PANEL, panel=None), "price", random="1"), "panel="),
        (lambda: smnp.fit(PANEL, "price", random="feat"), "'feat', which is not in the formula"),
        (lambda: smnp.fit(PANEL, "price | 0", random="1"), "'1', which is not in the formula"),
        (lambda: smnp.fit(PANEL, "price", random={"price": "gamma"}), "lognormal"),
        (lambda: smnp.fit(PANEL, "price", random={"1": "lognormal"}), "cannot be lognormal"),
        (lambda: smnp.fit(PANEL, "price", random="1", sampler="gibbs"), '"collapsed"'),
        (lambda: smnp.fit(PANEL.take(slice(0, 30, 5)), "price", random="1"), "has one case"),
        (
            lambda: smnp.ChoiceData.from_wide(WIDE.assign(h=[None] + [1] * 29), panel="h"),
            "id in row 0",
        ),
        (lambda: read_long(long_table(WIDE).assign(h=range(90)), panel="h"), "changes within"),
        (lambda: smnp.datasets.load("simulated", panel=True), "no household ids"),
    ],
)
def test_mistakes_are_named(call, words):
    with refused(words):
        call()
