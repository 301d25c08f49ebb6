"""Numbers stored as text, as locales and spreadsheets write them. All sources come through here."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

_CURRENCIES = {
    "$": r"(?:US|[ACR]|AU|CA|HK|MX|NZ|S|NT)?\$|USD|CAD|AUD|NZD|HKD|SGD|MXN|BRL|TWD|dollars?|reais",
    "€": r"€|EUR|euros?",
    "£": r"£|GBP|pounds? sterling|pounds?",
    "¥": r"[¥￥円元]|JPY|CNY|RMB|yen|yuan",
    "₹": r"₹|INR|Rs\.?|rupees?",
    "kr": r"kr\.?|SEK|NOK|DKK|ISK|kronor|kroner",
    "Fr": r"CHF|S?Fr\.?|francs?",
    "zł": r"zł|PLN",
    "Kč": r"Kč|CZK",
    "₽": r"₽|RUB|руб\.?",
    "¢": r"¢|cents?|ct",
    "%": r"[%％]|per ?cent|pct",
    "": r"[₠-₿฿]|HUF|Ft|RON|lei|BGN|лв\.?|TRY|TL|UAH|грн\.?|ZAR|KRW|won|원|IDR|Rp\.?|MYR|RM|THB|"
    r"PHP|VND|ILS|AED|SAR|EGP|NGN|KES|ARS|CLP|COP|PEN|PKR|pesos?",
}
_UNIT = "|".join(_CURRENCIES.values())
_DRESSED = re.compile(
    rf"(?P<sign>[+-]?)\s*(?P<before>{_UNIT})?\s*(?P<digits>[+-]?[\d.,](?:[\d.,\s'’]*[\d.,])?"
    rf"(?:e[+-]?\d+)?)(?:(?<=[.,])[-–]{{1,2}})?\s*(?P<after>{_UNIT})?",
    re.IGNORECASE,
)
_AMOUNT = re.compile(r"(\D{0,4}\d(?:[\d.,]*\d)?)\s*(\D+)")  # 12 oz, or $3 a month
_TEXT_MARKS = re.compile(r"""^'(.*)$|^="(.*)"$""")  # how spreadsheets keep digits as text
_PLAIN = r"[+-]?\d*\.?\d*(?:[eE][+-]?\d+)?"
_POINT_GROUPED = re.compile(r"-?(0|[1-9]\d{0,2}(\.\d{3})?)")  # as 48.687 may mean 48687
_NARROW = {0x2212: "-"} | {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
_SPACES = " '\u2019\u00a0\u202f\u2009"
_SAMPLE = 200  # distinct cells that are enough to tell a column's kind


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    grouped = (
        rf"[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    )
    return re.compile(rf"[+-]?(?=.?\d)(\d+|{grouped})?(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Written(NamedTuple):
    """A cell's digits and marks, and its currency or per cent sign, if any."""

    digits: str
    unit: str

    @classmethod
    def of(cls, cell: str) -> "Written | None":
        """Return None for a cell that is a number under neither decimal mark."""
        text = _TEXT_MARKS.sub(r"\1\2", cell.strip().translate(_NARROW))
        text = re.sub(r"^\((.*)\)$", r"-\1", text)  # an accountant's minus
        if not (found := _DRESSED.fullmatch(text)):
            return None
        unit = found["before"] or found["after"] or ""
        named = (key for key, x in _CURRENCIES.items() if unit and re.fullmatch(x, unit, re.I))
        written = cls(found["sign"] + found["digits"], next(named, "") or unit.casefold())
        return written if written.marks else None

    @property
    def marks(self) -> list[str]:
        """The decimal marks under which it is a number."""
        return [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(self.digits)]

    def plain(self, mark: str) -> str | None:
        if mark not in self.marks:
            return None
        dropped = str.maketrans({mark: "."} | dict.fromkeys(_SPACES + ",."[mark == ","]))
        digits = self.digits.translate(dropped)
        return f"{float(digits) / 100:.15g}" if self.unit == "%" else digits


def _evidence(cells: Iterable[Written | None]) -> set[str]:
    """Return the decimal marks that some cell allows no other reading than."""
    return {marks[0] for cell in cells if cell and len(marks := cell.marks) == 1}


def _one_unit(cells: list[Written]) -> bool:
    """$2 and 99¢ are not on one scale, and nor are 5% and 7, though 5% and 0.07 are."""
    units = {cell.unit for cell in cells} - {""}
    bare = [cell.digits for cell in cells if not cell.unit]
    return len(units) < 2 and not (units == {"%"} and any(re.match(r"-?[1-9]", x) for x in bare))


def _texts(column: pd.Series) -> list[str]:
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return []
    try:
        return [cell for cell in column.unique() if isinstance(cell, str)]
    except TypeError:  # cells that hold lists
        return []


class Rewritten(NamedTuple):
    """A table with plain numbers, and an example from each column that leaves a doubt.

    Attributes:
        unclear: Columns whose decimal mark could be either.
        grouped: Columns left as they stand, though every point could separate thousands.
    """

    frame: pd.DataFrame
    unclear: dict[str, str]
    grouped: dict[str, str]


def plain_numbers(
    table: pd.DataFrame, decimal: str | None, usual: str | None, learned: str | None = None
) -> Rewritten:
    """Rewrite the numbers in text cells with a decimal point, and no grouping or currency.

    A column's own cells decide its decimal mark, then the other columns'. Per cent is hundredths.

    Args:
        decimal: The mark, if the user gave one.
        usual: The mark that the kind of source suggests, for columns that it reads as they stand.
        learned: The mark that was given for an earlier table, for cells that leave it open.
    """
    texts = {name: found for name in table.columns if (found := _texts(table[name]))}
    samples = {name: [Written.of(x) for x in cells[:_SAMPLE]] for name, cells in texts.items()}
    numeric = [x for x, cells in samples.items() if 2 * sum(map(bool, cells)) >= len(cells) - 1]
    everywhere = _evidence(cell for name in numeric for cell in samples[name])
    doubted = "," in (decimal, learned) or (not decimal and everywhere == {","})
    table, unclear, grouped = table.copy(deep=False), {}, {}
    for name in numeric:
        as_it_stands = bool(usual and pd.Series(texts[name]).str.fullmatch(_PLAIN).all())
        if as_it_stands and not doubted:
            dotted = next((x for x in texts[name][:_SAMPLE] if "." in x), "")
            if dotted and all(map(_POINT_GROUPED.fullmatch, texts[name])):
                grouped[name] = dotted
            continue
        cells = {text: written for text in texts[name] if (written := Written.of(text))}
        own = _evidence(cells.values())
        evidence = (
            own
            if len(own) == 1
            else {learned}
            if learned
            else set()
            if as_it_stands
            else everywhere
        )
        mark = decimal or (min(evidence) if len(evidence) == 1 else None)
        open_ = (x for x, cell in cells.items() if re.fullmatch(r"[+-]?\d+[.,]\d+", cell.digits))
        if mark is None and (
            example := next((x for x in open_ if "," in x or not usual or doubted), "")
        ):
            unclear[name] = example
        elif _one_unit(list(cells.values())):
            plain = {text: cell.plain(mark or ".") or text for text, cell in cells.items()}
            codes, uniques = pd.factorize(table[name].astype(object), use_na_sentinel=False)
            table[name] = np.array([plain.get(x, x) for x in uniques], object)[codes]
    return Rewritten(table, unclear, grouped)


def maybe_thousands(column: str, example: str) -> str:
    return (
        f"Column {column!r} is text, and {example!r} is read with a decimal point. If the "
        "point separates thousands, pass decimal=','. decimal='.' ends this warning."
    )


def unclear_mark(column: str, example: str) -> str:
    return (
        f"In column {column!r}, {example!r} could have a decimal mark or a thousands separator. "
        "Say which is the decimal mark: decimal='.' or decimal=','."
    )


def amounts_in(texts: Iterable[str]) -> list[set[float]] | None:
    """Return what numbers each of some labels may spell, if all are amounts in one unit.

    "15 dollars" and "12 oz" are amounts. "Brand 1" is not, and nor are "1 Low" and "2 High".
    """
    amounts, units = [], set()
    for text in texts:
        written, unit = Written.of(text), ""
        if written is None and (found := _AMOUNT.fullmatch(text)):
            written, unit = Written.of(found[1]), found[2].casefold().removesuffix("s")
        if written is None:
            return None
        units.add((written.unit, unit))
        readings = written, written._replace(unit="")  # 10% may be stored as 0.1 or as 10
        amounts.append({float(y) for x in readings for mark in x.marks if (y := x.plain(mark))})
    return amounts if len(units) == 1 else None
