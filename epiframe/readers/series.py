"""Reads a surveillance file into a dated table."""

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from epiframe.readers.date_row import find_date_row
from epiframe.readers.dates_across import read_across
from epiframe.readers.dates_down import read_down
from epiframe.readers.files import FilePath, naming, read_table
from epiframe.readers.request import Request, as_texts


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
        The file, of at most 50 MB. It may be packed with gzip or zip.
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
        is one row a day. If the file has a column for each date, each of its rows becomes a
        column, named by its labels.

    Raises
    ------
    DataError
        If the file is wrong or ambiguous. It names the line or column, and what settles it.
    """
    request = Request(
        date=as_texts(date),
        columns=None if columns is None else as_texts(columns),
        where={} if where is None else where,
        dayfirst=dayfirst,
        decimal=decimal,
        missing=as_texts(missing),
    )
    with naming(path):
        request.check()
        table = read_table(path, encoding, sheet)
        across = find_date_row(table.rows)
        data = read_down(table, request) if across is None else read_across(table, across, request)
    return data.sort_index()
