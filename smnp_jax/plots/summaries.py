"""Plots of a fit as a whole: its skewness, its elasticities and its calibration."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from scipy import stats

from smnp_jax.analysis.skewness import CLEAR
from smnp_jax.analysis.unobserved import cases_for
from smnp_jax.data import labels
from smnp_jax.data.choices.cases import offered, weights_of
from smnp_jax.data.choices.conform import NewData
from smnp_jax.data.labels import Label
from smnp_jax.errors import InputError, require_count
from smnp_jax.fitted import Fit, Fits
from smnp_jax.inference.estimate import model_of
from smnp_jax.plots import canvas
from smnp_jax.plots.canvas import LITERAL

_MOST_PRINTED = 15  # rows of a heat map whose numbers can still be read
_DARK = 0.3  # from the middle of the colour scale, beyond which white text reads better


def _density(draws: np.ndarray, bound: float) -> tuple[np.ndarray, np.ndarray]:
    """Smooth some draws, and fold back what that spills past ±bound."""
    low, high = draws.min() - draws.std() / 2, draws.max() + draws.std() / 2
    grid, smooth = np.linspace(max(low, -bound), min(high, bound), 200), stats.gaussian_kde(draws)
    mirrors = (2 * bound, -2 * bound) if np.isfinite(bound) else ()
    return grid, smooth(grid) + sum(smooth(x - grid) for x in mirrors)


def delta(fits: Fits, alternative: Label = None, *, ax: Axes | None = None) -> Axes:
    """Plot the posterior density of δ, for one alternative or for all but the base."""
    named = {
        name: fit for name, fit in canvas.named(fits).items() if model_of(fit).specification.skewed
    }
    if not named:
        raise InputError('These fits have no skewness to plot. Fit with model="smnp".')
    *known, base = next(iter(named.values())).alternatives
    shown = (
        known
        if alternative is None
        else [labels.find("alternative but the base", alternative, known)]
    )
    ax, legend = canvas.axes(ax), []
    for (name, fit), styles in zip(
        named.items(), canvas.styles(len(named), len(shown)), strict=True
    ):
        for which, style in zip(shown, styles, strict=True):
            draws = fit.posterior["delta"].sel(alternative=which).to_numpy().ravel()
            if not np.ptp(draws):
                raise InputError(
                    f"delta[{which}] has only one distinct draw. Extend the fit first."
                )
            bound = 1.0 if which == fit.alternatives[0] else np.inf  # since it sets the scale
            line = ax.plot(*_density(draws, bound), **style)[0]  # type: ignore[arg-type]
            legend.append((line, canvas.series_label(name, fit, which, len(named), len(shown))))
    ax.axvline(0, color="0.75", linewidth=0.8, zorder=0)
    ax.set_ylim(bottom=0)
    whose = f" of {shown[0]}" * (len(shown) == 1)
    return canvas.finish(ax, f"skewness δ{whose}, relative to {base}", "posterior density", legend)


def _heatmap(ax: Axes, table: pd.DataFrame, norm: CenteredNorm, marked: Any = False) -> None:
    """Colour and print a table's cells, with a star on those that are `marked`."""
    values = table.to_numpy()
    ax.imshow(values, cmap="RdBu", norm=norm, aspect="auto")
    stars = np.where(np.broadcast_to(marked, values.shape), "*", "")
    for (row, column), value in np.ndenumerate(values) if len(values) <= _MOST_PRINTED else ():
        colour = "white" if abs(norm(value) - 0.5) > _DARK else "black"
        text, size = f"{value:.2f}{stars[row, column]}", min(10, 90 / len(values))
        ax.text(column, row, text, ha="center", va="center", color=colour, size=size)
    slant: Any = {"rotation": 35, "ha": "right"} if sum(map(len, table.columns)) > 40 else {}
    ax.set_xticks(range(values.shape[1]), list(table.columns), **LITERAL, **slant)
    ax.set_yticks(range(len(values)), list(table.index), **LITERAL)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)


def pairwise_skewness(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot `Fit.pairwise_skewness`. Blue is a skew to the right, and a star marks a clear sign."""
    table, ax = fit.pairwise_skewness(), canvas.axes(ax)
    positive = table["p_positive"].to_numpy()
    _heatmap(ax, table["mean"], CenteredNorm(0, 1), np.maximum(positive, 1 - positive) >= CLEAR)
    return canvas.finish(ax, f"against (* the sign is clear){canvas.flag(fit)}", "skewness of")


def elasticity_heatmap(fit: Fit, variable: str, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Plot the posterior mean elasticities. `options` go to `Fit.elasticities`."""
    options.setdefault("side", "rise")
    table: Any = (result := fit.elasticities(variable, **options))["mean"]
    _heatmap(ax := canvas.axes(ax), table, CenteredNorm())
    canvas.say_market(ax, result)
    moved = f"1% rise in {table.columns.name or variable}{canvas.flag(fit)}"
    return canvas.finish(ax, moved, "% change in share")


def calibration(
    fits: Fits,
    new: NewData = None,
    *,
    alternative: Label = None,
    bins: int = 10,
    conditional: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Plot how often alternatives were chosen against their predicted probability.

    Predictions are pooled over alternatives, or taken for one, and cut into bins of equal count.
    The bars are 95% Jeffreys intervals.
    """
    require_count("bins", bins)
    named, legend, ax = canvas.named(fits), [], canvas.axes(ax)
    for (name, fit), (style,) in zip(named.items(), canvas.styles(len(named), 1), strict=True):
        data = cases_for(fit, new, choices=True)
        used = offered(data)
        if alternative is not None:
            used = used & (
                np.array(fit.alternatives)
                == labels.find("alternative", alternative, fit.alternatives)
            )
        predicted = fit.predict(data, conditional=conditional).to_numpy()[used]
        weights = weights_of(data)
        weights = np.broadcast_to(weights[:, None], used.shape)[used]
        chosen = np.equal.outer(np.asarray(data.choice), range(used.shape[1]))[used]
        # Cutting by value keeps equal predictions together, whatever the order of the rows.
        place = np.searchsorted(np.quantile(predicted, np.arange(1, bins) / bins), predicted)
        groups = [place == index for index in np.unique(place)]
        x, hits, counts = np.transpose(
            [
                (
                    np.average(predicted[g], weights=weights[g]),
                    weights[g] @ chosen[g],
                    weights[g].sum(),
                )
                for g in groups
                if weights[g].any()
            ]
        )
        ax.vlines(
            x,
            *stats.beta.interval(0.95, hits + 0.5, counts - hits + 0.5),
            color=style["color"],
            linewidth=1,
        )
        legend.append((ax.plot(x, hits / counts, marker="o", markersize=4, **style)[0], name))  # type: ignore[arg-type]
    ax.axline((0, 0), slope=1, color="0.75", linewidth=0.8, zorder=0)
    return canvas.finish(ax, "predicted probability", "observed frequency", legend)


def product_map(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Map the alternatives by their first two loadings, or by one against their share.

    Those that lie close together are close substitutes. A dot's area follows its share.
    """
    places, shares = fit.loadings()["mean"].to_numpy(), fit.data.describe()["share"].to_numpy()
    x, y = places[:, 0], places[:, 1] if places.shape[1] > 1 else shares
    ax = canvas.axes(ax)
    ax.scatter(
        x, y, 8 + 200 * shares / shares.max(), color=canvas.COLOURS[0], alpha=0.45, linewidths=0
    )
    for name, place in zip(fit.alternatives, zip(x, y, strict=True), strict=True):
        size = np.clip(200 / len(x), 5, 9)
        ax.annotate(name, place, (3, 3), textcoords="offset points", size=size, **LITERAL)
    ax.margins(0.08)
    return canvas.finish(
        ax, f"factor 1{canvas.flag(fit)}", "factor 2" if places.shape[1] > 1 else "share"
    )
