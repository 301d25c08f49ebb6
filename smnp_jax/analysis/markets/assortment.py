"""Which products to offer.

Simulated shoppers, the same for every assortment, sift the many. The few best are then integrated
draw by draw, like any other market, and that decides.
"""

import difflib
import itertools
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd
from jaxtyping import Float

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics.covariates import (
    full_values,
    good_of,
    goods,
    require_price,
    situation,
    withdrawn,
)
from smnp_jax.analysis.economics.response import Market
from smnp_jax.analysis.integration.sample import DRAWS, sample_of
from smnp_jax.analysis.integration.shoppers import simulated_utilities
from smnp_jax.analysis.markets.any_market import is_anonymous
from smnp_jax.analysis.markets.launching import (
    Entrant,
    entrants_of,
    launched,
    make_room,
    require_room,
)
from smnp_jax.analysis.markets.sifting import Shoppers, every_subset, searched
from smnp_jax.analysis.prediction import rows_of
from smnp_jax.data import labels
from smnp_jax.data.choices.cases import is_unlabelled, offered
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.conform import NewData
from smnp_jax.data.labels import ByLabel
from smnp_jax.data.limits import require_alternatives
from smnp_jax.data.reading.tables import FileOptions, Source, read_table
from smnp_jax.errors import InputError, listing, require_count, require_positive, warn
from smnp_jax.inference.estimate import Estimate

_SIFTING_DRAWS, _SHOPPERS = 100, 1000  # under each: an error of about 0.001 in a share
_MOST_SUBSETS = 5000  # that are all tried, in a few seconds
_FINALISTS, _SHOWN = 12, 5
_ALIKE = 0.8  # how closely a word must match a name, to be taken for a misspelling of it
_POINTS = 31  # which all assortments share, so that their differences are far more accurate


def _shoppers(
    fit: Estimate, market: ChoiceData, places: list[int], margins: np.ndarray
) -> Shoppers:
    sample, random = sample_of(fit, _SIFTING_DRAWS), np.random.default_rng(0)
    rows = rows_of(fit, market).take(np.zeros(_SHOPPERS, int))
    rows = rows._replace(available=np.ones_like(rows.available))
    utilities = np.concatenate(simulated_utilities(sample, rows, random), axis=1)
    rivals = offered(market)[0] & ~np.isin(np.arange(len(utilities)), places)
    return Shoppers(utilities[places] - utilities[rivals].max(axis=0), margins.astype("float32"))


def _doubt_columns(unread: list[str], absent: list[str], wanted: tuple[str, ...]) -> None:
    """Refuse a column that seems to stand for one that is absent, and warn of any other."""
    for column, name in itertools.product(unread, absent):
        words = re.findall(r"[^\W_]+", labels.key(column))
        if difflib.get_close_matches(labels.key(name), [*words, labels.key(column)], 1, _ALIKE):
            raise InputError(
                f"The candidates have the column {column!r}, and none called {name!r}. Rename it "
                "if that is what it holds, and otherwise drop it."
            )
    if unread:
        warn(
            f"The candidates' column {listing(unread)} is ignored. Those that are read are "
            f"{listing(['product', *wanted], 20)}."
        )


def _given_costs(costs: object, names: Iterable[str]) -> dict[str, object]:
    """One number is the cost of every candidate. A table's numbered rows are named with a "#"."""
    if isinstance(costs, Real):
        return dict.fromkeys(names, costs)
    if not isinstance(costs, Mapping | pd.Series | None):
        raise InputError("costs must be one number, or a number by candidate, as in {'Dune': 2}.")
    return {
        labels.match(f"#{labels.text(x)}", names) or labels.find("candidate", x, names): y
        for x, y in ({} if costs is None else costs).items()
    }


def _candidates(
    fit: Estimate, given: Source | Mapping[str, Mapping[str, object]]
) -> dict[str, dict[str, object]]:
    """A table has a row for each, named by its column "product" or else by its index.

    Numbers get a "#", since the fitted alternatives may be numbered too.
    """
    if isinstance(given, Mapping) and all(isinstance(x, Mapping) for x in given.values()):
        return {labels.text(name): dict(x) for name, x in given.items()}  # type: ignore[arg-type]
    table = read_table(given, FileOptions())  # type: ignore[arg-type]
    names = table.names[table.column("product")] if table.has("product") else table.names.index
    if (blank := labels.encode(np.asarray(names), []) == labels.MISSING).any():
        raise InputError(f"Column 'product' is missing in {table.where(blank)}. Fill it in.")
    names = names.map("#{}".format) if pd.api.types.is_numeric_dtype(names) else names
    if not pd.Index(names).is_unique:
        raise InputError("Two candidates have the same name. Give each its own.")
    wanted = *fit.data.varying, "like", "similarity", "cost"
    columns = {x: table.column(x) for x in wanted if table.has(x)}
    unread = [x for x in table.columns if x not in columns.values() and labels.key(x) != "product"]
    _doubt_columns(unread, [x for x in (*wanted, "product") if not table.has(x)], wanted)
    rows = table.values[[*columns.values()]].set_axis([*columns], axis=1).to_dict("records")
    return {
        labels.text(name): {str(x): y for x, y in row.items() if labels.text(y)}
        for name, row in zip(names, rows, strict=True)
    }


def _outcomes(
    fit: Estimate, market: ChoiceData, launch: Mapping[str, Entrant], margins: np.ndarray
) -> Float[np.ndarray, "S 2"]:
    view, before = make_room(fit, market, [launch])
    response = Market(view, [launched(view, before, launch, quietly=True)])
    shares = response.respond(sample_of(view, DRAWS, _POINTS)).shares[
        :, 0, [good_of(view, x) for x in launch]
    ]
    return np.column_stack([shares.sum(axis=1), shares @ margins])


def _rivals(fit: Estimate, data: NewData) -> ChoiceData:
    """Positions on a screen are no rivals, so without data only the outside option is left."""
    market = replace(situation(fit, "means", data), counts=None)
    if data is None and is_unlabelled(fit.data):
        if fit.data.outside is None or not is_anonymous(fit):
            raise InputError(
                "Give the rivals as data=, laid out like one case of the fitted table."
            )
        return withdrawn(fit, market, goods(fit))
    return market


def best_assortment(
    fit: Estimate,
    candidates: Source | Mapping[str, Mapping[str, object]],
    size: int,
    *,
    costs: ByLabel[float] | pd.Series | float | None = None,
    data: NewData = None,
    price: str | None = None,
    market_size: float = 1.0,
    interval: float = 0.95,
) -> pd.DataFrame:
    """Return the best sets of `size` products to launch, by expected profit or else by share.

    "p_best" is the posterior probability of being the best among the leading sets.

    Args:
        candidates: Products by name, each as for "launch" in `scenarios`. Or a table with a row
            for each, and columns for the variables and for any of "product", "like" and "cost".
        costs: Each candidate's unit cost, or one for all. Without any costs, the aim is the largest
            joint share.
        data: The rivals, as one case to predict. By default they are the fitted products at their
            means, or nothing but the outside option if those had no names.
        price, market_size: As in `scenarios`.
    """
    require_count("size", size)
    require_positive("market_size", market_size)
    written = _candidates(fit, candidates)
    if not size <= len(written):
        raise InputError(f"There are only {len(written)} candidates. Use a size up to that.")
    require_alternatives(len(written), "candidates")
    require_room(fit, size)
    given = (
        {}
        if "cost" in fit.data.variables
        else {x: y.pop("cost") for x, y in written.items() if "cost" in y}
    )
    given |= _given_costs(costs, written)
    entrants, market = entrants_of(fit, written), _rivals(fit, data)
    view, before = make_room(fit, market, [entrants])
    after, names = launched(view, before, entrants), list(entrants)
    places, margins = [good_of(view, x) for x in names], np.ones(len(names))
    if given:
        unit = pd.to_numeric(pd.Series(given).reindex(names), errors="coerce")
        if unit.isna().any():
            raise InputError(
                f"Give a cost for every candidate, as a number. {listing(unit.index[unit.isna()])} "
                f"has none."
            )
        margins = full_values(view, after, require_price(fit, price))[0, places] - unit.to_numpy()
    if (margins <= 0).any():
        warn(
            f"{listing(np.array(names, object)[margins <= 0])} would sell at no more than its cost."
        )
    subsets = math.comb(len(names), size)
    sift = every_subset if subsets <= _MOST_SUBSETS else searched
    values = sift(_shoppers(view, after, places, margins), size)
    finalists = sorted(values, key=values.__getitem__, reverse=True)[:_FINALISTS]
    draws = np.stack(
        [
            _outcomes(fit, market, {names[j]: entrants[names[j]] for j in x}, margins[[*x]])
            for x in finalists
        ],
        axis=1,
    )
    draws[..., 1] *= market_size
    rows = intervals.named("assortment", [", ".join(names[j] for j in x) for x in finalists])
    columns = pd.Index(["share", "profit"][: 1 + bool(given)])
    table = intervals.table(draws[..., : len(columns)], interval, rows, columns)
    wins = np.bincount(draws[..., 1].argmax(axis=1), minlength=len(rows))
    table["p_best", ""] = wins / len(draws)
    table = table.iloc[np.argsort(-draws[..., 1].mean(axis=0), kind="stable")[:_SHOWN]]
    how = (
        f"Every one of the {subsets:,} sets was tried."
        if sift is every_subset
        else f"A search went through some of the {subsets:.3g} sets, so a better one may exist."
    )
    return intervals.noted(fit, table, f"The best for {columns[-1]} is {table.index[0]}. {how}")
