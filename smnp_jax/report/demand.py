"""The sections about a market: its shares, and how they answer prices and plans."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics import effects, simulator
from smnp_jax.analysis.economics.anchoring import draws_of
from smnp_jax.analysis.economics.covariates import (
    Changes,
    full_values,
    good_of,
    goods,
    tested,
    typical,
)
from smnp_jax.analysis.economics.demand import Demand
from smnp_jax.analysis.economics.pricing import AT_BOUND, optimal_price
from smnp_jax.analysis.economics.simulator import BASELINE, TOTAL
from smnp_jax.analysis.market import Market
from smnp_jax.analysis.markets.assortment import best_assortment
from smnp_jax.analysis.products import nearest
from smnp_jax.data.choices.cases import described, offered
from smnp_jax.errors import InputError, warn
from smnp_jax.inference.estimate import model_of
from smnp_jax.report import tables
from smnp_jax.report.brief import Brief, Section
from smnp_jax.report.sliders import affordable, slider

MOST_CROSSED = 12  # products in a table of each against each, and products with a slider
_MOST_TOLD = 4  # products that the opening findings name
_LIKELY = 0.9  # the probability from which a gain, or a loss, is called likely
_PERCENT = "{:.1%}".format


def _prices(market: Market, name: str) -> pd.Series:
    """Return the mean price of each product that has one."""
    case = typical(market.fit, market.cases)
    prices = pd.Series(full_values(market.fit, case, name)[0], market.fit.alternatives)
    return prices[described(case, name)[0]]


def shares(brief: Brief) -> Section:
    market, names = brief.market, brief.market.fit.alternatives
    draws = draws_of(Demand(market, [market.cases]), lambda x: x.shares[:, 0], None)
    found = pd.DataFrame(intervals.summarise(draws, 0.95).T, names)[
        offered(market.cases).any(axis=0)
    ]
    rows: list[Any] = [(x, [tables.spanned(row, _PERCENT)]) for x, row in found.iterrows()]
    table = tables.Table("", ["Share"], rows)
    if brief.price:
        prices = _prices(market, brief.price)
        table.columns.insert(0, f"Mean {brief.price}" if len(market.source) > 1 else brief.price)
        for name, cells in rows:
            cells.insert(0, tables.number(prices[name]) if name in prices else "-")
    return {
        "findings": [],
        "table": table,
        "order": found[0].sort_values(ascending=False, kind="stable").index,
    }


def _own_responses(elasticities: pd.DataFrame, diversion: pd.DataFrame) -> tables.Table:
    """Return a row for each product, where a table of each against each would be too large."""
    rivals, rows = None if diversion is None else nearest(diversion, 3)["mean"], []
    for name in elasticities["mean"].columns:
        mean, lower, upper = (elasticities[x].loc[name, name] for x in intervals.STATISTICS)
        takers = () if rivals is None else (f"{x} {share:.0%}" for x, share in rivals[name].items())
        rows.append(
            (name, [tables.ranged(mean, lower, upper, "{:+.2f}".format), ", ".join(takers)])
        )
    return tables.Table("", ["Own elasticity", "Nearest rivals, by diversion"], rows)


def _response(brief: Brief, name: str, elasticities: pd.DataFrame, diversion: Any) -> str:
    mean, lower, upper = (elasticities[x].loc[name, name] for x in intervals.STATISTICS)
    data = brief.market.fit.data
    whose = f" of {name}" * (len(goods(brief.market.fit)) > 1)
    sentence = (
        f"A 1% rise in the {brief.price}{whose} changes {'its ' * bool(whose)}sales by "
        f"{mean:+.1f}% ({lower:+.1f}% to {upper:+.1f}%)."
    )
    if diversion is None or mean >= 0:
        return sentence
    gains = diversion["mean"][name]
    taker = "buy nothing" if gains.idxmax() == data.outside else f"go to {gains.idxmax()}"
    return f"{sentence} Of the customers that it loses, {gains.max():.0%} {taker}."


def responses(brief: Brief, order: pd.Index) -> Section:
    fit, variable = brief.market.fit, str(brief.price)
    elasticities, prices = (
        effects.elasticities(brief.fit, variable, side="rise", **brief.where),
        _prices(brief.market, variable),
    )
    responsive = [x for x in order if x in goods(fit) and elasticities["mean"].loc[x, x]]
    diversion, many = None, len(fit.alternatives) > MOST_CROSSED
    if len(responsive) == len(goods(fit)) and len(fit.alternatives) > 2:
        diversion = effects.diversion_ratios(brief.fit, variable, **brief.where)
    moving = [x for x in responsive if np.ptp(tested(fit, variable, fit.alternatives.index(x)))]
    others = {name: Market.of(x, **brief.where, priced=True) for name, x in brief.others.items()}
    others = {name: x for name, x in others.items() if variable in x.fit.data.varying}
    curved = affordable(brief.market)
    others = {name: replace(x, at=curved.at).with_source(x.source) for name, x in others.items()}
    told = [_response(brief, x, elasticities, diversion) for x in responsive[:_MOST_TOLD]]
    if model_of(fit).regressors.formula.has_kink(variable):
        cuts = effects.elasticities(brief.fit, variable, side="cut", **brief.where)["mean"]
        told = [
            f"{x} A 1% cut changes its sales by {-cuts[y][y]:+.1f}%."
            for x, y in zip(told, responsive, strict=False)
        ]
    return {
        "variable": variable,
        "findings": told,
        "own": many and _own_responses(elasticities, diversion),
        "table": not many and tables.with_intervals(elasticities, f"Share of ↓, {variable} of →"),
        "diversion": diversion is not None
        and not many
        and tables.with_intervals(diversion, "To ↓, from →", "{:.0%}".format),
        "sliders": [
            slider([curved, *others.values()], variable, x, prices[x], brief.size)
            for x in moving[:MOST_CROSSED]
        ],
        "others": list(others),
        "simplified": curved is not brief.market and curved.label,
    }


def _outcomes(result: pd.DataFrame, name: str) -> tables.Table:
    """Return one scenario's table, with the changes unless it is the baseline."""
    texts: dict[str, tables.Format] = {}
    for quantity in result["p_better"].columns:
        texts[quantity] = "{:.1%}".format if quantity == "share" else tables.number
        if name != BASELINE:
            change = (lambda x: f"{100 * x:+.1f}") if quantity == "share" else tables.signed
            texts[f"{quantity}_change"] = change
    rows = [
        (
            str(seller),
            [
                tables.ranged(row["mean", x], row["lower", x], row["upper", x], text)
                for x, text in texts.items()
            ],
        )
        for seller, row in result.loc[name].iterrows()
    ]
    return tables.Table("", [x.split("_")[-1].capitalize() for x in texts], rows)


def scenarios(brief: Brief, changes: Mapping[str, Changes], costs: Any, own: Any) -> Section:
    options: Any = {
        "costs": costs or None,
        "own": own,
        "market_size": brief.size,
        "price": brief.price,
    }
    result: Any = simulator.scenarios(brief.fit, changes, **options, **brief.where)
    told = []
    quantity, names = result["p_better"].columns[-1], result.index.unique("scenario")
    for name in (x for x in names[1:] if (x, TOTAL) in result.index):
        row = result.loc[(name, TOTAL)]
        mean, lower, upper = map(tables.signed, row.xs(f"{quantity}_change", level=1))
        chance = row["p_better", quantity]
        verdict = "a likely gain" if chance > 0.5 else "a likely loss"
        verdict = verdict if max(chance, 1 - chance) >= _LIKELY else "too close to call"
        odds = "above 99%" if chance > 0.99 else "below 1%" if chance < 0.01 else f"{chance:.0%}"
        told.append(
            f"“{name}” is {verdict}: "
            f"your {quantity} changes by {mean} ({lower} to {upper}) over "
            f"{brief.size:,.0f} choices, and rises with probability {odds}."
        )
    return {
        "findings": told,
        "tables": {name: _outcomes(result, name) for name in names},
        "notes": result.attrs["launches"],
    }


def _best_within(brief: Brief, costs: Mapping[str, float], bounds: Any) -> tuple[Any, list[str]]:
    """Also return why any price ran to its bound, in which case there is no advice."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = optimal_price(brief.fit, str(brief.price), costs, bounds=bounds, **brief.where)
    if not (bound := [str(x.message) for x in caught if AT_BOUND in str(x.message)]):
        for warning in caught:
            warn(str(warning.message), warning.category)
    return found, bound


def best_prices(brief: Brief, costs: Mapping[str, float]) -> Section:
    """If profit rises without end, it may still have a peak among the prices that were tried."""
    fit, within = brief.market.fit, ""
    try:
        found, bound = _best_within(brief, costs, None)
        if bound:
            seen = {x: tested(fit, str(brief.price), good_of(fit, x)) for x in costs}
            ranges = {x: (y.min(), y.max()) for x, y in seen.items() if 0 < y.min() < y.max()}
            found, again = _best_within(brief, costs, ranges)
            if again:
                return {"findings": [f"No best price was found. {x}" for x in bound], "table": None}
            within = " among those tried"
            warn(f"Beyond the prices that were tried, the fit has no best one. {bound[0]}")
    except InputError as error:
        return {"findings": [f"There is no best price. {error}"], "table": None}
    today = "now" if brief.market.given else "on average in the data"
    now, rows, told = _prices(brief.market, str(brief.price)), [], []
    for name, row in found.iterrows():
        price = tables.ranged(row["price"], row["lower"], row["upper"], tables.number)
        share, profit = (row[[x, f"{x}_lower", f"{x}_upper"]] for x in ("share", "profit"))
        results = (
            tables.spanned(share, _PERCENT),
            tables.spanned(brief.size * profit, tables.number),
        )
        rows.append((str(name), [*map(tables.number, (row["cost"], now[name])), price, *results]))
        whose = f" for {name}" * (len(now) > 1)
        told.append(
            f"At a cost of {tables.number(row['cost'])}, the best {brief.price}{whose}{within} is "
            f"{price[0]} ({price[1]}), against {tables.number(now[name])} {today}."
        )
    table = tables.Table(
        "", ["Cost", "Now" if brief.market.given else "Mean", "Best", "Share", "Profit"], rows
    )
    return {"findings": told[:_MOST_TOLD], "table": table}


def assortment(brief: Brief, candidates: Any, size: int, costs: Any, own: Any) -> Section:
    options: Any = {"costs": costs or None, "own": own or None, "market_size": brief.size}
    found: Any = best_assortment(
        brief.fit, candidates, size, price=brief.price, **options, **brief.where
    )
    texts = {"share": _PERCENT, "profit": tables.number, "profit_change": tables.signed}
    texts = {x: text for x, text in texts.items() if x in found["mean"]}
    rows = [
        (
            name,
            [tables.spanned(row.xs(x, level=1), text) for x, text in texts.items()]
            + [f"{row['p_best', '']:.0%}"],
        )
        for name, row in found.iterrows()
    ]
    heads = [x.replace("_", " ").capitalize() for x in texts]
    aim = "profit" if "profit" in texts else "share"
    return {
        "findings": [f"The launch with the highest expected {aim} is {found.index[0]}."],
        "table": tables.Table("Launch", [*heads, "Chance of being best"], rows),
        "notes": found.attrs["search"],
    }
