"""Tables with one row for each case."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smnp_jax.data import cells, labels
from smnp_jax.data.choices import alternatives as alts
from smnp_jax.data.choices import ids, patterns, rankings
from smnp_jax.data.choices.cases import (
    NAMED_NA,
    Cases,
    drop_or_refuse,
    outside_subset,
    settle_availability,
)
from smnp_jax.data.choices.options import Options
from smnp_jax.data.choices.outside import blank_meaning, real_values, with_blanks_as
from smnp_jax.data.choices.patterns import Columns, named_by
from smnp_jax.data.choices.weights import amounts, with_counts, with_remainder
from smnp_jax.data.labels import Label
from smnp_jax.data.limits import require_alternatives
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError, listing, unknown, warn


def _by_alternative(spec: object) -> bool:
    return isinstance(spec, Mapping) or "{alt}" in str(spec)


def _one_hot(table: Table, spec: Columns, options: Options) -> tuple[pd.Series, dict[str, str]]:
    """Return the choices that columns of flags mark, and those columns by alternative."""
    found = named_by([spec], table.columns, True)
    if not found:
        raise InputError(f"No column fits {spec!r}. The columns are {listing(table.columns, 12)}.")
    columns = patterns.resolve("choice", spec, {name: name for name in found}, table.columns)
    flags = np.column_stack([cells.flags(table.flags(x), table.where) for x in columns.values()])
    if (several := (flags == 1).sum(axis=1) > 1).any():
        raise InputError(
            f"Columns {listing(columns.values(), 3)} mark more than one choice in "
            f"{table.where(several)}. Mark one in each row, or pass counts= if they are units."
        )
    names = [(options.code_book() or {}).get(name, name) for name in columns]
    outside = "" if options.outside is None else labels.text(options.outside)
    implied = "" if labels.match(outside, names) else outside
    chosen = np.array(names, object)[(flags == 1).argmax(axis=1)]
    chosen = np.where(
        (flags == 1).any(axis=1), chosen, np.where((flags == 0).any(axis=1), implied, "")
    )
    label = spec if isinstance(spec, str) else "/".join(columns.values())
    return pd.Series(chosen, table.names.index, name=label), dict(
        zip(names, columns.values(), strict=True)
    )


def _discover(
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
                f"Say what they mean, as in codes={{{names[0]}: {loosely[0]!r}, ...}}, or pass "
                "alternatives=[...] in the order of their numbers."
            )
        rows = table.where(labels.encode(chosen, stray[:1]) == 0)
        raise InputError(
            f"Column {chosen.name!r} has {stray[0]!r} in {rows}, but no variable has a column for "
            f"it. Correct the label, or add those columns.{alts.outside_hint(stray[:1])} "
            f"{unknown('alternative', stray[0], dict.fromkeys(loosely))}"
        )
    names += [x for x in named_by(specs, columns, bool(seen)) if not labels.match(x, names)]
    require_alternatives(len(set(names)), "varying=")
    return labels.distinct(np.array(names, object))


def _warn_of_order(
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


def _warn_of_names(codes: Sequence[str], columns: Sequence[str]) -> None:
    """The choices are numbers, and a set of columns may name the alternatives."""
    parts = [re.split(r"[._]", column, maxsplit=1) for column in columns]
    for stem, count in Counter(part[0] for part in parts if len(part) == 2).items():
        if count == len(codes):
            first = next(part[1] for part in parts if len(part) == 2 and part[0] == stem)
            return warn(
                f"The choices are numbers, but the columns of {stem!r} have names. Say what each "
                f"number means, as in codes={{{codes[0]}: {first!r}, ...}}."
            )
    return None


def _stack(table: Table, columns: Mapping[str, str], names: Sequence[str]) -> np.ndarray:
    """An alternative without a column holds zero, or empty text."""
    values = cells.variable(pd.concat([table.values[column] for column in columns.values()]))
    stacked = np.full(
        (len(table.values), len(names)), "" if values.dtype == object else 0, values.dtype
    )
    stacked[:, [names.index(name) for name in columns]] = values.reshape(len(columns), -1).T
    return stacked


def _with_ranks(
    data: Cases, table: Table, ranks: Mapping[str, str], later: list[pd.Series], every: list[str]
) -> Cases:
    """Read each alternative's column of ranks, or the `later` columns that name alternatives."""
    if ranks:
        given = np.full((len(data), len(data.alternatives)), np.nan)
        for name, column in ranks.items():
            given[:, data.alternatives.index(name)] = rankings.numbers(table, column)
        return rankings.with_ranks(data, given, f"The table, in {listing(ranks.values(), 3)},")
    picks = np.array([data.choice, *(alts.encode(x, every, table.where) for x in later)])
    if data._recipe["worst"]:
        given = rankings.of_extremes(
            data, picks[0], picks[1], len(every), f"column {later[0].name!r}"
        )
        return rankings.with_ranks(data, given, f"Column {later[0].name!r}")
    given = rankings.of_names(data, picks, len(every), columns := data._recipe["ranks"])
    return rankings.with_ranks(data, given, f"The table, in {listing(columns, 3)},")


def read_wide(
    make: type[Cases],
    table: Table,
    choice: Columns | None,
    varying: Mapping[str, Columns] | None,
    available: Columns | None,
    options: Options,
) -> Any:
    """See `ChoiceData.from_wide`."""
    if not isinstance(varying, Mapping | None):
        raise InputError('varying must map names to columns, as in {"price": "price.{alt}"}.')
    counted = options.counts if _by_alternative(options.counts) else None
    options.require_one_observation(counted is not None)
    named = (
        [table.column(x) for x in options.ranks] if isinstance(options.ranks, list | tuple) else []
    )
    ranked = None if named else options.ranks
    specs = [x for x in (*(varying or {}).values(), available, counted, ranked) if x is not None]
    for spec in specs:
        patterns.require_pattern(spec)
    given, book, chosen, by_order = options.listed(), options.code_book(), None, None
    marks: dict[str, str] = {}
    choice = named[0] if named else choice
    if counted is not None or ranked is not None:
        choice = None
    elif choice is not None and _by_alternative(choice):
        chosen, marks = _one_hot(table, choice, options)
        given = given or labels.distinct(np.array(list(marks), object))
    elif choice is not None:
        choice = table.column(choice)
        if given and book is None:
            book = by_order = alts.numbering(table.names[choice], given, table.where)
        chosen = alts.decoded(table, choice, book)
    later = [alts.decoded(table, x, book) for x in named[1:]]
    worst: str | dict[str, str] | None = None
    if options.worst is not None and chosen is None:
        raise InputError("worst= goes with the best in choice=. Name that too.")
    if options.worst is not None and _by_alternative(options.worst):
        last, worst = _one_hot(table, options.worst, options)
        later = [last]
    elif options.worst is not None:
        later = [alts.decoded(table, worst := table.column(options.worst), book)]
    answers = [
        choice,
        *marks.values(),
        *named,
        *(worst.values() if isinstance(worst, dict) else [worst]),
    ]
    columns = [x for x in table.columns if x not in answers]
    candidates = [x for x in columns if not labels.match(x, varying or ())]
    found = given or _discover(table, chosen, specs, candidates, options.outside)
    for column in later if not (given or specs) else ():  # some are never anyone's first choice
        found = labels.distinct(np.array([*found, *alts.found_in(column)], object))
        found = [x for x in found if x.casefold() not in cells.MISSING_WORDS - {"none"}]
    names, excluded, outside = options._replace(codes=book).arrange(found)
    codes = {x: labels.text(y) for x, y in table.value_labels.get(str(choice), {}).items()}
    codes |= {name: code for code, name in (book or {}).items()}
    goods, others = [x for x in names if x != outside], [*excluded, *filter(None, [outside])]
    keys = patterns.choose_keys(goods, None if varying is None else specs, columns, codes)
    spare = [*others, *(codes[x] for x in others if x in codes)]

    def outside_column(spec: Columns) -> dict[str, str]:
        if outside is None:
            return {}
        if isinstance(spec, Mapping):
            wanted = [spec.get(outside)]
        else:
            wanted = [spec.replace("{alt}", key) for key in (codes.get(outside, outside), outside)]
        found = [table.column(x) for x in wanted if table.has(x)]
        return {outside: found[0]} if found else {}

    def resolve(
        name: str, spec: Columns, partial: bool, outside_too: bool = False
    ) -> dict[str, str]:
        own = patterns.resolve(name, spec, keys, columns, spare, partial)
        return own | outside_column(spec) if outside_too else own

    offers = {} if available is None else resolve("available", available, False, True)
    units = {} if counted is None else resolve("counts", counted, False, True)
    ranks = {} if ranked is None else resolve("ranks", ranked, False, True)
    free = [x for x in columns if x not in (*units.values(), *ranks.values())]
    stencils = patterns.detect(free, keys, spare) if varying is None else dict(varying)
    sources = {labels.text(x): resolve(x, spec, True) for x, spec in stencils.items()}
    whole = [name for name, each in sources.items() if len(each) == len(goods)]
    if (
        varying and not whole
    ):  # then a gap is more likely a mistake than an attribute that some lack
        for name, spec in varying.items():
            resolve(name, spec, not isinstance(spec, str))
    used = {
        *offers.values(),
        *units.values(),
        *ranks.values(),
        *(x for name in whole for x in sources[name].values()),
    }
    texts = {labels.text(x): spec for x, spec in stencils.items() if isinstance(spec, str)}
    complete = [spec for name, spec in texts.items() if name in whole]
    recipe: dict[str, Any] = options.recipe(table, excluded) | {
        "layout": "wide",
        "choice": marks or choice,
        "varying": sources,
        "available": offers or None,
        "codes": None if marks else book,
        "by_order": by_order is not None,
        "counts": units or (options.counts and table.column(options.counts)),
        "ranks": ranks or named or None,
        "worst": worst,
        "market_size": options.market_size and table.column(options.market_size),
        "lacking": {
            x: [y for y in goods if y not in each] for x, each in sources.items() if x not in whole
        },
        "outside_values": {
            labels.text(name): real_values(table.values[column].to_numpy())
            for name, spec in stencils.items()
            for column in outside_column(spec).values()
        },
        "stencils": texts,
        "patterns": complete,
        "strays": [x for spec in complete for x in named_by([spec], table.columns, True)],
        "ignored": named_by(complete, table.columns, True),
    }
    for name, each in sources.items():
        if behind := {
            k: v for x in each.values() for k, v in table.value_labels.get(x, {}).items()
        }:
            recipe["value_labels"] = recipe["value_labels"] | {name: behind}
    if varying is None and not sources and all(name.isdigit() for name in goods):
        _warn_of_names(goods, columns)
    if by_order is not None:
        _warn_of_order(by_order, sources, table)
    flags = {
        x: cells.availability(table.flags(column), table.where) for x, column in offers.items()
    }
    offered = np.column_stack([flags.get(x, np.ones(len(table.names), bool)) for x in names])
    panel = options.panel_columns(table)
    data = make(
        alternatives=tuple(names),
        cases=table.names.index,
        choice=None if chosen is None else alts.encode(chosen, [*names, *excluded], table.where),
        varying={name: _stack(table, each, names) for name, each in sources.items()},
        individual={
            x: cells.variable(table.values[x])
            for x in columns
            if x not in used and x not in sources
        },
        available=offered,
        _recipe=recipe,
        panel=ids.of_households(table.names, panel, table.where) if panel else None,
        weights=None if options.weights is None else amounts(table, options.weights, "weights"),
        outside=outside,
    )
    data = with_blanks_as(data, recipe["blank"])
    if units:
        counts = np.zeros(offered.shape)
        for name, column in units.items():
            place = names.index(name)
            counts[:, place] = amounts(table, column, "counts", ~offered[:, place], False)
        if sizes := recipe["market_size"]:
            counts = with_remainder(data, counts, amounts(table, sizes, "counts"), sizes)
        data = with_counts(data, counts, list(units.values()))
    elif options.counts is not None:
        data = replace(data, counts=amounts(table, options.counts, "counts"))
    if ranks or named or worst:
        data = _with_ranks(data, table, ranks, later, [*names, *excluded])
    if options.counts is not None and not units:
        data = with_counts(data, np.asarray(data.counts), [recipe["counts"]])
    if chosen is not None and data.choice is not None:
        hint = alts.outside_hint(labels.distinct(chosen)) if outside is None else ""
        if marks and outside is None:
            hint = " If no mark means that nothing was bought, pass outside='none'."
        hint = hint if outside is None else blank_meaning(outside) + NAMED_NA
        problem = f"Column {chosen.name!r} has no choice"
        other = f"{NAMED_NA} If a blank means no purchase, pass outside='none' and blank='none'."
        data = drop_or_refuse(data, data.choice < 0, problem, options.drop_missing, other, hint)
        data = outside_subset(data, np.asarray(data.choice) >= len(names))
    return settle_availability(data, f"columns {listing(offers.values(), 3)}")
