"""Tables with one row for each case."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from smnp_jax.data import cells, labels
from smnp_jax.data.choices import alternatives as alts
from smnp_jax.data.choices import (
    discovery,
    dual,
    gaps,
    ids,
    patterns,
    sales,
    slots,
    times,
    wide_answers,
)
from smnp_jax.data.choices.cases import (
    NAMED_NA,
    Data,
    drop_or_refuse,
    offered,
    outside_subset,
    settle_availability,
)
from smnp_jax.data.choices.options import Options
from smnp_jax.data.choices.outside import blank_meaning, real_values, with_blanks_as
from smnp_jax.data.choices.patterns import Columns, named_by
from smnp_jax.data.choices.weights import amounts, with_counts
from smnp_jax.data.choices.wide_answers import Answers
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError, listing


class _Header(NamedTuple):
    """The alternatives, and what stands for each of them in the names of the `columns`."""

    table: Table
    columns: list[str]
    names: list[str]
    excluded: list[str]
    outside: str | None
    codes: dict[str, str]
    keys: dict[str, str]

    @property
    def spare(self) -> list[str]:
        """What else may have columns."""
        others = [*self.excluded, *filter(None, [self.outside])]
        return [*others, *(self.codes[x] for x in others if x in self.codes)]

    def of_other(self, name: str | None, spec: Columns | None) -> dict[str, str]:
        """Return any column of the outside option, or of one that a subset leaves out."""
        if name is None or spec is None:
            return {}
        if isinstance(spec, Mapping):
            wanted = [spec.get(name)]
        else:
            wanted = [spec.replace("{alt}", key) for key in (self.codes.get(name, name), name)]
        found = [self.table.column(x) for x in wanted if self.table.has(x)]
        return {name: found[0]} if found else {}

    def of_goods(self, name: str, spec: Columns, partial: bool) -> dict[str, str]:
        return patterns.resolve(name, spec, self.keys, self.columns, self.spare, partial)

    def of_all(self, name: str, spec: Columns | None) -> dict[str, str]:
        return (
            {}
            if spec is None
            else self.of_goods(name, spec, False) | self.of_other(self.outside, spec)
        )


def _header(
    table: Table,
    columns: list[str],
    answers: Answers,
    naming: list[pd.Series],
    varying: Mapping[str, Columns] | None,
    specs: list[Columns],
    options: Options,
) -> _Header:
    """`naming` has the columns beside the choice whose cells are alternatives."""
    given = options.listed() or labels.distinct(np.array(list(answers.marks), object))
    candidates = [x for x in columns if not labels.match(x, varying or ())]
    found = given or discovery.discover(table, answers.chosen, specs, candidates, options.outside)
    for column in naming if not (given or specs) else ():  # some are never anyone's first choice
        found = labels.distinct(np.array([*found, *alts.found_in(column)], object))
        found = [x for x in found if x.casefold() not in cells.MISSING_WORDS - {"none"}]
    names, excluded, outside = options._replace(codes=answers.book).arrange(found)
    codes = {x: labels.text(y) for x, y in table.value_labels.get(str(answers.choice), {}).items()}
    codes |= {name: code for code, name in (answers.book or {}).items()}
    goods = [x for x in names if x != outside]
    keys = patterns.choose_keys(goods, None if varying is None else specs, columns, codes)
    return _Header(table, columns, names, excluded, outside, codes, keys)


def _attributes(
    header: _Header, free: list[str], varying: Mapping[str, Columns] | None
) -> dict[str, Any]:
    """Return the recipe's entries on the variables that have a column for each alternative."""
    table, goods = header.table, list(header.keys)
    stencils = patterns.detect(free, header.keys, header.spare) if varying is None else varying
    sources = {labels.text(x): header.of_goods(x, spec, True) for x, spec in stencils.items()}
    whole = [name for name, each in sources.items() if len(each) == len(goods)]
    if varying and not whole:  # a gap is then more likely a mistake than what some lack
        for name, spec in varying.items():
            header.of_goods(name, spec, not isinstance(spec, str))
    texts = {labels.text(x): spec for x, spec in stencils.items() if isinstance(spec, str)}
    complete = [spec for name, spec in texts.items() if name in whole]
    behind = {
        name: {k: v for x in each.values() for k, v in table.value_labels.get(x, {}).items()}
        for name, each in sources.items()
    }
    return {
        "varying": sources,
        "lacking": {
            x: [y for y in goods if y not in each] for x, each in sources.items() if x not in whole
        },
        "outside_values": {
            labels.text(name): real_values(table.values[column].to_numpy())
            for name, spec in stencils.items()
            for column in header.of_other(header.outside, spec).values()
        },
        "stencils": texts,
        "patterns": complete,
        "strays": [x for spec in complete for x in named_by([spec], table.columns, True)],
        "ignored": named_by(complete, table.columns, True),
        "value_labels": table.value_labels | {x: each for x, each in behind.items() if each},
    }


def _stack(table: Table, columns: Mapping[str, str], names: Sequence[str]) -> np.ndarray:
    """An alternative without a column holds zero, or empty text."""
    values = cells.variable(pd.concat([table.values[column] for column in columns.values()]))
    stacked = np.full(
        (len(table.values), len(names)), "" if values.dtype == object else 0, values.dtype
    )
    stacked[:, [names.index(name) for name in columns]] = values.reshape(len(columns), -1).T
    return stacked


def _on_offer(
    table: Table, recipe: dict[str, Any], names: list[str], options: Options
) -> Bool[np.ndarray, "N J+1"]:
    offers = np.ones((len(table.names), len(names)), bool)
    for name, column in (recipe["available"] or {}).items():
        offers[:, names.index(name)] = cells.availability(table.flags(column), table.where)
    for variable, codes in options.gaps.items():
        if variable != gaps.ANSWERS:
            columns = recipe["varying"][
                labels.find("varying variable", variable, recipe["varying"])
            ]
        elif not ((columns := recipe["answers"] or {}) or recipe["shown"] or options.answers):
            raise InputError(gaps.NO_ANSWERS)
        for name in columns.keys() & names:
            offers[:, names.index(name)] &= ~gaps.holds(table, table.column(columns[name]), codes)
    return offers


def _answered(data: Data, table: Table, answers: Answers, every: list[str]) -> Data:
    """Attach the sales, or else any counts, ranks or worst that go with the choices."""
    recipe = data._recipe
    counts, source = recipe["counts"], recipe["market_size"]
    sizes = None if source is None else sales.sizes_in(table, source)
    if isinstance(counts, dict):
        offers = np.pad(offered(data), ((0, 0), (0, len(recipe["excluded"]))))
        units, kind = np.zeros(offers.shape), "shares" if recipe["shares"] else "counts"
        for name, column in counts.items():
            place = every.index(name)
            units[:, place] = amounts(table, column, kind, ~offers[:, place], False)
        return sales.with_sales(data, units, sizes, list(counts.values()))
    data = replace(data, counts=sizes if counts is None else amounts(table, counts, "counts"))
    if recipe["ranks"] or recipe["worst"]:
        data = wide_answers.with_ranks(data, table, answers.later, every)
    return data if counts is None else with_counts(data, np.asarray(data.counts), [counts])


def _require_choices(data: Data, answers: Answers) -> Data:
    """Refuse or drop the cases that have no choice, and drop those that a subset leaves out."""
    if answers.chosen is None:
        return data
    if data.outside is not None:
        hint = blank_meaning(data.outside) + NAMED_NA
    elif answers.marks:
        hint = " If no mark means that nothing was bought, pass outside='none'."
    else:
        hint = alts.outside_hint([x for x in labels.distinct(answers.chosen) if x != "0"])
    blank, problem = np.asarray(data.choice) < 0, f"Column {answers.chosen.name!r} has no choice"
    other = f"{NAMED_NA} If a blank means no purchase, pass outside='none' and blank='none'."
    data = drop_or_refuse(data, blank, problem, data._recipe["drop_missing"], other, hint)
    return outside_subset(data, np.asarray(data.choice) >= len(data.alternatives))


def read_wide(
    make: type[Data],
    table: Table,
    choice: Columns | None,
    varying: Mapping[str, Columns] | None,
    available: Columns | None,
    options: Options,
) -> Data:
    """See `ChoiceData.from_wide`."""
    if not isinstance(varying, Mapping | None):
        raise InputError('varying must map names to columns, as in {"price": "price.{alt}"}.')
    answers = wide_answers.read_answers(table, choice, options)
    shown, recipe = slots.columns_of(table, options.shown), options.recipe(table, [])
    columns = [x for x in table.columns if x not in (*answers.columns, *shown, recipe["would_buy"])]
    by_slot, stray = slots.variables(shown, columns, varying)
    by_slot |= {name: table.listed(each) for name, each in (options.by_slot or {}).items()}
    varying = varying and {name: x for name, x in varying.items() if name not in by_slot}
    columns = [x for x in columns if x not in stray.union(*by_slot.values())]
    specs = [*(varying or {}).values(), available, answers.counted, answers.ranked]
    for spec in (given := [x for x in specs if x is not None]):
        patterns.require_pattern(spec)
    discovery.require_flags(table, available)
    listed = slots.contents(table, shown, answers.book, options)
    header = _header(table, columns, answers, answers.later + listed, varying, given, options)
    names, every = header.names, [*header.names, *header.excluded]
    flags = header.of_all("available", available)
    units, ranks = header.of_all("counts", answers.counted), header.of_all("ranks", answers.ranked)
    units |= {x: y for j in header.excluded for x, y in header.of_other(j, answers.counted).items()}
    earlier = options.answers if gaps.filled(table, (options.answers or {}).values()) else None
    free = [x for x in columns if x not in (*units.values(), *ranks.values())]
    recipe |= _attributes(header, free, varying) | {
        "layout": "wide",
        "excluded": header.excluded,
        "choice": answers.choice,
        "available": flags or None,
        "codes": None if answers.marks else answers.book,
        "by_order": answers.by_order,
        "counts": units or (options.counts and table.column(options.counts)),
        "ranks": ranks or answers.places or None,
        "worst": answers.worst,
        "answers": ranks or units or answers.marks or earlier,
        "shown": shown or None,
        "by_slot": by_slot,
        "market_size": sales.size_source(table, options.market_size),
    }
    sources = recipe["varying"]
    if varying is None and not (sources or shown) and all(x.isdigit() for x in header.keys):
        discovery.warn_of_names(list(header.keys), columns)
    if answers.by_order:
        discovery.warn_of_order(answers.book or {}, sources, table)
    offers = _on_offer(table, recipe, names, options)
    table = gaps.cleared(table, [*units.values(), *ranks.values()], options.gaps.get(gaps.ANSWERS))
    values = {name: _stack(table, each, names) for name, each in sources.items()}
    if shown:
        items = slots.items(table, listed, every)
        here = slots.offers(items, len(names))
        offers &= here | ((np.array(names) == header.outside) & ~here.any(axis=0))
        values |= {x: slots.values(table, each, items, len(names)) for x, each in by_slot.items()}
    picks = None if answers.chosen is None else alts.encode(answers.chosen, every, table.where)
    unmarked = np.zeros(len(offers), bool)
    if picks is not None and answers.marks:
        unmarked, gap = wide_answers.unmarked(table, answers.marks, names, offers)
        picks[unmarked & gap], unmarked = labels.MISSING, unmarked & ~gap
    whole = (
        x for name, each in sources.items() if name not in recipe["lacking"] for x in each.values()
    )
    used = {*flags.values(), *whole, *sources}
    individual = {x: cells.variable(table.values[x]) for x in free if x not in used}
    shared: dict[str, Any] = {field: each for field, _, each in ids.in_table(table, recipe)}
    shared["time"] = times.read(table, recipe) if recipe["time"] else None
    shared["weights"] = amounts(table, recipe["weights"], "weights") if recipe["weights"] else None
    arrays = tuple(names), table.names.index, picks, values, individual, offers, 0, recipe
    data = make(*arrays, outside=header.outside, **shared)
    if not shown:
        slots.warn_of_lists(data, table, free)
    if recipe["would_buy"]:
        data = dual.with_answers(data, dual.read_answers(table, recipe), unmarked)
    data = _answered(with_blanks_as(data, recipe["blank"]), table, answers, every)
    source = f"columns {listing(flags.values() or shown, 3)}" if flags or shown else "unshown="
    return dual.with_dual_response(settle_availability(_require_choices(data, answers), source))
