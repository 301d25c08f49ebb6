"""Rankings, and best and worst, as tiers: each alternative is above all those in later ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from smnp_jax.data import cells, labels
from smnp_jax.data.choices import gaps
from smnp_jax.data.choices.cases import Cases, Data, drop_or_refuse, offered, positions_hint, where
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError, listing, warn
from smnp_jax.model.observations import UNSHOWN

Ranks = Float[np.ndarray, "N every"]  # blank for unranked. Any columns after J + 1 are left out.
_MOST_ALTERNATIVES = 40  # the integral needs their whole covariance
_FAR = 10  # a rank is no rank beyond this and twice the alternatives, even from a longer list
_HIGHEST_SCORE = 100  # of any scale on which people rate things
_LEVEL = 1e-3  # the chance of a false alarm


def _meanings(code: object) -> str:
    return (
        f"If it means that an item was not shown, pass unshown={gaps.written(code)}. If it means "
        f"shown, but below all that are ranked, pass unranked={gaps.written(code)}."
    )


def numbers(table: Table, column: str, recipe: dict, size: int) -> Float[np.ndarray, " rows"]:
    """Read a column of ranks among `size` alternatives, so that less is better."""
    table, scores = gaps.cleared(table, [column], recipe["unranked"]), recipe["first"] == "highest"
    values, is_text = cells.parse(given := table.stored(column), words=False)
    most = _HIGHEST_SCORE if scores else max(2 * size, _FAR)

    def found(wrong: np.ndarray) -> str:
        examples = listing(map(labels.text, given[wrong].unique()), 3)
        return f"Column {column!r} has the rank {examples} in {table.where(wrong)}"

    if (wrong := is_text | (values <= 0) | np.isinf(values)).any():
        rule = "Ranks are above 0" + ", and 1 is best" * (not scores)
        real = "" if is_text.any() else " If it is a real one, add a number to them all."
        raise InputError(f"{found(wrong)}. {rule}.{real} {_meanings(given[wrong].iloc[0])}")
    if (wrong := values > most).any():
        raise InputError(
            f"{found(wrong)}, though there are only {size} alternatives. If that column is no "
            "alternative's, list the real ones with alternatives=[...]. Otherwise the rank may be "
            f"a code. {_meanings(given[wrong].iloc[0])}"
        )
    if not scores and (wrong := values % 1 > 0).any():
        raise InputError(
            f"{found(wrong)}. Ranks are whole numbers, and 1 is best. Give tied alternatives the "
            "same one. For scores, of which the largest is best, pass first='highest'."
        )
    seen = np.unique(values[values > 0])
    apart = len(seen) > 1 and seen[-1] > (2 * seen[-2] if scores else seen[-2] + 1)
    if apart and seen[-1] > size:
        warn(
            f"{found(values == seen[-1])}, which stands apart from the others and may be a code. "
            + _meanings(seen[-1])
        )
    return -values if scores else values


def doubtful_blanks(data: Cases, ranks: Ranks, source: str) -> Bool[np.ndarray, " N"]:
    """Return the cases whose blank may be a missing rank. Warn if blanks look like unshown items.

    An item that is seldom ranked high should often be left blank, if a blank is below the rest.
    """
    recipe, size = data._recipe, len(data.alternatives)
    ranks, offers = ranks[:, :size], offered(data)
    blank = np.isnan(ranks) & offers
    if recipe["unranked"] or not blank.any():
        return np.zeros(len(data), bool)
    if recipe["first"] == "highest":
        return blank.any(axis=1)
    ranked = ~np.isnan(ranks)
    counts, chances = ranked.sum(axis=0), offers.sum(axis=0)
    if counts.all():
        rate, lead = counts.sum() / chances.sum(), np.nanmean(ranks) - np.nanmean(ranks, axis=0)
        ordered = counts @ lead**2 > special.chdtri(size - 1, _LEVEL**2) * np.nanvar(ranks)
        usual = np.sqrt(rate * (1 - rate) * chances @ lead**2)
        if ordered and (counts - rate * chances) @ lead < -special.ndtri(_LEVEL) * usual:
            warn(
                f"{source} has blanks, which are read as below all that are ranked. But the best "
                f"items are left blank no less often than the worst. {_meanings(gaps.BLANK)}"
            )
    ascending = np.sort(ranks, axis=1)
    skipped = (ascending > np.arange(1, size + 1)).any(axis=1)
    return blank.any(axis=1) & skipped & (not recipe["excluded"])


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


def with_ranks(data: Data, ranks: Ranks, source: str, numbered: bool = False) -> Data:
    """Attach the tiers. `choice` is one of those in the first: see `firsts` for them all.

    Args:
        numbered: The table gave the ranks themselves, so that a blank may mean several things.
    """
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
            f"first. Correct the rank or the availability.{positions_hint(data)}"
        )
    if numbered:
        doubtful = doubtful_blanks(data, ranks, source)
        problem = f"{source} has a blank that may be a missing rank"
        meaning = f" If it is, correct it or pass drop_missing=True. {_meanings(gaps.BLANK)}"
        data = drop_or_refuse(data, doubtful, problem, data._recipe["drop_missing"], "", meaning)
        ranks, offers = ranks[~doubtful], offers[~doubtful]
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
    best = "the largest number" if data._recipe.get("first") == "highest" else "1"
    return [
        f"Rankings: {best} is best, and an alternative with no rank is below all that have one."
    ]


def signed_marks(table: Table, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the flags of the best and of the worst, from 1, -1 and 0 for the others."""
    values, is_text = cells.parse(given := table.stored(column), words=False)
    if (wrong := is_text | ~(np.isin(values, (-1, 0, 1)) | np.isnan(values))).any():
        raise InputError(
            f"Column {column!r} has {listing(labels.distinct(given[wrong]), 3)} in "
            f"{table.where(wrong)}. To give both the best and the worst, it must hold 1 for the "
            "best, -1 for the worst and 0 for the others."
        )
    return np.maximum(values, 0), np.maximum(-values, 0)
