"""The days that each count in a series covers."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from epiframe.dates import LENGTH_TYPES, Calendar, to_days
from epiframe.engine.evaluation import Floats
from epiframe.errors import DataError, ModelError
from epiframe.hints import Length
from epiframe.modeling.expressions.trees import is_number

PeriodLike: TypeAlias = Length | offsets.BaseOffset | str | Iterable[Length]
Period: TypeAlias = float | offsets.BaseOffset | str | tuple[float, ...]
Times: TypeAlias = "pd.Index[Any]"

ROWS = "rows"
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12}  # by the first letter of a calendar offset's code
_WORDS = {"day": "D", "week": "W", "month": "MS", "quarter": "QS", "year": "YS"}
_SAME_GAP = 1e-6


def as_period(given: PeriodLike | None) -> Period | None:
    """Read an observation's period."""
    if given is None or (isinstance(given, str) and given == ROWS):
        return given
    if isinstance(given, (str, offsets.BaseOffset)):
        return _as_offset(given)
    if is_number(given) or isinstance(given, LENGTH_TYPES):
        if (days := to_days(given, "period")) < 0:
            raise ModelError(
                f"period cannot be negative ({days:g}). To look back, use label='end'."
            )
        return days
    if not isinstance(given, Iterable):
        raise ModelError(f"period is a number of days or a calendar offset, not {given!r}.")
    lengths = tuple(to_days(days, "Each period") for days in given)
    if min(lengths, default=0) <= 0:
        raise ModelError("A period for each row must be above 0.")
    return lengths


def _as_offset(given: str | offsets.BaseOffset) -> Period:
    try:
        text = (
            given
            if not isinstance(given, str)
            else {"M": "MS"}.get(given, _WORDS.get(given, given))
        )
        offset = to_offset(text)
    except ValueError:
        raise ModelError(
            f"period is a number of days, {ROWS!r}, or a calendar offset such as "
            f"pd.DateOffset(months=1), not {given!r}."
        ) from None
    first = pd.Timestamp("2001-01-01")
    if first + offset <= first:
        raise ModelError(f"period must go forwards in time, not {given!r}.")
    # A period is a length, so an anchor such as the Sunday of "W" must not cut it short.
    if isinstance(offset, offsets.Week):
        return 7.0 * offset.n
    if isinstance(offset, (offsets.Day, offsets.Tick)):
        return (first + offset - first) / pd.Timedelta(days=1)
    if type(offset) is not pd.DateOffset and offset.freqstr.lstrip("0123456789")[0] in _MONTHS_IN:
        return pd.DateOffset(months=offset.n * _MONTHS_IN[offset.freqstr.lstrip("0123456789")[0]])
    return offset


def days_of(times: Times, calendar: Calendar) -> Floats:
    """Turn the index of some data into day numbers."""
    return calendar.days(times) if isinstance(times, pd.DatetimeIndex) else times.to_numpy(float)


def far_ends(times: Times, period: Period | None, side: int, calendar: Calendar) -> Floats:
    """Return the day at the other end of each row's period: after it (1) or before it (-1)."""
    days = days_of(times, calendar)
    if isinstance(period, offsets.BaseOffset):
        if not isinstance(times, pd.DatetimeIndex):
            raise DataError("A calendar period needs data indexed by date. Give period in days.")
        return calendar.days(_shifted(times, period, side))
    if isinstance(period, tuple) and len(period) != len(days):
        raise DataError(f"period has {len(period)} values, for {len(days)} rows of data.")
    if period is not None and not isinstance(period, str):
        return np.asarray(days + side * np.asarray(period))
    # Each runs to the next row. The one at the edge is as long as its neighbour.
    ordered, months = days[::side], _months(times)
    last = ordered[-1] + (ordered[-1] - ordered[-2] if len(days) > 1 else side)
    if months is not None:
        edge: Any = times[::side][-1:]
        step = pd.DateOffset(months=int(abs(np.diff(months[::side])[-1])))
        last = calendar.days(_shifted(edge, step, side, is_month_end=_are_month_ends(times)))[0]
    return np.append(ordered[1:], last)[::side]


def _shifted(dates: Any, offset: Any, side: int, is_month_end: bool | None = None) -> Any:
    wall = dates.tz_localize(None)
    moved = wall + offset if side > 0 else wall - offset
    is_month_end = _are_month_ends(dates) if is_month_end is None else is_month_end
    is_monthly = offset.kwds and set(offset.kwds) <= {"months", "years"}
    moved = moved + offsets.MonthEnd(0) if is_month_end and is_monthly else moved
    return moved.tz_localize(dates.tz, nonexistent="shift_forward", ambiguous=True)


def _are_month_ends(times: Times) -> bool:
    return isinstance(times, pd.DatetimeIndex) and bool((times.day == times.days_in_month).all())


def _months(times: Times) -> Floats | None:
    """Count in months any dates that are whole months apart."""
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2:
        return None
    is_monthly = (times.day == times.day[0]).all() or _are_month_ends(times)
    months = np.asarray(12 * times.year + times.month, dtype=np.float64)
    return months if is_monthly and np.diff(months).all() else None


def _regular_gap(times: Times, calendar: Calendar) -> tuple[str, bool] | None:
    """Find the period of which the gaps are whole multiples, if there is one.

    Return how to write it, and whether any gap is longer.
    """
    months = _months(times)
    gaps = np.diff(days_of(times, calendar) if months is None else months)
    if not len(gaps):
        return None
    multiples = gaps / gaps.min()
    is_single = multiples < 1 + _SAME_GAP
    # Any whole days are multiples of one, so those must show more to pass for regular.
    is_plain = (
        gaps.min() > 1 or is_single.mean() > 1 / 3 or (is_single.sum() > 1 and multiples.max() < 4)
    )
    if np.abs(multiples - multiples.round()).max() > _SAME_GAP or not is_plain:
        return None
    written = f"{gaps.min():g}" if months is None else f"pd.DateOffset(months={gaps.min():g})"
    return written, not is_single.all()


def ambiguity_of_rows(
    times: Times, is_used: NDArray[np.bool_], side: int, calendar: Calendar
) -> str | None:
    """Say why the rows may not mark off the periods of some counts, if they may not."""
    used = np.flatnonzero(is_used)
    own = _regular_gap(times[used], calendar)
    if own and np.diff(used).min() > 1:
        return (
            "has a value only in every few rows, and each is taken for the count of its own row "
            f"alone. If each covers the time between values, write period={own[0]}. If the others "
            f"are just missing, write period={ROWS!r}."
        )
    rows = _regular_gap(times, calendar)
    if rows and rows[1]:
        return (
            "seems to lack some rows, and the count beside a gap is taken to cover that gap too. "
            f"If each covers the usual period, write period={rows[0]}. If it does cover the gap, "
            f"write period={ROWS!r}."
        )
    if rows and side > 0 and _are_month_ends(times):
        return (
            "is dated by the ends of months, and each count is taken to begin on its date. If it "
            f"ends there, write label='end'. If it does begin there, write period={ROWS!r}."
        )
    return None
