"""Reads a contact matrix."""

import collections
import re
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epiframe.errors import DataError, listing
from epiframe.readers import numbers
from epiframe.readers.cells import Cell, Doubt, Row, Table, first_of, show, show_all, tidy
from epiframe.readers.files.opening import FilePath, naming, read_table
from epiframe.readers.matrices.long import find_pairs, pivot
from epiframe.readers.matrices.square import Matrix, find_matrix, is_numbering
from epiframe.readers.tables.headers import find_header
from epiframe.readers.tables.selection import Where, as_texts, as_where, select

_MOST_ENTRIES_SHOWN = 10
_MANY_CONTACTS = 100


def read_contacts(  # noqa: PLR0913 (each argument settles one ambiguity)
    path: FilePath,
    labels: Iterable[Hashable] | None = None,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    where: Where | None = None,
    columns: Sequence[str] | None = None,
) -> pd.DataFrame:
    r"""Read a matrix of contacts from a CSV, TSV or xlsx file.

    Parameters
    ----------
    path : str or path-like
        The file: a square table, with or without headings and row labels, or a long one, with a
        row for each pair of groups.
    labels : list, optional
        The groups. They name the rows and columns of a file that has no labels. Otherwise they
        must be the file's labels, and set their order.
    encoding : str, optional
        The code page of a text file that is not Unicode.
    sheet : str, optional
        The sheet to read, if several in a workbook hold tables.
    where : dict, optional
        Chooses one matrix among several, by the value that its rows have in each named column.
    columns : list of str, optional
        In a long table, the columns of the group that makes the contacts, of the group that is
        contacted, and of the contacts, if their headings do not show it.

    Returns
    -------
    pandas.DataFrame
        Floats, with the same labels on both axes: a RangeIndex if there are none. A row is the
        person who makes the contacts.

    Raises
    ------
    DataError
        If the matrix is not square, an entry is missing, repeated or negative, or labels do not
        match.

    Warns
    -----
    DataWarning
        If the headings of a long table do not say which group makes the contacts.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import epiframe as ef
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "contacts.csv")
    ...     _ = path.write_text("from,to,mean\nkid,kid,7\nkid,old,2\nold,kid,1\nold,old,4\n")
    ...     contacts = ef.read_contacts(path)
    >>> contacts.loc["kid"].to_dict()
    {'kid': 7.0, 'old': 2.0}
    """
    with naming(path) as doubt:
        given = _given(labels)
        expected = None if given is None else [tidy(str(label)) for label in given]
        table = read_table(path, encoding, sheet)
        matrix = _find(table, expected, as_where(where), as_texts(columns), doubt)
        values = _values(matrix)
        down, across = _file_labels(matrix, expected)
        order = down if expected is None else expected
        if order is None:
            return pd.DataFrame(values)
        if down is not None and across is not None:
            rows = _positions(down, order, "the file's labels", "labels=")
            values = values[np.ix_(rows, _positions(across, order, "the headings", "the rows"))]
        elif len(order) != len(values):
            raise DataError(
                f"the matrix is {len(values)} × {len(values)}, but labels= has {len(order)}: "
                f"{show_all(order)}."
            )
    index = pd.Index(order if given is None else given, tupleize_cols=False)
    return pd.DataFrame(values, index=index, columns=index.copy())


def _find(
    table: Table, expected: list[str] | None, where: Where, columns: list[str], doubt: Doubt
) -> Matrix:
    """Pivot a long table, or find the square one."""
    pairs = find_pairs(table, where, columns)
    if pairs is None or not pairs.are_evident:
        try:
            matrix = find_matrix(_block(table.rows, where) if where else table.rows, expected)
            _check_square(matrix)
            return matrix
        except DataError:
            if pairs is None:
                raise
    return pivot(pairs, where, doubt)


def _block(rows: list[Row], where: Where) -> list[Row]:
    """Choose one of several square tables under the same headings."""
    try:
        header = find_header(rows, as_texts(where.keys()))
    except DataError:
        raise DataError("found no headings for where= to name, with rows under them.") from None
    keys = set(map(header.place, where))
    chosen = [header.row, *(header.below[at] for at in select(header.below, header, where))]
    cut = (Row(r.line, tuple(c for p, c in enumerate(r.cells) if p not in keys)) for r in chosen)
    return [row for row in cut if row.filled]


def _given(labels: Iterable[Hashable] | None) -> list[Hashable] | None:
    if labels is None:
        return None
    if isinstance(labels, (str, bytes, set, frozenset)) or not isinstance(labels, Iterable):
        raise DataError(f"labels must be a list in order, as ['young', 'old'], not {labels!r}.")
    given = list(labels)
    if not all(isinstance(label, Hashable) for label in given):
        raise DataError(f"labels must be texts or numbers, not {show(given)}.")
    _check_distinct([tidy(str(label)) for label in given], "labels=")
    return given


def _check_distinct(labels: list[str], role: str) -> None:
    repeated = [label for label, count in collections.Counter(labels).items() if count > 1]
    if repeated:
        raise DataError(f"labels are repeated in {role}: {show_all(repeated)}.")


def _check_square(matrix: Matrix) -> None:
    rows, across = matrix.rows, matrix.column_labels
    width = len(rows[0].cells)
    if len(rows) != width:
        long = [row.line for row in rows if len(row.filled) > len(rows)]
        hint = f" Too long: line {listing(long)}." if 0 < len(long) < len(rows) else ""
        if abs(len(rows) - width) == 1 and matrix.row_labels is None and across is None:
            hint += " If the first row or column holds labels in digits, give them as labels=."
        if matrix.row_labels is not None and across is not None:
            lone = set(matrix.row_labels) ^ set(across)
            hint += f" On one axis only: {show_all(sorted(lone))}." if lone else ""
        raise DataError(
            f"the matrix must be square, but lines {rows[0].line} to {rows[-1].line} hold "
            f"{len(rows)} rows and {width} columns.{hint}"
        )
    if across is not None and len(across) != width:
        raise DataError(
            f"there are {len(across)} headings for {width} columns: {show_all(across)}."
        )


def _values(matrix: Matrix) -> NDArray[np.float64]:
    cells = {cell: numbers.readings(cell) for row in matrix.rows for cell in row.cells}
    mark = _decimal_mark(matrix, cells)
    values = {cell: numbers.to_number(cell, mark) for cell in cells}
    unread = {cell for cell, value in values.items() if value is None}
    for fault, found in (
        ("are not numbers", {cell for cell in unread if not numbers.is_missing(cell)}),
        ("are missing", unread),
        ("are negative", {cell for cell, value in values.items() if value and value < 0}),
    ):
        if found:
            raise DataError(f"entries {fault}: {_cite(matrix, found)}.")
    return np.array([[values[cell] for cell in row.cells] for row in matrix.rows], dtype=np.float64)


def _decimal_mark(matrix: Matrix, cells: dict[Cell, numbers.Readings]) -> str:
    shown = numbers.marks_shown(cells)
    if len(shown) > 1:
        raise DataError(
            f"decimal points and commas are mixed: {_cite(matrix, set(shown.values()))}."
        )
    doubtful = set(numbers.ambiguous(cells))
    if shown or not doubtful:
        return next(iter(shown), ".")
    # Nobody has thousands of contacts a day, but a matrix with 987 in it counts something else.
    if any(point == comma and (point or 0) >= _MANY_CONTACTS for point, comma in cells.values()):
        raise DataError(
            f"the mark could be for decimals or for thousands in {_cite(matrix, doubtful)}. "
            "Save the numbers without thousands marks, or with another number of decimals."
        )
    return "," if any("," in str(cell) for cell in doubtful) else "."


def _cite(matrix: Matrix, cells: set[Cell]) -> str:
    """Say where some entries are, by line and by label or position."""
    found = [
        (at, place)
        for at, row in enumerate(matrix.rows)
        for place, cell in enumerate(row.cells)
        if cell in cells
    ]
    down, across = matrix.row_labels, matrix.column_labels
    cited = [
        f"{show(matrix.rows[at].cells[place])} on line {matrix.line(at, place)} "
        f"(row {show(down[at]) if down else at + 1}, "
        f"column {show(across[place]) if across else place + 1})"
        for at, place in found[:_MOST_ENTRIES_SHOWN]
    ]
    return first_of(cited, len(found))


def _file_labels(
    matrix: Matrix, expected: list[str] | None
) -> tuple[list[str] | None, list[str] | None]:
    """Return the labels of the rows and of the columns. One axis lends them to the other."""
    axes = [matrix.row_labels, matrix.column_labels]
    for labels, role in zip(axes, ("the rows", "the headings"), strict=True):
        _check_distinct(labels or [], role)
        if labels and "" in labels:
            raise DataError(f"label {labels.index('') + 1} of {role} is empty.")
    if axes[0] and axes[1]:
        axes[1] = _spelt_as(axes[0], axes[1])
    known = [labels for labels in axes if labels is not None]
    named = [labels for labels in known if not is_numbering(labels)]
    # Rows numbered 1, 2, 3 are named by those numbers only if something else uses them too.
    if expected is None and len(known) == 2 and known[0] == known[1] and known[0][0] == "1":
        named = known
    in_use = [set(labels) for labels in (*named, expected or [])]
    named = [labels for labels in known if set(labels) in in_use]
    return (named[0], named[-1]) if named else (None, None)


def _spelt_as(labels: list[str], headings: list[str]) -> list[str]:
    """Restore headings that are in capitals, have other dashes, or are as R writes names."""
    for respell in (_loosely, _as_r_name):
        spellings = {respell(label): label for label in labels}
        restored = [spellings.get(respell(heading), heading) for heading in headings]
        if len(spellings) == len(labels) and len(set(restored)) == len(headings):
            headings = restored
    return headings


def _loosely(label: str) -> str:
    return re.sub(" ?[-–—] ?", "-", label.casefold())


def _as_r_name(label: str) -> str:
    return ("" if label[0].isalpha() else "X") + re.sub(r"\W", ".", label)


def _positions(found: list[str], wanted: list[str], role: str, other: str) -> list[int]:
    places = {label: place for place, label in enumerate(found)}
    if places.keys() != set(wanted):
        extra = places.keys() - set(wanted)
        raise DataError(
            f"{role} do not match {other}. Only in {role}: "
            f"{show_all(label for label in found if label in extra)}. Only in {other}: "
            f"{show_all(label for label in wanted if label not in places)}."
        )
    return [places[label] for label in wanted]
