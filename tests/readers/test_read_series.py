"""read_series gives the clean table for a file as people save it, or says what is wrong."""

import datetime
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from epiframe.errors import DataError
from epiframe.readers.series import read_series

pytestmark = pytest.mark.filterwarnings("error::epiframe.DataWarning")

DATA = Path(__file__).parents[3] / "shared" / "data"
published = pytest.mark.skipif(not DATA.is_dir(), reason="the published files are not here")

CLEAN = "date,cases,rate\n2020-03-12,987,0.5\n2020-03-13,1234,1.25\n2020-03-14,-3,2.0\n"
HEAD, BODY = CLEAN.split("\n", 1)


def dated(*days):
    return pd.DatetimeIndex(np.array(days, dtype="datetime64[us]"), name="date")


EXPECTED = pd.DataFrame(
    {"cases": [987, 1234, -3], "rate": [0.5, 1.25, 2.0]},
    index=dated("2020-03-12", "2020-03-13", "2020-03-14"),
)


def with_dates(*dates, heading="date"):
    return f"{heading};n\n" + "".join(f"{date};{n}\n" for n, date in enumerate(dates))


def with_values(*values, delimiter=";"):
    rows = [("date", "n"), *((f"2020-03-{day:02}", v) for day, v in enumerate(values, start=1))]
    return "".join(delimiter.join(row) + "\n" for row in rows)


def numbered(text, name):
    return "".join(f"{name.format(n)}{line}\n" for n, line in enumerate(text.splitlines(), start=1))


LAYOUTS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " , "),
    "old Mac": CLEAN.replace("\n", "\r"),
    "declared delimiter": "sep=;\r\n" + CLEAN.replace(",", ";"),
    "German": "Datum;cases;rate\n12.03.2020;987;0,5\n13.03.2020;1.234;1,25\n14.03.2020;-3;2\n",
    "American": f'{HEAD}\n3/12/20,987,.5\n3/13/20,"1,234",1.25\n3/14/20,-3,2\n',
    "newest first": "\n".join([HEAD, *reversed(BODY.splitlines())]),
    "title": "Influenza, England, winter, by day\n\n" + CLEAN,
    "title without a gap": "Influenza, by date\n" + CLEAN.replace("date", "onset"),
    "export details": "Source,Ministry\nDate,2020-04-01\nRows,3\n\n" + CLEAN,
    "details that look like a table": "Source,Ministry\nWeeks,10,11\n" + CLEAN,
    "citation": CLEAN + "Data extracted on March 20, 2020\n",
    "date of export": CLEAN + "\n01/04/2020\n",
    "comments": "# made up\n# version 2, 2020\n" + CLEAN,
    "units": f"{HEAD}\n(day),(people),(per 100000)\n{BODY}",
    "HXL tags": f"{HEAD}\n#date,#affected+infected,#indicator +rate\n{BODY}",
    "number of rows": CLEAN + "Rows,3\n",
    "period of the export": "Period,2020-03-12,2020-03-14\nRows,3,3\n\n" + CLEAN,
    "dates written in two ways": CLEAN.replace("2020-03-13", "13/3/2020").replace(
        "2020-03-14", "14/3/2020"
    ),
    "group headings": "Period,Counts,Counts\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n,,\n  \n"),
    "margins": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "trailing delimiters on data": HEAD + "\n" + BODY.replace("\n", ",\n"),
    "unheaded dates": CLEAN.removeprefix("date"),
    "total": CLEAN + "Total,2218,3.75\n",
    "total first": f"{HEAD}\nTotal,2218,3.75\n{BODY}",
    "footer": CLEAN + "\nSource: Ministry, 2020\n1 Provisional\nA\nB\ndate,day of onset,local\n",
    "R's write.table": '# by day, in 2020\n"date" "cases" "rate"\n'
    + numbered(BODY.replace(",", " "), '"{}" '),
    "R's write.table with commas": HEAD + "\n" + numbered(BODY, '"{}",'),
    "R's write.table without quotes": f"{HEAD}\n{numbered(BODY, '{},')}".replace(",", "\t"),
    "R's write.table with decimal commas": '"date" "cases" "rate"\n'
    + numbered(BODY.replace(",", " ").replace(".", ","), '"{}" '),
    "dates as R's row names": '"cases" "rate"\n' + BODY.replace(",", " "),
    "comments between spaces": f'# a "first, 1 2\n{CLEAN.replace(",", " ")}# 3 rows\n',
    "heading on each page": CLEAN.replace("2020-03-14", f"{HEAD}\n2020-03-14"),
    "times of day": CLEAN.replace("-12,", "-12T18:00:00,").replace("-13,", "-13 23:30+01:00,"),
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_gives_the_clean_table(read, text):
    pd.testing.assert_frame_equal(read(text), EXPECTED)


def test_two_rows_of_headings_are_joined_where_one_is_not_enough(read):
    for top, bottom in (("date", ""), ("", "date")):
        table = read(f"{top},Cases,,Deaths,\n{bottom},m,f,m,f\n2020-03-01,1,2,3,4\n")
        assert list(table) == ["Cases m", "Cases f", "Deaths m", "Deaths f"]


def test_headings_may_be_numbers(read):
    assert list(read("date,0,5,10\n2020-03-01,1,2,3\n")) == ["0", "5", "10"]
    assert list(read("Cases, by age\n0,5,date\n1,2,2020-03-01\n")) == ["0", "5"]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("1666-09-02", "1666-09-02"),
        ("2500/1/2", "2500-01-02"),
        ("20200302", "2020-03-02"),
        ("02.03.2020", "2020-03-02"),
        ("22/01/78", "1978-01-22"),
        ("2 Mar 2020", "2020-03-02"),
        ("02-Mar-20", "2020-03-02"),
        ("02MAR2020", "2020-03-02"),
        ("Monday, March 2nd, 2020", "2020-03-02"),
        ("Sept. 2, 2020 6:30 PM", "2020-09-02"),
        ("2. März 2020", "2020-03-02"),
        ("1er août 2020", "2020-08-01"),
        ("2 de marzo de 2020", "2020-03-02"),
        ("2020年3月2日", "2020-03-02"),
        ("March 2020", "2020-03-01"),
        ("2020-03", "2020-03-01"),
        ("2020-W01", "2019-12-30"),
        ("2020W53", "2020-12-28"),
        ("2020-W10-3", "2020-03-04"),
        ("KW 10/2020", "2020-03-02"),
        ("2020-Q2", "2020-04-01"),
        ("Q4 2020", "2020-10-01"),
        ("02MAR2020:18:00:00", "2020-03-02"),
        ("3/13/2020 5:00 p.m.", "2020-03-13"),
        ("2.3.2060", "2060-03-02"),
        ("43892", "2020-03-02"),
        ("2020-03-02T23:59:59.5Z", "2020-03-02"),
    ],
)
def test_date_spellings(read, written, meant):
    pd.testing.assert_index_equal(read(with_dates(written)).index, dated(meant))


@pytest.mark.parametrize(
    ("text", "options", "meant"),
    [
        (with_dates("2020-10", "2020-11", heading="year_week"), {}, ["2020-03-02", "2020-03-09"]),
        (with_dates("202010", heading="week"), {}, ["2020-03-02"]),
        (with_dates("2020-10", "2020-13"), {}, ["2020-03-02", "2020-03-23"]),
        (with_dates("1665", "1666", heading="year"), {}, ["1665-01-01", "1666-01-01"]),
        (with_dates("20200302", "20200303", heading="t"), {}, ["2020-03-02", "2020-03-03"]),
        ("year week n\n2020 1 12\n2020 2 13\n", {}, ["2019-12-30", "2020-01-06"]),
        ("date,n\nNorth\n20200302,1\n20200303,2\n", {}, ["2020-03-02", "2020-03-03"]),
        ("Jahr;KW;n\n2020;53;1\n2021;1;2\n", {}, ["2020-12-28", "2021-01-04"]),
        (with_dates("2020-10", heading="Meldewochen"), {}, ["2020-03-02"]),
        (with_dates("2020-2", heading="quarter"), {}, ["2020-04-01"]),
        ("Jahr;Quartal;n\n2020;3;1\n", {}, ["2020-07-01"]),
        ("year,month,date,n\n2020,3,2,1\n", {}, ["2020-03-02"]),
        ("day,month,year,n\n2,3,2020,1\n", {}, ["2020-03-02"]),
        ("y,m,d,n\n2020,Mar,2,1\n", {"date": ["y", "m", "d"]}, ["2020-03-02"]),
    ],
)
def test_weeks_years_and_dates_in_parts(read, text, options, meant):
    table = read(text, **options)
    pd.testing.assert_index_equal(table.index, dated(*meant))
    assert list(table) == ["n"]


def test_day_and_month_in_doubt_need_dayfirst(read):
    text = with_dates("01/01/2020", "03/04/2020")
    with pytest.raises(DataError, match=r"'03/04/2020' \(line 3.*dayfirst=True"):
        read(text)
    assert read(text, dayfirst=True).index[1] == pd.Timestamp("2020-04-03")
    assert read(text, dayfirst=False).index[1] == pd.Timestamp("2020-03-04")


def test_rows_that_where_leaves_out_still_settle_dates_and_numbers(read):
    text = "date;area;n\n03/04/2020;A;1.234\n13/04/2020;B;1.234.567\n"
    assert read(text, where={"area": "A"})["n"].to_dict() == {pd.Timestamp("2020-04-03"): 1234}


def test_dayfirst_says_that_a_short_year_comes_last(read):
    table = read(with_dates("01/03/20", "01/03/21"), dayfirst=True)
    pd.testing.assert_index_equal(table.index, dated("2020-03-01", "2021-03-01"))


def test_counts_are_not_taken_for_serial_dates(read):
    assert read("onset,data\n2020-03-01,43000\n")["data"].tolist() == [43000]


def test_times_stay_where_a_day_has_several_rows(read):
    table = read(with_dates("2020-03-02 6:00 PM", "2020-03-02 12:15 AM"))
    pd.testing.assert_index_equal(table.index, dated("2020-03-02T00:15", "2020-03-02T18:00"))


def test_regions_that_report_at_different_hours_are_not_one_series(read):
    rows = (f"2020-03-0{day} {end}" for day in "12" for end in ("17:00,A,1", "18:00,B,2"))
    text = "\n".join(["date,area,n", *rows])
    with pytest.raises(DataError, match="repeated: 2020-03-01, 2020-03-02.*'area'"):
        read(text)
    assert read(text, where={"area": ["A", "B"]})["n"].tolist() == [1, 2, 1, 2]


def test_the_hour_that_clocks_repeat_is_two_rows(read):
    table = read(with_dates("2020-10-25T02:30+02:00", "2020-10-25T02:30+01:00"))
    assert list(table.index) == [
        datetime.datetime(2020, 10, 25, hour, 30, tzinfo=datetime.UTC) for hour in (0, 1)
    ]


def test_one_of_several_date_columns_is_chosen_by_name(read):
    text = "onset,report,n\n2020-03-01,2020-03-05,1\n"
    with pytest.raises(DataError, match="'onset', 'report'.*date="):
        read(text)
    table = read(text, date="report")
    assert table["onset"].to_dict() == {pd.Timestamp("2020-03-05"): "2020-03-01"}


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (["1.234.567", "2.021"], [1234567, 2021]),
        (["1,234.5", "2,021"], [1234.5, 2021]),
        (["0.123", "2.021"], [0.123, 2.021]),
        (["1\u202f234,5", "1'000"], [1234.5, 1000]),
        (["1.234E+03"], [1234]),
        (["12,34,567"], [1234567]),
        (["\u22125", "+5", "１２", "1.5e3"], [-5, 5, 12, 1500]),
        (["12,5 %", "0"], [0.125, 0]),
        (["1", "NA", ".", "-", "#N/A", ""], [1, *[np.nan] * 5]),
    ],
)
def test_number_spellings(read, written, meant):
    np.testing.assert_array_equal(read(with_values(*written))["n"], meant)


def test_a_mark_in_doubt_needs_decimal(read):
    text = with_values("987", "1.234")
    with pytest.raises(
        DataError, match=r"line 3, column 'n' has '1.234'.*decimal=',' if it is 1234"
    ):
        read(text)
    assert read(text, decimal=",")["n"].tolist() == [987, 1234]
    assert read(text, decimal=".")["n"].tolist() == [987, 1.234]


def test_a_comma_separated_file_has_decimal_points_unless_it_shows_otherwise(read):
    assert read(with_values("1.234", delimiter=","))["n"].tolist() == [1.234]
    assert read(with_values('"1,234"', '"0,5"', delimiter=","))["n"].tolist() == [1.234, 0.5]


def test_a_bad_cell_is_a_gap_only_when_asked(read):
    text = with_values("<5", "<5", "12")
    with pytest.raises(DataError, match=r"line 2, column 'n' has '<5'.*missing=\['<5'\]"):
        read(text)
    np.testing.assert_array_equal(read(text, missing="<5")["n"], [np.nan, np.nan, 12])


def test_a_code_for_a_gap_is_one_however_it_is_spelt(read):
    table = read(with_values("-999", "-999,0", "2,5"), missing=-999)
    np.testing.assert_array_equal(table["n"], [np.nan, np.nan, 2.5])


def test_a_cross_is_a_gap_among_numbers_and_otherwise_a_label(read):
    table = read("date,area,n,sex,done\n2020-03-01,X,X,X,X\n2020-03-02,X,4,F,\n")
    np.testing.assert_array_equal(table[["area", "n"]], [[np.nan, np.nan], [np.nan, 4]])
    assert table.iloc[0][["sex", "done"]].tolist() == ["X", "X"]
    assert read("date,area,n\n2020-03-01,X,4\n")["area"].tolist() == ["X"]


def test_a_row_without_a_date_is_left_out_only_when_asked(read):
    text = CLEAN + "Date not known,17,\n"
    with pytest.raises(DataError, match=r"missing=\['Date not known'\]"):
        read(text)
    pd.testing.assert_frame_equal(read(text, missing="Date not known"), EXPECTED)


def test_row_names_are_told_from_a_number_that_a_comma_has_split(read):
    assert read('"day","n"\n"1",7,400\n"2",8,123\n', unit="day")["n"].to_dict() == {7: 400, 8: 123}
    with pytest.raises(DataError, match="line 2 has more cells"):
        read("day,n\n1,7,400\n2,8,123\n", unit="day")


def test_series_under_sub_headings_are_chosen_by_section(read):
    text = f"{HEAD}\nNorth\n2020-03-12,1,1\n\nSouth\n{BODY}"
    with pytest.raises(DataError, match="where={'section': 'North'}"):
        read(text)
    pd.testing.assert_frame_equal(read(text, where={"section": "South"}), EXPECTED)


def test_text_stays_text(read):
    table = read(
        'date,country,code,note\n2020-03-01,NA,01001,"late,\nvery"\n2020-03-01,ZA,01002,7\n'
        "2020-03-02,NA,01001,\n2020-03-02,ZA,01002,=1+1\n",
        where={"country": "NA"},
    )
    assert table.iloc[0].tolist() == ["NA", "01001", "late,\nvery"]
    assert pd.isna(table["note"].iloc[1])


REGIONS = (
    "date,region,age,n\n2020-03-02,North,0,1\n2020-03-02,South,0,2\n2020-03-02,North,80+,3\n"
    "2020-03-01,North,0,4\n2020-03-01,South,0,oops\n2020-03-01,North,80+,6\n"
)


def test_where_and_columns_choose_a_series(read):
    table = read(REGIONS, where={"region": "North", "age": 0}, columns=["n", "region"])
    assert table.to_dict("list") == {"n": [4, 1], "region": ["North", "North"]}
    assert read(REGIONS, where={"age": ["80+"]})["n"].tolist() == [6, 3]


@pytest.mark.parametrize(
    ("text", "options", "complaint"),
    [
        (REGIONS, {}, "repeated: 2020-03-01, 2020-03-02.*where={'region': 'North', 'age': '0'}"),
        (REGIONS, {"where": {"region": "Nroth"}}, "Did you mean 'North'"),
        (REGIONS, {"where": {"regoin": "North"}}, "Did you mean 'region'"),
        (REGIONS, {"where": {"region": "South", "age": "80+"}}, "no row has all"),
        (REGIONS + "2020-03-03,north,0,1", {"where": {"region": "North"}}, "'North', 'north'"),
        ("area,date,n\nA,2020-03-01,1\n,2020-03-02,2\n", {"where": {"area": "A"}}, "merged"),
        (CLEAN + "2020-03-14,5,1\n", {}, "2020-03-14 .*lines 4, 5.*No column"),
        (CLEAN, {"columns": "casse"}, "Did you mean 'cases'"),
        (CLEAN, {"date": "dtae"}, "Did you mean 'date'"),
        (CLEAN, {"date": "cases"}, "line 2 has '987', which is not a date"),
        (CLEAN, {"decimal": ","}, "line 2, column 'rate' has '0.5'.*decimal=','"),
        (CLEAN, {"decimal": ";"}, "decimal must be"),
        (CLEAN, {"dayfirst": "yes"}, "dayfirst must be"),
        (CLEAN, {"where": "North"}, "where maps columns"),
        (CLEAN.replace("03-12", "02-30"), {}, "line 2 has '2020-02-30'"),
        (CLEAN.replace("2020-03-12", "unknown"), {}, "line 2 has 'unknown'"),
        (CLEAN.replace("2020-03-13", ""), {}, "line 3 has no date"),
        (CLEAN + "\nnot yet dated,4,1\n", {}, "line 6 has 'not yet dated'"),
        (CLEAN + "March 2020,2218,1", {}, "line 5.* is a whole period"),
        (CLEAN + "43000,2,1", {}, "line 5.* is a serial number"),
        (CLEAN + "2020-0", {}, "line 5"),
        (CLEAN + "2020-03-15,4", {}, "line 5 has 2 cells for 3 headings"),
        (CLEAN.replace("1234", "1,234"), {}, "line 3 has more cells"),
        ("date,n,note\n2020-03-01,9,\n2020-03-02,1,234,\n", {}, "line 3 has more cells"),
        (CLEAN.replace("1234", "12o4"), {}, "line 3, column 'cases' has '12o4'"),
        (CLEAN.replace("1234", "12²"), {}, "line 3, column 'cases'"),
        (CLEAN.replace("1234", "1e999"), {}, "line 3, column 'cases'"),
        (CLEAN.replace("1234", "12%"), {}, "line 3, column 'cases'.*percentage"),
        (CLEAN.replace("987", '"987'), {}, "line 2 opens a quote"),
        ('date,note\n2020-03-01,"\n2020-03-02,"\n', {}, "line 2 opens a quote"),
        (CLEAN.replace("rate", "cases"), {}, "heading 'cases' more than once"),
        (BODY, {}, "no row of headings"),
        (HEAD, {}, "no rows below"),
        ("\n", {}, "empty"),
        ("day,n\n1,5\n2,6\n", {}, "no column of dates.*date="),
        (CLEAN + "Date not known,1987,\n", {}, "line 5 has 'Date not known'"),
        (CLEAN + "Records without a date,17,\n", {}, "line 5 has 'Records without"),
        (CLEAN + "Undated:,17,\n", {}, "line 5 has 'Undated:'"),
        ("date,n\n2020-03-01,1\n*2020-03-02,4\n", {}, "line 3 has '.2020-03-02'"),
        ("date,n\n†1 March 2020,1\n2020-03-02,4\n", {}, "line 2 has '†1 March 2020'"),
        ("date,policy\n2020-03-01,open\nMarch 5,shut\n", {}, "line 3 has 'March 5'"),
        ("kind,date,n\nTotal cases,2020-03-01,1\nTotal cases,,2\n", {}, "line 3 has no date"),
        ("date a b\n2020-03-01 5 6\n2020-03-02   7 \n2020-03-03   8 \n", {}, "line 3 has 2 cells"),
        ("day,data\n1,43000\n2,44000\n", {}, "'data' may hold counts.*date="),
        ("año,semana epidemiológica,n\n2020,30,1\n", {}, "no column of dates"),
        (with_dates("2009/10", "2010/11"), {}, "line 2.*season"),
        (with_dates("2018-19", "2019-20"), {}, "line 2.*season"),
        (with_dates("30/12/68", "13/1/69"), {}, "line 2.*1968 or 2068"),
        (with_dates("2020-W10", "2020-03-03"), {}, "line 2.*whole period"),
        (with_dates("2020-11-03", "2020-12-03", "13/03/2020"), {}, "line 2.*swapped.*line 4"),
        (with_dates("202011", heading="epi_week"), {"date": "epi_week"}, "from Sunday"),
        ("date;n;r\n2020-03-01;9.0;1,5\n2020-03-02;1.234;2\n", {}, "line 3.*uses both marks"),
        (with_values("1.5", "2,5"), {}, "line 2.*line 3"),
        (with_dates("13/01/2020", "01/14/2020"), {}, "line 2.*line 3"),
        (with_dates("13/01/2020"), {"dayfirst": False}, "line 2.*dayfirst=False"),
        (with_dates("20-03-15", "20-03-16", "20-03-17"), {}, "four-digit years"),
        (with_dates("2020-W53", "2021-W53"), {}, "line 3 has '2021-W53'"),
    ],
)
def test_a_fault_is_named(read, text, options, complaint):
    with pytest.raises(DataError, match=f"^series.csv: .*{complaint}") as caught:
        read(text, **options)
    assert not re.search("remov|delet|drop", str(caught.value), re.IGNORECASE)


def test_a_series_of_weeks_by_age(read):
    text = "Datum,Alter,Tote\n2020-W53,00-04,0\n2020-W53,00+,7\n2021-W01,00-04,1\n2021-W01,00+,9\n"
    assert read(text, where={"Alter": "00+"})["Tote"].to_dict() == {
        pd.Timestamp("2020-12-28"): 7,
        pd.Timestamp("2021-01-04"): 9,
    }


def test_a_german_estimate_with_gaps_and_a_glossary(read):
    table = read(
        "Datum;Fälle;R\n05.04.2020;812;.\n06.04.2020;1.507;1,12\n;;\nHinweise;;\n"
        'Datum: "Tag der Meldung";;\nR "Schätzwert (95%)" ;;\n'
    )
    np.testing.assert_array_equal(table, [[812, np.nan], [1507, 1.12]])


@published
@pytest.mark.parametrize(
    ("name", "where", "rows", "first", "column", "total"),
    [
        ("flu_boarding_school_1978", None, 14, "1978-01-22", "in_bed", 1559),
        ("ebola_west_africa_2014", None, 58, "2014-03-22", "Nigeria_Cases", 114),
        ("italy_dpc_2020", None, 312, "2020-02-24", "nuovi_positivi", 2_110_653),
        ("ecdc_spain_france_2020", {"geoId": "ES"}, 173, "2020-01-01", "cases", 246_272),
        ("germany_rki_nowcast_2020", None, 305, "2020-03-02", "Schätzer_Neuerkrankungen", 1803664),
        (
            "germany_rki_deaths_by_age_isoweek_2020",
            {"Altersgruppe": "00+"},
            43,
            "2020-03-09",
            "Todesfaelle",
            34_052,
        ),
    ],
)
def test_published_series(name, where, rows, first, column, total):
    table = read_series(DATA / f"{name}.csv", where=where)
    assert (len(table), table.index[0], table[column].sum()) == (rows, pd.Timestamp(first), total)
    assert table.index.is_monotonic_increasing
    assert table.index.equals(table.index.normalize())


@published
def test_two_published_countries_need_where():
    with pytest.raises(DataError, match="repeated: 2020-01-01.*'geoId'.*where="):
        read_series(DATA / "ecdc_spain_france_2020.csv")
