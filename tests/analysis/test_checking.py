"""`check` must show a planted miss, and must not cry wolf."""

import numpy as np
import pandas as pd
import pytest

import smnp_jax as smnp
from smnp_jax.inference.captions import HeadedTable
from tests.helpers import fit_at, run_command
from tests.invariances.posteriors import at_a_point


def shoppers(seed, rows=3000, kink=0, spread=0, skew=0):
    random = np.random.default_rng(seed)
    who = np.arange(rows) // 30
    prices = random.lognormal(0, 0.3, (rows, 3)).round(2)
    utilities = -2 * np.log(prices) - kink * np.maximum(prices - 1.3, 0)
    utilities += random.normal(0, 0.5**0.5, (rows, 3)) * (1 - 0.6 * bool(skew))
    utilities[:, 0] += spread * random.normal(size=rows)[who]
    utilities[:, 0] += skew * (np.abs(random.normal(size=rows)) - 0.7)
    table = pd.DataFrame(prices, columns=["price.a", "price.b", "price.c"])
    return table.assign(choice=np.array([*"abc"])[utilities.argmax(axis=1)], id=who)


@pytest.mark.parametrize("spread", [0, 1.5], ids=["independent", "households"])
def test_a_right_model_has_the_stated_coverage_and_seldom_a_miss(spread):
    data = smnp.ChoiceData.from_wide(shoppers(0), panel="id" if spread else None)
    own = {"random": "1", "covariance": np.diag([spread**2, 1e-8])} if spread else {}
    fit = fit_at(data, "log(price)", [0, 0, -2], **own)
    tables = [fit.check(data=shoppers(seed, spread=spread)) for seed in range(1, 31)]
    every = pd.concat(tables)
    assert 0.91 < every["observed"].between(every["lower"], every["upper"]).mean() < 0.985
    assert sum(x["miss"].any() for x in tables) <= 4


def test_a_kink_is_shown_where_it_lies(tmp_path, capsys):
    fit = fit_at(
        smnp.ChoiceData.from_wide(table := shoppers(0, 10_000, kink=3)), "log(price)", [0, 0, -2]
    )
    found = fit.check("price", bins=[0.8, 1.3])
    dear = found.loc["a"].iloc[-1]
    assert dear["observed"] == (table["choice"] == "a")[table["price.a"] > 1.3].mean()
    assert dear["predicted"] == pytest.approx(
        fit.predict()["a"][table["price.a"] > 1.3].mean(), 0.01
    )
    assert dear["miss"]
    assert "misses" in found.headline
    assert "a miss" in [x.get_text() for x in smnp.plots.check(fit).get_legend().get_texts()]
    fit.save(path := tmp_path / "fit.nc")
    assert "< 0.0001" in run_command(capsys, "check", path, "--bins", "0.8,1.3").out


def test_counts_are_their_repeated_rows():
    table = shoppers(0, 600).assign(n=np.resize([1, 2, 5], 600))
    readings = (
        smnp.ChoiceData.from_wide(table, counts="n"),
        smnp.ChoiceData.from_wide(table.loc[table.index.repeat(table["n"])].reset_index(drop=True)),
    )
    pd.testing.assert_frame_equal(
        *(at_a_point(x, "price", "logit").check() for x in readings), atol=1e-5
    )


@pytest.mark.long
@pytest.mark.parametrize("planted", [{"skew": 2}, {"kink": 2}, {}], ids=["skew", "kink", "neither"])
def test_a_fitted_symmetric_model_misses_only_what_was_planted(planted):
    data = smnp.ChoiceData.from_wide(shoppers(0, 30_000, **planted))
    options = {"prior": smnp.ExchangeablePrior(), "progress": False}
    assert smnp.fit(data, "log(price)", "mnp", **options).check()["miss"].any() == bool(planted)
    if "skew" in planted:
        assert not smnp.fit(data, "log(price)", **options).check()["miss"].any()


def test_a_p_value_that_underflows_prints_as_a_bound():
    table = HeadedTable.of(pd.DataFrame({"p_gw": [0.0, 3e-9, 0.02, np.nan]}), "")
    assert repr(table).count("< 0.0001") == 2
    assert "0.0200" in repr(table)


def test_a_few_large_households_raise_no_false_alarm():
    def uneven(seed):
        random, table = np.random.default_rng([seed, 1]), shoppers(seed, 2000)
        who = np.where(table.index < 900, table.index // 150, table.index // 12)
        utilities = -2 * np.log(table.filter(like="price").to_numpy()) + [-2, 0, 0]
        utilities += random.normal(0, 0.5**0.5, utilities.shape)
        utilities[:, 0] += random.normal(0, 1.5, 200)[who]
        return table.assign(choice=np.array([*"abc"])[utilities.argmax(axis=1)], id=who)

    own = {"random": "1", "covariance": np.diag([1.5**2, 1e-8])}
    fit = fit_at(smnp.ChoiceData.from_wide(uneven(0), panel="id"), "log(price)", [-2, 0, -2], **own)
    assert sum(fit.check(data=uneven(seed))["miss"].any() for seed in range(1, 61)) <= 5
