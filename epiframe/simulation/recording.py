"""The memory that rows and events are written to. It grows as a run goes on."""

import functools
import math
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from epiframe.dates import Calendar
from epiframe.engine.evaluation import Floats
from epiframe.engine.memory import Records, address_of, dtype_of, point
from epiframe.engine.primitives import PACK
from epiframe.engine.records import Event, Log
from epiframe.errors import ModelError
from epiframe.limits import check_memory, fits_in_memory

_FIRST_EVENTS = 64
_MOST_TIMES_SHARED = 100_000


def rows_needed(until: float, every: float, columns: int, calendar: Calendar) -> int:
    """Count the rows up to a day, with one to spare for an end between rows."""
    if until > 50_000 or until * columns > 1e6 * every:
        remedy = "Raise record_every, or run for fewer days."
        check_memory(
            (until / every) * (columns + 2), f"A table of {until / every:.3g} rows", remedy
        )
        if until > calendar.last_day:
            raise ModelError(f"Day {until:g} is after the year 9999, so it has no date.")
    return int(until / every + 1e-6) + 2


def padded(days: ArrayLike) -> Floats:
    """Follow the days of rows with the infinities that the engine expects."""
    return np.concatenate([days, np.full(PACK + 1, math.inf)])


def row_times(every: float, count: int) -> Floats:
    """Return the days of the first rows, padded. A short list is shared: leave it as it is."""
    return (_row_times if count <= _MOST_TIMES_SHARED else _row_times.__wrapped__)(every, count)


@functools.lru_cache(maxsize=32)
def _row_times(every: float, count: int) -> Floats:
    times = np.arange(count, dtype=np.float64)
    fraction = Fraction(every).limit_denominator(10**6)
    if float(fraction) == every:  # 3 / 10 is the day 0.3, which 3 * 0.1 is not
        times *= fraction.numerator
        times /= fraction.denominator
    else:
        times *= every
    return padded(times)


class EventLog:
    """Starts and ends, in the order in which they happened."""

    def __init__(self, events: Records | None = None, *, is_kept: bool = True) -> None:
        self.record = Log()
        self._events = np.empty(0, dtype_of(Event)) if events is None else events
        self.record.count = len(self._events)
        if is_kept:
            self.grow()

    @property
    def events(self) -> Records:
        """The events so far. Later ones leave this array as it is."""
        return self._events[: self.record.count]

    def clear(self) -> None:
        """Start afresh, leaving the events so far to whoever holds them."""
        if self.record.count:
            self._events, self.record.count = self._events[:0], 0
            self.grow()

    def grow(self) -> bool:
        """Double the room, if memory allows."""
        capacity = max(_FIRST_EVENTS, 2 * len(self._events))
        if not fits_in_memory(capacity * 10):
            return False
        roomier = np.empty(capacity, self._events.dtype)
        if self.record.count:
            roomier[: self.record.count] = self.events
        self._events, self.record.capacity = roomier, capacity
        point(self.record, "events", address_of(roomier))
        return True
