import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smnp_jax import ChoiceData, DataWarning
from smnp_jax.data.design.formula import parse_formula
from smnp_jax.data.design.regressors import Regressors
from tests.helpers import assert_same_data, long_table, read_long, refused, wide_table

WIDE = wide_table(12)
LONG, CLEAN = long_table(WIDE), ChoiceData.from_wide(WIDE)
NAMES = st.lists(
    st.sampled_from(["NA", "None", "a b", "x.y", "é", "Z", "bus 7"]),
    min_size=2,
    max_size=5,
    unique=True,
)
FORMULAS = st.sampled_from(
    [
        "log(price)",
        "price * feat | 0",
        "scale(price) | region + income | time",
        "price:C(region) | center(income)",
    ]
)


@given(NAMES, st.integers(0, 999), FORMULAS)
def test_wide_and_shuffled_long_tables_give_one_design(brands, seed, formula):
    wide = wide_table(25, brands, seed)
    both = ChoiceData.from_wide(wide), read_long(long_table(wide).sample(frac=1, random_state=seed))
    assert_same_data(*both)
    one, other = (Regressors.learn(parse_formula(formula), data) for data in both)
    assert one.coefficients == other.coefficients
    np.testing.assert_allclose(one.features(both[0]), other.features(both[1]), atol=1e-12)


@given(st.permutations(range(12)))
def test_the_order_of_wide_rows_only_orders_the_cases(order):
    assert_same_data(ChoiceData.from_wide(WIDE.iloc[order]), CLEAN.take(order))


@pytest.mark.parametrize("flags", [("0", "1"), (False, True), ("no", " Yes"), ("FALSE", "TRUE")])
def test_chosen_flags(flags):
    assert_same_data(read_long(LONG.assign(choice=[flags[x] for x in LONG["choice"]])), CLEAN)


def test_case_ids_as_text_or_two_columns():
    assert_same_data(read_long(LONG.assign(id=[f"trip {x}" for x in LONG["id"]])[::-1]), CLEAN)
    two = LONG.assign(id=LONG["id"] % 5)
    assert_same_data(ChoiceData.from_long(two, ["household", "id"], "alt"), CLEAN)
    with refused("more than once", "case="):
        read_long(two)


@pytest.mark.parametrize("first", [0, 1])
def test_choices_as_numbers(first):
    numbered = WIDE.assign(choice=CLEAN.choice + first)
    assert_same_data(ChoiceData.from_wide(numbered, alternatives=["a", "b", "c"]), CLEAN)
    with refused("alternatives=["):
        ChoiceData.from_wide(numbered, varying={"price": "price.{alt}"})


def test_the_base_moves_last_and_mappings_name_columns():
    columns = {brand: f"price.{brand}" for brand in "abc"}
    data = ChoiceData.from_wide(
        WIDE, varying={"cost": columns}, alternatives=["b", "c", "a"], base="B"
    )
    assert data.alternatives == ("c", "a", "b")
    np.testing.assert_array_equal(data.varying["cost"][:, 0], WIDE["price.c"])
    np.testing.assert_array_equal(np.array(data.alternatives)[data.choice], WIDE["choice"])


def test_missing_rows_and_availability_columns_agree():
    keep = (LONG["choice"] == 1) | (LONG.index % 4 > 0)
    offers = keep.to_numpy().reshape(-1, 3)
    wide = WIDE.assign(**{f"has_{brand}": offers[:, j] for j, brand in enumerate("abc")})
    for data in (
        read_long(LONG[keep]),
        read_long(LONG.assign(on=keep), available="on"),
        ChoiceData.from_wide(wide, available="has_{alt}"),
    ):
        np.testing.assert_array_equal(data.available, offers)
        assert "income" in data.individual


@pytest.mark.parametrize(
    ("read", "words"),
    [
        (lambda: ChoiceData.from_wide(WIDE, "chioce"), ["Did you mean 'choice'"]),
        (lambda: ChoiceData.from_wide(WIDE, base="bb"), ["Did you mean 'b'"]),
        (
            lambda: ChoiceData.from_wide(WIDE, varying={"p": "prices.{alt}"}),
            ["Did you mean 'price.a'"],
        ),
        (lambda: ChoiceData.from_wide(WIDE, alternatives=["a", "b"]), ["'c'", "rows"]),
        (
            lambda: ChoiceData.from_wide(WIDE.assign(choice=WIDE["choice"].mask(WIDE.index == 4))),
            ["'choice'", "row 4", "drop_missing"],
        ),
        (
            lambda: ChoiceData.from_wide(pd.DataFrame({"choice": range(10**6)})),
            ["1,000,000 alternatives", "ids"],
        ),
        (
            lambda: read_long(LONG.assign(choice=LONG["choice"] * (LONG["id"] != 7))),
            ["no choice", "case 7"],
        ),
        (
            lambda: read_long(LONG.assign(choice=LONG["choice"] | (LONG["id"] == 7))),
            ["more than one", "case 7"],
        ),
        (lambda: read_long(LONG.assign(choice=LONG["choice"] * 2)), ["1/0"]),
        (
            lambda: read_long(LONG.assign(on=1 - LONG["choice"]), available="on"),
            ["unavailable", "'on'", "cases 0, 1"],
        ),
    ],
)
def test_mistakes_are_named(read, words):
    with refused(*words):
        read()


def test_cases_are_dropped_on_request_and_counted():
    with pytest.warns(DataWarning, match="Dropped 1 of 12"):
        assert (
            read_long(
                LONG.assign(choice=LONG["choice"] * (LONG["id"] != 7)), drop_missing=True
            ).dropped
            == 1
        )


def test_a_mistyped_alternative_in_a_long_table_warns():
    with pytest.warns(DataWarning, match="'b.' only in row 4.*means 'b'"):
        read_long(LONG.assign(alt=LONG["alt"].mask(LONG.index == 4, "b.")))
