"""Many rows, in bounded memory and on every core."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int

from smnp_jax.analysis.integration import pointwise
from smnp_jax.analysis.integration.logs import log_mean_exp
from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.analysis.integration.shares import Cost, log_chosen, log_shares, mixed_logs
from smnp_jax.data.choices.cases import Cases
from smnp_jax.inference.progress import Waiting
from smnp_jax.model.observations import Observation
from smnp_jax.model.rows import Rows
from smnp_jax.model.tastes.groups import Group
from smnp_jax.samplers.running.threads import cores, in_threads

_ENTRIES = 2**21  # of the covariances that one tile holds for all its draws
_STRANGERS = 16  # households under each draw, over which a ranking's probability is averaged
Result = TypeVar("Result")


def distinct_rows(*arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one row of each kind, and each row's kind. Prices repeat, so this saves much."""
    stacked = np.vstack(
        [x.reshape(x.size // x.shape[-1], x.shape[-1]) for x in arrays], dtype=float
    )
    rows = np.ascontiguousarray(stacked.T).view(f"V{8 * len(stacked)}")[:, 0]
    return np.unique(rows, return_index=True, return_inverse=True)[1:]


def tile_width(sample: Sample, events: int) -> int:
    return max(_ENTRIES // (len(sample) * events * Cost.of(sample).entries), 1)


def over_tiles(
    sample: Sample,
    groups: Int[np.ndarray, " N"],
    events: int,
    use: Callable[[np.ndarray], Result],
    width: int = 0,
) -> tuple[Int[np.ndarray, " N"], list[Result]]:
    """Return the order in which rows were taken, and `use` of each tile. None spans two groups."""
    width = width or tile_width(sample, events)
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


def _strangers(sample: Sample, group: Group) -> Iterator[Float[np.ndarray, "S J+1 n"]]:
    """Yield the mean utilities, with any noise, of households that are spread evenly."""
    from scipy.stats import qmc  # slow to import

    size, noisy = group.spread.size, group.noise.shape[1] * bool(group.noise.any())
    count, source = (
        len(sample) * _STRANGERS,
        qmc.MultivariateNormalQMC(np.zeros(size + noisy), seed=0),
    )
    normals = source.random(2 ** (count - 1).bit_length())[:count].reshape(
        len(sample), _STRANGERS, -1
    )
    for own in normals.swapaxes(0, 1):
        noise = (np.sqrt(group.noise) * own[:, size:])[..., None] if noisy else 0
        yield group.mean(group.spread.households(own[:, None, :size])) + noise


def seen_logs(sample: Sample, rows: Rows, seen: Int[np.ndarray, "_ N"]) -> Float[np.ndarray, "S N"]:
    """Return the log probability of what `seen_in` gives. A stranger's runner-up is left out."""
    (first, kind), ranked = distinct_rows(*rows, seen), len(seen) > 2
    errors = sample.errors.for_observation(
        Observation().of_ranks(seen[2:]) if ranked else Observation()
    )

    def of_tile(tile: np.ndarray) -> np.ndarray:
        def of_group(group: Group) -> np.ndarray:
            own = seen[:, first[tile[group.places]]]
            likelihoods = partial(pointwise.log_likelihoods, sample, errors, group.rows, own)
            if group.is_sure:
                return likelihoods(group.mean())
            if ranked:
                return log_mean_exp(np.stack([*map(likelihoods, _strangers(sample, group))]))
            return log_chosen(sample, group, own[0, 0])

        return mixed_logs(sample, rows.take(first[tile]), of_group)

    # A tile's rows that are not sure must share a choice, since that alone is integrated.
    unsure = np.zeros(len(first), bool)
    for group in sample.take(slice(1)).groups(rows.take(first)):
        unsure[group.places] |= not (group.is_sure or ranked)
    width = min(pointwise.WIDTH, tile_width(sample, 1)) if unsure.any() else pointwise.WIDTH
    order, parts = over_tiles(sample, np.where(unsure, seen[0, first], -1), 1, of_tile, width)
    return np.concatenate(parts, axis=1)[:, np.argsort(order)[kind]]
