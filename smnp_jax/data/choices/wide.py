"""Tables with one row for each case."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smnp_jax.data import cells, labels
from smnp_jax.data.choices import alternatives as alts
from smnp_jax.data.choices.cases import NAMED_NA, Cases, drop_or_refuse, settle_availability
from smnp_jax.data.limits import require_alternatives
from smnp_jax.errors import InputError, listing, unknown

Columns = str | Mapping[Any, str]  # a pattern such as "price.{alt}", or a column by alternative


def _matches(pattern: str, columns: Sequence[str], delimited: bool) -> list[str]:
    """Return the labels that fill `pattern`. "p{alt}" must not find "rice" in "price"."""
    before, _, after = labels.text(pattern).partition("{alt}")
    expression = re.compile(f"{re.escape(before)}(.+){re.escape(after)}", re.IGNORECASE)

    def joined(pair: str) -> bool:
        return len(pair) == 2 and (pair.isdigit() or (pair.isalpha() and pair[1].islower()))

    return [
        found[1]
        for found in map(expression.fullmatch, columns)
        if found
        and not (
            delimited and (joined(before[-1:] + found[1][0]) or joined(found[1][-1] + after[:1]))
        )
    ]


def named_by(specs: Sequence[Columns], columns: Sequence[str], delimited: bool) -> list[str]:
    """Return the alternatives that every pattern finds, and those that any mapping names."""
    lists = [_matches(spec, columns, delimited) for spec in specs if isinstance(spec, str)]
    names = [name for name in (lists or [[]])[0] if all(labels.match(name, x) for x in lists)]
    return names + [
        labels.text(name) for spec in specs if not isinstance(spec, str) for name in spec
    ]


def _detect(columns: Sequence[str], names: Sequence[str]) -> dict[str, Columns]:
    """Find the patterns that have a column for every alternative."""
    detected: dict[str, Columns] = {}
    first = re.escape(names[0])
    for column in columns:
        for pattern in {
            re.sub(end, "{alt}", column, flags=re.I) for end in (f"^{first}", f"{first}$")
        }:
            stem = pattern.replace("{alt}", "").strip(" ._-:")
            filled = [labels.match(pattern.replace("{alt}", name), columns) for name in names]
            if pattern != column and stem and all(filled):
                detected[stem] = pattern
    return detected


def _resolve(
    name: str, spec: Columns, names: Sequence[str], columns: Sequence[str]
) -> dict[str, str]:
    """Return each alternative's column."""
    if isinstance(spec, str):
        wanted = {label: spec.replace("{alt}", label) for label in names}
    else:
        wanted = {
            labels.find("alternative", label, names): column for label, column in spec.items()
        }
    if absent := [label for label in names if label not in wanted]:
        raise InputError(f"Variable {name!r} has no column for {listing(absent)}. Give one each.")
    for label in names:
        if labels.match(wanted[label], columns) is None:
            error = unknown("column", wanted[label], columns)
            raise InputError(f"Variable {name!r} needs a column for alternative {label!r}. {error}")
    return {label: labels.find("column", wanted[label], columns) for label in names}


def _numbering(column: pd.Series, names: Sequence[str]) -> list[str] | None:
    """Return the numbers that stand for `names`, if the choices count from 0 or 1 in that order."""
    seen = set(alts.found_in(column)) - {"NA"}
    if not seen or not all(label.isdigit() for label in seen) or seen & set(names):
        return None
    ranges = [[str(start + place) for place in range(len(names))] for start in (0, 1)]
    fitting = [numbers for numbers in ranges if seen <= set(numbers)]
    return fitting[0] if len(fitting) == 1 else None


def _stack(frame: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    return (
        cells.variable(pd.concat([frame[column] for column in columns])).reshape(-1, len(frame)).T
    )


def _discover(
    frame: pd.DataFrame, choice: str | None, specs: list[Columns], skip: Any
) -> list[str]:
    """Return the alternatives that were chosen, and those that only have columns."""
    columns = [name for name in frame.columns if name != choice and not labels.match(name, skip)]
    chosen = [] if choice is None else alts.found_in(frame[choice])
    loosely = named_by(specs, columns, False)
    names = [
        # A header is typed once, so its spelling wins.
        labels.match(name, loosely) or name
        for name in chosen
        if name.casefold() not in cells.MISSING_WORDS or not specs or labels.match(name, loosely)
    ]
    if loosely and names and all(name.isdigit() and name not in loosely for name in names):
        raise InputError(
            f"Column {choice!r} holds numbers, but the columns name {listing(loosely)}. "
            "Pass alternatives=[...] with the names in the order of their numbers."
        )
    if choice and len(loosely) > 1 and (stray := [x for x in names if x not in loosely]):
        rows = cells.describe("row", frame.index, labels.encode(frame[choice], stray[:1]) == 0)
        raise InputError(
            f"Column {choice!r} has {stray[0]!r} in {rows}, but not every variable has a column "
            "for it. Correct the label, or add those columns. "
            f"{unknown('alternative', stray[0], loosely)}"
        )
    names += [x for x in named_by(specs, columns, bool(chosen)) if not labels.match(x, names)]
    require_alternatives(len(set(names)), "varying=")
    return labels.distinct(np.array(names, object))


def read_wide(
    make: type[Cases],
    frame: pd.DataFrame,
    choice: str | None,
    varying: Mapping[str, Columns] | None,
    available: Columns | None,
    alternatives: Sequence[Any] | None,
    base: Any,
    drop_missing: bool,
    numbering: Sequence[str] | None = None,
) -> Any:
    """See `ChoiceData.from_wide`. `numbering` gives the codes that stand for `alternatives`."""

    def where(mask: np.ndarray) -> str:
        return cells.describe("row", frame.index, mask)

    columns = list(frame.columns)
    choice = None if choice is None else labels.find("column", choice, columns)
    if not isinstance(varying, Mapping | None):
        raise InputError('varying must map names to columns, as in {"price": "price.{alt}"}.')
    specs = [*(varying or {}).values(), *([] if available is None else [available])]
    for spec in specs:
        if not isinstance(spec, Mapping) and "{alt}" not in str(spec):
            raise InputError(f"The pattern {spec!r} needs {{alt}} in it, as in 'price.{{alt}}'.")
    given = None if alternatives is None else alts.listed(alternatives)
    if given and choice and not numbering:
        numbering = _numbering(frame[choice], given)
    names = alts.base_last(given or _discover(frame, choice, specs, varying or ()), base)
    patterns = _detect(columns, names) if varying is None else dict(varying)
    sources = {labels.text(v): _resolve(v, spec, names, columns) for v, spec in patterns.items()}
    offers = None if available is None else _resolve("available", available, names, columns)
    numbers = dict(zip(given or (), numbering, strict=True)) if numbering else None
    codes = None
    if choice is not None:
        numeric = numbers and (labels.encode(frame[choice], names) < 0).all()
        codes = alts.encode(
            frame[choice], [numbers[x] for x in names] if numbers and numeric else names, where
        )
    used = {
        choice,
        *(offers or {}).values(),
        *(x for each in sources.values() for x in each.values()),
    }
    stencils = [spec for spec in patterns.values() if isinstance(spec, str)]
    recipe = {
        "layout": "wide",
        "choice": choice,
        "varying": sources,
        "available": offers,
        "numbering": numbers and [numbers[name] for name in names],
        "patterns": stencils,
        "ignored": named_by(stencils, columns, True),
        "drop_missing": drop_missing,
    }
    data = make(
        alternatives=tuple(names),
        cases=frame.index,
        choice=codes,
        varying={name: _stack(frame, list(each.values())) for name, each in sources.items()},
        individual={
            x: cells.variable(frame[x]) for x in columns if x not in used and x not in sources
        },
        available=None
        if offers is None
        else np.column_stack([cells.availability(frame[x], where) for x in offers.values()]),
        _recipe=recipe,
    )
    if codes is not None:
        data = drop_or_refuse(
            data, codes < 0, f"Column {choice!r} has no choice", drop_missing, NAMED_NA
        )
    return settle_availability(data, f"columns {listing((offers or {}).values(), 3)}")
