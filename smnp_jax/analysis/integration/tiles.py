"""Many rows, in bounded memory and on every core."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int

from smnp_jax.analysis.integration import pointwise
from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.analysis.integration.shares import Rows, log_chosen, log_shares
from smnp_jax.inference.progress import Waiting
from smnp_jax.sampling.threads import cores, in_threads

_ENTRIES = 2**21  # of the covariances that one tile holds for all its draws
_FACTOR_ENTRIES = 12  # the same of the factors, for each event
Result = TypeVar("Result")


def distinct_rows(*arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one row of each kind, and each row's kind. Prices repeat, so this saves much."""
    stacked = np.vstack([x.reshape(-1, x.shape[-1]) for x in arrays], dtype=float)
    rows = np.ascontiguousarray(stacked.T).view(f"V{8 * len(stacked)}")[:, 0]
    return np.unique(rows, return_index=True, return_inverse=True)[1:]


def over_tiles(
    sample: Sample,
    groups: Int[np.ndarray, " N"],
    events: int,
    use: Callable[[np.ndarray], Result],
    width: int = 0,
) -> tuple[Int[np.ndarray, " N"], list[Result]]:
    """Return the order in which rows were taken, and `use` of each tile. None spans two groups."""
    structure = sample.specification
    entries = _FACTOR_ENTRIES if sample.by_factors(True) else structure.errors.constraints**2
    width = width or _ENTRIES // (len(sample) * sample.nodes * events * entries)
    width = max(min(width, -(-len(groups) // cores())), 1)
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    tiles = [
        rows[first : first + width] for rows in members for first in range(0, len(rows), width)
    ]
    with Waiting("Integrating", len(tiles)) as waiting:
        return np.concatenate(tiles), in_threads(waiting.counted(use), tiles)


def by_row(sample: Sample, rows: Rows, reduce: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return `reduce` of the log probabilities (S, J + 1, n), with the rows along its last axis."""
    first, kind = distinct_rows(*rows)
    order, parts = over_tiles(
        sample,
        rows.household[first] >= 0,
        len(rows.available),
        lambda tile: reduce(log_shares(sample, rows.take(first[tile]))),
    )
    return np.concatenate(parts, axis=-1)[..., np.argsort(order)[kind]]


def chosen_logs(
    sample: Sample,
    rows: Rows,
    choice: Int[np.ndarray, " N"],
    runner_up: Int[np.ndarray, " N"] | None = None,
) -> Float[np.ndarray, "S N"]:
    """Return the log probability of each row's choice, and of any runner-up of a fitted row."""
    seen = np.stack([choice, np.full(len(choice), -1) if runner_up is None else runner_up])
    first, kind = distinct_rows(*rows, seen)
    known = (rows.household[first] >= 0) | (sample.covariance is None)
    logs = np.empty((len(sample), len(first)))

    def of_known(tile: np.ndarray) -> np.ndarray:
        return pointwise.log_likelihoods(sample, rows.take(tile), seen[:, tile])

    def of_strangers(tile: np.ndarray) -> np.ndarray:
        return log_chosen(sample, rows.take(tile), choice[tile[0]])

    for members, use, groups, width in (
        (np.flatnonzero(known), of_known, 0 * first, pointwise.WIDTH),
        (np.flatnonzero(~known), of_strangers, choice[first], 0),
    ):
        if len(own := first[members]):
            order, parts = over_tiles(sample, groups[members], 1, _through(own, use), width)
            logs[:, members[order]] = np.concatenate(parts, axis=1)
    return logs[:, kind]


def _through(
    rows: np.ndarray, use: Callable[[np.ndarray], Result]
) -> Callable[[np.ndarray], Result]:
    return lambda tile: use(rows[tile])
