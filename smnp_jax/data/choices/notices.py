"""Columns that are not what they would be taken for."""

import re
from collections.abc import Iterable

import numpy as np

from smnp_jax.data.choices.cases import Cases, described
from smnp_jax.errors import InputError, warn

_AVAILABILITY = re.compile(
    r"(is.?|in.?|on.?)?(av|avail\w*|offer(ed)?|stock(ed)?|shown)", re.IGNORECASE
)
_MONEY = re.compile(r"price|cost|fare|paid", re.IGNORECASE)
_TELLING = 10  # choices that would have fallen on a zero by chance, where none did
_NEARLY_ALL = 0.98  # a column of prices paid may have a few slips
_FEWEST_DIFFERING = 10  # cases in which a variable differs, before a match with it means anything


def looks_like_price(name: str) -> bool:
    return bool(_MONEY.search(name))


def warn_of_flags(data: Cases) -> None:
    """Warn of a 0/1 variable that is never zero for the chosen alternative."""
    seen = described(data)
    for name, values in data.varying.items() if data.choice is not None else ():
        if values.dtype == object or not np.isin(values[seen], (0, 1)).all():
            continue
        zero = seen & (values == 0)
        expected = (zero.sum(axis=1) / np.maximum(seen.sum(axis=1), 1)).sum()
        copy_of_choice = ((seen & ~zero).sum(axis=1) <= 1).all()
        likely = expected >= _TELLING or (expected > 0 and _AVAILABILITY.fullmatch(name))
        if likely and not copy_of_choice and not zero[np.arange(len(data)), data.choice].any():
            spec = data._recipe.get("stencils", {}).get(name, name)
            warn(
                f"{name!r} looks like availability: it is 0 or 1, and nothing is chosen where it "
                f"is 0. As read, those alternatives are on offer. If they were not, pass "
                f"available={spec!r}."
            )


def refuse_outcomes(data: Cases, used: Iterable[str]) -> None:
    """Refuse a variable that is the chosen alternative's value of another, as a price paid is."""
    for name in sorted(set(used) & set(data.individual)) if data.choice is not None else ():
        for other, values in data.varying.items():
            if object in (values.dtype, data.individual[name].dtype):
                continue
            chosen = values[np.arange(len(data)), data.choice]
            differs = (described(data) & (values != chosen[:, None])).any(axis=1)
            differs &= described(data)[np.arange(len(data)), data.choice]
            same = np.isclose(data.individual[name], chosen)[differs]
            if (
                len(same) >= _FEWEST_DIFFERING
                and same.mean() >= _NEARLY_ALL
                and np.ptp(chosen[differs])
            ):
                raise InputError(
                    f"Column {name!r} holds the chosen alternative's {other!r}, so it is an "
                    f"outcome and cannot explain the choice. Use {other!r} in the formula, which "
                    "has a value for every alternative."
                )
