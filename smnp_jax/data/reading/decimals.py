"""Numbers as locales write them, rewritten with a decimal point and no grouping."""

import re

import pandas as pd

from smnp_jax.errors import InputError

_CURRENCY = r"(?:[$€£¥₹]|EUR|USD|GBP|CHF)"
_DRESSED = re.compile(rf"^([+-]?)\s*{_CURRENCY}\s*|\s*{_CURRENCY}$")
_PLAIN = r"[+-]?\d*\.?\d*(?:[eE][+-]?\d+)?"
_NARROW = {0x2212: "-"} | {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
_SPACES = " '\u2019\u00a0\u202f\u2009"


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+)"
    return re.compile(rf"[+-]?(?=.?\d){whole}?(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _bare(cell: str) -> str:
    """Drop a currency sign and a spreadsheet's text marks, and make digits and signs plain."""
    cell = _DRESSED.sub(r"\1", cell.translate(_NARROW))
    return re.sub(r"""^'(.*)$|^="(.*)"$""", r"\1\2", cell)


def _marks(cells: list[str]) -> set[str]:
    """Return the decimal marks that some cell allows no other reading than."""
    fits = [[mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(c)] for c in cells]
    return {marks[0] for marks in fits if len(marks) == 1}


def plain_numbers(table: pd.DataFrame, decimal: str | None, usual: str | None) -> pd.DataFrame:
    """Rewrite the numbers in a table of text. Cells stay text, since they may be labels.

    A column's own cells decide its decimal mark, then the other columns', then `usual`, which
    is what the delimiter suggests.
    """
    table, uniques, marks = table.copy(), {}, {}
    for name, column in table.items():
        cells = pd.Series(column.unique(), dtype=object)
        if usual and decimal != "," and cells.astype(str).str.fullmatch(_PLAIN).all():
            marks[name] = _marks(cells[:200].tolist())
            continue
        uniques[name] = {cell: _bare(cell) for cell in cells}
        numeric = [
            c for c in uniques[name].values() if any(p.fullmatch(c) for p in _PATTERNS.values())
        ]
        if 2 * len(numeric) < len(cells) - 1:
            del uniques[name]
        else:
            marks[name] = _marks(numeric)
    everywhere = set().union(*marks.values())
    for name, bare in uniques.items():
        evidence = marks[name] if len(marks[name]) == 1 else everywhere
        mark = decimal or (min(evidence) if len(evidence) == 1 else None)
        if mark is None:
            unclear = [c for c in bare.values() if re.fullmatch(r"[+-]?\d+[.,]\d+", c)]
            if unclear := [cell for cell in unclear if "," in cell or not usual]:
                raise InputError(
                    f"In column {name!r}, {unclear[0]!r} could have a decimal mark or a thousands "
                    "separator. Say which is the decimal mark: decimal='.' or decimal=','."
                )
            mark = "."
        dropped = str.maketrans({mark: "."} | dict.fromkeys(_SPACES + ",."[mark == ","]))
        fits = _PATTERNS[mark].fullmatch
        table[name] = table[name].map(
            {cell: c.translate(dropped) if fits(c) else cell for cell, c in bare.items()}
        )
    return table
