"""Reads a contact matrix."""

import collections
import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epiframe.errors import DataError, listing
from epiframe.readers import numbers
from epiframe.readers.cells import Cell, first_of, show, show_all, tidy
from epiframe.readers.files import FilePath, naming, read_table
from epiframe.readers.matrix_layout import Matrix, find_matrix, is_numbering

_MOST_ENTRIES_SHOWN = 10
_MANY_CONTACTS = 100


def read_contacts(
    path: FilePath,
    labels: Iterable[Hashable] | None = None,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a square matrix of contacts from a CSV, TSV or xlsx file.

    Parameters
    ----------
    path : str or path-like
        The file, with or without headings and row labels.
    labels : list, optional
        The groups. They name the rows and columns of a file that has no labels. Otherwise they
        must be the file's labels, and set their order.
    encoding : str, optional
        The code page of a text file that is not Unicode.
    sheet : str, optional
        The sheet to read, if several in a workbook hold tables.

    Returns
    -------
    pandas.DataFrame
        Floats, with the same labels on both axes: a RangeIndex if there are none.

    Raises
    ------
    DataError
        If the matrix is not square, an entry is missing or negative, or labels do not match.
    """
    with naming(path):
        given = _given(labels)
        expected = None if given is None else [tidy(str(label)) for label in given]
        matrix = find_matrix(read_table(path, encoding, sheet).rows, expected)
        _check_square(matrix)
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
        if matrix.row_labels and len(set(matrix.row_labels)) ** 2 == len(rows) > 1:
            hint += " If each line is a pair of groups, pivot it to a row and a column a group."
        elif matrix.row_labels is not None and across is not None:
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
        f"{show(matrix.rows[at].cells[place])} on line {matrix.rows[at].line} "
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
