"""A log of purchases, with the prices of the products that were not bought filled in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from smnp_jax.data import cells, labels
from smnp_jax.data.choices import alternatives as alts
from smnp_jax.data.choices import ids
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError, require_option, warn

_AVAILABLE = "on the shelf.{alt}"
_MANY_GAPS = 0.2  # of the rivals. Beyond it, how they are treated can move the price slope.


class Shelves(NamedTuple):
    """A wide table, how to read it, and what was done to make it."""

    table: Table
    patterns: dict[str, str]
    available: str | None
    notes: list[str]


def _listed(table: Table, names: str | Sequence[str]) -> list[str]:
    return [table.column(x) for x in ([names] if isinstance(names, str) else names)]


def _paid(table: Table, column: str) -> np.ndarray:
    values, _ = cells.parse(table.stored(column))
    if (wrong := ~np.isfinite(values)).any():
        raise InputError(
            f"Column {column!r} is missing, or is no number, in {table.where(wrong)}. Correct "
            "those rows, or remove them."
        )
    return values


def shelves(
    table: Table, choice: str, market: str | Sequence[str], varying: Sequence[str], unsold: str
) -> Shelves:
    require_option("value of unsold", unsold, ("unavailable", "usual"))
    bought, columns = table.names[table.column(choice)], _listed(table, varying)
    products = alts.found_in(bought)
    if (blank := (product := labels.encode(bought, products)) < 0).any():
        raise InputError(f"Column {bought.name!r} is missing in {table.where(blank)}. Fill it in.")
    keys = [ids.read(table.names[x], table.where, "market").codes for x in _listed(table, market)]
    place = np.unique(np.transpose(keys), axis=0, return_inverse=True)[1].ravel()
    sold = np.zeros((place.max() + 1, len(products)), bool)
    sold[place, product] = True
    added: dict[str, np.ndarray] = {}
    differing = np.zeros(len(product), bool)
    for column in columns:
        paid = pd.Series(_paid(table, column))
        medians = paid.groupby([place, product]).median().unstack().to_numpy()
        medians = np.where(sold, medians, paid.groupby(product).median())
        differing |= ~np.isclose(medians[place, product], paid)
        added |= {f"{column}.{x}": medians[place, j] for j, x in enumerate(products)}
    gaps, rivals = int((~sold[place]).sum()), len(product) * (len(products) - 1)
    if absent := bool(gaps) and unsold == "unavailable":
        added |= {_AVAILABLE.format(alt=x): sold[place, j] for j, x in enumerate(products)}
    done = "is taken to be off the shelf" if absent else "has its median over all markets"
    notes = [
        f"A log of purchases in {len(sold):,} markets. {rivals - gaps:,} of {rivals:,} rivals take "
        "the median of their buyers in the same market."
        + f" In the other {gaps:,} the product sold nothing there, and {done}." * bool(gaps)
        + f" {differing.sum():,} buyers paid something else, and take that median too."
        * bool(differing.any())
    ]
    if gaps > _MANY_GAPS * rivals:
        warn(
            f"{gaps / rivals:.0%} of the rivals sold nothing in their market, and each {done}. A "
            "dear product is the likeliest to sell nothing, so that can bias the price slope. "
            "Compare both values of unsold=, or use wider markets."
        )
    more = pd.DataFrame(added, table.names.index)
    names, values = (x.drop(columns=columns).assign(**more) for x in (table.names, table.values))
    patterns = {column: f"{column}.{{alt}}" for column in columns}
    wide = table._replace(names=names, values=values)
    return Shelves(wide, patterns, _AVAILABLE if absent else None, notes)
