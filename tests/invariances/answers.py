"""Every public analysis, as figures that mean the same under any order, base or units."""

import warnings

import numpy as np
import pandas as pd

import smnp_jax as smnp
from tests.invariances.kinds import GOODS

FINE = {"points": 127}
RISE = {"price": {"a": lambda price: 1.2 * price}}


def _relative_utilities(fit, new):
    table = fit.utilities(new).replace(-np.inf, np.nan)
    return table.sub(table.mean(axis=1), axis=0) / np.nanstd(table.sub(table.mean(axis=1), axis=0))


def _scenarios(fit, unit):
    table = fit.scenarios({"rise": RISE}, costs={"a": 0.3 * unit}, **FINE)["mean"]
    return table / np.where(table.columns.str.startswith("share"), 1, unit)


def _optimal_price(fit, unit):
    table = fit.optimal_price("price", {"a": 0.3 * unit}, **FINE)
    return table[["price", "share", "profit"]] / [unit, 1, unit]


def _best_assortment(fit, unit):
    """An entrant goes through the same steps as one that a scenario launches."""
    candidates = {"new": {"like": "b", "price": 0.9 * unit}}
    return fit.best_assortment(candidates, 1, costs={"new": 0.3 * unit})["mean"] / [1, unit]


def _curve(curve, unit):
    return curve("price", "a", unit * np.array([0.8, 1.3]), points=509)["mean"].reset_index(
        drop=True
    )


def _check(fit, unit):
    """Its lattice is small, so its shares are scaled down to allow for that."""
    table = fit.check("price", bins=[1.0005 * unit]).loc["a", ["observed", "predicted"]]
    return table.reset_index(drop=True) / [1, 4]


def _pointwise_total(fit):
    logs = fit.to_arviz(True)["log_likelihood"]["choice"]
    return pd.Series(
        float(logs.mean(["chain", "draw"]).sum()) / fit.statistics(maximum=False)["cases"]
    )


# Ranks and promotions are simulated, and are scaled down to allow for that.
# Each takes the fit, some new cases, and the number of the price's units in a dollar.
ANALYSES = {
    "predict": lambda fit, new, unit: fit.predict(new, **FINE),
    "utilities": lambda fit, new, unit: _relative_utilities(fit, new),
    "score": lambda fit, new, unit: fit.score(**FINE).drop("HR"),
    "statistics": lambda fit, new, unit: fit.statistics(maximum=False),
    "to_arviz": lambda fit, new, unit: _pointwise_total(fit),
    "elasticities": lambda fit, new, unit: fit.elasticities("price", **FINE)["mean"],
    "marginal_effects": lambda fit, new, unit: (
        fit.marginal_effects("price", data=new, **FINE)["mean"] * unit
    ),
    "diversion_ratios": lambda fit, new, unit: fit.diversion_ratios("price", data=new, **FINE)[
        "mean"
    ],
    "nearest_rivals": lambda fit, new, unit: fit.nearest_rivals("price", 9, **FINE)["mean"],
    "willingness_to_pay": lambda fit, new, unit: fit.willingness_to_pay("feat")["mean"] / unit,
    "scenario": lambda fit, new, unit: fit.scenario(RISE, at="means", withdraw="b", **FINE)["mean"],
    "scenarios": lambda fit, new, unit: _scenarios(fit, unit),
    "asymmetry": lambda fit, new, unit: fit.asymmetry("price", "a", **FINE)["mean"],
    "probability_curve": lambda fit, new, unit: _curve(fit.probability_curve, unit),
    "elasticity_curve": lambda fit, new, unit: _curve(fit.elasticity_curve, unit),
    "optimal_price": lambda fit, new, unit: _optimal_price(fit, unit),
    "rank_probabilities": lambda fit, new, unit: fit.rank_probabilities("means")["mean"] / 4,
    "importance": lambda fit, new, unit: fit.importance()["mean"],
    "best_assortment": lambda fit, new, unit: _best_assortment(fit, unit),
    "promotion": lambda fit, new, unit: (
        fit.promotion(RISE, 1, 2, **FINE)["mean"]["share"].rename(str) / 8
    ),
    "check": lambda fit, new, unit: _check(fit, unit),
    "pairwise_skewness": lambda fit, new, unit: (
        fit.pairwise_skewness()["mean"].loc[GOODS, GOODS] if fit.model == "smnp" else pd.Series()
    ),
}
# These state parameters, which are relative to the base or in the variables' units, or else they
# give no answer. Other tests hold them.
NOT_INVARIANT = {
    "skewness",
    "loadings",
    "panel_effects",
    "standard_errors",
    "extend",
    "save",
    "part_worths",
    "class_shares",
    "class_coefficients",
    "class_membership",
    "of_class",
    "first_stage",
}


def answers(fit, new, unit=1):
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smnp.DataWarning)  # of prices beyond those observed
        for name, analysis in ANALYSES.items():
            table = pd.DataFrame(analysis(fit, new, unit)).astype(float)
            found[name] = table.sort_index().sort_index(axis=1)
    return found


def differing(one, other, tolerance=0.004):
    """Return the analyses whose answers differ by more than integration error."""

    def close(a, b):
        return a.shape == b.shape and np.allclose(a, b, 2 * tolerance, tolerance, equal_nan=True)

    return [name for name in one if not close(one[name], other[name])]


def strangers(name, new):
    """They have no history, so such terms are zero. tests/analysis follows households that do."""
    return {"data": new} | ({"conditional": False} if "histories" in name else {})
