"""Files as people save them."""

import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlwt

import mest
from tests.support import STORED, close

CLEAN = mest.datasets.load("401k").iloc[:30, :6].round(3).assign(name="Zoë")
CLEAN.loc[4, "inc"] = np.nan
CLEAN.attrs = {}
CSV = CLEAN.to_csv(index=False)
HEAD, BODY = CSV.split("\n", 1)


def read(tmp_path, content, name="data.csv", **options):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return mest.read_table(path, **options)


def is_clean(frame):
    pd.testing.assert_frame_equal(frame, CLEAN, check_dtype=False, rtol=1e-12)


FORMS = {
    "plain": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "UTF-16 unmarked": CSV.encode("utf-16-be"),
    "gzip": gzip.compress(CSV.encode()),
    "semicolons and decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "declared separator": "sep=|\n" + CLEAN.to_csv(index=False, sep="|"),
    "aligned with spaces": CLEAN.to_string(index=False),
    "title": "Savings, 1991; by household\n\n" + CSV,
    "padded title": "Savings,,,,,,\nYear,1991,,,,,\n,,,,,,\n" + CSV,
    "empty rows": CSV.replace("\n", "\n\n,,,,,,\n", 5),
    "padded": " " + CSV.replace(",", " ,\u00a0"),
    "trailing separators": CSV.replace("\n", ",\r\n"),
    "decomposed accents": CSV.replace("ë", "e\u0308", 3),
    "a rule under the header": f"{HEAD}\n-,-,-,-,-,-,\n{BODY}",
    "old line ends": CSV.replace("\n", "\r"),
    "repeated header": CSV.replace("Zoë\n", f"Zoë\n{HEAD}\n", 1),
    "unicode minus": CSV.replace("-", "\u2212"),
    **{
        f"missing as {mark}": CLEAN.to_csv(index=False, na_rep=mark)
        for mark in ("NA", ".", "#N/A", "-")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_messy_text_reads_as_clean(tmp_path, form):
    is_clean(read(tmp_path, FORMS[form]))


@pytest.mark.parametrize(
    "content, words",
    [
        (CSV.encode("cp1252"), "Windows-1252"),
        (CSV + "Source: SIPP 1991\n", "Left out.*line 32"),
        (CSV + "99,9,9,9,999,999,Total\n", "Left out"),
    ],
)
def test_what_is_assumed_is_said(tmp_path, content, words):
    with pytest.warns(mest.MestWarning, match=words):
        is_clean(read(tmp_path, content))


def test_other_formats(tmp_path):
    CLEAN.to_parquet(tmp_path / "a.parquet")
    CLEAN.to_stata(
        tmp_path / "a.dta",
        write_index=False,
        version=118,
        value_labels={"p401k": {0: "out", 1: "in"}},
    )
    pyreadstat.write_xport(CLEAN, str(tmp_path / "a.xpt"))
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        CLEAN.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1, na_rep="NA")
        book.sheets["data"]["A1"] = "Savings"
    for path in tmp_path.iterdir():
        is_clean(mest.read_table(path))
    assert mest.read_table(tmp_path / "a.dta").attrs["value_labels"] == {
        "p401k": {0: "out", 1: "in"}
    }


def test_a_workbook_with_two_tables_asks_which(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        CLEAN.iloc[::-1].to_excel(book, sheet_name="old", index=False)
        CLEAN.to_excel(book, sheet_name="new", index=False)
    with pytest.raises(mest.InputError, match="'old', 'new'"):
        mest.read_table(tmp_path / "a.xlsx")
    is_clean(mest.read_table(tmp_path / "a.xlsx", sheet="new"))


@pytest.mark.parametrize(
    "cells, expected",
    [
        (["1,234.5", "$12", "(3.25)"], [1234.5, 12, -3.25]),
        (["1.234,5", "12 €", "1 000"], [1234.5, 12, 1000]),
        (["12.5%", "3 %", "NA"], [0.125, 0.03, np.nan]),
        (["TRUE", "false", "Yes"], [1, 0, 1]),
        (['="7"', "'8", "1.5E+2"], [7, 8, 150]),
        (["9007199254740992", "9007199254740992.0", "1e20"], [2**53, 2**53, 1e20]),
    ],
)
def test_numbers_as_spreadsheets_show_them(tmp_path, cells, expected):
    close(
        read(tmp_path, pd.DataFrame({"k": 1, "v": cells}).to_csv(index=False, sep=";")).v, expected
    )


@pytest.mark.parametrize(
    "cells, words",
    [
        (["1.5", "2.5", "#DIV/0!"], "'#DIV/0!' on line 4"),
        (["1.234", "5.678", "9"], "thousands.*decimal option"),
        (["1.5", "2,5", "3.5"], "'2,5' on line 3.*different decimal"),
        (["01/02/2024", "03/04/2024", "05/05/2024"], "day or its month"),
        (["07", "06", "6"], "'06' on line 3.*other zeros.*left as text"),
        (["042", "250.1", "250.10"], "'250.1' on line 3.*other zeros.*left as text"),
        (["9007199254740993", "9007199254740992.0", "1.0"], "on line 3 has too many digits"),
    ],
)
def test_an_unclear_column_is_left_as_text_and_named(tmp_path, cells, words):
    with pytest.warns(mest.MestWarning, match=f"'v'.*{words}"):
        assert (
            read(
                tmp_path, pd.DataFrame({"k": 1, "v": cells}).to_csv(index=False, sep=";")
            ).v.tolist()
            == cells
        )


def test_whole_numbers_keep_every_digit_and_their_gaps(tmp_path):
    frame = read(tmp_path, "n,gap,id\n0,-5,999999999999999999\n-12,NA,\n7,3,999999999999999998\n")
    expected = {
        "n": [0, -12, 7],
        "gap": [-5.0, np.nan, 3.0],
        "id": pd.array([10**18 - 1, None, 10**18 - 2], "Int64"),
    }
    pd.testing.assert_frame_equal(frame, pd.DataFrame(expected), check_exact=True)


def test_options_settle_what_is_unclear(tmp_path):
    frame = read(
        tmp_path,
        "zip;v;long;when\n01234;1.234;9007199254740993;13.01.2024\n",
        decimal=",",
        text=["zip"],
    )
    assert frame.iloc[0].tolist() == ["01234", 1234, 9007199254740993, pd.Timestamp("2024-01-13")]


@pytest.mark.parametrize(
    "content, name, words",
    [
        ("", "a.csv", "empty"),
        (HEAD, "a.csv", "no rows"),
        (BODY, "a.csv", "header"),
        (CSV.replace("Zoë", "Zoë,1", 1), "a.csv", "Line 2 has more fields"),
        (CSV.replace("Zoë", '"Zoë', 1), "a.csv", "quote"),
        (CSV, "a.dta", "as Stata"),
        (CSV, "a.parquet", "as Parquet"),
    ],
)
def test_a_broken_file_gets_a_message(tmp_path, content, name, words):
    with pytest.raises(mest.InputError, match=words):
        read(tmp_path, content, name)


def test_a_workbook_from_before_2007(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate([list(CLEAN), *CLEAN.to_numpy(object, na_value="NA")]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(tmp_path / "a.xls")
    is_clean(mest.read_table(tmp_path / "a.xls"))


def test_a_sas_data_set(tmp_path):
    """The file was written by ReadStat 1.1.8's command line, from these four made-up rows."""
    content = gzip.decompress((STORED / "visits.sas7bdat.gz").read_bytes())
    frame = read(tmp_path, content, "visits.sas7bdat")
    close(frame.age, [34, 71.5, np.nan, 58])
    assert frame.site[:3].tolist() == ["north", "south", "north"] and frame.site.isna()[3]
    close(frame.until, [21915, 2936547, 22280, np.nan])
