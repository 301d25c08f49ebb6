import gzip

import numpy as np
import pandas as pd
import polars as pl
import pytest

from smnp_jax import ChoiceData
from tests.helpers import assert_same_data, long_table, read_long, refused, wide_table

TABLE = wide_table(30, ("Café", "NA", "None"))
CLEAN = ChoiceData.from_wide(TABLE)


def csv(table=TABLE, **options):
    return table.to_csv(index=False, **options)


SAVED = {
    "plain": csv().encode(),
    "tabs, gzipped": gzip.compress(csv(sep="\t").encode()),
    "spaces": csv(sep=" ").encode(),
    "R's row names": TABLE.to_csv(sep=" ", index_label=False).encode(),
    "byte-order mark": csv().encode("utf-8-sig"),
    "UTF-16": csv(sep="\t").encode("utf-16"),
    "Windows": csv(lineterminator="\r\n").encode("cp1252"),
    "decimal commas": csv(sep=";", decimal=",").encode(),
    "title and blank rows": ("Sales, spring\n\n" + csv().replace("\n", "\n,,\n", 3)).encode(),
    "stray spaces": csv().replace(",", " , ").encode(),
    "letter case": csv(TABLE.assign(choice=TABLE["choice"].str.upper()))
    .replace("choice", "Choice")
    .encode(),
    "currency": csv(TABLE.assign(income=[f"${x:,.2f}" for x in TABLE["income"]])).encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_text_as_people_save_it(tmp_path, form):
    (path := tmp_path / "sales").write_bytes(SAVED[form])
    assert_same_data(
        ChoiceData.from_wide(path, varying={x: x + ".{alt}" for x in ("price", "feat")}), CLEAN
    )


@pytest.mark.parametrize(
    ("suffix", "method"), [("xlsx", "to_excel"), ("parquet", "to_parquet"), ("dta", "to_stata")]
)
def test_binary_formats(tmp_path, suffix, method):
    getattr(long_table(TABLE), method)(path := tmp_path / f"sales.{suffix}")
    assert_same_data(read_long(path), CLEAN)


def test_polars_frames():
    assert_same_data(ChoiceData.from_wide(pl.from_pandas(TABLE)), CLEAN)
    assert_same_data(ChoiceData.from_wide(pl.from_pandas(TABLE).lazy()), CLEAN)


def test_an_ambiguous_number_names_the_option_that_settles_it(tmp_path):
    (path := tmp_path / "sales.csv").write_text("choice;p.a;p.b\na;1,250;2,500\nb;3,125;1,000\n")
    with refused("'1,250'", "decimal="):
        ChoiceData.from_wide(path)
    assert ChoiceData.from_wide(path, decimal=",").varying["p"][0, 0] == 1.25
    assert ChoiceData.from_wide(path, decimal=".").varying["p"][0, 0] == 1250


def test_an_unknown_code_page_names_the_option(tmp_path):
    (path := tmp_path / "sales.csv").write_bytes("choice,x\nмолоко,1\nхлеб,2\n".encode("cp1251"))
    with refused("Line 2", "encoding="):
        ChoiceData.from_wide(path)
    assert ChoiceData.from_wide(path, encoding="cp1251").base == "хлеб"


def test_several_sheets_need_a_name(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "sales.xlsx") as writer:
        TABLE[:9].to_excel(writer, sheet_name="old")
        TABLE.to_excel(writer, sheet_name="new", startrow=2)
    with refused("'old', 'new'", "sheet="):
        ChoiceData.from_wide(path)
    assert_same_data(ChoiceData.from_wide(path, sheet="new"), CLEAN)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        (b"choice,x\n", "no rows"),
        (b"choice,x,x\na,1,2\n", "More than one column"),
        (b"choice,x,y,z\na,1,2,3\nb,1,5,2,3\n", "Row 3"),
        (gzip.compress(csv().encode())[:99], "whole"),
        (np.arange(99).tobytes(), "Cannot read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_file_is_refused(tmp_path, content, words):
    (path := tmp_path / "sales.csv").write_bytes(content)
    with refused(words):
        ChoiceData.from_wide(path)
