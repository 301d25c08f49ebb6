"""The market simulator: named scenarios beside the baseline, in shares and in money."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics.anchoring import response_of
from smnp_jax.analysis.economics.attributes import warn_of_impossible_products, warn_of_range
from smnp_jax.analysis.economics.covariates import (
    At,
    changed,
    good_of,
    require_price,
    unit_costs,
    withdrawn,
)
from smnp_jax.analysis.economics.demand import Demand, Response
from smnp_jax.analysis.integration.precision import ROUNDING
from smnp_jax.analysis.market import Market
from smnp_jax.analysis.markets.launching import (
    Entrant,
    assumptions,
    launch_in,
    launched,
    make_room,
    require_room,
    sources,
)
from smnp_jax.analysis.prediction import rows_of
from smnp_jax.data import labels
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.conform import NewData
from smnp_jax.data.labels import ByLabel, Label
from smnp_jax.data.limits import require_scenarios
from smnp_jax.errors import InputError, listing, require_positive
from smnp_jax.inference.budget import require_memory
from smnp_jax.inference.estimate import Estimate

BASELINE, TOTAL = "baseline", "own total"
_BYTES = 2**18  # for each scenario and alternative, over all draws and their copies


def _applied(
    fit: Estimate, before: ChoiceData, name: str, written: object, entrants: Mapping[str, Entrant]
) -> ChoiceData:
    """Apply one scenario: changes by variable, with "withdraw" beside them."""
    try:
        if not isinstance(written, Mapping):
            raise InputError('Give changes by variable, as in {"price": {"Tide": 2.5}}.')
        changes = {x: y for x, y in written.items() if x != "withdraw" or x in fit.data.variables}
        if list(changes) == ["changes"] and not labels.match("changes", fit.data.variables):
            changes = changes["changes"]
        gone = () if "withdraw" in changes else written.get("withdraw", ())
        after = withdrawn(fit, changed(fit, launched(fit, before, entrants), changes), gone)
        rows_of(fit, after)
    except InputError as error:
        raise InputError(f"In the scenario {name!r}: {error}") from None
    return after


def _own(fit: Estimate, own: Any, costed: list[int]) -> list[int]:
    if own is None:
        return costed
    places = sorted(
        {good_of(fit, x) for x in (own if isinstance(own, list | tuple | set) else [own])}
    )
    if costed and (lacking := [fit.alternatives[x] for x in places if x not in costed]):
        raise InputError(f"{listing(lacking)} is among your own products. Give its cost too.")
    return places


class Plans(NamedTuple):
    """A market with room for any entrants, its cases under each plan, and what those earn.

    `unit` has each alternative's cost or NaN, and `mine` the places of the seller's own.
    """

    market: Market
    settings: dict[str, ChoiceData]
    price: str
    unit: np.ndarray
    mine: list[int]
    size: float
    notes: list[str]
    launching: list[str]

    @classmethod
    def of(
        cls,
        market: Market,
        changes: Mapping[str, Any],
        costs: Any,
        own: Any,
        size: float,
        price: str | None,
    ) -> "Plans":
        require_positive("market_size", size)
        price = require_price(fit := market.fit, price)
        plans = {name: launch_in(fit, written) for name, written in changes.items()}
        entrants = {x: each for _, launch in plans.values() for x, each in launch.items()}
        require_room(fit, len(entrants))
        needed = _BYTES * len(changes) * (len(fit.alternatives) + len(entrants))
        require_memory(needed, f"{len(changes):,} scenarios", "Take fewer at a time.")
        notes = [f"Revenue is {price!r} times units sold.", *assumptions(entrants, fit)]
        market = make_room(market, (launch for _, launch in plans.values()))
        fit, before = market.fit, market.cases
        costed, cost = ([], np.zeros(0)) if costs is None else unit_costs(fit, costs)
        mine, settings = _own(fit, own, costed), {BASELINE: before}
        for name, plan in plans.items():
            settings[str(name)] = _applied(fit, before, name, *plan)
            warn_of_range(fit, price, f"The scenario {name!r}", before, settings[str(name)])
        warn_of_impossible_products(fit, *[*settings.values()][1:])
        unit = np.full(len(fit.alternatives), np.nan)
        unit[costed] = cost
        launching = [str(x) for x, (_, launch) in plans.items() if launch]
        return cls(market, settings, price, unit, mine, size, notes, launching)

    @property
    def quantities(self) -> list[str]:
        return ["share", "revenue", "profit"][: 2 + np.isfinite(self.unit).any()]

    @property
    def sellers(self) -> list[str]:
        return [*self.market.fit.alternatives, *[TOTAL] * bool(self.mine)]

    def levels(self, shares: np.ndarray, revenues: np.ndarray) -> Float[np.ndarray, "*n sellers Q"]:
        parts = [shares, self.size * revenues, self.size * (revenues - self.unit * shares)]
        found = np.stack(parts[: len(self.quantities)], axis=-1)
        total = found[..., self.mine, :].sum(axis=-2, keepdims=True)
        return np.concatenate([found, total], axis=-2) if self.mine else found

    def response(self, points: int | None) -> Response:
        demand = Demand(self.market, list(self.settings.values()), price=self.price)
        return response_of(demand, self.outcomes, points)

    def outcomes(self, response: Response) -> Float[np.ndarray, "S G sellers 2Q"]:
        levels = self.levels(response.shares, response.revenues)
        return np.concatenate([levels, levels - levels[:, :1]], axis=3)

    def table(self, draws: np.ndarray, rows: pd.Index, interval: float) -> pd.DataFrame:
        """Summarise draws that are shaped as `outcomes`, with a row for each of `rows`."""
        names, flat = self.quantities, draws.reshape(len(draws), -1, draws.shape[3])
        index = pd.MultiIndex.from_arrays(
            [rows.repeat(len(self.sellers)), self.sellers * len(rows)],
            names=[rows.name, "alternative"],
        )
        levels, changes = np.split(flat, 2, axis=2)
        # What rounding alone has moved has not changed, and has no chance of being better.
        changes = np.where((np.abs(changes) <= ROUNDING * np.abs(levels)).all(axis=0), 0, changes)
        columns = pd.Index([*names, *(f"{x}_change" for x in names)])
        table = intervals.table(np.concatenate([levels, changes], axis=2), interval, index, columns)
        better = np.where(np.isnan(changes[0]), np.nan, (changes > 0).mean(axis=0))
        table[[("p_better", name) for name in names]] = better
        return table


def scenarios(
    fit: Estimate,
    changes: Mapping[str, Mapping[str, Any]],
    *,
    costs: ByLabel[float] | None = None,
    own: Sequence[Label] | None = None,
    market_size: float = 1.0,
    price: str | None = None,
    at: At = "sample",
    data: NewData = None,
    conditional: bool | None = None,
    interval: float = 0.95,
    points: int | None = None,
) -> pd.DataFrame:
    """Return shares, revenue and profit under the baseline and under each named scenario.

    Rows are by scenario and alternative, with "own total" for your own products together.
    ["mean"], ["lower"] and ["upper"] have those three and their changes from the baseline, which
    are taken draw by draw. ["p_better"] is the probability that each is above the baseline's.

    Args:
        changes: By name, each as for `scenario`, with any "withdraw" beside the variables:
            {"cut": {"price": {"Tide": lambda p: 0.9 * p}}, "exit": {"withdraw": "Wisk"}}.
            "launch" adds products: {"launch": {"Dune": {"like": "Tide", "price": 3.0}}}. An
            entrant's "similarity", from 0 to 1, is how much of that one's error it shares.
        costs: Unit costs. Profit is blank for an alternative without one.
        own: Your products. By default those in `costs`.
        market_size: The number of choices that revenue and profit are for.
        price: The variable that is the price. It may be left out if only one could be.

    The other arguments are as in `elasticities`.
    """
    if not isinstance(changes, Mapping) or not changes or BASELINE in changes:
        raise InputError(
            'Give scenarios by name, as in {"cut": {"price": {"Tide": 2.5}}}. The name '
            f"{BASELINE!r} is taken."
        )
    require_scenarios(len(changes))
    market = Market.of(fit, data, at, conditional, priced=True).named()
    plans = Plans.of(market, changes, costs, own, market_size, price)
    draws, notes = plans.outcomes(plans.response(points)), list(plans.notes)
    table = plans.table(draws, intervals.named("scenario", list(plans.settings)), interval)
    table.iloc[: len(plans.sellers), -len(plans.quantities) :] = np.nan
    for name in plans.launching:
        moved = table["mean"]["share_change"][name].drop(TOTAL, errors="ignore")
        notes.append(sources(name, moved.to_dict()))
    (headed := plans.market.noted(table, *notes)).attrs["launches"] = notes[1:]
    return headed
