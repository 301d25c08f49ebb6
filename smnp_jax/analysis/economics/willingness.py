"""Willingness to pay: the change in price that leaves utility where it was."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics.attributes import exhaustive_dummies
from smnp_jax.analysis.economics.coefficients import household_coefficients, regressor_slopes
from smnp_jax.analysis.economics.covariates import (
    At,
    at_zero,
    changed,
    goods,
    is_categorical,
    is_flag,
    levels_of,
    no_effect_of,
    variable_name,
)
from smnp_jax.analysis.economics.offsets import Offset, offset, rate
from smnp_jax.analysis.market import Market
from smnp_jax.analysis.prediction import rows_of
from smnp_jax.data import labels
from smnp_jax.data.choices.cases import described
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.conform import NewData
from smnp_jax.data.design.regressors import GENERIC
from smnp_jax.errors import InputError, listing, require_fraction, warn
from smnp_jax.inference.estimate import Estimate, model_of

HOUSEHOLDS = 1024  # drawn from the population under each posterior draw
_BRANDS = "intercept"
_UNCLEAR = 0.005  # a ratio is unstable once this share of its denominators has the wrong sign


def _of_variable(fit: Estimate, cases: ChoiceData, name: str, price: str) -> dict[str, Offset]:
    """Return a solver for each move between levels, or the one for the rate at the margin."""
    if is_categorical(fit, name):
        first, *others = levels_of(fit, name)
        moves: dict[str, Any] = {f"{level} vs {first}": (first, level) for level in others}
    elif is_flag(fit, name):
        moves = {name: (0, 1)}
    else:
        gain, cost = (regressor_slopes(fit, cases, x) for x in (name, price))
        return {name: rate(gain, -cost)}
    return {
        label: offset(
            fit, changed(fit, cases, {name: old}), changed(fit, cases, {name: new}), price
        )
        for label, (old, new) in moves.items()
    }


class _Question(NamedTuple):
    """A solver for each column of the answer, its rows, and those of which nothing is known."""

    offsets: dict[str, Offset]
    rows: list[str]
    notes: list[str]
    unknown: Sequence[str] = ()


def _about_variable(fit: Estimate, cases: ChoiceData, name: str, price: str) -> _Question:
    cases, unknown = at_zero(fit, cases, name)
    notes = no_effect_of(name, unknown) + [
        f"Every product has one of {listing(x, 12)}, so only the differences between their figures "
        "are a willingness to pay."
        for x in exhaustive_dummies(fit)
        if name in x
    ]
    return _Question(_of_variable(fit, cases, name, price), goods(fit), notes, unknown)


def _where_intercepts_are(fit: Estimate) -> list[str]:
    terms = [x.label for x in model_of(fit).regressors.columns if x.part != GENERIC]
    text = (
        f"An intercept is a brand's worth at a value of zero for {listing(terms)}, and not at the "
        "means. For its worth there, write center() around each variable in the formula."
    )
    return [text] if terms else []


def _question(fit: Estimate, cases: ChoiceData, asked: str, price: str) -> _Question:
    """Take a variable, all the intercepts, or a coefficient by its name in the summary."""
    regressors, cost = model_of(fit).regressors, -regressor_slopes(fit, cases, price)
    if name := labels.match(asked, regressors.formula.variables):
        name = variable_name(fit, name)
        return _about_variable(fit, cases, name, price)
    if asked in ("1", _BRANDS):
        if not regressors.layout.intercept:
            raise InputError("This formula has no intercepts. Name one of its variables instead.")
        own = np.eye(*cost.shape) * (np.arange(cost.shape[1]) < regressors.layout.dimension)
        offsets = {f"against {fit.data.base}": rate(own, cost)}
        return _Question(offsets, goods(fit), _where_intercepts_are(fit))
    known = [*regressors.formula.variables, *regressors.coefficients]
    label = labels.find("variable or coefficient", asked, known)
    column, owner = regressors.entries[k := regressors.coefficients.index(label)]
    rows = goods(fit) if owner is None else [fit.alternatives[owner]]
    solver = rate(np.tile(np.arange(cost.shape[1]) == k, (len(cost), 1)), cost)
    if len(column.factors) == len(column.variables) == 1:  # a level, or a flag, is solved for
        name, level = variable_name(fit, column.variables[0]), column.factors[0][1]
        if level or (level is None and is_flag(fit, name)):
            solver = [*_about_variable(fit, cases, name, price).offsets.values()][(level or 1) - 1]
    return _Question({label: solver}, rows, [] if column.factors else _where_intercepts_are(fit))


def over_households(
    solve: Offset, beta: Float[np.ndarray, "S H k"], places: list[int], levels: list[float]
) -> Float[np.ndarray, "levels S places"]:
    """Return quantiles of the willingness to pay."""
    flat, last = beta.reshape(-1, beta.shape[2]), None
    found: list[np.ndarray] = []
    for place in places:
        each = solve(flat, place).reshape(beta.shape[:2])
        same = last is not None and np.array_equal(each, last)  # as they mostly are
        found.append(found[-1] if same else np.quantile(each, levels, 1, method="inverted_cdf"))
        last = each
    return np.stack(found, axis=2)


def warn_of_rising_utility(
    market: Market, beta: Float[np.ndarray, "S H k"], price: str, places: list[int]
) -> None:
    slopes = np.unique(regressor_slopes(market.fit, market.cases, price)[places], axis=0)
    if (wrong := (beta @ slopes.T >= 0).mean(axis=(0, 1)).max()) > _UNCLEAR:
        warn(
            f"Utility rises with {price!r} for {wrong:.0%} of households, whose willingness "
            'to pay has no meaning. A "-lognormal" price coefficient rules that out.'
            if market.whose
            else f"Utility does not clearly fall with {price!r}, so this ratio is unstable. Do not "
            "rely on it."
        )


def summarised(draws: Float[np.ndarray, "S G C"], interval: float, names: list[str]) -> np.ndarray:
    """Summarise draws that are infinite where no price offsets the move."""
    if (exists := np.isfinite(draws)).all():
        return intervals.summarise(draws, interval)
    missing, tail = 1 - exists.mean(axis=0), (1 - interval) / 2
    warn(
        f"No price offsets the change for {listing(np.array(names, object)[missing.any(axis=1)])} "
        f"in up to {missing.max():.1%} of the draws. Those count as infinite in the interval. The "
        f"mean leaves them out, and is blank where they are over {tail:.1%}."
    )
    mean = np.where(exists, draws, 0).sum(axis=0) / np.maximum(exists.sum(axis=0), 1)
    ends = np.quantile(draws, [tail, 1 - tail], axis=0, method="inverted_cdf")
    return np.stack([np.where(missing > tail, np.nan, mean), *ends])


def willingness_to_pay(
    fit: Estimate,
    variable: str,
    price: str = "price",
    at: At = "means",
    *,
    quantiles: Sequence[float] | None = None,
    data: NewData = None,
    conditional: bool | None = None,
    interval: float = 0.95,
) -> pd.DataFrame:
    """Return the rise in each alternative's price that offsets a change in a variable.

    For a categorical variable the change is from its first level, and for one that is 0 or 1 it
    is from 0 to 1. The price is then solved for, under any formula. For a continuous variable the
    figure is a rate at the margin: money for each unit, for a small change.

    "intercept" gives each brand's own worth against the base, at the margin, where any terms after
    the formula's first bar are zero. Any name in the summary will do too, such as "intercept[Acme]"
    or "size[T.large]".
    For an individual variable it is relative to the base. With at="sample", all cases get the
    same rise, which leaves their mean utility unchanged.

    Args:
        quantiles: With random coefficients or classes, the points of the distribution over
            households to give, as in [0.1, 0.5, 0.9]. By default the median, since the mean may not
            exist.

    The other arguments are as in `elasticities`.
    """
    market = Market.of(fit, data, at, conditional, priced=True)
    fit, cases = market.fit, market.cases
    if price == "price" and not labels.match(price, fit.data.variables):
        raise InputError(
            "The formula has no variable 'price'. Say which is the price, with price=. It could "
            f"be any of: {listing(fit.data.varying, 12) or 'none, since none differs by product'}."
        )
    price = variable_name(fit, price, numeric=True, varying=True)
    require_fraction("interval", interval)
    if quantiles is not None and not market.whose:
        raise InputError("Everyone has the same coefficients in this fit. Fit with random=.")
    for level in (levels := [0.5] if quantiles is None else np.atleast_1d(quantiles).tolist()):
        require_fraction("Each of quantiles", level)
    rows_of(fit, cases)
    offsets, rows, notes, unknown = _question(fit, cases, variable, price)
    places = [*map(fit.alternatives.index, known := [x for x in rows if x not in unknown])]
    if fit.data.outside in known or not described(cases)[:, places].any(axis=0).all():
        raise InputError(
            "Some alternative has no price, or is unavailable in all these cases. Use cases that "
            "offer each."
        )
    beta = household_coefficients(market, HOUSEHOLDS)
    columns: dict[str, np.ndarray] = {}
    for label, solve in offsets.items():
        heads = [label] if quantiles is None else [f"{label} {100 * x:g}%" for x in levels]
        columns |= dict(zip(heads, over_households(solve, beta, places, levels), strict=True))
    warn_of_rising_utility(market, beta, price, places)
    summary = summarised(np.stack(list(columns.values()), axis=2), interval, known)
    table = intervals.frame(summary, pd.Index(known), pd.Index(columns.keys()))
    table = table.reindex(intervals.named("alternative", rows))
    whose = "fitted households" if market.own_tastes else "population of households"
    note = f"{'The median' if quantiles is None else 'Quantiles'} over the {whose}."
    return market.noted(table, *notes, tastes=[note] if market.whose else None)
