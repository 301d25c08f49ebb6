"""Which draws keep each household's own coefficients, so that memory has a bound.

They are every draw, or every second, fourth and so on from the first: as many as fit the limits.
"""

from smnp_jax.model.draws import Draws, stride
from smnp_jax.samplers.running.run import join

_MOST_DRAWS = 800  # over all chains. Half of it, the least that is left, is what predictions use.
_MOST_NUMBERS = 2**26  # 256 MiB
_LEAST_DRAWS = 200  # whatever they take, since intervals from under half of these mean little


def most_numbers(each: int) -> int:
    """Return how many numbers are kept at the most, if one draw has `each`."""
    return each * min(max(_MOST_NUMBERS // each, _LEAST_DRAWS), _MOST_DRAWS)


def extended(pieces: tuple[Draws, ...], kept: int, new: Draws) -> tuple[Draws, ...]:
    """Add `new`, which has every draw's deviations, to the pieces of the first `kept` draws."""
    if new.households is None:
        return *pieces, new

    def every(draws: Draws, first: int, step: int) -> Draws:
        assert draws.households is not None
        deviations = draws.households.deviations[:, first::step].copy()
        return draws._replace(households=draws.households._replace(deviations=deviations))

    chains, count, size, households = new.households.deviations.shape
    room = max(most_numbers(size * households) // (size * households * chains), 2)
    before, after = stride(kept, room), stride(kept + count, room)
    if pieces and after > before:
        pieces = (every(join(pieces), 0, after // before),)
    return *pieces, every(new, -kept % after, after)
