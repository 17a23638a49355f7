"""The ticks of a periodic rule. Each is counted from the first, so that they do not drift."""

from epiframe.engine.primitives import floor
from epiframe.engine.records import Rule

_DAYS_PER_MONTH = 146097 / 4800
_ROUNDING = 1e-9  # days


def tick(rule: Rule, first: float, period: float, count: float) -> float:
    """Return the time some periods after the first tick. A short month has it on its last day."""
    if rule.months == 0:
        return first + count * period
    date = floor(rule.first_date + first + _ROUNDING)
    month = floor(date / _DAYS_PER_MONTH) + 1.0
    for _ in range(2):  # the mean length of a month gives it to within one
        month -= 1.0 if _first_of(month) > date else 0.0
    later = month + count * rule.months
    last = _first_of(later + 1.0) - 1.0
    same_day = _first_of(later) + (date - _first_of(month))
    return first + ((last if rule.keeps_month_end else min(same_day, last)) - date)


def ticks_within(rule: Rule, first: float, period: float, days: float) -> float:
    """Count the whole periods in some days from the first tick."""
    count = floor(min(days / period, 2.0**62))
    if rule.months == 0:
        return count
    if tick(rule, first, period, count) - first > days:
        return count - 1.0
    return count + 1.0 if tick(rule, first, period, count + 1.0) - first <= days else count


def _first_of(month: float) -> float:
    """Return the date on which a month begins. Both count from 1 March of the year 0."""
    year = floor(month / 12.0)
    leap_days = floor(year / 4.0) - floor(year / 100.0) + floor(year / 400.0)
    return 365.0 * year + leap_days + floor((153.0 * (month - 12.0 * year) + 2.0) / 5.0)
