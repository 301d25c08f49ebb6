"""Tables as people collect them. Each must read as its clean twin, or say what is unclear."""

import gzip

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smnp_jax import ChoiceData, DataWarning
from smnp_jax.data.choices.conform import conform
from smnp_jax.data.design.preparation import prepare_data
from tests.helpers import assert_same_data, long_table, read_long, refused, wide_table

pytestmark = pytest.mark.filterwarnings("error::smnp_jax.DataWarning")
W = ChoiceData.from_wide
WIDE = wide_table(60)
LONG, CLEAN, CODES = long_table(WIDE), W(WIDE), {1: "a", 2: "b", 3: "c"}
CODED = WIDE.assign(choice=CLEAN.choice + 1)
PRICES = ["price.a", "price.b", "price.c"]


def coefficients(data, formula):
    return [x for x in prepare_data(data, formula).regressors.coefficients if "intercept" not in x]


DRESSES = {
    "plain": lambda x: f"{x:.2f}",
    "comma": lambda x: f"{x:,.2f}".translate(str.maketrans(",.", ".,")),
    "dollars": lambda x: f"${x:,.2f}",
    "euros": lambda x: f"{x:,.2f} €".replace(",", "\u00a0").replace(".", ","),
    "code": lambda x: f"CHF {x:,.2f}".replace(",", "'"),
    "word": lambda x: f"{x:.2f} dollars",
    "złoty": lambda x: f"{x:.2f} zł".replace(".", ","),
    "per cent": lambda x: f"{100 * x:.0f} %",
}
SOURCES = {
    "pandas": lambda table, path: table,
    "polars": lambda table, path: pl.from_pandas(table),
    "csv": lambda table, path: table.to_csv(path, index=False) or path,
    "xlsx": lambda table, path: table.to_excel(path, index=False, engine="openpyxl") or path,
    "parquet": lambda table, path: table.to_parquet(path) or path,
    "dta": lambda table, path: table.to_stata(path, write_index=False, version=118) or path,
    "sav": lambda table, path: pyreadstat.write_sav(table, str(path)) or path,
}


@given(
    st.sampled_from(list(DRESSES)),
    st.sampled_from(list(SOURCES)),
    st.sampled_from(["names", "codes", "one-hot", "long", "unlabelled"]),
    st.sampled_from([1, 1000]),
)
def test_one_table_written_in_many_ways_reads_the_same(
    tmp_path_factory, dress, source, layout, scale
):
    wide, options = WIDE.assign(**{x: WIDE[x] * scale for x in PRICES}), {}
    table = wide.assign(**{x: wide[x].map(DRESSES[dress]) for x in PRICES})
    if layout == "codes":
        table, options = table.assign(choice=3 - CLEAN.choice), {"codes": {3: "a", 2: "b", 1: "c"}}
    if layout == "one-hot":
        flags = pd.get_dummies(table.pop("choice"), "best", dtype=int)
        table, options = table.join(flags), {"choice": "best_{alt}"}
    is_long = layout in ("long", "unlabelled")
    table = (long_table(table) if is_long else table).rename(columns=lambda x: x.replace(".", "_"))
    saved = SOURCES[source](table, tmp_path_factory.mktemp("tables") / f"table.{source}")
    if layout == "unlabelled":
        data = ChoiceData.from_long(saved, "id", None)
        assert data.alternatives == ("1", "2", "3")
    else:
        data = read_long(saved) if is_long else W(saved, **options)
    np.testing.assert_array_equal(data.choice, CLEAN.choice)
    np.testing.assert_allclose(data.varying["price"], wide[PRICES], 1e-12)


def test_numbers_never_become_dummies_without_a_word():
    def priced(values):
        return W(
            WIDE.assign(**{x: np.resize(np.roll(values, i), 60) for i, x in enumerate(PRICES)})
        )

    with refused("'1,250'", "decimal="):
        prepare_data(priced(["1,250", "2,500", "3,125"]), "price")
    with pytest.warns(DataWarning, match="separates thousands"):
        priced(["1.250", "48.687", "950"])
    with refused("one unit"):
        prepare_data(priced(["$1.25", "99¢", "$2"]), "price")
    with pytest.warns(DataWarning, match="oz.*its own coefficient"):
        prepare_data(priced(["12 oz", "16 oz", "20 oz"]), "price")


def test_new_data_take_the_decimal_mark_that_was_given():
    text = WIDE.assign(**dict.fromkeys(PRICES, "1.245"))
    fitted = W(text.assign(**{"price.a": "999"}), decimal=",")
    assert conform(text, fitted, False).varying["price"][0, 0] == 1245


def test_labels_that_look_like_money_stay_labels():
    assert set(W(wide_table(9, ("$5", "$10", "$20"))).alternatives) == {"$5", "$10", "$20"}


@pytest.mark.parametrize(
    "options",
    [{"codes": CODES, "alternatives": ["b", "a", "c"]}, {"alternatives": {"b": 2, "a": 1, "c": 3}}],
)
def test_codes_mean_the_same_in_any_order(options):
    data = W(CODED, **options)
    assert data.alternatives == ("b", "a", "c")
    np.testing.assert_array_equal(np.array(data.alternatives)[data.choice], WIDE["choice"])
    np.testing.assert_array_equal(conform(CODED[:2], data, True).choice, data.choice[:2])


def test_numbers_without_codes_are_shown_and_doubted():
    assert "1 = a, 2 = b" in repr(W(CODED, alternatives=list("abc")))
    with pytest.warns(DataWarning, match="1 as b.*codes="):
        W(CODED, alternatives=list("bac"))
    unanswered = CODED.assign(choice=CODED["choice"].mask(CODED.index == 4, 0))
    with refused("code 0 in row 4", "codes="):
        W(unanswered, alternatives=list("abc"), drop_missing=True)
    with pytest.warns(DataWarning, match="Dropped 1 of 60"):
        assert len(W(unanswered, codes=CODES | {0: None}, drop_missing=True)) == 59


def test_flags_of_availability_and_prices_paid_are_noticed():
    flags = {
        f"av.{x}": ((WIDE["choice"] == x) | (WIDE.index % 3 != j)).astype(int)
        for j, x in enumerate("abc")
    }
    with pytest.warns(DataWarning, match=r"available='av.\{alt\}'"):
        W(WIDE.assign(**flags))
    paid = WIDE.rename(columns=lambda x: x.replace("price.", "p."))
    paid["price"] = CLEAN.varying["price"][np.arange(60), CLEAN.choice]
    with refused("'price' holds the chosen", "Use 'p'"):
        prepare_data(W(paid), "0 | price")
    with refused("price paid"):
        conform(W(paid), W(paid, varying={"price": "p.{alt}"}), False)


@pytest.mark.parametrize("rows", ["zeros", "blanks", "absent"])
def test_the_outside_option_is_the_same_however_its_rows_are_kept(rows):
    wide = WIDE.drop(columns=["price.c", "feat.c", "time.c"]).replace({"choice": {"c": "none"}})
    long, none = LONG.replace({"alt": {"c": "none"}}), LONG["alt"] == "c"
    long.loc[none, ["price", "feat", "time", "income"]] = 0 if rows == "zeros" else np.nan
    long = long[~none] if rows == "absent" else long
    one, other = (
        prepare_data(x, "log(price) | income | time")
        for x in (W(wide, outside="none"), read_long(long, outside="none"))
    )
    assert one.regressors.coefficients[-2:] == ["time[a]", "time[b]"]
    np.testing.assert_allclose(one.design.features[1:3], np.log(WIDE[PRICES[:2]]).T)
    np.testing.assert_array_equal(one.design.features, other.design.features)
    np.testing.assert_array_equal(one.design.choice, other.design.choice)
    assert coefficients(other.data, "log(price) | 0") == ["purchase", "log(price)"]
    with refused("outside='none'"):
        W(wide, varying={"price": "price.{alt}"})


def test_an_attribute_that_only_some_have():
    blank = LONG.assign(time=LONG["time"].mask(LONG["alt"] == "c"))
    for data in (W(WIDE.drop(columns="time.c")), read_long(blank)):
        assert coefficients(data, "price | 1 | log(time)") == [
            "price",
            "log(time)[a]",
            "log(time)[b]",
        ]
        with pytest.warns(DataWarning, match="no 'time' for 'c'"):
            prepare_data(data, "time")


def test_counts_in_either_layout():
    units = np.random.default_rng(0).integers(0, 4, (60, 3)) + np.array([1, 0, 0])
    wide = W(WIDE.assign(**{f"n.{x}": units[:, j] for j, x in enumerate("abc")}), counts="n.{alt}")
    long = ChoiceData.from_long(
        LONG.drop(columns="choice").assign(n=units.ravel()), "id", "alt", counts="n"
    )
    assert_same_data(wide, long)
    np.testing.assert_array_equal(long.describe()["chosen"], units.sum(axis=0))
    assert conform(LONG.drop(columns="choice"), long, False).counts is None
    sized = conform(LONG.assign(n=units.ravel()), long, False)
    np.testing.assert_array_equal(sized.counts, units.sum(axis=1))


@pytest.mark.parametrize("option", ["weights", "counts"])
@pytest.mark.parametrize(
    ("value", "words"), [(-1, "negative in row 4"), (np.nan, "missing"), (None, "zero throughout")]
)
def test_bad_weights_are_refused_by_row(option, value, words):
    column = np.zeros(60) if value is None else np.where(np.arange(60) == 4, value, 1.0)
    with refused("'n'", words, "row"):
        W(WIDE.assign(n=column), **{option: "n"})


def test_a_subset_counts_what_it_drops_and_applies_to_new_data():
    for read, table in ((W, WIDE), (read_long, LONG)):
        with pytest.warns(DataWarning, match="Dropped 20 of 60.*'c'"):
            data = read(table, subset=["a", "b"])
        assert (data.alternatives, data.dropped) == (("a", "b"), 20)
        assert conform(table, data, False).varying["price"].shape == (60, 2)


def test_levels():
    table = LONG.assign(warranty=np.random.default_rng(0).choice(["none", "1", "2"], 180))
    found = coefficients(read_long(table, reference={"warranty": "none"}), "C(warranty)")
    assert found == ["C(warranty)[T.1]", "C(warranty)[T.2]"]
    with refused("C(warranty)"):
        prepare_data(read_long(table), "warranty")
    with refused("level of 'warranty'"):
        read_long(table, reference={"warranty": 3})
    shouted = LONG.assign(region=LONG["region"].mask(LONG.index == 0, LONG["region"].str.upper()))
    assert_same_data(read_long(shouted), CLEAN, ["region"])


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels_give_names_and_stored_numbers_give_numbers(tmp_path, suffix):
    table = LONG.assign(
        alt=LONG["alt"].map({"a": 1, "b": 2, "c": 3}), kids=LONG["id"] % 4, job=LONG["id"] % 3
    )
    named = {
        "alt": CODES,
        "choice": {0: "Passed over", 1: "Chosen"},
        "kids": {0: "none", 3: "3 or more"},
    }
    named["job"] = {0: "clerk", 1: "other", 2: "other"}
    if suffix == "dta":
        table.to_stata(tmp_path / "t.dta", value_labels=named, write_index=False)
    else:
        pyreadstat.write_sav(table, str(tmp_path / "t.sav"), variable_value_labels=named)
    assert_same_data(data := read_long(tmp_path / f"t.{suffix}"), CLEAN)
    assert coefficients(data, "price | kids + I(job)") == [
        "price",
        "kids[a]",
        "kids[b]",
        "I(job)[a]",
        "I(job)[b]",
    ]
    assert "C(kids)[T.3 or more][a]" in coefficients(data, "price | C(kids)")
    assert "job[T.other (2)][a]" in coefficients(data, "price | job")


def test_more_header_rows(tmp_path):
    def saved(*extra):
        header, *rows = WIDE.to_csv(index=False).splitlines()
        lines = [",".join([cell] * WIDE.shape[1]) for cell in extra]
        (tmp_path / "t.csv").write_text("\n".join([header, *lines, *rows]))
        return tmp_path / "t.csv"

    assert_same_data(W(saved("A question?", '"{""ImportId"":""QID1""}"')), CLEAN)
    with refused("row 2", "header_rows=2"):
        W(saved("A question?"))
    assert_same_data(W(saved("A question?"), header_rows=2), CLEAN)


def test_a_prefix_a_slip_and_a_foreign_file(tmp_path):
    table = CODED.rename(columns={x: f"price{j + 1}" for j, x in enumerate(PRICES)})
    data = W(
        table.assign(choice=[f"choice{x}" for x in CODED["choice"]]),
        varying={"price": "price{alt}"},
    )
    np.testing.assert_array_equal(data.varying["price"], CLEAN.varying["price"])
    with pytest.warns(DataWarning, match="only in row 0"):
        read_long(LONG.assign(alt=LONG["alt"].mask(LONG.index == 0, "a second line")))
    (tmp_path / "t.RData").write_bytes(gzip.compress(b"RDX3\nX\n"))
    with refused("RData", "write.csv"):
        W(tmp_path / "t.RData")
