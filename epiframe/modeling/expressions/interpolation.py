"""Reads the points that `interpolate` joins."""

import math
from collections.abc import Hashable, Iterable

import pandas as pd

from epiframe.dates import days_if_timedelta, looks_like_date, to_days, to_timestamp
from epiframe.errors import ModelError


def as_times(keys: Iterable[Hashable]) -> tuple[float | pd.Timestamp, ...]:
    """Read the points' days and dates."""
    times = tuple(map(_as_time, keys))
    if not times:
        raise ModelError("interpolate needs at least one point, as in {0: 0.5, 30: 0.2}.")
    return times


def _as_time(key: object) -> float | pd.Timestamp:
    key = key.to_timestamp() if isinstance(key, pd.Period) else key
    if looks_like_date(key):
        return to_timestamp(key, "A time in interpolate")
    try:
        return to_days(key, "A time")
    except ModelError:
        raise ModelError(
            f"A time in interpolate is a day number or a date such as '2020-03-23', not {key!r}. "
            "Only the values can be parameters."
        ) from None


def as_level(value: object, time: float | pd.Timestamp) -> object:
    """Read a point's value, refusing a gap in the data."""
    if value is None or value is pd.NA or (isinstance(value, float) and not math.isfinite(value)):
        raise ModelError(
            f"interpolate has {value} at {written(time)}. Leave that point out, as dropna() does."
        )
    return days_if_timedelta(value, "A value")


def written(time: float | pd.Timestamp) -> str:
    """Write a point's time as it would be given."""
    if isinstance(time, float):
        return f"{time:.12g}"
    return repr(str(time).removesuffix(" 00:00:00"))
