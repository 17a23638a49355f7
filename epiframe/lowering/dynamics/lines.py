"""Straight lines in time, as series that step at each point, where the solver then stops."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from epiframe.dates import Calendar, to_index
from epiframe.engine.graph import TIME, Node, ratio
from epiframe.engine.times import is_same_instant
from epiframe.errors import ModelError
from epiframe.lowering.dynamics.series import Steps, steps_from
from epiframe.modeling.expressions.interpolation import written
from epiframe.modeling.expressions.trees import Points
from epiframe.modeling.strata import Floats


def lines_through(
    points: Points, calendar: Calendar | None, slot_for: Callable[[Steps], Node]
) -> list[Node]:
    """Return the line through the plain numbers, and then the weight of each other value."""
    days = _days(points, calendar)
    order = np.argsort(days, kind="stable")
    _check(points, days[order], order.tolist())
    days, choices = days[order], np.array(points.choices)[order]
    begins = np.r_[-np.inf, days]

    def stepping(values: Floats) -> Node:
        return slot_for(steps_from(begins, values))

    # Beyond the ends the length is 0, and so is the share.
    since, length = stepping(np.r_[days[0], days]), stepping(np.r_[0, np.diff(days), 0])
    share = ratio(TIME - since, length)
    weights = [(choices == choice) * 1.0 for choice in range(1, choices.max() + 1)]
    return [
        stepping(np.r_[levels[0], levels]) + stepping(np.r_[0, np.diff(levels), 0]) * share
        for levels in [np.array(points.numbers)[order], *weights]
    ]


def _days(points: Points, calendar: Calendar | None) -> Floats:
    """Place the points. Before there is a calendar, the dates follow day 0 and any other days."""
    is_date = np.array([isinstance(time, pd.Timestamp) for time in points.times])
    days = np.array([time if isinstance(time, float) else 0.0 for time in points.times])
    if is_date.any():
        dates = to_index([x for x in points.times if isinstance(x, pd.Timestamp)], "interpolate")
        delay = 0.0 if calendar or is_date.all() else days.max() + 1
        days[is_date] = (calendar or Calendar.starting(dates.min())).days(dates) + delay
    if calendar and is_date.any() and not is_date.all() and (np.diff(days) < 0).any():
        place = int(np.argmax(np.diff(days) < 0))
        first, second = map(written, points.times[place : place + 2])
        raise ModelError(
            f"interpolate mixes days and dates, and in a run from {calendar.dates([0])[0]} its "
            f"point at {second} comes before that at {first}. Write them in order, or check start=."
        )
    return days


def _check(points: Points, days: Floats, order: list[int]) -> None:
    is_repeated = is_same_instant(days[:-1], days[1:])
    if is_repeated.any():
        place = int(np.argmax(is_repeated))
        first, second = [written(points.times[k]) for k in order[place : place + 2]]
        raise ModelError(
            f"interpolate has two points at one time, {first} and {second}. For a jump, use "
            "ef.where, or give a Parameter a Series."
        )
