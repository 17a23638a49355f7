"""Lowers a period on the calendar."""

import numpy as np
import pandas as pd

from epiframe.dates import Calendar
from epiframe.engine.records import Rule
from epiframe.errors import ModelError
from epiframe.modeling import periods
from epiframe.modeling.expressions.trees import Expression
from epiframe.modeling.interventions import Intervention

_FIRST_DATE = np.datetime64("0000-03-01", "us")  # from which leap days come at the end of a year


def set_clock(rule: Rule, intervention: Intervention, calendar: Calendar) -> None:
    """Have a rule repeat on the dates of its intervention's offset."""
    offset = intervention.period
    if periods.is_anchored(offset):
        _check_first_date(intervention, calendar)
    rule.months, rule.keeps_month_end = periods.months_in(offset), periods.keeps_month_end(offset)
    rule.first_date = (calendar.wall_start - _FIRST_DATE) / np.timedelta64(1, "D")


def _check_first_date(intervention: Intervention, calendar: Calendar) -> None:
    """Refuse a start that is not among an offset's own dates, as it may or may not be meant."""
    offset, start = intervention.period, intervention.start
    otherwise = "To count from the start, give a length such as pd.DateOffset(months=1) or 7."
    if intervention.when is not None or isinstance(start, Expression):
        raise ModelError(
            f"its period, {offset!r}, has dates of its own, so it needs one of them as its start, "
            f"and no when. {otherwise}"
        )
    date: pd.Timestamp = calendar.dates([calendar.day(start or 0, "start")])[0]
    if not offset.is_on_offset(date):
        raise ModelError(
            f"it starts on {date.date()}, which is not a date of its period, {offset!r}. For the "
            f"next that is, write start='{offset.rollforward(date).date()}'. {otherwise}"
        )
