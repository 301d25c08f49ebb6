"""What each round of warm-up does.

    share of warm-up   0%             40%    50%    60%         80%       100%
    step sizes         |--------------------------------------------|- gently -|
    path length, sites |--------------------------------------------|
    stray chains        |--------------|
    modes, lattices      |-------------- every other round ---------|
    modes' weights                                  |--- if long ---|          once more
    jumps                                    |---------------------------------|

Until the jumps begin, chains stay in the modes that they were dealt, so that each gets measured.
"""

from typing import NamedTuple

from smnp_jax.model.specification import Specification
from smnp_jax.samplers.collapsed.state import ROUND

_RESCUES_END, _JUMPS_BEGIN, _WEIGHING_BEGINS, _SHAPING_ENDS = 0.4, 0.5, 0.6, 0.8
# Visits to the modes are too few to weigh them by in a shorter warm-up.
_LONG, _LONG_ENOUGH_TO_WEIGH = 40 * ROUND, 10 * ROUND
# How hard a step size answers the acceptance rate: boldly while the mass matrix still changes.
_BOLD_GAIN, _GENTLE_GAIN = 1.5, 0.7
_UNSEARCHED_LENGTH = 400  # with no search before it, warm-up must also find the posterior
_PLAIN_LENGTH = 150  # which is soon done if the errors have next to no shape, or after a climb
EARLIEST_END = 6 * ROUND  # by when the mass matrix and the lattice have been measured twice
PROLONGED = 3  # how many times longer warm-up becomes if a mode had to be divided
LONGEST_SMOOTH = 600  # or this many steps, with no lattice's noise to halve the chains' pace
_NORMAL_ROWS = 10_000  # a smaller sample's posterior is less normal, and takes longer to map


def default_length(rows: int, specification: Specification) -> int:
    if not specification.has_modes:
        plain = specification.errors.shape_size <= 1 and not specification.skewed
        plain &= not specification.tastes.entangled
        return _PLAIN_LENGTH if plain or specification.starts_at_peak else _UNSEARCHED_LENGTH
    return 100 * min(max(_NORMAL_ROWS // rows, 2), 8)


class Stage(NamedTuple):
    """The tasks that are due after one round."""

    gain: float
    rescue: bool
    reweigh: bool
    remeasure: bool
    set_path: bool
    final_weights: bool
    jump: bool

    @classmethod
    def after(cls, done: int, length: int) -> "Stage":
        """Return the stage after `done` steps of `length`."""
        shaping = done <= _SHAPING_ENDS * length
        remeasure = shaping and done >= 3 * ROUND and done % (2 * ROUND) == 0
        return cls(
            gain=_BOLD_GAIN if done < _SHAPING_ENDS * length else _GENTLE_GAIN,
            rescue=2 * ROUND <= done <= _RESCUES_END * length,
            reweigh=remeasure and done >= _WEIGHING_BEGINS * length and length >= _LONG,
            remeasure=remeasure,
            set_path=shaping,
            final_weights=done == length >= _LONG_ENOUGH_TO_WEIGH,
            jump=done >= _JUMPS_BEGIN * length or done + ROUND >= length,
        )
