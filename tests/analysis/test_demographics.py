"""Strangers' shares under demographics, against households that are drawn in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import smnp_jax as smnp
from tests.helpers import refused, wide_table
from tests.invariances.posteriors import at_a_point

SHOPPERS, PRICES = 400_000, np.array([0.8, 1.3, 1.0])
MARKET = {f"price.{x}": [p] for x, p in zip("abc", PRICES, strict=True)}
TABLE = wide_table(200).assign(
    income=lambda x: np.random.default_rng(0).normal(50, 15, 40)[x["household"]],
    household=lambda x: x["household"].map("h{:02}".format),
)
KINDS = {
    "normal": {"random": "1 + price"},
    "lognormal": {"random": {"1": "normal", "price": "-lognormal"}},
    "money": {"random": "1 + price", "money": "price"},
    "classes": {"classes": 2},
}


def coefficients(fit, incomes, random):
    draw, gaps = fit.posterior.isel(chain=0, draw=0), incomes[:, None] - TABLE["income"].mean()
    if "class" in draw.dims:
        odds = np.log(draw["class_share"].to_numpy()) + gaps * draw["class_odds"].to_numpy()[:, 0]
        return draw["class_beta"].to_numpy()[
            1 * (random.random(len(gaps)) < special.softmax(odds, 1)[:, 1])
        ]
    beta, covariance = draw["beta"].to_numpy(), fit._draws.households.covariance[0, 0]
    effects = (
        random.multivariate_normal([0, 0, 0], covariance, len(gaps))
        + gaps * draw["shift"].to_numpy()[:, 0]
    )
    own, tastes = beta + effects, fit._settings.specification.tastes
    if any(tastes.signs):
        ratios = np.exp(effects[:, 2] - covariance[2, 2] / 2)
        own[:, 2] = beta[2] * ratios
        own[:, :2] *= ratios[:, None] if tastes.money else 1
    return own


@pytest.mark.parametrize("model", ["logit", "mnp"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_strangers_shares_and_slopes_follow_any_demographics_that_are_given(kind, model):
    data, random = smnp.ChoiceData.from_wide(TABLE, panel="household"), np.random.default_rng(0)
    errors = {"errors": "iid"} if model == "mnp" else {}
    fit = at_a_point(data, "price", model, demographics="income", **errors, **KINDS[kind])
    fit._draws.shifts.values[...] *= 3
    noise = (
        random.normal(0, 0.5**0.5, (SHOPPERS, 3)) if errors else random.gumbel(size=(SHOPPERS, 3))
    )
    unknown = random.normal(TABLE["income"].mean(), TABLE["income"].std(ddof=0), SHOPPERS)
    for given, incomes in ({"income": [85]}, np.full(SHOPPERS, 85.0)), ({}, unknown):
        own = coefficients(fit, incomes, random)

        def shares(factor, own=own):
            means = np.pad(own[:, :2], ((0, 0), (0, 1))) + own[:, 2:] * PRICES * [factor, 1, 1]
            return np.bincount((means + noise).argmax(axis=1), minlength=3) / SHOPPERS

        np.testing.assert_allclose(
            fit.predict(MARKET | given, points=1021).iloc[0], shares(1), atol=0.004
        )
        slopes = fit.marginal_effects("price", data=MARKET | given, points=1021)["mean"]["a"]
        np.testing.assert_allclose(slopes, (shares(1.1) - shares(0.9)) / 0.16, atol=0.012)
    assert "taken as normal" in fit.predict(MARKET).headline
    with refused("moves tastes"):
        fit.elasticities("income")


@pytest.mark.long
def test_shifts_are_recovered_in_the_variables_own_units_and_the_fit_is_saved(tmp_path):
    random, table = (
        np.random.default_rng(0),
        wide_table(6000).assign(household=np.arange(6000) // 15),
    )
    people = pd.DataFrame(
        {"income": random.normal(50, 15, 400), "region": random.choice(["north", "south"], 400)}
    )
    slopes = (
        -3
        + 0.04 * (people["income"] - 50)
        - (people["region"] == "south")
        + random.normal(0, 0.5, 400)
    )
    table[[*people]] = people.loc[table["household"]].reset_index(drop=True)
    utilities = slopes.to_numpy()[table["household"], None] * table.filter(like="price").to_numpy()
    table["choice"] = np.array([*"abc"])[(utilities + random.gumbel(size=(6000, 3))).argmax(axis=1)]
    data, options = (
        smnp.ChoiceData.from_wide(table, panel="household"),
        {"random": "price", "demographics": "income + region"},
    )
    smnp.fit(data, "price", "logit", progress=False, **options).save(tmp_path / "fit.nc")
    fit = smnp.load(tmp_path / "fit.nc").extend(10, progress=False)
    found = fit.summary().loc[["price", "shift[price, income]", "shift[price, region[T.south]]"]]
    assert (abs(found["mean"] - [slopes.mean(), 0.04, -1]) < 3 * found["sd"]).all()
    assert np.corrcoef(fit.panel_effects()["mean"]["price"], slopes)[0, 1] > 0.8
    options |= {"splits": 2, "until": "scores", "progress": False}
    assert smnp.split_study(data, "price", "logit", **options).diagnostics["converged"].all()


def test_other_demographics_cannot_move_a_fitted_households_own_tastes():
    data = smnp.ChoiceData.from_wide(TABLE, panel="household")
    fit = at_a_point(data, "price", "logit", demographics="income", random="1")
    assert fit.scenario({"income": 80})["mean"]["difference"].abs().max() > 0.01
    with refused("conditional=False"):
        fit.scenario({"income": 80}, conditional=True)
