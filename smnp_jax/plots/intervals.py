"""Plots of many estimates with their intervals: households, classes and scenarios."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from smnp_jax.analysis.economics.simulator import BASELINE, TOTAL
from smnp_jax.data import labels
from smnp_jax.data.labels import Label
from smnp_jax.errors import InputError
from smnp_jax.fitted import Fit
from smnp_jax.plots import canvas
from smnp_jax.plots.canvas import COLOURS, LITERAL


def panel_effects(
    fit: Fit, coefficient: str | None = None, *, interval: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Plot every household's own value of a random coefficient, in order. By default the last."""
    table = fit.panel_effects(interval=interval)
    names = list(table["mean"].columns)
    name = (
        names[-1] if coefficient is None else labels.find("random coefficient", coefficient, names)
    )
    mean, lower, upper = table.xs(name, axis=1, level=1).sort_values("mean").to_numpy().T
    ax, ranks = canvas.axes(ax), np.arange(1, len(mean) + 1)
    bars = ax.vlines(ranks, lower, upper, color=COLOURS[5], linewidth=min(200 / len(mean), 1.5))
    line = ax.plot(ranks, mean, ".", color=COLOURS[0], markersize=3)[0]
    shifted = hasattr(table, "headline")  # by interactions, which the summary's row leaves out
    average = float(mean.mean() if shifted else fit.summary()["mean"][name])
    legend = [
        (line, "household's own mean"),
        (ax.plot([], [], color=bars.get_color()[0])[0], f"its {interval:.0%} interval"),
        (ax.axhline(average, color=COLOURS[1], linewidth=1), "population's mean"),
    ]
    return canvas.finish(ax, f"households, in order{canvas.flag(fit)}", name, legend)


def classes(fit: Fit, *, interval: float = 0.95, ax: Axes | None = None) -> Axes:
    """Plot each class's coefficients, with their intervals."""
    table, shares = fit.class_coefficients(interval=interval), fit.class_shares()["mean"]
    ax, places, legend = canvas.axes(ax), np.arange(len(table)), []
    for k, (number, share) in enumerate(shares.items()):
        mean, lower, upper = table.xs(number, axis=1, level=1).to_numpy().T
        heights, colour = places + 0.6 * ((k + 0.5) / len(shares) - 0.5), COLOURS[k % len(COLOURS)]
        ax.hlines(heights, lower, upper, color=colour, linewidth=2)
        dots = ax.plot(mean, heights, "os^Dv<"[k], color=colour, markersize=5)[0]
        legend.append((dots, f"class {number}: {share:.0%}"))
    ax.axvline(0, color="0.75", linewidth=0.8, zorder=0)
    ax.set_yticks(places, list(table.index), **LITERAL)
    ax.set_ylim(len(table) - 0.5, -0.5)
    return canvas.finish(
        ax, f"coefficient, with its {interval:.0%} interval{canvas.flag(fit)}", "", legend
    )


def scenarios(
    fit: Fit,
    changes: Mapping[str, Mapping[str, Any]],
    *,
    quantity: str | None = None,
    alternative: Label = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot each scenario's change from the baseline, with the probability that it is a gain.

    Args:
        quantity: "share", "revenue" or "profit". By default profit if there are costs.
        alternative: Whose. By default your own products together, or else everyone's.
        options: Passed to `Fit.scenarios`, such as `costs` and `market_size`.
    """
    table = (result := fit.scenarios(changes, **options)).drop(index=BASELINE, level="scenario")
    known, sellers = list(table["p_better"].columns), list(table.index.unique("alternative"))
    what = known[-1] if quantity is None else labels.find("quantity", quantity, known)
    whose = TOTAL if alternative is None else labels.find("alternative", alternative, sellers)
    rows = table.xs(whose, level="alternative") if whose in sellers else table
    mean, lower, upper = rows.xs(f"{what}_change", axis=1, level=1).to_numpy().T
    if np.isnan(mean).any():
        raise InputError(f"{whose} has no cost, and so no profit. Give it one in costs.")
    ax, places = canvas.axes(ax), np.arange(len(rows))
    ax.hlines(places, lower, upper, color=COLOURS[0], linewidth=2)
    ax.plot(mean, places, "o", color=COLOURS[0])
    ax.axvline(0, color="0.75", linewidth=0.8, zorder=0)
    names = [": ".join(np.ravel(name)) for name in rows.index]
    chances = rows["p_better"][what]
    ticks = [f"{name}\nP(gain) = {p:.2f}" for name, p in zip(names, chances, strict=True)]
    ax.set_yticks(places, ticks, **LITERAL)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    canvas.say_market(ax, result)
    owner = {TOTAL: " of own products"}.get(whose, f" of {whose}") if whose in sellers else ""
    return canvas.finish(ax, f"change in {what}{owner}{canvas.flag(fit)}", "")
