"""Dates, codes, text and encodings mean the same in every format."""

import bz2
import datetime
import gzip
import tarfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlwt

import mest
from tests.support import ROLES, STORED, close, numpy_iv, trial

WRITERS = {
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
}
HOURS = [5, 30, 100, -2.5]
MOMENTS = [datetime.datetime(1959, 12, 31, 23, 0, 1), datetime.datetime(9999, 12, 31)]


def formatted(tmp_path, suffix, counts, display):
    """A column of counts, and a missing one, as mest reads them under a display format."""
    path = tmp_path / f"a.{suffix}"
    frame = pd.DataFrame({"V": [*counts, np.nan], "K": 1.0})
    WRITERS[suffix](frame, str(path), variable_format={"V": display})
    column = mest.read_table(path)["V"]
    assert pd.isna(column.iloc[-1])
    return column.iloc[:-1]


def workbook(tmp_path, rows, display=None, suffix="xlsx", epoch=None):
    path = tmp_path / f"a.{suffix}"
    if suffix == "xls":
        sheet = (book := xlwt.Workbook()).add_sheet("data")
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                sheet.write(i, j, cell, xlwt.easyxf(num_format_str=None if j else display))
    else:
        book = openpyxl.Workbook()
        book.epoch = epoch or book.epoch
        for row in rows:
            book.active.append(row)
        for cell in book.active["A"][1:] if display else ():
            cell.number_format = display
    book.save(path)
    return path


@pytest.mark.parametrize(
    "display",
    "%td %tdnn/dd/CCYY %tdMonth_dd,_CCYY %d %dD_m_Y %-td %-d %tc %tcCCYY-NN-DD_HH:MM".split(),
)
def test_statas_dates_are_those_of_pandas(tmp_path, display):
    counts = [-86_400e3, 1.9e12] if "tc" in display else [-53, 727]
    found = formatted(tmp_path, "dta", counts, display)
    plain = display.replace("%-", "%").replace("%d", "%td")[:3]
    frame = pd.DataFrame({"V": np.array(counts, float)})
    pyreadstat.write_dta(frame, str(tmp_path / "b.dta"), variable_format={"V": plain})
    assert found.tolist() == pd.read_stata(tmp_path / "b.dta")["V"].tolist()


def test_statas_years_and_periods_keep_their_numbers(tmp_path):
    assert formatted(tmp_path, "dta", [1999, 2010], "%ty").tolist() == [1999, 2010]
    for display in "%tw", "%tm", "%-tmCCYY!mnn", "%tq", "%th":
        with pytest.warns(mest.MestWarning, match="since 1960"):
            assert formatted(tmp_path, "dta", [-53, 727], display).tolist() == [-53, 727]


def test_statas_leap_seconds(tmp_path):
    """There were none before July 1972, 22 by 2000, and 27 from 2017 on."""
    dates = pd.to_datetime(["1972-06-30", "1972-07-01", "2000-01-01", "2017-01-01"])
    seconds = (dates - pd.Timestamp("1960")).total_seconds() + np.array([0, 1, 22, 27])
    assert formatted(tmp_path, "dta", 1000 * seconds, "%tC").tolist() == dates.tolist()


@pytest.mark.parametrize(
    "suffix, display",
    [("xpt", name) for name in "DATETIME20. DTDATE9. DTMONYY7. E8601DZ25. B8601DN8. TOD8.".split()]
    + [("sav", name) for name in "DATETIME20 ADATE10 QYR8 MOYR8 WKYR10 YMDHMS19".split()]
    + [("por", "DATETIME20")],
)
def test_dates_counted_in_seconds(tmp_path, suffix, display):
    origin = datetime.datetime(1960, 1, 1) if suffix == "xpt" else datetime.datetime(1582, 10, 14)
    counts = [(moment - origin).total_seconds() for moment in MOMENTS]
    assert formatted(tmp_path, suffix, counts, display).tolist() == MOMENTS


@pytest.mark.parametrize(
    "display",
    "DATE9. MONYY7. YYQ6. WORDDATE18. JULIAN7. YEAR4. YYMMN6. NLDATE20. EURDFDD10.".split(),
)
def test_sas_dates_counted_in_days(tmp_path, display):
    found = formatted(tmp_path, "xpt", [-1, 21915], display)
    assert found.tolist() == [pd.Timestamp("1959-12-31"), pd.Timestamp("2020-01-01")]


@pytest.mark.parametrize(
    "suffix, display",
    [("sav", name) for name in ("DTIME11", "TIME8", "TIME11.2", "MTIME8")]
    + [("xpt", name) for name in ("TIME9.", "HHMM6.", "HOUR4.", "MMSS8.", "TOD8.", "E8601TM8.")]
    + [("dta", "%tcHH:MM"), ("dta", "%tcHH:MM:SS.sss"), ("por", "TIME8")],
)
def test_durations_do_not_wrap(tmp_path, suffix, display):
    counts = np.multiply(HOURS, 3600e3 if suffix == "dta" else 3600)
    close(formatted(tmp_path, suffix, counts, display).dt.total_seconds() / 3600, HOURS)


@pytest.mark.parametrize(
    "suffix, display, counts",
    [("dta", "%tbnyse", [1, 2]), ("dta", "%td", [1, 1.9e12]), ("xpt", "MYDATE9.", [1, 2])],
)
def test_counts_that_cannot_be_dated_stay_numbers_with_a_warning(tmp_path, suffix, display, counts):
    with pytest.warns(mest.MestWarning, match="'V' has the format.*stored numbers"):
        assert formatted(tmp_path, suffix, counts, display).tolist() == counts


@pytest.mark.parametrize(
    "suffix, display",
    [("dta", "%9.0g"), ("sav", "WKDAY3"), ("sav", "MONTH3"), ("xpt", "DOLLAR8.2")],
)
def test_other_formats_show_numbers(tmp_path, suffix, display):
    assert formatted(tmp_path, suffix, [1, 7], display).tolist() == [1, 7]


@pytest.mark.parametrize("display", ["[h]:mm:ss", "h:mm", "mm:ss", "[mm]:ss", "d h:mm"])
@pytest.mark.parametrize("suffix", ["xlsx", "xls"])
@pytest.mark.parametrize("hours", [[5, 30, 100, 24], [30, 2000.5]])
def test_a_workbooks_durations(tmp_path, suffix, display, hours):
    path = workbook(tmp_path, [["stay", "id"], *([h / 24, 1] for h in hours)], display, suffix)
    close(mest.read_table(path).stay.dt.total_seconds() / 3600, hours)


def test_a_workbook_that_counts_from_1904(tmp_path):
    rows, epoch = [["stay", "id"], [1.25, 1], [0.5, 2]], datetime.datetime(1904, 1, 1)
    frame = mest.read_table(workbook(tmp_path, rows, "h:mm", epoch=epoch))
    close(frame.stay.dt.total_seconds() / 3600, [30, 12])


def test_a_workbooks_dates_in_a_built_in_chinese_format(tmp_path):
    book = openpyxl.load_workbook(workbook(tmp_path, [["day", "id"], [43831, 1]], "mm-dd-yy"))
    book.active["A2"]._style.numFmtId = 31
    book.save(tmp_path / "b.xlsx")
    assert mest.read_table(tmp_path / "b.xlsx").day.tolist() == [pd.Timestamp("2020-01-01")]


@pytest.mark.parametrize("usual", [datetime.date(2020, 1, 1), datetime.timedelta(hours=30)])
def test_a_word_among_dates_or_durations_is_named(tmp_path, usual):
    with pytest.warns(mest.MestWarning, match="'pending' on line 4 is not a (date|time)"):
        mest.read_table(workbook(tmp_path, [["v", "id"], [usual, 1], [usual, 2], ["pending", 3]]))


def test_dates_with_a_clock_as_a_spreadsheet_exports_them(tmp_path):
    cells = ["1/31/2024 22:05", "2/1/2024 1:30:15 PM", "12/31/9999"]
    pd.DataFrame({"seen": cells, "id": 1}).to_csv(path := tmp_path / "a.csv", index=False)
    expected = [(2024, 1, 31, 22, 5), (2024, 2, 1, 13, 30, 15), (9999, 12, 31)]
    assert mest.read_table(path).seen.tolist() == [datetime.datetime(*one) for one in expected]
    path.write_text("seen,id\n1/31/2024,1\n2024-02-01,2\n")
    with pytest.warns(mest.MestWarning, match="'seen'.*several forms"):
        mest.read_table(path)


def test_durations_in_text_of_mixed_forms(tmp_path):
    cells = [str(datetime.timedelta(hours=hours)) for hours in HOURS] + ["-1:30", "2 days"]
    pd.DataFrame({"stay": cells, "id": 1}).to_csv(tmp_path / "a.csv", index=False)
    close(mest.read_table(tmp_path / "a.csv").stay.dt.total_seconds() / 3600, [*HOURS, -1.5, 48])


@pytest.mark.parametrize(
    "rows",
    [
        [["4.689", 1], ["3.698", 2]],
        [["4.689", 1.5], ["3.698", 2.25]],
        [["4,689", 1.5], ["3,698", 2.25]],
        [["4.689", 1], [12.5, 2]],
    ],
)
@pytest.mark.parametrize("suffix", ["xlsx", "xls"])
def test_true_numbers_show_nothing_of_the_marks_in_a_workbooks_text(tmp_path, suffix, rows):
    path = workbook(tmp_path, [["cost", "k"], *rows], suffix=suffix)
    with pytest.warns(mest.MestWarning, match="'cost', '4.689' on line 2 may have a decimal mark"):
        assert mest.read_table(path).cost[0] == rows[0][0]
    frame = mest.read_table(path, decimal="," if "." in rows[0][0] else ".")
    assert frame.cost.tolist() == [4689, 12.5 if rows[1][0] == 12.5 else 3698]
    assert frame.k.tolist() == [row[1] for row in rows]


def test_a_workbooks_true_numbers_are_exact(tmp_path):
    numbers = [4.689, -3.698, 1e-7, 250.125, 1.5e-300]
    path = workbook(tmp_path, [["v", "code"], *([x, x] for x in numbers)])
    frame = mest.read_table(path, text="code")
    assert frame.v.tolist() == numbers and frame.code.tolist() == list(map(str, numbers))


@pytest.mark.parametrize("content", ["cost\tk\n4.689\t1\n3.698\t2\n", "cost\n4.689\n3.698\n"])
def test_a_point_that_nothing_shows_to_be_decimal_is_said(tmp_path, content):
    (path := tmp_path / "a.txt").write_text(content)
    with pytest.warns(mest.MestWarning, match="'4.689' on line 2.*thousands"):
        assert mest.read_table(path).cost.tolist() == [4.689, 3.698]
    assert mest.read_table(path, decimal=",").cost.tolist() == [4689, 3698]


def saved(tmp_path, frame, suffix):
    path = tmp_path / f"a.{suffix}"
    if suffix in WRITERS:
        WRITERS[suffix](frame, str(path))
    else:
        getattr(frame, "to_excel" if suffix == "xlsx" else f"to_{suffix}")(path, index=False)
    return path


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "dta", "sav", "xpt", "parquet"])
@pytest.mark.parametrize(
    "twin",
    ["Main\u00a0Clinic", "Main  Clinic", "Main Cli\u00adnic", "Main\u202fclinic", "MAIN CLINIC"],
)
def test_a_label_spelt_in_two_ways_is_named(tmp_path, suffix, twin):
    frame = pd.DataFrame({"site": ["Main Clinic", twin, "Annex"], "y": [1.0, 2, 3]})
    with pytest.warns(mest.MestWarning, match="'site'.*(line 3|row 2) differs from another label"):
        assert mest.read_table(saved(tmp_path, frame, suffix)).site.tolist() == frame.site.tolist()


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "dta", "sav", "xpt"])
def test_padding_accents_and_missing_text(tmp_path, suffix):
    frame = pd.DataFrame({"who": [" Zoë", "Zoe\u0308\u00a0", "", ".", "NA"], "code": 250.0})
    found = mest.read_table(saved(tmp_path, frame, suffix), text="code")
    assert found.who.fillna("?").tolist() == ["Zoë", "Zoë", "?", "?", "?"]
    assert found.code.map(lambda code: code.removesuffix(".0")).tolist() == ["250"] * 5


@pytest.mark.parametrize("of", ["Int8", "Int16", "Int32"])
@pytest.mark.parametrize("cells", [[10, None, -30], [None, None]])
def test_statas_integers_with_gaps_are_floats(tmp_path, of, cells):
    pd.DataFrame({"aid": pd.array(cells, of)}).to_stata(tmp_path / "a.dta", write_index=False)
    found = mest.read_table(tmp_path / "a.dta").aid
    pd.testing.assert_series_equal(found, pd.Series(cells, dtype=float, name="aid"))


@pytest.mark.parametrize("suffix", ["dta", "sav"])
@pytest.mark.parametrize(
    "name, n, labels",
    [
        ("y", 400, {998: "don't know", 999: "refused"}),
        ("y", 3000, {999: "refused"}),
        ("income", 3000, {997: "none", 998: "don't know", 999: "refused"}),
    ],
)
def test_one_labelled_code_among_quantities_warns(tmp_path, suffix, name, n, labels):
    frame = trial(n)[["y", "d", "z", "income"]].reset_index(drop=True)
    frame.loc[n - 40 :, name] = 999
    WRITERS[suffix](frame, str(tmp_path / f"a.{suffix}"), variable_value_labels={name: labels})
    data = mest.read_table(tmp_path / f"a.{suffix}")
    with pytest.warns(mest.MestWarning, match=f"'{name}' has value labels.*999 is 'refused'"):
        mest.iv.tsls(data, **ROLES, covariates=["income"])
    result = mest.iv.tsls(data[data[name] != 999], **ROLES, covariates=["income"])
    close([result.estimate, result.se], numpy_iv(frame[:-40], frame.income[:-40]), 1e-8)


def with_bytes(tmp_path, kind, word):
    """A file with `word` as a cell and, if the format has them, as a value label."""
    mark = "#" * len(word)
    frame, labels = pd.DataFrame({"town": [mark, "b"], "size": [1, 2]}), {"size": {1: mark}}
    path = tmp_path / f"a.{kind[:3]}"
    if kind == "xpt":
        pyreadstat.write_xport(frame, str(path))
    elif kind == "sav":
        pyreadstat.write_sav(frame, str(path), variable_value_labels=labels)
    else:
        long = {"convert_strl": ["town"]} if "strL" in kind else {}
        frame.to_stata(path, version=int(kind[4:7]), write_index=False, value_labels=labels, **long)
    path.write_bytes(path.read_bytes().replace(mark.encode(), word))
    return path


def check_word(frame, word):
    assert frame.town.tolist() == [word, "b"] and frame["size"].tolist() == [1, 2]
    assert frame.attrs["value_labels"] in ({}, {"size": {1: word}})


@pytest.mark.parametrize("kind", ["dta 114", "dta 117", "dta 117 strL", "dta 118", "sav", "xpt"])
def test_text_that_is_not_unicode(tmp_path, kind):
    with pytest.warns(mest.MestWarning, match="Windows-1252.*encoding option"):
        check_word(mest.read_table(with_bytes(tmp_path, kind, b"5 \x80 caf\xe9")), "5 € café")
    with pytest.warns(mest.MestWarning, match="Windows-1252"):
        check_word(mest.read_table(with_bytes(tmp_path, kind, b"ab\x81\x8f")), r"ab\x81\x8f")
    for word, encoding in ("ירושלים", "cp862"), ("Zürich", "latin-1"), ("東京都", "shift_jis"):
        path = with_bytes(tmp_path, kind, word.encode(encoding))
        check_word(mest.read_table(path, encoding=encoding), word)
    for encoding, words in ("utf-8", "is not utf-8"), ("klingon", "unknown encoding"):
        with pytest.raises(mest.InputError, match=words):
            mest.read_table(path, encoding=encoding)


@pytest.mark.parametrize("kind", ["dta 114", "dta 117", "dta 117 strL"])
def test_utf8_in_a_stata_file_from_before_unicode(tmp_path, kind):
    with pytest.warns(mest.MestWarning, match="its text is UTF-8"):
        check_word(mest.read_table(with_bytes(tmp_path, kind, "Łódź".encode())), "Łódź")


def test_an_odd_byte_in_a_description_leaves_the_text_unicode(tmp_path):
    path = tmp_path / "a.xpt"
    pyreadstat.write_xport(pd.DataFrame({"town": ["Zürich"] * 20}), str(path), column_labels=["#g"])
    path.write_bytes(path.read_bytes().replace(b"#g", b"\xb5g"))
    with pytest.warns(mest.MestWarning, match="descriptions are not UTF-8"):
        assert mest.read_table(path).town[0] == "Zürich"


def test_the_encoding_that_a_sas_data_set_declares(tmp_path):
    content = bytearray(gzip.decompress((STORED / "visits.sas7bdat.gz").read_bytes()))
    content[70] = 61  # SAS's number for Windows-1251
    (path := tmp_path / "visits").write_bytes(content.replace(b"north", "север".encode("cp1251")))
    assert mest.read_table(path).site[:3].tolist() == ["север", "south", "север"]


@pytest.mark.parametrize(
    "content, sep",
    [
        ('"assign" "age"\n"1" 1 73\n"2" 0 65\n"5" 0 NA\n', " "),
        ('"site" "age"\n"Ann B" "a, b" 73.5\n"Cy" "c, d" 65\n', " "),
        ('"site" "arm"\n"r1" "north" "new"\n"r2" "south" "old"\n', " "),
        ("site\tarm\nr1\tnorth\tnew\nr2\tsouth\told\n", "\t"),
        ('"age"\n"1" 73\n"2" 65\n', " "),
        ("site\tage\nr1\tnorth\t73\nr2\tsouth\t\n", "\t"),
        ('"assign","age"\n"1",1,73\n"2",0,65\n', ","),
        ("assign,age\n1,1,73.5\n2,0,65\n", ","),
    ],
)
def test_rs_row_names_are_the_index(tmp_path, content, sep):
    (path := tmp_path / "a.txt").write_text(content)
    pd.testing.assert_frame_equal(mest.read_table(path), pd.read_csv(path, sep=sep))


def test_rs_comments_and_escaped_quotes(tmp_path):
    (path := tmp_path / "a.txt").write_text(
        '# made in R\n"size" "n"\n"1" "5\\" tall" 3\n"2" "s" 4\n'
    )
    assert mest.read_table(path).to_dict("list") == {"size": ['5" tall', "s"], "n": [3, 4]}


def test_what_only_looks_like_row_names(tmp_path):
    (path := tmp_path / "a.csv").write_text("id,dose\n1,2,5\n2,3,75\n")
    with pytest.raises(mest.InputError, match="decimal comma"):
        mest.read_table(path)
    for content in "Doses\nid,dose\n1,5\n2,7\n", "id,dose\n1,5,\n2,7,\n":
        path.write_text(content)
        assert mest.read_table(path).to_dict("list") == {"id": [1, 2], "dose": [5, 7]}


@pytest.mark.parametrize("packing", ["bzip2 1", "bzip2 6", "zstd", "tar", "tar gz"])
def test_compressed_files(tmp_path, packing):
    content, path = b"BZh1,y\n1,2\n3,4\n", tmp_path / "packed"
    if packing.startswith("tar"):
        (tmp_path / "a.csv").write_bytes(content)
        with tarfile.open(path, f"w:{packing[4:]}") as archive:
            archive.add(tmp_path / "a.csv", "folder/a.csv")
    elif packing == "zstd":
        path.write_bytes(pa.compress(content, "zstd", asbytes=True))
    else:
        path.write_bytes(bz2.compress(content, int(packing[-1])))
    assert mest.read_table(path).to_dict("list") == {"BZh1": [1, 3], "y": [2, 4]}


@pytest.mark.parametrize("cell", [["a"], [1.0, 2.0], {"a": 1}], ids=str)
@pytest.mark.parametrize("route", ["pandas", "arrow types", "polars", "scan"])
def test_a_column_of_lists_or_records_is_refused_only_if_it_is_used(tmp_path, route, cell):
    frame = trial().reset_index(drop=True)
    frame["codes"] = [cell] * len(frame)
    frame.to_parquet(path := tmp_path / "a.parquet")
    data = {
        "pandas": frame,
        "arrow types": pd.read_parquet(path, dtype_backend="pyarrow"),
        "polars": pl.read_parquet(path),
        "scan": mest.scan(path),
    }[route]
    uses = [{"covariates": terms} for terms in (["codes"], "C(codes)")]
    for use in uses + [{role: "codes"} for role in ("cluster", "absorb", "weights", "outcome")]:
        with pytest.raises(mest.InputError, match="'codes' holds lists or records"):
            mest.iv.tsls(data, **ROLES | use)
    result = mest.iv.tsls(data, **ROLES)
    close([result.estimate, result.se], numpy_iv(frame), 1e-8)
