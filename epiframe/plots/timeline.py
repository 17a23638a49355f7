"""The time axis of a figure, as plain data."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from epiframe.dates import Calendar


@attrs.define
class Span:
    """One activation of an intervention, in days. One that acts only once has no length."""

    name: str
    start: float
    end: float


@attrs.frozen(eq=False)
class Timeline:
    """The days of a figure's rows, and the interventions to mark."""

    calendar: Calendar
    days: NDArray[np.float64]
    spans: Sequence[Span] = ()

    def positions(self, days: ArrayLike) -> NDArray[Any]:
        """Place days on the axis: as local dates if the run was given a start."""
        if not self.calendar.is_dated:
            return np.asarray(days, dtype=np.float64)
        return self.calendar.dates(days).tz_localize(None).to_numpy()
