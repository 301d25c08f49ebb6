"""The alternatives of a wide table, where none are listed, and doubts about numbered choices."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from smnp_jax.data import cells, labels
from smnp_jax.data.choices import alternatives as alts
from smnp_jax.data.choices import patterns
from smnp_jax.data.choices.patterns import Columns, named_by
from smnp_jax.data.labels import Label
from smnp_jax.data.limits import require_alternatives
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError, listing, unknown, warn


def discover(
    table: Table, chosen: pd.Series | None, specs: list[Columns], columns: list[str], outside: Label
) -> list[str]:
    """Return the alternatives that were chosen, and those that only have columns."""
    seen = [] if chosen is None else alts.found_in(chosen)
    seen = [name for name in seen if outside is None or labels.key(name) != labels.key(outside)]
    loosely = named_by(specs, columns, False)
    loosely += [
        x for spec in specs for x in named_by([spec], columns, True) if labels.match(x, seen)
    ]
    names = [
        labels.match(name, set(loosely)) or name  # a header is typed once, so its spelling wins
        for name in seen
        if name.casefold() not in cells.MISSING_WORDS
        or not specs
        or labels.match(name, set(loosely))
    ]
    if (
        chosen is not None
        and len(loosely) > 1
        and (stray := [x for x in names if x not in loosely])
    ):
        codes = table.value_labels.get(str(chosen.name), {})
        keys = patterns.choose_keys(
            names, specs, columns, {x: labels.text(y) for x, y in codes.items()}
        )
        if list(keys) != list(keys.values()):
            return names
        if all(name.isdigit() for name in names) and stray == names:
            raise InputError(
                f"Column {chosen.name!r} holds numbers, but the columns name {listing(loosely)}. "
                + alts.code_advice(names, [*dict.fromkeys(loosely)])
                + " Or pass alternatives=[...] in the order of their numbers."
                * (len(names) <= len(set(loosely)))
            )
        rows = table.where(labels.encode(chosen, stray[:1]) == 0)
        if all(name.lstrip("-").isdigit() for name in names):
            raise InputError(
                f"Column {chosen.name!r} has the code {stray[0]} in {rows}, but no variable has a "
                f"column for it. {alts.code_advice(names, [*dict.fromkeys(loosely)])}"
            )
        raise InputError(
            f"Column {chosen.name!r} has {stray[0]!r} in {rows}, but no variable has a column for "
            f"it. Correct the label, or add those columns.{alts.outside_hint(stray[:1])} "
            f"{unknown('alternative', stray[0], dict.fromkeys(loosely))}"
        )
    names += [x for x in named_by(specs, columns, bool(seen)) if not labels.match(x, names)]
    require_alternatives(len(set(names)), "varying=")
    return labels.distinct(np.array(names, object))


def warn_of_order(
    book: Mapping[str, str], sources: Mapping[str, dict[str, str]], table: Table
) -> None:
    """Numbered choices mostly follow the order of the columns."""
    for columns in list(sources.values())[:1]:
        order = sorted(columns, key=lambda name: table.columns.index(columns[name]))
        if order != [name for name in book.values() if name in columns]:
            reading = ", ".join(f"{code} as {name}" for code, name in book.items())
            warn(
                f"The choices are numbers, and by the order of alternatives= they are read "
                f"{reading}. But the columns run {listing(order, 12)}. Say what each number "
                "means with codes=."
            )


def warn_of_names(codes: Sequence[str], columns: Sequence[str]) -> None:
    """The choices are numbers, and a set of columns may name the alternatives."""
    parts = [x for x in (re.split(r"[._]", x, maxsplit=1) for x in columns) if len(x) == 2]
    sizes = len(codes), len(codes) - ("0" in codes)
    for size, side in itertools.product(sizes, (0, 1)):
        for stem, count in Counter(part[side] for part in parts).items():
            if count == size > 1 + side:
                names = [part[1 - side] for part in parts if part[side] == stem]
                return warn(
                    f"The choices are numbers, but the columns of {stem!r} have names. "
                    + alts.code_advice(codes, names)
                )
    return None


def require_flags(table: Table, available: Columns | None) -> None:
    """Refuse columns of availability that hold something else, before they name alternatives."""
    if isinstance(available, str):
        for name in patterns.matches(available, table.columns, True):
            if table.has(column := available.replace("{alt}", name)) and name.isdigit():
                cells.availability(table.flags(table.column(column)), table.where)
