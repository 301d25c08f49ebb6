"""New data, put in the form of the data that a model was fitted to."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smnp_jax.data import labels
from smnp_jax.data.choices.cases import offered
from smnp_jax.data.choices.choice_data import ChoiceData, require_data
from smnp_jax.data.choices.long import read_long
from smnp_jax.data.choices.wide import named_by, read_wide
from smnp_jax.data.reading.tables import FileOptions, read_table
from smnp_jax.errors import InputError, listing


def _require_known(names: Sequence[str], known: Sequence[str], fitted: Sequence[str]) -> None:
    if unseen := [name for name in names if labels.match(name, known) is None]:
        raise InputError(
            f"The new data have the alternative {listing(unseen)}, which the model has never "
            f"seen. It knows {listing(fitted, 12)}. Remove it, or fit again with it."
        )


def _read_like(frame: pd.DataFrame, like: ChoiceData, choices: bool) -> ChoiceData:
    recipe, names = like._recipe, like.alternatives

    def present(column: str) -> bool:
        return labels.match(column, frame.columns) is not None

    offers = recipe["available"]
    if recipe["layout"] == "long":
        chosen = recipe["chosen"] if choices else None
        offers = offers if offers and present(offers) else None
        case, alternative = recipe["case"], recipe["alternative"]
        return read_long(ChoiceData, frame, case, alternative, chosen, offers, names, None, False)
    found = named_by(recipe["patterns"], list(frame.columns), True)
    _require_known(found, [*names, *recipe["ignored"]], names)
    choice = recipe["choice"] if choices else None
    offers = offers if offers and any(map(present, offers.values())) else None
    varying = {name: x for name, x in recipe["varying"].items() if name in like.variables}
    return read_wide(
        ChoiceData, frame, choice, varying, offers, names, None, False, recipe["numbering"]
    )


def conform(
    new: Any, like: ChoiceData, choices: bool, options: FileOptions | None = None
) -> ChoiceData:
    """Return `new` with the alternatives of `like`. Those that it lacks are unavailable.

    Args:
        new: `ChoiceData`, a table laid out as `like`'s was, or None for `like` itself.
        choices: Whether the choices are needed.
    """
    if new is None:
        return like
    if not isinstance(new, ChoiceData):
        return _read_like(read_table(new, options or FileOptions()), like, choices)
    require_data(new, choices)
    if new.alternatives == like.alternatives:
        return new
    _require_known(new.alternatives, like.alternatives, like.alternatives)
    places = labels.encode(np.array(new.alternatives, object), like.alternatives)

    def move(values: np.ndarray, blank: Any) -> np.ndarray:
        moved = np.full((len(new), len(like.alternatives)), blank, values.dtype)
        moved[:, places] = values
        return moved

    offers = move(offered(new), False)
    return replace(
        new,
        alternatives=like.alternatives,
        choice=None if new.choice is None else places[new.choice],
        varying={k: move(x, "" if x.dtype == object else np.nan) for k, x in new.varying.items()},
        available=None if offers.all() else offers,
    )
