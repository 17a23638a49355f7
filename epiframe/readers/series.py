"""Reads a surveillance file into a dated table."""

import collections
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from epiframe.errors import DataError
from epiframe.readers.cells import tidy
from epiframe.readers.date_column import DateColumn, find_dates, read_stamps
from epiframe.readers.date_index import is_day_first, make_index
from epiframe.readers.files import FilePath, naming, read_table
from epiframe.readers.headers import Header, find_header
from epiframe.readers.numbers import MARKS
from epiframe.readers.records import check_dates, check_widths, find_records
from epiframe.readers.selection import as_list, check_one_series, select
from epiframe.readers.values import Values


def read_series(  # noqa: PLR0913 (each argument settles one ambiguity)
    path: FilePath,
    date: str | Sequence[str] | None = None,
    columns: str | Iterable[str] | None = None,
    where: Mapping[str, object] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    *,
    missing: str | Iterable[str] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file of dated values, as an agency or a spreadsheet saved it.

    Parameters
    ----------
    path : str or path-like
        The file, of at most 50 MB.
    date : str or list of str, optional
        The column of dates, or the columns of the year and week, or year, month and day.
    columns : str or list of str, optional
        The columns to keep, in this order. By default, all but the dates.
    where : dict, optional
        Keeps the rows that have a value, or one of a list of values, in each named column.
    dayfirst : bool, optional
        Whether 03/04/2020 is 3 April, if no other date in the file shows it.
    decimal : {".", ","}, optional
        The decimal mark, if no number in the file shows it.
    missing : str or list of str, optional
        Further ways in which the file writes a gap, such as "<5".
    encoding : str, optional
        The code page of a text file that is not Unicode.
    sheet : str, optional
        The sheet to read, if several in a workbook hold tables.

    Returns
    -------
    pandas.DataFrame
        Oldest row first, on a DatetimeIndex named ``date``. Times of day are dropped where there
        is one row a day.

    Raises
    ------
    DataError
        If the file is wrong or ambiguous. It names the line or column, and what settles it.
    """
    with naming(path):
        _check_options(where, dayfirst, decimal)
        table = read_table(path, encoding, sheet)
        header = find_header(table.rows, _texts(date))
        dates = find_dates(header, _texts(date))
        places = _places(header, dates, columns)
        stamps = read_stamps(dates, header.below)
        records = find_records(header, dates, stamps)
        check_widths(records, header, table)
        rows = select(records, header, where or {})
        check_dates(rows, dates, stamps)
        dayfirst = is_day_first(stamps, dates, records, dayfirst)
        index = make_index([stamps[dates.cell(row)] for row in rows], dayfirst)
        labels = [header.place(name) for name in where or {}]
        check_one_series(rows, index.tz_localize(None).to_numpy(), header, dates.places, labels)
        values = Values(records, header.names, table.delimiter, decimal, _texts(missing))
        data = {header.names[p]: values.read(p, rows, p in labels) for p in places}
    return pd.DataFrame(data, index=index).sort_index()


def _check_options(where: object, dayfirst: object, decimal: object) -> None:
    if where is not None and not isinstance(where, Mapping):
        raise DataError(f"where maps columns to values, as {{'region': 'North'}}, not {where!r}.")
    if dayfirst not in (None, True, False):
        raise DataError(f"dayfirst must be True or False, not {dayfirst!r}.")
    if decimal not in (None, *MARKS):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")


def _texts(value: object) -> list[str]:
    return [] if value is None else [tidy(str(item)) for item in as_list(value)]


def _places(header: Header, dates: DateColumn, columns: object) -> list[int]:
    """List the columns of the result."""
    if columns is not None:
        named = map(header.place, _texts(columns))
        return [place for place in named if (place,) != dates.places]
    places = [place for place in header.names if place not in dates.places]
    for name, count in collections.Counter(header.names[place] for place in places).items():
        if count > 1:
            raise header.repeats(name)
    return places
