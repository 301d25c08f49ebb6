"""Which of the sampler's mode labels are separate modes, judged by the draws.

The search parts two optima when the density dips on the line between them. That line misses a
ridge that bends, so one mode can carry two labels, and its weight would then depend on the seed.
"""

import numpy as np
from jaxtyping import Float, Int

Values = Float[np.ndarray, "draws D"]
_BANDWIDTH = 0.15  # as a share of the distance between two labels
_DIP = 0.8  # a valley is lower than this share of the peaks on both sides


def _parted(one: Values, other: Values) -> bool:
    """Whether the pooled draws have a valley along the direction that best tells them apart."""
    within = np.vstack([one - one.mean(axis=0), other - other.mean(axis=0)])
    if len(within) <= 2 * within.shape[1]:
        return True
    gap = other.mean(axis=0) - one.mean(axis=0)
    direction = np.linalg.lstsq(within.T @ within, gap, rcond=None)[0]
    if gap @ direction <= 0:
        return bool(gap.any())
    along = (np.vstack([one, other]) - one.mean(axis=0)) @ direction / (gap @ direction)
    density = np.array(
        [np.exp(-0.5 * ((along - x) / _BANDWIDTH) ** 2).sum() for x in np.linspace(0, 1, 21)]
    )
    peaks = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    return bool((density < _DIP * peaks).any())


def join(values: Values, labels: Int[np.ndarray, " draws"]) -> Int[np.ndarray, " draws"]:
    """Give each label's draws to the heaviest label from which no valley parts them."""
    names, counts = np.unique(labels, return_counts=True)
    joined = labels.copy()
    kept: list[int] = []
    for name in names[np.argsort(-counts)]:
        own = labels == name
        near = (x for x in kept if not _parted(values[joined == x], values[own]))
        if (heavier := next(near, None)) is None:
            kept.append(name)
        else:
            joined[own] = heavier
    return joined
