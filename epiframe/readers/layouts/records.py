"""Tells the rows of a series from its titles, totals and notes, without losing any."""

import itertools
import re
from collections.abc import Container

from epiframe.errors import DataError
from epiframe.readers.cells import Cell, Row, Table, cells_at, show
from epiframe.readers.dates.column import ADVICE_ON_NUMBERS, NUMBERS, DateColumn
from epiframe.readers.dates.weeks import ADVICE_ON_WEEK_53
from epiframe.readers.numbers import is_meant_as_number, is_missing, is_number
from epiframe.readers.tables.headers import Header, is_tags
from epiframe.readers.tables.row_names import SPLIT_NUMBER
from epiframe.readers.timestamps import resembles_date
from epiframe.readers.words import describes_file, is_note, is_total, mentions_month

_YEAR = re.compile(r"(19|20)\d\d\.?")


def find_records(dates: DateColumn, known: Container[Cell], is_line_list: bool) -> list[Row]:
    """Return the rows that hold data, with those whose date is wrong, to be complained of."""
    header = dates.header
    for row in header.above:
        is_case = is_line_list and row.line + 1 == header.row.line and not _is_prose(row)
        if dates.is_time(dates.cell(row)) and (is_case or any(map(is_number, _beside(row, dates)))):
            raise DataError(
                f"line {row.line} looks like data, but is above the headings on line "
                f"{header.row.line}. Give each table a file of its own, with its headings on top."
            )
    rows = [row for row in header.below if row.cells != header.row.cells]
    while len(rows) > 1 and _is_signature(rows[-1], rows[-2], dates):
        rows.pop()
    is_dated = [cell in known for cell in dates.cells(rows)]
    dated = list(itertools.compress(rows, is_dated))
    undated = (row for row, has_date in zip(rows, is_dated, strict=True) if not has_date)
    # A case needs no number, and so a row without one may still be data.
    doubtful = filter(_is_prose, undated) if is_line_list else undated
    remarks = _Remarks(dates, dated)
    skipped = {row.line for row in doubtful if remarks.include(row)}
    records = [row for row in rows if row.line not in skipped]
    if not records:
        raise DataError(
            f"column {show(dates.name)} has no dates below line {header.row.line}. "
            + _advice(dates.cell(rows[0]) if rows else "", dates)
        )
    return records


def _is_prose(row: Row) -> bool:
    label = str(row.filled[0])
    is_sentence = len(row.filled) == 1 and len(label.split()) > 2
    return is_sentence or is_total(label) or is_note(label) or label[0] in "([" or is_tags(row)


def _beside(row: Row, dates: DateColumn) -> list[Cell]:
    return [cell for place, cell in enumerate(row.cells) if place not in dates.places]


def _is_signature(row: Row, before: Row, dates: DateColumn) -> bool:
    """Tell whether a last row, set apart, only says when the file was made."""
    others = [cell for cell in _beside(row, dates) if cell != ""]
    is_labelled = others == row.filled[:1] and is_note(others[0])
    is_bare = len(row.cells) == 1 < len(before.cells) and dates.is_time(row.cells[0])
    return row.line > before.line + 1 and (is_labelled or is_bare)


class _Remarks:
    """Tells totals, notes and lines of units from records whose date is wrong or absent."""

    def __init__(self, dates: DateColumn, dated: list[Row]) -> None:
        self._dates, self._dated = dates, dated
        self._span = range(dated[0].line, dated[-1].line) if dated else range(0)
        self._labels: dict[int, set[Cell]] = {}

    def include(self, row: Row) -> bool:
        """Tell whether a row without a date can be left out."""
        written, label = self._dates.cell(row), row.filled[0]
        if is_total(written) or str(label).startswith("# "):
            return True
        if _is_spoilt_date(written, row):
            return False
        if is_total(label) and not self._labels_a_series(row):
            return True
        is_among_data = row.line in self._span
        if any(map(is_meant_as_number, _beside(row, self._dates))):
            figures = list(filter(is_meant_as_number, row.cells))
            is_apart = not self._span.start - 1 <= row.line <= self._span.stop + 1
            return not is_among_data and is_footnote(row, figures, is_apart)
        return not is_among_data or is_note(label) or row.filled == [row.cells[0]]

    def _labels_a_series(self, row: Row) -> bool:
        """Tell whether a row's label, such as "Total cases", is on rows with dates too."""
        place = row.cells.index(row.filled[0])
        if place not in self._labels:
            self._labels[place] = set(cells_at(self._dated, place))
        return row.filled[0] in self._labels[place]


def _is_spoilt_date(written: Cell, row: Row) -> bool:
    # Alone on its line, "March 2020" or "* 23 March" titles a section or begins a note.
    is_alone = len(row.filled) == 1 and not str(written)[:1].isdigit()
    return not is_alone and resembles_date(written)


def is_footnote(row: Row, figures: list[Cell], is_apart: bool) -> bool:
    """Tell "Source: RKI, 2020" and "Rows, 12" from "Date not known, 12", which counts people."""
    label = row.filled[0]
    if len(figures) != 1:
        return False
    if not _YEAR.fullmatch(str(figures[0])):
        return describes_file(label)
    is_sentence = len(str(label).split()) > 2
    return is_note(label) or (is_sentence and (is_apart or mentions_month(label)))


def wrong_date(row: Row, dates: DateColumn) -> str:
    """Word the complaint about a record whose date cannot be read."""
    cell = dates.cell(row)
    kind = "number" if dates.unit == NUMBERS else "week" if dates.unit == "week" else "date"
    fault = "has no date" if cell == "" else f"has {show(cell)}, which is not a {kind},"
    culprit = next(filter(is_missing, dates.parts(row)), cell)
    return f"line {row.line} {fault} in column {show(dates.name)}. {_advice(culprit, dates)}"


def _advice(cell: Cell, dates: DateColumn) -> str:
    if is_missing(cell) or not any(map(str.isdigit, str(cell))):
        return (
            "Write its date, or name another column with date=. If the date is not known, pass "
            f"missing=[{show(cell)}] to read the rows that have one."
        )
    if dates.unit == NUMBERS:
        return "Correct it, or leave out unit= and origin= if the column holds dates."
    if dates.unit == "period":
        return "Give the year and the period a column each, and pass its days, as unit=14."
    if dates.unit == "week" and str(cell).endswith("53"):
        return f"That year has 52 weeks, both ISO and MMWR. {ADVICE_ON_WEEK_53}"
    advice = "Write it as 2020-03-23 or 2020-W13, or name another column with date=."
    return f"{advice} {ADVICE_ON_NUMBERS}" if is_number(cell) else advice


def check_widths(rows: list[Row], header: Header, table: Table) -> None:
    """Complain of a row whose cells cannot be matched with the headings."""
    width = max(header.names) + 1
    for row in rows:
        if len(row.cells) > width and _overflows(row, header, table):
            raise DataError(
                f"line {row.line} has more cells than there are headings on line "
                f"{header.row.line}. Add a heading, or quote the cell that holds a delimiter."
            )
    short = [row for row in rows if len(row.cells) < width]
    # Workbooks, and some programs, leave out the empty cells at the end of every row. Between
    # spaces, though, the empty cell could be any.
    if short and table.delimiter and (table.delimiter == " " or _is_cut(short, rows, width)):
        raise DataError(
            f"line {short[0].line} has {len(short[0].cells)} cells for {width} headings. Add the "
            "missing cells, as NA if need be, begin the line with '# ' if it is a note, or fetch "
            "the file again if it was cut off."
        )


def _overflows(row: Row, header: Header, table: Table) -> bool:
    if any(cell != "" for cell in row.cells[max(header.names) + 1 :]):
        return True
    # An unquoted 1,234 may have pushed nothing but an empty cell over the edge.
    usual = min(len(other.cells) for other in header.below[:3])
    is_odd = len(row.cells) > max(len(header.row.cells), usual)
    joined = ",".join(map(str, row.cells))
    return table.delimiter == "," and is_odd and SPLIT_NUMBER.search(joined) is not None


def _is_cut(short: list[Row], rows: list[Row], width: int) -> bool:
    """Tell whether a lone short row lacks a number that every other row has."""
    others = itertools.filterfalse(short.__contains__, rows)
    return len(short) == 1 < len(rows) and all(is_number(row.at(width - 1)) for row in others)
