"""A log of purchases, with the prices of the products that were not bought filled in."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from smnp_jax.data import cells, labels
from smnp_jax.data.choices import alternatives as alts
from smnp_jax.data.choices import ids
from smnp_jax.data.choices.cases import Cases, offered
from smnp_jax.data.labels import Label
from smnp_jax.data.limits import require_spread
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError, require_option, warn

_AVAILABLE = "on the shelf.{alt}"
_MANY_GAPS = 0.2  # of the rivals. Beyond it, how they are treated can move the price slope.
_SUM_IT = "Sum the log by market and product, and read that with from_long and counts=."


class Shelves(NamedTuple):
    """A wide table, how to read it, and the recipe's entries on what was done to make it."""

    table: Table
    patterns: dict[str, str]
    available: str
    recipe: dict[str, Any]


def _paid(table: Table, column: str, bought: np.ndarray) -> np.ndarray:
    values, _ = cells.parse(table.stored(column))
    if (wrong := ~np.isfinite(values) & bought).any():
        raise InputError(
            f"Column {column!r} is missing, or is no number, in {table.where(wrong)}. Correct "
            "those rows. If they bought nothing, name their label with outside=."
        )
    return values


def _fitted(
    like: Cases, name: str, markets: Sequence[str], products: list[str]
) -> tuple[Float[np.ndarray, "markets J"], Float[np.ndarray, " J"]]:
    """Return a variable in those of some markets that were fitted, and its usual values."""
    places = [like.alternatives.index(x) for x in products]
    values = np.where(offered(like), like.varying[name], np.nan)[:, places]
    codes, texts = labels.factorise(np.asarray(like.market_id))
    known = pd.DataFrame(values[np.unique(codes, return_index=True)[1]], texts)
    bought = np.where(np.asarray(like.choice)[:, None] == places, values, np.nan)
    return known.reindex(markets).to_numpy(), pd.DataFrame(bought).median().to_numpy()


def _notes(
    sold: np.ndarray, place: Int[np.ndarray, " N"], differing: int, unsold: str
) -> list[str]:
    gaps = int(np.bincount(place) @ (~sold).sum(axis=1))
    rivals = max(len(place) * (sold.shape[1] - 1), gaps)
    done = (
        "has its median over all markets" if unsold == "usual" else "is taken to be off the shelf"
    )
    if gaps > _MANY_GAPS * rivals:
        warn(
            f"{gaps / rivals:.0%} of the rivals sold nothing in their market, and each {done}. A "
            "dear product is the likeliest to sell nothing, so that can bias the price slope. "
            "Compare both values of unsold=, or use wider markets."
        )
    return [
        f"A log of purchases in {len(sold):,} markets. {rivals - gaps:,} of {rivals:,} rivals take "
        "the median of their buyers in the same market."
        + f" In the other {gaps:,} the product sold nothing there, and {done}." * bool(gaps)
        + f" {differing:,} buyers paid something else, and take that median too." * bool(differing)
    ]


def shelves(
    table: Table,
    choice: str,
    market: str | Sequence[str],
    varying: Sequence[str],
    unsold: str,
    outside: Label = None,
    like: Cases | None = None,
) -> Shelves:
    """Widen a log. With the fitted data that it is `like`, their markets keep their prices."""
    require_option("value of unsold", unsold, ("unavailable", "usual"))
    if not (keys := table.listed(market)) or not (columns := table.listed(varying)):
        raise InputError(
            "A log of purchases needs the columns within which a product has one price, as in "
            "market=['store', 'week'], and those of the price, as in varying=['price']."
        )
    bought, none = table.names[table.column(choice)], [labels.text(outside)] * (outside is not None)
    found = alts.found_in(bought) if like is None else like.alternatives
    products = [x for x in found if not labels.match(x, none)]
    require_spread(len(bought), len(products), len(columns) + 1, _SUM_IT)
    if (blank := (product := alts.encode(bought, products + none, table.where)) < 0).any():
        raise InputError(f"Column {bought.name!r} is missing in {table.where(blank)}. Fill it in.")
    place, markets = labels.factorise(ids.joined(table, keys, "market"))
    buying, differing = product < len(products), np.zeros(len(product), bool)
    added: dict[str, np.ndarray] = {}
    for column in columns:
        paid = pd.Series(_paid(table, column, buying)).where(buying)
        by_market = paid.groupby([place, product]).median().unstack()
        medians = by_market.reindex(columns=range(len(products))).to_numpy()
        usual = paid.groupby(product).median().reindex(range(len(products))).to_numpy()
        if like is not None:
            known, usual = _fitted(like, column, markets, products)
            medians = np.where(np.isnan(known), medians, known)
        sold = ~np.isnan(medians)
        medians = np.where(sold, medians, usual)
        differing |= buying & ~np.isclose(medians[place, product * buying], paid)
        added |= {f"{column}.{x}": medians[place, j] for j, x in enumerate(products)}
    if like is not None and differing.mean() > _MANY_GAPS:
        warn(
            f"{differing.mean():.0%} of these buyers paid another price than their market's, which "
            "is the one used. A fitted market keeps its prices, so give new prices a new market id."
        )
    stocked = sold | (unsold == "usual")
    added |= {_AVAILABLE.format(alt=x): stocked[place, j] for j, x in enumerate(products)}
    more = pd.DataFrame(added, table.names.index)
    names, values = (
        pd.concat([x.drop(columns=[*columns, *added], errors="ignore"), more], axis=1)
        for x in (table.names, table.values)
    )
    recipe = {
        "filling": _notes(sold, place, int(differing.sum()), unsold),
        "log": {"varying": columns, "unsold": unsold},
    }
    patterns = {column: f"{column}.{{alt}}" for column in columns}
    return Shelves(table._replace(names=names, values=values), patterns, _AVAILABLE, recipe)


def widened(table: Table, like: Cases) -> Table:
    """Return a log with every product's price, if the fitted table was one and this is too."""
    recipe = like._recipe
    used = [x for x in recipe.get("log", {}).get("varying", ()) if x in like.varying]
    wide = (x for name in used for x in recipe["varying"][name].values())
    if not used or any(map(table.has, wide)):
        return table
    layout = recipe["choice"], recipe["market_id"], used, recipe["log"]["unsold"], like.outside
    return shelves(table, *layout, like).table
