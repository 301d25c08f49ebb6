"""How many lattice points an interval needs.

Each draw's integration error would be reported as posterior uncertainty. So a pilot integrates a
few draws twice, and the lattice grows until their disagreement is small beside the posterior sd.
"""

import re
from bisect import bisect
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from smnp_jax.analysis.integration.sample import POINTS, Sample
from smnp_jax.analysis.integration.shares import Cost
from smnp_jax.errors import warn

Compute = Callable[[Sample], np.ndarray]  # one value, or table of them, for each draw
SIZES = (7, 13, 31, 61, 127, 251, 509, 1021, 2039, 4093, 8191, 16381)
NOISE = 0.02  # of a posterior sd. An interval's end then moves by about 0.7% of its width.
MOST_WORK = 4e9  # normal CDFs: about ten seconds on two cores
_PILOT_DRAWS = 25
_LEAST_SPREAD = 1e-3  # of a value's size: no finer integration could matter to anyone
ROUNDING = 1e-6  # of the largest value: float32 leaves this much at any number of points


def _errors(variance: np.ndarray, draws: np.ndarray) -> np.ndarray:
    error, size = np.sqrt(np.maximum(variance, 0)), np.abs(draws).mean(axis=0)
    error = np.where(error > ROUNDING * np.nanmax(size), error, 0)
    least = _LEAST_SPREAD * np.maximum(size, _LEAST_SPREAD * np.nanmax(size))
    return np.nan_to_num(error / np.maximum(np.maximum(draws.std(axis=0), least), 1e-300))


def in_sds(variance: np.ndarray, draws: np.ndarray) -> float:
    """Return the worst value's error, given each one's `variance`, as a share of its sd."""
    return float(_errors(variance, draws).max())


def disagreement(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the variance of the error of each of two independent integrals."""
    return 0.5 * ((one - other) ** 2).mean(axis=0)


def finer(size: int, excess: float, largest: int) -> int:
    """Error falls about as 1 / points, and at times faster, so each guess must be checked."""
    return min(next((x for x in SIZES if x > size * excess**0.75), largest), largest)


def largest_size(sample: Sample, rows: int, work: float) -> int:
    """Return the finest lattice that can be afforded for so many rows under each draw."""

    def affordable(size: int) -> bool:
        cost = Cost.of(replace(sample, points=size))
        return size <= (POINTS if cost.by_pairs else 0) or rows * len(sample) * cost.work <= work

    return SIZES[max(bisect(SIZES, False, key=lambda x: not affordable(x)) - 1, 0)]


def warn_of_noise(variance: np.ndarray, draws: np.ndarray, size: int, noise: float = NOISE) -> None:
    """Warn if any value's error is over that share of its sd."""
    if len(draws) > 1 and (errors := _errors(variance, draws)).max() > noise:
        warn(
            f"Integration error is up to {errors.max():.1%} of the posterior sd, in a figure that "
            f"it moves by about {variance.flat[errors.argmax()] ** 0.5:.1g}. In half the figures "
            f"it is under {np.median(errors[errors > 0]):.1%}. An error of 20% widens an interval "
            f"by 2%. Pass points={4 * size - 1} for less, at a longer wait."
        )


def typical_error(message: str) -> float | None:
    """Read the median error back from that warning, or return None for any other."""
    found = re.match(r"Integration error .* it is under ([\d.]+)%", message)
    return None if found is None else float(found[1]) / 100


def refined(sample: Sample, compute: Compute, rows: int) -> Sample:
    """Return the sample with as many points as `compute` needs, for so many distinct cases."""
    pilot = sample.every(max(len(sample) // _PILOT_DRAWS, 1))
    size = min(POINTS, largest := largest_size(sample, rows, MOST_WORK))
    while True:
        one, other = (compute(replace(pilot, points=size, stream=x)) for x in (1, 2))
        measured = disagreement(one, other), (one + other) / 2
        if (noise := in_sds(*measured)) <= NOISE or size == largest:
            break
        size = finer(size, noise / NOISE, largest)
    warn_of_noise(*measured, size)
    return replace(sample, points=size)
