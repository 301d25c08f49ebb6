"""Fits to rankings."""

import io

import numpy as np
import pandas as pd
import pytest

import smnp_jax as smnp
from tests import simulated
from tests.helpers import fit_at, refused, run_command

TABLE, BETA = simulated.rankings(400, 3), [0.4, 0.2, -1.2]
LONG = smnp.ChoiceData.from_long


def read(table=TABLE, **options):
    return LONG(table, "person", "product", ranks="rank", **options)


def test_a_log_score_is_of_the_whole_ranking_and_ranks_have_probabilities():
    one = TABLE[:3]
    fit = fit_at(read(), "price", BETA, errors="iid")
    orders = [one.assign(rank=x) for x in ([1, 2, 3], [1, 3, 2], [2, 1, 3], [3, 1, 2])]
    each = np.exp([fit.score(x, points=251)["LS"] for x in orders])
    np.testing.assert_allclose(
        each.reshape(2, 2).sum(axis=1), fit.predict(one).iloc[0, :2], atol=2e-3
    )
    ranks = fit.rank_probabilities(data=one)["mean"]
    np.testing.assert_allclose(ranks.loc["p03", 3], each[0] + each[2], atol=0.01)
    np.testing.assert_allclose([ranks.sum(axis=0), ranks.sum(axis=1)], 1)
    assert fit.statistics()["null_log_likelihood"] == pytest.approx(-400 * np.log(6))


def test_a_strangers_ranking_is_averaged_over_the_population():
    data = read(TABLE.assign(home=TABLE["person"] // 4), panel="home")
    spread = fit_at(data, "price", BETA, covariance=np.array([[1, 0.5], [0.5, 1]]), random="1")
    wider = fit_at(read(), "price", np.array(BETA) / 2**0.5)
    assert spread.score(TABLE)["LS"] == pytest.approx(wider.score()["LS"], abs=0.02)


def test_compare_refuses_fits_to_different_observations():
    fits = {"all": read(), "best": LONG(TABLE, "person", "product", "best")}
    with refused("different things"):
        smnp.compare({name: fit_at(data, "price", BETA) for name, data in fits.items()})


@pytest.mark.long
@pytest.mark.parametrize(
    "options", [{}, {"errors": "iid", "random": "price"}, {"factors": 1}], ids=str
)
def test_both_samplers_agree_on_best_and_worst(options):
    table = (
        simulated.rankings(600)
        .eval("home = person // 6")
        .assign(worst=lambda x: 1 * (x["rank"] == 4))
    )
    data = LONG(
        table,
        "person",
        "product",
        "best",
        worst="worst",
        panel="home" if "random" in options else None,
    )
    exact, rough = (
        smnp.fit(data, "price", "mnp", sampler=x, progress=False, **options).summary()[:4]
        for x in ("collapsed", "approximate")
    )
    assert (np.abs(exact["mean"] - rough["mean"]) < 0.35 * exact["sd"]).all()


@pytest.mark.long
def test_rankings_go_through_the_command_line_a_study_and_the_report(tmp_path, capsys):
    TABLE.to_csv(source := tmp_path / "ranks.csv", index=False)
    layout = (
        source,
        "--case",
        "person",
        "--alternative",
        "product",
        "--ranks",
        "rank",
        "--formula",
        "price",
    )
    path = tmp_path / "fit.nc"
    assert "1 is best" in run_command(capsys, "fit", *layout, "--model", "mnp", "--out", path).out
    shown = run_command(capsys, "show", path, "rank-probabilities", "--format", "csv").out
    assert pd.read_csv(io.StringIO(shown))["mean"].sum() == pytest.approx(3)
    fit = smnp.load(path)
    scores = smnp.split_study(fit.data, "price", "mnp", 2, until="scores", progress=False).scores
    assert scores["LS"][:, :, "in-sample"].mean() == pytest.approx(fit.score()["LS"], abs=0.05)
    assert smnp.compare({"a": fit, "b": fit}).loo["elpd"]["a"] / 400 == pytest.approx(
        fit.score()["LS"], abs=0.03
    )
    smnp.write_report(fit, tmp_path / "report.html")
    assert "Where each alternative is ranked" in (tmp_path / "report.html").read_text("utf-8")
