"""A dual response: a forced choice among the products, and then "would you really buy it?"."""

from dataclasses import replace

import numpy as np

from smnp_jax.data import cells, labels
from smnp_jax.data.choices.cases import Data, drop_or_refuse, offered, values_of, where
from smnp_jax.errors import InputError, listing


def with_dual_response(data: Data, column: str | None) -> Data:
    """Turn a "no" into the choice of the outside option, with the pick in second place."""
    if column is None:
        return data
    if data.ranks is not None:
        raise InputError("would_buy= follows a single choice. With ranks, rank buying nothing too.")
    if data.outside is None or data.choice is None or data._recipe.get("split_by_choice"):
        raise InputError(
            "would_buy= needs a column of single choices, and a name for buying nothing, as in "
            "outside='none'."
        )
    name, none = (
        labels.find("column", column, data.variables),
        data.alternatives.index(data.outside),
    )
    given = np.broadcast_to(values_of(data, name), offered(data).shape)
    given = given[np.arange(len(data)), data.choice]  # a long table may have it on that row alone
    answers, is_text = cells.parse(given)
    answers[data.choice == none] = 1
    if (wrong := is_text | ~(np.isin(answers, (0, 1)) | np.isnan(answers))).any():
        raise InputError(
            f"Column {name!r} has {listing(labels.distinct(given[wrong]), 3)} in "
            f"{where(data, wrong)}. It must hold 1/0, TRUE/FALSE or yes/no."
        )
    if (unoffered := (answers == 0) & ~offered(data)[:, none]).any():
        raise InputError(
            f"Column {name!r} says no in {where(data, unoffered)}, where {data.outside!r} is not "
            "on offer. Give it a row in every case, or in none."
        )
    data = replace(
        data,
        choice=np.where(answers == 0, none, data.choice).astype(np.int32),
        runner_up=np.where(answers == 0, data.choice, -1).astype(np.int32),
        varying={x: values for x, values in data.varying.items() if x != name},
        individual={x: values for x, values in data.individual.items() if x != name},
        _recipe=data._recipe | {"would_buy": name},
    )
    problem = f"Column {name!r} has no answer"
    return drop_or_refuse(data, np.isnan(answers), problem, data._recipe["drop_missing"])
