import arviz
import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax.analysis.scores import pointwise
from smnp_jax.inference.arviz_bridge import leave_one_out
from tests.helpers import (
    BETA,
    BRANDS,
    DELTA,
    SIGMA,
    long_table,
    read_long,
    refused,
    rich_fit,
    wide_table,
)

TABLE = wide_table(brands=BRANDS, seed=5)


def test_predictions_match_the_probabilities_at_known_parameters(x64):
    fit = rich_fit("smnp", spread=0)
    mean = fit._regressors.layout.loading(BETA) @ fit._regressors.features(fit.data)
    np.testing.assert_allclose(
        fit.predict(points=2039), smnp.choice_probabilities(mean.T, SIGMA, DELTA), atol=2e-4
    )
    np.testing.assert_allclose(fit.utilities().iloc[:, :2], mean.T + np.sqrt(2 / np.pi) * DELTA)


def test_a_case_does_not_depend_on_the_others(rich):
    whole = rich.predict(TABLE)
    np.testing.assert_allclose(whole.sum(axis=1), 1, atol=1e-12)
    np.testing.assert_allclose(rich.predict(TABLE[::-7]), whole[::-7], atol=1e-7)
    np.testing.assert_allclose(
        rich.predict(TABLE[4:5].drop(columns="choice")), whole[4:5], atol=1e-7
    )


def test_intervals_and_draws_agree_with_the_mean(rich):
    draws, table = rich.predict(TABLE[:9], per_draw=True), rich.predict(TABLE[:9], interval=0.8)
    np.testing.assert_allclose(draws.mean("draw"), table["mean"])
    np.testing.assert_allclose(draws.quantile(0.9, "draw"), table["upper"])


def test_the_frequency_simulator_agrees(rich):
    counted = rich.predict(TABLE[:20], method="frequency", points=50)
    np.testing.assert_allclose(counted, rich.predict(TABLE[:20]), atol=0.008)


def test_other_layouts_and_choice_sets(rich):
    long = long_table(TABLE[:9])
    np.testing.assert_allclose(
        rich.predict(read_long(long, base=BRANDS[0])), rich.predict(TABLE[:9])
    )
    without_base = smnp.ChoiceData.from_long(long[long["alt"] != BRANDS[2]], "id", "alt", None)
    for method in ("ghk", "frequency"):
        found = rich.predict(without_base, method=method)
        assert (found[BRANDS[2]] == 0).all()
        assert (found[BRANDS[0]] >= rich.predict(TABLE[:9], method=method)[BRANDS[0]] - 1e-4).all()


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (TABLE.drop(columns="income"), "'income'"),
        (TABLE.drop(columns="price._c"), "'price._c'"),
        (TABLE.assign(region="west"), "'west'"),
        (TABLE.assign(income=np.nan), "'income' is missing"),
        (TABLE.assign(**{f"{x}.new": 1 for x in ("price", "feat", "time")}), "'new'"),
        (smnp.ChoiceData.from_wide(wide_table(9, [*BRANDS, "new"])), "'new'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_new_data_that_do_not_fit_are_named(rich, table, words):
    with refused(words):
        rich.predict(table)


def test_scores_follow_their_definitions(rich):
    p, chosen = rich.predict().to_numpy(), np.eye(3, dtype=bool)[rich.data.choice]
    censored = np.log(np.where(chosen, p, 1 - p)).mean(axis=0)
    np.testing.assert_allclose(
        rich.score(),
        [(p.argmax(1) == rich.data.choice).mean(), np.log(p[chosen]).mean(), *censored],
    )
    certain, choice = np.array([[0, -900.0, -901]]), np.array([1])
    np.testing.assert_allclose(
        pointwise(certain, choice, None)[0, 1:3], [-900, -900 + np.log1p(np.exp(-1))]
    )
    assert pointwise(certain, choice, 1e-4)[0, 1] == np.log(1e-4)


def test_comparison_finds_the_model_that_made_the_data(rich, rich_mnp):
    table = smnp.compare({"mnp": rich_mnp, "smnp": rich})
    assert table.loc["LS", "smnp"] == pytest.approx(rich.score()["LS"])
    assert table.loc["LS", "p_gw"] < 0.01 < table.loc["LS", "difference"]
    assert table.loo.loc["smnp", "elpd"] == pytest.approx(300 * table.loc["LS", "smnp"], abs=2)
    answer = rich.skewness(rich_mnp).headline
    assert f"There is skewness: {BRANDS[1]} is skewed to the right" in answer
    assert "better, by over two" in answer
    assert f"the first alternative, {BRANDS[0]}, differently" in answer
    assert smnp.compare({"mnp": rich_mnp, "smnp": rich}, TABLE).loo is None


@pytest.mark.filterwarnings("ignore")
def test_arviz_takes_the_fit(rich):
    converted = rich.to_arviz()
    assert len(arviz.summary(converted, var_names=["beta"])) == len(BETA)
    assert arviz.loo(converted).se > 0


def test_leave_one_out_takes_choices_that_are_all_but_certain():
    varying = np.random.default_rng(0).normal(-1, 0.1, size=(400, 2))
    certain = np.full((400, 1), -1e-9)

    densities, shapes = leave_one_out(np.hstack([varying, certain]))

    np.testing.assert_allclose(densities[:2], leave_one_out(varying)[0])
    np.testing.assert_allclose(densities[:2], -np.log(np.exp(-varying).mean(axis=0)), atol=2e-3)
    np.testing.assert_allclose([densities[2], shapes[2]], 0, atol=1e-8)
    np.testing.assert_allclose(leave_one_out(certain), 0, atol=1e-8)
