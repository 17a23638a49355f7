"""The time axis of a figure, as plain data."""

import datetime
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from epiframe.dates import Calendar

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@attrs.define
class Span:
    """One activation of an intervention, in days. One that acts only once has no length."""

    name: str
    start: float
    end: float
    place: int  # which of the run's interventions it is, for its colour


@attrs.frozen(eq=False)
class Threshold:
    """The level, at each row, that an intervention's `when` or `until` holds a series against."""

    name: str
    is_trigger: bool
    levels: NDArray[np.float64]
    place: int
    watched: str = ""  # the series, where there are several

    @property
    def kind(self) -> str:
        """What crossing it does."""
        return "trigger" if self.is_trigger else "release"

    @property
    def label(self) -> str:
        """What a legend calls it."""
        return f"{self.name}: {self.kind}" + (f" ({self.watched})" if self.watched else "")


@attrs.frozen(eq=False)
class Timeline:
    """The days of a figure's rows, and the interventions to mark."""

    calendar: Calendar
    days: NDArray[np.float64]
    spans: Sequence[Span] = ()
    thresholds: Sequence[Threshold] = ()

    def positions(self, days: ArrayLike, ax: "Axes") -> NDArray[Any]:
        """Place days on an axis: in the units that it has, or else as dates if there is a start."""
        if not self.is_dated_on(ax):
            return np.asarray(days, dtype=np.float64)
        dates = self.calendar.dates(days)
        if (frequency := periods_on(ax)) is None:
            # An axis that was given dates with a time zone counts in UTC.
            dates = dates.tz_convert(None) if dates.tz and zone_on(ax) else dates.tz_localize(None)
            # Given dates, matplotlib would put its own converter in the place of pandas's.
            if _has_converter_of_pandas(ax):
                return np.asarray(ax.convert_xunits(dates.to_numpy()))  # type: ignore[no-untyped-call]
            return dates.to_numpy()
        dates = dates.tz_localize(None)
        periods = dates.to_period(frequency)
        begins, ends = periods.start_time, (periods + 1).start_time
        # pandas draws a date at the number of its period, and a week goes by its last day.
        label = pd.Timedelta(days=6 * isinstance(frequency, pd.offsets.Week))
        return np.asarray(periods.asi8 + (dates - begins - label) / (ends - begins))

    def is_dated_on(self, ax: "Axes") -> bool:
        """Tell whether an axis is to show dates, and not day numbers."""
        return self.calendar.is_dated or ax.xaxis.have_units()


def _has_converter_of_pandas(ax: "Axes") -> bool:
    converter = getattr(ax.xaxis, "get_converter", lambda: None)()  # from matplotlib 3.10
    return type(converter).__module__.startswith("pandas.")


def zone_on(ax: "Axes") -> datetime.tzinfo | None:
    """Return the time zone that an axis shows its dates in, if it has one."""
    units = ax.xaxis.get_units()  # type: ignore[no-untyped-call]
    return units if isinstance(units, datetime.tzinfo) else None


def periods_on(ax: "Axes") -> Any:
    """Return the periods that an axis counts in, if pandas has drawn a regular series on it."""
    frequency = getattr(ax, "freq", None)
    return None if frequency is None else pd.Period("2001-01-01", frequency).freq.base
