"""Reads a table that has a row for each date, or for each case."""

import collections
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from epiframe.errors import DataError
from epiframe.readers.cells import Cell, Row, Table, cells_at, show
from epiframe.readers.dates.column import NUMBERS, DateColumn, find_dates
from epiframe.readers.dates.elapsed import check_counts_on, read_elapsed
from epiframe.readers.dates.index import read_dates
from epiframe.readers.dates.weeks import system_stated
from epiframe.readers.layouts.line_lists import (
    ADVICE_ON_CASES,
    count_cases,
    doubt_cases,
    is_line_list,
)
from epiframe.readers.layouts.records import check_widths, find_records, wrong_date
from epiframe.readers.layouts.repeats import check_one_series
from epiframe.readers.numbers import is_missing
from epiframe.readers.request import Request
from epiframe.readers.tables.headers import Header, find_header
from epiframe.readers.tables.selection import select
from epiframe.readers.tables.subheadings import SECTION, with_sections
from epiframe.readers.tables.values import NumberReader, Variable, settle_crosses


def read_down(table: Table, request: Request) -> pd.DataFrame:
    """Read the rows that `where` chooses, in the order of the file."""
    header = find_header(table.rows, request.date, request.count)
    dates = find_dates(header, request)
    places = [] if request.count else _places(header, dates, request.columns)
    # A code such as 99 for a gap among the values does not make a gap of day 99.
    no_time = [] if dates.unit == NUMBERS and not request.count else request.missing
    known = set(filter(dates.is_time, set(dates.cells(header.below)))).difference(no_time)
    records = find_records(dates, known, request.count)
    check_widths(records, header, table)
    if SECTION in request.where:
        records, header = with_sections(records, header)
    chosen = _dated(records, header, dates, known, request)
    rows = [records[at] for at in chosen]
    labels = [header.place(name) for name in request.where]
    variables = {
        place: _variable(records, header, place, [] if place in dates.places else request.missing)
        for place in header.names
        if place not in dates.places or place in places or dates.unit == NUMBERS
    }
    settle_crosses([variables[place] for place in variables if place not in labels])
    reader = NumberReader(variables.values(), table.delimiter, request.decimal)
    if dates.unit == NUMBERS:
        parts = [reader.read(variables[p], chosen).astype(np.float64) for p in dates.places]
        check_counts_on(parts[0], rows, dates, request)
        index = read_elapsed(parts, lambda at: _cite(rows[at], dates), request)
    else:
        index = _dates(records, rows, dates, request)
    if request.count:
        return count_cases(index, dates.cell(rows[0]), dates, request)
    times = index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index
    check_one_series(rows, times, header, dates.places, labels)
    data = {header.names[p]: _values(variables[p], chosen, reader, p in labels) for p in places}
    return pd.DataFrame(data, index=index)


def _dated(
    records: list[Row], header: Header, dates: DateColumn, known: Collection[Cell], request: Request
) -> Sequence[int]:
    """List the chosen records that have a date. Only a gap in a line list may lack one unasked."""
    written, chosen = dates.cells(records), select(records, header, request.where)
    dated = [at for at in chosen if written[at] in known]
    lacking = [records[at] for at in chosen if written[at] not in known]
    undated = [row for row in lacking if not any(c in request.missing for c in dates.parts(row))]
    wrong = [r for r in undated if not (request.count and any(map(is_missing, dates.parts(r))))]
    if wrong or not dated:
        has_cases = dated and not request.count and is_line_list(records, header, dates.places)
        complaint = (
            wrong_date(wrong[0], dates)
            if wrong
            else f"no row that is chosen has a date in column {show(dates.name)}."
        )
        raise DataError(f"{complaint} {ADVICE_ON_CASES}" if has_cases else complaint)
    if request.count:
        doubt_cases([records[at] for at in dated], undated, dates, request)
    return dated


def _cite(row: Row, dates: DateColumn) -> str:
    return f"{show(dates.cell(row))} (line {row.line}, column {show(dates.name)})"


def _dates(
    records: list[Row], rows: list[Row], dates: DateColumn, request: Request
) -> pd.DatetimeIndex:
    written = dates.cells(records)
    cells = (cell for cell in dict.fromkeys(written) if cell not in request.missing)
    return read_dates(
        dates.cells(rows),
        {cell: stamp for cell in cells if (stamp := dates.stamp(cell))},
        lambda cell: _cite(records[written.index(cell)], dates),
        system_stated(dates.name, dates.header.above),
        request,
    )


def _places(header: Header, dates: DateColumn, columns: list[str] | None) -> list[int]:
    """List the columns of the result."""
    if columns is not None:
        return [place for place in map(header.place, columns) if (place,) != dates.places]
    places = [place for place in header.names if place not in dates.places]
    for name, count in collections.Counter(header.names[place] for place in places).items():
        if count > 1:
            raise header.repeats(name)
    return places


def _variable(records: list[Row], header: Header, place: int, missing: list[str]) -> Variable:
    return Variable(cells_at(records, place), lambda at: header.locate(records[at], place), missing)


def _values(
    variable: Variable, chosen: Sequence[int], reader: NumberReader, is_label: bool
) -> object:
    # Labels such as "0", "5" and "80+" are text, not numbers with a typo among them.
    if not variable.is_numeric or (is_label and variable.texts):
        return variable.as_text(chosen)
    return reader.read(variable, chosen)
