"""Reads a table that has a row for each date."""

import collections
from collections.abc import Sequence

import pandas as pd

from epiframe.readers.cells import Cell, Row, Table, cells_at, show
from epiframe.readers.date_column import DateColumn, find_dates, read_stamps
from epiframe.readers.date_index import is_day_first, make_index
from epiframe.readers.headers import Header, find_header
from epiframe.readers.records import check_dates, check_widths, find_records
from epiframe.readers.request import Request
from epiframe.readers.selection import check_one_series, select
from epiframe.readers.timestamps import Stamp
from epiframe.readers.values import NumberReader, Variable


def read_down(table: Table, request: Request) -> pd.DataFrame:
    """Read the rows that `where` chooses, in the order of the file."""
    header = find_header(table.rows, request.date)
    dates = find_dates(header, request.date)
    places = _places(header, dates, request.columns)
    stamps = read_stamps(dates, header.below)
    records = find_records(header, dates, stamps)
    check_widths(records, header, table)
    chosen = select(records, header, request.where)
    rows = [records[at] for at in chosen]
    check_dates(rows, dates, stamps)
    dayfirst = _is_day_first(records, dates, stamps, request.dayfirst)
    index = make_index([stamps[cell] for cell in dates.cells(rows)], dayfirst)
    labels = [header.place(name) for name in request.where]
    check_one_series(rows, index.tz_localize(None).to_numpy(), header, dates.places, labels)
    variables = {
        place: _variable(records, header, place, request.missing)
        for place in header.names
        if place not in dates.places or place in places
    }
    reader = NumberReader(variables.values(), table.delimiter, request.decimal)
    data = {header.names[p]: _values(variables[p], chosen, reader, p in labels) for p in places}
    return pd.DataFrame(data, index=index)


def _places(header: Header, dates: DateColumn, columns: list[str] | None) -> list[int]:
    """List the columns of the result."""
    if columns is not None:
        return [place for place in map(header.place, columns) if (place,) != dates.places]
    places = [place for place in header.names if place not in dates.places]
    for name, count in collections.Counter(header.names[place] for place in places).items():
        if count > 1:
            raise header.repeats(name)
    return places


def _is_day_first(
    records: list[Row], dates: DateColumn, stamps: dict[Cell, Stamp], dayfirst: bool | None
) -> bool:
    written = dates.cells(records)

    def cite(cell: Cell) -> str:
        return f"{show(cell)} (line {records[written.index(cell)].line}, column {show(dates.name)})"

    return is_day_first({cell: stamps[cell] for cell in written if cell in stamps}, cite, dayfirst)


def _variable(records: list[Row], header: Header, place: int, missing: list[str]) -> Variable:
    return Variable(cells_at(records, place), lambda at: header.locate(records[at], place), missing)


def _values(
    variable: Variable, chosen: Sequence[int], reader: NumberReader, is_label: bool
) -> object:
    # Labels such as "0", "5" and "80+" are text, not numbers with a slip among them.
    if not variable.is_numeric or (is_label and variable.texts):
        return variable.as_text(chosen)
    return reader.read(variable, chosen)
