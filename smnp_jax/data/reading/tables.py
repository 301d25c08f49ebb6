"""Any file or data frame as a pandas frame with tidy column names."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from smnp_jax.data import labels
from smnp_jax.data.reading.delimited import read_delimited, with_header
from smnp_jax.errors import InputError, listing, require_option
from smnp_jax.files import PathLike, require_file

_COMPRESSED: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh9": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}


class FileOptions(NamedTuple):
    """What settles an ambiguous file. Each is detected when it is None."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None


def _read_excel(raw: bytes, sheet: str | int | None) -> pd.DataFrame:
    sheets = pd.read_excel(io.BytesIO(raw), None, header=None, dtype=object, na_filter=False)
    if isinstance(sheet, int) and 0 <= sheet < len(sheets):
        sheet = list(sheets)[sheet]
    if sheet is None:
        tables = [name for name, grid in sheets.items() if min(grid.shape) > 1] or list(sheets)[:1]
        if len(tables) > 1:
            raise InputError(f"It has the sheets {listing(tables)}. Choose one with sheet=.")
        sheet = tables[0]
    grid = sheets[labels.find("sheet", sheet, sheets)]
    return with_header(grid.set_axis(grid.index + 1))


def _parse(raw: bytes, name: str, options: FileOptions) -> pd.DataFrame:
    """Pick the reader by the file's first bytes, since names mislead."""
    for magic, decompress in _COMPRESSED.items():
        if raw.startswith(magic):
            return _parse(decompress(raw), name.rpartition(".")[0], options)
    if raw.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        members = [x for x in archive.namelist() if not x.endswith("/") and "__MACOSX" not in x]
        if len(members) == 1:
            return _parse(archive.read(members[0]), members[0], options)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _read_excel(raw, options.sheet)
    if raw.startswith(b"PAR1"):
        frame = pd.read_parquet(io.BytesIO(raw))
    elif raw.startswith(b"<stata_dta>") or name.lower().endswith(".dta"):
        frame = pd.read_stata(io.BytesIO(raw))
    else:
        return read_delimited(raw, options.encoding, options.delimiter, options.decimal)
    return frame.set_axis(frame.index + 1) if isinstance(frame.index, pd.RangeIndex) else frame


def _read_file(path: PathLike, options: FileOptions) -> pd.DataFrame:
    require_option("decimal mark", options.decimal or ".", ".,")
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
            "whole, and is a table in CSV, Excel, Parquet or Stata form."
        ) from error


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


def read_table(source: Any, options: FileOptions) -> pd.DataFrame:
    """Return the table. A file's rows are numbered as an editor or a spreadsheet shows them."""
    is_path = isinstance(source, str | os.PathLike)
    frame = _read_file(source, options) if is_path else _from_frame(source)
    frame = frame.set_axis([labels.text(name) for name in frame.columns], axis=1)
    for level, name in enumerate(frame.index.names):
        if name is not None and labels.text(name) not in frame.columns:
            frame = frame.assign(**{labels.text(name): frame.index.get_level_values(level)})
    if twice := [name for name, count in Counter(frame.columns).items() if count > 1]:
        raise InputError(f"More than one column is named {listing(twice)}. Rename or drop one.")
    if frame.empty:
        raise InputError("The table has no rows. Check the file, or the filter that made it.")
    return frame
