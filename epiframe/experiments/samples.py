"""Tables of values to vary, a row for each sample."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from epiframe.batches.varied import as_count, as_range, name_of
from epiframe.dates import LENGTH_TYPES, Calendar, is_surely_date, to_days
from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError, listing
from epiframe.hints import Column, Distribution, Whole
from epiframe.limits import check_memory
from epiframe.modeling.expressions.trees import is_number
from epiframe.simulation.options import as_seed

_CHOSEN = "epiframe.chosen"  # in a table's attrs: the columns whose values were picked, not drawn
_MOST_PICKED = 30


def grid(**values: "Column") -> pd.DataFrame:
    """Make a sample of every combination of some values, for `Experiment`'s `vary`.

    Parameters
    ----------
    **values
        For each parameter or compartment, the values to try. The last varies fastest.

    Examples
    --------
    >>> import epiframe as ef
    >>> ef.grid(beta=[0.3, 0.5], gamma=[0.1, 0.2]).to_numpy().tolist()
    [[0.3, 0.1], [0.3, 0.2], [0.5, 0.1], [0.5, 0.2]]
    """
    axes = {name: pd.Index(as_column(column)) for name, column in values.items()}
    if not axes or not all(len(axis) for axis in axes.values()):
        raise ModelError("grid() needs one or more values for each name, as grid(beta=[0.3, 0.5]).")
    sizes = [len(axis) for axis in axes.values()]
    check_memory(math.prod(sizes) * len(axes), "This grid", "Use fewer values, or ef.sample.")
    places = np.indices(sizes).reshape(len(axes), -1)
    columns = {name: axis[place] for (name, axis), place in zip(axes.items(), places, strict=True)}
    return _with_chosen(pd.DataFrame(columns).rename_axis("sample"), list(columns))


def _with_chosen(samples: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    samples.attrs[_CHOSEN] = names
    return samples


def chosen_in(samples: pd.DataFrame) -> pd.DataFrame:
    """Return the columns that vary by choice, so that their spread is no uncertainty."""
    chosen = samples.attrs.get(_CHOSEN, ())
    return samples[[name for name in samples if name in chosen and samples[name].nunique() > 1]]


def _seems_chosen(given: object, column: "pd.Series[Any]") -> bool:
    """Tell values that were written out or evenly spaced from an array of draws."""
    if not pd.api.types.is_numeric_dtype(column):
        return True
    values = np.unique(column.to_numpy(dtype=np.float64, na_value=np.nan))
    if not isinstance(given, (np.ndarray, pd.Series)) and len(values) <= _MOST_PICKED:
        return True
    # Whole numbers that were drawn are evenly spaced too, but not equally frequent.
    if column.value_counts().nunique() > 1 or not np.isfinite(values).all():
        return False
    scales = [values, np.log(values)] if (values > 0).all() else [values]
    return any(np.allclose(np.diff(x)[1:], np.diff(x)[:-1], atol=0) for x in scales)


def as_column(values: Any) -> Any:
    """Read one value or several, as a list or an array."""
    if isinstance(values, str) or not np.iterable(values):
        return [values]
    return values if isinstance(values, np.ndarray) else list(values)


def sample(
    n: Whole, /, *, seed: Whole | None = None, **distributions: "Distribution"
) -> pd.DataFrame:
    """Draw a Latin hypercube sample, for `Experiment`'s `vary`.

    Parameters
    ----------
    n : int
        How many samples.
    seed : int, optional
    **distributions
        For each name, ``(low, high)`` for a uniform range, or a frozen SciPy distribution.

    Examples
    --------
    >>> import epiframe as ef
    >>> ef.sample(100, seed=0, beta=(0.3, 0.5), gamma=(0.1, 0.2)).shape
    (100, 2)
    """
    from scipy.stats import qmc  # noqa: PLC0415 (slow to import)

    n = as_count(n, "The number of samples")
    if not distributions:
        raise ModelError("sample() needs something to vary, as sample(100, beta=(0.3, 0.5)).")
    check_memory(3 * n * len(distributions), "This sample", "Draw fewer.")
    random = np.random.default_rng(as_seed(seed, draw=False))
    shares = qmc.LatinHypercube(len(distributions), seed=random).random(n)
    named = zip(distributions.items(), shares.T, strict=True)
    columns = {name: quantiles_of(name, spread, share) for (name, spread), share in named}
    return pd.DataFrame(columns).rename_axis("sample")


def quantiles_of(
    name: object, spread: Distribution, shares: Floats, calendar: Calendar | None = None
) -> Floats:
    """Return the quantiles of a range or of a SciPy distribution."""
    for method in ("ppf", "icdf"):
        if hasattr(spread, method):
            return np.asarray(getattr(spread, method)(shares), dtype=np.float64)
    low, high = as_range(name, spread, calendar)
    return low + (high - low) * shares


def as_samples(vary: object) -> pd.DataFrame:
    """Read `vary`. With nothing to vary there is one sample, of no values."""
    if vary is None or (isinstance(vary, Mapping) and not vary):
        return pd.DataFrame(index=pd.RangeIndex(1, name="sample"))
    if isinstance(vary, Mapping):
        columns = {name_of(name): as_column(column) for name, column in vary.items()}
        if len(lengths := {len(column) for column in columns.values()}) > 1:
            raise ModelError(
                f"The columns of vary differ in length ({listing(sorted(lengths))}). A row is a "
                "sample: for every combination, use ef.grid(...)."
            )
        table, given = pd.DataFrame(columns), {name_of(name): x for name, x in vary.items()}
        vary = _with_chosen(table, [x for x in columns if _seems_chosen(given[x], table[x])])
    if not isinstance(vary, pd.DataFrame) or not len(vary):
        raise ModelError("vary is a DataFrame or a dict of columns, with one or more rows.")
    if vary.columns.has_duplicates:
        raise ModelError(f"vary repeats {listing(vary.columns[vary.columns.duplicated()])}.")
    return vary.reset_index(drop=True).rename_axis("sample").copy()


def as_numbers(samples: pd.DataFrame, calendar: Calendar) -> Floats:
    """Return samples as floats, with dates as day numbers and timedeltas as days."""
    numbers = np.empty(samples.shape)
    for place, (name, column) in enumerate(samples.items()):
        if pd.api.types.is_numeric_dtype(column):
            numbers[:, place] = column.to_numpy(dtype=np.float64, na_value=np.nan)
        else:
            codes, distinct = pd.factorize(column, use_na_sentinel=False)
            numbers[:, place] = np.array([_as_number(name, x, calendar) for x in distinct])[codes]
    return numbers


def _as_number(name: Hashable, value: object, calendar: Calendar) -> float:
    if is_surely_date(value):
        return calendar.day(value, f"vary {name!r}")
    if isinstance(value, LENGTH_TYPES):
        return to_days(value, f"vary {name!r}")
    if not is_number(value):
        raise ModelError(f"vary {name!r} must hold numbers, dates or timedeltas, not {value!r}.")
    return float(value)
