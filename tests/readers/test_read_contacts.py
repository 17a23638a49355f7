"""read_contacts finds a matrix and its labels, or says what is wrong."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from epiframe.errors import DataError
from epiframe.readers.contacts import read_contacts

pytestmark = pytest.mark.filterwarnings("error::epiframe.DataWarning")

DATA = Path(__file__).parents[3] / "shared" / "data"

VALUES = [[7.5, 2.125, 0.0], [1.0, 6.0, 1.5], [0.5, 2.0, 3.0]]
AGES = ["0-17", "18-64", "65+"]
LINES = ["7.5,2.125,0", "1,6,1.5", "0.5,2,3"]


def matrix(header=None, labels=None):
    rows = LINES if labels is None else map(",".join, zip(labels, LINES, strict=True))
    return "".join(f"{line}\n" for line in ([header] if header else []) + list(rows))


BARE = matrix()
FULL = matrix(",0-17,18-64,65+", AGES)


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, labels=None):
        path = tmp_path / "contacts.csv"
        path.write_bytes(text.encode())
        return read_contacts(path, labels)

    return write_and_read


UNLABELLED = {
    "commas": BARE,
    "tabs": BARE.replace(",", "\t"),
    "spaces": BARE.replace(",", "  "),
    "decimal commas": BARE.replace(",", ";").replace(".", ","),
    "title and footer": f"Contacts at home, 2020\n\n{BARE}\nSource: a survey, 2008\n",
    "margins": "".join(f",{line},\n" for line in LINES),
    "pandas": matrix(",0,1,2", "012"),
    "pandas without its index": matrix("0,1,2"),
    "R": matrix('"","V1","V2","V3"', "123"),
}


@pytest.mark.parametrize("text", UNLABELLED.values(), ids=UNLABELLED)
def test_a_matrix_without_labels(read, text):
    table = read(text)
    pd.testing.assert_frame_equal(table, pd.DataFrame(VALUES), check_index_type=True)
    assert isinstance(table.columns, pd.RangeIndex)
    pd.testing.assert_frame_equal(read(text, AGES), pd.DataFrame(VALUES, AGES, AGES))


LABELLED = {
    "both": FULL,
    "named corner": "age" + FULL,
    "no corner": FULL[1:],
    "headings only": matrix("0-17,18-64,65+"),
    "row labels only": matrix(None, AGES),
    "numbered rows": matrix(",0-17,18-64,65+", "123"),
    "labels last": "7.5,2.125,0,0-17\n1,6,1.5,18-64\n0.5,2,3,65+\n",
    "columns in another order": ",65+,0-17,18-64\n0-17,0,7.5,2.125\n18-64,1.5,1,6\n65+,3,0.5,2\n",
    "title, axis name and note": f"Daily contacts\n,Age of contact,,\n{FULL}* made up\n",
    "units": matrix("age,0-17,18-64,65+\n-,a day,a day,a day", AGES),
    "dashes for units": matrix("age,0-17,18-64,65+\ntext,-,-,-", AGES),
    "totals": matrix(",0-17,18-64,65+,Total", AGES).replace("\n", ",9\n").replace("l,9", "l")
    + "Total,9,10,4.5,27\n",
    "margins of a crosstab": matrix(",0-17,18-64,65+,All", AGES)
    .replace("\n", ",9\n")
    .replace("l,9", "l")
    + "All,9,10,4.5,27\n",
    "totals first": ",Total,0-17,18-64,65+\nTotal,27,9,10,4.5\n"
    + matrix(None, [f"{age},9" for age in AGES]),
    "headings as R names them": matrix(",X0.17,X18.64,X65.", AGES),
    "other dashes": matrix(",0–17,18 - 64,65+", AGES),
    "German": FULL.replace(",", ";").replace(".", ","),
}


@pytest.mark.parametrize("text", LABELLED.values(), ids=LABELLED)
def test_a_matrix_with_labels(read, text):
    expected = pd.DataFrame(VALUES, AGES, AGES)
    pd.testing.assert_frame_equal(read(text), expected)
    pd.testing.assert_frame_equal(read(text, AGES[::-1]), expected.iloc[::-1, ::-1])


@pytest.mark.parametrize("last", ["65", "65+"])
def test_labels_in_digits(read, last):
    labels = ["0", "18", last]
    header = ",".join(labels)
    for text in (matrix(f",{header}", labels), matrix(f"age,{header}", labels), matrix(header)):
        pd.testing.assert_frame_equal(read(text), pd.DataFrame(VALUES, labels, labels))


def test_given_labels_keep_their_type_and_tell_headings_from_entries(read):
    table = read("5,10\n1,2\n3,4\n", [10, 5])
    pd.testing.assert_frame_equal(table, pd.DataFrame([[4.0, 3.0], [2.0, 1.0]], [10, 5], [10, 5]))


def test_headings_in_capitals_match_the_rows(read):
    assert list(read(",OLD,YOUNG\nyoung,1,2\nold,3,4\n").loc["young"].items()) == [
        ("young", 2),
        ("old", 1),
    ]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("4\n", [[4]]),
        (",all\nall,4\n", [[4]]),
        ("2,6\n2,4\n", [[2, 6], [2, 4]]),
        ("<18,18+\n2,6\n2,4\n", [[2, 6], [2, 4]]),
        ("a,b\n2,6\n2,4\n", [[2, 6], [2, 4]]),
        ("Contacts, by age\n\n2,6\n2,4\n", [[2, 6], [2, 4]]),
        ("1,250;2,500\n3,125;4,000\n", [[1.25, 2.5], [3.125, 4]]),
        ("1.250;2.500\n3.125;4.000\n", [[1.25, 2.5], [3.125, 4]]),
    ],
)
def test_small_matrices(read, text, values):
    np.testing.assert_array_equal(read(text), values)


@pytest.mark.parametrize(
    ("text", "labels", "complaint"),
    [
        ("1,2\n3,4\n5,6\n", None, "3 rows and 2 columns"),
        ("0,1,2\n3,4,5\n", None, "2 rows and 3 columns"),
        (FULL + "90+,1,2,3\n", None, "4 rows and 3 columns.*'90\\+'"),
        (BARE.replace("1.5", "1.5,9"), None, "Too long: line 2"),
        (BARE.replace(",1.5", ""), None, r"missing: '' on line 2 \(row 2, column 3\)"),
        (BARE.replace("7.5", ""), None, r"missing: '' on line 1 \(row 1, column 1\)"),
        (BARE.replace("7.5", "x"), None, "not numbers: 'x' on line 1"),
        (BARE.replace("0.5,2,3", "NA,NA,NA"), None, "missing: 'NA' on line 3"),
        (FULL.replace("0.5,2,3", ",,"), None, "'65\\+'"),
        (FULL.replace(",6,", ",NA,"), None, "missing: 'NA' on line 3"),
        (FULL.replace(",1.5", ",-1.5"), None, r"negative: '-1.5'.*row '18-64', column '65\+'"),
        (FULL.replace(",1.5", ",inf"), None, "not numbers: 'inf'"),
        (FULL.replace("65+", "70+", 1), None, r"headings: '70\+'.*rows: '65\+'"),
        (FULL.replace("18-64", "0-17"), None, "repeated in the rows: '0-17'"),
        (FULL, ["0-17", "18-64", "old"], r"'65\+'.*labels=: 'old'"),
        (matrix("a,b,c,d,e"), None, "5 headings for 3 columns"),
        (BARE, ["a", "b"], "3 × 3, but labels= has 2"),
        (BARE, ["a", "b", "a"], "repeated in labels=: 'a'"),
        (BARE, "abc", "labels must be a list"),
        ("1.5;2\n3;4,5\n", None, "mixed: '1.5' on line 1.*'4,5' on line 2"),
        (BARE, [["a"], ["b"], ["c"]], "labels must be texts or numbers"),
        ('"1,234",987\n12,500\n', None, "decimals or for thousands in '1,234' on line 1"),
        ("a,b\n", None, "no numbers"),
    ],
)
def test_a_fault_is_named(read, text, labels, complaint):
    with pytest.raises(DataError, match=f"^contacts.csv: .*{complaint}"):
        read(text, labels)


def test_a_workbook_written_by_pandas(tmp_path):
    expected = pd.DataFrame(VALUES, AGES, AGES)
    expected.to_excel(tmp_path / "contacts.xlsx", startrow=2, startcol=1)
    pd.testing.assert_frame_equal(read_contacts(tmp_path / "contacts.xlsx"), expected)


@pytest.mark.skipif(not DATA.is_dir(), reason="the published files are not here")
@pytest.mark.parametrize("layer", ["home", "school", "work", "community"])
def test_published_matrices(layer):
    path = DATA / "uk_contacts" / f"{layer}.csv"
    pd.testing.assert_frame_equal(
        read_contacts(path), pd.DataFrame(np.loadtxt(path, delimiter=",")), check_exact=True
    )
