"""Which products to offer.

Simulated shoppers, the same for every assortment, sift the many. The few best are then integrated
draw by draw, like any other market, and that decides.
"""

import difflib
import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd
from jaxtyping import Float

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics.covariates import (
    At,
    full_values,
    good_of,
    goods,
    require_price,
    unit_costs,
    withdrawn,
)
from smnp_jax.analysis.economics.demand import Demand
from smnp_jax.analysis.integration.sample import DRAWS, sample_of
from smnp_jax.analysis.integration.shoppers import Luck, simulated_utilities
from smnp_jax.analysis.market import Market
from smnp_jax.analysis.markets.any_market import is_anonymous
from smnp_jax.analysis.markets.launching import (
    Entrant,
    entrants_of,
    launched,
    make_room,
    require_room,
)
from smnp_jax.analysis.markets.sifting import Shoppers, every_subset, searched
from smnp_jax.data import labels
from smnp_jax.data.choices.cases import is_unlabelled, offered, weights_of
from smnp_jax.data.choices.conform import NewData
from smnp_jax.data.labels import ByLabel, Label
from smnp_jax.data.limits import require_alternatives
from smnp_jax.data.reading.tables import FileOptions, Source, read_table
from smnp_jax.errors import InputError, listing, require_count, require_positive, warn
from smnp_jax.inference.estimate import Estimate

_SIFTING_DRAWS, _SHOPPERS = 100, 1000  # under each: an error of about 0.001 in a share
_MOST_SUBSETS = 5000  # that are all tried, in a few seconds
_FINALISTS, _SHOWN = 12, 5
_ALIKE = 0.8  # how closely a word must match a name, to be taken for a misspelling of it
_POINTS = 31  # which all assortments share, so that their differences are far more accurate
_LUMPS = 256  # of cases, which move a share by far less than those points do
_HOPELESS = 1e6  # the loss in utility from what is not on offer


def _shoppers(market: Market, places: list[int], margins: Float[np.ndarray, " J+1"]) -> Shoppers:
    """`margins` are the seller's on every alternative, and so zero on rivals'."""
    sample = sample_of(market.fit, _SIFTING_DRAWS, own=market.own_tastes)
    rows, random = market.evenly(_SHOPPERS), np.random.default_rng(0)
    luck = Luck.drawn(sample, np.arange(_SHOPPERS), random)
    utilities = np.concatenate(simulated_utilities(sample, rows, luck), axis=1)
    others = np.setdiff1d(range(len(utilities)), places)
    best = others[utilities[others].argmax(axis=0)]
    gains = (utilities[places] - utilities[others].max(axis=0)).clip(-_HOPELESS, _HOPELESS)
    return Shoppers(gains, margins[places].astype("float32"), margins[best].astype("float32"))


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
    market: Market, launch: Mapping[str, Entrant], costs: Mapping[str, float], price: str | None
) -> Float[np.ndarray, "S 2"]:
    """Return the joint share and profit of the products in `costs` that are on the market."""
    wider = make_room(market, [launch])
    demand = Demand(wider, [launched(wider.fit, wider.cases, launch, quietly=True)], price=price)
    sample = replace(demand.sample(DRAWS), points=_POINTS)
    found, mine = demand.lumped(_LUMPS).respond(sample), costs.keys() & wider.fit.alternatives
    places, unit = [good_of(wider.fit, x) for x in mine], np.array([costs[x] for x in mine])
    shares = found.shares[:, 0, places]
    profit = (found.revenues[:, 0, places] - shares * unit) if price else shares
    return np.column_stack([shares.sum(axis=1), profit.sum(axis=1)])


def _rivals(market: Market) -> Market:
    """Positions on a screen are no rivals, so without data only the outside option is left."""
    fit = market.fit
    if market.given or not is_unlabelled(fit.data):
        return market
    if fit.data.outside is None or not is_anonymous(fit):
        raise InputError("Give the rivals as data=, laid out like one case of the fitted table.")
    return replace(market, cases=withdrawn(fit, market.cases, goods(fit)))


def _existing(market: Market, own: object, costed: bool) -> dict[str, float]:
    """Return the costs of the seller's products that are on the market already."""
    if own is None:
        return {}
    fit = market.named(advice=True).fit
    if isinstance(own, Mapping | pd.Series):
        if not costed:
            raise InputError(
                "own has costs, so give the candidates theirs too, or else list names."
            )
        places, costs = unit_costs(fit, own)  # type: ignore[arg-type]
        return {fit.alternatives[j]: x for j, x in zip(places, costs, strict=True)}
    if costed:
        raise InputError(f"Give each product in own its cost, as in {{{goods(fit)[0]!r}: 1.15}}.")
    names = own if isinstance(own, list | tuple | set) else [own]
    return {fit.alternatives[good_of(fit, x)]: 0 for x in names}


def _margins(market: Market, costs: Mapping[str, float], price: str | None) -> np.ndarray:
    """Return the seller's mean margin on each alternative. With no price, any sale counts one."""
    fit, cases = market.fit, market.cases
    margins, places = np.zeros(len(fit.alternatives)), [good_of(fit, x) for x in costs]
    margins[places] = 1
    if price is not None:
        weights = (offered(cases) * weights_of(cases)[:, None])[:, places]
        paid = np.where(weights > 0, full_values(fit, cases, price)[:, places], 0)
        margins[places] = (paid * weights).sum(axis=0) / weights.sum(axis=0).clip(1e-300)
        margins[places] -= [*costs.values()]
    return margins


def best_assortment(
    fit: Estimate,
    candidates: Source | Mapping[str, Mapping[str, object]],
    size: int,
    *,
    costs: ByLabel[float] | pd.Series | float | None = None,
    own: ByLabel[float] | Sequence[Label] | None = None,
    at: At = "sample",
    data: NewData = None,
    conditional: bool | None = None,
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
        own: Your products that are on the market already, with their costs, as in {"Acme": 1.15}.
            "share" and "profit" then cover those too, and their changes are net of what the new
            products take from them.
        data: The market, as in `elasticities`, and so are `at` and `conditional`. By default it is
            the fitted one, or nothing but the outside option if the products had no names.
        price, market_size: As in `scenarios`.
    """
    require_count("size", size)
    require_positive("market_size", market_size)
    market = _rivals(Market.of(fit, data, at, conditional, priced=True))
    written = _candidates(fit := market.fit, candidates)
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
    entrants, existing = entrants_of(fit, written), _existing(market, own, bool(given))
    names, price = list(entrants), require_price(fit, price) if given else None
    unit = pd.to_numeric(pd.Series(given or 0, None if given else names), errors="coerce").reindex(
        names
    )
    if unit.isna().any():
        raise InputError(
            f"Give a cost for every candidate, as a number. {listing(unit.index[unit.isna()])} has "
            "none."
        )
    wider, mine = make_room(market, [entrants]), existing | unit.to_dict()
    wider = replace(wider, cases=launched(wider.fit, wider.cases, entrants))
    places, margins = [good_of(wider.fit, x) for x in names], _margins(wider, mine, price)
    if losing := [x for x, j in zip(names, places, strict=True) if margins[j] <= 0]:
        warn(f"{listing(losing)} would sell at no more than its cost.")
    subsets = math.comb(len(names), size)
    sift = every_subset if subsets <= _MOST_SUBSETS else searched
    values = sift(_shoppers(wider, places, margins), size)
    finalists = sorted(values, key=values.__getitem__, reverse=True)[:_FINALISTS]
    launches = [{names[j]: entrants[names[j]] for j in x} for x in finalists]
    draws = np.stack([_outcomes(market, x, mine, price) for x in launches], axis=1)
    draws = np.dstack(
        [draws, draws - _outcomes(market, {}, mine, price)[:, None]] if existing else [draws]
    )
    draws[..., 1::2] *= market_size
    rows = intervals.named("assortment", [", ".join(x) for x in launches])
    columns = pd.Index(["share", "profit", "share_change", "profit_change"][: draws.shape[2]])
    shown = slice(None, None, 1 if given else 2)
    table = intervals.table(draws[..., shown], interval, rows, columns[shown])
    wins = np.bincount(draws[..., 1].argmax(axis=1), minlength=len(rows))
    table["p_best", ""] = wins / len(draws)
    table = table.iloc[np.argsort(-draws[..., 1].mean(axis=0), kind="stable")[:_SHOWN]]
    how = (
        f"Every one of the {subsets:,} sets was tried."
        if sift is every_subset
        else f"A search went through some of the {subsets:.3g} sets, so a better one may exist."
    )
    notes = [f"The best for {'profit' if given else 'share'} is {table.index[0]}. {how}"]
    if existing:
        notes.append(
            f"The figures include {listing(existing, 12)}, and the changes are from today."
        )
    if not market.given and is_unlabelled(fit.data):
        notes.append("No market was given, so the only rival is buying nothing.")
    (headed := market.noted(table, *notes)).attrs["search"] = [how, *notes[1:]]
    return headed
