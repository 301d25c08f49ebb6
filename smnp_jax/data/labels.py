"""Names and labels as people type them: stray spaces and letter case make no difference."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smnp_jax.errors import unknown

Label = Hashable  # a name or a level as a user may give it: text, or a number such as 2
_Value = TypeVar("_Value")
ByLabel: TypeAlias = Mapping[Any, _Value]  # a mapping of text is no mapping of labels to mypy
_WHOLE = re.compile(r"(-?\d+)\.0+")


def text(value: Any) -> str:
    """Return a label as text, so that 1, 1.0 and " 1" are one label. A missing one is empty."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if not isinstance(value, str) and np.ndim(value) == 0 and pd.isna(value):
        return ""
    label = " ".join(unicodedata.normalize("NFC", str(value)).replace("\u200b", "").split())
    return whole[1] if (whole := _WHOLE.fullmatch(label)) else label


def key(value: Label) -> str:
    """Return the form in which labels are compared."""
    return text(value).casefold()


def natural(label: str) -> tuple[Any, ...]:
    """Sort numbers by value, and "item2" before "item10"."""
    if re.fullmatch(r"-?\d+(\.\d+)?", label):
        return 0, float(label), label
    parts = re.split(r"(\d+)", label.casefold())
    return 1, [int(part) if index % 2 else part for index, part in enumerate(parts)], label


def factorise(values: ArrayLike) -> tuple[np.ndarray, list[str]]:
    """Return each value's code, and the text of each code."""
    values = values if isinstance(values, pd.Series) else np.ravel(values)
    codes, uniques = pd.factorize(values, use_na_sentinel=False)
    return codes, [text(value) for value in uniques]


def distinct(values: ArrayLike) -> list[str]:
    """Return the labels in natural order, each in its commonest spelling."""
    codes, texts = factorise(values)
    spellings: dict[str, str] = {}
    for _, label in sorted(zip(-np.bincount(codes), texts, strict=True)):
        spellings.setdefault(label.casefold(), label)
    return sorted(filter(None, spellings.values()), key=natural)


MISSING, UNKNOWN = -1, -2


def encode(values: ArrayLike, labels: Sequence[str]) -> np.ndarray:
    """Return each value's place in `labels`, or `MISSING` or `UNKNOWN`."""
    places = {label.casefold(): place for place, label in enumerate(labels)} | {"": MISSING}
    exact = {label: place for place, label in enumerate(labels)}
    codes, texts = factorise(values)
    table = [exact.get(label, places.get(label.casefold(), UNKNOWN)) for label in texts]
    return np.array(table, np.int32)[codes].reshape(np.shape(values))


def match(name: Label, known: Iterable[str]) -> str | None:
    """Return the known name that `name` means, if there is exactly one."""
    if text(name) in (known := list(known)):
        return text(name)
    close = [candidate for candidate in known if key(candidate) == key(name)]
    return close[0] if len(close) == 1 else None


def find(kind: str, name: Label, known: Iterable[str]) -> str:
    """Return the known name that `name` means, or refuse with the nearest."""
    if (found := match(name, known := list(known))) is None:
        raise unknown(kind, name, known)
    return found
