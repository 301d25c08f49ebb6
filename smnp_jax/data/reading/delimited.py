"""Delimited text: its encoding, its delimiter and where its table starts."""

import codecs
import csv
import io
import re
from collections import Counter

import pandas as pd

from smnp_jax.data.limits import require_cells
from smnp_jax.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = "\t;|, "  # a tie goes to the one least likely to occur inside a cell
_SAMPLE = 200  # lines
_WESTERN = re.compile(r"[\x00-\x7f€£¥°§«»\u00a0\u2013\u2014\u2018-\u201e™®©À-ÿŒœŠšŽž]*")


def decode(raw: bytes, encoding: str | None) -> str:
    """Decode by the given encoding, a byte-order mark, or what the bytes allow."""
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    # Western text has accents here and there. Another alphabet in this code page has whole words.
    western = raw.decode("cp1252", errors="replace")
    if not encoding and _WESTERN.fullmatch(western) and not re.search(r"[À-ÿ]{3}", western):
        return western
    raise InputError(
        f"Line {line} is not {encoding or 'UTF-8'} text. Name the file's encoding, as in "
        "encoding='cp1251' or 'shift_jis', or save it as UTF-8."
    )


def _widths(lines: list[str], delimiter: str) -> list[int]:
    lines = [line.strip(" ") for line in lines] if delimiter == " " else lines
    return [len(row) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]


def _sniff(lines: list[str]) -> str:
    """Return the delimiter that gives the most lines one width. `csv.Sniffer` fails on titles."""

    def merit(delimiter: str) -> tuple[bool, float]:
        widths = Counter(width for width in _widths(lines, delimiter) if width > 1)
        if not widths:
            return False, 0
        width, count = widths.most_common(1)[0]
        # Spaces also pad other delimiters, and split dates and names.
        return delimiter != " " and 2 * count >= len(lines), count * (
            1 + 0.02 * (delimiter != ",")
        ) + width / 1e3

    return max(_DELIMITERS, key=merit)


def with_header(grid: pd.DataFrame) -> pd.DataFrame:
    """Find the header in a grid of cells, below any title, and drop blank rows and columns.

    The index must number the grid's rows as the user sees them.
    """
    filled = grid.notna() & (grid != "")
    grid, filled = (x.loc[filled.any(axis=1), filled.any(axis=0)] for x in (grid, filled))
    if len(grid) < 2:
        raise InputError("It has no rows of data. It needs a header row, with the data below it.")
    counts = filled.iloc[:_SAMPLE].sum(axis=1).to_numpy()
    first = int((counts >= max(0.75 * counts.max(), min(counts.max(), 2))).argmax())
    names = grid.iloc[first].where(filled.iloc[first], "").astype(str).tolist()
    if all(re.fullmatch(r"[-+\d.,]*", name) for name in names):
        raise InputError("Its first row holds numbers. Add a header row that names the columns.")
    table = grid.iloc[first + 1 :]
    table = table[~(table.iloc[:, -1] == names[-1]) | ~(table.iloc[:, 0] == names[0])]
    return table.set_axis([name or f"column {i + 1}" for i, name in enumerate(names)], axis=1)


def read_delimited(
    raw: bytes, encoding: str | None, delimiter: str | None
) -> tuple[pd.DataFrame, str]:
    """Return a table of text, indexed by the file's row numbers, and its delimiter."""
    text = decode(raw, encoding).replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError("It is not a table. Give CSV, Excel, Parquet, Stata or SPSS.")
    text = re.sub(r"\r+\n?", "\n", text)
    if hint := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = delimiter or hint[1], text[hint.end() - 1 :]
    # Comment lines above the table become blank, which keeps the rows' numbers.
    text = re.sub(r"\A(?:\n|#[ #][^\n]*\n)+", lambda top: "\n" * top[0].count("\n"), text)
    lines = [line for line in text[: 2**20].split("\n")[:_SAMPLE] if line.strip()]
    if not lines:
        raise InputError("It is empty. It needs a header row, with the data below it.")
    delimiter = delimiter or _sniff(lines)
    widths = _widths(lines, delimiter)
    require_cells(max(widths) * text.count("\n"))
    grid = pd.read_csv(
        io.StringIO(text),
        sep=r"\s+" if delimiter == " " else delimiter,
        names=range(max(widths) + 1),
        dtype=str,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=delimiter != " ",
        index_col=False,
    )
    grid = grid.fillna("").apply(lambda column: column.str.strip()).set_axis(grid.index + 1)
    table = with_header(grid)
    last = table.columns[-1]
    if last == f"column {table.shape[1]}":
        if (filled := table[last] != "").all() and delimiter in " \t":
            table.columns = ["row", *table.columns[:-1]]  # R leaves its row names without a header
        else:
            raise InputError(
                f"Row {filled.idxmax()} has more cells than the header has names. Quote any cell "
                f"that contains {delimiter!r}, name every column, or set delimiter=."
            )
    return table, delimiter
