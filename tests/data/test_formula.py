import warnings

import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax import ChoiceData, DataWarning
from smnp_jax.data.design.preparation import prepare_data
from tests.helpers import FORMULA, refused, wide_table

TABLE = wide_table(60)


def prepare(formula, table=TABLE, **options):
    return prepare_data(ChoiceData.from_wide(table), formula, **options)


def spoiled(column, value, row=3):
    return TABLE.assign(**{column: TABLE[column].astype(object).mask(TABLE.index == row, value)})


def test_the_three_parts_give_the_utilities_that_they_say(x64):
    _, regressors, design, _ = prepare(FORMULA)
    beta = dict(zip(regressors.coefficients, np.arange(1.0, 12), strict=True))
    assert list(beta)[:3] == ["intercept[a]", "intercept[b]", "log(price)"]

    def utility(x):
        value = beta["log(price)"] * np.log(TABLE[f"price.{x}"]) + beta["feat"] * TABLE[f"feat.{x}"]
        value += beta[f"time[{x}]"] * TABLE[f"time.{x}"] + beta.get(f"intercept[{x}]", 0)
        value += beta.get(f"region[T.south][{x}]", 0) * (TABLE["region"] == "south")
        return value + beta.get(f"income[{x}]", 0) * TABLE["income"]

    np.testing.assert_allclose(
        design.mean(np.arange(1.0, 12)), [utility(x) - utility("c") for x in "ab"]
    )


@pytest.mark.parametrize(
    ("formula", "labels"),
    [
        ("choice ~ price | 0", ["price"]),
        ("I(price^2) + I(price / income) | 0", ["I(price ^ 2)", "I(price / income)"]),
        ("price:region | 0", ["price:region[T.north]", "price:region[T.south]"]),
        ("price * region - 1", None),
        ("price:I(region == 'north') | 0", ["price:I(region == 'north')"]),
        (
            "price:log(`net income`) + price:sqrt(net.income) | 0",
            ["price:log(`net income`)", "price:sqrt(net.income)"],
        ),
    ],
)
def test_labels(formula, labels):
    table = TABLE.assign(**{"net income": TABLE["income"], "net.income": TABLE["income"]})
    if labels is None:
        with refused("region", "after the first bar"):
            prepare(formula, table)
    else:
        assert prepare(formula, table).regressors.coefficients == labels


@pytest.mark.parametrize(
    "code",
    [
        "I(__import__('os').getcwd())",
        "open('x')",
        "I(price.sum())",
        "I([x for x in price])",
        "I(price[0])",
        "{(lambda: 1)()}",
    ],
)
def test_a_formula_cannot_run_code(code):
    with refused("not allowed"):
        prepare(code)


@pytest.mark.parametrize(
    ("formula", "table", "words"),
    [
        ("price", spoiled("price.b", np.nan), ["'price.b'", "row 3", "drop_missing"]),
        ("price", spoiled("price.b", np.inf), ["'price.b'", "infinite"]),
        ("price | region", spoiled("region", None), ["'region'", "row 3"]),
        (
            "log(price)",
            spoiled("price.b", 0),
            ["'price.b' (variable 'price') is 0", "row 3", "log1p"],
        ),
        ("price", spoiled("price.b", "1.2O"), ["'price.b'", "'1.2O'", "row 3"]),
        ("log(prise)", TABLE, ["Did you mean 'price'"]),
        ("price + I(2 * price)", TABLE, ["collinear", "'price', 'I(2 * price)'"]),
        ("price | one", TABLE.assign(one=0.1), ["one[a]", "collinear"]),
        ("log(price) + income", TABLE, ['"log(price) | income"']),
        ("price | feat", TABLE, ["'feat'", "differs between alternatives"]),
        ("price^2", TABLE, ["I(price**2)"]),
        ("price - feat", TABLE, ["arithmetic"]),
        ("unit price", TABLE, ["backticks"]),
        ("price | a | b | c", TABLE, ["three"]),
        ("price | C(household)", wide_table(2000), ["C(household)", "limit is 500"]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_are_caught_before_sampling(formula, table, words):
    with refused(*words):
        prepare(formula, table)


def test_only_the_variables_in_use_drop_cases():
    assert len(prepare("price", spoiled("income", None)).data) == 60
    with pytest.warns(DataWarning, match="Dropped 1 of 60"):
        assert (
            prepare("price | income", spoiled("income", None), drop_missing=True).data.dropped == 1
        )


def test_what_only_the_prior_decides_is_a_warning():
    with pytest.warns(DataWarning, match="'b' is never chosen"):
        prepare_data(
            ChoiceData.from_wide(TABLE[TABLE["choice"] != "b"], varying={"price": "price.{alt}"}),
            "price",
        )
    cheapest = TABLE[[f"price.{x}" for x in "abc"]].idxmin(axis=1).str[-1]
    with pytest.warns(DataWarning, match="separation.*'price'"):
        prepare("price", TABLE.assign(choice=cheapest))
    with pytest.warns(DataWarning, match="No variable.*varies"):
        smnp.prepare(ChoiceData.from_wide(TABLE), "0 | income")
    with warnings.catch_warnings(action="error", category=DataWarning):
        smnp.prepare(ChoiceData.from_wide(TABLE), "1", errors="iid")


@pytest.mark.filterwarnings("error")
def test_sound_data_raise_no_warning():
    assert len(prepare(FORMULA + " ", TABLE.assign(income=TABLE["income"] + 1e7)).data) == 60
