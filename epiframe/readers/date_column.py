"""Finds the column of dates, or the columns of their parts."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from epiframe.errors import DataError
from epiframe.readers import timestamps
from epiframe.readers.cells import Cell, Row, cells_at, fold, show, show_all
from epiframe.readers.headers import Header, check_no_date_row
from epiframe.readers.numbers import is_missing, is_number
from epiframe.readers.timestamps import Stamp, to_stamp
from epiframe.readers.words import MONTHS, is_note, names_sunday_weeks, unit_named, units_mentioned

_CELLS_SAMPLED = 60
_PARTS = (("year", "month", "day"), ("year", "week"), ("year", "month"), ("year", "quarter"))


class DateColumn(NamedTuple):
    """Where the dates are: one column, or the columns of their year and its parts."""

    places: tuple[int, ...]
    unit: str | None
    name: str

    def cell(self, row: Row) -> Cell:
        """Return a row's date as it is written, joining its parts."""
        if len(self.places) == 1:
            return row.at(self.places[0])
        year, *rest = (str(row.at(place)) for place in self.places)
        if not any(rest):
            return year
        period = str(MONTHS.get(fold(rest[0]).rstrip("."), rest[0]))
        return "-".join([year, period, *rest[1:]])

    def cells(self, rows: list[Row]) -> list[Cell]:
        """Return the dates of many rows as they are written."""
        if len(self.places) == 1:
            return cells_at(rows, self.places[0])
        return list(map(self.cell, rows))

    def stamp(self, cell: Cell) -> Stamp | None:
        """Read a cell of this column."""
        return to_stamp(cell, self.unit)


def read_stamps(column: DateColumn, rows: list[Row]) -> dict[Cell, Stamp]:
    """Read each different cell that is a date, in the order of the file."""
    cells = dict.fromkeys(column.cells(rows))
    return {cell: stamp for cell in cells if (stamp := column.stamp(cell))}


def find_dates(header: Header, names: Sequence[str]) -> DateColumn:
    """Take the columns that the user names, or the only one that can be meant."""
    places = [header.place(name) for name in names]
    if len(places) == 1:
        return _single(header, places[0], is_named=True)
    if places:
        return _from_parts(header, places) or _by_position(header, places)
    columns = [_single(header, place, is_named=False) for place in header.names]
    dated = [column for column in columns if _holds_dates(column, header.below)]
    evident = [column for column in dated if _holds_dates(column._replace(unit=None), header.below)]
    if dated:
        return _only(evident or _unless_counts(dated, header.below), header.below)
    parts = _from_parts(header, header.names) or _headed_date(columns) or _compact(header)
    if parts is None:
        check_no_date_row(header.above)
        raise DataError(
            f"found no column of dates among {show_all(header.names.values())} (line "
            f"{header.row.line}). Name it with date=, and write dates such as 2020-03-23."
        )
    return parts


def _sample(column: DateColumn, rows: list[Row]) -> list[Cell]:
    cells = (column.cell(row) for row in rows[: 10 * _CELLS_SAMPLED])
    # Notes below a short table must not outnumber its dates.
    values = (cell for cell in cells if not is_missing(cell) and not is_note(cell))
    return list(itertools.islice(values, _CELLS_SAMPLED))


def _single(header: Header, place: int, is_named: bool) -> DateColumn:
    name = header.names[place]
    units = units_mentioned(name)
    column = DateColumn((place,), None, name)
    if not is_named and not _holds_dates(column, header.below):
        # Bare numbers are dates only under a heading that says nothing but "date" or "week".
        is_bare = unit_named(name) in ("date", "week") or {"year", "month"} <= units
        return column._replace(unit=_unit(units)) if is_bare else column
    cells = set(column.cells(header.below))
    periods = {timestamps.period_number(cell) or 0 for cell in cells}
    unit = "week" if max(periods) > 12 and "month" not in units else _unit(units)
    if names_sunday_weeks(name) and (
        max(periods) or any(len(str(c)) == 6 and is_number(c) for c in cells)
    ):
        raise DataError(
            f"column {show(name)} may count weeks from Sunday, and only ISO weeks are read. Name "
            "a column of dates with date=, or write ISO weeks as 2020-W11."
        )
    return column._replace(unit=unit)


def _unit(units: set[str]) -> str:
    return next(
        (unit for unit in ("date", "week", "month", "quarter", "year") if unit in units), "date"
    )


def _holds_dates(column: DateColumn, rows: list[Row]) -> bool:
    cells = _sample(column, rows)
    dates = sum(column.stamp(cell) is not None for cell in cells)
    with_digits = sum(any(map(str.isdigit, str(cell)[:20])) for cell in cells)
    return dates > 0 and 2 * dates >= with_digits and 10 * dates >= len(cells)


def _unless_counts(columns: list[DateColumn], rows: list[Row]) -> list[DateColumn]:
    """Refuse to take five-digit numbers for dates just because "data" is Italian for date."""
    for column in columns:
        first = _sample(column, rows)[0]
        if fold(column.name) == "data" and timestamps.form_of(first) == timestamps.SERIAL_FORM:
            raise DataError(
                f"column {show(column.name)} may hold counts or a spreadsheet's dates, such as "
                f"{show(first)}. Name the column of dates with date=."
            )
    return columns


def _only(columns: list[DateColumn], rows: list[Row]) -> DateColumn:
    plain = [column for column in columns if unit_named(column.name) == "date"]
    if len(plain) == 1:
        return plain[0]
    first, *others = columns
    if all(first.cells(rows) == other.cells(rows) for other in others):
        return first
    raise DataError(
        f"several columns hold dates: {show_all(column.name for column in columns)}. "
        f"Choose one, as date={show(first.name)}."
    )


def _from_parts(header: Header, places: Iterable[int]) -> DateColumn | None:
    """Find columns headed year, month and day, or year and week."""
    by_unit = {unit_named(header.names[place]): place for place in places}
    if "date" in by_unit and _counts_days(header, by_unit["date"]):
        by_unit.setdefault("day", by_unit["date"])
    for units in _PARTS:
        if all(unit in by_unit for unit in units):
            return _joined(header, tuple(by_unit[unit] for unit in units), units[-1])
    return None


def _counts_days(header: Header, place: int) -> bool:
    cells = _sample(DateColumn((place,), None, ""), header.below)
    return bool(cells) and all(len(str(cell)) <= 2 for cell in cells)


def _by_position(header: Header, places: list[int]) -> DateColumn:
    second = header.names[places[1]]
    units = units_mentioned(second) & {"week", "month", "quarter"}
    if len(places) == 3:
        return _joined(header, tuple(places), "day")
    if len(places) == 2 and len(units) == 1 and not names_sunday_weeks(second):
        return _joined(header, tuple(places), units.pop())
    raise DataError(
        "date= takes one column, or those of the year, month and day, or a year and a column "
        "headed 'week' (ISO weeks), 'month' or 'quarter'."
    )


def _joined(header: Header, places: tuple[int, ...], unit: str) -> DateColumn:
    return DateColumn(places, unit, ", ".join(header.names[place] for place in places))


def _headed_date(columns: list[DateColumn]) -> DateColumn | None:
    """Fall back on a heading: yearly data, or dates so bad that the first should be named."""
    by_unit = {unit_named(column.name): column for column in columns}
    if "date" in by_unit:
        return by_unit["date"]
    is_yearly = all(units_mentioned(column.name) <= {"year", "date"} for column in columns)
    return by_unit["year"]._replace(unit="year") if "year" in by_unit and is_yearly else None


def _compact(header: Header) -> DateColumn | None:
    """Find the only column of numbers that are all dates, as 20200323 is."""
    found = []
    for place, name in header.names.items():
        column = DateColumn((place,), "day", name)
        cells = list(filter(is_number, _sample(column, header.below)))
        if len(set(cells)) > 1 and all(map(column.stamp, cells)):
            found.append(column)
    return found[0] if len(found) == 1 else None
