"""The paper's figures, for `replicate.py`. Like the paper's, the curves are at mean prices."""

import numpy as np
from matplotlib.figure import Figure

import smnp_jax as smnp
from smnp_jax import plots


def panels(rows, columns):
    figure = Figure(figsize=(3.7 * columns, 3 * rows), dpi=90, layout="constrained")
    return figure, figure.subplots(rows, columns).ravel()


def asymmetry():
    """Figure 1: three error distributions with one mean and covariance."""
    figure, (left, right) = panels(1, 2)
    x = np.linspace(-4, 4, 401)
    # The paper's ±1.437 is just outside the positive definite region.
    for skew, style in ((-1.436, "C4--"), (0.0, "k-"), (1.436, "C1--")):
        delta = np.array([0, skew])
        sigma = np.array([[1, 0.5], [0.5, 1]]) + 2 / np.pi * np.outer(delta, delta)
        mean = np.outer(0.7 * x, [0, 1]) - np.sqrt(2 / np.pi) * delta
        chance = np.asarray(smnp.choice_probabilities(mean, sigma, delta))[:, 1]
        left.plot(x, chance, style, label=f"δ₂ = {skew:g}")
        right.plot(x - np.interp(0.5, chance, x), np.abs(chance - 0.5), style)
    left.set(xlabel="x₂", ylabel="probability of choice 2")
    right.set(
        xlabel="x₂, from where the probability is 0.5",
        ylabel="|probability - 0.5|",
        xlim=(-2.5, 2.5),
    )
    left.legend(frameon=False)
    return figure


def simulation(fits, delta, oracle):
    """The posterior of δ against the truth, and the probability curves against the oracle's."""
    figure, axes = panels(1, 3)
    plots.delta(fits["SMNP"], ax=axes[0])
    for truth, colour in zip(delta, plots.canvas.COLOURS, strict=False):
        axes[0].axvline(truth, color=colour, linestyle="dotted")
    axes[0].set_xlim(right=2)
    grid = np.geomspace(0.02, 10, 40)
    for ax, place in zip(axes[1:], (1, 2), strict=True):
        name = fits["SMNP"].alternatives[place]
        plots.probability_curve(fits, "price", name, shares=name, values=grid, at={}, ax=ax)
        prices = np.tile(fits["SMNP"].data.varying["price"].mean(axis=0), (len(grid), 1))
        prices[:, place] = grid
        truth = ax.plot(grid, np.exp(oracle(prices)[:, place]), "k:")
        lines, names = [*ax.get_legend().legend_handles, *truth], [*fits, "the truth"]
        ax.legend(lines, names, frameon=False, fontsize="small")
        ax.set(xscale="log")
    return figure


def application(fits, priced, shown):
    """The posterior of δ, and two alternatives' probabilities and elasticities in one price."""
    figure, axes = panels(2, 3)
    plots.delta(fits["SMNP"], ax=axes[0])
    plots.calibration(fits, ax=axes[3])
    for place, name in enumerate(shown):
        plots.elasticity_curve(fits, "price", priced, shares=name, at={}, ax=axes[1 + place])
        plots.probability_curve(fits, "price", priced, shares=name, at={}, ax=axes[4 + place])
    return figure
