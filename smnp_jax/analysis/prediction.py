"""Predicted probabilities, mean utilities and the pointwise log likelihood."""

import math
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jax import lax
from jaxtyping import Float

from smnp_jax.analysis import intervals
from smnp_jax.analysis.integration import (
    DRAWS,
    POINTS,
    Sample,
    by_row,
    chosen_logs,
    log_mean_exp,
    sample_of,
)
from smnp_jax.data.choices.cases import offered
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.conform import conform
from smnp_jax.data.design.preparation import checked_features
from smnp_jax.errors import InputError, require_fraction, require_option
from smnp_jax.inference.arviz_bridge import bundle
from smnp_jax.inference.estimate import Estimate, model_of
from smnp_jax.inference.settings import require_memory
from smnp_jax.model import random
from smnp_jax.model.simulate import frequencies
from smnp_jax.sampling.threads import in_threads

_CELLS = 2**22  # the most values that one chunk holds for all its draws
_CHEAP_LOG_LIKELIHOOD = 4e7  # cases times draws


def arrays(fit: Estimate, data: ChoiceData) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the features and availability, with the cases along the last axis."""
    return checked_features(
        model_of(fit).regressors, data
    ), None if data.available is None else data.available.T


def log_predictive(
    sample: Sample, features: np.ndarray, available: np.ndarray | None
) -> Float[np.ndarray, "N J+1"]:
    """Return the log of the posterior mean probabilities."""
    return by_row(sample, features, available, log_mean_exp).T


@partial(jax.jit, static_argnames="count")
def _simulate(key: Any, draws: Any, features: Any, available: Any, count: int) -> Any:
    def one(drawn: Any) -> Any:
        key, loading, sigma, delta = drawn
        mean = (loading @ features).astype("float32")
        return frequencies(key, mean, sigma, delta, available, count)

    return lax.map(one, (random.split(key, len(draws[0])), *draws))


def _by_frequency(
    sample: Sample, features: np.ndarray, available: Any, reduce: Any, seed: int
) -> np.ndarray:
    delta = np.zeros(sample.sigma.shape[:2]) if sample.delta is None else sample.delta
    count = features.shape[1]
    width = min(max(_CELLS // delta.size, 16), 1024, count)

    def visit(first: int) -> np.ndarray:
        rows = np.minimum(np.arange(first, first + width), count - 1)
        offers = None if available is None else available[:, rows]
        shares = _simulate(
            random.make_key(seed), (*sample[:2], delta), features[:, rows], offers, sample.points
        )
        shares = np.asarray(shares, float)[..., : count - first]
        with np.errstate(divide="ignore"):
            return reduce(np.log(shares / shares.sum(axis=1, keepdims=True)))

    return np.concatenate(in_threads(visit, range(0, count, width)), axis=-1)


def _labelled(values: np.ndarray, data: ChoiceData, interval: float | None) -> pd.DataFrame:
    columns = intervals.named("alternative", data.alternatives)
    if interval is None:
        return pd.DataFrame(values.T, data.cases, columns)
    return intervals.frame(values.swapaxes(1, 2), data.cases, columns)


def predict(
    fit: Estimate,
    new: Any = None,
    *,
    interval: float | None = None,
    per_draw: bool = False,
    log: bool = False,
    method: str = "ghk",
    draws: int | None = None,
    points: int | None = None,
    seed: int = 0,
) -> Any:
    """Return each case's choice probabilities, averaged over the posterior.

    Args:
        new: `ChoiceData`, or a frame or file laid out like the fitted one. By default, the
            fitted data.
        interval: Such as 0.95, for a table with the columns "mean", "lower" and "upper".
        per_draw: Return an array of (draw, case, alternative) in place of the average.
        log: Return logarithms, which stay finite where a probability underflows.
        method: "ghk" integrates on a lattice. "frequency" counts simulated choices, as the paper.
        draws: How many posterior draws to use. By default 400, or all for "frequency".
        points: Lattice points or simulations for each draw. By default 61, or 1.
        seed: For "frequency". "ghk" is deterministic.
    """
    require_option("method", method, ("ghk", "frequency"))
    data = conform(new, fit.data, choices=False)
    usual = (DRAWS, POINTS) if method == "ghk" else (None, 1)
    sample = sample_of(
        fit, usual[0] if draws is None else draws, usual[1] if points is None else points
    )
    if interval is not None:
        require_fraction("interval", interval)
        if per_draw or log:
            raise InputError("interval cannot be combined with per_draw or log. Choose one.")
    if per_draw:
        needed = 24 * len(sample.sigma) * offered(data).size
        require_memory(
            needed, "Keeping every draw's probabilities", "Lower draws, or use interval=."
        )

    def reduce(logs: np.ndarray) -> np.ndarray:
        if interval is not None:
            return intervals.summarise(np.exp(logs), interval)
        logs = logs if per_draw else log_mean_exp(logs)
        return logs if log else np.exp(logs)

    integrate = by_row if method == "ghk" else partial(_by_frequency, seed=seed)
    values = integrate(sample, *arrays(fit, data), reduce)
    if not per_draw:
        return _labelled(values, data, interval)
    coordinates = {
        "case": data.cases.to_flat_index().rename("case"),
        "alternative": list(data.alternatives),
    }
    return xr.DataArray(values.swapaxes(1, 2), coordinates, ("draw", "case", "alternative"))


def utilities(fit: Estimate, new: Any = None, *, interval: float | None = None) -> pd.DataFrame:
    """Return each case's mean utilities, Xβ + δ √(2/π), relative to the base.

    An unavailable alternative's is -∞. The arguments are as in `predict`.
    """
    data = conform(new, fit.data, choices=False)
    features, sample = arrays(fit, data)[0], sample_of(fit, None if interval is None else DRAWS)
    lift = math.sqrt(2 / math.pi) * (np.zeros((1, 1)) if sample.delta is None else sample.delta)
    if interval is None:
        values = sample.loading.mean(axis=0) @ features + lift.mean(axis=0)[:, None]
    else:
        chunks = np.array_split(
            features, 1 + len(data) * sample.sigma[..., 0].size // _CELLS, axis=1
        )
        parts = [
            intervals.summarise(sample.loading @ x + lift[..., None], interval) for x in chunks
        ]
        values = np.concatenate(parts, axis=-1)
    values = np.concatenate([values, np.zeros_like(values[..., :1, :])], axis=-2)
    return _labelled(np.where(offered(data).T, values, -np.inf), data, interval)


def log_likelihood(fit: Estimate, draws: int | None, points: int) -> Float[np.ndarray, "S N"]:
    """Return the log probability of each fitted choice under each draw."""
    sample = sample_of(fit, draws, points)
    require_memory(
        40 * len(sample.sigma) * len(fit.data), "The pointwise log likelihood", "Leave it out."
    )
    return chosen_logs(sample, *arrays(fit, fit.data), np.asarray(fit.data.choice))


def to_arviz(fit: Estimate, pointwise: bool | None = None) -> Any:
    """Return the fit in the form that the installed ArviZ takes.

    Args:
        pointwise: Include each case's log likelihood, for `arviz.loo`. By default it is included
            unless that would take more than some seconds.
    """
    fixed = ["delta", "alpha"] * (not model_of(fit).specification.skewed) + ["gamma", "psi"] * (
        len(fit.alternatives) == 2
    )
    stats = fit.sample_stats
    if "diverging" in stats:
        stats = stats.assign(diverging=stats["diverging"] > 0)
    observed = xr.Dataset({"choice": ("case", np.asarray(fit.data.choice))})
    groups = {
        "posterior": fit.posterior.drop_vars(fixed),
        "sample_stats": stats,
        "observed_data": observed,
    }
    shape = (*stats["acceptance"].shape, len(fit.data))
    if math.prod(shape) <= _CHEAP_LOG_LIKELIHOOD if pointwise is None else pointwise:
        values = ("chain", "draw", "case"), log_likelihood(fit, None, POINTS).reshape(shape)
        groups["log_likelihood"] = xr.Dataset({"choice": values}, stats.coords)
    return bundle(groups)
