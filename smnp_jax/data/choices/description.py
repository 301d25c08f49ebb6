"""What was read, for a user to check."""

import numpy as np
import pandas as pd

from smnp_jax.data.choices import rankings, sales
from smnp_jax.data.choices.cases import Cases, case_weights, described, firsts, offered
from smnp_jax.errors import listing


def _whole(counts: np.ndarray) -> np.ndarray:
    return counts.round().astype(int) if np.allclose(counts, counts.round(), 0) else counts


def description(data: Cases) -> pd.DataFrame:
    """With exact shares, each market counts as one."""
    units = np.ones(len(data)) if data.counts is None else data.counts
    weights = units if (given := case_weights(data)) is None else given
    units = units / (data._recipe.get("exact") or 1)
    table = pd.DataFrame({"offered": _whole(units @ offered(data))}, pd.Index(data.alternatives))
    if data.choice is not None:
        table["chosen"] = _whole(units @ firsts(data))
        table["share"] = weights @ firsts(data) / weights.sum()
    for name, values in data.varying.items():
        if values.dtype != object:
            counted = (described(data, name) & np.isfinite(values)) * weights[:, None]
            total = pd.Series(np.where(counted > 0, counted * values, 0).sum(axis=0))
            table[f"mean {name}"] = (total / counted.sum(axis=0)).to_numpy()
    return table.rename_axis("alternative")


def reading_notes(data: Cases) -> list[str]:
    """Say how the table was read, where that is more than its columns show."""
    recipe, notes = data._recipe, []
    if recipe.get("by_order"):
        reading = ", ".join(f"{code} = {name}" for code, name in recipe["codes"].items())
        notes.append(f"Choices were numbers, read by the order of the alternatives: {reading}.")
    if data.outside is not None:
        notes.append(f"{data.outside} is to buy nothing, and has no attributes.")
    if recipe.get("outside_by_rows"):
        notes.append(f"{data.outside} is on offer only in the cases where it has a row.")
    if data.runner_up is not None:
        notes.append(
            f"A dual response: in {(data.runner_up >= 0).sum():,} cases the best product would not "
            "be bought, and both facts are used."
        )
    if recipe.get("no"):
        notes.append(f"Yes is {listing(recipe['yes'], 9)}, and no is {listing(recipe['no'], 9)}.")
    notes += rankings.notes(data) + sales.notes(data) + recipe.get("filling", [])
    for name, codes in (recipe.get("unshown") or {}).items():
        notes.append(
            f"Wherever {name or 'the answer'} is {' or '.join(codes)}, it is not on offer."
        )
    if recipe.get("unranked"):
        notes.append(f"A rank of {' or '.join(recipe['unranked'])} is no rank.")
    if recipe.get("market_id") and not recipe.get("log"):
        notes.append(f"Cases with the same {listing(recipe['market_id'])} share their prices.")
    if recipe.get("by_slot"):
        notes.append(
            f"The columns of {listing(recipe['by_slot'])} go with those of the items shown."
        )
    if recipe.get("blank"):
        notes.append(f"A blank choice is read as {recipe['blank']}.")
    if recipe.get("excluded"):
        notes.append(f"A subset: those who chose {listing(recipe['excluded'])} are left out.")
    return notes
