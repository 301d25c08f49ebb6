"""A product's attributes and their levels. One attribute may be several dummies."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from smnp_jax.analysis.economics.covariates import (
    changed,
    full_values,
    goods,
    is_categorical,
    is_flag,
    levels_of,
    observed,
    variable_name,
)
from smnp_jax.data import labels
from smnp_jax.data.choices.cases import described
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.design.regressors import numbers
from smnp_jax.errors import InputError, listing, warn
from smnp_jax.inference.estimate import Estimate

Groups = Mapping[str, Sequence[str]]
_STEPS = 9  # over a number's range, since its best value may lie inside
_MOST_LEVELS = 200  # of an attribute that is several variables
_TELLING = 10  # products that would have two of some dummies by chance, where none has
_ROUNDING = 1e-6
_STRAY = 0.01  # any cut takes the very cheapest cases out of range, which is no cause to warn
_EXAMPLE = '{"brand": ["canon", "sony"]}'


class Attribute(NamedTuple):
    """`levels` has the variables' values at each, and `owners` are the products that have any."""

    name: str
    variables: list[str]
    levels: dict[str, Sequence[Any]]
    owners: list[str]

    def at(self, fit: Estimate, cases: ChoiceData, level: str) -> ChoiceData:
        """Give every product that level."""
        values = zip(self.variables, self.levels[level], strict=True)
        return changed(fit, cases, {name: dict.fromkeys(self.owners, x) for name, x in values})


def _shown(fit: Estimate, names: Sequence[str]) -> np.ndarray:
    """Return a row for each fitted product on offer, and a column for each variable."""
    cells = described(fit.data, *names)
    return np.column_stack([full_values(fit, fit.data, x)[cells] for x in names])


def _exclusive_dummies(fit: Estimate) -> list[list[str]]:
    """Return the sets of which no product has two, if they sum to one or that is no accident."""
    sets: list[list[str]] = []
    for name in (x for x in fit.data.varying if is_flag(fit, x)):
        joins = (x for x in sets if (_shown(fit, [*x, name]).sum(axis=1) <= 1).all())
        if (found := next(joins, None)) is None:
            sets.append([name])
        else:
            found.append(name)

    def is_one_attribute(names: list[str]) -> bool:
        shares = (values := _shown(fit, names)).sum(axis=0) / max(len(values), 1)
        chance = len(values) * sum(x * y for x, y in itertools.combinations(shares, 2))
        return bool(np.isclose(sum(shares), 1) or chance >= _TELLING)

    return [x for x in sets if len(x) > 1 and is_one_attribute(x)]


def exhaustive_dummies(fit: Estimate) -> list[list[str]]:
    return [x for x in _exclusive_dummies(fit) if _shown(fit, x).sum(axis=1).all()]


def warn_of_impossible_products(fit: Estimate, *markets: ChoiceData) -> None:
    """Speak up where a product has two of an attribute's dummies, or none if all had one."""
    for dummies in _exclusive_dummies(fit):
        least = _shown(fit, dummies).sum(axis=1).min() - _ROUNDING
        for cases in markets:
            total = np.broadcast_to(sum(numbers(cases, x) for x in dummies), described(cases).shape)
            if (
                odd := described(cases, *dummies) & ((total < least) | (total > 1 + _ROUNDING))
            ).any():
                warn(
                    f"No fitted product had {'none' if total[odd][0] < 1 else 'more than one'} of "
                    f"{listing(dummies, 12)}, as {cases.alternatives[odd.nonzero()[1][0]]} has "
                    "here. If they are one attribute, set one to 1 and the others to 0."
                )
                break


def _name_of(dummies: list[str], taken: Sequence[str]) -> str:
    """Dummies such as brand_a and brand_b are the attribute "brand"."""
    stem, *others = {re.sub(r"[_. ][^_. ]*$|\d+$", "", x) for x in dummies}
    return stem if stem and not others and not labels.match(stem, taken) else "/".join(dummies)


def _levels(fit: Estimate, names: list[str]) -> dict[str, Sequence[Any]]:
    if len(names) == 1 and is_categorical(fit, names[0]):
        return {x: [x] for x in levels_of(fit, names[0])}
    rows = sorted({*map(tuple, _shown(fit, names).tolist())}, key=lambda x: x[::-1])
    if len(names) == 1:
        if len(rows) > _STEPS:
            steps = np.linspace(rows[0][0], rows[-1][0], _STEPS)
            places = 1 - int(np.floor(np.log10(steps[1] - steps[0])))
            rows = [rows[0], *zip(steps[1:-1].round(places), strict=True), rows[-1]]
        return {f"{x:.6g}": [x] for (x,) in rows}
    if not 0 < len(rows) <= _MOST_LEVELS:
        raise InputError(
            f"{listing(names)} occur in {len(rows):,} combinations, and an attribute may have 1 to "
            f"{_MOST_LEVELS} levels. Group only dummies, or variables that go together."
        )
    if all(is_flag(fit, x) for x in names):
        return {" and ".join(itertools.compress(names, x)) or "none of these": x for x in rows}
    return {", ".join(map(labels.text, x)): x for x in rows}


def _given(fit: Estimate, groups: object) -> dict[str, list[str]]:
    if not isinstance(groups, Mapping) or not all(
        isinstance(x, list | tuple) and x for x in groups.values()
    ):
        raise InputError(f"attributes must list each one's variables, as in {_EXAMPLE}.")
    found = {str(x): [variable_name(fit, y, varying=True) for y in ys] for x, ys in groups.items()}
    every = [*itertools.chain(*found.values())]
    if twice := sorted({x for x in every if every.count(x) > 1}):
        raise InputError(f"{listing(twice)} is listed twice in attributes. Put it in one.")
    if clash := [x for x in found if x in fit.data.varying and x not in every]:
        raise InputError(f"{listing(clash)} is a variable too. Give the attribute another name.")
    return found


def attributes_of(fit: Estimate, groups: Groups | None = None) -> list[Attribute]:
    """Return them in the variables' order. Dummies that are not in `groups` group themselves."""
    named = {} if groups is None else _given(fit, groups)
    for dummies in _exclusive_dummies(fit):
        if not any(x in own for own in named.values() for x in dummies):
            named[_name_of(dummies, [*fit.data.varying, *named])] = dummies
    homes = {x: name for name, own in named.items() for x in own}
    found = []
    for name in dict.fromkeys(homes.get(x, x) for x in fit.data.varying):
        has = described(fit.data, *(own := named.get(name, [name])))
        owners = [x for x in goods(fit) if has[:, fit.alternatives.index(x)].any()]
        found.append(Attribute(name, own, _levels(fit, own), owners))
    return found


def warn_of_range(
    fit: Estimate, price: str, subject: str, before: ChoiceData, after: ChoiceData
) -> None:
    old, new = (full_values(fit, cases, price) for cases in (before, after))
    for place, moved in enumerate((described(after, price) & (old != new)).T):
        if moved.any() and len(seen := observed(fit, price, place)):
            stray = ((new[moved, place] < seen.min()) | (new[moved, place] > seen.max())).mean()
            if stray > _STRAY:
                warn(
                    f"{subject} takes the {price} of {fit.alternatives[place]} outside "
                    f"the observed range of {seen.min():.4g} to {seen.max():.4g} in {stray:.0%} of "
                    "cases. There it rests on the model's form, not on data."
                )
