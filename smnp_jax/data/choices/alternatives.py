"""The set of alternatives, and their order."""

import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from smnp_jax.data import cells, labels
from smnp_jax.data.labels import Label
from smnp_jax.data.limits import require_alternatives
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError, listing, unknown, warn

_NO_PURCHASE = re.compile(
    r"none.*|neither|nothing|no.?(purchase|choice|buy)|opt.?out|outside.*|would not buy",
    re.IGNORECASE,
)


def listed(alternatives: Sequence[Label]) -> list[str]:
    """Return the user's list as labels."""
    names = [] if isinstance(alternatives, str) else [labels.text(name) for name in alternatives]
    if not names or "" in names or len(set(names)) < len(names):
        raise InputError(f"alternatives must list each alternative once, not {alternatives!r}.")
    require_alternatives(len(names), "alternatives=")
    return names


def found_in(column: pd.Series) -> list[str]:
    """Return the labels in a column, refusing a column of ids before any slow work."""
    if (count := column.nunique()) > 1000:
        require_alternatives(count, f"Column {column.name!r}")
    names = labels.distinct(column)
    require_alternatives(len(names), f"Column {column.name!r}")
    return names


def warn_of_slips(
    column: pd.Series,
    names: Sequence[str],
    codes: np.ndarray,
    where: cells.Where,
    outside: str | None,
) -> None:
    """In a long table a mistyped label would quietly become an alternative of its own."""
    counts = np.bincount(codes, minlength=len(names))
    counts = np.where([name == outside for name in names], counts.max(), counts)
    plain = [unicodedata.normalize("NFKC", name).casefold() for name in names]
    for place in np.flatnonzero((counts <= 3) & (10 * counts <= counts.max())).tolist():
        common = np.array(plain)[counts > 3].tolist()
        near = difflib.get_close_matches(plain[place], common, 1)
        near = near or [name for name in common if name in plain[place].split()]
        meant = f"if it means {names[plain.index(near[0])]!r}" if near else "if that is a slip"
        warn(
            f"Column {column.name!r} has {names[place]!r} only in {where(codes == place)}. Correct "
            f"it {meant}. If it is an alternative, list all with alternatives=[...]."
        )


def outside_hint(names: Sequence[str]) -> str:
    """Suggest `outside` if one of these labels may mean that nothing was bought."""
    found = next((name for name in names if _NO_PURCHASE.fullmatch(name)), None)
    if found is None and "0" in names:
        return (
            " If 0 is to buy nothing, pass outside='0'. If it is no answer, give it None in codes=."
        )
    return "" if found is None else f" If {found!r} is to buy nothing, pass outside={found!r}."


def code_advice(codes: Sequence[str], names: Sequence[str]) -> str:
    """Suggest a code book. With a code too many, 0 is no alternative, and nor is a number apart."""
    meant = [x for x in codes if x in names]
    if len(meant) < len(names):
        start = int("0" not in codes or len(codes) > len(names) or str(len(names)) in codes)
        meant = [str(start + place) for place in range(len(names))]
    else:
        names = meant
    spare = [x for x in codes if x not in meant][:3]
    pairs = [f"{x}: {y!r}" for x, y in zip(meant[:4], names, strict=False)]
    pairs += ["..."] * (len(meant) > 4) + [f"{x}: None" for x in spare]
    advice = f"Say what each code means, as in codes={{{', '.join(pairs)}}}"
    rest = ", where None is no answer. If one is to buy nothing, name it there and in outside=."
    return advice + (rest if spare else ".")


def decoded(table: Table, column: str, book: Mapping[str, str] | None) -> pd.Series:
    """Return a column of alternatives, with any codes replaced by what they stand for."""
    if book is None:
        return table.names[column]
    places = labels.encode(table.stored(column), list(book))
    places = np.where(places < 0, labels.encode(table.names[column], list(book)), places)
    named = labels.encode(table.names[column], [*book.values(), *cells.MISSING_WORDS]) >= 0
    if (strange := (places == labels.UNKNOWN) & ~named).any():
        code = labels.text(table.names[column][strange].iloc[0])
        raise InputError(
            f"Column {column!r} has the code {code} in {table.where(strange)}, which codes= does "
            f"not list. Add its alternative, or {code}: None if it is no answer."
        )
    meanings = np.array([*book.values()], object)[np.maximum(places, 0)]
    return table.names[column].astype(object).where(places < 0, meanings)


def numbering(column: pd.Series, names: Sequence[str], where: cells.Where) -> dict[str, str] | None:
    """Return a code book, if the choices are numbers that count from 0 or 1 through `names`."""
    seen = {x for x in found_in(column) if x.casefold() not in cells.MISSING_WORDS}
    if not seen or not all(x.lstrip("-").isdigit() for x in seen) or seen & set(names):
        return None
    books = [{str(start + place): name for place, name in enumerate(names)} for start in (1, 0)]
    strays = [labels.encode(column, sorted(seen - set(book))) >= 0 for book in books]
    if strays[0].any() != strays[1].any():
        return books[bool(strays[0].any())]
    advice = code_advice(sorted(seen, key=labels.natural), names)
    if not strays[0].any():
        raise InputError(f"The numbers in column {column.name!r} could count from 0 or 1. {advice}")
    raise InputError(
        f"Column {column.name!r} has the code {labels.text(column[strays[0]].iloc[0])} in "
        f"{where(strays[0])}, which is none of the {len(names)} alternatives. {advice}"
    )


def base_last(names: Sequence[str], base: Label) -> list[str]:
    if len(names) < 2:
        raise InputError(
            "A choice needs two alternatives or more, but the data show "
            f"{listing(names) or 'none'}. Check the columns named, or list them all with "
            "alternatives=[...]."
        )
    last = names[-1] if base is None else labels.find("alternative", base, names)
    return [*(name for name in names if name != last), last]


def encode(column: pd.Series, names: Sequence[str], where: cells.Where) -> np.ndarray:
    """Return each row's place in `names`, or `labels.MISSING`. Any other label is refused."""
    codes = labels.encode(column, names)
    if (strange := codes == labels.UNKNOWN).any():
        blank = labels.encode(column, sorted(cells.MISSING_WORDS - {""})) >= 0
        codes[strange & blank] = labels.MISSING
        if (strange := strange & ~blank).any():
            error = unknown("alternative", labels.text(column[strange].iloc[0]), names)
            raise InputError(
                f"Column {column.name!r} has an unknown label in {where(strange)}. {error}"
                f"{outside_hint([labels.text(column[strange].iloc[0])])}"
            )
    return codes
