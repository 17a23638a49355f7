"""Scores a series' forecast against the data that came later."""

import numpy as np
import pandas as pd

from epiframe.dates import Calendar
from epiframe.engine.evaluation import Floats
from epiframe.errors import DataError, DataWarning, warn
from epiframe.inference.data import _trials
from epiframe.inference.forecasting.outlook import HUB_LEVELS, Outlook
from epiframe.inference.forecasting.rows import (
    SAME_DAY,
    has_own_period,
    is_forward,
    side_of,
    step_of,
)
from epiframe.inference.forecasting.scenarios import moment
from epiframe.inference.forecasting.scores import (
    _numbers,
    interval_coverage,
    weighted_interval_score,
)
from epiframe.inference.observations import Binomial
from epiframe.inference.periods import days_of, far_ends

Match = tuple[range, float, float | None]  # the rows that a datum covers, its value and its trials

_INTERVALS = (0.5, 0.9, 0.95)


def matches(outlook: Outlook, table: pd.DataFrame, calendar: Calendar) -> dict[float, Match]:
    """Find, by day, the rows of a forecast that each datum within it stands for."""
    series, ahead = outlook.series, outlook.ahead
    values = _numbers(table[series.name], f"The values of {series.name!r}")
    days, trials = days_of(table.index, calendar), None
    if isinstance(series.observation, Binomial):
        trials = _trials(table, series.name, values, series.observation)
        values = np.where(trials > 0, values, np.nan)
    is_within = (days > series.days[ahead.start - 1] + SAME_DAY) & ~np.isnan(values)
    is_within &= days < series.until[-1] + SAME_DAY * (-1 if is_forward(series) else 1)
    first = last = _places(series.days, days)
    if series.since is not None and (edges := _edges(outlook, days, calendar)) is not None:
        if (is_open := is_within & np.isnan(edges).any(axis=0)).any():
            warn(
                f"The counts of {series.name!r} cover uneven periods, so without the row "
                f"{'after' if is_forward(series) else 'before'} it, that on "
                f"{moment(days[is_open][0], calendar)} cannot be scored. Add that row, if need be "
                "with NaN.",
                DataWarning,
            )
        is_within &= ~is_open & (edges[1] < series.until[-1] + SAME_DAY)
        first, last = _places(series.since, edges[0]), _places(series.until, edges[1])
    is_found = (first >= ahead.start) & (last >= ahead.start)
    if ahead and len(strays := days[is_within & ~is_found]):
        _question(outlook, strays[0], calendar)
    return {
        days[k]: (range(first[k], last[k] + 1), values[k], None if trials is None else trials[k])
        for k in np.flatnonzero(is_within & is_found)
    }


def _edges(outlook: Outlook, days: Floats, calendar: Calendar) -> Floats | None:
    """Return where each later count begins and ends, if it goes from row to row.

    Otherwise each covers one of the forecast's periods, and a gap between two is a missing row.
    """
    series, (step, is_even) = outlook.series, step_of(outlook.fitted, calendar)
    if has_own_period(series) or (is_even and series.observation.period is None):
        return None
    side = side_of(series)
    ordered, edge = days[::side], np.array([np.nan])
    if is_even:
        times = calendar.dates(ordered[-1:]) if calendar.is_dated else pd.Index(ordered[-1:])
        edge = far_ends(times, step, side, calendar)
    return np.array([days, np.append(ordered[1:], edge)[::side]][::side])


def _places(known: Floats, days: Floats) -> np.ndarray:
    """Find each of some days among those known, or give -1."""
    places = known.searchsorted(days - SAME_DAY).clip(max=len(known) - 1)
    return np.where(np.abs(known[places] - days) < SAME_DAY, places, -1)


def _question(outlook: Outlook, day: float, calendar: Calendar) -> None:
    series = outlook.series
    own = ", ".join(moment(x, calendar) for x in series.days[outlook.ahead[:2]])
    problem = (
        f"{series.name!r} has a value on {moment(day, calendar)}, but its forecast is for {own}"
    )
    if series.since is None:
        warn(f"{problem} and so on. Values between those dates are not scored.", DataWarning)
    else:
        raise DataError(
            f"{problem} and so on, each count being dated by its {series.observation.label}. Give "
            "counts over the same periods, dated as the fitted data were."
        )


def scores(outlook: Outlook, found: dict[float, Match], calendar: Calendar) -> pd.DataFrame:
    """Score some data, by date."""
    rows = [outlook.quantiles_of(HUB_LEVELS, own, trials) for own, _, trials in found.values()]
    quantiles = pd.DataFrame(rows, calendar.dates(list(found)), list(HUB_LEVELS))
    observed = np.array([value for _, value, _ in found.values()])
    held = interval_coverage(quantiles, observed)
    columns = {"observed": observed, "wis": weighted_interval_score(quantiles, observed)}
    return pd.DataFrame(columns | {f"coverage_{100 * x:.0f}": held[x] for x in _INTERVALS})
