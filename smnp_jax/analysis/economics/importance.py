"""How much each attribute matters, and what each of its levels is worth."""

import numpy as np
import pandas as pd

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics import willingness
from smnp_jax.analysis.economics.attributes import Groups, attributes_of
from smnp_jax.analysis.economics.coefficients import household_coefficients, mean_regressors
from smnp_jax.analysis.economics.covariates import At
from smnp_jax.analysis.economics.offsets import offset
from smnp_jax.analysis.market import Market
from smnp_jax.data.choices.cases import described
from smnp_jax.data.choices.conform import NewData
from smnp_jax.errors import InputError, listing
from smnp_jax.inference.estimate import Estimate, model_of

_HOUSEHOLDS = 256  # from the population, under each draw


def _places(market: Market, owners: list[str]) -> list[int]:
    """Return those of the products that are on offer."""
    places = [*map(market.fit.alternatives.index, owners)]
    return [j for j in places if described(market.cases)[:, j].any()]


def importance(
    fit: Estimate,
    *,
    attributes: Groups | None = None,
    at: At = "means",
    data: NewData = None,
    conditional: bool | None = None,
    interval: float = 0.95,
) -> pd.DataFrame:
    """Return each attribute's share of the range of utility that the attributes span together.

    An attribute's range is the gap between its best and its worst value in the fitted data, with
    the others as `at` says. So it depends on the values that the study tried. Shares are taken
    for each household, and then averaged over the population and the products.

    Args:
        attributes: Variables that are one attribute, by its name, as in {"brand": ["canon",
            "sony"]}. Dummies of which no product has two are taken as one without that.

    The other arguments are as in `elasticities`.
    """
    market = Market.of(fit, data, at, conditional, priced=True)
    if not market.fit.data.varying:
        raise InputError("No variable differs between the alternatives, so there is no attribute.")
    view, every = market.fit, attributes_of(market.fit, attributes)
    beta = household_coefficients(market, _HOUSEHOLDS)
    flat, ranges = beta.reshape(-1, beta.shape[2]).T, np.zeros((len(every), *beta.shape[:2]))
    for own, attribute in zip(ranges, every, strict=True):
        levels = (attribute.at(view, market.cases, x) for x in attribute.levels)
        columns = np.stack([mean_regressors(view, x) for x in levels], axis=1)
        gaps = (columns - columns[:, :1])[_places(market, attribute.owners)]
        for kind, count in zip(*np.unique(gaps, axis=0, return_counts=True), strict=True):
            own += np.ptp(kind @ flat, axis=0).reshape(own.shape) * count / len(gaps)
    summary = intervals.summarise((ranges / ranges.sum(axis=0)).mean(axis=2).T, interval).T
    names = intervals.named("attribute", [x.name for x in every])
    table = pd.DataFrame(summary, names, list(intervals.STATISTICS))
    notes = [f"{listing(x.variables, 12)} are one attribute." for x in every if x.variables[1:]]
    table = table.sort_values("mean", ascending=False)
    return market.noted(table, *notes, tastes=market.tastes(equally=True), one_period=False)


def level_worths(
    market: Market, price: str | None, groups: Groups | None, interval: float = 0.95
) -> pd.DataFrame:
    """Return each level's mean "part-worth" over the first, and the median "willingness" to pay.

    They are for the first product that has the attribute. Part-worths are in the summary's units,
    and so in money if the fit is. The price's own is then left out.
    """
    fit, tastes = market.fit, model_of(market.fit).specification.tastes
    means = np.concatenate(tastes.reported(model_of(fit).draws))
    beta = household_coefficients(market, willingness.HOUSEHOLDS)
    blank, rows, seen = np.full(3, np.nan), {}, set()
    for attribute in attributes_of(fit, groups):
        priced, places = price in attribute.variables, _places(market, attribute.owners)[:1]
        if not places or (priced and tastes.money is not None):
            continue
        (first, before), *others = (
            (x, attribute.at(fit, market.cases, x)) for x in attribute.levels
        )
        for level, after in others:
            gap = (mean_regressors(fit, after) - mean_regressors(fit, before))[places[0]]
            paid = blank
            if price is not None and not priced:
                solve = offset(fit, before, after, price)
                draws = willingness.over_households(solve, beta, places, [0.5])[0, ..., None]
                paid = willingness.summarised(draws, interval, [level]).ravel()
                seen.update(places)
            rows[attribute.name, f"{level} vs {first}"] = (
                intervals.summarise(means @ gap, interval),
                paid,
            )
    if price is not None and seen:
        willingness.warn_of_rising_utility(market, beta, price, sorted(seen))
    summary = np.reshape([*rows.values()], (-1, 2, 3)).transpose(2, 0, 1)
    index = pd.MultiIndex.from_tuples(rows, names=["attribute", "level"])
    return intervals.frame(summary, index, pd.Index(["part-worth", "willingness"]))
