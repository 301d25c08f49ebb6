"""Each posterior draw's market shares, and their derivatives in a raw variable."""

from collections.abc import Sequence
from threading import Lock
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from smnp_jax.analysis.economics.situations import full_values
from smnp_jax.analysis.integration import Sample, Tile, distinct_rows, over_tiles
from smnp_jax.analysis.prediction import arrays
from smnp_jax.data.choices.cases import offered
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.errors import InputError
from smnp_jax.inference.estimate import Estimate, model_of

_ROWS = 50_000  # cases whose tangents are held at once


class Response(NamedTuple):
    """For each draw and setting: the shares, and the slope of their logarithms in A directions."""

    shares: Float[np.ndarray, "S G J+1"]
    slopes: Float[np.ndarray, "S G J+1 A"]


def tangents(
    fit: Estimate, data: ChoiceData, name: str, relative: bool
) -> Float[np.ndarray, "A M N"]:
    """Differentiate the features through the formula, in each alternative's value of a variable.

    With `relative`, the derivative is in the variable's logarithm.
    """
    values = full_values(fit, data, name)
    counts = offered(data) if values.shape[1] > 1 else np.ones(values.shape, bool)
    values = np.where(counts, values, 1)
    steps = np.eye(values.shape[1])[:, None] * (counts * (values if relative else 1.0))

    def slope(step: jax.Array) -> jax.Array:
        return jax.jvp(
            lambda x: model_of(fit).regressors.features(data, {name: x}, jnp), (values,), (step,)
        )[1]

    with jax.enable_x64(True):
        found = np.asarray(jax.vmap(slope)(jnp.asarray(steps)))
    if not np.isfinite(found).all():
        raise InputError(
            f"The formula has no finite slope in {name!r} at some of these values, as sqrt has "
            "none at zero. Use at='means', or a scenario."
        )
    return found


class _Total:
    """Sums over tiles, scaled by the largest term so that a tiny share keeps its slope."""

    def __init__(self, draws: int, settings: int, size: int, directions: int) -> None:
        self.peak = np.full((draws, settings, size), np.finfo(float).min)
        self.sums = np.zeros((draws, settings, size, 1 + directions))
        self._lock = Lock()

    def add(self, setting: int, logs: np.ndarray, slopes: np.ndarray) -> None:
        peak = np.maximum(logs.max(axis=2), np.finfo(float).min)
        weights = np.exp(logs - peak[..., None])
        sums = np.concatenate(
            [weights.sum(axis=2)[..., None], (weights[:, :, None] @ slopes)[:, :, 0]], axis=2
        )
        with self._lock:
            top = np.maximum(self.peak[:, setting], peak)
            self.sums[:, setting] *= np.exp(self.peak[:, setting] - top)[..., None]
            self.sums[:, setting] += sums * np.exp(peak - top)[..., None]
            self.peak[:, setting] = top


def respond(
    fit: Estimate,
    sample: Sample,
    settings: Sequence[ChoiceData],
    name: str | None = None,
    relative: bool = False,
) -> Response:
    """Average over the cases of each setting. With `name`, differentiate in that variable too."""
    size = len(fit.alternatives)
    directions = 0 if name is None else size if name in fit.data.varying else 1
    total = _Total(len(sample.sigma), len(settings), size, directions)

    def accumulate(pieces: list[tuple[int, ChoiceData]]) -> None:
        features = np.hstack([arrays(fit, data)[0] for _, data in pieces])
        offers = np.hstack([offered(data).T for _, data in pieces])
        owner = np.concatenate([np.full(len(data), setting) for setting, data in pieces])
        moves = np.zeros((0, *features.shape))
        if name is not None:
            moves = np.concatenate(
                [tangents(fit, data, name, relative) for _, data in pieces], axis=2
            )
        first, kind = distinct_rows(owner, features, offers, moves)
        log_counts = np.log(np.bincount(kind))

        def use(tile: Tile) -> None:
            rows, slopes = first[tile.rows], np.zeros((*tile.logs.shape, 0))
            if directions:
                by_mean = np.tensordot(sample.loading, moves[:, :, rows], (2, 1))
                slopes = np.einsum("sjyn,sjan->syna", tile.slopes, by_mean, optimize=True)
            logs = tile.logs + log_counts[tile.rows]
            for setting in np.unique(owner[rows]):
                own = owner[rows] == setting
                total.add(setting, logs[..., own], slopes[:, :, own])

        over_tiles(sample, features[:, first], offers[:, first], use, slopes=bool(directions))

    pieces: list[tuple[int, ChoiceData]] = []
    for setting, data in enumerate(settings):
        if len(data) > _ROWS:
            arrays(fit, data)  # so that a refusal counts the rows affected in every piece
        for start in range(0, len(data), _ROWS):
            pieces.append((setting, data.take(slice(start, start + _ROWS))))
            if sum(len(piece) for _, piece in pieces) >= _ROWS:
                accumulate(pieces)
                pieces = []
    if pieces:
        accumulate(pieces)
    weights = total.sums[..., 0]
    shares = np.exp(total.peak) * weights / np.array([len(data) for data in settings])[:, None]
    return Response(shares, total.sums[..., 1:] / np.maximum(weights, 1e-300)[..., None])
