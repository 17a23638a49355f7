"""How each series' distribution is read from the rows that a run records."""

import copy
from collections.abc import Mapping, Sequence
from typing import Self, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.engine.evaluation import Floats
from epiframe.inference.data import Observed
from epiframe.inference.delays import delay_weights, whole_days
from epiframe.inference.means import Means
from epiframe.modeling.expressions.trees import Expression, Number

Recorded: TypeAlias = Floats | Mapping[int, Floats]  # by expression, run and row


class Source:
    """How a series' prediction is read from the rows of some expressions."""

    def __init__(self, series: Observed, means: Means, expressions: list[Expression]) -> None:
        def place(expression: Expression) -> int:
            expressions.append(expression)
            return len(expressions) - 1

        self.series, self.delay = series, series.observation.delay
        mean, later_share = means.of(series)
        self.mean = place(mean)
        self.share = None if later_share is None else place(later_share)
        self.fixed = dict(series.columns)
        self.places: dict[str, int] = {}
        self.steady: set[str] = set()
        for name, given in series.observation._further().items():
            if isinstance(given, Number):
                self.fixed[name] = np.full((1, 1), given.value)
            elif given is not None:
                self.places[name] = place(given)
                self.steady |= {name} if means.is_steady(given) else set()
        self.edges = np.unique([x for x in (series.since, series.until) if x is not None])
        self.days = series.until  # on which rows are needed
        if self.delay is None:
            self.days = self.edges
        elif self.share is not None and series.since is not None:
            # The share is read in the middle of each day, or of each part of one.
            whole = whole_days(self.edges[-1])
            self.edges = np.union1d(self.edges, whole[whole < self.edges[-1]])
            self.days = np.union1d(self.days, (self.edges[1:] + self.edges[:-1]) / 2)
        if self.delay is not None:
            self.days = np.union1d(self.days, whole_days(self.edges[-1]))

    def locate(self, days: Floats) -> None:
        """Find the rows, once the days of all series are known."""
        series, edges = self.series, self.edges
        self.rows = days.searchsorted(series.until)
        among = days if self.delay is None else edges
        self.ends = among.searchsorted(series.until)
        self.beginnings = None if series.since is None else among.searchsorted(series.since)
        if self.delay is not None:
            self.whole_rows = days.searchsorted(whole_days(edges[-1]))
            self.weights = delay_weights(self.delay, edges, len(self.whole_rows)).T.copy()
            self.middle_rows = days.searchsorted((edges[1:] + edges[:-1]) / 2)

    def of_datum(self, place: int) -> tuple[Self, dict[int, NDArray[np.intp]]]:
        """Return the source of one datum, and by expression the only rows to give it."""
        series, one, own = self.series, slice(place, place + 1), copy.copy(self)
        own.series = attrs.evolve(series, values=series.values[one])
        own.fixed = {k: x[one] if k in series.columns else x for k, x in self.fixed.items()}
        end, is_count = int(self.ends[place]), self.beginnings is not None
        begin = end if self.beginnings is None else int(self.beginnings[place])
        rows, edges = dict.fromkeys(self.places.values(), self.rows[one]), np.unique([begin, end])
        if self.share is not None and is_count:
            edges = np.arange(begin, end + 1)
            rows[self.share], own.middle_rows = self.middle_rows[begin:end], np.arange(end - begin)
        elif self.share is not None:
            rows[self.share] = self.rows[one]
        rows[self.mean] = edges
        if self.delay is not None:
            weights = self.weights[:, edges]
            first, last = np.flatnonzero(weights.any(axis=1))[[0, -1]]
            own.weights, own.whole_rows = weights[first : last + 1], np.arange(last + 1 - first)
            rows[self.mean] = self.whole_rows[first : last + 1]
        own.rows, own.ends = np.zeros(1, np.intp), np.array([len(edges) - 1])
        own.beginnings = own.rows if is_count else None
        return own, rows

    def read(
        self, observed: Recorded, spread: dict[str, Floats]
    ) -> tuple[Floats, dict[str, Floats]]:
        """Return the mean and the further arguments of the density, by run and datum."""
        further = self.fixed | spread
        for name, place in self.places.items():
            further[name] = observed[place][:, slice(1) if name in self.steady else self.rows]
        mean = self._mean(observed[self.mean]) if self.delay is None else self._delayed(observed)
        return mean, further

    def _mean(self, levels: Floats) -> Floats:
        mean = levels[:, self.ends]
        return mean if self.beginnings is None else mean - levels[:, self.beginnings]

    def _delayed(self, observed: Recorded) -> Floats:
        passed, is_count = observed[self.mean][:, self.whole_rows], self.beginnings is not None
        levels = passed @ self.weights
        if self.share is not None and is_count:
            reported = np.diff(levels) * observed[self.share][:, self.middle_rows]
            levels[:, 0], levels[:, 1:] = 0, reported.cumsum(axis=1)
        mean = self._mean(levels)
        # Beside a jump, interpolation can take just below 0 what never is.
        is_signed: NDArray[np.bool_] = (np.diff(passed) if is_count else passed) < 0
        mean = np.where(is_signed.any(axis=1, keepdims=True), mean, np.maximum(mean, 0))
        return mean if self.share is None or is_count else mean * observed[self.share][:, self.rows]


def sources_for(
    series: Sequence[Observed], means: Means, expressions: list[Expression], days: Sequence[float]
) -> tuple[list[Source], Floats]:
    """Add what some series need to the expressions, and to the days of the rows. Return those."""
    sources = [Source(one, means, expressions) for one in series]
    all_days = np.unique(np.concatenate([days, *(source.days for source in sources)]))
    for source in sources:
        source.locate(all_days)
    return sources, all_days
