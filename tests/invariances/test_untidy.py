"""What untidy tables must not change: they are rounded, repeated, sorted, and full of zeros."""

import warnings
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smnp_jax as smnp
from smnp_jax.data.design.preparation import prepare_data
from smnp_jax.inference.options import Options
from smnp_jax.samplers.running.checkpoint import Checkpoint
from tests.helpers import fit_at, refused
from tests.invariances.kinds import GOODS, KINDS, QUICK, market
from tests.invariances.posteriors import Posterior

W, L = smnp.ChoiceData.from_wide, smnp.ChoiceData.from_long
every_kind = pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.xdist_group(x), *[pytest.mark.long] * (x not in QUICK)])
        for x in KINDS
    ],
)


def untidy(kind):
    """Put prices and costs on a short ladder, and repeat whole rows."""
    table = kind.table()
    for column in table.filter(regex="price|cost"):
        table[column] = np.ceil(4 * table[column]) / 4
    shelves = table.filter(regex="price|cost|feat").columns
    table.loc[1::4, shelves] = table.loc[::4, shelves].to_numpy()
    return table


def rise(posterior):
    """The log density's change between two points, which is free of any constant."""
    return np.diff([posterior.log_density(posterior.point(seed)) for seed in range(2)])


def unnamed(kind):
    """Return the kind's model for products with no names, one of which is free and plain."""
    random = {"random": "price"} if "random" in kind.options else {}
    costs = {"instruments": {"price": "cost"}} if "instruments" in kind.options else {}
    options = kind.options | random | costs | dict.fromkeys(["factors", "nests", "points"])
    options |= {"errors": None if options["model"] == "logit" else "iid"}
    table = untidy(kind)
    table.loc[::3, ["price.a", "feat.a"]] = 0
    return kind._replace(
        options=options | {"shocks": kind.sales}, formula="price + feat | 0"
    ), table


@every_kind
@pytest.mark.parametrize("layout", ["wide", "long", "unnamed"])
def test_predicting_or_scoring_the_fitted_table_is_doing_so_with_none(name, layout):
    kind, table = (
        unnamed(KINDS[name]) if layout == "unnamed" else (KINDS[name], untidy(KINDS[name]))
    )
    table = table if layout == "wide" else kind.long(table)
    data = kind.read(table) if layout == "wide" else kind.read_rows(table, layout == "long")
    posterior = Posterior(data, kind)
    fit = posterior.fit(posterior.point(0))
    options = {"conditional": not (kind.sales and layout == "wide")}  # its rows are no ids
    predicted = fit.predict(**options)
    if kind.sales:
        predicted = predicted.groupby(level=0).first()
    np.testing.assert_allclose(fit.predict(table, **options), predicted, atol=1e-6)
    np.testing.assert_allclose(fit.score(table, **options), fit.score(**options), atol=1e-6)


@every_kind
def test_noise_in_the_seventh_digit_changes_nothing(name):
    kind, table = KINDS[name], untidy(KINDS[name])
    numbers = table.filter(regex="price|cost|feat|income|units").astype(float)
    noisy = table.assign(**(numbers + 1e-7 * np.random.default_rng(0).random(numbers.shape)))
    one, other = (Posterior(kind.read(x), kind) for x in (table, noisy))
    assert rise(one) == pytest.approx(rise(other), abs=0.02)
    fits = (x.fit(x.point(0)) for x in (one, other))
    np.testing.assert_allclose(*(x.predict() for x in fits), atol=1e-4)


@every_kind
def test_the_order_of_the_rows_within_a_case_changes_nothing(name):
    kind, table = unnamed(KINDS[name])
    table[[*table.filter(like="units")]] *= 1000  # at which the markets' normal sites are exact
    rows = kind.long(table)
    sold = "units" if kind.sales else "choice"
    one, other = (
        Posterior(kind.read_rows(rows.sort_values(x), False), kind) for x in ("price", sold)
    )
    assert rise(one) == pytest.approx(rise(other), abs=0.02)


def _layouts():
    """Return each layout's table, its reader and a formula. Rankings are whole and have no ties."""
    plain, dual, sales = KINDS["mnp"], KINDS["skewed iid, dual"], KINDS["shocks"]
    wide = KINDS["smnp with none"].table()[:24].filter(regex="choice|price|income")
    goods, random = dual.table()[:24], np.random.default_rng(0)
    order = pd.DataFrame([random.permutation(3) + 1 for _ in range(24)], columns=GOODS)
    prices, names = wide.filter(like="price"), np.array(GOODS)[np.argsort(order, axis=1)]
    places = pd.DataFrame(names, columns=["first", "second", "third"]).join(prices)
    ranked = order.add_prefix("rank.").join(prices)
    marks = pd.get_dummies(wide["choice"])[GOODS].astype(int).add_prefix("best.").join(prices)
    rows = plain.long(goods)[["id", "alt", "choice", "price", "buy"]].eval("w = 1 + id % 3")
    rows["rank"], rows["sign"] = order.to_numpy().ravel(), 2 - order.to_numpy().ravel()
    sold = sales.long(sales.table()[:24])[["id", "alt", "price", "units"]].assign(size=200)
    sold["share"], none = sold["units"] / 200, {"outside": "none"}
    shown = pd.DataFrame(names[:, :2], columns=["item1", "item2"])
    shown = shown.assign(choice=np.where(shown.index % 2, *names[:, :2].T)).join(prices)
    log = sold.loc[sold.index.repeat(3), ["id", "alt", "price"]]
    return {
        "wide": (wide, lambda x, **y: W(x, **none, **y)),
        "marks": (marks, lambda x, **y: W(x, "best.{alt}", **none, **y)),
        "wide dual": (
            goods[["choice", "buy", *prices]],
            lambda x, **y: W(x, would_buy="buy", **none, **y),
        ),
        "ranks": (ranked, lambda x, **y: W(x, ranks="rank.{alt}", **y)),
        "scores": (ranked, lambda x, **y: W(x, ranks="rank.{alt}", first="highest", **y)),
        "places": (places, lambda x, **y: W(x, ranks=["first", "second", "third"], **y)),
        "shown": (shown, lambda x, **y: W(x, shown=["item1", "item2"], **y)),
        "long": (rows, lambda x, **y: L(x, "id", "alt", weights="w", **y)),
        "dual": (rows, lambda x, **y: L(x, "id", None, would_buy="buy", **none, **y)),
        "long ranks": (rows, lambda x, **y: L(x, "id", "alt", ranks="rank", **y)),
        "signed": (rows, lambda x, **y: L(x, "id", "alt", "sign", worst="sign", **y)),
        "units": (
            sold,
            lambda x, **y: L(x, "id", "alt", counts="units", market_size="size", **none, **y),
        ),
        "shares": (
            sold,
            lambda x, **y: L(x, "id", "alt", shares="share", market_size="size", **none, **y),
        ),
        "log": (log, lambda x, **y: smnp.ChoiceData.from_purchases(x, "alt", market="id")),
    }


LAYOUTS = _layouts()


@pytest.mark.parametrize("layout", LAYOUTS)
@given(cell=st.integers(0, 10**6), drop=st.booleans())
def test_a_blank_cell_gives_a_refusal_a_counted_drop_or_the_same_answer(layout, cell, drop):
    table, read = LAYOUTS[layout]
    blanked = table.mask(np.arange(table.size).reshape(table.shape) == cell % table.size)
    with warnings.catch_warnings(record=True, action="always") as caught:
        whole = prepare_data(read(table), "price")
        try:
            found = prepare_data(read(blanked, drop_missing=drop), "price")
        except smnp.InputError:
            return
    if found.data.dropped:
        assert drop
        assert any(str(x.message).startswith("Dropped") for x in caught)
        return
    for part in ("choice", "features", "available", "weight", "runner_up", "ranks"):
        np.testing.assert_array_equal(getattr(found.design, part), getattr(whole.design, part))


def named_in_a_complaint(call, *names):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            call()
        except smnp.InputError as error:
            if any(x in str(error) for x in names):
                return True
    return any(repr(name) in str(x.message) for x in caught for name in names)


TAKING_A_MARKET = {
    "predict": lambda fit, new: fit.predict(new),
    "elasticities": lambda fit, new: fit.elasticities("price", data=new),
    "scenarios": lambda fit, new: fit.scenarios({"same": {}}, data=new),
    "optimal_price": lambda fit, new: fit.optimal_price("price", {"a": 0.3}, data=new),
    "best_assortment": lambda fit, new: fit.best_assortment({"d": {"like": "a"}}, 1, data=new),
}


@pytest.mark.parametrize("call", TAKING_A_MARKET)
@pytest.mark.parametrize("layout", ["wide", "long"])
def test_a_renamed_column_of_a_market_is_named(layout, call):
    kind = KINDS["mnp"]
    table = (
        kind.table().filter(regex="choice|price|feat|stocked|household").eval("w = 1 + `feat.a`")
    )
    if layout == "wide":
        data, new = kind.read(table, weights="w"), market(table)[:1]
    else:
        table = kind.long(table).drop(columns="household")
        data, new = L(table, "id", "alt", available="stocked", weights="w"), table[:2]
        new = new.drop(columns="choice")
    fit = fit_at(data, "price + feat", [0, 0, -2, 1])
    for column in new:
        renamed = new.rename(columns={column: f"{column} ($)"})
        assert named_in_a_complaint(
            lambda renamed=renamed: TAKING_A_MARKET[call](fit, renamed), column, f"{column} ($)"
        ), column


def test_a_renamed_column_of_the_candidates_or_a_renamed_key_of_a_plan_is_named():
    fit = fit_at(KINDS["mnp"].read(KINDS["mnp"].table()), "price + feat", [0, 0, -2, 1])
    entrant = {"like": "a", "similarity": 0.1, "price": 1, "feat": 1}
    table = pd.DataFrame([entrant | {"product": "d", "cost": 0.3}])
    for column in table:
        for name in (f"{column} ($)", f"unit {column}", "x"):
            renamed = table.rename(columns={column: name})
            assert named_in_a_complaint(lambda x=renamed: fit.best_assortment(x, 1), name), name
    plan = {"launch": {"d": entrant}, "withdraw": "b", "price": {"c": 1}}
    plans = [{"x" if x == key else x: y for x, y in plan.items()} for key in plan]
    plans += [
        {"launch": {"d": {"x" if x == key else x: y for x, y in entrant.items()}}}
        for key in entrant
    ]
    for each in plans:
        assert named_in_a_complaint(lambda each=each: fit.scenarios({"plan": each}), "'x'"), each


# For each option, the options that it needs, and two values that are not its default.
OPTIONS = {
    "random": ({}, "price", "feat"),
    "correlated": ({"random": "price + feat"}, False),
    "classes": ({}, 2, 3),
    "shocks": ({"errors": "iid"}, True, "household"),
    "instruments": ({}, {"price": "cost"}, {"price": "log(cost)"}),
    "money": ({}, "price", "feat"),
    "demographics": ({"random": "1"}, "size", "log(size)"),
    "errors": ({}, "iid", "equal"),
    "factors": ({}, 1),
    "nests": ({"model": "logit"}, {"x": ["a", "b"]}, {"x": ["a", "c"]}),
    "sampler": ({"prior": smnp.Prior(), "warmup": 9, "thin": 1}, "gibbs"),
    "prior": ({"prior": None}, smnp.ExchangeablePrior(), smnp.Prior(autoscale=False)),
    "chains": ({}, 2, 3),
    "warmup": ({}, 10, 20),
    "thin": ({}, 2, 3),
    "seed": ({}, 1, 2),
    "start": ({}, "paper", [0.1, 0.2]),
    "points": ({}, 7, 11),
    "precision": ({}, "float64"),
    "draws": ({}, 10, 20),
    "model": ({}, "mnp", "logit"),
}


class ResumingError(Exception):
    pass


@pytest.mark.parametrize("job", ["fit", "study"])
@pytest.mark.parametrize("option", OPTIONS)
def test_a_checkpoint_is_refused_when_one_option_is_added_changed_or_removed(
    option, job, tmp_path, monkeypatch
):
    """Each run ends as soon as it has written its checkpoint, or has accepted one."""
    assert {x.name for x in fields(Options)} - {*OPTIONS} == {"drop_missing"}  # which is the data's
    if (option, job) == ("instruments", "study"):
        pytest.skip("A study takes no instruments.")
    kind, read = (
        KINDS[option if option in ("shocks", "demographics") else "households"],
        Checkpoint.read,
    )
    data = kind.read(kind.table())

    def stop(store):
        read(store)
        store.write(dict, now=True)
        raise ResumingError

    def run(options, path):
        options = {"prior": smnp.ExchangeablePrior(), "checkpoint": path} | options
        model = options.pop("model", "smnp")
        (smnp.fit if job == "fit" else smnp.split_study)(data, "price + feat", model, **options)

    monkeypatch.setattr(Checkpoint, "read", stop)
    needed, *values = OPTIONS[option]
    variants = [needed, *(needed | {option: x} for x in values)]
    for k, first in enumerate(variants):
        for second in (first, *variants):
            with pytest.raises(ResumingError) if second is first else refused("different"):
                run(second, tmp_path / str(k))
