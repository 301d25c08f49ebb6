"""Many rows, in bounded memory and on every core."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int

from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.analysis.integration.shares import Rows, log_chosen, log_shares
from smnp_jax.inference.progress import Waiting
from smnp_jax.sampling.threads import cores, in_threads

_ENTRIES = 2**21  # of the covariances that one tile holds for all its draws
Result = TypeVar("Result")


def distinct_rows(*arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one row of each kind, and each row's kind. Prices repeat, so this saves much."""
    stacked = np.vstack([x.reshape(-1, x.shape[-1]) for x in arrays], dtype=float)
    rows = np.ascontiguousarray(stacked.T).view(f"V{8 * len(stacked)}")[:, 0]
    return np.unique(rows, return_index=True, return_inverse=True)[1:]


def over_tiles(
    sample: Sample, groups: Int[np.ndarray, " N"], events: int, use: Callable[[np.ndarray], Result]
) -> tuple[Int[np.ndarray, " N"], list[Result]]:
    """Return the order in which rows were taken, and `use` of each tile. None spans two groups."""
    structure = sample.specification
    entries = 2 * structure.factors + 8 if structure.factors else structure.constraints**2
    each = len(sample) * sample.nodes * events * entries
    width = max(min(_ENTRIES // each, -(-len(groups) // cores())), 1)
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
    sample: Sample, rows: Rows, choice: Int[np.ndarray, " N"]
) -> Float[np.ndarray, "S N"]:
    """Return the log probability of each row's choice alone."""
    first, kind = distinct_rows(*rows, choice)
    order, parts = over_tiles(
        sample,
        2 * choice[first] + (rows.household[first] >= 0),
        1,
        lambda tile: log_chosen(sample, rows.take(first[tile]), int(choice[first[tile[0]]])),
    )
    return np.concatenate(parts, axis=1)[:, np.argsort(order)[kind]]
