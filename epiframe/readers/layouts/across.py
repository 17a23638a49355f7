"""Reads a table that has a column for each date, and turns each of its rows into a column."""

import collections

import pandas as pd

from epiframe.errors import DataError, listing, unknown
from epiframe.readers.cells import Cell, Row, Table, cells_at, one_line, shorten, show
from epiframe.readers.dates.index import read_dates
from epiframe.readers.dates.row import DateRow
from epiframe.readers.dates.weeks import system_stated
from epiframe.readers.layouts.records import check_widths, is_footnote
from epiframe.readers.numbers import is_meant_as_number, is_missing, is_number
from epiframe.readers.request import Request
from epiframe.readers.tables.selection import select
from epiframe.readers.tables.subheadings import tell_apart
from epiframe.readers.tables.values import NumberReader, Variable, settle_crosses
from epiframe.readers.words import is_note, units_mentioned


def read_across(table: Table, dates: DateRow, request: Request) -> pd.DataFrame:
    """Read the rows that `where` and `columns` choose, with the dates in the order of the file."""
    header = dates.header
    if request.date:
        raise DataError(f"the dates run across line {header.row.line}. Leave out date=.")
    index = _index(dates, request)
    records = _records(dates)
    check_widths(records, header, table)
    chosen = _choose(records, dates, request)

    def variable(row: Row) -> Variable:
        cells = [row.at(place) for place in dates.places]
        return Variable(cells, lambda at: header.locate(row, dates.places[at]), request.missing)

    variables = {row.line: variable(row) for row in records}
    settle_crosses(variables.values())
    reader = NumberReader(variables.values(), table.delimiter, request.decimal)
    data = {n: reader.read(variables[row.line], range(len(index))) for n, row in chosen.items()}
    return pd.DataFrame(data, index=index)


def _index(dates: DateRow, request: Request) -> pd.DatetimeIndex:
    header, row = dates.header, dates.header.row
    written = [row.cells[place] for place in dates.places]

    def cite(cell: Cell) -> str:
        return f"{show(cell)} (line {row.line}, column {row.cells.index(cell) + 1})"

    corner = " ".join(
        name for name in dates.labels.names.values() if "week" in units_mentioned(name)
    )
    index = read_dates(written, dates.stamps, cite, system_stated(corner, header.above), request)
    if index.has_duplicates:
        repeated = written[index.duplicated().argmax()]
        raise DataError(
            f"the date {cite(repeated)} heads more than one column. Correct the date, or add up "
            "those columns."
        )
    return index


def _records(dates: DateRow) -> list[Row]:
    """Leave out repeated headings, rows with nothing under any date, and notes at the foot."""
    header = dates.header
    rows = [
        row
        for row in header.below
        if row.cells != header.row.cells and any(row.at(place) != "" for place in dates.places)
    ]
    while len(rows) > 1 and _is_spilt_note(rows[-1], len(header.names)):
        rows.pop()
    return rows


def _is_spilt_note(row: Row, width: int) -> bool:
    """Tell whether a row is a note whose commas have carried it under the dates."""
    figures = list(filter(is_meant_as_number, row.cells))
    is_short = len(row.cells) < width or 2 * len(row.filled) <= width
    if figures:
        return is_short and is_footnote(row, figures, is_apart=False)
    return is_note(row.filled[0]) or (is_short and not all(map(is_missing, row.filled[1:])))


def _choose(records: list[Row], dates: DateRow, request: Request) -> dict[str, Row]:
    """Map the name of each column of the result to the row that it comes from."""
    names = tell_apart(_names(records, dates), records, dates.labels)
    rows = collections.defaultdict(list)
    for at in select(records, dates.labels, request.where):
        rows[names[at]].append(records[at])
    wanted = list(rows) if request.columns is None else list(map(one_line, request.columns))
    for name in wanted:
        if name not in rows:
            raise DataError(
                unknown("column", name, map(shorten, rows), owner="Turned on its side, the file")
            )
        if len(rows[name]) > 1:
            raise DataError(
                f"lines {listing(row.line for row in rows[name])} are all labelled {show(name)}. "
                "Label them apart, choose one with where=, or choose other rows with columns=."
            )
    return {name: rows[name][0] for name in wanted}


def _names(records: list[Row], dates: DateRow) -> list[str]:
    """Name each row by the labels that tell it from all others, whichever `where` chooses."""
    leading = [place for place in dates.labels.names if place < dates.places[0]]
    places = leading or dates.labels.names
    columns = [list(map(one_line, cells_at(records, place))) for place in places]
    # Numbers beside the dates are codes or coordinates, which make poor names.
    worded = [texts for texts in columns if not all(is_number(text) for text in texts if text)]
    for texts in worded:
        if "" not in texts and len(set(texts)) == len(texts):
            return texts
    varying = [texts for texts in worded if len(set(texts)) > 1]
    labels = zip(*(varying or columns or [[""] * len(records)]), strict=True)
    names = [", ".join(filter(None, parts)) for parts in labels]
    return [name or f"line {row.line}" for name, row in zip(names, records, strict=True)]
