"""Keeps some of one filter's resampled particles at each date, for its quantiles and figures."""

from typing import Any

import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.inference.data import Observed
from epiframe.inference.filtering.filter import Filter
from epiframe.inference.filtering.stages import Integers
from epiframe.inference.predictor import Prediction

_MOST_NUMBERS = 2**24  # of the states
_ENOUGH_FOR_A_BAND = 1000


class Samples:
    """The states by name, day and particle, and each series' predictions by particle and datum."""

    def __init__(self, own: Filter, particles: int, bar: Any) -> None:
        self._stages, self._bar, shape = (
            own.stages,
            bar,
            (len(own.states), len(own.stages.shown_days)),
        )
        kept = max(_MOST_NUMBERS // (shape[0] * shape[1]), _ENOUGH_FOR_A_BAND)
        self._kept, self._drawn = _evenly(kept, particles), _evenly(_ENOUGH_FOR_A_BAND, particles)
        self._is_whole = kept >= particles
        self.states = np.empty((*shape, len(self._kept)))
        self.series: list[tuple[Observed, Floats, dict[str, Floats]]] = [
            (one, np.empty((len(self._drawn), len(one.values))), {}) for one in own.series
        ]
        self.last_predictions: list[Prediction] = []

    def take(
        self, number: int, values: Floats, predictions: list[Prediction], ancestors: Integers | None
    ) -> None:
        """Keep what a stage has to show."""
        stage, self.last_predictions = self._stages.all[number], predictions
        for day, places in stage.shown.items():
            found = values[places] if self._is_whole else values[np.ix_(places, self._kept)]
            self.states[:, self._stages.shown_days.searchsorted(day)] = found
        for datum, prediction in zip(stage.data, predictions, strict=True):
            _, means, further = self.series[datum.column]
            chosen = self._drawn if ancestors is None else ancestors[self._drawn]
            means[:, datum.place] = prediction.mean[chosen, 0]
            for name, x in prediction.further.items():
                own = x.ravel() if x.size == 1 else x[chosen, 0]
                if name not in further:
                    further[name] = np.empty((len(own), means.shape[1]))
                further[name][:, datum.place] = own
        self._bar.update(1)


def _evenly(wanted: int, particles: int) -> Integers:
    """Pick particles at even intervals, which resamples them fairly again."""
    count = min(wanted, particles)
    return ((np.arange(count) + 0.5) * (particles / count)).astype(np.int64)
