"""What the user asks of read_series, checked and in one form."""

import datetime
import math
import numbers

import attrs
import numpy as np

from epiframe.dates import to_timestamp
from epiframe.errors import DataError, ModelError
from epiframe.readers.cells import Doubt
from epiframe.readers.numbers import MARKS
from epiframe.readers.tables.selection import Where

CASES = "cases"  # the column of a line list that has been counted

_DAYS = {"day": 1.0, "week": 7.0, "year": 365.25}


@attrs.frozen
class Request:
    """The arguments of read_series that say how to read a table."""

    date: list[str]
    columns: list[str] | None
    where: Where
    dayfirst: bool | None
    decimal: str | None
    missing: list[str]
    weeks: str | None
    unit: str | float | None
    origin: np.datetime64 | None
    count: bool
    doubt: Doubt

    @property
    def step(self) -> float:
        """The days in the unit of a column that counts time."""
        return _DAYS[self.unit] if isinstance(self.unit, str) else float(self.unit or 1)

    def __attrs_post_init__(self) -> None:
        """Complain of an argument of the wrong kind, or of two that contradict each other."""
        if self.dayfirst not in (None, True, False):
            raise DataError(f"dayfirst must be True or False, not {self.dayfirst!r}.")
        if self.decimal not in (None, *MARKS):
            raise DataError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.weeks not in (None, "iso", "mmwr"):
            raise DataError(f'weeks must be "iso" or "mmwr", not {self.weeks!r}.')
        if self.count not in (True, False):
            raise DataError(f"count must be True or False, not {self.count!r}.")
        if not _is_unit(self.unit):
            raise DataError(
                'unit must be "day", "week", "year" or a number of days above 0, not '
                f"{self.unit!r}."
            )
        if self.weeks and self.unit:
            raise DataError(
                "weeks= is for the weeks of a year, and unit= and origin= for a count of time. "
                "Pass one or the other."
            )
        if self.unit == "year" and self.origin is not None:
            raise DataError(
                'unit="year" reads years such as 1931.25, which need no origin=. For years since '
                "an origin, pass unit=365.25."
            )
        if self.count and self.columns not in (None, [], [CASES]):
            raise DataError(
                f"count=True gives the one column {CASES!r}. Choose the cases with where=, not "
                "columns=."
            )


def _is_unit(unit: object) -> bool:
    if isinstance(unit, numbers.Real):
        return not isinstance(unit, bool) and 0 < float(unit) < math.inf
    return unit is None or (isinstance(unit, str) and unit in _DAYS)


def as_origin(origin: str | datetime.date | np.datetime64 | None) -> np.datetime64 | None:
    """Read the date of day 0, on its own clock."""
    if origin is None:
        return None
    try:
        return to_timestamp(origin, "origin").tz_localize(None).to_datetime64()
    except ModelError as error:
        raise DataError(str(error)) from None
