"""Which columns of a wide table belong to which alternative."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

from smnp_jax.data import labels
from smnp_jax.data.choices.alternatives import outside_hint
from smnp_jax.data.labels import ByLabel
from smnp_jax.errors import InputError, listing, unknown

Columns = str | ByLabel[str | None]  # a pattern such as "price.{alt}", or one by alternative
Keys = Mapping[str, str]  # what stands for each alternative in the columns' names
_ALTERNATIVE = re.compile(
    r"a|alt(ernative)?|opt(ion)?|choice|concept|prod(uct)?|profile|brand|item|plan|mode", re.I
)


def matches(pattern: str, columns: Sequence[str], delimited: bool) -> list[str]:
    """Return the labels that fill `pattern`. "p{alt}" must not find "rice" in "price"."""
    before, _, after = labels.text(pattern).partition("{alt}")
    expression = re.compile(f"{re.escape(before)}(.+){re.escape(after)}", re.IGNORECASE)

    def joined(pair: str) -> bool:
        return len(pair) == 2 and (pair.isdigit() or (pair.isalpha() and pair[1].islower()))

    return [
        found[1]
        for found in map(expression.fullmatch, columns)
        if found
        and not (
            delimited and (joined(before[-1:] + found[1][0]) or joined(found[1][-1] + after[:1]))
        )
    ]


def named_by(specs: Sequence[Columns], columns: Sequence[str], delimited: bool) -> list[str]:
    """Return the alternatives that every pattern finds, and those that any mapping names."""
    lists = [matches(spec, columns, delimited) for spec in specs if isinstance(spec, str)]
    names = [name for name in (lists or [[]])[0] if all(labels.match(name, x) for x in lists)]
    return names + [
        labels.text(name) for spec in specs if not isinstance(spec, str) for name in spec
    ]


def by_alternative(spec: object) -> bool:
    return isinstance(spec, Mapping) or "{alt}" in str(spec)


def require_pattern(spec: object) -> None:
    if not by_alternative(spec):
        raise InputError(f"The pattern {spec!r} needs {{alt}} in it, as in 'price.{{alt}}'.")


def _filled(pattern: str, keys: Keys, columns: Sequence[str]) -> dict[str, str]:
    found = {x: labels.match(pattern.replace("{alt}", key), columns) for x, key in keys.items()}
    return {name: column for name, column in found.items() if column}


def _only_lacks(pattern: str, keys: Keys, columns: Sequence[str], others: Sequence[str]) -> bool:
    """Whether every column of a pattern is accounted for, so that none is merely misspelt."""
    known = [*keys.values(), *others]
    return all(labels.match(x, known) for x in matches(pattern, columns, True))


def _infixed(columns: Sequence[str], keys: Keys) -> dict[str, str]:
    """Find patterns such as "alt{alt}_price", which have a word before the alternative.

    That word must say so, or else lead several variables.
    """
    by_word: dict[str, dict[str, str]] = {}
    first = re.escape(next(iter(keys.values()), ""))
    for column in columns:
        if found := re.fullmatch(rf"([^\W\d_]+)([ ._-]?){first}([ ._:-]+)(.+)", column, re.I):
            word, joint, separator, stem = found.groups()
            pattern = f"{word}{joint}{{alt}}{separator}{stem}"
            if len(_filled(pattern, keys, columns)) == len(keys):
                by_word.setdefault(word, {})[stem] = pattern
    return {
        stem: pattern
        for word, each in by_word.items()
        for stem, pattern in each.items()
        if (len(each) > 1 or _ALTERNATIVE.fullmatch(word)) and not labels.match(stem, columns)
    }


def detect(columns: Sequence[str], keys: Keys, others: Sequence[str] = ()) -> dict[str, str]:
    """Find the patterns that have a column for every alternative, and then those for some."""
    whole, partial = {}, {}
    for key in map(re.escape, keys.values()):
        for column in columns:
            ends = (re.sub(end, "{alt}", column, flags=re.I) for end in (f"^{key}", f"{key}$"))
            for pattern in dict.fromkeys(ends):
                stem = pattern.replace("{alt}", "").strip(" ._-:")
                if pattern == column or not stem or stem in whole or stem in partial:
                    continue
                count = len(_filled(pattern, keys, columns))
                separated = len(stem) < len(pattern) - len("{alt}") and not key.isdigit()
                if count == len(keys):
                    whole[stem] = pattern
                elif (separated or (count > 1 and key.isdigit())) and not labels.match(
                    stem, columns
                ):
                    partial[stem] = pattern
    whole |= {x: y for x, y in _infixed(columns, keys).items() if x not in whole | partial}
    return whole | {x: y for x, y in partial.items() if _only_lacks(y, keys, columns, others)}


def choose_keys(
    names: Sequence[str], specs: Sequence[Columns] | None, columns: Sequence[str], codes: Keys
) -> dict[str, str]:
    """Columns may use the names, their codes, or the names' ends, as price1 does for choice1."""
    prefix = re.sub(r"\d+$", "", os.path.commonprefix(list(names)))  # noqa: RUF071 - not paths
    candidates = [
        {name: name for name in names},
        {name: codes.get(name, name) for name in names},
        {name: name.removeprefix(prefix) or name for name in names},
    ]

    def found(keys: Keys) -> int:
        patterns = detect(columns, keys).values() if specs is None else specs
        return max(
            (len(_filled(x, keys, columns)) for x in patterns if isinstance(x, str)), default=0
        )

    counts = list(map(found, candidates))
    return candidates[counts.index(len(names)) if len(names) in counts else 0]


def resolve(
    name: str,
    spec: Columns,
    keys: Keys,
    columns: Sequence[str],
    others: Sequence[str] = (),
    partial: bool = False,
) -> dict[str, str]:
    """Return each alternative's column. With `partial`, some alternatives may have none.

    Args:
        others: Alternatives that may have columns too, which are ignored.
    """
    if isinstance(spec, str):
        found = _filled(spec, keys, columns)
        if partial and found and _only_lacks(spec, keys, columns, others):
            return found
        wanted: dict[str, Any] = {label: spec.replace("{alt}", key) for label, key in keys.items()}
    else:
        known = [*keys, *others]
        wanted = {labels.find("alternative", label, known): x for label, x in spec.items()}
        wanted = {label: wanted[label] for label in keys if wanted.get(label) is not None}
        if (absent := [label for label in keys if label not in wanted]) and not (
            partial and wanted
        ):
            raise InputError(
                f"Variable {name!r} has no column for {listing(absent)}. Give one each."
            )
    for label, column in wanted.items():
        if labels.match(column, columns) is None:
            raise InputError(
                f"Variable {name!r} needs a column for alternative {label!r}. "
                f"{unknown('column', column, columns)}{outside_hint([label])}"
            )
    return {label: labels.find("column", column, columns) for label, column in wanted.items()}
