"""Observed shares beside predicted ones, by alternative and by range of price."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import special

from smnp_jax.analysis.economics.covariates import full_values, require_price, variable_name
from smnp_jax.analysis.integration.shoppers import Luck, simulated_utilities
from smnp_jax.analysis.integration.tiles import by_row
from smnp_jax.analysis.market import by_default
from smnp_jax.analysis.markets.any_market import are_positions, as_product, on_market
from smnp_jax.analysis.prediction import rows_of, sample_for
from smnp_jax.analysis.unobserved import cases_for, first_purchases, scorable
from smnp_jax.data.choices import ids
from smnp_jax.data.choices.cases import described, firsts, offered, weights_of
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.conform import NewData
from smnp_jax.errors import InputError, require_count, require_fraction
from smnp_jax.inference.captions import HeadedTable
from smnp_jax.inference.estimate import Estimate, caveats, model_of

ALL, ANY = "all", "any product"
_CUTS = 0.05, 0.2, 0.5, 0.8, 0.95  # quantiles, close at the ends since a tail is what gets missed
_FEW_VALUES = 8  # up to which each is a range of its own
_DRAWS, _ENTRIES = (10, 40), 2**24  # fewer draws if their probabilities would be more than this
_POINTS = 13  # whose errors cancel over the cases and the draws
_REPLICAS = 10  # under each draw, which give a variance to about a tenth
_MOST_TOLD = 3


class _Cell(NamedTuple):
    """Some alternatives in some cases, and the mean of the variable there."""

    alternative: str
    span: str
    members: Bool[np.ndarray, "N J+1"]
    value: float = np.nan


def _edges(
    values: np.ndarray, weights: np.ndarray, bins: int | Sequence[float] | None
) -> np.ndarray:
    """Return the upper ends of all the ranges but the last."""
    if bins is None and len(distinct := np.unique(values)) <= _FEW_VALUES:
        return distinct
    if bins is None or np.ndim(bins) == 0:
        require_count("bins", count := cast(int, len(_CUTS) if bins is None else bins))
        cuts = _CUTS if bins is None else np.arange(1, count) / count
        return np.unique(np.quantile(values, cuts, weights=weights, method="inverted_cdf"))
    if np.asarray(bins).dtype.kind not in "iuf" or np.ndim(bins) != 1:
        raise InputError("bins must be a number of ranges, or a list of the values between them.")
    return np.unique(bins)


def _cells(
    fit: Estimate, data: ChoiceData, name: str, bins: int | Sequence[float] | None
) -> list[_Cell]:
    values, weights = np.broadcast_arrays(
        full_values(fit, data, name), weights_of(data)[:, None], offered(data)
    )[:2]
    valued = (described(data, name) if name in fit.data.varying else offered(data)) & (weights > 0)
    rows = np.array(data.alternatives, object)
    if are_positions(fit):
        rows = np.where(rows == data.outside, rows, ANY)
    cells = []
    for row in dict.fromkeys(rows):
        if (whole := offered(data) & (weights > 0) & (rows == row)).any() and (rows != row).any():
            cells.append(_Cell(row, ALL, whole))
        if (own := valued & (rows == row)).any():
            place = np.searchsorted(_edges(values[own], weights[own], bins), values)
            for inside in (own & (place == x) for x in np.unique(place[own])):
                span = " to ".join(
                    f"{x:.4g}" for x in np.unique(np.quantile(values[inside], [0, 1]))
                )
                cells.append(
                    _Cell(row, span, inside, float(np.average(values[inside], 0, weights[inside])))
                )
    return cells


class _Evidence(NamedTuple):
    """What was chosen, and what each draw predicts.

    Attributes:
        clusters: Households or markets whose cases hang together in a way that is not predicted.
        replicas: Choices simulated several times under each draw, by fresh households.
        fitted: Whether the draws were fitted to these very cases.
    """

    data: ChoiceData
    chosen: Float[np.ndarray, "N J+1"]
    chances: Float[np.ndarray, "S N J+1"]
    clusters: np.ndarray | None
    replicas: Int[np.ndarray, "R S N"] | None
    fitted: bool

    def of(self, cell: _Cell, interval: float) -> list[float]:
        """An observed share is taken as binomial, with as many trials as give its variance."""
        cases, places = np.nonzero(cell.members)
        weights, size = weights_of(self.data), len(self.data)
        total, each = weights[cases].sum(), self.chances[:, cases, places]
        hits, expected = (
            np.bincount(cases, x, size) for x in (self.chosen[cases, places], each.mean(0))
        )
        units = 1 if self.data.counts is None else self.data.counts.clip(1e-300)
        variance = (weights**2 / units) @ (expected * (1 - expected))
        if self.clusters is not None:
            gaps = np.bincount(self.clusters, weights * (hits - expected))
            offers = np.bincount(self.clusters[cases], weights[cases], len(gaps))
            count, spread = np.count_nonzero(offers), gaps - gaps.sum() * offers / total
            variance = max(variance, spread @ spread * count / max(count - 1, 1))
        if self.replicas is not None:  # a few large households' own gaps understate their spread
            hit = cell.members[np.arange(size), self.replicas]
            variance = max(variance, (hit @ weights).var(axis=0, ddof=1).mean())
        observed, draws = weights @ hits / total, each @ weights[cases] / total
        mean = np.clip(draws.mean(), 1e-12, 1 - 1e-12)
        variance = variance / total**2 + (0 if self.fitted else draws.var())
        trials = max(mean * (1 - mean) / max(variance, 1e-300), 1)

        def at_most(count: np.ndarray | float) -> np.ndarray:
            inside = np.clip(count, -1 + 1e-9, trials - 1e-9)
            return special.betaincc(inside + 1, trials - inside, mean)

        reach = np.linspace(-6, 6, 241) * (variance**0.5 + 1 / trials) + mean
        tails = (1 - interval) / 2, (1 + interval) / 2
        ends = np.interp(tails, at_most(reach * trials - 0.5), reach).clip(0, 1)
        chance = 2 * min(at_most(observed * trials), 1 - at_most(observed * trials - 1), 0.5)
        return [cell.value, total, observed, draws.mean(), *ends, chance]


def _evidence(fit: Estimate, data: ChoiceData, conditional: bool, fitted: bool) -> _Evidence:
    """A market's own shocks would reproduce its shares, so those are always averaged over."""
    tastes = model_of(fit).specification.tastes
    rows = rows_of(fit, data, conditional)._replace(turn=np.arange(len(data)))
    rows = rows._replace(household=np.full(len(data), -1)) if tastes.hidden else rows
    sample = sample_for(fit, rows, int(np.clip(_ENTRIES // rows.available.size, *_DRAWS)), _POINTS)
    chances = by_row(sample, rows, lambda x: np.exp(x).astype("float32")).mT
    clusters = ids.markets(data) if data.group is None else data.group
    replicas = None
    if data.panel is not None and not (rows.household >= 0).all():
        clusters, random = ids.households(data)[0], np.random.default_rng(0)
        if tastes.varied and data.counts is None:
            lucks = (Luck.drawn(sample, clusters, random) for _ in range(_REPLICAS))
            choices = (simulated_utilities(sample, rows, x).argmax(axis=1) for x in lucks)
            replicas = np.array([x.astype("int16") for x in choices])
    return _Evidence(data, firsts(data), chances, clusters, replicas, fitted)


def _verdict(table: pd.DataFrame, name: str) -> list[str]:
    if not len(misses := table[table["miss"]].sort_values("p_value")):
        return [f"None of {len(table)} shares is off by more than chance allows."]
    return [f"The model misses {len(misses)} of {len(table)} shares by more than chance."] + [
        f"{who}{'' if span == ALL else f', with {name} at {span},'} has a share of "
        f"{row['observed']:.1%}, where the model expects {row['predicted']:.1%}."
        for (who, span), row in misses.head(_MOST_TOLD).iterrows()  # type: ignore[misc]
    ]


def check(
    fit: Estimate,
    variable: str | None = None,
    *,
    bins: int | Sequence[float] | None = None,
    data: NewData = None,
    conditional: bool | None = None,
    interval: float = 0.95,
) -> pd.DataFrame:
    """Set each alternative's observed share beside the predicted one, over ranges of its price.

    "lower" and "upper" bound the share that would be observed if the model were right. One in
    twenty falls outside by chance, so "miss" marks only those that are too far off even for so many
    comparisons. "value" is the variable's mean in the range, and "cases" are those on offer there.

    Args:
        variable: Any number in the formula. By default the price.
        bins: How many ranges of equal size, or the values between them. By default there are six,
            and the first and the last each hold 5% of the cases.
        data: Cases with their choices. By default the fitted ones.
        conditional: True gives fitted households their own tastes. By default they have the
            population's, and the intervals allow for a household's cases being alike.
    """
    require_fraction("interval", interval)
    fit, cases = on_market(as_product(fit), data, choices=True)
    name = variable_name(fit, variable or require_price(fit, None, "variable"), numeric=True)
    cases = cases_for(fit, cases, choices=True)
    cases, conditional = scorable(cases, first_purchases(fit, cases)), by_default(fit, conditional)
    cells, evidence = (
        _cells(fit, cases, name, bins),
        _evidence(fit, cases, bool(conditional), data is None),
    )
    table = pd.DataFrame(
        [evidence.of(x, interval) for x in cells],
        pd.MultiIndex.from_tuples([x[:2] for x in cells], names=["alternative", name]),
        ["value", "cases", "observed", "predicted", "lower", "upper", "p_value"],
    )
    table["miss"] = table["p_value"] < (1 - interval) / len(table)
    whose = ", with households' own tastes" if conditional else ", with the population's tastes"
    whose *= model_of(fit).specification.tastes.varied
    label = f"the {'fitted' if data is None else 'given'} cases{whose}"
    lines = [*_verdict(table, name), f"This is for {label}."]
    headed = HeadedTable.of(table, "\n".join(lines + caveats(fit)))
    headed.market = label
    headed.attrs["verdict"] = _verdict(table, name)
    return headed
