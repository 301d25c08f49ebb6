"""Attributes that some alternatives lack, as a car lacks a waiting time.

Such an attribute adds nothing to that utility, whatever the formula does to it, until new data or
a scenario give it a value.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from smnp_jax.data import labels
from smnp_jax.data.choices.cases import Cases, Data, offered, values_of


def lacking(data: Cases, name: str) -> list[str]:
    """Return the alternatives that have no value of a variable."""
    known = data._recipe.get("lacking", {})
    return list(known.get(labels.match(name, known), ()))


def granted(data: Data, name: str, alternatives: Iterable[str]) -> Data:
    """Let some alternatives' values of a variable count."""
    known, having = data._recipe.get("lacking", {}), set(alternatives)
    if (key := labels.match(name, known)) is None:
        return data
    left = [x for x in known[key] if x not in having]
    return replace(data, _recipe=data._recipe | {"lacking": known | {key: left}})


def is_empty(values: np.ndarray) -> bool:
    """Whether there are only zeros and blanks."""
    if values.dtype == object:
        return bool((labels.encode(values, ["0"]) >= labels.MISSING).all())
    return not np.nan_to_num(values).any()


def as_in(data: Data, fitted: Mapping[str, Sequence[str]]) -> Data:
    """Let alternatives lack what they lacked when fitted, unless these data give them values."""
    found, offers = {}, offered(data)
    for name, gaps in fitted.items():
        if labels.match(name, data.variables):
            values = np.broadcast_to(values_of(data, name), offers.shape)
            places = {gap: data.alternatives.index(gap) for gap in gaps}
            found[name] = [x for x, j in places.items() if is_empty(values[offers[:, j], j])]
    return replace(data, _recipe=data._recipe | {"lacking": found})
