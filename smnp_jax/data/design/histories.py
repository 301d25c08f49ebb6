"""What each household remembers before each of its cases. Only strictly earlier times count.

Cases of one household at one time have the same history, and enter it together, as their mean.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from smnp_jax.data import labels
from smnp_jax.data.choices import ids, times
from smnp_jax.data.choices.cases import Cases, Data, Past, described, firsts, is_unlabelled
from smnp_jax.data.design import expressions
from smnp_jax.data.design.formula import Factor, Formula
from smnp_jax.data.design.regressors import Regressors
from smnp_jax.errors import InputError, warn

_TELLING = 20  # purchases, which would not all be the fitted ones by chance
States = Float[np.ndarray, "n J+1 K"]


def is_reference(formula: Formula) -> Bool[np.ndarray, " K"]:
    return np.array([x.of is not None for x in formula.states.values()])


def blank(formula: Formula, *shape: int) -> States:
    """Return the states before any purchase. A reference is NaN until its product is seen."""
    return np.tile(np.where(is_reference(formula), np.nan, 0), (*shape, 1))


def inputs(formula: Formula, data: Cases) -> States:
    """Return what each state takes in: any choice, or the values of what is on offer."""
    found, plain = (
        blank(formula, len(data), len(data.alternatives)),
        Regressors(formula, data.alternatives),
    )
    for k, (_, tree) in enumerate(formula.states.values()):
        if tree is not None:
            values = plain.evaluate(Factor(f"reference {k}", tree), data)
            seen = described(data, *expressions.names(tree)) & np.isfinite(values)
            found[..., k] = np.where(seen, values, np.nan)
        elif data.choice is not None:
            found[..., k] = firsts(data)
    return found


def update(state: expressions.State, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return one state after one more purchase. What is not on offer keeps its reference."""
    if state.of is None and state.memory == 1:
        return np.where(old.any(axis=1, keepdims=True), old, new)
    mixed = state.memory * old + (1 - state.memory) * new
    return mixed if state.of is None else np.where(np.isnan(mixed), np.fmax(old, new), mixed)


def _names(panel: np.ndarray) -> np.ndarray:
    codes, texts = labels.factorise(panel)
    return np.array(texts, object)[codes]


def _past_of(formula: Formula, data: Cases, time: np.ndarray) -> Past:
    values = inputs(formula, data)
    means = (
        pd.DataFrame(values.reshape(len(data), -1))
        .groupby([_names(np.asarray(data.panel)), time])
        .mean()
    )
    whose, when = (means.index.get_level_values(x).to_numpy() for x in (0, 1))
    return Past(whose, when, means.to_numpy().reshape(-1, *values.shape[1:]))


def _joined(earlier: Past | None, later: Past) -> Past:
    """Where both have a household at one time, the later reading stands."""
    if earlier is None:
        return later
    both = Past(*map(np.concatenate, zip(later, earlier, strict=True)))
    kept = ~pd.MultiIndex.from_arrays([both.panel, both.time]).duplicated()
    return Past(*(x[kept] for x in both))


def recalled(formula: Formula, past: Past, panel: np.ndarray, time: np.ndarray) -> States:
    """Return some households' states just before some times."""
    whose = pd.factorize(np.concatenate([_names(panel), past.panel]))[0]
    order = np.lexsort((np.append(time, past.time), whose))  # stable, so a case is before its time
    shops, count = order >= len(time), len(time)
    sequence, owner = order[shops] - count, whose[order[shops]]
    turn = pd.Series(owner).groupby(owner).cumcount().to_numpy()
    after = blank(formula, len(sequence) + 1, past.inputs.shape[1])  # the last stays blank
    for step, places in enumerate(
        np.split(np.argsort(turn, kind="stable"), np.bincount(turn).cumsum()[:-1])
    ):
        before = after[places - 1 if step else np.full(len(places), -1)]
        for k, state in enumerate(formula.states.values()):
            after[places, :, k] = update(state, before[..., k], past.inputs[sequence[places], :, k])
    latest, cases = shops.cumsum()[~shops] - 1, order[~shops]
    latest = np.where(np.append(owner, -1)[latest] == whose[cases], latest, -1)
    return after[latest[np.argsort(cases)]]


def with_histories(formula: Formula, data: Data) -> Data:
    """Give the cases to be fitted their histories."""
    if not formula.states:
        return replace(data, history=None, past=None)
    if is_unlabelled(data) or ids.markets(data) is not None:
        raise InputError(
            "A history is one household's purchases of products that have names. Positions on a "
            "screen and markets' sales have none, so leave terms such as last() out."
        )
    if data.time is None:
        raise InputError(
            "The formula has terms that depend on each household's past. Read the data with panel= "
            "and time=, naming a column of numbers or dates, or time='rows' if those are in order."
        )
    earlier = data.past if data._recipe.get("states") == list(formula.states) else None
    past = _joined(earlier, _past_of(formula, data, data.time))
    history, recipe = (
        recalled(formula, past, np.asarray(data.panel), data.time),
        {"states": list(formula.states), "references": is_reference(formula).tolist()},
    )
    return replace(data, history=history, past=past, _recipe=data._recipe | recipe)


def _are_fitted_rows(data: Cases, fitted: Cases) -> bool:
    """Two tables may list the same households in the same order, so the cases must agree too."""
    if data._recipe["clock"] != fitted._recipe["clock"]:
        return False
    _, mine, theirs = np.intersect1d(
        np.asarray(data.time), np.asarray(fitted.time), return_indices=True
    )
    if data.choice is not None:
        return bool((data.choice[mine] == np.asarray(fitted.choice)[theirs]).all())
    pairs = ((data.varying.get(x), y) for x, y in fitted.varying.items())
    return all(x is None or pd.DataFrame(x[mine]).equals(pd.DataFrame(y[theirs])) for x, y in pairs)


def _on_the_fits_clock(data: Cases, fitted: Cases) -> np.ndarray:
    """Cases with no time, and the rows of another table, come after all that were fitted."""
    assert fitted.past is not None
    if data.time is None:
        return np.full(len(data), np.inf)
    if times.is_rows(data._recipe):
        return data.time + (0 if _are_fitted_rows(data, fitted) else fitted.past.time.max() + 1)
    if data._recipe["clock"] != fitted._recipe["clock"]:
        raise InputError(
            f"The new data's times are {data._recipe['clock']}, and the fitted ones were "
            f"{fitted._recipe['clock'].split()[0]}. Read both with the same time=."
        )
    return data.time


def _doubt_overlap(formula: Formula, data: Cases, fitted: Cases, time: np.ndarray) -> None:
    """Warn where new purchases would overwrite fitted ones, or would repeat them all."""
    assert fitted.past is not None
    old, new = fitted.past, _past_of(formula, data, time)

    def paired(key: Callable[[Past], object]) -> tuple[np.ndarray, np.ndarray]:
        """Return which new purchases have a fitted one's key, and which of those are alike."""
        one, other = (pd.MultiIndex.from_arrays([x.panel, key(x)]) for x in (old, new))
        found = (places := one.get_indexer(other)) >= 0
        close = np.isclose(new.inputs[found], old.inputs[places[found]], equal_nan=True)
        choices = ~is_reference(formula)
        return found, close[..., choices if choices.any() else slice(None)].all(axis=(1, 2))

    if not (alike := paired(lambda x: x.time)[1]).all():
        warn(
            f"{(~alike).sum():,} new cases have the time of a fitted purchase, and differ from it. "
            "If the new times start again, make them go on from the fitted ones."
        )
    turns, alike = paired(lambda x: pd.Series(x.time).groupby(x.panel).rank().to_numpy())
    whole = _TELLING <= turns.sum() == np.isin(old.panel, new.panel).sum()
    if whole and alike.all() and time.min() > old.time.max():
        warn(
            "The new rows seem to begin with the fitted purchases again, which then enter their "
            "own histories. Give only the later rows, or name a column in time=."
        )


def _known(formula: Formula, data: Cases, fitted: Cases) -> tuple[Past, np.ndarray]:
    """Return the fitted purchases with any in these cases, and the cases' times."""
    assert fitted.past is not None
    time = _on_the_fits_clock(data, fitted)
    if data.choice is not None and data.time is not None:
        return _joined(fitted.past, _past_of(formula, data, time)), time
    if data.choice is not None and ids.repeats_households(data):
        raise InputError(
            "The new data have several choices by one household, and no time to order them by. "
            f"Give them time={fitted._recipe['time']!r}, or leave the choices out to take each as "
            "the next."
        )
    return fitted.past, time


def continued(formula: Formula, data: Data, fitted: Cases) -> Data:
    """Let new cases go on from the fitted histories, and from each other if they have choices."""
    if fitted.past is None or (data.history is not None and data.past is fitted.past):
        return data
    data = replace(data, _recipe=data._recipe | {"references": fitted._recipe["references"]})
    if data.panel is None:
        fresh = blank(formula, len(data), len(data.alternatives))
        return replace(data, history=fresh, past=fitted.past)
    if data.time is not None and data.choice is not None and times.is_rows(data._recipe):
        ids.doubt_time(data)
    past, time = _known(formula, data, fitted)
    if data.time is not None and data.choice is not None:
        _doubt_overlap(formula, data, fitted, time)
    return replace(data, history=recalled(formula, past, data.panel, time), past=fitted.past)


def latest(formula: Formula, data: Cases, fitted: Cases) -> States:
    """Return the states of the cases' households after all their known purchases."""
    past = _known(formula, data, fitted)[0]
    return recalled(formula, past, np.asarray(data.panel), np.full(len(data), np.inf))


def is_conditioned_on(formula: Formula, data: Cases) -> Bool[np.ndarray, " N"]:
    """Return the first purchases, if the formula has first(). Those are not fitted or scored."""
    for k, state in enumerate(formula.states.values()):
        if state.memory == 1 and data.history is not None:
            return data.history[..., k].sum(axis=1) == 0
    return np.zeros(len(data), bool)


def loss_aversions(regressors: Regressors) -> dict[str, tuple[int, int]]:
    """Name each pair of a loss and a gain that are otherwise alike, with their places in β."""
    places = {x.replace(" ", ""): k for k, x in enumerate(regressors.coefficients)}
    return {
        name.replace("loss(", "loss_aversion(", 1): (k, places[twin])
        for k, name in enumerate(regressors.coefficients)
        if any(expressions.called(x.tree) == "loss" for x in regressors.terms[k])
        and (twin := name.replace("loss(", "gain(", 1).replace(" ", "")) in places
    }


def notes(formula: Formula, data: Cases) -> list[str]:
    if data.past is None:
        return []
    order = "the table's rows" if times.is_rows(data._recipe) else repr(data._recipe["time"])
    lines = [f"Histories follow {order}, and use only earlier purchases."]
    if tied := pd.MultiIndex.from_arrays([data.panel, data.time]).duplicated(keep=False).sum():
        lines.append(
            f"{tied:,} cases share their time with another of their household, and so their "
            "history."
        )
    if count := data._recipe.get("conditioned_on"):
        lines.append(
            f"first() conditions on each household's first purchase, so {count:,} are not fitted."
        )
    if any("loss(" in x.text for x in formula.factors):
        lines.append(
            "Any loss_aversion is how much more a loss repels than an equal gain attracts."
        )
    return lines
