"""Tells the rows of a series from its titles, totals and notes, without losing any."""

import itertools
import re
from collections.abc import Container

from epiframe.errors import DataError
from epiframe.readers.cells import Cell, Row, Table, show
from epiframe.readers.date_column import DateColumn
from epiframe.readers.headers import Header
from epiframe.readers.numbers import is_meant_as_number, is_number
from epiframe.readers.words import is_note, is_total

_BROKEN_DATE = re.compile(r"\d[\d./-]{3}\S*( [\d:]+)?|\d\d?\W+\w+\W+\d+|\w+\W+\d\d?\W+\d{4}")
_YEAR = re.compile(r"(19|20)\d\d\.?")
_SPLIT_NUMBER = re.compile(r"(^|,)-?[1-9]\d{0,2},\d{3}(,|$)")


def find_records(header: Header, dates: DateColumn, known: Container[Cell]) -> list[Row]:
    """Return the rows that hold data, with those whose date is wrong, to be complained of."""
    for row in header.above:
        if dates.stamp(dates.cell(row)) and any(map(is_number, _beside(row, dates))):
            raise DataError(
                f"line {row.line} looks like data, but is above the headings on line "
                f"{header.row.line}. Keep one table in the file, with its headings on top."
            )
    rows = [row for row in header.below if row.cells != header.row.cells]
    while len(rows) > 1 and _is_signature(rows[-1], rows[-2], dates):
        rows.pop()
    is_dated = [cell in known for cell in dates.cells(rows)]
    dated = list(itertools.compress(rows, is_dated))
    span = range(dated[0].line, dated[-1].line) if dated else range(0)
    records = [
        row
        for row, has_date in zip(rows, is_dated, strict=True)
        if has_date or not _is_remark(row, dates, row.line in span)
    ]
    if not records:
        raise DataError(
            f"column {show(dates.name)} has no dates below line {header.row.line}. Name the "
            "column of dates with date=."
        )
    return records


def _beside(row: Row, dates: DateColumn) -> list[Cell]:
    return [cell for place, cell in enumerate(row.cells) if place not in dates.places]


def _is_signature(row: Row, before: Row, dates: DateColumn) -> bool:
    """Tell whether a last row, set apart, only says when the file was made."""
    others = [cell for cell in _beside(row, dates) if cell != ""]
    is_labelled = others == row.filled[:1] and is_note(others[0])
    is_bare = len(row.cells) == 1 < len(before.cells) and dates.stamp(row.cells[0]) is not None
    return row.line > before.line + 1 and (is_labelled or is_bare)


def _is_remark(row: Row, dates: DateColumn, is_among_data: bool) -> bool:
    """Tell whether a row without a date is a total, a note or a line of units."""
    written = str(dates.cell(row))
    if _BROKEN_DATE.fullmatch(written):
        return False
    label = row.filled[0]
    if is_total(label) or is_total(written) or str(label).startswith("# "):
        return True
    if any(map(is_meant_as_number, _beside(row, dates))):
        # "Source: RKI, 2020" is a note. "Date not yet known,12,3" counts people.
        figures = [str(cell) for cell in row.cells if is_meant_as_number(cell)]
        is_citation = len(str(label).split()) > 2 and _YEAR.fullmatch(figures[0]) is not None
        return not is_among_data and len(figures) == 1 and (is_note(label) or is_citation)
    return not is_among_data or is_note(label) or row.filled == [row.cells[0]]


def check_dates(rows: list[Row], dates: DateColumn, known: Container[Cell]) -> None:
    """Complain of the first row that has values and no date."""
    for row, cell in zip(rows, dates.cells(rows), strict=True):
        if cell not in known:
            fault = "has no date" if cell == "" else f"has {show(cell)}, which is not a date,"
            raise DataError(
                f"line {row.line} {fault} in column {show(dates.name)}. Write it as 2020-03-23 "
                "or 2020-W13, remove the line, or name another column with date=."
            )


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
    # Workbooks, and some programs, leave out the empty cells at the end of every row.
    if table.delimiter and short and _is_cut(short, rows, width):
        raise DataError(
            f"line {short[0].line} has {len(short[0].cells)} cells for {width} headings. Add the "
            "missing cells, empty if need be, or fetch the file again if it was cut off."
        )


def _overflows(row: Row, header: Header, table: Table) -> bool:
    if any(cell != "" for cell in row.cells[max(header.names) + 1 :]):
        return True
    # An unquoted 1,234 may have pushed nothing but an empty cell over the edge.
    usual = min(len(other.cells) for other in header.below[:3])
    is_odd = len(row.cells) > max(len(header.row.cells), usual)
    joined = ",".join(map(str, row.cells))
    return table.delimiter == "," and is_odd and _SPLIT_NUMBER.search(joined) is not None


def _is_cut(short: list[Row], rows: list[Row], width: int) -> bool:
    """Tell whether a lone short row lacks a number that every other row has."""
    others = itertools.filterfalse(short.__contains__, rows)
    return len(short) == 1 < len(rows) and all(is_number(row.at(width - 1)) for row in others)
