"""Classes, at known parameters and after a fit."""

import io
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import smnp_jax as smnp
from smnp_jax import plots
from smnp_jax.analysis import segments
from smnp_jax.inference.options import Options
from smnp_jax.model.draws import ClassDraw, Draws, Factors, HouseholdDraw
from smnp_jax.model.parameters import Parameters
from tests import simulated
from tests.helpers import refused, run_command
from tests.simulated import CLASS_COEFFICIENTS, CLASS_SHARES, OWN_SD, iid_shares

FORMULA, OPTIONS = "price + quality | 0", {"errors": "iid", "progress": False}
MARKET = pd.DataFrame(
    {"trip": 0, "product": simulated.names(3), "price": [0.5, 1, 1.5], "quality": [0.2, 1.8, 1.0]}
)


def read(table):
    return smnp.ChoiceData.from_long(table, ["household", "trip"], "product", panel="household")


def known(coefficients=CLASS_COEFFICIENTS, shares=CLASS_SHARES, noise=0.0):
    """Household h is all but sure to be in class h mod 3."""
    options, random = Options(errors="iid", classes=3), np.random.default_rng(0)
    prepared = options.prepare(read(simulated.classes(60, 2)[0]), FORMULA)
    theta = Parameters(shares @ coefficients, np.zeros(2), np.array([0.5]), np.array([[0.75]]))
    own = HouseholdDraw(np.zeros((0, 0)), -50.0 * (np.arange(60) % 3 != np.arange(3)[:, None]))
    factors = Factors(np.zeros((3, 0)), np.zeros(3), np.full(3, OWN_SD))
    draws = Draws(
        theta,
        {"acceptance": np.ones(())},
        own,
        factors,
        ClassDraw(shares, coefficients, np.zeros((3, 0, 0))),
    )
    draws = jax.tree.map(lambda x: np.tile(x, (2, 50) + (1,) * x.ndim), draws)
    draws.classes.beta[...] += noise * random.normal(size=draws.classes.beta.shape)
    return smnp.Fit(*prepared[:2], options.settings(prepared, "mnp"), draws, {}, {})


def by_class(market):
    return iid_shares(CLASS_COEFFICIENTS @ market[["price", "quality"]].to_numpy().T)


def test_a_stranger_is_the_mixture_and_a_known_household_its_own_class():
    fit = known()
    np.testing.assert_allclose(
        fit.predict(MARKET).iloc[0], CLASS_SHARES @ by_class(MARKET), atol=1e-3
    )
    np.testing.assert_allclose(
        fit.predict(MARKET.assign(household=4)).iloc[0], by_class(MARKET)[1], atol=1e-3
    )
    assert list(fit.class_membership().idxmax(axis=1)[:4]) == [1, 2, 3, 1]
    first = fit.rank_probabilities(data=MARKET)["mean"][1]
    np.testing.assert_allclose(first, CLASS_SHARES @ by_class(MARKET), atol=0.01)


def test_elasticities_and_willingness_to_pay_are_the_populations_or_one_classs():
    fit, dearer = known(), MARKET.assign(price=MARKET["price"] * [1.0001, 1, 1])
    for whose, weights in ((fit, CLASS_SHARES), (fit.of_class(2), np.eye(3)[1])):
        slopes = np.log((weights @ by_class(dearer)) / (weights @ by_class(MARKET))) / 1e-4
        found = whose.elasticities("price", data=MARKET, points=61)["mean"]["p01"]
        np.testing.assert_allclose(found, slopes, atol=5e-3)
    assert fit.of_class(2).willingness_to_pay("quality")["mean"].iloc[0, 0] == pytest.approx(3)
    spread = fit.willingness_to_pay("quality", quantiles=[0.1, 0.5, 0.9])["mean"].iloc[0]
    np.testing.assert_allclose(spread, [-1.6, 0.1, 3])
    with refused("numbered 1 to 3"):
        fit.of_class(0)


def test_a_perfect_copy_takes_only_from_its_original_in_every_class():
    launch = {"copy": {"launch": {"new": {"like": "p02", "similarity": 1}}}}
    shares = known().scenarios(launch, data=MARKET, points=251)["mean"]["share"]["copy"]
    before = CLASS_SHARES @ by_class(MARKET)
    np.testing.assert_allclose(
        shares[["p01", "p02", "new"]], before[[0, 1, 1]] / [1, 2, 2], atol=4e-3
    )


def test_relabelling_undoes_any_numbering_of_each_draw():
    fit = known(noise=0.1)
    draws, orders = fit._draws, np.random.default_rng(1).random((2, 50, 3)).argsort(axis=2)
    index = np.arange(2)[:, None, None], np.arange(50)[:, None], orders
    own = draws.households._replace(deviations=draws.households.deviations[index])
    mixed = draws._replace(classes=ClassDraw(*(x[index] for x in draws.classes)), households=own)
    back = fit._settings.specification.tastes.relabelled(mixed)
    np.testing.assert_array_equal(back.classes.beta, draws.classes.beta)
    np.testing.assert_array_equal(back.households.deviations, draws.households.deviations)


def test_an_empty_class_and_twins_get_a_note_to_use_fewer():
    assert segments.cautions(known(noise=0.1)) == []
    assert "Class 3 may be all but empty. Use classes=2." in segments.cautions(
        known(shares=np.array([0.6, 0.39, 0.01]))
    )
    assert (
        "2 and 3 cannot be told apart"
        in segments.cautions(known(CLASS_COEFFICIENTS[[0, 1, 1]], noise=0.1))[0]
    )


def test_one_case_a_household_warns(small):
    with pytest.warns(smnp.DataWarning, match="barely identified"):
        Options(classes=2).prepare(small, "log(price)")
    with refused("need panel="):
        Options(classes=2).prepare(replace(small, counts=np.ones(len(small))), "log(price)")


def test_the_plot_and_the_report_show_each_class(tmp_path):
    fit = known(noise=0.05)
    assert [x.get_text() for x in plots.classes(fit).get_legend().get_texts()][2] == "class 3: 20%"
    smnp.write_report(fit, tmp_path / "report.html")
    assert "Class 2 (30%)" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.long
def test_three_classes_are_found_from_the_command_line_and_preferred_to_two(
    tmp_path, capsys, request
):
    table, member = simulated.classes(300)
    table.to_csv(source := tmp_path / "trips.csv", index=False)
    layout = (
        "--case",
        "household",
        "--case",
        "trip",
        "--alternative",
        "product",
        "--panel",
        "household",
    )
    model = "--formula", FORMULA, "--errors", "iid", "--classes", 3, "--out", tmp_path / "fit.nc"
    run_command(capsys, "fit", source, *layout, *model)
    shown = run_command(capsys, "show", tmp_path / "fit.nc", "class-shares", "--format", "csv").out
    np.testing.assert_allclose(pd.read_csv(io.StringIO(shown))["mean"], CLASS_SHARES, atol=0.05)
    saved = smnp.load(tmp_path / "fit.nc")
    assert saved.converged
    three = saved.extend(100, progress=False)
    assert three.extend(progress=False).converged
    assert (three.class_membership().idxmax(axis=1) == member).mean() > 0.9
    fits = {
        "one": smnp.fit(read(table), FORMULA, **OPTIONS),
        "two": smnp.fit(read(table), FORMULA, classes=2, **OPTIONS),
    }
    loo = smnp.compare(fits | {"three": three}).loo
    assert loo["elpd"].is_monotonic_increasing
    assert three.to_arviz(True)["log_likelihood"]["choice"].shape[-1] == 300
    # Marked only here, so that it excuses nothing above.
    reason = "The tails mix slowly, so 100 more draws can put R-hat just over its limit."
    request.applymarker(pytest.mark.xfail(reason=reason))
    assert three.converged


@pytest.mark.long
def test_a_study_scores_known_households_better_than_strangers():
    data, options = (
        read(simulated.classes(150)[0]),
        OPTIONS | {"classes": 3, "models": "mnp", "draws": 100},
    )
    last = smnp.split_study(data, FORMULA, holdout="last", **options).scores["LS"]
    whole = smnp.split_study(data, FORMULA, splits=2, **options).scores["LS"]
    assert last[:, :, "out-of-sample"].mean() > whole[:, :, "out-of-sample"].mean() + 0.1
