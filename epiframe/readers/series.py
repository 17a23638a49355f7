"""Reads a surveillance file into a dated table."""

import datetime
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from epiframe.readers.dates.row import find_date_row
from epiframe.readers.files.opening import FilePath, naming, read_table
from epiframe.readers.layouts.across import read_across
from epiframe.readers.layouts.down import read_down
from epiframe.readers.request import Request, as_origin
from epiframe.readers.tables.row_names import align_row_names
from epiframe.readers.tables.selection import Where, as_texts, as_where


def read_series(  # noqa: PLR0913 (each argument settles one ambiguity)
    path: FilePath,
    date: str | Sequence[str] | None = None,
    columns: str | Iterable[str] | None = None,
    where: Where | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    *,
    missing: str | Iterable[str] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    unit: Literal["day", "week", "year"] | float | None = None,
    origin: str | datetime.date | np.datetime64 | None = None,
    count: bool = False,
) -> pd.DataFrame:
    r"""Read a CSV, TSV or xlsx file of dated values, as an agency or a spreadsheet saved it.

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
        Further ways in which the file writes a gap, such as "<5". A row whose date is one of
        them is left out.
    encoding : str, optional
        The code page of a text file that is not Unicode.
    sheet : str, optional
        The sheet to read, if several in a workbook hold tables.
    weeks : {"iso", "mmwr"}, optional
        Whether numbered weeks are ISO's, from Monday, or the US MMWR's, from Sunday, if the file
        does not say. A week is dated by its first day.
    unit : {"day", "week", "year"} or float, optional
        Says that `date` holds numbers: decimal years, which become dates, or a count of days, of
        weeks or of periods of so many days, which become day numbers.
    origin : str or date, optional
        The date at which that count is 0, to get dates instead. By itself it implies days.
    count : bool, default False
        Whether each row is a case. The result is then the column ``cases``, with a row for every
        day from the first case to the last, or for every week with `weeks`.

    Returns
    -------
    pandas.DataFrame
        Oldest row first, on a DatetimeIndex named ``date``, or on day numbers named ``day``.
        Times of day are dropped where there is one row a day. If the file has a column for each
        date, each of its rows becomes a column, named by its labels.

    Raises
    ------
    DataError
        If the file is wrong or ambiguous. It names the line or column, and what settles it.

    Warns
    -----
    DataWarning
        If weeks or serial numbers could as well be other dates, or a case has no date.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import epiframe as ef
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "flu.csv")
    ...     _ = path.write_text("YEAR,WEEK,visits\n2025,53,950\n2026,1,900\n")
    ...     data = ef.read_series(path, weeks="mmwr")
    >>> print(data.loc["2026-01-04", "visits"])
    900
    """
    with naming(path) as doubt:
        request = Request(
            date=as_texts(date),
            columns=None if columns is None else as_texts(columns),
            where=as_where(where),
            dayfirst=dayfirst,
            decimal=decimal,
            missing=as_texts(missing),
            weeks=weeks.lower() if isinstance(weeks, str) else weeks,
            unit="day" if unit is None and origin is not None else unit,
            origin=as_origin(origin),
            count=count,
            doubt=doubt,
        )
        table = align_row_names(read_table(path, encoding, sheet))
        may_run_across = request.unit is None and not count
        across = find_date_row(table.rows, weeks is not None) if may_run_across else None
        data = read_down(table, request) if across is None else read_across(table, across, request)
    return data.sort_index()
