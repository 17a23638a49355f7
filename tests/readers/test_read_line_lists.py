"""read_series counts the cases of a line list, and loses none without saying so."""

import pandas as pd
import pytest

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("error::epiframe.DataWarning")

DATED = "id,onset,sex\n1,2020-03-01,F\n2,2020-03-01,M\n3,2020-03-03,F\n"
CASES = DATED + "4,NA,M\n"
DAYS = pd.DatetimeIndex(["2020-03-01", "2020-03-02", "2020-03-03"], name="date").as_unit("us")
EXPECTED = pd.DataFrame({"cases": [2, 0, 1]}, index=DAYS)

LAYOUTS = {
    "clean": DATED,
    "dates alone": "onset\n2020-03-03\n2020-03-01\n2020-03-01\n\nSource: a study\n",
    "times alone": "onset\n2020-03-01 00:10\n2020-03-01 23:50\n2020-03-03 12:00\n",
    "named months alone": "onset\n1 Mar 2020\n1 Mar 2020\n3 Mar 2020\n",
    "local clocks": "id,onset\na,2020-03-01T23:30-05:00\nb,2020-03-01T00:10+01:00\n"
    "c,2020-03-03T00:10Z\n",
    "title and notes": f"Cases, by onset\n\n{DATED}Total,3,\nMade up for a test\n",
    "messy columns": "onset,age,ct value,note\n2020-03-01,<1,31,\n2020-03-01,3,n/d,a\n"
    "2020-03-03,4o,2.5,\n",
    "R": '"onset" "sex"\n"1" 2020-03-01 "F"\n"2" 2020-03-01 "M"\n"4" 2020-03-03 "F"\n',
    "parts": "year,month,day\n2020,3,1\n2020,3,1\n2020,3,3\n",
    "serial numbers": "id,date\na,43891.2\nb,43891.9\nc,43893\n",
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_gives_the_same_counts(read, text):
    pd.testing.assert_frame_equal(read(text, count=True), EXPECTED)


def test_a_workbook(tmp_path):
    onsets = pd.to_datetime(["2020-03-01 09:00", "2020-03-01 17:00", "2020-03-03 00:00"])
    pd.DataFrame({"onset": onsets, "report": DAYS}).to_excel(tmp_path / "cases.xlsx", index=False)
    counts = ef.read_series(tmp_path / "cases.xlsx", date="onset", count=True)
    pd.testing.assert_frame_equal(counts, EXPECTED)


@pytest.mark.parametrize("text", [CASES, DATED, "onset\n2020-03-01\n2020-03-02\n"])
def test_a_line_list_is_answered_with_count(read, text):
    with pytest.raises(ef.DataError, match="count=True") as caught:
        read(text)
    assert "where=" not in str(caught.value)


def test_regions_are_not_taken_for_cases(read):
    with pytest.raises(ef.DataError, match="where=") as caught:
        read("id,date,area,cases\n1,2020-03-01,A,1\n2,2020-03-01,B,5\n")
    assert "count=" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "gap"),
    [
        (CASES, "NA"),
        (DATED + "d,,\n", ""),
        (DATED.replace("sex\n", "sex\nd,-,F\n"), "-"),
        ("id,year,month,day\na,2020,3,1\nb,2020,3,1\nc,2020,3,3\nd,2020,3,NA\n", "NA"),
    ],
)
def test_an_undated_case_warns_until_its_gap_is_named(read, text, gap):
    with pytest.warns(ef.DataWarning, match=rf"1 of 4 cases has no date.*missing=\['{gap}'\]"):
        pd.testing.assert_frame_equal(read(text, count=True), EXPECTED)
    pd.testing.assert_frame_equal(read(text, count=True, missing=gap), EXPECTED)


def test_where_chooses_the_cases(read):
    assert read(CASES, count=True, where={"sex": "F"})["cases"].tolist() == [1, 0, 1]


def test_rows_that_hold_counts_warn(read):
    text = "date,area,cases\n2020-03-01,A,5\n2020-03-01,B,2\n"
    with pytest.warns(ef.DataWarning, match=r"'cases' seems to hold counts.*columns=\[\]"):
        read(text, count=True)
    assert read(text, count=True, columns=[])["cases"].tolist() == [2]


@pytest.mark.parametrize(
    ("times", "options", "periods"),
    [
        ("2020-03-01 2020-03-07 2020-03-15", {"weeks": "mmwr"}, "2020-03-01 2020-03-08 2020-03-15"),
        ("2020-03-02 2020-03-08 2020-03-22", {"weeks": "iso"}, "2020-03-02 2020-03-09 2020-03-16"),
        ("2020-W52 2020-W52 2021-W01", {}, "2020-12-21 2020-12-28 2021-01-04"),
        ("2020-01 2020-01 2020-03", {}, "2020-01-01 2020-02-01 2020-03-01"),
        ("2020-Q1 2020-Q1 2020-Q3", {}, "2020-01-01 2020-04-01 2020-07-01"),
        ("0 0.5 2", {"unit": 7, "origin": "2020-03-01"}, "2020-03-01 2020-03-08 2020-03-15"),
        ("1.2 1.9 3", {"unit": "day"}, "1 2 3"),
        ("1 1 3", {"unit": "week"}, "7 14 21"),
        ("1 23 49", {"unit": 1 / 24}, "0 1 2"),
    ],
)
def test_cases_are_counted_in_the_periods_that_date_them(read, times, options, periods):
    rows = "".join(f"p{n},{time}\n" for n, time in enumerate(times.split()))
    counts = read(f"id,onset\n{rows}", date="onset", count=True, **options)["cases"]
    assert counts.tolist() == [2, 0, 1]
    assert counts.index.astype(str).tolist() == periods.split()


def test_biweeks_begin_again_each_year(read):
    text = "year,biweek\n1944,25\n1945,2\n"
    counts = read(text, date=["year", "biweek"], unit=14, count=True)["cases"]
    assert counts.index.strftime("%m-%d").tolist() == ["12-02", "12-16", "01-01", "01-15"]


@pytest.mark.parametrize(
    ("text", "options", "complaint"),
    [
        (DATED + "4,2020-02-30,M\n", {}, "line 5 has '2020-02-30'"),
        (DATED + "d,unknown,M\n", {}, r"line 5 has 'unknown'.*missing=\['unknown'\]"),
        (DATED.replace("sex\n", "sex\nd,unknown,M\n"), {}, "line 2 has 'unknown'"),
        (CASES, {"where": {"id": 4}}, "no row that is chosen has a date"),
        (DATED, {"columns": "sex"}, "with where=, not columns="),
        (DATED, {"count": "sex"}, "count must be"),
        ("id,day\na,0\nb,90000000\n", {"unit": "day"}, "span more than"),
    ],
)
def test_a_fault_is_named(read, text, options, complaint):
    with pytest.raises(ef.DataError, match=f"^series.csv: .*{complaint}"):
        read(text, **{"count": True} | options)
