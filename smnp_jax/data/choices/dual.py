"""A dual response: a forced choice among the products, and then "would you really buy it?"."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from smnp_jax.data import cells, labels
from smnp_jax.data.choices import gaps
from smnp_jax.data.choices.cases import Data, drop_or_refuse, offered, where
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError, listing, warn

_LONGEST_SCALE = 11  # points. A larger number, such as 99, is a code.


def _by_codes(table: Table, column: str, recipe: dict) -> Float[np.ndarray, " rows"]:
    """The recipe gains the codes that mean no. New data may have only those."""
    yes, before = recipe["yes"], recipe["no"] or []
    agrees, blank = gaps.holds(table, column, yes), gaps.is_blank(table.names[column])
    recipe["no"] = labels.distinct(table.names[column][~agrees & ~blank])
    if not agrees.any() and {*recipe["no"]} - {*before}:
        raise InputError(
            f"Column {column!r} never has {listing(yes)}, which yes= gives as the codes of a yes. "
            f"It has {listing(recipe['no'], 7)}. Make the two agree."
        )
    numbers = cells.parse(table.stored(column), words=False)[0]
    if (odd := ~agrees & ((numbers > _LONGEST_SCALE) | (numbers < 0))).any():
        warn(
            f"Column {column!r} has {numbers[odd][0]:g} in {table.where(odd)}, which is read as "
            "no. Empty those cells if it is a code for no answer."
        )
    return np.where(blank, np.nan, agrees)


def read_answers(table: Table, recipe: dict) -> Float[np.ndarray, " rows"]:
    """Return 1 for yes, 0 for no and NaN for a blank."""
    column = recipe["would_buy"]
    if recipe["yes"]:
        return _by_codes(table, column, recipe)
    answers, is_text = cells.parse(given := table.flags(column))
    if (wrong := is_text | ~(np.isin(answers, (0, 1)) | np.isnan(answers))).any():
        raise InputError(
            f"Column {column!r} has {listing(labels.distinct(given[wrong]), 3)} in "
            f"{table.where(wrong)}. Unless it holds 1/0, TRUE/FALSE or yes/no, say which of "
            f"{listing(labels.distinct(given), 7)} mean yes, as in yes=[4, 5] for the top of a "
            "five-point scale. All others are then no, so empty any that are no answer."
        )
    return answers


def of_cases(data: Data, answers: Float[np.ndarray, "N every"]) -> Float[np.ndarray, " N"]:
    """Return each case's answer. A long table may have it on every row, or on any one of them.

    The others may then be blank, or say no if it is on the row that was picked.
    """
    choice = np.asarray(data.choice)
    own = np.where(choice < 0, np.nan, answers[np.arange(len(data)), choice])
    yes, no = (answers == 1).any(axis=1), (answers == 0).any(axis=1)
    if (both := yes & no & (own != 1)).any():
        raise InputError(
            f"Column {data._recipe['would_buy']!r} says both yes and no in {where(data, both)}. "
            "Give a case one answer, and leave its other rows blank or repeat it there."
        )
    return np.where(yes | no, yes, np.nan)


def with_answers(data: Data, answers: Float[np.ndarray, " N"], unmarked: np.ndarray) -> Data:
    """Hold the answers as a variable while cases are dropped.

    The first choice is forced, so an `unmarked` case has bought nothing only if it says no.
    """
    choice, none = np.asarray(data.choice), data.alternatives.index(str(data.outside))
    return replace(
        data,
        choice=np.where(unmarked & (answers == 0), none, choice).astype(np.int32),
        individual=data.individual | {data._recipe["would_buy"]: answers},
    )


def with_dual_response(data: Data) -> Data:
    """Turn a "no" into the choice of the outside option, with the pick in second place."""
    if not (name := data._recipe["would_buy"]):
        return data
    answers, none = data.individual[name], data.alternatives.index(str(data.outside))
    picked = data.choice != none
    if (unoffered := (answers == 0) & ~offered(data)[:, none]).any():
        raise InputError(
            f"Column {name!r} says no in {where(data, unoffered)}, where {data.outside!r} is not "
            "on offer. Give it a row in every case, or in none."
        )
    data = replace(
        data,
        choice=np.where(answers == 0, none, np.asarray(data.choice)).astype(np.int32),
        runner_up=np.where((answers == 0) & picked, np.asarray(data.choice), -1).astype(np.int32),
        individual={x: values for x, values in data.individual.items() if x != name},
    )
    drop, unanswered = data._recipe["drop_missing"], picked & np.isnan(answers)
    data = drop_or_refuse(data, unanswered, f"Column {name!r} has no answer", drop)
    problem = f"Column {name!r} says yes, though no product was picked,"
    return drop_or_refuse(data, (~picked & (answers == 1))[~unanswered], problem, drop)
