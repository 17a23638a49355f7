"""What both readers share: encodings, workbooks, limits, and only DataError for any content."""

import contextlib
import datetime
import gzip
import io
import tracemalloc
import zipfile

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epiframe.errors import DataError
from epiframe.readers.cells import MAX_BYTES
from epiframe.readers.contacts import read_contacts
from epiframe.readers.series import read_series

SHEET = "xl/worksheets/sheet1.xml"
ROWS = [
    ["date", "n", "rate"],
    [datetime.datetime(2020, 3, 1, 18), 5, 1.234],
    [datetime.date(2020, 3, 2), "6", 2.345],
]


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "data"

    def write(data):
        path.write_bytes(data)
        return path

    return write


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def edited(data, edit):
    with (
        zipfile.ZipFile(io.BytesIO(data)) as source,
        zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as target,
    ):
        for name in source.namelist():
            target.writestr(name, edit(source.read(name)) if name == SHEET else source.read(name))
    return stream.getvalue()


BOOK = workbook(data=ROWS)


@pytest.mark.parametrize(
    ("encoding", "heading"),
    [
        *((name, "Fälle 例") for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("cp1252", "Todesfälle – Größe (€)"),
        ("cp1252", "Décès à l’hôpital"),
        ("cp1252", "Nº São Tomé Åland Curaçao"),
        ("cp1252", "Forlì µg/m³ °C"),
        ("cp1250", "Počet případů"),
        ("cp1250", "Łódź Śląskie"),
        ("cp1251", "Число случаев"),
        ("cp1254", "Ölüm sayısı İstanbul"),
    ],
)
def test_encodings(save, encoding, heading):
    series = read_series(save(f"date;{heading}\r\n2020-03-01;1\r\n".encode(encoding)))
    contacts = read_contacts(save(f"{heading};b\r\n1;2\r\n3;4\r\n".encode(encoding)))
    assert series.columns[0] == contacts.columns[0] == heading


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("gbk", "确诊病例"),
        ("cp932", "東京都"),
        ("cp932", "陀入表ケコオゴ"),
        ("cp850", "Fälle"),
        ("cp1253", "Κρούσματα Αττικής"),
        ("cp1250", "Győr"),
    ],
)
def test_an_unclear_code_page_needs_encoding(save, encoding, text):
    path = save(f"date,place\n2020-03-01,{text}\n".encode(encoding))
    with pytest.raises(DataError, match="line 2 .*encoding="):
        read_series(path)
    assert read_series(path, encoding=encoding)["place"].tolist() == [text]


def test_a_stray_byte_does_not_garble_the_rest(save):
    with pytest.raises(DataError, match="line 2 is not UTF-8"):
        read_series(save("date,Fälle\n".encode() + b"2020-03-01,\xe4\n"))


def test_accents_match_however_they_are_stored(save):
    path = save("date,area\n2020-03-01,Ko\u0308ln\n2020-03-02,Köln\n".encode())
    assert len(read_series(path, where={"area": "Köln"})) == 2


def test_a_workbook_equals_its_csv(save):
    expected = read_series(save(b"date,n,rate\n2020-03-01,5,1.234\n2020-03-02,6,2.345\n"))
    titled = workbook(cover=[["Read me"]], data=[["Cases"], [], *ROWS, ["Total", "=SUM(B4:B5)"]])
    wrong_size = edited(BOOK, lambda xml: xml.replace(b"A1:C3", b"A1:B2"))
    for data in (BOOK, titled, wrong_size):
        pd.testing.assert_frame_equal(read_series(save(data)), expected)
    # A number that a workbook stores has no decimal mark to misread.
    pd.testing.assert_frame_equal(read_series(save(BOOK), decimal=","), expected)


def test_several_tables_need_sheet(save):
    path = save(workbook(north=ROWS, south=[*ROWS, ["2020-03-03", 7, 1]]))
    with pytest.raises(DataError, match="'north', 'south'.*sheet="):
        read_series(path)
    with pytest.raises(DataError, match="Did you mean 'south'"):
        read_series(path, sheet="soth")
    assert read_series(path, sheet="south")["n"].tolist() == [5, 6, 7]


def test_a_formula_gives_its_saved_value_and_is_no_gap_without_one(save):
    data = workbook(data=[*ROWS, ["2020-03-03", "=B2+B3", 1]])
    with pytest.raises(DataError, match="line 4, column 'n'.*FORMULA"):
        read_series(save(data))
    saved = edited(data, lambda xml: xml.replace(b"</f><v />", b"</f><v>11</v>"))
    assert read_series(save(saved))["n"].tolist() == [5, 6, 11]


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", method) as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, method)
    return stream.getvalue()


CSV = "date;Fälle\n2020-03-01;5\n2020-03-02;6\n".encode("cp1252")
PACKERS = {
    "gzip": lambda data: gzip.compress(data, mtime=0),
    "zip": lambda data: zipped({"data.csv": data}),
    "Mac zip": lambda data: zipped({"a/": b"", "a/data.csv": data, "__MACOSX/a/._data.csv": b"x"}),
}


@pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)
def test_a_compressed_file_equals_its_content(save, pack):
    for reader, data in ((read_series, CSV), (read_series, BOOK), (read_contacts, b"1,2\n3,4\n")):
        pd.testing.assert_frame_equal(reader(save(pack(data))), reader(save(data)))


@pytest.mark.parametrize("kind", ["gzip", "zip"])
def test_unpacking_stops_at_the_size_limit(save, kind):
    path = save(PACKERS[kind](bytes(4 * MAX_BYTES)))
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match="50 MB unpacked"):
            read_series(path)
        assert tracemalloc.get_traced_memory()[1] < 3 * MAX_BYTES
    finally:
        tracemalloc.stop()


def with_row(xml):
    return edited(BOOK, lambda old: old.replace(b"</sheetData>", xml + b"</sheetData>"))


REFUSED = {
    "zip bomb": (lambda: edited(BOOK, lambda xml: xml + b" " * MAX_BYTES), "50 MB unpacked"),
    "far row": (lambda: with_row(b'<row r="999999999"><c><v>1</v></c></row>'), "rows"),
    "far columns": (lambda: with_row(b'<row><c r="XFD9"><v>1</v></c></row>' * 400), "cells"),
    "entities": (lambda: edited(BOOK, b'<!DOCTYPE a [<!ENTITY b "c">]>'.__add__), "entities"),
    "cut workbook": (lambda: BOOK[:-100], "not an xlsx"),
    "cut gzip": (lambda: gzip.compress(CSV)[:-9], "cut off"),
    "two files": (lambda: zipped({"a.csv": CSV, "b.csv": CSV}), "one file.*'a.csv', 'b.csv'"),
    "packed twice": (lambda: gzip.compress(gzip.compress(CSV)), "inside an archive"),
    "unbounded zip": (lambda: zipped({"a.csv": CSV}, zipfile.ZIP_BZIP2), "unusual compression"),
    "xz": (lambda: b"\xfd7zXZ\0", "not gzip or zip"),
    "tar": (lambda: gzip.compress(bytes(257) + b"ustar\0"), "tar archive"),
    "ods": (lambda: zipped({"mimetype": b"", "content.xml": b""}), "OpenDocument"),
    "JSON": (lambda: b'[{"date": "2020-03-01", "n": 1}]', "JSON"),
    "many rows": (lambda: b"1\n" * 2_000_000, "rows"),
    "many cells": (lambda: b"," * 6_000_000, "cells"),
    "ragged": (lambda: b"1," * 10_000 + b"\n1" * 10_000, "cells"),
    "long cell": (lambda: b"date,n\n2020-03-01," + b"9" * 40_000, "line 2 .*longer"),
    "huge cell": (lambda: b"date,n\n2020-03-01," + b"9" * 4_000_000, "line 2 .*longer"),
    "old workbook": (lambda: b"\xd0\xcf\x11\xe0\xa1\xb1", "xls"),
    "web page": (lambda: b"<!DOCTYPE html><html>Not found", "web page"),
    "binary": (lambda: bytes(range(256)), "not a text file"),
}


@pytest.mark.parametrize(("make", "complaint"), REFUSED.values(), ids=REFUSED)
def test_what_is_no_table_or_too_large_is_refused(save, make, complaint):
    path = save(make())
    for reader in (read_series, read_contacts):
        with pytest.raises(DataError, match=complaint):
            reader(path)


def test_a_file_past_the_size_limit_is_refused(tmp_path):
    with (tmp_path / "large.csv").open("wb") as stream:
        stream.truncate(MAX_BYTES + 1)
    with pytest.raises(DataError, match="50 MB"):
        read_series(tmp_path / "large.csv")


def test_wrong_paths_and_options(save, tmp_path):
    with pytest.raises(FileNotFoundError):
        read_series(tmp_path / "absent.csv")
    with pytest.raises(DataError, match="Download"):
        read_series("https://example.invalid/cases.csv")
    with pytest.raises(DataError, match="folder"):
        read_series(tmp_path)
    with pytest.raises(DataError, match="encoding='klingon'"):
        read_series(save(b"a"), encoding="klingon")
    with pytest.raises(DataError, match="no sheets"):
        read_series(save(b"a"), sheet="a")


CELLS = st.sampled_from(
    [
        *("", "", "0", "1", "2", "-1", "1.234", "1,5", "1e999", "5%", "NA", "<5", "²", "٣", "5+"),
        *("date", "year", "week", "month", "day", "a", "b", "Total", "Source: x", '"', "\0"),
        *("2020-03-01", "2020-03-02", "1/2/20", "13/2/2020", "2020-W53", "2020", "0001-01-01"),
        *("2020-03-01 10:00", "0001-01-01T00:00+14:00", "9999-12-31T23:59-12:00", "2020-13"),
    ]
) | st.text(max_size=4)
TABLES = st.builds(
    lambda head, rows, delimiter: "\n".join(map(delimiter.join, head + rows)).encode(),
    st.sampled_from(
        [
            [],
            [["date", "a"]],
            [["", "a", "b"]],
            [["year", "week", "a"]],
            [["from", "to", "a"]],
            [["a", "1/13/20", "1/14/20"]],
        ]
    ),
    st.lists(st.lists(CELLS, max_size=4), max_size=5),
    st.sampled_from(",;\t"),
)


def spliced(data, at, patch):
    at %= len(data)
    return data[:at] + patch + data[at + len(patch) :]


PATCHES = st.tuples(st.integers(0, 10_000), st.binary(min_size=1, max_size=3))
BOOKS = PATCHES.map(lambda patch: spliced(BOOK, *patch)) | PATCHES.map(
    lambda patch: edited(BOOK, lambda xml: spliced(xml, *patch))
)
ARCHIVES = st.builds(
    lambda pack, patch: spliced(pack(CSV), *patch), st.sampled_from([*PACKERS.values()]), PATCHES
)


SERIES_OPTIONS = (
    {},
    {"where": {"a": 1}},
    {"weeks": "mmwr"},
    {"count": True},
    {"date": "a", "unit": "year"},
    {"date": "a", "unit": 14, "count": True},
    {"date": "a", "origin": "1970-01-01"},
    {"date": ["year", "week"], "unit": 7},
)


@pytest.mark.filterwarnings("ignore::epiframe.DataWarning")
@pytest.mark.parametrize(
    ("contents", "count"),
    [(TABLES, 400), (st.binary(), 100), (BOOKS, 40), (ARCHIVES, 150)],
    ids=["tables", "bytes", "workbooks", "archives"],
)
def test_any_content_gives_a_sound_table_or_a_data_error(save, contents, count):
    @settings(max_examples=count, derandomize=True, deadline=None, database=None)
    @given(contents)
    def check(data):
        path = save(data)
        for options in SERIES_OPTIONS:
            with contextlib.suppress(DataError):
                index = read_series(path, **options).index
                assert len(index) and index.is_unique and index.is_monotonic_increasing
        for options in ({}, {"labels": ["a", "b"]}, {"where": {"a": 1}}):
            with contextlib.suppress(DataError):
                table = read_contacts(path, **options)
                assert table.index.equals(table.columns)
                assert (table.to_numpy() >= 0).all()

    check()
