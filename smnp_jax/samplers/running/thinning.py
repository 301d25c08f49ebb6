"""Which draws keep each household's own coefficients, so that memory has a bound.

They are every draw, or every second, fourth and so on from the first: as many as fit the limits.
"""

import numpy as np
from jaxtyping import Int

from smnp_jax.model.draws import Draws, stride
from smnp_jax.samplers.running.run import join

_MOST_DRAWS = 800  # over all chains. Half of it, the least that is left, is what predictions use.
_MOST_NUMBERS = 2**26  # 256 MiB
_LEAST_DRAWS = 200  # whatever they take, since intervals from under half of these mean little


def most_numbers(each: int) -> int:
    """Return how many numbers are kept at the most, if one draw has `each`."""
    return each * min(max(_MOST_NUMBERS // each, _LEAST_DRAWS), _MOST_DRAWS)


def _stride(count: int, chains: int, each: int) -> int:
    return stride(count, max(most_numbers(each) // (each * chains), 2))


def kept_rows(kept: int, count: int, chains: int, each: int) -> Int[np.ndarray, " n"]:
    """Return which of so many new draws keep theirs, if each has so many numbers."""
    step = _stride(kept + count, chains, each)
    return np.arange(-kept % step, count, step)


def thinned(kept: int, new: Draws) -> Draws:
    if (own := new.households) is None:
        return new
    chains, count, size, households = own.deviations.shape
    rows = kept_rows(kept, count, chains, size * households)
    return new._replace(households=own._replace(deviations=own.deviations[:, rows]))


def extended(pieces: tuple[Draws, ...], kept: int, new: Draws) -> tuple[Draws, ...]:
    """Add `new`, which has the deviations of its `kept_rows`, to the first `kept` draws."""
    if new.households is None or not pieces:
        return *pieces, new
    chains, _, size, households = new.households.deviations.shape
    before, after = (
        _stride(x, chains, size * households) for x in (kept, kept + new.theta.beta.shape[1])
    )
    if after == before:
        return *pieces, new
    old = join(pieces)
    thinned = old.households.deviations[:, :: after // before].copy()
    return old._replace(households=old.households._replace(deviations=thinned)), new
