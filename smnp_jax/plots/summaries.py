"""Plots of a fit as a whole: its skewness, its elasticities and its calibration."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from scipy import stats

from smnp_jax.data import labels
from smnp_jax.data.choices.cases import offered
from smnp_jax.data.choices.conform import conform
from smnp_jax.errors import InputError, require_count
from smnp_jax.fitted import Fit
from smnp_jax.plots import canvas
from smnp_jax.plots.canvas import LITERAL, Fits


def delta(fits: Fits, alternative: Any = None, *, ax: Axes | None = None) -> Axes:
    """Plot the posterior density of δ, for one alternative or for all but the base."""
    named = {name: fit for name, fit in canvas.named(fits).items() if fit.model == "smnp"}
    if not named:
        raise InputError('An MNP fit has no skewness to plot. Fit with model="smnp".')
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
            grid = np.linspace(draws.min() - draws.std() / 2, draws.max() + draws.std() / 2, 200)
            line = ax.plot(grid, stats.gaussian_kde(draws)(grid), **style)[0]  # type: ignore[arg-type]
            legend.append((line, canvas.series_label(name, fit, which, len(named), len(shown))))
    ax.axvline(0, color="0.75", linewidth=0.8, zorder=0)
    ax.set_ylim(bottom=0)
    whose = f" of {shown[0]}" * (len(shown) == 1)
    return canvas.finish(ax, f"skewness δ{whose}, relative to {base}", "posterior density", legend)


def elasticity_heatmap(fit: Fit, variable: str, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Plot the posterior mean elasticities. `options` go to `Fit.elasticities`."""
    table: Any = fit.elasticities(variable, **options)["mean"]
    ax, values = canvas.axes(ax), table.to_numpy()
    ax.imshow(values, cmap="RdBu", norm=CenteredNorm(), aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        colour = "white" if abs(value) > 0.6 * np.abs(values).max() else "black"
        ax.text(
            column,
            row,
            f"{value:.2f}",
            ha="center",
            va="center",
            color=colour,
            size=min(10, 90 / len(values)),
        )
    slant: Any = {"rotation": 35, "ha": "right"} if sum(map(len, table.columns)) > 40 else {}
    ax.set_xticks(range(values.shape[1]), list(table.columns), **LITERAL, **slant)
    ax.set_yticks(range(len(values)), list(table.index), **LITERAL)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    flag = " (not converged)" * (not fit.converged)
    return canvas.finish(
        ax, f"1% rise in {table.columns.name or variable}{flag}", "% change in share of"
    )


def calibration(
    fits: Fits, new: Any = None, *, alternative: Any = None, bins: int = 10, ax: Axes | None = None
) -> Axes:
    """Plot how often alternatives were chosen against their predicted probability.

    Predictions are pooled over alternatives, or taken for one, and cut into bins of equal count.
    The bars are 95% Jeffreys intervals.
    """
    require_count("bins", bins)
    named, legend, ax = canvas.named(fits), [], canvas.axes(ax)
    for (name, fit), (style,) in zip(named.items(), canvas.styles(len(named), 1), strict=True):
        data = conform(new, fit.data, choices=True)
        used = offered(data)
        if alternative is not None:
            used = used & (
                np.array(fit.alternatives)
                == labels.find("alternative", alternative, fit.alternatives)
            )
        predicted = fit.predict(data).to_numpy()[used]
        chosen = np.equal.outer(np.asarray(data.choice), range(used.shape[1]))[used]
        # Cutting by value keeps equal predictions together, whatever the order of the rows.
        place = np.searchsorted(np.quantile(predicted, np.arange(1, bins) / bins), predicted)
        groups = [place == index for index in np.unique(place)]
        x, hits, counts = np.transpose(
            [(predicted[g].mean(), chosen[g].sum(), g.sum()) for g in groups]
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
