"""What must not change an answer, for every kind of model and every analysis."""

import io
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import smnp_jax as smnp
from smnp_jax.analysis.economics.covariates import changed
from smnp_jax.model.merging import Likeness
from smnp_jax.report.tables import number
from tests.helpers import run_command
from tests.invariances.answers import ANALYSES, NOT_INVARIANT, RISE, answers, differing, strangers
from tests.invariances.kinds import CASES, GOODS, HOUSEHOLDS, KINDS, QUICK, market
from tests.invariances.posteriors import Posterior

pytestmark = pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.xdist_group(x), *[pytest.mark.long] * (x not in QUICK)])
        for x in KINDS
    ],
)


class Pair(NamedTuple):
    """Two readings that must agree. `one` is by default the plain table."""

    other: smnp.ChoiceData
    one: smnp.ChoiceData = None
    new: pd.DataFrame = None  # the market, in the other's units
    unit: float = 1


def reordered_cases(kind, table):
    return Pair(kind.read(table.sample(frac=1, random_state=0)))


def another_base(kind, table):
    return Pair(kind.read(table, alternatives=kind.alternatives[::-1], base="b"))


def other_units(kind, table):
    scaled = table.assign(income=table["income"] / 1000)
    scaled[[f"price.{x}" for x in GOODS]] *= 100
    return Pair(kind.read(scaled), new=market(scaled), unit=100)


def long_layout(kind, table):
    return Pair(
        kind.read_rows(kind.long(table)), new=kind.read(market(table), choice=None, panel=None)
    )


def counts_for_repeats(kind, table):
    counts = 1 + (table.index % 3 == 0) * 2
    repeated = table.loc[table.index.repeat(counts)].reset_index(drop=True)
    return Pair(kind.read(table.assign(n=counts), counts="n"), kind.read(repeated))


def weights_for_duplicates(kind, table):
    def copies(parts):
        named = [x.assign(household=x["household"] + f"-{i}") for i, x in enumerate(parts)]
        return pd.concat(named, ignore_index=True)

    first, second = table[: 4 * CASES], table[4 * CASES : 8 * CASES]
    weighted = copies([first.assign(w=30)] * 2 + [second.assign(w=10)] * 2)
    return Pair(kind.read(weighted, weights="w"), kind.read(copies([first] * 3 + [second])))


CHANGES = [
    reordered_cases,
    another_base,
    other_units,
    long_layout,
    counts_for_repeats,
    weights_for_duplicates,
]


def evaluated(name, data):
    kind = KINDS[name]
    posterior = Posterior(data, kind)
    fit = posterior.fit(posterior.point(0))
    return posterior, fit, answers(fit, market(kind.table()))


@cache
def plain(name):
    return evaluated(name, KINDS[name].read(KINDS[name].table()))


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_leaves_the_density_and_every_answer(name, change):
    kind = KINDS[name]
    if kind.sales and change in (counts_for_repeats, weights_for_duplicates):
        pytest.skip("Two markets are not one market with twice the units.")
    pair = change(kind, kind.table())
    one, _, expected = plain(name) if pair.one is None else evaluated(name, pair.one)
    other = Posterior(pair.other, kind)
    if one.data.alternatives == other.data.alternatives:
        points = [(other.point(seed), 0) for seed in range(2)]
    else:
        points = [other.counterpart(one, one.point(seed)) for seed in range(2)]
    gaps = [
        other.log_density(point) + jacobian - one.log_density(one.point(seed))
        for seed, (point, jacobian) in enumerate(points)
    ]
    new = market(kind.table()) if pair.new is None else pair.new
    assert differing(expected, answers(other.fit(points[0][0]), new, pair.unit)) == []
    assert np.ptp(gaps) < 0.05


@pytest.mark.parametrize("weights", [None, "counts", "weights"])
def test_merging_identical_cases_leaves_the_density_and_the_loo(name, weights, monkeypatch):
    kind, table = KINDS[name], KINDS[name].table()
    if not plain(name)[0].settings.merges:
        pytest.skip("Cases with random shifts are not merged, and nor are markets.")
    table = table.loc[table.index.repeat(1 + (table.index % 3 == 0))].reset_index(drop=True)
    table["w"] = (
        1 + (table["household"].factorize()[0] if weights == "weights" else table.index) % 3
    )
    data = kind.read(table, **{weights: "w"} if weights else {})
    one = Posterior(data, kind)
    of = Likeness.of
    monkeypatch.setattr(Likeness, "of", lambda x: of(x)._replace(rest=np.arange(len(x.choice))))
    other, point = Posterior(data, kind), one.point(0)
    assert [x.target[0].mask.sum() for x in (one, other)] == [HOUSEHOLDS * CASES, len(table)]
    assert one.log_density(point) == pytest.approx(other.log_density(point), abs=1e-3)
    assert one.settings.specification.observation.weighted == (weights is not None)
    fits = (x.fit_of(x.draw(point), spread=0.2) for x in (one, other))
    terms = [x.to_arviz(pointwise=True)["log_likelihood"]["choice"] for x in fits]
    np.testing.assert_allclose(*terms, atol=1e-5)


def test_a_withdrawn_alternative_is_an_unavailable_one(name):
    fit, new = plain(name)[1], market(KINDS[name].table()).assign(**{"stocked.a": 1})
    withdrawn = fit.scenario(withdraw="b", **strangers(name, new), points=251)["mean"]["scenario"]
    unavailable = fit.predict(new.assign(**{"stocked.b": 0}), points=251).mean()
    np.testing.assert_allclose(withdrawn, unavailable, atol=1e-3)
    assert withdrawn["b"] == 0


def test_a_saved_fit_and_the_command_line_answer_alike(name, tmp_path, capsys):
    posterior, fit, expected = plain(name)
    fit.save(path := tmp_path / "fit.nc")
    assert differing(expected, answers(smnp.load(path), market(KINDS[name].table())), 0) == []

    fit = posterior.fit_of(posterior.draw(posterior.point(0)), spread=0.2)
    fit.save(path)

    def printed(*arguments):
        return pd.read_csv(io.StringIO(run_command(capsys, *arguments).out))

    csv = path, "--format", "csv"
    cases = {
        "summary": (printed("summary", *csv)["mean"], fit.summary()["mean"]),
        "predict": (printed("predict", path)[list(fit.alternatives)], fit.predict()),
        "elasticities": (printed("elasticities", *csv)["mean"], fit.elasticities("price")["mean"]),
        "scenario": (
            printed("scenario", *csv, "--at", "means", "--set", "price.a=+20%").query(
                "quantity == 'share'"
            )["mean"],
            fit.scenarios({"rise": RISE}, at="means")["mean"]["share"],
        ),
        "price": (
            printed("price", *csv, "--cost", "a=0.3")["price"],
            fit.optimal_price("price", {"a": 0.3})["price"],
        ),
    }
    cases["wtp"] = printed("wtp", *csv, "feat")["mean"], fit.willingness_to_pay("feat")["mean"]
    cases["check"] = printed("check", *csv)["upper"], fit.check()["upper"]
    for command, (shown, called) in cases.items():
        np.testing.assert_allclose(np.ravel(shown), np.ravel(called), 1e-4, 1e-5, err_msg=command)


def test_the_report_the_command_line_and_python_give_the_same_figures(name, tmp_path, capsys):
    posterior = plain(name)[0]
    fit = posterior.fit_of(posterior.draw(posterior.point(0)), spread=0.1)
    fit.save(path := tmp_path / "fit.nc")
    market(KINDS[name].table()).to_csv(table := tmp_path / "market.csv", index=False)
    where, flags = {"data": table, "conditional": True}, ("--data", table, "--conditional")
    smnp.write_report(fit, one := tmp_path / "one.html", costs={"a": 0.3}, **where)
    run_command(
        capsys, "report", path, *flags, "--cost", "a=0.3", "--out", other := tmp_path / "o.html"
    )
    assert (page := one.read_text("utf-8")) == other.read_text("utf-8")
    side = "rise" if "histories" in name else None
    own = fit.elasticities("price", "sample", side=side, **where)["mean"]["a"]["a"]
    assert f"price of a changes its sales by {own:+.1f}%" in page
    assert number(fit.optimal_price("price", {"a": 0.3}, **where)["price"].item()) in page


@pytest.mark.parametrize("conditional", [False, True])
def test_a_best_price_beats_its_neighbours_by_predict_on_the_same_market(name, conditional):
    fit = plain(name)[1]
    best = fit.optimal_price("price", {"a": 0.3}, bounds=(0.31, 3), conditional=conditional).iloc[0]

    def profit(price):
        cases = changed(fit, fit.data, {"price": {"a": price}})
        shares = fit.predict(cases, conditional=conditional, points=251)["a"]
        return (price - 0.3) * np.average(shares, weights=fit.data.counts)

    assert best["profit"] == pytest.approx(highest := profit(best["price"]), rel=0.005)
    assert all(profit(x) < highest for x in best["price"] * np.array([0.95, 1.05]) if x < 3)


def test_fits_with_different_bases_score_a_markets_counts_alike(name):
    kind = KINDS[name]
    if kind.sales or "instruments" in kind.options:
        pytest.skip("The draws belong to the fitted markets, or to their first stage.")
    if "histories" in name:
        pytest.skip("The counts are one row for each household, which then has no past.")
    table, random = kind.table().drop(columns="choice")[::CASES], np.random.default_rng(0)
    for x in kind.alternatives:
        table[f"units.{x}"] = random.integers(1, 30, len(table)) * table.get(f"stocked.{x}", 1)
    posteriors = [Posterior(kind.read(kind.table(), base=x), kind) for x in "ab"]
    point = posteriors[0].point(0)
    points = point, posteriors[1].counterpart(posteriors[0], point)[0]
    fits = {}
    for base, posterior, at in zip("ab", posteriors, points, strict=True):
        counted = kind.read(table, choice=None, counts="units.{alt}", base=base)
        fits[base] = Posterior(counted, kind).fit_of(posterior.draw(at))
    scores = smnp.compare(fits, table).loc["LS"]
    assert scores["a"] == pytest.approx(scores["b"], abs=2e-3)
    assert scores["b"] == pytest.approx(fits["b"].score(table)["LS"])


def test_every_analysis_is_in_the_table(name):
    public = {x for x in vars(type(plain(name)[1])) if not x.startswith("_")}
    assert public == set(ANALYSES) | NOT_INVARIANT
