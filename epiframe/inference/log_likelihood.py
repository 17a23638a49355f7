"""The likelihood as a plain function, for anyone's own sampler."""

from collections.abc import Hashable, Mapping
from typing import Any, Unpack, overload

import numpy as np
import pandas as pd

from epiframe.batches.runner import warn_once_of
from epiframe.batches.varied import name_of
from epiframe.dates import Calendar, looks_like_date
from epiframe.engine.evaluation import Floats
from epiframe.errors import FitWarning, ModelError, listing, warn
from epiframe.hints import Date, FloatSeries, Keyed, Real
from epiframe.inference.observation import Observation
from epiframe.inference.predictor import spreads_of
from epiframe.inference.problem import problem_of
from epiframe.inference.threads import Workers
from epiframe.limits import check_memory
from epiframe.model import Model
from epiframe.modeling.expressions.trees import is_number
from epiframe.modeling.parts import Reference
from epiframe.simulation.options import SearchOptions


@overload
def log_likelihood(
    model: Model,
    data: pd.DataFrame | pd.Series,
    observe: Keyed[Hashable, Observation],
    values: pd.DataFrame,
    **simulator_options: Unpack[SearchOptions],
) -> FloatSeries: ...
@overload
def log_likelihood(
    model: Model,
    data: pd.DataFrame | pd.Series,
    observe: Keyed[Hashable, Observation],
    values: "Mapping[Any, Real | Date] | pd.Series | None" = None,
    **simulator_options: Unpack[SearchOptions],
) -> float: ...
def log_likelihood(
    model: Model,
    data: pd.DataFrame | pd.Series,
    observe: Keyed[Hashable, Observation],
    values: "Mapping[Reference, Real | Date] | pd.Series | pd.DataFrame | None" = None,
    **simulator_options: Unpack[SearchOptions],
) -> float | FloatSeries:
    """Return the log-likelihood of some data: a number, or a Series for a DataFrame of values.

    It is minus infinity for values outside their bounds, and, with a warning, where a run fails.

    Parameters
    ----------
    model, data, observe
        As for `fit`.
    values : dict, Series or DataFrame, optional
        In place of the model's own. A DataFrame has a row for each set, and is far quicker than a
        call for each. A `dispersion` or `sd` left as None needs a value, named as in `Fit.values`.
        So does each step of a `RandomWalk`, as ``"beta.step[1]"``; their own density is not added.
    **simulator_options
        As for `Simulator`. `start` is by default where the data begin.

    Examples
    --------
    >>> import pandas as pd
    >>> import epiframe as ef
    >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
    >>> values = pd.DataFrame({"beta": [0.4, 0.5, 0.6]})
    >>> int(ef.log_likelihood(ef.models.SIR(), data, {"ill": ef.Poisson("I")}, values).idxmax())
    1
    """
    columns = _columns(values)
    problem = problem_of(model, data, observe, columns, simulator_options)
    if problem.scenario.scheme.is_stochastic:
        raise ModelError(
            "log_likelihood needs a deterministic solver: one stochastic run has no likelihood. "
            "ef.particle_filter estimates it, and ef.infer samples the posterior."
        )
    spreads = [spread.name for spread in spreads_of(problem.series)]
    if missing := [name for name in spreads if name not in columns]:
        raise ModelError(
            f"The likelihood needs a value for {listing(missing)}. Give it in values, or in the "
            "observation."
        )
    steps = [name for names in problem.open_steps().values() for name in names]
    if missing := [name for name in steps if name not in columns]:
        raise ModelError(
            "With a RandomWalk, the likelihood is that of given steps, so values needs each one "
            f"that bears on the data. It lacks {listing(missing)}. ef.infer estimates them."
        )
    varied = [name for name in columns if name not in spreads]
    predictor = problem.predictor(varied)
    count = len(values) if isinstance(values, pd.DataFrame) else 1
    check_memory(count * len(columns), "These values", "Give them a part at a time.")
    table = np.empty((count, len(columns)))
    for place, name in enumerate([*varied, *spreads]):
        table[:, place] = _numbers(name, columns[name], problem.scenario.calendar)
    with Workers(predictor, None) as workers:
        found = workers.log_likelihoods(table)
    if count:
        warn_once_of(predictor.runner.ambiguities(table[:, : len(varied)]), set())
    failed = np.flatnonzero(np.isnan(found) & (table[:, len(varied) :] > 0).all(axis=1))
    if len(failed):
        failed = np.delete(failed, list(predictor.runner.problems(table[failed, : len(varied)])))
    if len(failed):
        warn(
            f"{len(failed)} of {count} runs failed, and count as having no likelihood. "
            + predictor.explain_failure(table[failed[0]]),
            FitWarning,
        )
    found[np.isnan(found)] = -np.inf
    if isinstance(values, pd.DataFrame):
        return pd.Series(found, values.index, name="log_likelihood")
    return float(found[0])


def _columns(values: object) -> dict[str, Any]:
    if values is None:
        return {}
    if not isinstance(values, (Mapping, pd.Series, pd.DataFrame)):
        raise ModelError(f"values is a dict, as {{'beta': 0.3}}, or a DataFrame, not {values!r}.")
    is_table = isinstance(values, pd.DataFrame)
    columns = {name_of(name): x if is_table else [x] for name, x in values.items()}
    if len(columns) < len(list(values.keys())):
        raise ModelError(f"values has a name twice: {listing(values.keys())}.")
    return columns


def _numbers(name: str, column: Any, calendar: Calendar) -> Floats:
    if not (isinstance(column, pd.Series) and pd.api.types.is_numeric_dtype(column)):
        column = [calendar.day(x, name) if looks_like_date(x) else x for x in column]
        if not all(map(is_number, column)):
            raise ModelError(
                f"The value of {name!r} must be a number or a date. For several, give a DataFrame."
            )
    numbers = pd.Series(column).to_numpy(np.float64, na_value=np.nan)
    if np.isnan(numbers).any():
        raise ModelError(f"A value of {name!r} is missing (NaN).")
    return np.asarray(numbers)
