"""Tables with one row for each alternative of each case."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from smnp_jax.data import cells, labels
from smnp_jax.data.choices import alternatives as alts
from smnp_jax.data.choices.cases import NAMED_NA, Cases, drop_or_refuse, settle_availability
from smnp_jax.errors import InputError, listing


def _ids(column: pd.Series, where: cells.Where) -> pd.Categorical:
    """Return ids in an order that depends neither on the rows' nor on the kind of file."""
    if pd.api.types.is_integer_dtype(column) and not column.hasnans:
        return pd.Categorical(column.to_numpy(np.int64))
    codes, texts = labels.factorise(column)
    if (blank := np.isin(codes, [i for i, label in enumerate(texts) if not label])).any():
        raise InputError(
            f"Column {column.name!r} has no case id in {where(blank)}. "
            "Fill it in on every row, and remove any notes or totals below the table."
        )
    if all(label.isdecimal() and len(label) < 19 and str(int(label)) == label for label in texts):
        return pd.Categorical(np.array(texts, np.int64)[codes])
    return pd.Categorical(np.array(texts, object)[codes], sorted(set(texts), key=labels.natural))


def _cases(frame: pd.DataFrame, case: list[str], where: cells.Where) -> tuple[np.ndarray, pd.Index]:
    ids = [_ids(frame[name], where) for name in case]
    shape = [len(part.categories) for part in ids]
    unique, codes = np.unique(
        np.ravel_multi_index([x.codes for x in ids], shape), return_inverse=True
    )
    parts = [x.categories[at] for x, at in zip(ids, np.unravel_index(unique, shape), strict=True)]
    index = pd.MultiIndex.from_arrays(parts, names=case)
    return codes, index if len(case) > 1 else index.get_level_values(0)


def _chosen_flags(
    column: pd.Series, own: np.ndarray, names: list[str], where: cells.Where
) -> np.ndarray:
    """Read flags, or the chosen alternative's name repeated on each of the case's rows."""
    named, (numbers, is_text) = labels.encode(column, names), cells.parse(column)
    if (named >= 0).all() and (is_text.any() or not np.isin(numbers, (0, 1)).all()):
        return (named == own).astype(float)
    return cells.flags(column, where)


def read_long(
    make: type[Cases],
    frame: pd.DataFrame,
    case: str | Sequence[str],
    alternative: str,
    chosen: str | None,
    available: str | None,
    alternatives: Sequence[Any] | None,
    base: Any,
    drop_missing: bool,
) -> Any:
    """See `ChoiceData.from_long`."""

    def where(mask: np.ndarray) -> str:
        return cells.describe("row", frame.index, mask)

    def column(name: Any) -> str:
        return labels.find("column", name, frame.columns)

    ids = [column(name) for name in (case if isinstance(case, list | tuple) else [case])]
    alternative = column(alternative)
    chosen, available = (None if name is None else column(name) for name in (chosen, available))
    names = alts.found_in(frame[alternative]) if alternatives is None else alts.listed(alternatives)
    names = alts.base_last(names, base)
    slot = alts.encode(frame[alternative], names, where)
    if (slot < 0).any():
        raise InputError(
            f"Column {alternative!r} is missing in {where(slot < 0)}. Fill it in.{NAMED_NA}"
        )
    if alternatives is None:
        alts.warn_of_slips(frame[alternative], names, slot, where)
    row, cases = _cases(frame, ids, where)
    if (twice := pd.Index(row * len(names) + slot).duplicated(keep=False)).any():
        raise InputError(
            f"Column {alternative!r} has {names[slot[twice][0]]!r} more than once in case "
            f"{listing(cases[row[twice][:1]].tolist())}; see {where(twice)}. Remove the "
            "duplicates, or add to case= the column that tells those cases apart, as in "
            f"[{ids[0]!r}, 'trip']."
        )

    def spread(values: np.ndarray, blank: Any) -> np.ndarray:
        table = np.full((len(cases), len(names)), blank, values.dtype)
        table[row, slot] = values
        return table

    flags = (
        np.ones(len(frame), bool)
        if available is None
        else cells.availability(frame[available], where)
    )
    offers, everyone = spread(flags, False), np.arange(len(cases))
    varying, individual = {}, {}
    for name in frame.columns.difference([alternative, chosen, available], sort=False):
        values = cells.variable(frame[name])
        table = spread(values, "" if values.dtype == object else np.nan)
        first = table[everyone, offers.argmax(axis=1)]
        same = (table == first[:, None]) | (pd.isna(table) & pd.isna(first)[:, None])
        if (same | ~offers).all():
            individual[name] = first
        else:
            varying[name] = table
    picks = None if chosen is None else spread(_chosen_flags(frame[chosen], slot, names, where), 0)
    recipe = {"layout": "long", "case": ids, "alternative": alternative, "chosen": chosen}
    recipe |= {"available": available, "drop_missing": drop_missing}  # type: ignore[dict-item]
    choice = None if picks is None else (picks == 1).argmax(axis=1).astype(np.int32)
    data = make(tuple(names), cases, choice, varying, individual, offers, _recipe=recipe)
    if picks is not None:
        if (several := (counts := (picks == 1).sum(axis=1)) > 1).any():
            raise InputError(
                f"Column {chosen!r} marks more than one choice in "
                f"{cells.describe('case', cases, several)}. Mark exactly one row in each case."
            )
        data = drop_or_refuse(data, counts == 0, f"Column {chosen!r} marks no choice", drop_missing)
    return settle_availability(data, f"column {available!r}")
