"""Which products a new market lists, for a fit that can take any."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from smnp_jax.data import cells, labels
from smnp_jax.data.choices import alternatives as alts
from smnp_jax.data.choices import ids
from smnp_jax.data.choices.cases import is_unlabelled
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.conform import case_columns
from smnp_jax.data.choices.outside import bare_cells
from smnp_jax.data.choices.patterns import named_by
from smnp_jax.data.limits import require_alternatives
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError, listing, warn


class Listing(NamedTuple):
    """A market's products, the name that buying nothing has among them, and what to read."""

    products: list[str]
    outside: str | None
    source: Table | ChoiceData


def _goods(data: ChoiceData) -> list[str]:
    return [name for name in data.alternatives if name != data.outside]


def _with_unseen(names: list[str], like: ChoiceData, source: Table | ChoiceData) -> Listing | None:
    known = [*like.alternatives, *like._recipe.get("excluded", ())]
    unseen = [x for x in names if labels.match(x, known) is None]
    return Listing([*_goods(like), *unseen], like.outside, source) if unseen else None


def outside_rows(table: Table, like: ChoiceData, at_outside: np.ndarray) -> np.ndarray:
    """Return the rows that are to buy nothing: those of blanks, or zeros that no product has."""
    if like.outside is None:
        return np.zeros(len(table.names), bool)
    parsed = [cells.parse(table.values[table.column(x)]) for x in like.varying]
    blank = np.all([~text & np.isnan(x) for x, text in parsed], axis=0)
    bare = np.all([~text & (np.nan_to_num(x) == 0) for x, text in parsed], axis=0)
    if bare_cells(like, like.varying).any():
        return blank | (bare & at_outside)
    if (zeros := bare & ~blank).any() and not like.outside.isdigit():
        warn(
            f"The market has only zeros in {table.where(zeros)}, as no fitted product had, so that "
            f"is taken for {like.outside!r}. It needs no row. For a free product, give it a price "
            "just above 0."
        )
    return bare


def _cases(table: Table, like: ChoiceData) -> "pd.api.typing.DataFrameGroupBy":
    keys = [
        ids.read(table.names[table.column(x)], table.where).codes for x in case_columns(table, like)
    ]
    return table.names.groupby(keys or np.zeros(len(table.names)), sort=False)


def positions(table: Table, like: ChoiceData) -> np.ndarray:
    """Return each row's number within its case."""
    return _cases(table, like).cumcount().to_numpy() + 1


def _by_position(table: Table, like: ChoiceData) -> Listing | None:
    numbered = labels.encode(positions(table, like), like.alternatives)
    at_outside = numbered == (like.alternatives.index(like.outside) if like.outside else None)
    bare = outside_rows(table, like, at_outside)
    count = int(np.bincount(_cases(table, like).ngroup(), ~bare).max())
    if count == len(_goods(like)) and (numbered >= 0).all() and (bare == at_outside).all():
        return None
    products = [str(x + 1) for x in range(count)]
    outside = like.outside and ("none" if like.outside.isdigit() else like.outside)
    return Listing(products, outside, table.take(~bare))


def _by_columns(table: Table, like: ChoiceData) -> Listing | None:
    recipe = like._recipe
    patterns = [x for name, x in recipe.get("stencils", {}).items() if name in like.varying]
    if len(patterns) < len(like.varying):
        return None
    whole = named_by(patterns, table.columns, True)
    known = [*recipe["ignored"], *recipe.get("strays", ()), *like.alternatives]
    some = {x for pattern in patterns for x in named_by([pattern], table.columns, True)}
    if partial := sorted(x for x in some if not labels.match(x, [*whole, *known])):
        warn(
            f"{listing(partial)} has only some of the columns {listing(patterns)}, and is left "
            "out of the market. Add the others if it is a product."
        )
    unseen = [x for x in whole if not labels.match(x, known)]
    present = [
        x for x in _goods(like) if any(table.has(y.get(x)) for y in recipe["varying"].values())
    ]
    same = not unseen and len(present) == len(_goods(like))
    return None if same else Listing([*present, *unseen], like.outside, table)


def listing_of(new: Table | ChoiceData, like: ChoiceData) -> Listing | None:
    """Return None if the market can be read with the fitted alternatives alone."""
    if isinstance(new, ChoiceData):
        found = _with_unseen(_goods(new), like, new)
        if is_unlabelled(like) and (found or new.outside != like.outside):
            found = Listing(_goods(new), new.outside or (like.outside and "none"), new)
    elif is_unlabelled(like):
        found = _by_position(new, like)
    elif like._recipe["layout"] == "wide":
        found = _by_columns(new, like)
    else:
        column = alts.decoded(
            new, new.column(like._recipe["alternative"]), like._recipe.get("codes")
        )
        found = _with_unseen(labels.distinct(column), like, new)
    if found is not None:
        if len(found.products) + (like.outside is not None) < 2:
            raise InputError("The market has nothing to choose between. List more products.")
        require_alternatives(len(found.products), "The market")
    return found
