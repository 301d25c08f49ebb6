"""Choice probabilities for many cases under many posterior draws, in bounded memory.

Everything goes through one compiled program of fixed size, so no data set needs a new one. All
cases share each draw's lattice, which makes a case's result independent of the others, and makes
the difference between two scenarios far more accurate than either.
"""

from collections.abc import Callable
from functools import cache, partial
from threading import Lock
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from smnp_jax.errors import require_count
from smnp_jax.inference.estimate import Estimate, model_of
from smnp_jax.model.design import Layout
from smnp_jax.model.integration.constraints import Event, tightest_first
from smnp_jax.model.integration.lattice import Lattice, lattice
from smnp_jax.model.parameters import joint_covariance, scale_matrices
from smnp_jax.model.probabilities import LARGEST_MEAN, common_shift, log_probability
from smnp_jax.sampling.compilation import compile_tuned
from smnp_jax.sampling.threads import in_threads

DRAWS, POINTS = 400, 61
_BLOCK = 50  # draws in one call
_WIDTH = {"cpu": 1536}  # events in one call
_DEVICE_WIDTH = 2**16
_COMPILING = Lock()


class Sample(NamedTuple):
    """The posterior draws to average over. `delta` is None for MNP."""

    loading: Float[np.ndarray, "S J M"]
    sigma: Float[np.ndarray, "S J J"]
    delta: Float[np.ndarray, "S J"] | None
    points: int

    @classmethod
    def of(
        cls, theta: Any, layout: Layout, skewed: bool, draws: int | None, points: int
    ) -> "Sample":
        """Take `draws` evenly from the chains, or all of them."""
        require_count("points", points)
        flat = jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), theta)
        if draws is not None:
            require_count("draws", draws)
            count = min(draws, total := len(flat.beta))
            flat = jax.tree.map(lambda x: x[np.arange(count) * total // count], flat)
        row, coefficient, feature = layout.entries
        loading = np.zeros((len(flat.beta), layout.dimension, layout.features))
        loading[:, row, feature] = flat.beta[:, coefficient]
        return cls(loading, scale_matrices(flat), flat.delta if skewed else None, points)


def sample_of(fit: Estimate, draws: int | None = DRAWS, points: int = POINTS) -> Sample:
    return Sample.of(
        model_of(fit).draws.theta,
        model_of(fit).regressors.layout,
        model_of(fit).specification.skewed,
        draws,
        points,
    )


def _evaluate(
    slopes: bool,
    features: Float[Array, "M W"],
    event: Event,
    centre: tuple[Array, ...],
    block: tuple[Array, ...],
    numbers: Int[Array, " B"],
    rule: Lattice,
) -> Float[Array, "B 1+J W"]:
    """Return each draw's log probabilities, then their slopes in the mean utilities if asked."""

    def moments(loading: Array, sigma: Array, delta: Array | None) -> tuple[Array, Array]:
        # Raw features can be large and cancel, so the product is taken in double precision.
        mean = jnp.clip(loading @ features, -LARGEST_MEAN, LARGEST_MEAN)
        return mean.astype("float32"), joint_covariance(sigma, delta).astype("float32")

    order = tightest_first(*moments(*centre), event)

    def one(place: Array, results: Array) -> Array:
        mean, covariance = moments(*jax.tree.map(lambda x: x[place], block))
        shift = common_shift(numbers[place], len(covariance), mean)

        def logs(mean: Array) -> Array:
            return log_probability(mean, covariance, event, order, shift, rule)

        if not slopes:
            return results.at[place, 0].set(logs(mean))
        value, transpose = jax.vjp(logs, mean)
        return results.at[place].set(jnp.vstack([value, *transpose(jnp.ones_like(value))]))

    empty = jnp.zeros((_BLOCK, 1 + slopes * len(centre[1]), features.shape[1]), "float32")
    return lax.fori_loop(0, (numbers >= 0).sum(), one, empty)


@cache
def _compiled(slopes: bool, tree: Any, leaves: tuple[Any, ...]) -> Any:
    return compile_tuned(
        jax.jit(partial(_evaluate, slopes)).lower(*jax.tree.unflatten(tree, leaves))
    )


def _width() -> int:
    return _WIDTH.get(jax.default_backend(), _DEVICE_WIDTH)


def _events(
    sample: Sample,
    features: Float[np.ndarray, "M n"],
    available: Bool[np.ndarray, "J+1 n"] | None,
    rows: Int[np.ndarray, " e"],
    choice: Int[np.ndarray, " e"],
    slopes: bool,
) -> Float[np.ndarray, "S 1+J e"]:
    """Evaluate at most one call's width of events: that row `rows[i]` chooses `choice[i]`."""
    count, size = sample.loading.shape[:2]
    padded, chosen = np.resize(rows, _width()), np.resize(choice, _width()).astype(np.int32)
    # One program serves data with and without varying choice sets.
    offers = np.ones((size + 1, _width()), bool) if available is None else available[:, padded]
    inputs = features[:, padded], Event(chosen, offers)  # type: ignore[arg-type]
    centre = jax.tree.map(lambda x: x.mean(axis=0), sample[:3])
    dimension = size - (sample.delta is None)
    rule, parts = lattice(sample.points if dimension else 1, dimension), []
    for first in range(0, count, _BLOCK):
        numbers = np.arange(first, first + _BLOCK, dtype=np.int32)
        numbers[count - first :] = -1
        block = jax.tree.map(lambda x, numbers=numbers: x[numbers], sample[:3])
        arguments = *inputs, centre, block, numbers, rule
        leaves, tree = jax.tree.flatten(arguments)
        with _COMPILING:
            program = _compiled(
                slopes, tree, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
            )
        parts.append(np.asarray(program(*arguments))[: count - first, :, : len(rows)])
    return np.concatenate(parts, dtype=float)


def log_mean_exp(logs: np.ndarray, axis: int = 0) -> np.ndarray:
    """As SciPy's `logsumexp` less log n, which takes four times as long on these arrays."""
    peak = np.nan_to_num(logs.max(axis, keepdims=True), neginf=0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - peak).mean(axis)) + peak.squeeze(axis)


class Tile(NamedTuple):
    """Some rows' log probabilities, and their slopes in the J mean utilities if asked for."""

    rows: Int[np.ndarray, " n"]
    logs: Float[np.ndarray, "S J+1 n"]
    slopes: Float[np.ndarray, "S J J+1 n"]


def over_tiles(
    sample: Sample,
    features: Float[np.ndarray, "M N"],
    available: Bool[np.ndarray, "J+1 N"] | None,
    use: Callable[[Tile], Any],
    slopes: bool = False,
) -> list[Any]:
    """Return `use(tile)` for tiles that cover the rows in order. Probabilities sum to one."""
    count, size = features.shape[1], sample.loading.shape[1] + 1

    def visit(first: int) -> Any:
        rows = np.arange(first, min(first + _width() // size, count))
        choices = np.repeat(np.arange(size), len(rows))
        found = _events(sample, features, available, np.tile(rows, size), choices, slopes)
        found = found.reshape(*found.shape[:2], size, len(rows))
        logs = (
            found[:, 0] if available is None else np.where(available[:, rows], found[:, 0], -np.inf)
        )
        logs = logs - logs.max(axis=1, keepdims=True)
        logs -= np.log(np.exp(logs).sum(axis=1, keepdims=True))
        gradient = found[:, 1:]
        if slopes:
            gradient = gradient - (np.exp(logs)[:, None] * gradient).sum(axis=2, keepdims=True)
        return use(Tile(rows, logs, gradient))

    return in_threads(visit, range(0, count, _width() // size))


def distinct_rows(*arrays: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return one row of each kind, and each row's kind. Prices repeat, so this saves much."""
    stacked = np.vstack([x.reshape(-1, x.shape[-1]) for x in arrays if x is not None], dtype=float)
    rows = np.ascontiguousarray(stacked.T).view(f"V{8 * len(stacked)}")[:, 0]
    return np.unique(rows, return_index=True, return_inverse=True)[1:]


def by_row(
    sample: Sample,
    features: Float[np.ndarray, "M N"],
    available: Bool[np.ndarray, "J+1 N"] | None,
    reduce: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Return `reduce` of the log probabilities (S, J + 1, n), with the rows along its last axis."""
    first, kind = distinct_rows(features, available)
    offers = None if available is None else available[:, first]
    parts = over_tiles(sample, features[:, first], offers, lambda tile: reduce(tile.logs))
    return np.concatenate(parts, axis=-1)[..., kind]


def chosen_logs(
    sample: Sample,
    features: Float[np.ndarray, "M N"],
    available: Bool[np.ndarray, "J+1 N"] | None,
    choice: Int[np.ndarray, " N"],
) -> Float[np.ndarray, "S N"]:
    """Return the log probability of each row's choice alone."""
    first, kind = distinct_rows(features, available, choice)
    parts = in_threads(
        lambda rows: _events(sample, features, available, rows, choice[rows], False)[:, 0],
        np.split(first, range(_width(), len(first), _width())),
    )
    return np.concatenate(parts, axis=1)[:, kind]
