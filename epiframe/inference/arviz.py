"""A posterior in ArviZ's layout."""

import importlib
import importlib.metadata
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from epiframe.dates import Calendar
from epiframe.engine.evaluation import Floats
from epiframe.inference.data import Observed
from epiframe.inference.predictor import Prediction


def as_arviz(
    names: Sequence[str],
    values: Floats,
    observed: Sequence[Observed],
    predictions: Sequence[Prediction],
    calendar: Calendar,
) -> Any:
    """Lay out values by chain, draw and unknown, with any predictions at all of them."""
    try:
        xarray = importlib.import_module("xarray")
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ, or at least xarray: pip install arviz") from error
    draws = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    unknowns = {_key(x): (list(draws), values[..., k].copy()) for k, x in enumerate(names)}
    data, densities, times = {}, {}, dict[str, Any]()
    for series, prediction in itertools.zip_longest(observed, predictions):
        name = _key(series.name)
        axis = f"{name}_{'date' if calendar.is_dated else 'day'}"
        times[axis] = (
            calendar.dates(series.days).tz_localize(None) if calendar.is_dated else series.days
        )
        data[name] = axis, series.values.copy()
        if prediction is not None:
            each = prediction.log_densities().reshape(*values.shape[:2], -1)
            densities[name] = [*draws, axis], each
    groups = {
        "posterior": xarray.Dataset(unknowns, draws),
        "log_likelihood": xarray.Dataset(densities, draws | times),
        "observed_data": xarray.Dataset(data, times),
    }
    if not densities:
        del groups["log_likelihood"]
    if _has_old_arviz():
        return importlib.import_module("arviz").InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def _key(name: object) -> str:
    return str(name).replace("/", "∕")  # a DataTree would take a slash for a path


def _has_old_arviz() -> bool:
    try:
        return importlib.metadata.version("arviz").startswith("0.")
    except importlib.metadata.PackageNotFoundError:
        return False
