"""Lines a table of data up with a model's days."""

import re
from collections.abc import Container, Hashable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from epiframe.dates import Calendar, looks_like_date, to_index
from epiframe.engine.evaluation import Floats
from epiframe.errors import DataError, FitWarning, ModelError, listing, unknown, warn
from epiframe.hints import Keyed
from epiframe.inference.delays import share_within
from epiframe.inference.observations import Binomial, LogNormal, Observation
from epiframe.inference.periods import ROWS, Period, ambiguity_of_rows, as_period, days_of, far_ends
from epiframe.modeling.definition import Definition, subject
from epiframe.modeling.expressions.trees import is_number
from epiframe.pickling import stored

_SAME_DAY = 1e-9
_TIME = re.compile(r"^(t|time|days?|(epi)?weeks?|months?|years?|dates?)($|[_ ])|[_ ]date$", re.I)
_LEVEL = 0.25  # of the greatest rise
_UNFILLED = 0.05  # the share of a datum's delays that may reach back before the run


@stored("observed")
@attrs.frozen(eq=False)
class Observed:
    """One series, without its missing values. A count covers the days from `since` to `until`."""

    name: Hashable
    observation: Observation
    values: Floats
    days: Floats
    since: Floats | None  # None for a value at an instant
    until: Floats
    columns: dict[str, Floats] = attrs.field(factory=dict)  # further data, such as trials

    @property
    def title(self) -> str:
        """What a plot of `as_means` calls it."""
        return f"{self.name}, as a share of trials" if "trials" in self.columns else str(self.name)

    def when(self, place: int, calendar: Calendar) -> str:
        """Word a datum's date, with its day number if the data had only that."""
        date = str(calendar.dates([self.days[place]])[0]).removesuffix(" 00:00:00")
        return date if calendar.is_dated else f"day {self.days[place]:g} ({date})"

    def as_means(self, values: Floats) -> Floats:
        """Put data on the scale of the mean, which for a `Binomial` is a share."""
        return values / self.columns.get("trials", 1.0)


def as_table(data: pd.DataFrame | pd.Series, observe: object) -> pd.DataFrame:
    """Check the data and what observes them. Return the observed columns, oldest first."""
    if not (isinstance(observe, Mapping) and observe) or not all(
        isinstance(observation, Observation) for observation in observe.values()
    ):
        raise ModelError("observe says what each column is, as {'cases': ef.Poisson('infection')}.")
    for observation in observe.values():
        if "x" not in vars(observation):
            raise ModelError(
                f"{type(observation).__name__}.__init__ must call super().__init__(x)."
            )
    if isinstance(data, pd.Series):
        data = data.to_frame(next(iter(observe)) if len(observe) == 1 else data.name)
    if not isinstance(data, pd.DataFrame) or data.empty:
        raise DataError("data must be a DataFrame with rows, indexed by date or by day number.")
    data = _dated(data)
    for name in observe:
        if name not in data:
            raise DataError(
                f"observe names an {unknown('column', name, data.columns, 'The table')}"
            )
    _warn_if_by_row_number(data, observe)
    trials = [x.trials for x in observe.values() if isinstance(x, Binomial)]
    for name in [name for name in trials if not is_number(name) or name in data]:
        if name not in data:
            raise DataError(f"trials names an {unknown('column', name, data.columns, 'The table')}")
    wanted = dict.fromkeys([*observe, *(name for name in trials if name in data)])
    table: pd.DataFrame = data[list(wanted)].set_axis(_as_times(data.index))
    if table.index.hasnans or table.index.has_duplicates or table.columns.has_duplicates:
        repeated = table.index[table.index.duplicated() | table.index.isna()].unique()
        raise DataError(
            f"The data need one value for each date. Repeated or missing: {_dates(repeated)}."
        )
    return table.sort_index()


def _dated(data: Any) -> Any:
    has_dates = isinstance(data, pd.DataFrame) and "date" in data
    return data.set_index("date") if has_dates and isinstance(data.index, pd.RangeIndex) else data


def _warn_if_by_row_number(data: pd.DataFrame, observed: Container[Hashable]) -> None:
    """Warn of a column of times beside an index that may only number the rows."""
    if data.index.name is not None or not pd.api.types.is_integer_dtype(data.index):
        return
    for name, column in data.items():
        is_time = pd.api.types.is_datetime64_any_dtype(column) or _TIME.search(str(name))
        if is_time and name not in observed and column.tolist() != data.index.tolist():
            warn(
                f"The data's index ({_dates(data.index[:3])}, ...) is read as day numbers, and its "
                f"column {name!r} is not used. If that has the dates or days, write "
                f"data.set_index({name!r}). If not, leave it out.",
                FitWarning,
            )
            return


def _warn_if_cumulative(series: Observed) -> None:
    """Warn of counts that never fall and level off, as running totals do and incidence does not."""
    rises = np.diff(series.values)
    if len(rises) >= 7 and rises.min() >= 0 and rises[-2:].max() < _LEVEL * rises.max():
        warn(
            f"{series.name!r} never falls and levels off, as a running total does, but is fitted "
            "as the new counts of each period. If it is a total, fit its .diff(). If not, "
            "give period=, the days that each count covers.",
            FitWarning,
        )


def _as_times(index: "pd.Index[Any]") -> "pd.Index[Any]":
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) or pd.api.types.is_numeric_dtype(index):
        return index
    if not all(map(looks_like_date, index)):
        raise DataError("The data must be indexed by date or by day number. See ef.read_series.")
    return to_index(index, "The data's index")


def _dates(index: "pd.Index[Any]") -> str:
    return listing(str(label).removesuffix(" 00:00:00") for label in index)


def periods_of(
    data: pd.DataFrame | pd.Series, observe: Keyed[Hashable, Observation], definition: Definition
) -> dict[Hashable, Period | None]:
    """Say what each column's data cover: 0 for an instant, and None if that is left to its rows."""
    index = _dated(data).index
    periods: dict[Hashable, Period | None] = {}
    for name, observation in observe.items():
        period = observation.period
        if isinstance(period, tuple) and len(period) == len(index):  # the table gets sorted
            period = tuple(np.array(period)[_as_times(index).argsort()].tolist())
        elif (
            period is None
            and subject(definition.by_name(observation.x))[0] not in definition.flows_and_branches
        ):
            period = 0.0
        elif period is None and isinstance(index.dtype, pd.PeriodDtype):
            period = as_period(index.dtype.freq)
        periods[name] = period
    return periods


def default_start(
    table: pd.DataFrame,
    observe: Keyed[Hashable, Observation],
    periods: Mapping[Hashable, Period | None],
) -> Any:
    """Start where the data do, which for counts dated by their end is one period earlier."""
    if not isinstance(table.index, pd.DatetimeIndex):
        return None
    calendar, days = Calendar.starting(table.index[0]), [0.0]
    for name in [name for name, x in observe.items() if x.label == "end"]:
        begins = far_ends(table.index, periods[name], -1, calendar)
        days += list(begins[:1] if periods[name] in (None, ROWS) else begins[table[name].notna()])
    return calendar.dates([min(days)])[0]


def line_up(
    table: pd.DataFrame,
    name: Any,
    observation: Observation,
    period: Period | None,
    calendar: Calendar,
) -> Observed:
    """Give each value of a column its day, or its period."""
    column = table[name]
    index, values = column.index, _as_values(column, observation)
    days, is_used = days_of(index, calendar), ~np.isnan(values)
    columns = {}
    if isinstance(observation, Binomial):
        columns["trials"] = _trials(table, name, values, observation)
        is_used &= columns["trials"] > 0
    if (is_early := is_used & (days < -_SAME_DAY)).any():
        raise DataError(
            f"{column.name!r} has data from before the run starts: {_dates(index[is_early])}. "
            "Give an earlier start, or leave those rows out."
        )
    since, until, side = None, days, -1 if observation.label == "end" else 1
    if period != 0:
        if period is None and (ambiguity := ambiguity_of_rows(index, is_used, side, calendar)):
            warn(f"{column.name!r} {ambiguity}", FitWarning)
        since, until = (days, far_ends(index, period, side, calendar))[::side]
        is_empty = is_used & (until <= _SAME_DAY)
        for found, problem in (
            (is_empty, "is from before the run starts, and is left out"),
            (
                is_used & ~is_empty & (since < -_SAME_DAY),
                "begins before the run starts, and is taken to have come since then (if so, give "
                "period as a list, with a shorter first)",
            ),
        ):
            if found.any():
                warn(
                    f"The count of {column.name!r} on {_dates(index[found])} {problem}. To use all "
                    "of it, give an earlier start.",
                    FitWarning,
                )
        is_used &= ~is_empty
        since = since[is_used].clip(min=0)
    if not is_used.any():
        raise DataError(f"{column.name!r} has no values to fit.")
    columns = {role: further[is_used] for role, further in columns.items()}
    until = until[is_used].clip(min=0)
    series = Observed(name, observation, values[is_used], days[is_used], since, until, columns)
    _warn_if_unfilled(series, index[is_used])
    if period is None:
        _warn_if_cumulative(series)
    return series


def _warn_if_unfilled(series: Observed, index: "pd.Index[Any]") -> None:
    """Warn if the first reports could well be of people who passed before the run began."""
    delay, first = series.observation.delay, np.flatnonzero(series.values)[:1]
    if delay is None or not len(first):
        return
    day = float(
        (series.until + (series.until if series.since is None else series.since))[first[0]] / 2
    )
    if (unfilled := 1 - float(share_within(delay, day))) > _UNFILLED:
        days = np.arange(3653.0)
        needed = (share_within(delay, days) < 1 - _UNFILLED).sum()
        warn(
            f"The run starts too soon before the data to fill the delay of {series.name!r}: for "
            f"its value on {_dates(index[first])}, {unfilled:.0%} of the delays reach back before "
            "day 0, where the model has no history. Unless the outbreak began on day 0, give a "
            f"start at least {np.ceil(needed - day):g} days earlier, or leave out the first rows.",
            FitWarning,
        )


def _trials(table: pd.DataFrame, name: Any, positives: Floats, observation: Binomial) -> Floats:
    """Read how many were tested."""
    given: Any = observation.trials
    column = table[given] if given in table else pd.Series(given, table.index, name="trials")
    trials = _as_values(column.where(~np.isnan(positives)), observation)
    for found, fault in (
        (np.isnan(trials) & ~np.isnan(positives), "has no number of trials"),
        (positives > trials, "is more than its trials"),
    ):
        if found.any():
            raise DataError(f"{name!r} {fault} on {_dates(table.index[found])}.")
    return trials


def _as_values(column: pd.Series, observation: Observation) -> Floats:
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan)
    if (is_wrong := column.notna().to_numpy() & ~np.isfinite(values)).any():
        raise DataError(
            f"{column.name!r} is not a finite number on {_dates(column.index[is_wrong])}."
        )
    if isinstance(observation, LogNormal) and (values <= 0).any():
        raise DataError(
            f"{column.name!r} is not above 0 on {_dates(column.index[values <= 0])}, which "
            "LogNormal cannot produce. Set those to NaN to leave them out, or observe with "
            "ef.NegativeBinomial or ef.Normal."
        )
    if not observation._is_for_counts:
        return values
    for fault, found in (
        ("negative", values < 0),
        ("fractional", np.abs(values - values.round()) > 1e-9),
    ):
        if found.any() and isinstance(observation, Binomial):
            raise DataError(
                f"{column.name!r} has {fault} counts on {_dates(column.index[found])}. Binomial "
                "observes the number of positives among a number of trials, not their share."
            )
        if found.any():
            raise DataError(
                f"{column.name!r} has {fault} counts on {_dates(column.index[found])}, which "
                f"{type(observation).__name__} cannot produce. Set them to NaN to leave them out, "
                "add them up by week, clip or round them, or observe with ef.Normal."
            )
    return values.round()
