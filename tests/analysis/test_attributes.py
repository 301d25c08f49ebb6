"""Importance and willingness to pay, where an attribute is several columns or has a long name."""

import io

import numpy as np
import pandas as pd
import pytest

import smnp_jax as smnp
from tests.helpers import BRANDS, fit_at, refused, rich_fit, run_command

MAKERS = ["canon", "sony", "nikon"]


@pytest.fixture(scope="module")
def cameras():
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {"task": np.arange(600) // 3, "chosen": np.resize([1, 0, 0, 0, 0, 1], 600)}
    )
    table["brand"], table["price"] = random.choice(MAKERS, 600), random.integers(1, 4, 600)
    table[MAKERS] = pd.get_dummies(table["brand"], dtype=int)[MAKERS]
    table[["zoom", "video"]] = random.integers(0, 2, (600, 2))
    table.loc[table["task"] % 5 == 0, "chosen"] = 0
    return smnp.ChoiceData.from_long(table, "task", None, "chosen", outside="none")


def test_dummies_are_one_attribute_however_they_are_coded(cameras):
    rest, spans = " + zoom + video + price | 0", np.array([2, 1, 0.5, 0.4])
    for terms, beta in (
        ("canon + sony + nikon", [3, 3.4, 3.1]),
        ("sony + nikon", [3, 0.4, 0.1]),
        ("brand", [3, 0.1, 0.4]),
    ):
        found = fit_at(cameras, terms + rest, [*beta, 1, 0.5, -1], errors="iid").importance()
        np.testing.assert_allclose(found["mean"], spans / spans.sum(), err_msg=terms)
    fit = fit_at(cameras, "canon + sony + nikon" + rest, [3, 3.4, 3.1, 1, 0.5, -1], errors="iid")
    found = fit.importance(attributes={"make": MAKERS, "extras": ["zoom", "video"]})["mean"]
    assert found.to_dict() == pytest.approx(
        {"price": 2 / 3.9, "extras": 1.5 / 3.9, "make": 0.4 / 3.9}
    )
    assert "only the differences" in fit.willingness_to_pay("sony").headline
    with refused("'zoom' is listed twice"):
        fit.importance(attributes={"a": ["zoom"], "b": ["zoom", "video"]})


def test_willingness_to_pay_takes_the_summarys_names(cameras, tmp_path, capsys):
    fit = fit_at(cameras, "brand + zoom:video + price | 0", [3, 0.1, 0.4, 0.6, -2], errors="iid")
    for name, expected in {"brand[T.sony]": 0.2, "zoom:video": 0.3, "purchase": 1.5}.items():
        np.testing.assert_allclose(fit.willingness_to_pay(name)["mean"], expected)
    rich = rich_fit("mnp", spread=0)
    one = rich.willingness_to_pay(f"intercept[{BRANDS[1]}]")["mean"]
    assert one.squeeze() == rich.willingness_to_pay("intercept")["mean"].loc[BRANDS[1]].item()
    for name in "intercept", f"intercept[{BRANDS[1]}]":
        assert "at a value of zero for" in rich.willingness_to_pay(name).headline
    fit.save(path := tmp_path / "fit.nc")
    printed = pd.read_csv(
        io.StringIO(run_command(capsys, "wtp", path, "brand", "--format", "csv").out)
    )
    np.testing.assert_allclose(printed.groupby("change")["mean"].mean(), [0.05, 0.2])
    with refused("Did you mean 'brand[T.sony]'"):
        fit.willingness_to_pay("brand[sony]")


def test_products_that_cannot_be_are_doubted(cameras):
    fit = fit_at(cameras, "canon + sony + nikon + price | 0", [3, 3.4, 3.1, -1], errors="iid")
    market = pd.DataFrame({"product": [*"AB"], "canon": [1, 0], "sony": [0, 1], "price": 2})
    market["nikon"] = 0
    for words, ask in {
        "more than one of .* as A has": lambda: fit.predict(market.assign(sony=1)),
        "none of .* as B has": lambda: fit.predict(market.assign(sony=0)),
        "as B has": lambda: fit.scenario({"nikon": {"B": 1}}, data=market),
        "is ignored": lambda: fit.predict(market.assign(product=["A", "none"])),
        "far outside": lambda: fit.elasticities("price", {"price": {"A": 30}}, data=market),
    }.items():
        with pytest.warns(smnp.DataWarning, match=words):
            ask()
    with refused("column 'product'"):
        fit.predict(market.rename(columns={"product": "name"}))


def test_answers_of_0_and_1_are_not_two_products_beside_a_no():
    with refused("outside='0'"):
        smnp.ChoiceData.from_wide({"buy": [0, 1, 1], "price": [1, 2, 3]}, "buy", outside="no")
