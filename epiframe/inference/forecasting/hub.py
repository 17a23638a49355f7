"""The forecast hubs' table: a row for each target, date and quantile."""

import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from epiframe.dates import Calendar, to_timestamp
from epiframe.errors import FitWarning, ModelError, listing, unknown, warn
from epiframe.inference.forecasting.outlook import HUB_LEVELS, Outlook
from epiframe.inference.forecasting.rows import SAME_DAY, is_forward, length_of, step_of

# Where a spreadsheet may begin a cell, and then what would make that cell a formula.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])")
_SATURDAY = 5


def as_text(label: object) -> str:
    """Write a label so that no spreadsheet takes it for a formula."""
    return _FORMULA.sub(r"\1'", str(label))


def labels_of(
    names: Sequence[Hashable], location: object, target: object
) -> dict[Hashable, tuple[str, str]]:
    """Give each series its location and its target. A dict keeps only the series that it names."""
    chosen, by_role = list(names), {}
    for role, given in (("location", location), ("target", target)):
        own = dict(given) if isinstance(given, Mapping) else dict.fromkeys(names, given)
        for name, label in own.items():
            if name not in names:
                raise ModelError(
                    f"{role} names an {unknown('series', name, names, 'The forecast')}"
                )
            if not (label is None or isinstance(label, str)):
                raise ModelError(f"{role} must be text, as in location='06', not {label!r}.")
        chosen, by_role[role] = [name for name in chosen if name in own], own
    labels = {
        name: (as_text(by_role["location"][name] or ""), as_text(by_role["target"][name] or name))
        for name in chosen
    }
    if not labels or len(set(labels.values())) < len(labels):
        raise ModelError(
            f"Each series needs a location or a target of its own. Give either as a dict, by the "
            f"series that are wanted among: {listing(names)}."
        )
    return labels


def _end_dates(outlook: Outlook, calendar: Calendar) -> pd.DatetimeIndex:
    """Return the last day that each row covers. Data that are dated by their end say so already."""
    series, rows = outlook.series, outlook.ahead
    days = series.until[rows] - 1 if is_forward(series) else series.days[rows]
    return calendar.dates(days).tz_localize(None).normalize()


def reference_of(
    given: object, outlooks: Sequence[Outlook], calendar: Calendar, end: float
) -> pd.Timestamp:
    """Read the reference date, which by default ends the first period after the data."""
    if not calendar.is_dated:
        raise ModelError("A hub's table needs dates. Fit to dated data, or give the fit a start.")
    for outlook in outlooks:
        _question_saturdays(outlook, calendar)
    if given is not None:
        return to_timestamp(given, "reference_date").tz_localize(None).normalize()
    longest = max(outlooks, key=lambda x: length_of(step_of(x.fitted, calendar)[0]))
    dates = _end_dates(longest, calendar)
    first = longest.series.until[longest.ahead].searchsorted(end + SAME_DAY)
    return dates[min(int(first), len(dates) - 1)]


def _question_saturdays(outlook: Outlook, calendar: Calendar) -> None:
    series = outlook.series
    if series.since is None or not is_forward(series):
        return
    is_weekly = abs(series.until[-1] - series.since[-1] - 7) < SAME_DAY
    if is_weekly and (calendar.dates(series.days).day_of_week == _SATURDAY).all():
        warn(
            f"The weeks of {series.name!r} are taken to begin on their dates, which are Saturdays, "
            "and so to end on Fridays. If they end on those dates, as a hub's do, observe them "
            "with label='end'.",
            FitWarning,
        )


def _horizons(
    outlook: Outlook, dates: pd.DatetimeIndex, reference: pd.Timestamp, calendar: Calendar
) -> np.ndarray:
    """Count the series' own periods from the reference date."""
    step, name = step_of(outlook.fitted, calendar)[0], outlook.series.name
    if isinstance(step, float) or not (months := round(length_of(step) / 30.44)):
        counts = np.asarray((dates - reference).days) / length_of(step)
    else:
        counts = np.asarray(12 * (dates.year - reference.year) + dates.month - reference.month)
        counts = counts / months
    if dates.has_duplicates:
        raise ModelError(f"A hub's table goes by whole days, but {name!r} has several rows a day.")
    if np.abs(counts - counts.round()).max() > SAME_DAY:
        raise ModelError(
            f"The reference date, {reference:%A %Y-%m-%d}, is not a whole number of periods from "
            f"{dates[0]:%A %Y-%m-%d}, on which the first period of {name!r} ends. Give a date on "
            "which one ends. If the data are dated by their last days, observe with label='end'."
        )
    return np.asarray(counts.round(), dtype=np.int64)


def hub_rows(
    outlook: Outlook, labels: tuple[str, str], reference: pd.Timestamp, calendar: Calendar
) -> pd.DataFrame:
    """Return one series' part of the table."""
    dates, levels = _end_dates(outlook, calendar), len(HUB_LEVELS)
    columns = {
        "reference_date": reference,
        "location": labels[0],
        "horizon": _horizons(outlook, dates, reference, calendar).repeat(levels),
        "target": labels[1],
        "target_end_date": dates.repeat(levels),
        "output_type": "quantile",
        "output_type_id": np.tile(HUB_LEVELS, len(dates)),
        "value": outlook.quantiles(HUB_LEVELS, outlook.ahead).ravel(),
    }
    return pd.DataFrame(columns)
