"""Turns the cells of each variable of a series into numbers or text."""

import collections
import functools
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from epiframe.errors import DataError
from epiframe.readers import numbers
from epiframe.readers.cells import Cell, show

_NO_NUMBER = (None, None)
_CROSS = "X"


class Variable:
    """The cells of one quantity, all of them, so that `where` changes no meaning.

    `locate` words where the cell at a position is, and `missing` are the user's marks for a gap.
    """

    crosses_are_gaps = False

    def __init__(
        self, cells: Sequence[Cell], locate: Callable[[int], str], missing: Collection[str]
    ) -> None:
        self.cells, self.missing, self._locate = cells, missing, locate

    @functools.cached_property
    def readings(self) -> dict[Cell, numbers.Readings]:
        """Each different cell that is no gap, as a number with each decimal mark."""
        readings = {cell: numbers.readings(cell) for cell in dict.fromkeys(self.cells)}
        gaps = [c for c, pair in readings.items() if pair == _NO_NUMBER and numbers.is_missing(c)]
        for gap in (*gaps, *self.missing, *([_CROSS] if self.crosses_are_gaps else [])):
            readings.pop(gap, None)
        return readings

    @functools.cached_property
    def texts(self) -> list[Cell]:
        """The different cells that are neither numbers nor gaps."""
        return [cell for cell, pair in self.readings.items() if pair == _NO_NUMBER]

    @functools.cached_property
    def marks(self) -> dict[str, Cell]:
        """Each decimal mark that some cell needs, with the first such cell."""
        return numbers.marks_shown(self.readings)

    @functools.cached_property
    def is_numeric(self) -> bool:
        """Whether at least half of the values are numbers, and they are not codes."""
        words = {cell for cell in self.texts if not numbers.is_meant_as_number(cell)}
        if not words and not _look_like_codes(self.readings):
            return True
        counts = collections.Counter(self.cells)
        total = sum(counts[cell] for cell in self.readings)
        if words:
            return 2 * sum(counts[word] for word in words) <= total
        return 2 * len(self.readings) > total  # codes recur, and counts padded with zeros do not

    def cite(self, cell: Cell, among: Iterable[int] | None = None) -> str:
        """Say where a cell first is, `among` some positions."""
        positions = range(len(self.cells)) if among is None else among
        first = next(at for at in positions if self.cells[at] == cell)
        return f"{self._locate(first)} has {show(cell)}"

    def as_text(self, chosen: Iterable[int]) -> list[Cell]:
        """Return the cells at some positions as text."""
        cells = map(self.cells.__getitem__, chosen)
        return [np.nan if cell == "" or cell in self.missing else str(cell) for cell in cells]


def settle_crosses(variables: Collection[Variable]) -> None:
    """Read X as a gap, as the CDC writes it, among numbers, and then in columns of nothing else.

    Elsewhere it is a label or a tick.
    """
    cells = {variable: set(variable.cells) for variable in variables if _CROSS in variable.cells}
    rests = {v: {c for c in cells[v] if c != _CROSS and not numbers.is_missing(c)} for v in cells}
    mixed = [v for v, rest in rests.items() if rest and all(map(numbers.is_meant_as_number, rest))]
    if mixed:
        for variable in (*mixed, *(v for v in cells if len(cells[v]) == 1)):
            variable.crosses_are_gaps = True


class NumberReader:
    """Reads variables as numbers. `variables`, all in the file, may settle the decimal mark."""

    def __init__(
        self, variables: Iterable[Variable], delimiter: str | None, decimal: str | None
    ) -> None:
        self._variables, self._delimiter, self._decimal = variables, delimiter, decimal

    def read(self, variable: Variable, chosen: Sequence[int]) -> NDArray[np.generic]:
        """Read the cells at some positions."""
        cells = list(map(variable.cells.__getitem__, chosen))
        known = variable.readings
        is_all = len(cells) == len(variable.cells)
        readings = known if is_all else {cell: known[cell] for cell in cells if cell in known}
        mark = self._decimal or self._mark(variable, readings, chosen)
        side = numbers.MARKS.index(mark)
        values = {cell: pair[side] for cell, pair in readings.items()}
        for cell, value in values.items():
            if value is None:
                raise self._not_a_number(cell, variable.cite(cell, chosen))
        _check_percentages(variable, values, chosen)
        array = np.array(list(map(values.get, cells)), dtype=np.float64)
        # A code for a gap, such as -999, is one however the file spells it.
        codes = [numbers.to_number(text, mark) for text in variable.missing]
        array[np.isin(array, np.array(codes, dtype=np.float64))] = np.nan
        return narrow(array)

    @functools.cached_property
    def _marks_in_file(self) -> set[str]:
        numeric = (variable for variable in self._variables if variable.is_numeric)
        return {mark for variable in numeric for mark in variable.marks}

    def _mark(
        self, variable: Variable, readings: dict[Cell, numbers.Readings], chosen: Sequence[int]
    ) -> str:
        """Find the decimal mark: the variable's own, or for 1.234 one that the file shares."""
        if len(variable.marks) > 1:
            point, comma = (variable.cite(variable.marks[mark]) for mark in numbers.MARKS)
            raise DataError(
                f"{point}, which needs decimal='.', and {comma}, which needs decimal=','. "
                "Correct one of them."
            )
        doubtful = next(numbers.ambiguous(readings), None)
        if doubtful is None:
            return next(iter(variable.marks), ".")
        if len(self._marks_in_file) == 1:
            return next(iter(self._marks_in_file))
        if self._delimiter == "," and not self._marks_in_file:
            return "."
        point, comma = (f"{value:g}" for value in readings[doubtful])
        mixed = " The file uses both marks: read its columns apart with columns=."
        raise DataError(
            f"{variable.cite(doubtful, chosen)}, which is ambiguous. Pass decimal='.' if it is "
            f"{point}, or decimal=',' if it is {comma}.{mixed if self._marks_in_file else ''}"
        )

    def _not_a_number(self, cell: Cell, cited: str) -> DataError:
        if numbers.is_number(cell):
            return DataError(f"{cited}, which is no number with decimal={self._decimal!r}.")
        return DataError(
            f"{cited}, which is not a number. Correct it, read it as a gap with "
            f"missing=[{show(cell)}], or choose other columns with columns=."
        )


def _check_percentages(
    variable: Variable, values: dict[Cell, float | None], chosen: Sequence[int]
) -> None:
    percentages = [cell for cell in values if isinstance(cell, str) and "%" in cell]
    plain = (cell for cell, value in values.items() if value and "%" not in str(cell))
    if percentages and (other := next(plain, None)):
        raise DataError(
            f"{variable.cite(percentages[0], chosen)}, but {show(other)} there is no "
            "percentage. Correct one of them, or choose other columns with columns=."
        )


def _look_like_codes(cells: Collection[Cell]) -> bool:
    """Recognise codes such as 01001, which have one length and need their zeros."""
    first = str(next(iter(cells), ""))
    return (
        len(first) > 2
        and all(str(cell).isdigit() and len(str(cell)) == len(first) for cell in cells)
        and any(str(cell).startswith("0") for cell in cells)
    )


def narrow(values: NDArray[np.float64]) -> NDArray[np.generic]:
    """Make whole numbers integers, however the file spelt them."""
    is_whole = np.all((values == np.floor(values)) & (np.abs(values) < 2**53))
    return values.astype(np.int64) if is_whole else values
