"""Any file or data frame as a `Table` with tidy column names."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smnp_jax.data import cells, labels
from smnp_jax.data.labels import ByLabel, Label
from smnp_jax.data.numbers import amounts_in, maybe_thousands, plain_numbers, unclear_mark
from smnp_jax.data.reading import binary
from smnp_jax.data.reading.delimited import read_delimited
from smnp_jax.data.reading.headers import below_header
from smnp_jax.data.reading.packed import unpacked
from smnp_jax.errors import InputError, listing, require_option, warn
from smnp_jax.files import PathLike, require_file


class FileOptions(NamedTuple):
    """What settles an ambiguous file. Each is detected when it is None."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    header_rows: int | None = None


class Table(NamedTuple):
    """One table, seen in two ways.

    Attributes:
        names: The cells where a name is needed: as written, or by their value labels.
        values: The cells where a variable is needed, with numbers in text made plain.
        value_labels: For each column that has them, the stored value behind each label.
    """

    names: pd.DataFrame
    values: pd.DataFrame
    value_labels: dict[str, dict[str, Any]]
    options: FileOptions

    @property
    def columns(self) -> list[str]:
        return list(self.names.columns)

    def column(self, name: Label) -> str:
        return labels.find("column", name, self.columns)

    def listed(self, names: Label | Sequence[Label]) -> list[str]:
        """Return the columns that one name gives, or several, or None."""
        given = names if isinstance(names, list | tuple | pd.Index) else [names]
        return [self.column(name) for name in given if name is not None]

    def has(self, name: Label) -> bool:
        return labels.match(name, self.columns) is not None

    def where(self, mask: np.ndarray) -> str:
        return cells.describe("row", self.names.index, mask)

    def stored(self, column: str) -> pd.Series:
        """Return a column with the stored values in place of any labels."""
        if not (behind := self.value_labels.get(column)):
            return self.values[column]
        return self.names[column].map(lambda cell: behind.get(cell, cell))

    def flags(self, column: str) -> pd.Series:
        """Return a column of flags: its stored 0 and 1, or else its labels, such as yes and no."""
        stored = self.stored(column)
        return stored if stored.dropna().isin((0, 1)).all() else self.values[column]

    def take(self, rows: np.ndarray) -> "Table":
        return self._replace(names=self.names[rows], values=self.values[rows])


class _Source(NamedTuple):
    frame: pd.DataFrame
    value_labels: binary.ValueLabels | None = None
    delimiter: str | None = None


def _parse(raw: bytes, name: str, options: FileOptions) -> _Source:
    """Pick the reader by the file's first bytes, since names mislead."""
    raw, name = unpacked(raw, name)
    binary.refuse_foreign(raw)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _Source(binary.read_excel(raw, options.sheet))
    if raw.startswith(b"PAR1"):
        frame, coded = binary.read_parquet(raw), None
    elif raw.startswith((b"$FL2", b"$FL3")):
        frame, coded = binary.read_spss(raw)
    elif raw.startswith(b"<stata_dta>") or name.lower().endswith(".dta"):
        frame, coded = binary.read_stata(raw)
    else:
        frame, delimiter = read_delimited(raw, options.encoding, options.delimiter)
        return _Source(frame, None, delimiter)
    numbered = isinstance(frame.index, pd.RangeIndex)
    return _Source(frame.set_axis(frame.index + 1) if numbered else frame, coded)


def _read_file(path: PathLike, options: FileOptions) -> _Source:
    source = require_file(path)
    delimiter = {"tab": "\t", "\\t": "\t"}.get(options.delimiter or "", options.delimiter)
    try:
        return _parse(source.read_bytes(), source.name, options._replace(delimiter=delimiter))
    except InputError as error:
        raise InputError(f"Cannot read '{path}'. {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # each reader has its own errors for a damaged file
        raise InputError(
            f"Cannot read '{path}': {str(error).strip().rstrip('.')}. Check that the file is "
            "whole, and is a table in CSV, Excel, Parquet, Stata or SPSS form."
        ) from error


class Frame(Protocol):
    """A data frame of any library that Narwhals knows, such as pandas or polars."""

    @property
    def columns(self) -> object: ...


Source = PathLike | Frame | Mapping[str, ArrayLike]


def _from_frame(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, dict):
        return pd.DataFrame(source)
    import narwhals  # only other libraries' frames need it

    frame = narwhals.from_native(source, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise InputError(
            f"A {type(source).__name__} is not a table. Give a pandas or polars frame, or a path."
        )
    return frame.to_pandas()


def _tidy(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.set_axis([labels.text(name) for name in frame.columns], axis=1)
    for level, name in enumerate(frame.index.names):
        if name is not None and labels.text(name) not in frame.columns:
            frame = frame.assign(**{labels.text(name): frame.index.get_level_values(level)})
    if twice := [name for name, count in Counter(frame.columns).items() if count > 1]:
        raise InputError(f"More than one column is named {listing(twice)}. Rename or drop one.")
    return frame


def _distinct_labels(given: ByLabel[str]) -> dict[Any, str]:
    """Tell apart two values that share a label."""
    uses = Counter(map(labels.key, given.values()))
    return {
        np.asarray(value).item(): labels.text(label)
        + (f" ({labels.text(value)})" if uses[labels.key(label)] > 1 else "")
        for value, label in given.items()
        if labels.text(label)
    }


def _spell_their_numbers(named: ByLabel[str]) -> bool:
    """Whether labels only dress the stored numbers, as "15 dollars" does 15."""
    amounts = amounts_in(named.values())
    return amounts is not None and all(
        isinstance(value, int | float) and np.isclose(value, [*spelt], 1e-6, 0).any()
        for value, spelt in zip(named, amounts, strict=True)
    )


def _read(source: Any, options: FileOptions, learned: FileOptions) -> Table:
    require_option("decimal mark", options.decimal or ".", ".,")
    is_path = isinstance(source, str | os.PathLike)
    frame, coded, delimiter = (
        _read_file(source, options) if is_path else _Source(_from_frame(source))
    )
    if (frame := below_header(_tidy(frame), options.header_rows)).empty:
        raise InputError("The table has no rows. Check the file, or the filter that made it.")
    usual = None if delimiter == ";" else "."
    values, unclear, grouped = plain_numbers(frame, options.decimal, usual, learned.decimal)
    if delimiter is not None:
        if unclear:
            raise InputError(
                f"Cannot read '{source}'. {unclear_mark(*next(iter(unclear.items())))}"
            )
        # In a text file every cell is text, so 1,0 is the label 1. But 10% is no name for 0.1.
        shares = [x for x in frame.columns if frame[x].iloc[:99].str.contains("%").any()]
        frame = values.assign(**{name: frame[name] for name in shares})
    elif not (options.decimal or learned.decimal):
        for name, example in grouped.items():  # these cells could have held numbers
            if is_path:
                raise InputError(f"Cannot read '{source}'. {unclear_mark(name, example)}")
            warn(maybe_thousands(name, example))
    value_labels = {}
    for name, given in (coded or {}).items():
        named, column = _distinct_labels(given), frame[labels.text(name)]
        shown = column.astype(object).map(lambda value, named=named: named.get(value, value))
        frame = frame.assign(**{str(column.name): shown})
        present = {x: named.get(x) for x in column.dropna().unique().tolist()}
        used = {value: label for value, label in present.items() if label is not None}
        # Labels on some values only mark a number.
        if len(used) == len(present) and not _spell_their_numbers(used):
            values = values.assign(**{str(column.name): shown})
        value_labels[str(column.name)] = {label: value for value, label in named.items()}
    return Table(frame, values, value_labels, options)


def read_table(source: Any, options: FileOptions, learned: FileOptions | None = None) -> Table:
    """Return the table. A file's rows are numbered as an editor or a spreadsheet shows them.

    Args:
        learned: The options of an earlier table, which settle whatever this one leaves unclear.
    """
    learned = learned or FileOptions()
    try:
        return _read(source, options, learned)
    except InputError as error:
        merged = learned._replace(**{x: y for x, y in options._asdict().items() if y is not None})
        if merged == options:
            raise
        try:
            return _read(source, merged, learned)
        except InputError:
            raise error from None
