"""Many rows, in bounded memory and on every core."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int

from smnp_jax.analysis.integration import pointwise
from smnp_jax.analysis.integration.parts import is_plain, mixed_logs
from smnp_jax.analysis.integration.rows import Rows
from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.analysis.integration.shares import log_chosen, log_mean_exp, log_shares
from smnp_jax.data.choices.cases import Cases
from smnp_jax.inference.progress import Waiting
from smnp_jax.model.error_terms.base import ErrorTerms
from smnp_jax.model.error_terms.full import FullErrors
from smnp_jax.model.error_terms.sequential import for_observation
from smnp_jax.model.observations import Observation
from smnp_jax.samplers.running.threads import cores, in_threads

_ENTRIES = 2**21  # of the covariances that one tile holds for all its draws
_FACTOR_ENTRIES = 12  # the same of the factors, for each event
_STRANGERS = 16  # households under each draw, over which a ranking's probability is averaged
Result = TypeVar("Result")


def distinct_rows(*arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one row of each kind, and each row's kind. Prices repeat, so this saves much."""
    stacked = np.vstack(
        [x.reshape(x.size // x.shape[-1], x.shape[-1]) for x in arrays], dtype=float
    )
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
    entries = _FACTOR_ENTRIES if sample.by_factors(True) else sample.constraints**2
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


def seen_in(data: Cases, choice: np.ndarray | None = None) -> Int[np.ndarray, "_ N"]:
    """Return each case's choice, its runner-up or -1, and then any ranks."""
    second = np.full(len(data), -1) if data.runner_up is None else data.runner_up
    ranks = [] if data.ranks is None else [data.ranks.T]
    return np.vstack([np.asarray(data.choice) if choice is None else choice, second, *ranks])


def _errors_for(sample: Sample, seen: Int[np.ndarray, "_ N"]) -> ErrorTerms:
    errors = sample.specification.errors
    if len(seen) == 2 and not errors.shown:
        return errors
    whole = FullErrors(errors.layout, errors.skewed)
    return for_observation(whole, Observation().of_ranks(seen[2:])) if len(seen) > 2 else whole


def _strangers(sample: Sample) -> Float[np.ndarray, "Q S R 1"]:
    from scipy.stats import qmc  # slow to import

    assert sample.covariance is not None
    size, count = sample.covariance.shape[1], len(sample) * _STRANGERS
    normals = qmc.MultivariateNormalQMC(np.zeros(size), seed=0).random(
        2 ** (count - 1).bit_length()
    )
    return sample.households(normals[:count].reshape(len(sample), -1, size)).swapaxes(0, 1)[
        ..., None
    ]


def seen_logs(sample: Sample, rows: Rows, seen: Int[np.ndarray, "_ N"]) -> Float[np.ndarray, "S N"]:
    """Return the log probability of what `seen_in` gives. A stranger's runner-up is left out."""
    if not is_plain(sample):
        return mixed_logs(sample, rows, lambda x: seen_logs(x.sample, x.rows, seen[:, x.places]))
    (first, kind), errors, ranked = (
        distinct_rows(*rows, seen),
        _errors_for(sample, seen),
        len(seen) > 2,
    )
    known = (rows.household[first] >= 0) | (sample.covariance is None)
    known &= ranked or sample.noise is None  # which an integral of iid errors cannot take
    logs = np.empty((len(sample), len(first)))
    tastes = _strangers(sample) if ranked and not known.all() else ()

    def of_known(tile: np.ndarray, strangers: np.ndarray | None = None) -> np.ndarray:
        return pointwise.log_likelihoods(sample, errors, rows.take(tile), seen[:, tile], strangers)

    def of_strangers(tile: np.ndarray) -> np.ndarray:
        if ranked:
            return log_mean_exp(np.stack([of_known(tile, x) for x in tastes]))
        return log_chosen(sample, rows.take(tile), seen[0, tile[0]])

    for members, use, groups, width in (
        (np.flatnonzero(known), of_known, 0 * first, pointwise.WIDTH),
        (
            np.flatnonzero(~known),
            of_strangers,
            seen[0, first] * (not ranked),
            pointwise.WIDTH * ranked,
        ),
    ):
        if len(own := first[members]):
            order, parts = over_tiles(sample, groups[members], 1, _through(own, use), width)
            logs[:, members[order]] = np.concatenate(parts, axis=1)
    return logs[:, kind]


def _through(
    rows: np.ndarray, use: Callable[[np.ndarray], Result]
) -> Callable[[np.ndarray], Result]:
    return lambda tile: use(rows[tile])
