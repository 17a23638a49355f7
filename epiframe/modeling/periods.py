"""Periods on the calendar, such as a month, which is not always the same number of days."""

import pandas as pd

from epiframe.errors import ModelError

_DAYS_PER_MONTH = 146097 / 4800
_MONTH_ENDS = (pd.offsets.MonthEnd, pd.offsets.QuarterEnd, pd.offsets.YearEnd)
_MONTHS: dict[type, int] = {
    **dict.fromkeys((pd.offsets.MonthBegin, pd.offsets.MonthEnd), 1),
    **dict.fromkeys((pd.offsets.QuarterBegin, pd.offsets.QuarterEnd), 3),
    **dict.fromkeys((pd.offsets.YearBegin, pd.offsets.YearEnd), 12),
}
_IN_MONTHS = {"years": 12, "months": 1}
_IN_DAYS = {"weeks": 7, "days": 1, "hours": 1 / 24, "minutes": 1 / 1440, "seconds": 1 / 86400}


def months_in(offset: pd.offsets.BaseOffset) -> int:
    """Count the months in an offset. It has none if it is a fixed length."""
    if type(offset) is pd.DateOffset and offset.kwds.keys() <= _IN_MONTHS.keys():
        return int(offset.n * sum(_IN_MONTHS[unit] * n for unit, n in offset.kwds.items()))
    return offset.n * _MONTHS.get(type(offset), 0)


def mean_days(offset: pd.offsets.BaseOffset) -> float:
    """Return the mean length of a period, or refuse one that cannot be kept to."""
    if not getattr(offset, "normalize", False):
        if months := months_in(offset):
            return months * _DAYS_PER_MONTH
        if isinstance(offset, (pd.offsets.Day, pd.offsets.Week)):
            return float(offset.n * (7 if isinstance(offset, pd.offsets.Week) else 1))
        if isinstance(offset, pd.offsets.Tick):
            return offset.nanos / 86400e9
        if type(offset) is pd.DateOffset and offset.kwds.keys() <= _IN_DAYS.keys():
            units = offset.kwds or {"days": 1}
            return float(offset.n * sum(_IN_DAYS[unit] * n for unit, n in units.items()))
    raise ModelError(
        f"period cannot be {offset!r}. Give whole months or years, as pd.DateOffset(months=1) or "
        "pd.offsets.MonthEnd(), or a fixed length, and give the first date as start."
    )


def is_anchored(offset: pd.offsets.BaseOffset) -> bool:
    """Tell whether an offset names its own dates, as the first of each month does."""
    return type(offset) in _MONTHS or getattr(offset, "kwds", {}).get("weekday") is not None


def keeps_month_end(offset: pd.offsets.BaseOffset) -> bool:
    """Tell whether every date of an offset is the last of its month."""
    return isinstance(offset, _MONTH_ENDS)
