"""read_contacts pivots a table that has a row for each pair of groups."""

import pandas as pd
import pytest

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("error::epiframe.DataWarning")

AGES = ["0 to 4", "5 to 9", "10 to 14"]
EXPECTED = pd.DataFrame([[2.5, 1, 0], [0.5, 6, 1.5], [0.25, 2, 3]], AGES, AGES, dtype=float)


def long(headings, row="{i},{j},{n}", matrix=EXPECTED):
    groups = sorted(matrix.index)
    rows = (row.format(i=i, j=j, n=matrix.loc[i, j]) for i in groups for j in groups)
    return "".join(f"{line}\n" for line in filter(None, (headings, *rows)))


PLAIN = long("from,to,n")
COUNTRIES = long("iso3c,age_contactor,age_contactee,mean", "ITA,{i},{j},{n}") + long(
    "", "FRA,{i},{j},{n}", 2 * EXPECTED
)


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, **options):
        path = tmp_path / "contacts.csv"
        path.write_bytes(text.encode())
        return ef.read_contacts(path, **options)

    return write_and_read


LAYOUTS = {
    "plain": PLAIN,
    "one country": COUNTRIES.partition("FRA")[0],
    "contacted first": long("n,age_contactee,age_contactor", "{n},{j},{i}"),
    "participants": long("cnt_age,part_age,contacts", "{j},{i},{n}"),
    "socialmixr": long("contact.age.group,age.group,contacts", "{j},{i},{n}"),
    "contact in both": long("contact_to,contact_from,rate", "{j},{i},{n}"),
    "R's melt": long("Var2,Var1,value", "{j},{i},{n}"),
    "with errors": long("year,from,to,sd,mean,n", "2020,{i},{j},{n}1,{n},{n}2"),
    "only one varies": long("wave,from,to,x", "3,{i},{j},{n}"),
    "German": PLAIN.replace(",", ";").replace(".", ","),
    "title, units and note": long("Contacts, by age\n\nfrom,to,n\n(years),(years),(a day)")
    + "Source: a survey, 2008\n",
    "margins": PLAIN + "All,0 to 4,3.25\n0 to 4,All,3.5\nTotal,,16.75\n",
    "R's write.table": '"from" "to" "n"\n'
    + "".join(f'"{at}" {row}\n' for at, row in enumerate(long("", '"{i}" "{j}" {n}').splitlines())),
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_gives_the_matrix(read, text):
    pd.testing.assert_frame_equal(read(text), EXPECTED)


def test_where_chooses_a_matrix_and_labels_its_order(read):
    pd.testing.assert_frame_equal(read(COUNTRIES, where={"iso3c": "ITA"}), EXPECTED)
    france = read(COUNTRIES, where={"iso3c": "FRA"}, labels=AGES[::-1])
    pd.testing.assert_frame_equal(france, 2 * EXPECTED.iloc[::-1, ::-1])


def test_where_chooses_among_square_tables(read):
    text = "place,age,y,o\nhome,y,1,2\nhome,o,3,4\nwork,y,5,6\nwork,o,7,8\n"
    assert read(text, where={"place": "work"}).loc["o"].to_dict() == {"y": 7, "o": 8}


def test_a_workbook(tmp_path):
    pairs = EXPECTED.rename_axis(index="from", columns="to").stack().reset_index(name="x")
    pairs.to_excel(tmp_path / "contacts.xlsx")
    pd.testing.assert_frame_equal(ef.read_contacts(tmp_path / "contacts.xlsx"), EXPECTED)


@pytest.mark.parametrize(
    "groups",
    [
        ["<5", "5-17", "18+"],
        ["Under 5", "5 to 64", "65 and over"],
        ["[0,5)", "[5,10)", "10+"],
        ["0", "5", "10"],
        ["adult", "child", "senior"],
    ],
)
def test_bands_are_in_the_order_of_their_ages(read, groups):
    matrix = pd.DataFrame(EXPECTED.to_numpy(), groups, groups)
    pd.testing.assert_frame_equal(read(long("from;to;n", "{i};{j};{n}", matrix)), matrix)


def test_headings_that_do_not_say_who_makes_the_contacts_warn(read):
    text = long("x,y,z")
    with pytest.warns(ef.DataWarning, match=r"columns=\['x', 'y', 'z'\].*\['y', 'x', 'z'\]"):
        pd.testing.assert_frame_equal(read(text), EXPECTED)
    pd.testing.assert_frame_equal(read(text, columns=["y", "x", "z"]), EXPECTED.T)
    symmetric = EXPECTED + EXPECTED.T
    pd.testing.assert_frame_equal(read(long("x,y,z", matrix=symmetric)), symmetric)


def test_pairs_of_numbers_are_told_from_a_square_table(read):
    rows = "0,0,1,1\n0,5,2,1\n5,0,3,1\n5,5,4,1\n"
    assert read(f"age,contact_age,mean,sd\n{rows}").to_numpy().tolist() == [[1, 2], [3, 4]]
    assert read(f"0 to 4,5+,other,b\n{rows}").shape == (4, 4)


@pytest.mark.parametrize(
    ("text", "options", "complaint"),
    [
        (COUNTRIES, {}, "repeated, on lines 2, 11.*where={'iso3c': 'ITA'}"),
        (COUNTRIES, {"where": {"iso3c": ["ITA", "FRA"]}}, "repeated"),
        (COUNTRIES, {"where": {"iso3c": "ITL"}}, "Did you mean 'ITA'"),
        (COUNTRIES, {"where": {"iso": "ITA"}}, "Did you mean 'iso3c'"),
        (COUNTRIES, {"where": "ITA"}, "where maps"),
        (PLAIN + "0 to 4,5 to 9,7\n", {}, "repeated, on lines 4, 11. No column"),
        (PLAIN.replace("5 to 9,0 to 4,0.5\n", ""), {}, r"missing: \('5 to 9', '0 to 4'\)\. Add"),
        ("from,to,n\na,b,1\nb,a,2\n", {}, r"missing: \('a', 'a'\), \('b', 'b'\)"),
        (PLAIN.replace(",1.5", ",NA"), {}, r"missing: 'NA' on line 9 \(row '5 to 9'"),
        (PLAIN.replace(",1.5", ",-1.5"), {}, "negative: '-1.5' on line 9"),
        (PLAIN.replace(",2.5", ",2.5?"), {}, r"not numbers: '2.5\?' on line 2"),
        (PLAIN.replace("9,0 to 4", "9,0-4"), {}, r"one of the two columns: '0-4' \(.*line 8"),
        (PLAIN + "0 to 4,,7\n", {}, "line 11 lacks one of its two groups"),
        (long("from,to,home,work", "{i},{j},{n},{n}"), {}, r"columns=\['from', 'to', 'home'\]"),
        (PLAIN, {"columns": "n"}, "columns= names three"),
        (PLAIN, {"labels": ["a", "b", "c"]}, "do not match"),
        ("1,2\n3,4\n", {"where": {"iso3c": "ITA"}}, "no headings for where="),
    ],
)
def test_a_fault_is_named(read, text, options, complaint):
    with pytest.raises(ef.DataError, match=f"^contacts.csv: .*{complaint}"):
        read(text, **options)
