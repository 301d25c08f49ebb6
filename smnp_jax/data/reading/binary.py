"""Spreadsheets, Parquet, and the files of statistics packages."""

import io
import warnings
import zipfile

import pandas as pd

from smnp_jax.data import labels
from smnp_jax.data.labels import ByLabel
from smnp_jax.data.limits import MOST_SHEET_CELLS, require_cells
from smnp_jax.data.reading.delimited import with_header
from smnp_jax.errors import InputError, listing
from smnp_jax.files import require_expansion

ValueLabels = dict[str, ByLabel[str]]  # by column, each stored value's label
_FROM_R = 'In R, save the table with write.csv(x, "table.csv").'
_FOREIGN = {
    (b"RDX", b"RDA2", b"RDA3"): f"It is an RData file. {_FROM_R}",
    (b"X\n\x00\x00",): f"It is an RDS file. {_FROM_R}",
    (
        bytes(12) + b"\xc2\xea\x81",
        b"HEADER RECORD*",
    ): "It is a SAS file. Export it with proc export.",
    (b"ARROW1", b"FEA1"): "It is a Feather file. Read it with pandas.read_feather, and pass that.",
    (b"\x89HDF", b"CDF\x01", b"CDF\x02"): "It is an HDF5 or netCDF file. Export the table as CSV.",
    (b"MATLAB",): "It is a MATLAB file. Save the table with writetable.",
    (b"SQLite format",): "It is an SQLite database. Read it with pandas.read_sql, and pass that.",
    (b"\x80\x04\x95", b"\x80\x05\x95"): "It is a pickle, which can run code. Save it as Parquet.",
    (b"%PDF",): "It is a PDF. Export the table as CSV from the program that made it.",
    (
        b"7z\xbc\xaf",
        b"Rar!",
        b"\x28\xb5\x2f\xfd",
    ): "It is a 7z, RAR or zstd archive. Unpack it first.",
}


def refuse_foreign(raw: bytes) -> None:
    for magics, message in _FOREIGN.items():
        if raw.startswith(magics):
            raise InputError(message)


def _workbook(raw: bytes) -> dict[str, pd.DataFrame]:
    """Count the cells while reading. pandas would first fill the gap to a stray, distant one."""
    import openpyxl  # slow to import

    members = zipfile.ZipFile(io.BytesIO(raw)).namelist()
    if "content.xml" in members:
        raise InputError("It is an OpenDocument file. Save it as .xlsx or CSV.")
    if "[Content_Types].xml" not in members:
        raise InputError(f"It is an archive of {listing(members)}. Unpack it, and give one table.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles, which do not matter here
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        sheets, before = {}, 0
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            rows, width, visited = {}, 0, 0
            for number, row in enumerate(sheet.iter_rows(values_only=True)):
                visited += len(row) + 1
                if row.count(None) < len(row):
                    rows[number] = row
                    width = max(width, len(row))
                require_cells(before + max(width * len(rows), visited), MOST_SHEET_CELLS)
            before += max(width * len(rows), visited)
            cells = [[*row, *[None] * (width - len(row))] for row in rows.values()]
            sheets[sheet.title] = pd.DataFrame(cells, list(rows), dtype=object)
    return sheets


def read_excel(raw: bytes, sheet: str | int | None) -> pd.DataFrame:
    if raw.startswith(b"PK"):
        sheets = _workbook(raw)
    else:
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


def read_parquet(raw: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    about = parquet.read_metadata(io.BytesIO(raw))
    groups = [about.row_group(index) for index in range(about.num_row_groups)]
    values = sum(x.column(j).num_values for x in groups for j in range(x.num_columns))
    require_cells(max(about.num_rows * about.num_columns, values))
    size = sum(group.total_byte_size for group in groups)
    require_expansion(size, len(raw), "It unpacks to", "Read it with pandas, and pass the frame.")
    return pd.read_parquet(io.BytesIO(raw))


def read_stata(raw: bytes) -> tuple[pd.DataFrame, ValueLabels]:
    with pd.read_stata(io.BytesIO(raw), iterator=True, convert_categoricals=False) as reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to learn which set of labels a column uses.
        names = zip(frame.columns, getattr(reader, "_lbllist", frame.columns), strict=True)
    return frame, {column: sets[name] for column, name in names if name in sets}


def read_spss(raw: bytes) -> tuple[pd.DataFrame, ValueLabels]:
    """Values that the file declares missing are read as missing."""
    import pyreadstat

    about = pyreadstat.read_sav(io.BytesIO(raw), metadataonly=True)[1]
    require_cells((about.number_rows or 0) * (about.number_columns or 0))
    frame, about = pyreadstat.read_sav(io.BytesIO(raw))
    return frame, dict(about.variable_value_labels)
