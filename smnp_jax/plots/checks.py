"""Observed shares beside predicted ones."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from smnp_jax.data import labels
from smnp_jax.data.labels import Label
from smnp_jax.fitted import Fit
from smnp_jax.plots import canvas
from smnp_jax.plots.canvas import COLOURS


def draw_check(table: pd.DataFrame, alternative: Label, ax: Axes | None, flag: str = "") -> Axes:
    """With more alternatives than colours, those that are missed by most are shown."""
    ranges = table.dropna(subset="value")
    known = list(ranges.index.unique(0))
    worst = ranges["p_value"].groupby(level=0).min().nsmallest(len(COLOURS)).index
    wanted = worst if alternative is None else [labels.find("alternative", alternative, known)]
    ax, legend = canvas.axes(ax), []
    for name, colour in zip((x for x in known if x in wanted), COLOURS, strict=False):
        own: Any = ranges.loc[name]
        ax.fill_between(own["value"], own["lower"], own["upper"], color=colour, alpha=0.18, lw=0)
        ax.vlines(own["value"], own["lower"], own["upper"], color=colour, linewidth=0.8)
        legend.append((ax.plot(own["value"], own["predicted"], color=colour, lw=1.2)[0], name))
        ax.plot(own["value"], own["observed"], "o", color=colour, markersize=4)
    legend.append((ax.plot([], [], "o", color="0.3", markersize=4)[0], "observed"))
    if len(missed := ranges[ranges["miss"] & ranges.index.isin(wanted, level=0)]):
        rings = ax.plot(missed["value"], missed["observed"], "o", ms=11, mfc="none", mec="black")
        legend.append((rings[0], "a miss"))
    ax.set_ylim(bottom=0)
    canvas.say_market(ax, table)
    return canvas.finish(
        ax, f"{table.index.names[1]}{flag}", "share, and the model's range", legend
    )


def check(
    fit: Fit,
    variable: str | None = None,
    *,
    alternative: Label = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot `Fit.check`, which takes the `options`. Lines and bands are the model's."""
    return draw_check(fit.check(variable, **options), alternative, ax, canvas.flag(fit))
