"""Scores of quantile forecasts against what was then observed."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias, overload

import numpy as np
import pandas as pd

from epiframe.engine.evaluation import Floats
from epiframe.errors import DataError, DataWarning, listing, unknown, warn
from epiframe.hints import FloatSeries, Real
from epiframe.modeling.expressions.trees import is_number

Observed: TypeAlias = FloatSeries | pd.DataFrame | Sequence[Real] | np.ndarray | Real | str
OneForecast: TypeAlias = FloatSeries | Mapping[float, Real] | Mapping[str, Real]

_LEVEL = re.compile(r"(?:q|quantile)?[ _]?(\d*\.?\d+(?:e-\d+)?) ?(%?)", re.IGNORECASE)
_DIGITS = 7  # to which levels are the same, so that 1 - 0.975 pairs with 0.025 in any precision
_ROUNDING = 1e-9


@overload
def weighted_interval_score(quantiles: pd.DataFrame, observed: Observed) -> FloatSeries: ...
@overload
def weighted_interval_score(quantiles: OneForecast, observed: Real) -> float: ...
def weighted_interval_score(
    quantiles: pd.DataFrame | OneForecast, observed: Observed
) -> FloatSeries | float:
    """Score quantile forecasts as the forecast hubs do. Lower is better.

    The score is twice the mean pinball loss over the levels. It has the data's own units, and for
    a median alone it is the absolute error.

    Parameters
    ----------
    quantiles : DataFrame
        A row for each forecast and a column for each level, headed as 0.025, "0.025", "q0.025" or
        "2.5%". Columns with other names are ignored. One forecast may be a Series or a dict.
    observed : Series, array, number or str
        A Series is matched by its index, which may be only some levels of the table's. An array
        is taken in order, and text names a column of the table.

    Returns
    -------
    Series
        With the table's index, and NaN where the datum or a quantile is missing. For one forecast
        given as a Series or a dict, a number.

    Examples
    --------
    >>> import pandas as pd
    >>> import epiframe as ef
    >>> table = pd.DataFrame([[60, 80, 100, 120, 160]], columns=[0.05, 0.25, 0.5, 0.75, 0.95])
    >>> ef.weighted_interval_score(table, [130]).round(6).tolist()
    [16.0]
    """
    if isinstance(quantiles, (pd.Series, Mapping)):
        row: list[Any] = [x for _, x in quantiles.items()]
        if not any(map(np.ndim, row)):
            table = pd.DataFrame([row], columns=list(quantiles.keys()))
            return float(weighted_interval_score(table, observed).iloc[0])
    table = _as_table(quantiles)
    levels, values = _by_level(table)
    if unpaired := [f"{x:g}" for x in levels if round(1 - x, _DIGITS) not in levels]:
        warn(
            f"The levels {listing(unpaired)} have no partner on the other side of the median, so "
            "they bound no central interval. The score is twice the mean pinball loss over all "
            "the levels. For the weighted interval score proper, drop those columns.",
            DataWarning,
        )
    misses = _matched(observed, table)[:, None] - values
    losses = misses * (np.array(levels) - (misses < 0))
    return pd.Series(2 * losses.mean(axis=1), table.index, name="wis")


def interval_coverage(quantiles: pd.DataFrame, observed: Observed) -> pd.DataFrame:
    """Tell whether each central interval held the datum, ends included: 1, 0, or NaN for a gap.

    The columns are the intervals' nominal shares, such as 0.5 and 0.95.
    """
    levels, values = _by_level(quantiles)
    data, held = _matched(observed, quantiles), {}
    for level in reversed([x for x in levels if x < 0.5]):
        if (partner := round(1 - level, _DIGITS)) in levels:
            low, high = values[:, levels.index(level)], values[:, levels.index(partner)]
            is_inside = (low <= data) & (data <= high)
            share = round(partner - level, _DIGITS)
            held[share] = np.where(np.isnan(low + high + data), np.nan, is_inside)
    return pd.DataFrame(held, quantiles.index).rename_axis(columns="interval")


def _as_table(quantiles: object) -> pd.DataFrame:
    if isinstance(quantiles, Mapping):
        return pd.DataFrame(dict(quantiles))
    if not isinstance(quantiles, pd.DataFrame):
        raise DataError(
            "quantiles must be a DataFrame with a column for each level, such as 0.025, 0.5 and "
            f"0.975, not a {type(quantiles).__name__}."
        )
    return quantiles


def _level(heading: Hashable) -> float | None:
    """Read the level that a column is headed with, if it is."""
    if isinstance(heading, str) and (found := _LEVEL.fullmatch(heading.strip())):
        level = float(found[1]) / (100 if found[2] else 1)
    elif is_number(heading):
        level = float(heading)
    elif isinstance(heading, str) and heading.strip().lower() == "median":
        level = 0.5
    else:
        return None
    if not 0 < level < 1:
        raise DataError(
            f"The column {heading!r} is not a level between 0 and 1. Head the median 0.5 or "
            "'50%', and drop any numbered column that is no quantile."
        )
    return round(level, _DIGITS)


def _by_level(table: pd.DataFrame) -> tuple[list[float], Floats]:
    """Return the levels in order, and the quantiles by row and level."""
    places: dict[float, int] = {}
    for place, heading in enumerate(table.columns):
        if (level := _level(heading)) in places:
            raise DataError(f"Two columns have the level {level:g}. Keep one of them.")
        if level is not None:
            places[level] = place
    if not places:
        raise DataError(
            "No column is headed with a level, such as 0.025, '0.025' or 'q0.025'. The table has: "
            f"{listing(table.columns)}. If it has a row for each level, pivot or unstack it."
        )
    levels = sorted(places)
    values = np.column_stack(
        [_numbers(table.iloc[:, places[x]], f"The quantiles at {x:g}") for x in levels]
    )
    highest = np.fmax.accumulate(values, axis=1)
    if len(crossed := np.argwhere(values < highest - _ROUNDING * np.abs(highest))):
        row, column = crossed[0]
        raise DataError(
            f"The quantiles cross in row {table.index[row]}: that at {levels[column]:g} is "
            f"{values[row, column]:g}, but a lower level has {highest[row, column]:g}. Check the "
            "headings, or sort the quantiles of each row."
        )
    gaps = np.isnan(values)
    if len(partial := table.index[np.flatnonzero(gaps.any(axis=1) & ~gaps.all(axis=1))]):
        warn(
            f"{len(partial):,} of {len(table):,} rows lack some quantiles, the first being row "
            f"{partial[0]}. Their scores are NaN, as scores over other levels do not compare. To "
            "score them, keep only the levels that every row has.",
            DataWarning,
        )
    return levels, values


def _numbers(column: "pd.Series[Any]", role: str) -> Floats:
    try:
        if column.dtype.kind in "mM":
            raise TypeError("they are dates")
        values = pd.to_numeric(column).to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"{role} must be numbers: {error}.") from None
    if np.isinf(values).any():
        raise DataError(f"{role} must be finite. For a score on a log scale, use log(1 + x).")
    return values


def _matched(observed: Any, table: pd.DataFrame) -> Floats:
    """Return the datum for each row of a table."""
    if isinstance(observed, str):
        if observed not in table:
            raise DataError(f"There is an {unknown('column', observed, table, 'The table')}")
        observed = table[observed]
    if isinstance(observed, pd.DataFrame):
        if len(observed.columns) != 1:
            raise DataError(f"observed must be one column. It has: {listing(observed.columns)}.")
        observed = observed.iloc[:, 0]
    if isinstance(observed, (pd.Series, Mapping)):
        observed = _aligned(pd.Series(observed), table.index)
    elif is_number(observed) or (isinstance(observed, np.ndarray) and not observed.ndim):
        observed = np.full(len(table), observed)
    elif np.shape(observed) != (len(table),):
        raise DataError(
            f"observed must be a Series, or a number for each of the {len(table):,} rows of the "
            f"quantiles, but it is a {type(observed).__name__} of shape {np.shape(observed)}."
        )
    return _numbers(pd.Series(observed), "The observed values")


def _aligned(observed: "pd.Series[Any]", rows: "pd.Index[Any]") -> "pd.Series[Any]":
    own = observed.index
    is_named = None not in own.names and set(own.names) <= set(rows.names)
    if own.equals(rows) and (own.names == rows.names or not is_named):
        return observed
    if own.has_duplicates:
        raise DataError(f"observed has more than one value for {own[own.duplicated()][0]}.")
    levels: Sequence[Any] = own.names if is_named else range(rows.nlevels)
    keys = [rows.get_level_values(level) for level in levels]
    if len(keys) > 1 and isinstance(own, pd.DatetimeIndex):
        keys = [key for key in keys if isinstance(key, pd.DatetimeIndex)]
    if len(keys) != own.nlevels:
        raise DataError(
            f"The quantiles are indexed by ({listing(rows.names)}), and observed by "
            f"({listing(own.names)}). Name its index after the levels that it matches."
        )
    wanted = keys[0] if len(keys) == 1 else pd.MultiIndex.from_arrays(keys)
    places = own.get_indexer(wanted)
    if len(rows) and (places < 0).all():
        raise DataError(
            f"No row of the quantiles, such as {wanted[0]!r}, is in the index of observed, which "
            f"begins {list(own[:1])}. To match them in order, give observed.to_numpy()."
        )
    return observed.iloc[places].where(places >= 0)
