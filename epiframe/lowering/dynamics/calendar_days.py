"""The weekday and the day of the year, which step at each midnight of a run's calendar."""

import datetime
import functools
import math

import numpy as np
import pandas as pd

from epiframe.dates import Calendar
from epiframe.engine.graph import TIME, Node, nudged, operation
from epiframe.lowering.dynamics.arithmetic import ROUNDING
from epiframe.lowering.dynamics.series import Steps, steps_from

_DAYS_OF_CLOCK_CHANGES = 36_525  # how far ahead daylight saving is looked up
_IN_400_YEARS, _IN_100_YEARS, _IN_4_YEARS = 146_097, 36_524, 1_461


@functools.lru_cache(maxsize=16)
def times_of_day(calendar: Calendar) -> Steps:
    """Return what to add to a day number to make it whole at midnight.

    That differs on the days when the clocks change, unless the run starts at midnight.
    """
    usual = 1.0 - calendar.first_midnight
    if calendar.zone is None or not usual:
        return Steps(np.zeros(1), np.array([usual]))
    days = np.arange(min(_DAYS_OF_CLOCK_CHANGES, int(calendar.last_day) - 2))
    midnights = calendar.wall_start.astype("datetime64[D]") + days + 1
    found = days + 1 - calendar.days(pd.DatetimeIndex(midnights.astype("datetime64[us]")))
    found = np.where(np.abs(found - usual) < 1e-9, usual, found)
    return steps_from(np.r_[days, len(days)] * 1.0, np.r_[found, usual])


def first_day(calendar: Calendar) -> int:
    """Count the days from Monday 1 January of the year 1 to the date of day 0."""
    return int((calendar.wall_start.astype("datetime64[D]") - np.datetime64("0001")).astype(int))


def midnights_passed(time_of_day: Node) -> Node:
    """Count the midnights since the start, within rounding. The latch stops solvers at each."""
    return operation("latch", operation("floor", nudged(TIME + time_of_day, ROUNDING)))


def of_day(name: str, day: Node) -> Node:
    """Return the weekday or the day of the year, of a day that is counted as by `first_day`."""
    if name == "weekday":
        return day - _whole(day, 7) * 7
    day -= _whole(day, _IN_400_YEARS) * _IN_400_YEARS
    # The last century of 400 years, and the last of 4 years, are a day longer than the others.
    day -= _at_most_three(day, _IN_100_YEARS) * _IN_100_YEARS
    day -= _whole(day, _IN_4_YEARS) * _IN_4_YEARS
    return day - _at_most_three(day, 365) * 365 + 1


def _whole(days: Node, length: int) -> Node:
    return operation("floor", days / length)


def _at_most_three(days: Node, length: int) -> Node:
    # Not a minimum, which a solver would take for one more corner to look for.
    return _whole(days, length) - _whole(days, 4 * length)


def at_time(name: str, calendar: Calendar, time: float) -> int:
    """Do as `of_day` for one time, for a Python function."""
    time_of_day = float(times_of_day(calendar).at(np.array(max(time, 0.0))))
    passed = math.floor((time + time_of_day) * (1 + ROUNDING))
    date = datetime.date.fromordinal(first_day(calendar) + passed + 1)
    return date.weekday() if name == "weekday" else date.timetuple().tm_yday
