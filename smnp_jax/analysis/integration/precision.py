"""How many lattice points an interval needs.

Each draw's integration error would be reported as posterior uncertainty. So a pilot integrates a
few draws twice, and the lattice grows until their disagreement is small beside the posterior sd.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from smnp_jax.analysis.integration.sample import POINTS, Sample
from smnp_jax.analysis.integration.shares import Cost
from smnp_jax.errors import require_count, warn

Compute = Callable[[Sample], np.ndarray]  # one value, or table of them, for each draw
_SIZES = (7, 13, 31, 61, 127, 251, 509, 1021, 2039, 4093, 8191, 16381)
_PILOT_DRAWS = 25
_NOISE = 0.02  # of a posterior sd. An interval's end then moves by about 0.7% of its width.
_NOTICEABLE = 0.2  # of a posterior sd, from which an interval is 2% too wide
_LEAST_SPREAD = 1e-3  # of a value's size: no finer integration could matter to anyone
_ROUNDING = 1e-6  # of the largest value: float32 leaves this much at any number of points
_MOST_WORK = 4e9  # normal CDFs: about ten seconds on two cores


def _noise(pilot: Sample, compute: Compute) -> float:
    """Return the worst value's integration error, as a share of its posterior sd."""
    one, other = (compute(replace(pilot, stream=stream)) for stream in (1, 2))
    error, spread = np.sqrt(0.5 * ((one - other) ** 2).mean(axis=0)), (one + other).std(axis=0) / 2
    size = np.abs(one).mean(axis=0)
    error = np.where(error > _ROUNDING * np.nanmax(size), error, 0)
    least = _LEAST_SPREAD * np.maximum(size, _LEAST_SPREAD * np.nanmax(size))
    return float(np.nan_to_num(error / np.maximum(np.maximum(spread, least), 1e-300)).max())


def refined(
    sample: Sample,
    compute: Compute,
    rows: int,
    points: int | None,
    fewest: int = 0,
    effort: float = 1.0,
) -> Sample:
    """Return the sample with `points`, or by default with as many as `compute` needs.

    Args:
        rows: How many distinct cases the whole computation has, which bounds the lattice.
        fewest: The size to start from, where errors do not cancel over the cases.
    """
    if points is not None:
        require_count("points", points)
        return replace(sample, points=points)

    def affordable(size: int) -> bool:
        cost = Cost.of(replace(sample, points=size))
        least = POINTS if cost.by_pairs else _SIZES[0]
        return size <= least or rows * len(sample) * cost.work <= effort * _MOST_WORK

    sizes, pilot = (
        list(filter(affordable, _SIZES)),
        sample.every(max(len(sample) // _PILOT_DRAWS, 1)),
    )
    size = min(max(_SIZES[1] if rows > POINTS else POINTS, fewest), sizes[-1])
    while (noise := _noise(replace(pilot, points=size), compute)) > _NOISE and size < sizes[-1]:
        # Error falls about as 1 / points, and at times faster, so each guess is checked.
        size = next((x for x in sizes if x > size * (noise / _NOISE) ** 0.75), sizes[-1])
    if noise > _NOTICEABLE and len(pilot) > 1:
        warn(
            f"Integration error is up to {noise:.0%} of the posterior sd at {size:,} points, which "
            f"widens some intervals. Pass points={4 * size - 1} for more, at four times the wait."
        )
    return replace(sample, points=size)
