"""Predicted probabilities, mean utilities and the pointwise log likelihood."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jax import lax
from jaxtyping import Array, Float

from smnp_jax.analysis import intervals
from smnp_jax.analysis.integration.logs import log_mean_exp
from smnp_jax.analysis.integration.precision import refined
from smnp_jax.analysis.integration.sample import DRAWS, POINTS, Sample, sample_of
from smnp_jax.analysis.integration.tiles import by_row, distinct_rows, seen_in, seen_logs
from smnp_jax.analysis.unobserved import cases_for, forgotten, of_households, what_is_known
from smnp_jax.data.choices import ids
from smnp_jax.data.choices.cases import offered
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.conform import NewData
from smnp_jax.data.design.demographics import traits_of
from smnp_jax.data.design.preparation import checked_features
from smnp_jax.errors import InputError, require_fraction, require_option
from smnp_jax.inference.budget import require_memory
from smnp_jax.inference.captions import HeadedTable
from smnp_jax.inference.estimate import Estimate, model_of
from smnp_jax.model.parameters import HALF_NORMAL_MEAN
from smnp_jax.model.rows import Rows
from smnp_jax.model.simulate import frequencies
from smnp_jax.samplers.running.threads import in_threads

_CELLS = 2**22  # the most values that one chunk holds for all its draws
_PILOT_ROWS = 32  # fitted cases that size the lattice, so that new ones do not affect each other


def rows_of(fit: Estimate, data: ChoiceData, conditional: bool = False) -> Rows:
    """Return the cases as arrays. With `conditional`, fitted households are known as such.

    Markets' shocks and a first stage are known wherever the data carry them.
    """
    model = model_of(fit)
    rows = Rows.of(checked_features(model.regressors, data), offered(data).T)
    rows = rows if data.first_stage is None else rows._replace(stage=data.first_stage.T)
    rows = rows._replace(traits=traits_of(model.regressors, data))
    if data.market is not None:
        return rows._replace(household=data.market)
    if conditional and model.specification.tastes.varied:
        return rows._replace(household=ids.among(data, fit.data))
    return rows


def cases_to_predict(fit: Estimate, new: NewData, choices: bool, conditional: bool) -> ChoiceData:
    data = cases_for(fit, new, choices)
    return data if conditional else forgotten(data)


def sample_for(fit: Estimate, rows: Rows, draws: int | None, points: int | None) -> Sample:
    return sample_of(fit, draws, points, own=bool((rows.household >= 0).any()))


def log_predictive(sample: Sample, rows: Rows) -> Float[np.ndarray, "N J+1"]:
    """Return the log of the posterior mean probabilities."""
    return by_row(sample, rows, log_mean_exp).T


def _mean_utilities(sample: Sample, rows: Rows) -> Float[np.ndarray, "S J+1 n"]:
    """Return them with the errors' own means, averaged over whatever is not known of a row."""
    lift = HALF_NORMAL_MEAN * np.pad(sample.draws.theta.delta, ((0, 0), (0, 1)))
    found = np.zeros(rows.available.shape) + lift[..., None]
    for group in sample.groups(rows):
        found[..., group.places] += np.exp(group.log_weight)[:, None] * group.mean(
            group.spread.typical
        )
    return found


def _by_frequency(
    sample: Sample, rows: Rows, reduce: Callable[[np.ndarray], np.ndarray], seed: int
) -> np.ndarray:
    """All rows have the same simulated errors, and under each draw the same household."""
    count, errors = len(rows.household), sample.errors
    width = min(max(_CELLS // (len(sample) * len(rows.available)), 16), 1024, count)
    step = max(_CELLS // (errors.normals_needed * sample.points), 1)

    def of_draws(tile: Rows, first: int) -> np.ndarray:
        some, random = sample.take(slice(first, first + step)), np.random.default_rng([seed, first])
        normals = random.standard_normal((len(some), errors.normals_needed, sample.points), "f")
        tastes = random.normal(size=(len(some), 1, len(sample.specification.tastes.places)))
        shares = np.zeros((len(some), *tile.available.shape))
        for group in some.groups(tile):
            means = group.mean(group.spread.households(tastes[..., : group.spread.size]))
            drawn = means.astype("f"), errors.drawn(some.draws, group.noise, normals).astype("f")
            wins = np.asarray(_frequencies(drawn, group.rows.available), float)
            shares[..., group.places] += np.exp(group.log_weight)[:, None] * wins
        return shares

    def visit(first: int) -> np.ndarray:
        tile = rows.take(np.minimum(np.arange(first, first + width), count - 1))
        shares = np.concatenate([of_draws(tile, x) for x in range(0, len(sample), step)])
        shares = shares[..., : count - first]
        with np.errstate(divide="ignore"):
            return reduce(np.log(shares / shares.sum(axis=1, keepdims=True)))

    return np.concatenate(in_threads(visit, range(0, count, width)), axis=-1)


@jax.jit
def _frequencies(draws: tuple[Array, Array], available: Array) -> Array:
    return lax.map(lambda x: frequencies(*x, available), draws)


def _whose_tastes(fit: Estimate, data: ChoiceData, rows: Rows) -> str:
    """Say so when an id brings a fitted household's own coefficients with it."""
    lines, known = (
        what_is_known(fit, data) + of_households(fit, data),
        int((rows.household >= 0).sum()),
    )
    if known and data.market is None:
        lines.append(
            f"{known:,} of {len(rows.household):,} cases have the id of a fitted household, and "
            "take its own tastes. For the whole population's, pass conditional=False."
        )
    if data.panel is None and model_of(fit).specification.tastes.varied:
        lines.append("These cases have no households' ids, and so have the population's tastes.")
    return "\n".join(lines)


def _labelled(
    values: np.ndarray, data: ChoiceData, interval: float | None, note: str
) -> pd.DataFrame:
    columns = intervals.named("alternative", data.alternatives)
    if interval is None:
        table = pd.DataFrame(values.T, data.cases, columns)
    else:
        table = intervals.frame(values.swapaxes(1, 2), data.cases, columns)
    return HeadedTable.of(table, note) if note else table


def _precise(fit: Estimate, sample: Sample, rows: Rows) -> Sample:
    """Take enough points for each draw's own probabilities."""
    pilot = rows_of(fit, fit.data.take(slice(None, None, 1 + len(fit.data) // _PILOT_ROWS)))
    distinct = len(distinct_rows(*rows)[0])
    return refined(sample, lambda draws: by_row(draws, pilot, np.exp), distinct)


def predict(
    fit: Estimate,
    new: NewData = None,
    *,
    interval: float | None = None,
    per_draw: bool = False,
    log: bool = False,
    conditional: bool = True,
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
        conditional: Give a fitted household its own tastes, a fitted market its own shocks, and
            cases with the instrument their own residual. Others, and all if this is False, get the
            average over the population.
        method: "ghk" integrates on a lattice. "frequency" counts simulated choices, as the paper.
        draws: How many posterior draws to use. By default 400, or all for "frequency".
        points: Lattice points or simulations for each draw. By default 61 for an average, as
            many as are needed for `interval` or `per_draw`, and 1 for "frequency".
        seed: For "frequency". "ghk" is deterministic.
    """
    require_option("method", method, ("ghk", "frequency"))
    data = cases_to_predict(fit, new, False, conditional)
    rows, usual = rows_of(fit, data, conditional), (DRAWS, None) if method == "ghk" else (None, 1)
    sample = sample_for(
        fit, rows, usual[0] if draws is None else draws, usual[1] if points is None else points
    )
    if interval is not None:
        require_fraction("interval", interval)
        if per_draw or log:
            raise InputError("interval cannot be combined with per_draw or log. Choose one.")
    if per_draw:
        needed = 24 * len(sample) * rows.available.size
        require_memory(
            needed, "Keeping every draw's probabilities", "Lower draws, or use interval=."
        )
    if method == "ghk" and points is None and (per_draw or interval is not None):
        sample = _precise(fit, sample, rows)

    def reduce(logs: np.ndarray) -> np.ndarray:
        if interval is not None:
            return intervals.summarise(np.exp(logs), interval)
        logs = logs if per_draw else log_mean_exp(logs)
        return logs if log else np.exp(logs)

    integrate = by_row if method == "ghk" else partial(_by_frequency, seed=seed)
    values = integrate(sample, rows, reduce)
    note = _whose_tastes(fit, data, rows)
    if not per_draw:
        return _labelled(values, data, interval, note)
    coordinates = {
        "case": data.cases.to_flat_index().rename("case"),
        "alternative": list(data.alternatives),
    }
    return xr.DataArray(
        values.swapaxes(1, 2),
        coordinates,
        ("draw", "case", "alternative"),
        attrs={"note": note} if note else {},
    )


def utilities(
    fit: Estimate, new: NewData = None, *, interval: float | None = None, conditional: bool = True
) -> pd.DataFrame:
    """Return each case's mean utilities, Xβ + δ √(2/π), relative to the base.

    An unavailable alternative's is -∞. The arguments are as in `predict`.
    """
    data = cases_to_predict(fit, new, False, conditional)
    rows = rows_of(fit, data, conditional)
    sample = sample_for(fit, rows, None if interval is None else DRAWS, POINTS)
    sample = sample.averaged() if interval is None else sample
    chunks = np.array_split(np.arange(len(data)), 1 + len(sample) * rows.available.size // _CELLS)
    draws = (_mean_utilities(sample, rows.take(chunk)) for chunk in chunks)
    pieces = [x[0] if interval is None else intervals.summarise(x, interval) for x in draws]
    values = np.where(rows.available, np.concatenate(pieces, -1), -np.inf)
    return _labelled(values, data, interval, _whose_tastes(fit, data, rows))


def log_likelihood(
    fit: Estimate, draws: int | None, points: int | None
) -> Float[np.ndarray, "S N"]:
    """Return the log probability of each fitted choice under each draw, given its household."""
    rows = rows_of(fit, fit.data, conditional=True)
    sample = sample_for(fit, rows, draws, points)
    require_memory(
        40 * len(sample) * len(fit.data), "The pointwise log likelihood", "Leave it out."
    )
    return seen_logs(sample, rows, seen_in(fit.data))


def household_log_likelihood(fit: Estimate) -> Float[np.ndarray, "S H"]:
    """Return that of each household's cases together, times any survey weight."""
    logs = model_of(fit).specification.tastes.household_logs(sample_of(fit, None, own=True).drawn)
    if fit.data.weights is None:
        return logs
    number = ids.households(fit.data)[0]
    weights = np.bincount(number, fit.data.weights) / np.bincount(number)
    return logs * weights / weights.mean()
