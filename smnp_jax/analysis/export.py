"""A fit in the form that ArviZ takes."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from smnp_jax.analysis.integration.sample import POINTS
from smnp_jax.analysis.prediction import household_log_likelihood, log_likelihood
from smnp_jax.data.choices import ids
from smnp_jax.data.choices.cases import case_weights
from smnp_jax.errors import warn
from smnp_jax.inference.arviz_bridge import bundle
from smnp_jax.inference.estimate import Estimate, model_of

_CHEAP = 1e10  # normal CDFs, which take about a minute


def _work(fit: Estimate, draws: int) -> float:
    errors = model_of(fit).specification.errors
    return draws * len(fit.data) * errors.constraints * (POINTS if errors.lattice_dimension else 9)


def _pointwise(fit: Estimate, chains: int) -> tuple[tuple[str, ...], np.ndarray]:
    """Return the terms of the log likelihood as it was fitted: a market's counts are one term."""
    if model_of(fit).specification.tastes.left_out == "household":
        logs = household_log_likelihood(fit)
        return ("chain", "draw", "household"), logs.reshape(chains, -1, logs.shape[1])
    logs, unit = log_likelihood(fit, None, POINTS), "case"
    if (weights := case_weights(fit.data)) is not None:
        logs = logs * weights
    if (markets := ids.markets(fit.data)) is not None:
        logs, unit = pd.DataFrame(logs.T).groupby(markets).sum().to_numpy().T, "market"
    return ("chain", "draw", unit), logs.reshape(chains, -1, logs.shape[1])


def to_arviz(fit: Estimate, pointwise: bool | None = None) -> Any:
    """Return the fit in the form that the installed ArviZ takes.

    Args:
        pointwise: Include each case's log likelihood, times any count or weight, for `arviz.loo`.
            By default it is included unless that would take over a minute or so, which is said.
            With random coefficients it is given the household's own, so True keeps only the draws
            that have those. With classes, a household's cases are one term.
    """
    model, stats = model_of(fit), fit.sample_stats
    fixed = model.specification.errors.constants
    if "diverging" in stats:
        stats = stats.assign(diverging=stats["diverging"] > 0)
    groups = {"posterior": fit.posterior.drop_vars(fixed, errors="ignore"), "sample_stats": stats}
    chains, length = fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]
    kept = model.draws.own_numbers
    if pointwise is None:
        pointwise = len(kept) == length and _work(fit, chains * length) <= _CHEAP
        if not pointwise:
            cost = (
                "take minutes or more"
                if len(kept) == length
                else "drop the draws whose households were not kept"
            )
            warn(
                f"The pointwise log likelihood is left out, since it would {cost}. arviz.loo "
                "needs it: pass pointwise=True for it, or pointwise=False to silence this.",
                RuntimeWarning,
            )
    if pointwise:
        groups = {name: group.isel(draw=kept) for name, group in groups.items()}
        values = _pointwise(fit, chains)
        groups["log_likelihood"] = xr.Dataset({"choice": values}, groups["sample_stats"].coords)
    observed = {"choice": fit.data.choice, "count": fit.data.counts, "weight": fit.data.weights}
    present = {name: ("case", x) for name, x in observed.items() if x is not None}
    return bundle(groups | {"observed_data": xr.Dataset(present)})
