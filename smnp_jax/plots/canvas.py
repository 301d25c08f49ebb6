"""What all plots share: axes, colours, and labels that show as typed."""

import textwrap
from collections.abc import Sequence
from itertools import cycle
from typing import Any

from matplotlib.axes import Axes

from smnp_jax.fitted import Fit, Fits, by_name

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
LINES = ("-", "--", ":", "-.")
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # importing it picks a backend

        ax = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def flag(fit: Fit) -> str:
    """Return what a label must add about a fit."""
    words = ["approximate"] * (fit.sampler == "approximate") + ["not converged"] * (
        not fit.converged
    )
    return f" ({', '.join(words)})" if words else ""


def say_market(ax: Axes, *results: Any) -> None:
    """Title a plot with the market that its results are for."""
    longest = max((x.market for x in results), key=len)
    ax.set_title(
        textwrap.fill(f"For {longest}", 80), loc="left", size="small", color="0.3", **LITERAL
    )


def named(fits: Fits) -> dict[str, Fit]:
    """Return the fits by the names that a legend shows."""
    return {name + flag(fit): fit for name, fit in by_name(fits).items()}


def styles(fits: int, series: int) -> list[list[dict[str, str]]]:
    """Colour tells series apart, or fits if there is one series. The line tells fits apart."""
    return [
        [
            {"color": COLOURS[(j if series > 1 else i) % len(COLOURS)], "linestyle": line}
            for j in range(series)
        ]
        for i, line in zip(range(fits), cycle(LINES))
    ]


def series_label(name: str, fit: Fit, alternative: str, fits: int, series: int) -> str:
    if series == 1:
        return name
    return alternative if fits == 1 and fit.converged else f"{alternative}, {name}"


def finish(
    ax: Axes, x: str, y: str, legend: Sequence[tuple[Any, str]] = (), corner: str = "best"
) -> Axes:
    """Label the axes. The legend's text is set afterwards, or a leading _ would hide it."""
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)
    if legend:
        handles = [handle for handle, _ in legend]
        outside: Any = (
            {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(legend) > 6 else {"loc": corner}
        )
        box = ax.legend(handles, ["x"] * len(legend), frameon=False, fontsize="small", **outside)
        for text, (_, label) in zip(box.get_texts(), legend, strict=True):
            text.set(text=label, **LITERAL)
    return ax
