"""A plan's effect, period by period."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from smnp_jax.analysis.economics.promotion import LONG_RUN
from smnp_jax.analysis.economics.simulator import TOTAL
from smnp_jax.data import labels
from smnp_jax.data.labels import Label
from smnp_jax.errors import InputError
from smnp_jax.fitted import Fit
from smnp_jax.plots import canvas
from smnp_jax.plots.canvas import COLOURS


def draw_promotion(
    table: Any,
    periods: int | None,
    quantity: str | None,
    alternative: Label,
    ax: Axes | None,
    flag: str = "",
) -> Axes:
    known, first = list(table["p_better"]), table["mean"]["share_change"].xs(1, level="period")
    usual = TOTAL if TOTAL in first else first.abs().idxmax()
    whose = usual if alternative is None else labels.find("alternative", alternative, first.index)
    what = labels.find("quantity", quantity or (known[-1] if whose == TOTAL else "share"), known)
    own = table.xs(whose, level="alternative").xs(f"{what}_change", axis=1, level=1)
    each = own[[not isinstance(x, str) for x in own.index]]
    (mean, lower, upper), when = each.to_numpy().T, np.arange(1, len(each) + 1)
    if np.isnan(mean).any():
        raise InputError(f"{whose} has no cost, and so no profit. Give it one in costs.")
    ax = canvas.axes(ax)
    legend: list[Any] = []
    if periods:
        legend.append((ax.axvspan(0.5, periods + 0.5, color="0.93"), "the plan runs"))
    else:
        ax.axhspan(*own.loc[LONG_RUN, ["lower", "upper"]], color=COLOURS[1], alpha=0.15, lw=0)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.vlines(when, lower, upper, color=COLOURS[0], linewidth=2)
    ax.plot(when, mean, "o-", color=COLOURS[0], linewidth=0.8, markersize=4)
    if periods is None:
        legend.append(
            (ax.axhline(own["mean"][LONG_RUN], color=COLOURS[1], linestyle="--"), LONG_RUN)
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlim(0.5, len(when) + 0.5)
    canvas.say_market(ax, table)
    owner = "own products" if whose == TOTAL else whose
    return canvas.finish(ax, f"purchases from now{flag}", f"change in {what} of {owner}", legend)


def promotion(
    fit: Fit,
    changes: Mapping[str, Any],
    periods: int | None = 1,
    horizon: int = 12,
    *,
    quantity: str | None = None,
    alternative: Label = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot `Fit.promotion`, which takes the `options`.

    Args:
        quantity: "share", "revenue" or "profit". By default profit if there are costs.
        alternative: Whose. By default your own products together, or else the one that moves most.
    """
    table = fit.promotion(changes, periods, horizon, **options)
    return draw_promotion(table, periods, quantity, alternative, ax, canvas.flag(fit))
