"""Which of several fits predicts best, and whether skewness earns its place."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from jaxtyping import Int

from smnp_jax.analysis import intervals
from smnp_jax.analysis.markets.any_market import on_market
from smnp_jax.analysis.prediction import cases_to_predict, household_log_likelihood, log_likelihood
from smnp_jax.analysis.scores import case_scores
from smnp_jax.analysis.significance import mean_over
from smnp_jax.analysis.unobserved import first_purchases, scorable, what_is_known
from smnp_jax.data.choices import ids
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.conform import NewData
from smnp_jax.errors import InputError, listing
from smnp_jax.inference.arviz_bridge import leave_one_out
from smnp_jax.inference.captions import HeadedTable
from smnp_jax.inference.estimate import Estimate, model_of

_LOO_DRAWS, _LOO_POINTS, _LOO_CASES = 1000, 127, 100_000
_FEWEST_LOO_DRAWS = 40
_WORST_SHAPE = 0.7
_STILL_REMEMBERED = (
    "A choice that is left out stays in later cases' histories, so held-out last purchases are the "
    "stricter test."
)
_LOO: WeakKeyDictionary[Estimate, tuple[np.ndarray, np.ndarray]] = WeakKeyDictionary()


def _common_order(data: ChoiceData) -> Int[np.ndarray, " N"]:
    """A market's counts become cases in the alternatives' order, which depends on the base."""
    if (markets := ids.markets(data)) is None:
        return np.arange(len(data))
    return np.lexsort((np.array(data.alternatives)[data.choice], markets))


def _aligned(data: ChoiceData) -> ChoiceData:
    return data.take(_common_order(data))


def _are_same(readings: Iterable[ChoiceData]) -> bool:
    """Whether aligned readings have the same choices, each with the same count."""
    first, *others = (
        (
            np.array(x.alternatives)[x.choice],
            np.ones(len(x)) if x.counts is None else x.counts,
            () if x.ranks is None else x.ranks[:, np.argsort(x.alternatives)],
        )
        for x in readings
    )
    return all(all(map(np.array_equal, first, other)) for other in others)


def are_same_choices(fits: Mapping[str, Estimate]) -> bool:
    return _are_same(_aligned(fit.data) for fit in fits.values())


def _require_same_choices(fits: Mapping[str, Estimate]) -> None:
    if not are_same_choices(fits):
        raise InputError(
            f"The fits {listing(fits)} were made on different cases, so their in-sample scores "
            "cannot be compared. Fit them to the same data, or pass new data to score them on."
            + " A fit with first() leaves out each household's first purchase."
            * any("conditioned_on" in fit.data._recipe for fit in fits.values())
        )


def _clustered(readings: list[ChoiceData]) -> ChoiceData:
    """Of several readings of the same cases, return one that knows their households if any does."""
    return next((data for data in readings if data.panel is not None), readings[0])


def _loo_obstacle(fits: Mapping[str, Estimate]) -> str | None:
    if any(len(fit.data) > _LOO_CASES for fit in fits.values()):
        return f"PSIS-LOO is left out above {_LOO_CASES:,} cases. Score held-out data instead."
    if not all(model_of(fit).settings.sampler.exact for fit in fits.values()):
        return "PSIS-LOO is left out for approximate fits. Score held-out data instead."
    if len({fit.data.runner_up is None for fit in fits.values()}) > 1:
        return "PSIS-LOO is left out, since only some fits saw a dual response's second answer."
    tastes = [model_of(fit).specification.tastes for fit in fits.values()]
    if not all(x.left_out for x in tastes):
        return "PSIS-LOO is left out, since a market fixes its own shocks. Score held-out markets."
    if len({x.left_out for x in tastes if x.units}) > 1:
        return "PSIS-LOO cannot set classes beside random coefficients. Score held-out households."
    if any(fit.data.weights is not None for fit in fits.values()):
        return "PSIS-LOO is left out with survey weights. Score held-out data instead."
    if any(fit.posterior["beta"][..., 0].size < _FEWEST_LOO_DRAWS for fit in fits.values()):
        return f"PSIS-LOO is left out, since it needs {_FEWEST_LOO_DRAWS} draws or more."
    return None


def _leaves_households(fit: Estimate) -> bool:
    return model_of(fit).specification.tastes.left_out == "household"


def _by_household(fits: Mapping[str, Estimate]) -> Estimate | None:
    """Return a fit that can leave out only whole households, if there is one. All then do."""
    return next(filter(_leaves_households, fits.values()), None)


def _left_out(fit: Estimate, segmented: Estimate | None) -> tuple[np.ndarray, np.ndarray]:
    if _leaves_households(fit):
        return leave_one_out(household_log_likelihood(fit))
    if segmented is None and fit in _LOO:
        return _LOO[fit]
    logs = log_likelihood(fit, _LOO_DRAWS, _LOO_POINTS)[:, _common_order(fit.data)]
    if segmented is None:
        return _LOO.setdefault(fit, leave_one_out(logs))
    data = _aligned(segmented.data)
    logs = pd.DataFrame((logs if data.counts is None else logs * data.counts).T)
    return leave_one_out(logs.groupby(ids.households(data)[0]).sum().to_numpy().T)


def _loo_table(fits: Mapping[str, Estimate]) -> pd.DataFrame:
    segmented = _by_household(fits)
    densities, shapes = np.transpose([_left_out(x, segmented) for x in fits.values()], (1, 2, 0))
    data = _clustered([_aligned(fit.data) for fit in fits.values()])
    if segmented is not None:  # a case for each household
        data = replace(
            data.take(slice(len(densities))), counts=None, panel=np.arange(len(densities))
        )
    units = len(data) if data.counts is None else data.counts.sum()
    scores, gains = mean_over(densities, data), mean_over(densities - densities[:, :1], data)
    columns = {
        "elpd": units * scores.value,
        "se": units * scores.error,
        "gain": units * gains.value,
        "gain_se": units * gains.error,
        "unreliable_cases": (shapes > _WORST_SHAPE).sum(axis=0),
    }
    return pd.DataFrame(columns, intervals.named("model", list(fits)))


def _loo_lines(loo: pd.DataFrame, unit: str) -> list[str]:
    lines = []
    for name, row in loo.iloc[1:].iterrows():
        better = "better" if row["gain"] > 0 else "worse"
        reading = (
            f"{better}, by over two of those"
            if abs(row["gain"]) > 2 * row["gain_se"]
            else "no clear difference"
        )
        lines.append(
            f"Leaving one {unit} out at a time (PSIS-LOO), {name} gains {row['gain']:+.1f} in "
            f"total log score over {loo.index[0]}, with standard error {row['gain_se']:.1f}: "
            f"{reading}."
        )
    if count := loo["unreliable_cases"].max():
        lines.append(
            f"PSIS-LOO is unreliable for {count} of the {unit}s (Pareto k above {_WORST_SHAPE})."
        )
    return lines


def leave_out(fits: Mapping[str, Estimate]) -> tuple[pd.DataFrame | None, list[str]]:
    """Return PSIS-LOO's table and its reading, or None and the reason why not."""
    _require_same_choices(fits)
    if (obstacle := _loo_obstacle(fits)) is not None:
        return None, [obstacle]
    table = _loo_table(fits)
    lines = _loo_lines(table, "household" if _by_household(fits) else "case")
    if not _by_household(fits) and any(fit.data.panel is not None for fit in fits.values()):
        lines.append(
            "That leaves out one case, and keeps its household's others, so it measures prediction "
            "for known households. Standard errors are clustered by household."
        )
    if not _by_household(fits) and any(fit.data.past is not None for fit in fits.values()):
        lines.append(_STILL_REMEMBERED)
    return table, lines


def loo_of_each(fits: Mapping[str, Estimate]) -> tuple[dict[str, float], list[str]]:
    """Return the total of each fit that has one, all of the same kind, and what to say of them."""
    obstacles = {name: _loo_obstacle({name: fit}) for name, fit in fits.items()}
    able = {name: fit for name, fit in fits.items() if obstacles[name] is None}
    joint = _loo_obstacle(able)
    lines = [x.split(". ")[0] + "." for x in dict.fromkeys([*obstacles.values(), joint]) if x]
    if joint or not able:
        return {}, lines
    groups = [able] if are_same_choices(able) else [{name: fit} for name, fit in able.items()]
    table, unit = pd.concat(map(_loo_table, groups)), "household" if _by_household(able) else "case"
    lines.append(f"LOO is the total log score with each {unit} left out in turn. Larger is better.")
    if count := table["unreliable_cases"].max():
        lines.append(f"It is unreliable for up to {count} of the {unit}s.")
    return table["elpd"].to_dict(), lines


def convergence_lines(fits: Mapping[str, Estimate]) -> list[str]:
    rough = [name for name, fit in fits.items() if fit.sampler == "approximate"]
    failed = [name for name, fit in fits.items() if not fit.predictions_converged]
    return [f"NOT CONVERGED: {listing(failed)}. Do not rely on what follows."] * bool(failed) + [
        f"Approximate: {listing(rough)}."
    ] * bool(rough)


def compare(
    fits: Mapping[str, Estimate],
    new: NewData = None,
    *,
    floor: float | None = None,
    conditional: bool = True,
) -> HeadedTable:
    """Return the fits' scores side by side, with tests of each against the first.

    The columns after the scores give the difference, its standard error, and the p value of the
    Giacomini-White test. On a panel it is clustered by household. In sample, the
    attribute `loo` holds PSIS-LOO as a table.

    Args:
        fits: Two or more, by name.
        new: Data with choices to score them on. By default, the data that they were fitted to.
        floor, conditional: As in `Fit.score`.
    """
    if (
        not isinstance(fits, Mapping)
        or len(fits) < 2
        or not all(isinstance(x, Estimate) for x in fits.values())
    ):
        raise InputError('compare takes two fits or more by name, as in {"mnp": a, "smnp": b}.')
    markets = {name: on_market(fit, new, choices=True) for name, fit in fits.items()}
    if len({frozenset(view.alternatives) for view, _ in markets.values()}) > 1:
        raise InputError("The fits have different alternatives. Fit them to the same ones.")
    if len({(x.data.ranks is None, not x.data._recipe.get("worst")) for x in fits.values()}) > 1:
        raise InputError(
            f"The fits {listing(fits)} saw different things: choices, rankings, or best and worst. "
            "Their scores are of different events. Call each one's score() on the same new data."
        )
    loo, reading = leave_out(fits) if new is None else (None, [])
    readings = {
        name: _aligned(cases_to_predict(view, cases, True, conditional))
        for name, (view, cases) in markets.items()
    }
    if not _are_same(readings.values()):
        raise InputError(
            f"The fits {listing(fits)} read different cases from these data, as when one drops "
            "those with a missing value. Score them on cases that each can use."
        )
    firsts = np.any([first_purchases(fits[name], x) for name, x in readings.items()], axis=0)
    readings = {name: scorable(x, firsts) for name, x in readings.items()}
    scores = {
        name: case_scores(view, readings[name], floor, conditional=conditional)
        for name, (view, _) in markets.items()
    }
    (first, baseline), *others = scores.items()
    data, names = _clustered(list(readings.values())), baseline.columns
    means = {name: mean_over(each[names].to_numpy(), data).value for name, each in scores.items()}
    table = pd.DataFrame(means, names)
    for name, each in others:
        suffix = f" {name}" if len(others) > 1 else ""
        test = mean_over((each[names] - baseline).to_numpy(), data)
        table[[f"difference{suffix}", f"se{suffix}", f"p_gw{suffix}"]] = np.transpose(test)
    lines = convergence_lines(fits) + reading
    where = (
        "In-sample scores, which favour the larger model," if new is None else "Scores on new data,"
    )
    lines.append(
        f"{where} over {len(baseline):,} cases. Larger is better. Differences are from {first}."
    )
    if data.runner_up is not None:
        lines.append("A dual response is scored on what would be bought, and not on the pick too.")
    if data.panel is not None:
        lines.append(
            f"Tests are clustered by household, of which there are {len(set(data.panel)):,}."
        )
    elif (numbers := ids.markets(data)) is not None:
        lines.append(f"Tests are clustered by market, of which there are {numbers.max() + 1:,}.")
    if any(model_of(fit).specification.households for fit in fits.values()):
        whose = "A fitted household has its own" if conditional else "Everyone has the population's"
        known = (what_is_known(fit, readings[name]) for name, fit in fits.items())
        lines += dict.fromkeys(x for each in known for x in each) or [f"{whose} coefficients."]
    result = HeadedTable.of(table.rename_axis("score"), "\n".join(lines), decimals=4)
    result.loo = loo
    return result
