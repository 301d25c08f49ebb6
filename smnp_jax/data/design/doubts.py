"""Values that are probably not what a formula takes them for. A fit keeps these warnings."""

import re
from collections.abc import Iterator

import numpy as np

from smnp_jax.data import labels
from smnp_jax.data.choices import gaps
from smnp_jax.data.choices.cases import Cases, column_name, described, firsts, offered, where
from smnp_jax.data.choices.notices import looks_like_price
from smnp_jax.data.design import expressions
from smnp_jax.data.design.regressors import Regressors

_TELLING = 10  # choices that would have fallen on some cells by chance, where none did
_APART, _RARE = 5, 0.01  # times the next value, in at most this share of the cells
_NO_ANSWER = re.compile(r"-9+|9{3,}")  # how surveys code a refusal
_CODED = re.compile(
    r"brand|make|model|colou?r|flavou?r|style|design|type|kind|category|variety|region|origin|"
    r"mode|provider|supplier|vendor|retailer|product|item|.*[ ._](id|code)",
    re.IGNORECASE,
)


def _unchosen(data: Cases, cells: np.ndarray) -> float:
    """Return how many choices would fall on some cells by chance, or zero if any does."""
    if data.choice is None or not cells.any() or (firsts(data) * cells).any():
        return 0
    units = np.ones(len(data)) if data.counts is None else data.counts
    return float(units @ (cells.sum(axis=1) / offered(data).sum(axis=1)))


def unavailable(data: Cases, name: str, cells: np.ndarray, code: object) -> str:
    """Say that some cells of a variable look like products that were not on offer, if they do."""
    if (known := labels.match(name, data.varying)) is None or _unchosen(data, cells) < 1:
        return ""
    return (
        " Nothing is chosen there, so those look like products that were not on offer. If so, pass "
        f"unshown={{{known!r}: {gaps.written(code)}}}."
    )


def _found(data: Cases, name: str, cells: np.ndarray, value: float) -> str:
    return f"{column_name(data, name, cells)} is {value:g} in {where(data, cells)}."


def _odd_values(data: Cases, name: str) -> Iterator[str]:
    """Find zeros and codes that are never chosen, and slips such as a lost decimal point."""
    values, counted = data.varying[name], described(data, name)
    levels, sizes = np.unique(values[counted], return_counts=True)
    if len(levels) < 3:
        return
    ends = {levels[0]} if levels[0] <= 0 < levels[1] else set()
    ends |= {levels[-1]} if levels[-1] > _APART * levels[-2] > 0 else set()
    reported = np.zeros(values.shape, bool)
    for end in sorted(ends):
        cells = counted & (values == end)
        # Few would turn down a free product, so there even a few cells tell.
        if _unchosen(data, cells) >= (1 if looks_like_price(name) and end <= 0 else _TELLING):
            reported |= cells
            yield _found(data, name, cells, end) + unavailable(data, name, cells, end)
    few = sizes[::-1].cumsum()[::-1][1:] <= _RARE * sizes.sum()
    if (
        jumps := np.flatnonzero(few & (levels[1:] > _APART * levels[:-1]) & (levels[:-1] > 0))
    ).size:
        usual = levels[jumps[0]]
        if (cells := counted & (values > usual) & ~reported).any():
            yield (
                f"{_found(data, name, cells, values[cells][0])} All its other values are at most "
                f"{usual:g}, so this one weighs heavily on the fit. Correct it if it is a slip."
            )


def _coded(data: Cases, name: str) -> Iterator[str]:
    levels = np.unique(data.varying[name][described(data, name)])
    if _CODED.fullmatch(name) and len(levels) > 2 and not (levels % 1).any():
        yield (
            f"{name!r} holds whole numbers, and gets one slope, as an amount would. If they are "
            f"codes, write C({name}) in the formula."
        )


def _refusals(data: Cases, name: str) -> Iterator[str]:
    """Find a code such as -999 or 9999 that stands apart from a person's other values."""
    values = data.individual[name]
    if len(levels := np.unique(values[np.isfinite(values)])) < 3:
        return
    ends = {levels[0]: levels[0] < 0 <= levels[1], levels[-1]: levels[-1] > _APART * levels[-2]}
    for code in (x for x, apart in ends.items() if apart and _NO_ANSWER.fullmatch(labels.text(x))):
        yield (
            f"{_found(data, name, values == code, code)} That looks like a code for no answer, and "
            "is taken as an amount. If it is a code, leave those cells blank."
        )


def doubts(regressors: Regressors, data: Cases) -> list[str]:
    factors = [x for x in regressors.formula.factors if x.text not in regressors.levels]
    names = {
        labels.match(name, data.varying) for x in factors for name in expressions.names(x.tree)
    }
    numeric = [x for x, values in data.varying.items() if x in names and values.dtype != object]
    found = [x for name in numeric for check in (_odd_values, _coded) for x in check(data, name)]
    coded = [x for x in regressors.formula.factors if x.text in regressors.levels]
    levelled = [name for x in coded for name in expressions.names(x.tree)]
    personal = [x for x, values in data.individual.items() if values.dtype != object]
    amounts = (x for x in personal if not labels.match(x, levelled))
    return found + [x for name in amounts for x in _refusals(data, name)]
