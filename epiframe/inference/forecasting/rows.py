"""Continues a series past its data: the dates, and the periods, that its next rows would have."""

import math

import attrs
import numpy as np
import pandas as pd

from epiframe.dates import Calendar
from epiframe.engine.evaluation import Floats
from epiframe.errors import FitWarning, warn
from epiframe.inference.data import Observed
from epiframe.inference.periods import _months, far_ends
from epiframe.limits import check_memory
from epiframe.modeling.periods import mean_days

SAME_DAY = 1e-6

_SETTLED, _RECENT = 4, 12  # gaps that make a new rhythm, and those that are looked at
_NEARLY_EVEN = 1.25  # the longest gap over the shortest, as for months in decimal years

Step = float | pd.offsets.BaseOffset


def has_own_period(series: Observed) -> bool:
    """Tell whether what a count covers is given by its observation, and not by the rows."""
    return isinstance(series.observation.period, (float, pd.offsets.BaseOffset))


def side_of(series: Observed) -> int:
    """Return 1 if a count's period follows its date, and -1 if it leads up to it."""
    return -1 if series.observation.label == "end" else 1


def is_forward(series: Observed) -> bool:
    """Tell whether a series is of counts that begin on their dates."""
    return series.since is not None and side_of(series) > 0


def step_of(series: Observed, calendar: Calendar) -> tuple[Step, bool]:
    """Return the time from each later row to the next, and whether the data keep to that."""
    if series.since is None or has_own_period(series):
        begins, ends = series.days[:-1], series.days[1:]
    else:
        whole = slice(int(len(series.days) > 1 and series.since[0] == 0), None)  # it may be cut
        begins, ends = series.since[whole], series.until[whole]
    begins, ends = begins[-_RECENT:], ends[-_RECENT:]
    edges = np.union1d(begins, ends)
    months = _months(calendar.dates(edges)) if calendar.is_dated else None
    if months is None:
        gaps = ends - begins
    else:
        gaps = months[edges.searchsorted(ends)] - months[edges.searchsorted(begins)]
    gap, is_even = _usual(gaps)
    if gap is None and series.since is not None and has_own_period(series):
        return series.observation.period, True  # type: ignore[return-value]
    return (gap or 1.0) if months is None else pd.DateOffset(months=int(gap or 1)), is_even


def _usual(gaps: Floats) -> tuple[float | None, bool]:
    """Find the gap that some have settled on, or else one that they are multiples of or near."""
    if not len(gaps):
        return None, True
    if np.ptp(gaps[-_SETTLED:]) < SAME_DAY:
        return float(gaps[-1]), True
    multiples = gaps / gaps.min()
    if np.abs(multiples - multiples.round()).max() < SAME_DAY:
        return float(gaps.min()), False
    return float(np.sort(gaps)[len(gaps) // 2]) if multiples.max() < _NEARLY_EVEN else None, False


def length_of(step: Step) -> float:
    """Return the days in a step, on average."""
    return step if isinstance(step, float) else mean_days(step)


def continued(series: Observed, calendar: Calendar, last: float, *, is_date: bool) -> Observed:
    """Add the rows that are dated within a horizon, without values.

    A count that begins on the last day lies past a horizon in days, but within one that is a date.
    """
    (step, is_even), side = step_of(series, calendar), side_of(series)
    is_by_row = series.since is not None and not has_own_period(series)
    if is_by_row and not is_even:
        each = f"{step:g} day(s)" if isinstance(step, float) else f"{step.kwds['months']} month(s)"
        warn(
            f"The counts of {series.name!r} cover uneven periods, and each of the forecast's "
            f"covers {each}. For another period, add the data up by it first.",
            FitWarning,
        )
    first = series.until[-1] if is_by_row and side > 0 else series.days[-1]
    count = max(math.ceil((last - first) / length_of(step)), 0) + 3
    check_memory(100.0 * count, "The dates of this forecast", "Give a shorter horizon.")
    grid = _grid(first, step, count, calendar, series.days)
    if is_by_row:
        since, until = grid[:-1], grid[1:]
        days = since if side > 0 else until
    elif series.since is None:
        since = until = days = grid[1:]
    else:
        days, period = grid[1:], series.observation.period
        times = calendar.dates(days) if calendar.is_dated else pd.Index(days)
        since, until = (days, far_ends(times, period, side, calendar))[::side]
    is_open = is_forward(series) and not is_date
    rows = slice(days.searchsorted(last - SAME_DAY if is_open else last + SAME_DAY))
    added = len(days[rows])
    return attrs.evolve(
        series,
        values=np.append(series.values, np.full(added, np.nan)),
        days=np.append(series.days, days[rows]),
        since=None if series.since is None else np.append(series.since, since[rows].clip(min=0)),
        until=np.append(series.until, until[rows]),
        columns={name: np.pad(x, (0, added), "edge") for name, x in series.columns.items()},
    )


def _grid(first: float, step: Step, count: int, calendar: Calendar, known: Floats) -> Floats:
    """Return some days that are a step apart. Each is counted from the first, so none drifts."""
    if isinstance(step, float):
        return first + step * np.arange(count)
    dates = calendar.dates(np.append(known[-_RECENT:], first)).tz_localize(None)
    grid = pd.DatetimeIndex([dates[-1], *(dates[-1] + k * step for k in range(1, count))])
    is_monthly = bool(step.kwds) and set(step.kwds) <= {"months", "years"}
    keeps_month_end = is_monthly and dates.is_month_end.all()
    return calendar.days(grid + pd.offsets.MonthEnd(0) if keeps_month_end else grid)
