"""Turns the columns of a series into numbers or text."""

import collections
import functools
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiframe.errors import DataError
from epiframe.readers import numbers
from epiframe.readers.cells import Cell, Row, show


class Values:
    """Reads columns, judging each by all the file's rows so that `where` changes no meaning."""

    def __init__(
        self,
        rows: list[Row],
        names: dict[int, str],
        delimiter: str | None,
        decimal: str | None,
        missing: Collection[str],
    ) -> None:
        self._rows, self._names = rows, names
        self._delimiter, self._decimal, self._missing = delimiter, decimal, missing

    def read(self, place: int, rows: list[Row], is_label: bool) -> NDArray[Any] | list[Cell]:
        """Read a column on the chosen rows. A label, which `where` names, may mix in digits."""
        cells = [row.at(place) for row in rows]
        counts = self._counts(place)
        if not _is_numeric(counts) or (is_label and not all(map(numbers.is_number, counts))):
            return [np.nan if c == "" or c in self._missing else str(c) for c in cells]
        written = [cell for cell in dict.fromkeys(cells) if cell in counts]
        mark = self._decimal or self._mark(place, counts, written, rows)
        values = {cell: numbers.to_number(cell, mark) for cell in written}
        for cell, value in values.items():
            if value is None:
                raise self._not_a_number(cell, place, rows)
        self._check_percentages(values, place, rows)
        return _narrow(np.array([values.get(cell, np.nan) for cell in cells], dtype=np.float64))

    def _counts(self, place: int) -> dict[Cell, int]:
        counts = collections.Counter(row.at(place) for row in self._rows)
        return {
            cell: count
            for cell, count in counts.items()
            if not numbers.is_missing(cell) and str(cell) not in self._missing
        }

    @functools.cached_property
    def _marks_in_file(self) -> set[str]:
        columns = filter(_is_numeric, map(self._counts, self._names))
        return {mark for counts in columns for mark in numbers.marks_shown(counts)}

    def _mark(self, place: int, every: Iterable[Cell], chosen: list[Cell], rows: list[Row]) -> str:
        """Find the decimal mark: the column's own, or for 1.234 one that the whole file shares."""
        shown = numbers.marks_shown(every)
        if len(shown) > 1:
            point, comma = (self._cite(shown[mark], place, self._rows) for mark in numbers.MARKS)
            raise DataError(
                f"{point}, which needs decimal='.', and {comma}, which needs decimal=','. "
                "Correct one of them."
            )
        doubtful = next(filter(numbers.is_ambiguous, chosen), None)
        if doubtful is None:
            return next(iter(shown), ".")
        if len(self._marks_in_file) == 1:
            return next(iter(self._marks_in_file))
        if self._delimiter == "," and not self._marks_in_file:
            return "."
        point, comma = (f"{numbers.to_number(doubtful, mark):g}" for mark in numbers.MARKS)
        mixed = " The file uses both marks: read its columns apart with columns=."
        raise DataError(
            f"{self._cite(doubtful, place, rows)}, which is ambiguous. Pass decimal='.' if it is "
            f"{point}, or decimal=',' if it is {comma}.{mixed if self._marks_in_file else ''}"
        )

    def _check_percentages(
        self, values: dict[Cell, float | None], place: int, rows: list[Row]
    ) -> None:
        percentages = [cell for cell in values if str(cell).endswith("%")]
        plain = [c for c, value in values.items() if value and not str(c).endswith("%")]
        if percentages and plain:
            raise DataError(
                f"{self._cite(percentages[0], place, rows)}, but {show(plain[0])} there is no "
                "percentage. Correct one of them, or leave the column out with columns=."
            )

    def _not_a_number(self, cell: Cell, place: int, rows: list[Row]) -> DataError:
        if numbers.is_number(cell):
            return DataError(
                f"{self._cite(cell, place, rows)}, which is no number with "
                f"decimal={self._decimal!r}."
            )
        return DataError(
            f"{self._cite(cell, place, rows)}, which is not a number. Correct it, read it as a "
            f"gap with missing=[{show(cell)}], or leave the column out with columns=."
        )

    def _cite(self, cell: Cell, place: int, rows: list[Row]) -> str:
        line = next(row.line for row in rows if row.at(place) == cell)
        return f"line {line}, column {show(self._names[place])} has {show(cell)}"


def _is_numeric(counts: dict[Cell, int]) -> bool:
    """Tell whether at least half of a column is numbers, and they are not codes."""
    numeric = sum(count for cell, count in counts.items() if numbers.is_meant_as_number(cell))
    return 2 * numeric >= sum(counts.values()) and not _is_code(counts)


def _is_code(counts: dict[Cell, int]) -> bool:
    """Recognise codes such as 01001, which recur, have one length, and need their zeros."""
    return (
        2 * len(counts) <= sum(counts.values())
        and all(str(cell).isdigit() for cell in counts)
        and len({len(str(cell)) for cell in counts}) == 1
        and any(str(cell).startswith("0") and len(str(cell)) > 2 for cell in counts)
    )


def _narrow(values: NDArray[np.float64]) -> NDArray[Any]:
    """Make whole numbers integers, however the file spelt them."""
    is_whole = np.all((values == np.floor(values)) & (np.abs(values) < 2**53))
    return values.astype(np.int64) if is_whole else values
