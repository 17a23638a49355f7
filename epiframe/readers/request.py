"""What the user asks of read_series, checked and in one form."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from epiframe.errors import DataError
from epiframe.readers.cells import tidy
from epiframe.readers.numbers import MARKS


class Request(NamedTuple):
    """The arguments of read_series that say how to read a table."""

    date: list[str]
    columns: list[str] | None
    where: Mapping[str, object]
    dayfirst: bool | None
    decimal: str | None
    missing: list[str]

    def check(self) -> None:
        """Complain of an argument of the wrong kind."""
        if not isinstance(self.where, Mapping):
            raise DataError(
                f"where maps columns to values, as {{'region': 'North'}}, not {self.where!r}."
            )
        if self.dayfirst not in (None, True, False):
            raise DataError(f"dayfirst must be True or False, not {self.dayfirst!r}.")
        if self.decimal not in (None, *MARKS):
            raise DataError(f"decimal must be '.' or ',', not {self.decimal!r}.")


def as_list(value: object) -> list[object]:
    """Accept one value where a list of them may be given."""
    if isinstance(value, Iterable) and not isinstance(value, (str, bytes)):
        return list(value)
    return [value]


def as_texts(value: object) -> list[str]:
    """Accept none, one or several texts, and tidy them as the file's cells are."""
    return [] if value is None else [tidy(str(item)) for item in as_list(value)]
