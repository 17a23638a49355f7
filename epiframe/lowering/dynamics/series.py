"""Parameters that follow a time series."""

from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epiframe.dates import Calendar, looks_like_date, to_index
from epiframe.engine.times import just_after
from epiframe.errors import ModelError


@attrs.frozen(eq=False)
class Steps:
    """A value that holds from each of some days until the next. The first is day 0."""

    days: NDArray[np.float64]
    values: NDArray[np.float64]

    def at(self, days: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the values in force on some days."""
        return np.asarray(self.values[self.days.searchsorted(just_after(days), side="right") - 1])


def read_steps(series: "pd.Series[Any]", calendar: Calendar | None) -> Steps:
    """Read a Series. Before there is a calendar, day 0 is taken to be where it begins."""
    if series.empty:
        raise ModelError("its Series is empty.")
    try:
        values = series.to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError):
        raise ModelError("its Series must hold numbers.") from None
    if not np.isfinite(values).all():
        place = int(np.argmin(np.isfinite(values)))
        raise ModelError(f"its Series has {values[place]} at {series.index[place]}.")
    if series.index.has_duplicates or series.index.hasnans:
        raise ModelError("its Series has a missing or repeated time in its index.")
    days = _days(series.index, calendar)
    order = np.argsort(days)
    days, values = days[order], values[order]
    if days[0] > just_after(0.0):
        if calendar is not None:
            raise ModelError(
                f"its Series begins at {series.index[order[0]]} (day {days[0]:g}), after the run "
                f"does ({calendar.dates([0])[0]}). Give an earlier value, or a later start."
            )
        days = days - days[0]
    return steps_from(days, values)


def steps_from(days: NDArray[np.float64], values: NDArray[np.float64]) -> Steps:
    """Keep the changes after day 0. The days are in order, and the first is no later than that."""
    first = np.searchsorted(days, just_after(0.0), side="right") - 1
    days, values = np.r_[0.0, days[first + 1 :]], values[first:]
    changes = np.r_[True, np.diff(values) != 0]
    return Steps(days[changes], values[changes])


def _days(index: "pd.Index[Any]", calendar: Calendar | None) -> NDArray[np.float64]:
    if isinstance(index, pd.TimedeltaIndex):
        return np.asarray(index / pd.Timedelta(days=1), dtype=np.float64)
    if pd.api.types.is_numeric_dtype(index):
        return index.to_numpy(dtype=np.float64)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex):
        if not all(map(looks_like_date, index)):
            raise ModelError(
                "its Series must be indexed by date or by day, or in a stratified model by label."
            )
        index = to_index(index, "its Series")
    return (calendar or Calendar.starting(index.min())).days(index)
