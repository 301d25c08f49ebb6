"""Times as people write them, and history terms against a plain loop over their definitions."""

import numpy as np
import pandas as pd
import pytest

import smnp_jax as smnp
from smnp_jax.analysis.unobserved import cases_for
from smnp_jax.data.design.preparation import prepare_data
from tests.helpers import fit_at, long_table, refused, wide_table

TERMS = "last() + loyalty(0.6) + gain(price, 0.5) + loss(log(price)) + first()"
DAYS = pd.Timestamp("2023-11-20") + pd.to_timedelta(9 * np.arange(10), "D")


def panel(rows=120):
    table = wide_table(rows).assign(household=np.arange(rows) // 10, week=np.arange(rows) % 10)
    for j, x in enumerate("abc"):
        table[f"stocked.{x}"] = 1 - ((table.index % 7 == j) & (table["choice"] != x))
    return table


def read(table, **options):
    usual = {"panel": "household", "time": "week", "available": "stocked.{alt}"}
    return smnp.ChoiceData.from_wide(table, **usual | options)


def by_definition(table):
    """Return the five terms, by row and product."""
    found = {}
    for _, own in table.sort_values("week").groupby("household"):
        last, loyal, first, reference, latest = *np.zeros((3, 3)), {}, {}
        for row, case in own.iterrows():
            prices = {x: case[f"price.{x}"] for x in "abc" if case[f"stocked.{x}"]}
            gain = [max(reference.get(x, 0) - prices.get(x, 9), 0) for x in "abc"]
            loss = [max(np.log(prices.get(x, 1e-9) / latest.get(x, 9)), 0) for x in "abc"]
            found[row] = last, loyal, gain, loss, first
            last = 1.0 * (np.array([*"abc"]) == case["choice"])
            loyal, first = 0.6 * loyal + 0.4 * last, first if first.any() else last
            reference |= {x: (reference.get(x, p) + p) / 2 for x, p in prices.items()}
            latest |= prices
    return {row: np.array(x) for row, x in found.items()}


def assert_terms(regressors, data, table):
    expected, offers = by_definition(table), data.available[:, None]
    found = np.stack(regressors.values(data)[-5:], axis=1)
    np.testing.assert_allclose(
        found * offers, [expected[x] for x in data.cases] * offers, atol=1e-12
    )


def test_the_terms_are_their_definitions_in_any_row_order_and_layout():
    table = panel()
    long = long_table(table.drop(columns=table.filter(like="stocked")))
    long = long[
        [table[f"stocked.{x}"][i] == 1 for i, x in zip(long["id"], long["alt"], strict=True)]
    ]
    for data in (
        read(table.sample(frac=1, random_state=0)),
        read(table, time="rows"),
        smnp.ChoiceData.from_long(long[::-1], "id", "alt", panel="household", time="week"),
        smnp.ChoiceData.from_long(long, "id", "alt", panel="household", time="rows"),
    ):
        data, regressors, *_ = prepare_data(data, TERMS)
        assert len(data) == 108
        assert_terms(regressors, data, table)


@pytest.mark.parametrize("time", ["week", "rows"])
def test_new_data_go_on_from_a_saved_fit_and_a_stranger_starts_afresh(time, tmp_path):
    table = panel()
    early = (table["week"] < np.where(table["household"] == 0, 1, 6)) & (table["household"] < 10)
    fit_at(read(table[early], time=time), TERMS, np.ones(7)).save(tmp_path / "fit.nc")
    fit = smnp.load(tmp_path / "fit.nc")
    for new in table[~early], table[early], read(table[~early], time=time):
        assert_terms(fit._regressors, cases_for(fit, new, False), table)
    assert "strangers'" in fit.predict(table[~early]).headline
    pd.testing.assert_frame_equal(
        fit.predict(table[early]).loc[fit.data.cases], fit.predict(), check_frame_type=False
    )
    upcoming = table[table["week"] == 6][1:].drop(columns=["choice", "week"])[:8]
    assert_terms(fit._regressors, cases_for(fit, upcoming, False), table)
    with pytest.warns(smnp.DataWarning, match="2 of 65 cases are first purchases"):
        fit.score(table[~early].iloc[:69])


def test_no_later_choice_or_price_reaches_an_earlier_term():
    table = panel()
    other = table.assign(choice=table["choice"].where(table["week"] < 5, "a"), **{"stocked.a": 1})
    other.loc[other["week"] > 5, "price.b"] = 7
    one, two = (prepare_data(read(x.assign(**{"stocked.a": 1})), TERMS) for x in (table, other))
    early = one.data.time <= 5
    np.testing.assert_array_equal(*(x.design.features[:, early] for x in (one, two)))
    assert (one.design.features[:, ~early] != two.design.features[:, ~early]).any()


def test_cases_at_one_time_share_a_history_and_enter_it_as_their_mean():
    table = panel().assign(**{f"stocked.{x}": 1 for x in "abc"})
    table.loc[:3, ["week", "choice"]] = [[0, "c"], [1, "a"], [1, "b"], [2, "a"]]
    data, regressors, *_ = prepare_data(read(table), "last()")
    np.testing.assert_array_equal(
        regressors.values(data)[0][1:4], [[0, 0, 1], [0, 0, 1], [0.5, 0.5, 0]]
    )


@pytest.mark.parametrize(
    "written",
    [
        DAYS,
        DAYS.date,
        DAYS.tz_localize("Europe/Paris"),
        *(
            DAYS.strftime(x)
            for x in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y %H:%M", "%Y%m%d")
        ),
        *(DAYS.strftime(x) for x in ("%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%G-W%V", "%Y/%m/%d")),
        [f"week {x}" for x in range(5, 15)],
        pd.period_range("2022-09", periods=10, freq="M").strftime("%b %Y"),
        pd.period_range("2022-09", periods=10, freq="Q").astype(str),
    ],
    ids=lambda x: str(x[0]),
)
def test_dates_are_read_as_people_write_them(written, tmp_path):
    table = panel()
    table["week"] = pd.Index(written).take(table["week"])
    table.to_csv(path := tmp_path / "panel.csv", index=False)
    for source in table, path:
        assert (np.diff(read(source).time.reshape(-1, 10)) > 0).all()


def test_what_cannot_be_a_history_is_refused():
    table = panel()
    unclear = table.assign(week=[f"0{1 + x % 2}/0{1 + x // 2}/2024" for x in table["week"]])
    with refused("day or the month", "time_format"):
        read(unclear)
    assert (np.diff(read(unclear, time_format="%d/%m/%Y").time[:10]) > 0).all()
    with refused("row 3", "is missing"):
        read(table.assign(week=table["week"].where(table.index != 3)))
    with refused("sorted by what was chosen"):
        read(table.sort_values(["household", "choice"]), time="rows")
    with refused("panel="):
        read(table, panel=None)
    with refused("time="):
        prepare_data(read(table, time=None), "last()")
    for formula, words in {
        "loyalty(1)": "below 1",
        "last(0.5)": "wrong arguments",
        "gain()": "wrong arguments",
        "gain(last())": "plain expression",
    }.items():
        with refused(words):
            prepare_data(read(table), formula)
    with refused("held-out choice"):
        smnp.split_study(read(table), "last()", "logit", group="region")
    with refused("changes within household"):
        prepare_data(read(table), "price", random="1", demographics="income")
    with refused("random= or classes="):
        prepare_data(read(table), "price", demographics="household")


def test_simulate_draws_each_purchase_given_the_last():
    table = wide_table(6000).assign(household=np.arange(6000) // 12)
    data = smnp.ChoiceData.from_wide(table, panel="household", time="rows")
    choice = smnp.simulate(data, "last() | 0", beta=[2], model="logit").choice.reshape(-1, 12)
    assert (np.diff(choice) == 0).mean() == pytest.approx(np.exp(2) / (np.exp(2) + 2), abs=0.02)


@pytest.mark.parametrize(
    ("times", "form"),
    [
        (["11.2023", "12.2023", "01.2024"], "%m.%Y"),
        (["2023.9", "2023.10", "2023.11"], "%Y.%m"),
        ([12302023, 1022024, 1152024], "%m%d%Y"),
        (["23-12-30", "24-01-02", "24-01-15"], "%y-%m-%d"),
    ],
)
def test_times_that_could_be_put_in_the_wrong_order_need_their_format(times, form):
    table = panel()[:3].assign(household=1, week=times)
    with refused("time_format="):
        read(table, time="week")
    days = np.diff(read(table, time="week", time_format=form).time) / 86400
    assert ((days > 0) & (days < 32)).all()
    with refused("9999-12-31"):
        read(table.assign(week=["2024-01-02", "2024-01-03", "9999-12-31"]), time="week")


def test_new_data_that_would_spoil_the_fitted_histories_are_doubted():
    table = panel()
    early, later = table[table["week"] < 6], table[table["week"] >= 6]
    fit = fit_at(read(early, time="week"), TERMS, np.ones(7))
    with pytest.warns(smnp.DataWarning, match="start again"):
        fit.predict(later.assign(week=later["week"] - 6))
    with pytest.warns(smnp.DataWarning, match="taken for a stranger"):
        fit.predict(later.assign(household=later["household"].map("{:04}".format)))
    with pytest.warns(smnp.DataWarning, match="begin with the fitted purchases"):
        fit_at(read(early, time="rows"), TERMS, np.ones(7)).predict(table)
