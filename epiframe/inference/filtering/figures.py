"""Figures of a particle filter."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epiframe.dates import Calendar
from epiframe.engine.evaluation import Floats
from epiframe.hints import Axes
from epiframe.inference.predictor import Prediction
from epiframe.modeling.definition import Definition
from epiframe.plots.lines import Wording
from epiframe.plots.studies import Band, Key, draw_bands, draw_fit
from epiframe.plots.timeline import Timeline


def of_data(predictions: Sequence[Prediction], calendar: Calendar, ax: Any) -> Any:
    """Draw each series, the median of its filtered mean, and 95% of the data that those give."""
    random, fitted = np.random.default_rng(0), {}
    for prediction in predictions:
        series, middle = prediction.series, np.median(prediction.mean, axis=0)
        low, high = np.quantile(series.as_means(prediction.draw(random)), [0.025, 0.975], axis=0)
        band = Band("fit", series.days, middle, low, high)
        fitted[series.title] = band, series.as_means(series.values)
    days = np.unique(np.concatenate([prediction.series.days for prediction in predictions]))
    return draw_fit(fitted, Timeline(calendar, days), ax)


def of_states(
    states: Mapping[str, Floats], days: Floats, calendar: Calendar, definition: Definition, ax: Any
) -> "Axes":
    """Draw the median and the central 95% of some states, each by day and particle."""
    bands, wording = [], Wording.of(definition)
    for (place, label), (name, values) in zip(
        wording.lines(list(states)), states.items(), strict=True
    ):
        middle, low, high = np.quantile(values, [0.5, 0.025, 0.975], axis=1)
        bands.append(Band(label, days, middle, low, high, name, place))
    return draw_bands(bands, Timeline(calendar, days), wording, Key(), ax)
