"""The choice to buy nothing: where it is on offer, and tables that hide it or mistake it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np
from jaxtyping import Bool

from smnp_jax.data import cells, labels
from smnp_jax.data.choices.cases import Cases, described, is_unlabelled
from smnp_jax.data.labels import Label
from smnp_jax.errors import InputError, listing, warn

Data = TypeVar("Data", bound=Cases)
_EXAMPLES = 3  # distinct values: enough to tell a real attribute from a filler such as 999
_MOST_CASES = 0.4  # of those with a row of zeros, from which it is part of the survey's design


def listed_only_where_chosen(
    listed: Bool[np.ndarray, " N"], chosen: Bool[np.ndarray, " N"], name: str
) -> bool:
    """Whether the outside option's rows record answers, and so say nothing of what was offered."""
    if listed.all() or not listed.any() or not chosen[listed].all():
        return False
    warn(
        f"{name!r} has a row only where it was chosen, so it is taken to be on offer in every "
        "case. If some did not offer it, give it a row wherever it was offered."
    )
    return True


def real_values(values: np.ndarray) -> list[str]:
    """Return a few of the values on the outside option's rows, other than zeros and blanks."""
    found = dict.fromkeys(labels.factorise(values)[1])
    numbers, is_text = cells.parse(np.array([*found], object))
    real = is_text | (np.nan_to_num(numbers) != 0)
    return [label for label, keep in zip(found, real, strict=True) if keep][:_EXAMPLES]


def refuse_attributes(data: Cases, used: Iterable[str]) -> None:
    """An outside option's values are ignored, which is wrong if they are real and vary."""
    for name in sorted(used):
        if len(values := data._recipe.get("outside_values", {}).get(name, ())) > 1:
            raise InputError(
                f"{data.outside!r} has its own values of {name!r}, such as {listing(values)}, "
                "but an outside option has no attributes and they would be ignored. If it is a "
                "status quo with real ones, leave out outside=. If they mean nothing, empty them."
            )


def doubt_new_attributes(new: Cases, fitted: Cases) -> None:
    """Speak up if new data give the outside option values that the fitted data did not."""
    if "outside_values" not in fitted._recipe and not is_unlabelled(fitted):
        return  # an older file, which does not say what its outside option's rows held
    for name, values in new._recipe.get("outside_values", {}).items():
        before = fitted._recipe.get("outside_values", {}).get(name, ())
        if not labels.match(name, fitted.varying) or set(values) <= set(before):
            continue
        if is_unlabelled(fitted):
            raise InputError(
                f"Row {fitted.outside} of each case is the outside option, but in the new data it "
                f"has the {name!r} {listing(values)}, as a product would. Put zeros in that row, "
                f"and list up to {len(fitted.alternatives) - 1} products in the others."
            )
        warn(
            f"The new data give {fitted.outside!r} the {name!r} {listing(values)}, which is "
            "ignored, since an outside option has no attributes. To model them, fit again and "
            "leave out outside=."
        )


def bare_cells(data: Cases, names: Iterable[str]) -> Bool[np.ndarray, "N J+1"]:
    """Return the products on offer that are zero in all of some variables."""
    zeros = [labels.encode(data.varying[x], ["0"]) == 0 for x in names]
    return described(data) & np.all(zeros, axis=0) & bool(zeros)


def warn_of_zero_rows(data: Cases, used: Iterable[str]) -> None:
    """Warn of rows that are zero throughout, where a measure such as a price otherwise never is."""
    measures = {name: x for name, x in data.varying.items() if x.dtype != object}
    if not (names := [name for name in used if name in measures]):
        return
    offers = described(data)
    bare = offers & np.all([measures[name] == 0 for name in names], axis=0)
    rest = offers & ~bare
    if bare.any(axis=1).mean() < _MOST_CASES or not any(
        (measures[name][rest] != 0).all() and len(np.unique(measures[name][rest])) > 1
        for name in names
    ):
        return
    always = (bare == offers).all(axis=0) & bare.any(axis=0)
    if always.sum() == 1:
        place = always.argmax()
        others = [x[offers[:, place], place] for x in measures.values()]
        if not is_unlabelled(data) and any(np.ptp(x) > 0 for x in others):
            return  # a free alternative with attributes of its own, such as walking
        name = data.alternatives[place]
        remedy = f"If it is to buy nothing, pass outside={name!r}."
        subject = (
            f"Row {name} of each case is" if is_unlabelled(data) else f"Alternative {name!r} is"
        )
    elif is_unlabelled(data):
        remedy = "If it is to buy nothing, put it last in each case and give that row as outside=."
        subject = "One row of a case is often"
    else:
        return
    found = f"{subject} zero in {listing(sorted(names))}"
    if data.outside is not None and data.alternatives.index(data.outside) not in np.asarray(
        data.choice
    ):
        raise InputError(
            f"{found}, and {data.outside!r} is never chosen. {remedy} If it is a free product, "
            "leave out outside=, since nobody bought nothing."
        )
    warn(f"{found}, and is read as a free product. {remedy}")


def with_blanks_as(data: Data, blank: Label) -> Data:
    """Give the cases without a choice the alternative that a blank stands for."""
    if blank is None or data.choice is None:
        return data
    place = data.alternatives.index(labels.find("alternative", blank, data.alternatives))
    return replace(data, choice=np.where(data.choice < 0, place, data.choice).astype(np.int32))


def blank_meaning(outside: str) -> str:
    """Say what a blank choice may mean. Dropping those who bought nothing would bias the fit."""
    return (
        f" A blank may mean {outside!r}, that nothing was bought. If so, pass blank={outside!r}. "
        "Only if those answers are missing, pass drop_missing=True."
    )
