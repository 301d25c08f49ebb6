"""What a plan does while it runs, and afterwards."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics.covariates import At
from smnp_jax.analysis.economics.forward import through_histories
from smnp_jax.analysis.economics.simulator import TOTAL, Plans
from smnp_jax.analysis.integration.sample import sample_of
from smnp_jax.analysis.market import Market
from smnp_jax.data.choices.conform import NewData
from smnp_jax.data.design import histories
from smnp_jax.data.labels import ByLabel, Label
from smnp_jax.errors import InputError, require_count, require_fraction, warn
from smnp_jax.inference.estimate import Estimate, model_of

DURING, AFTER, IN_ALL, AT_ONCE, LONG_RUN = "during", "after", "total", "immediate", "long run"
PLAN = "promotion"  # its name as a scenario
_DRAWS = 200
_LONG, _LONGEST = 40, 200  # periods that are tried for the long run: first, and at the most
_FORGOTTEN = 1e-3  # what a memory must have left of the start by then
# A change of share has settled, or ended, within this part of its peak and the simulation's noise.
_STILL, _ENDED, _NOISE = 0.02, 0.1, 0.001
_SETTLED = 0.25  # the last share of those periods, over which the long run is averaged
Draws = Float[np.ndarray, "S T sellers 2Q"]


def _from_today(market: Market) -> Market:
    """Give each case the history that its household has after all its known purchases."""
    source, past = market.source, market.fit.data.past
    if past is None or source.panel is None:
        return market
    formula = model_of(market.fit).regressors.formula
    latest = histories.latest(formula, source, market.fit.data)
    return market.with_source(replace(source, history=latest))


def _length(fit: Estimate, horizon: int) -> int:
    memories = [
        x.memory for x in model_of(fit).regressors.formula.states.values() if 0 < x.memory < 1
    ]
    needed = np.log(_FORGOTTEN) / np.log(max(memories, default=_FORGOTTEN)) / (1 - _SETTLED)
    return max(horizon, int(np.clip(needed, _LONG, _LONGEST)))


def _with_sums(each: np.ndarray, periods: int | None, horizon: int) -> np.ndarray:
    """The periods lie along the third axis from the end."""
    each = np.moveaxis(each, -3, 0)
    if periods is None:
        more = [each[0], each[-int(_SETTLED * len(each)) :].mean(axis=0)]
    else:
        more = [each[:periods].sum(axis=0), each[periods:].sum(axis=0), each.sum(axis=0)]
    return np.moveaxis(np.concatenate([each[:horizon], more]), 0, -3)


def _without_noise(halves: Float[np.ndarray, "2 S *shape"]) -> Float[np.ndarray, "S *shape"]:
    """Draw them towards their mean, until what the simulation added to their variance is gone."""
    draws, noise = halves.mean(axis=0), (halves[0] - halves[1]).var(axis=0) / 4
    mean, variance = draws.mean(axis=0), draws.var(axis=0)
    kept = np.maximum(variance - noise, noise * (2 / len(draws)) ** 0.5)  # it is known no better
    return mean + (draws - mean) * np.sqrt(np.minimum(kept / variance.clip(1e-300), 1))


def _is_settled(shares: Float[np.ndarray, "T sellers"]) -> bool:
    span = int(_SETTLED * len(shares))
    drift = shares[-span:].mean(axis=0) - shares[-2 * span : -span].mean(axis=0)
    return bool(np.abs(drift).max() <= _STILL * np.abs(shares).max() + _NOISE)


def _outcomes(
    plans: Plans, periods: int | None, horizon: int, points: int | None, seed: int
) -> Draws:
    """Loyalty feeds on itself, so a lasting change is followed until it has settled."""
    market, still = plans.market, plans.response(points)

    def followed(length: int) -> Float[np.ndarray, "halves S T sellers 2Q"]:
        running = np.arange(length) < (periods or np.inf)
        settings = np.column_stack([0 * running, running])
        parts = np.array([still.shares, still.revenues])[:, None][:, :, :, settings]
        if market.fit.data.past is not None:
            sample = sample_of(market.fit, len(still.shares), own=market.own_tastes)
            step = max(len(sample) // _DRAWS, 1)
            parts = parts[:, :, ::step] + through_histories(
                plans, sample.every(step), running, seed
            )
        before, after = np.moveaxis(plans.levels(*parts), -3, 0)
        return np.concatenate([after, after - before], axis=-1)

    each, change = (
        followed(horizon if periods else _length(market.fit, horizon)),
        len(plans.quantities),
    )
    while not (periods or _is_settled(each[..., change].mean(axis=(0, 1)))):
        if each.shape[2] == _LONGEST:
            warn(
                f"The effect is still changing after {_LONGEST} purchases, so the long run's lies "
                "beyond the one that is given."
            )
            break
        each = followed(min(3 * each.shape[2], _LONGEST))
    found = _with_sums(each, periods, horizon)
    return _without_noise(found) if len(found) > 1 else found[0]


def _amount(value: float) -> str:
    return f"{value:+z,.{int(np.clip(2 - np.floor(np.log10(abs(value) or 1)), 0, 4))}f}"


def _story(table: pd.DataFrame, plans: Plans, periods: int | None, horizon: int) -> str:
    """Tell it of the seller's own products, or else of the one whose share moves most."""
    first = table["mean"]["share_change"].xs(1, level="period")
    products = first[first.index != plans.market.fit.data.outside]
    whose = TOTAL if plans.mine else products.abs().idxmax()
    what, own = plans.quantities[-1] if plans.mine else "share", table.xs(whose, level=1)

    def change(period: str | int) -> str:
        mean, lower, upper = (own[x, f"{what}_change"].loc[period] for x in intervals.STATISTICS)
        return f"{_amount(mean)} ({_amount(lower)} to {_amount(upper)})"

    if periods is None:
        subject = f"Your {what}" if plans.mine else f"The share of {whose}"
        return (
            f"{subject} changes by {change(AT_ONCE)} at once, and by {change(LONG_RUN)} a period "
            "in the long run."
        )
    subject = (
        f"Your {what} changes" if plans.mine else f"Each household's purchases of {whose} change"
    )
    story = f"{subject} by {change(DURING)} in all while the plan runs"
    if not (later := horizon - periods):
        return f"{story}."
    story += (
        f", and by {change(AFTER)} in the {later} period{'s' * (later > 1)} after it. The total "
        f"over those {horizon} is {change(IN_ALL)}."
    )
    after = own["mean", "share_change"].iloc[periods:horizon].abs()
    if after.iloc[-1] > _ENDED * after.max() + _NOISE:
        story += (
            f" The effect has not ended by then, since the last period still has {change(horizon)}"
            ", so a longer horizon would give another total."
        )
    return story


def promotion(
    fit: Estimate,
    changes: Mapping[str, Any],
    periods: int | None = 1,
    horizon: int = 12,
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
    seed: int = 0,
) -> pd.DataFrame:
    """Follow each household through its next purchases, with a plan and without it.

    A period is one purchase. Each household starts from the end of its history, and meets the
    shelves of its own cases again, in their order. The columns are as in `scenarios`. The rows are
    by period and alternative, and then come the sums "during", "after" and "total".

    Args:
        changes: One scenario, as in {"price": {"Acme": lambda p: 0.8 * p}}.
        periods: How long the plan runs. None is for good, and gives "immediate" and "long run" in
            place of the sums.
        horizon: How many periods to follow.

    The other arguments are as in `scenarios`.
    """
    require_count("horizon", horizon)
    require_count("seed", seed, 0)
    require_fraction("interval", interval)
    if periods is not None:
        require_count("periods", periods)
    if not (periods or 1) <= horizon <= _LONGEST:
        raise InputError(
            f"horizon= must be at least as long as the plan, and at most {_LONGEST}. Raise it, or "
            "for a lasting change pass periods=None."
        )
    if not changes:
        raise InputError('Give a change to follow, as in {"price": {"Acme": 0.8}}.')
    market = _from_today(Market.of(fit, data, at, conditional, priced=True).named())
    if not market.is_summed and len(market.source) > 1 and fit.data.past is not None:
        warn(
            "At the means there is one shopper with an average history, which no household has, so "
            'the effect may be far from the market\'s. For that, pass at="sample".'
        )
    plans = Plans.of(market, {PLAN: changes}, costs, own, market_size, price)
    sums = [AT_ONCE, LONG_RUN] if periods is None else [DURING, AFTER, IN_ALL]
    rows = pd.Index([*range(1, horizon + 1), *sums], object, name="period")
    table = plans.table(_outcomes(plans, periods, horizon, points, seed), rows, interval)
    notes = [
        story := _story(table, plans, periods, horizon),
        "A period is one purchase by each household.",
    ]
    if market.fit.data.past is None:
        notes.append("The formula has no terms such as last(), so no period affects the next.")
    else:
        notes.append(
            "Each starts from the end of its history. A scenario takes the histories as they were "
            "at each case, and so can differ from the first period."
        )
    headed = plans.market.noted(table, *notes, *plans.notes, one_period=False)
    headed.attrs["story"] = story
    return headed
