"""New data, put in the form of the data that a model was fitted to."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smnp_jax.data import labels
from smnp_jax.data.choices.cases import offered
from smnp_jax.data.choices.choice_data import ChoiceData, require_data
from smnp_jax.data.choices.long import read_long
from smnp_jax.data.choices.options import Options
from smnp_jax.data.choices.patterns import named_by
from smnp_jax.data.choices.wide import read_wide
from smnp_jax.data.reading.tables import FileOptions, Table, read_table
from smnp_jax.errors import InputError, listing


def _require_known(names: Sequence[str], known: Sequence[str], fitted: Sequence[str]) -> None:
    if unseen := [name for name in names if labels.match(name, known) is None]:
        raise InputError(
            f"The new data have the alternative {listing(unseen)}, which the model has never "
            f"seen. It knows {listing(fitted, 12)}. Remove it, or fit again with it."
        )


def _read_like(table: Table, like: ChoiceData, choices: bool) -> ChoiceData:
    """Columns that prediction can do without are used where they are present."""
    recipe, names = like._recipe, like.alternatives

    def present(given: Any) -> Any:
        columns = given.values() if isinstance(given, dict) else np.ravel(given)
        return given if given is not None and any(map(table.has, columns)) else None

    codes = recipe.get("codes")
    if recipe.get("numbering"):  # as files of format 1 have it
        codes = dict(zip(recipe["numbering"], names, strict=True))
    counts = recipe.get("counts")
    by_alternative = isinstance(counts, dict) or (counts and recipe.get("chosen", "") is None)
    counts = (counts if choices else None) if by_alternative else present(counts)
    options = Options(
        alternatives=names,
        base=like.base,
        panel=present(recipe.get("panel")),
        outside=like.outside,
        codes=codes,
        weights=present(recipe.get("weights")),
        counts=counts,
        excluded=recipe.get("excluded", ()),
    )
    offers = present(recipe["available"])
    if recipe["layout"] == "long":
        chosen = recipe["chosen"] if choices else None
        layout = recipe["case"], recipe["alternative"], chosen, offers
        return read_long(ChoiceData, table, *layout, options)
    found = named_by(recipe["patterns"], table.columns, True)
    _require_known(found, [*names, *recipe["ignored"]], names)
    varying = {name: x for name, x in recipe["varying"].items() if name in like.variables}
    return read_wide(
        ChoiceData, table, recipe["choice"] if choices else None, varying, offers, options
    )


def _sized(markets: ChoiceData, table: Table, like: ChoiceData) -> ChoiceData:
    """Let each market count by its units in any share of them all, if the table has those."""
    try:
        split = _read_like(table, like, True)
    except InputError:  # as in a table of markets that are yet to come
        return markets
    sizes = (
        pd.Series(split.counts, split.cases.droplevel(-1).to_flat_index()).groupby(level=0).sum()
    )
    return replace(markets, counts=sizes.reindex(markets.cases.to_flat_index()).to_numpy())


def _with_meaning(new: ChoiceData, like: ChoiceData) -> ChoiceData:
    """Give new data the fitted data's outside option, and its attributes that some lack."""
    for name in like.varying:
        if new._recipe.get("layout") == "wide" and (own := labels.match(name, new.individual)):
            raise InputError(
                f"In the new data, {own!r} is one column, such as the price paid, but the model "
                f"has a {name!r} for each alternative. Pass the table itself, or read it with the "
                "same varying= as the fitted one."
            )
    lacking = like._recipe.get("lacking", {})
    for name, gaps in new._recipe.get("lacking", {}).items():
        fitted = labels.match(name, like.varying)
        if fitted and (extra := set(gaps) - {*lacking.get(fitted, ()), like.outside}):
            raise InputError(
                f"The new data have no {name!r} for {listing(sorted(extra))}. Fill it in."
            )
    return replace(new, outside=like.outside, _recipe=new._recipe | {"lacking": lacking})


def conform(
    new: Any, like: ChoiceData, choices: bool, options: FileOptions | None = None
) -> ChoiceData:
    """Return `new` with the alternatives of `like`. Those that it lacks are unavailable.

    Args:
        new: `ChoiceData`, a table laid out as `like`'s was, or None for `like` itself.
        choices: Whether the choices are needed.
    """
    if new is None:
        return like
    if not isinstance(new, ChoiceData):
        table = read_table(
            new, options or FileOptions(), FileOptions(**like._recipe.get("file", {}))
        )
        new = _read_like(table, like, choices)
        if not choices and like._recipe.get("split_by_choice"):
            new = _sized(new, table, like)
    require_data(new, choices)
    new = _with_meaning(new, like)
    if new.alternatives == like.alternatives:
        return new
    _require_known(new.alternatives, like.alternatives, like.alternatives)
    places = labels.encode(np.array(new.alternatives, object), like.alternatives)

    def move(values: np.ndarray, blank: Any) -> np.ndarray:
        moved = np.full((len(new), len(like.alternatives)), blank, values.dtype)
        moved[:, places] = values
        return moved

    offers = move(offered(new), False)
    if like.outside is not None and labels.match(like.outside, new.alternatives) is None:
        offers[:, like.alternatives.index(like.outside)] = True
    return replace(
        new,
        alternatives=like.alternatives,
        choice=None if new.choice is None else places[new.choice],
        varying={k: move(x, "" if x.dtype == object else np.nan) for k, x in new.varying.items()},
        available=None if offers.all() else offers,
    )
