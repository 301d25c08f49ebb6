from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import smnp_jax as smnp
from smnp_jax.analysis.significance import p_value
from smnp_jax.samplers.running.runner import Runner
from smnp_jax.studies.partial_results import Ledger
from smnp_jax.studies.splits import splitter
from tests.helpers import QUICK, SIGMA, refused


def study(data, formula="log(price)", **options):
    return smnp.split_study(
        data, formula, **(QUICK | {"models": "mnp", "splits": 3, "draws": 30} | options)
    )


def test_no_test_row_influences_its_fit(small):
    test = ~splitter(np.arange(200), "random", 3, 0.2, 0)(1)
    price = np.where(
        test[:, None], 50 * small.varying["price"] ** 2 * [1, 2, 3], small.varying["price"]
    )
    spoiled = replace(small, varying={"price": price}, choice=np.where(test, 0, small.choice))
    one, other = study(small).estimates, study(spoiled).estimates
    assert one.loc[1].equals(other.loc[1])
    assert not one.loc[0].equals(other.loc[0])


def test_a_split_scores_as_an_independent_fit_does(small):
    train, options = (
        splitter(np.arange(200), "random", 1, 0.2, 0)(0),
        QUICK | {"draws": 2000, "thin": 20},
    )
    fit = smnp.fit(small.take(train), "log(price)", "mnp", **options)
    expected = [fit.score(), fit.score(small.take(~train))]
    np.testing.assert_allclose(
        study(small, splits=1, **options).scores.iloc[:, 1:], np.array(expected)[:, 1:], atol=0.006
    )


def test_folds_partition_and_groups_stay_together():
    units = np.arange(103) // 4
    held = [~splitter(units, "kfold", 5, 0.2, 0)(fold) for fold in range(5)]
    assert (np.sum(held, axis=0) == 1).all()
    assert not any(set(units[test]) & set(units[~test]) for test in held)


def test_the_tests_are_the_textbook_ones():
    differences = np.random.default_rng(0).normal(0.2, 1, (40, 1))
    t = stats.ttest_1samp(differences, 0).statistic
    np.testing.assert_allclose(p_value(differences), 2 * stats.norm.sf(abs(t)))
    np.testing.assert_allclose(p_value(differences, 0.25), 2 * stats.t.sf(abs(t) / np.sqrt(11), 39))


def test_the_table_counts_failures_escapes_text_and_is_saved(small, tmp_path):
    named = replace(small, alternatives=("A&B_1 $%", "<i>|", "C"))
    with pytest.warns(smnp.ConvergenceWarning, match="3 of 3 for mnp"):
        result = study(named, models=("mnp", "smnp"), floor=1e-4)
    table = result.table()
    assert list(table["out-of-sample"]) == ["mnp", "smnp", "p_gw", "p_corrected"]
    assert table.loc["LS", ("in-sample", "smnp")] == pytest.approx(
        result.scores["LS"][:, "smnp", "in-sample"].mean()
    )
    assert r"CLS\_A\&B\_1 \$\%" in result.to_latex()
    assert r"CLS\_\<i\>\|" in result.to_markdown()
    assert "<i>" not in result._repr_html_()
    result.save(tmp_path / "study.nc")
    assert repr(smnp.load_study(tmp_path / "study.nc")) == repr(result)


def test_grouped_splits_stop_when_each_has_converged(small):
    result = study(small, group="income", method="kfold", draws=None, max_draws=20_000, thin=20)
    assert not result.unconverged.any()
    assert result.diagnostics["draws"].max() < 20_000


def test_transforms_that_would_see_the_test_cases_are_refused(small):
    with refused("scale(price)", "test cases"):
        study(small, "scale(price)")


@pytest.mark.long
def test_a_simulation_study_covers_the_truth_and_trails_the_oracle(small):
    options = QUICK | {"warmup": 1000, "draws": 200, "thin": 10, "models": "mnp", "test_size": 0.2}
    result = smnp.simulation_study(
        small, "log(price)", beta=[0.6, -0.6, -4], sigma=4 * SIGMA, datasets=40, **options
    )
    recovery = result.recovery().loc["mnp"]
    np.testing.assert_allclose(recovery["truth"], [0.3, -0.3, -2, 0.3, 1.5])
    assert recovery["coverage"].min() > 0.75
    scores = result.table().loc["LS"]
    assert scores["in-sample", "mnp"] > scores["in-sample", "oracle"]
    assert scores["out-of-sample", "mnp"] < scores["out-of-sample", "oracle"]


def test_in_sample_there_is_no_corrected_test_and_one_split_is_tested_by_case(small):
    table = study(small, models=("mnp", "smnp"), splits=1).table()
    assert table["in-sample", "p_corrected"].isna().all()
    assert 0 < table.loc["LS", ("out-of-sample", "p_corrected")] < 1
    assert "In sample it is blank" in table.headline


@pytest.mark.long
def test_splits_that_share_a_pilot_score_as_their_own_fits_do_and_resume(
    small, tmp_path, monkeypatch
):
    def shared(**options):
        return smnp.split_study(
            small, "log(price)", "mnp", 6, until="scores", progress=False, **options
        )

    searches, start = [], Runner.start
    monkeypatch.setattr(Runner, "start", lambda *x: searches.append(x[1].lanes[-1]) or start(*x))
    result = shared()
    ((counts_in_pilot,),) = searches
    assert counts_in_pilot.sum() == len(small)
    assert not result.unconverged.any()
    assert "scores converged" in repr(result)
    own = study(small, splits=6, draws=800, thin=15, warmup=1000)
    np.testing.assert_allclose(result.scores["LS"], own.scores["LS"], atol=0.015)
    with pytest.warns(smnp.ConvergenceWarning, match="rough"):
        assert len(result.estimates) == 30
    finish = Ledger.finish

    def interrupted(*arguments):
        finish(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Ledger, "finish", interrupted)
        assert len(shared(checkpoint=tmp_path / "run", batch_size=2).diagnostics) == 2
    searches.clear()
    assert shared(checkpoint=tmp_path / "run").scores.equals(result.scores)
    assert not searches
