"""Each product's sales in a market, as units or as shares, and the market's size."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from smnp_jax.data import cells
from smnp_jax.data.choices.cases import Cases, Data, offered, where
from smnp_jax.data.choices.weights import amounts, with_counts
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError, listing, require_positive, warn

Sales = Float[np.ndarray, "N every"]  # after the alternatives come any that a subset leaves out
Sizes = Float[np.ndarray, " N"]
_ROUNDED = 0.025  # how far from one the sum of some shares in whole per cent may be
_APART = 30  # times smaller than the largest market's total, a total is in other units
_PER_CENT = re.compile(r"pct|per.?cent|%", re.IGNORECASE)
# Exact shares become so many units that the smallest is off by about 1% of an error's sd. Beyond
# the last size, the rounding of a share in float32 would show in the likelihood.
_FEWEST_UNITS, _EXACT_SIZES = 1000, (1e6, 1e9)


def size_source(table: Table, given: Any) -> str | float | None:
    """Return the column of the markets' sizes, or the one size that they all have."""
    if given is None:
        return None
    if isinstance(given, str):
        number = cells.parse(np.array([given], object), words=False)[0][0]
        if table.has(given) or np.isnan(number):
            return table.column(given)
        given = number
    require_positive("market_size", given)
    return float(given)


def sizes_in(table: Table, source: str | float, optional: Any = False) -> np.ndarray:
    if isinstance(source, str):
        return amounts(table, source, "sizes", optional)
    return np.full(len(table.names), source)


def _with_remainder(data: Cases, counts: Sales, sizes: Sizes) -> Sales:
    """Give the outside option what is left of each market's size."""
    none, source = data.alternatives.index(str(data.outside)), data._recipe["market_size"]
    if counts[:, none].any():
        raise InputError(
            f"{data.outside!r} has units of its own, so it is no remainder. Leave out market_size."
        )
    sold = counts.sum(axis=1)
    if (short := sizes < sold).any():
        name = f"Column {source!r}" if isinstance(source, str) else "market_size"
        raise InputError(
            f"{name} is below the units sold in {where(data, short)}: "
            f"{sizes[short][0]:,.0f} against {sold[short][0]:,.0f} in the first. A market's size "
            "must count everyone who could have bought. Correct it."
        )
    counts[:, none] = sizes - sold
    return counts


def _fractions(data: Cases, shares: Sales, source: str) -> tuple[Sales, bool]:
    """Return shares that sum to one, with any remainder, and whether they were in per cent."""
    per_cent = bool(np.median(shares.sum(axis=1)) > 1 + _ROUNDED)
    whole, shares = ("100", shares / 100) if per_cent else ("1", shares)
    totals = shares.sum(axis=1)
    is_outside = np.array([*data.alternatives, *data._recipe["excluded"]]) == data.outside
    remainder = data.outside is not None and not shares[:, is_outside].any()
    if remainder and abs(np.median(totals) - 1) < _ROUNDED / 10:
        raise InputError(
            f"The shares in {source} sum to {whole}, so they leave nothing for {data.outside!r}. "
            "They are shares within the category: leave out outside=."
        )
    if (over := totals > 1 + _ROUNDED * (not remainder)).any():
        raise InputError(
            f"The shares in {source} sum to over {whole} in {where(data, over)}. If they are "
            "units, pass them as counts=. Otherwise correct them, and write them all as fractions "
            "or all as per cent."
        )
    if per_cent and (tiny := totals < min(0.01, totals.max() / _APART)).any():
        raise InputError(
            f"The shares in {source} are per cent, but in {where(data, tiny)} they sum to under 1, "
            "as fractions would. Write them all as fractions, which are taken as they are."
        )
    if not per_cent and _PER_CENT.search(source):
        warn(
            f"The shares in {source} sum to at most 1, and so are read as fractions, not per cent."
        )
    if remainder:
        return shares + is_outside * (1 - totals[:, None]), per_cent
    if (short := totals < 1 - _ROUNDED).any():
        rest = " If the rest bought none of these products, pass outside='none'."
        raise InputError(
            f"The shares in {source} sum to under {whole} in {where(data, short)}. Correct any "
            f"that are wrong or missing.{rest * (data.outside is None)}"
        )
    return shares / totals[:, None], per_cent


def _exact_size(data: Cases, shares: Sales, source: str) -> float:
    if (zero := (shares == 0) & offered(data)).any():
        raise InputError(
            f"A share in {source} is 0 in {where(data, zero)}, which an exact share never is. If "
            "that product was not on offer, pass unshown=0. If nobody bought it, say how many "
            "could have, with market_size=."
        )
    wanted = 10 ** np.ceil(np.log10(_FEWEST_UNITS / shares[shares > 0].min()))
    return float(np.clip(wanted, *_EXACT_SIZES))


def with_sales(data: Data, sales: Sales, sizes: Sizes | None, columns: list[str]) -> Data:
    """Split each market into a case for each alternative that sold."""
    # Blanks are of products that were not on offer.
    sales, kept = np.nan_to_num(sales), slice(len(data.alternatives))
    if not data._recipe["shares"]:
        counts = sales if sizes is None else _with_remainder(data, sales, sizes)
        return with_counts(data, counts[:, kept], columns)
    source = listing(columns, 3)
    shares, per_cent = _fractions(data, sales, source)
    shares = shares[:, kept]
    exact = _exact_size(data, shares, source) if sizes is None else None
    data = replace(data, _recipe=data._recipe | {"per_cent": per_cent, "exact": exact})
    return with_counts(data, shares * (exact if sizes is None else sizes[:, None]), columns)


def notes(data: Cases) -> list[str]:
    if not data._recipe.get("shares"):
        return []
    unit = "per cent" if data._recipe["per_cent"] else "fractions"
    exact = ", and are taken as exact, since the markets have no size" * bool(data._recipe["exact"])
    return [f"The shares are {unit}{exact}."]
