"""Plots. Each takes `ax=`, or makes a figure of its own, and returns the axes.

Where a plot takes `fits`, give one fit, or several by name to overlay them.
"""

from smnp_jax.plots.checks import check
from smnp_jax.plots.curves import asymmetry, elasticity_curve, probability_curve
from smnp_jax.plots.intervals import classes, panel_effects, scenarios
from smnp_jax.plots.promotions import promotion
from smnp_jax.plots.summaries import (
    calibration,
    delta,
    elasticity_heatmap,
    pairwise_skewness,
    product_map,
)

__all__ = [
    "asymmetry",
    "calibration",
    "check",
    "classes",
    "delta",
    "elasticity_curve",
    "elasticity_heatmap",
    "pairwise_skewness",
    "panel_effects",
    "probability_curve",
    "product_map",
    "promotion",
    "scenarios",
]
