"""The one market engine: some rows' choice probabilities under each draw, and their slopes.

The tastes part the shoppers into groups. The errors then give each group's shares, by their normal
form if they offer one, and otherwise point by point.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from smnp_jax.analysis.integration.normal_shares import Moves, Utilities, moving_pairs
from smnp_jax.analysis.integration.point_shares import GUIDED_SAVING, is_guided, shares_and_flows
from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.model.rows import Rows
from smnp_jax.model.tastes.groups import Group

Logs = Float[np.ndarray, "S J+1 n"]
Slopes = Float[np.ndarray, "S J+1 A n"]
_POINT_ENTRIES = 12  # that one alternative of one row has under one draw


class Cost(NamedTuple):
    """What one case of the population takes under one draw.

    Attributes:
        work: Normal CDFs, for all its probabilities.
        entries: Of the largest array, for each event.
        by_pairs: Whether a slope takes an event for each pair of alternatives.
    """

    work: int
    entries: int
    by_pairs: bool

    @classmethod
    def of(cls, sample: Sample) -> "Cost":
        groups, size = (
            (one := sample.take(slice(1))).population(),
            sample.errors.layout.dimension + 1,
        )
        spread, each = groups[0].spread, len(groups) * sample.points * size
        if one.normal_form(groups[0]) is None:
            work = sample.errors.share_cost + spread.size // size
            work = 1 + work // GUIDED_SAVING if is_guided(one, groups[0]) else work
            return cls(each * work, _POINT_ENTRIES, False)
        constraints, nodes = size - 1 + sample.errors.skewed, spread.node_count(sample.points)
        return cls(each * constraints * nodes, nodes * constraints**2, True)


def events(sample: Sample, moves: Moves) -> int:
    """Return how many integrals one case's shares and slopes need at once."""
    layout = sample.errors.layout
    pairs = len(moving_pairs(layout, moves)) if Cost.of(sample).by_pairs else 0
    return max(layout.dimension + 1, pairs)


def _of_group(sample: Sample, group: Group, moves: Moves) -> tuple[Logs, Slopes]:
    if (form := sample.normal_form(group)) is not None:
        logs = (utilities := Utilities.of(sample, group, form)).log_shares()
        return logs, utilities.log_slopes(moves, logs)
    shares, flows = shares_and_flows(sample, group, moves)
    with np.errstate(divide="ignore"):
        return np.log(shares), flows / np.where(shares > 0, shares, 1)[:, :, None]


def logs_and_slopes(sample: Sample, rows: Rows, moves: Moves) -> tuple[Logs, Slopes]:
    """Return the log probabilities, and their slopes as the features move in A directions."""
    if len(groups := list(sample.groups(rows))) == 1:
        return _of_group(sample, groups[0], moves)
    logs = np.full((len(sample), *rows.available.shape), -np.inf)
    slopes = np.zeros((*logs.shape[:2], len(moves), logs.shape[2]))
    for group in groups:
        own, more = _of_group(sample, group, moves[..., group.places])
        own, before = own + group.log_weight[:, None], slopes[..., group.places]
        logs[..., group.places] = both = np.logaddexp(logs[..., group.places], own)
        buyers = np.exp(own - np.where(np.isfinite(both), both, 0))[:, :, None]
        slopes[..., group.places] = before + buyers * (more - before)
    return logs, slopes


def _still(rows: Rows) -> Moves:
    return np.zeros((0, *rows.features.shape))


def log_shares(sample: Sample, rows: Rows) -> Logs:
    """Return the log probabilities, which sum to one."""
    return logs_and_slopes(sample, rows, _still(rows))[0]


def log_chosen(sample: Sample, group: Group, choice: int) -> Float[np.ndarray, "S n"]:
    """Return that of one alternative alone."""
    if (form := sample.normal_form(group)) is not None:
        return Utilities.of(sample, group, form).log_chosen(choice)
    return _of_group(sample, group, _still(group.rows))[0][:, choice]


def mixed_logs(
    sample: Sample, rows: Rows, logs: Callable[[Group], Float[np.ndarray, "S n"]]
) -> Float[np.ndarray, "S n"]:
    """Return the logarithm of the mean of some probability over the groups."""
    total = np.full((len(sample), len(rows.turn)), -np.inf)
    for group in sample.groups(rows):
        total[:, group.places] = np.logaddexp(
            total[:, group.places], logs(group) + group.log_weight
        )
    return total
