"""Each product's response curves, drawn as SVG and kept as data for its slider."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics.anchoring import BY_EYE, response_of, work_at_anchors
from smnp_jax.analysis.economics.covariates import tested
from smnp_jax.analysis.economics.demand import Demand
from smnp_jax.analysis.economics.scenarios import along, usual_range
from smnp_jax.analysis.integration.precision import MOST_WORK
from smnp_jax.analysis.integration.sample import DRAWS
from smnp_jax.analysis.market import Market
from smnp_jax.report.tables import number

_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 308, 10, 150  # of a chart's plot, in its own units
_MOST_ROWS = 8  # in a slider's table
_PRICES = 20  # on each curve, besides the mean


class Chart(NamedTuple):
    """SVG coordinates. `others` are the curves of the fits that the main one is compared with."""

    title: str
    band: str
    line: str
    others: list[str]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    marks: list[list[float]]  # for each price: x, and the y of the mean and the band's ends


def _ticks(low: float, high: float) -> np.ndarray:
    rough = (high - low) / 4
    steps = 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10])
    step = steps[np.abs(np.log(steps / rough)).argmin()]
    return step * np.arange(np.ceil(low / step), np.floor(high / step) + 1) + 0.0


def _chart(
    title: str, grid: np.ndarray, summary: np.ndarray, others: list[np.ndarray], text: Any
) -> Chart:
    low, high = min(summary.min(), 0), max(summary.max(), *map(np.max, others), 1e-9)

    def across(prices: np.ndarray) -> np.ndarray:
        return np.interp(prices, grid[[0, -1]], [_LEFT, _RIGHT]).round(1)

    def up(values: np.ndarray) -> np.ndarray:
        return np.interp(values, [low, high], [_BOTTOM, _TOP]).round(1)

    def points(values: np.ndarray, step: int = 1) -> str:
        return " ".join(f"{x},{y}" for x, y in np.column_stack([across(grid), up(values)])[::step])

    xs, ys = _ticks(grid[0], grid[-1]), _ticks(low, high)
    return Chart(
        title,
        f"{points(summary[1])} {points(summary[2], -1)}",
        points(summary[0]),
        [points(x) for x in others],
        [(x, f"{price:.6g}") for x, price in zip(across(xs), xs, strict=True)],
        [(y, text(value)) for y, value in zip(up(ys), ys, strict=True)],
        np.column_stack([across(grid), up(summary).T]).tolist(),
    )


def _curves(
    market: Market, price: str, product: str, grid: np.ndarray, order: tuple[str, ...]
) -> np.ndarray:
    """Return the summary (3, prices, alternatives, 2) of shares and revenues."""
    names, demand = market.fit.alternatives, along(market, price, product, grid, price=price)
    response = response_of(
        demand, lambda x: x.shares[..., names.index(product)], None, DRAWS, BY_EYE
    )
    summary = intervals.summarise(np.stack([response.shares, response.revenues], axis=3), 0.95)
    return summary[:, :, [names.index(name) for name in order]]


def affordable(market: Market) -> Market:
    """Return the one case at the means, where a curve over all of them would take minutes."""
    if _PRICES * work_at_anchors(Demand(market, [market.cases])) <= MOST_WORK:
        return market
    return replace(market, at="means").with_source(market.source)


def slider(
    markets: Sequence[Market], price: str, product: str, centre: float, size: float
) -> dict[str, Any]:
    """Return one product's charts, and the text of every cell at every price.

    The first of the markets is the main fit's.
    """
    main = markets[0].fit
    place = main.alternatives.index(product)
    grid = usual_range(tested(main, price, place), _PRICES)
    grid = np.union1d(grid[~np.isclose(grid, centre)], centre)
    own, *rest = (_curves(x, price, product, grid, main.alternatives) * [1, size] for x in markets)
    # Among many products, the table keeps this one and those that it moves most.
    moved = np.ptp(own[0, :, :, 0], axis=0) + (np.arange(own.shape[2]) == place)
    shown = np.sort(np.argsort(-moved)[:_MOST_ROWS])
    kinds = (
        ("Share", lambda x: f"{100 * x:.3g}%"),
        (f"Revenue from {size:,.0f} choices", "{:,.6g}".format),
    )
    charts = [
        _chart(title, grid, own[:, :, place, k], [x[0, :, place, k] for x in rest], text)
        for k, (title, text) in enumerate(kinds)
    ]
    cells = [
        [
            [
                f"{share[0]:.1%}",
                f"{share[1]:.1%} to {share[2]:.1%}",
                number(money[0]),
                f"{number(money[1])} to {number(money[2])}",
            ]
            for share, money in at_price
        ]
        for at_price in np.moveaxis(own[:, :, shown], 0, -1)
    ]
    data = {
        "prices": [number(x) for x in grid],
        "cells": cells,
        "bars": (100 * np.moveaxis(own[:, :, shown, 0], 0, -1)).round(2).tolist(),
        "marks": [chart.marks for chart in charts],
    }
    return {
        "product": product,
        "names": [main.alternatives[j] for j in shown],
        "start": int(np.searchsorted(grid, centre)),
        "charts": charts,
        "data": data,
    }
