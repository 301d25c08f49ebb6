"""Rankings, and best and worst, as tiers: each alternative is above all those in later ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from smnp_jax.data import cells
from smnp_jax.data.choices.cases import Cases, Data, drop_or_refuse, offered, where
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError, listing
from smnp_jax.model.observations import UNSHOWN

Ranks = Float[np.ndarray, "N every"]  # blank for unranked. Any columns after J + 1 are left out.
_MOST_ALTERNATIVES = 40  # the integral needs their whole covariance


def numbers(table: Table, column: str) -> Float[np.ndarray, " rows"]:
    """Read a column of ranks."""
    values, is_text = cells.parse(given := table.stored(column), words=False)
    with np.errstate(invalid="ignore"):
        wrong = is_text | (values < 1) | (values % 1 > 0) | np.isinf(values)
    if wrong.any():
        raise InputError(
            f"Column {column!r} has the rank {listing(map(str, given[wrong].unique()), 3)} in "
            f"{table.where(wrong)}. Ranks are whole numbers, and 1 is best. Give tied alternatives "
            "the same one, and leave those that were not ranked blank."
        )
    return values


def of_names(
    data: Cases, picks: Int[np.ndarray, "R N"], size: int, columns: Sequence[str]
) -> Ranks:
    """Read columns that name the first choice, the second, and so on. A blank is negative."""
    marks, source = picks[..., None] == np.arange(size), f"Columns {listing(columns, 3)}"
    if (twice := marks.sum(axis=0) > 1).any():
        raise InputError(f"{source} name an alternative twice in {where(data, twice)}. Correct it.")
    if (gap := ((picks[:-1] < 0) & (picks[1:] >= 0)).any(axis=0)).any():
        raise InputError(
            f"{source} have a blank before a later choice in {where(data, gap)}. Fill it in, or "
            "empty the later ones."
        )
    return np.where(marks.any(axis=0), 1.0 + marks.argmax(axis=0), np.nan)


def of_extremes(data: Cases, best: np.ndarray, worst: np.ndarray, size: int, column: str) -> Ranks:
    """Put the rest between the best and the worst, which are places or negative for a blank."""
    if (same := (best == worst) & (best >= 0)).any():
        raise InputError(
            f"The best is also the worst, by {column}, in {where(data, same)}. Correct one of them."
        )
    if data.outside is not None and data._recipe.get("outside_unlisted"):
        raise InputError(
            f"{data.outside!r} has no rows, so nothing says that it was between the best and the "
            "worst. Give it a row in each task that showed it, or leave outside= out."
        )
    shown = np.pad(offered(data), ((0, 0), (0, size - len(data.alternatives))))
    ranks = np.where(shown, 2.0, np.nan)
    ranks[np.arange(size) == best[:, None]], ranks[np.arange(size) == worst[:, None]] = 1, 3
    return np.where((np.minimum(best, worst) < 0)[:, None], np.nan, ranks)


def with_ranks(data: Data, ranks: Ranks, source: str) -> Data:
    """Attach the tiers. The choice is the best, or the first by name of several that are."""
    size, offers = len(data.alternatives), offered(data)
    if size > _MOST_ALTERNATIVES:
        raise InputError(
            f"Rankings take up to {_MOST_ALTERNATIVES} alternatives, and there are {size}. Keep "
            "some of them with subset=."
        )
    ranks = ranks[:, :size]
    if (wrong := ~np.isnan(ranks) & ~offers).any():
        name = data.alternatives[np.nonzero(wrong)[1][0]]
        raise InputError(
            f"{source} ranks an unavailable alternative in {where(data, wrong)}: {name!r} in the "
            "first. Correct the rank or the availability."
        )
    ranks = np.where(np.isnan(ranks), np.inf, ranks)
    order = np.argsort(ranks, axis=1)
    ascending = np.take_along_axis(ranks, order, 1)
    steps = np.pad(ascending[:, 1:] > ascending[:, :-1], ((0, 0), (1, 0))).cumsum(axis=1)
    tiers = np.where(offers, np.take_along_axis(steps, np.argsort(order, axis=1), 1), UNSHOWN)
    by_name = np.argsort(data.alternatives)
    choice = by_name[tiers[:, by_name].argmin(axis=1)].astype(np.int32)
    data = replace(data, choice=choice, ranks=tiers.astype(np.int8))
    silent = ~((tiers > 0) & offers).any(axis=1)
    problem = f"{source} puts no alternative above another"
    return drop_or_refuse(data, silent, problem, data._recipe["drop_missing"])


def notes(data: Cases) -> list[str]:
    if data.ranks is None:
        return []
    if data._recipe.get("worst"):
        return ["Best and worst: the other items of a task lie between the two."]
    return ["Rankings: 1 is best, and an alternative with no rank is below all that have one."]
