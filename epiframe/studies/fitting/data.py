"""Lines a table of data up with a model's days."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from epiframe.dates import Calendar, looks_like_date, to_index
from epiframe.engine.evaluation import Floats
from epiframe.errors import DataError, ModelError, listing, unknown
from epiframe.modeling.definition import Definition, subject
from epiframe.studies.fitting.observations import Observation

_SAME_DAY = 1e-9


@attrs.frozen(eq=False)
class Observed:
    """One series, without its missing values. A count covers the days from `since` to `until`."""

    name: Hashable
    observation: Observation
    values: Floats
    days: Floats
    since: Floats | None  # None for a value at an instant
    until: Floats


def as_table(data: Any, observe: Any) -> pd.DataFrame:
    """Check the data and what observes them. Return the observed columns, oldest first."""
    if not (isinstance(observe, Mapping) and observe) or not all(
        isinstance(observation, Observation) for observation in observe.values()
    ):
        raise ModelError("observe says what each column is, as {'cases': ef.Poisson('infection')}.")
    if isinstance(data, pd.Series):
        data = data.to_frame(next(iter(observe)) if len(observe) == 1 else data.name)
    if not isinstance(data, pd.DataFrame) or data.empty:
        raise DataError("data must be a DataFrame with rows, indexed by date or by day number.")
    if isinstance(data.index, pd.RangeIndex) and "date" in data:
        data = data.set_index("date")
    for name in observe:
        if name not in data:
            raise DataError(
                f"observe names an {unknown('column', name, data.columns, 'The table')}"
            )
    table: pd.DataFrame = data[list(observe)].set_axis(_as_times(data.index))
    if table.index.hasnans or table.index.has_duplicates or table.columns.has_duplicates:
        repeated = table.index[table.index.duplicated() | table.index.isna()].unique()
        raise DataError(
            f"The data need one value for each date. Repeated or missing: {_dates(repeated)}."
        )
    return table.sort_index()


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


def is_count_of_flow(observation: Observation, definition: Definition) -> bool:
    """Tell whether a bare flow is observed."""
    return subject(definition.by_name(observation.x))[0] in definition.flows


def default_start(
    table: pd.DataFrame, observe: Mapping[Any, Observation], definition: Definition
) -> Any:
    """Start where the data do, which for counts dated by their end is one period earlier."""
    if not isinstance(table.index, pd.DatetimeIndex):
        return None
    looks_back = any(o.label == "end" and is_count_of_flow(o, definition) for o in observe.values())
    first = table.index[0]
    return first - (table.index[1] - first) if looks_back and len(table) > 1 else first


def line_up(
    column: "pd.Series[Any]", observation: Observation, definition: Definition, calendar: Calendar
) -> Observed:
    """Give each value of a series its day, or its period."""
    index, values = column.index, _as_values(column, observation)
    days = calendar.days(index) if isinstance(index, pd.DatetimeIndex) else index.to_numpy(float)
    is_used = ~np.isnan(values)
    if (is_early := is_used & (days < -_SAME_DAY)).any():
        raise DataError(
            f"{column.name!r} has data from before the run starts: {_dates(index[is_early])}. "
            "Give an earlier start, or leave those rows out."
        )
    since, until = None, days
    if is_count_of_flow(observation, definition):
        first, last = (days[1] - days[0], days[-1] - days[-2]) if len(days) > 1 else (1.0, 1.0)
        edges = np.r_[days[0] - first, days, days[-1] + last].clip(min=0)
        since, until = (
            (edges[:-2], edges[1:-1]) if observation.label == "end" else (edges[1:-1], edges[2:])
        )
        if (is_empty := is_used & (until <= since)).any():
            warnings.warn(
                f"The count of {column.name!r} on {_dates(index[is_empty])} is from before the run "
                "starts, and is left out. To use it, give an earlier start.",
                UserWarning,
                stacklevel=4,
            )
            is_used &= ~is_empty
        since = since[is_used]
    if not is_used.any():
        raise DataError(f"{column.name!r} has no values to fit.")
    return Observed(
        column.name, observation, values[is_used], days[is_used], since, until[is_used].clip(min=0)
    )


def _as_values(column: "pd.Series[Any]", observation: Observation) -> Floats:
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan)
    if (is_wrong := column.notna().to_numpy() & ~np.isfinite(values)).any():
        raise DataError(
            f"{column.name!r} is not a finite number on {_dates(column.index[is_wrong])}."
        )
    if not observation._is_for_counts:
        return values
    for fault, found in (
        ("negative", values < 0),
        ("fractional", np.abs(values - values.round()) > 1e-9),
    ):
        if found.any():
            raise DataError(
                f"{column.name!r} has {fault} counts on {_dates(column.index[found])}, which "
                f"{type(observation).__name__} cannot produce. Set them to NaN to leave them out, "
                "add them up by week, clip or round them, or observe with ef.Normal."
            )
    return values.round()
