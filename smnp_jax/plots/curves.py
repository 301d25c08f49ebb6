"""Responses over a range of one variable, with posterior bands."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from smnp_jax.data import labels
from smnp_jax.data.labels import Label
from smnp_jax.fitted import Fit, Fits
from smnp_jax.plots import canvas


def _band(ax: Axes, x: ArrayLike, summary: np.ndarray, style: dict[str, Any]) -> Any:
    mean, lower, upper = summary.T
    ax.fill_between(x, lower, upper, color=style["color"], alpha=0.15, linewidth=0)
    return ax.plot(x, mean, **style)[0]


def _curves(
    method: Any,
    quantity: str,
    fits: Fits,
    arguments: tuple,
    shares: Any,
    ax: Axes | None,
    options: Any,
) -> Axes:
    named, legend = canvas.named(fits), []
    tables = [method(fit, *arguments, **options) for fit in named.values()]
    known = list(tables[0]["mean"])
    wanted = known if shares is None else shares if isinstance(shares, list | tuple) else [shares]
    shown = [labels.find("alternative", name, known) for name in wanted]
    canvas.say_market(ax := canvas.axes(ax), *tables)
    for (name, fit), table, styles in zip(
        named.items(), tables, canvas.styles(len(named), len(shown)), strict=True
    ):
        for share, style in zip(shown, styles, strict=True):
            line = _band(ax, table.index, table.xs(share, axis=1, level=1).to_numpy(), style)
            legend.append((line, canvas.series_label(name, fit, share, len(named), len(shown))))
    what = f"{quantity} of {shown[0]}" if len(shown) == 1 else quantity
    return canvas.finish(ax, str(tables[0].index.name), what, legend)


def probability_curve(
    fits: Fits,
    variable: str,
    alternative: Label = None,
    *,
    shares: str | Sequence[str] | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot choice probabilities as one alternative's value changes.

    Args:
        shares: Whose probabilities to show. By default everyone's.
        options: Passed to `Fit.probability_curve`, such as `values` and `at`.
    """
    return _curves(
        Fit.probability_curve,
        "choice probability",
        fits,
        (variable, alternative),
        shares,
        ax,
        options,
    )


def elasticity_curve(
    fits: Fits,
    variable: str,
    alternative: Label = None,
    *,
    shares: str | Sequence[str] | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot own and cross elasticities. The arguments are as in `probability_curve`."""
    ax = _curves(
        Fit.elasticity_curve, "elasticity", fits, (variable, alternative), shares, ax, options
    )
    ax.axhline(0, color="0.75", linewidth=0.8, zorder=0)
    return ax


def asymmetry(
    fits: Fits,
    variable: str,
    alternative: Label,
    *,
    change: float = 0.3,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot how far an alternative's probability moves for cuts and rises up to `change`.

    This is the paper's Figure 1(b). The faint line mirrors the cuts onto the rises, so the gap is
    the asymmetry. `options` go to `Fit.asymmetry`.
    """
    named, sizes, legend = canvas.named(fits), np.linspace(0, change, 16), []
    tables = [fit.asymmetry(variable, alternative, sizes, **options) for fit in named.values()]
    own = labels.find("alternative", alternative, tables[0].index.unique(1))
    relative = options.get("relative", True)
    x, ax = sizes * (100 if relative else 1), canvas.axes(ax)
    for name, table, (style,) in zip(named, tables, canvas.styles(len(named), 1), strict=True):
        rise, cut = (
            table.xs(own, level=1).xs(side, axis=1, level=1).to_numpy() for side in ("rise", "cut")
        )
        moves = np.vstack([cut[::-1] * np.sign(cut[-1, 0]), rise * np.sign(rise[-1, 0])])
        legend.append((_band(ax, np.concatenate([-x[::-1], x]), moves, style), name))
        mirror = ax.plot(x, np.abs(cut[:, 0]), color=style["color"], linewidth=0.8, alpha=0.6)[0]
        legend.append((mirror, f"{name}, cuts mirrored"))
    ax.set_ylim(bottom=0)
    canvas.say_market(ax, *tables)
    moved = f"change in {variable} of {own}" + " (%)" * relative
    return canvas.finish(ax, moved, f"absolute change in probability of {own}", legend)
