"""Plans a filter: the days on which it pauses, what it records there, and what it then weighs."""

import heapq
from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.engine.evaluation import Floats
from epiframe.inference.data import Observed
from epiframe.inference.means import Means
from epiframe.inference.predictor import Prediction, Spread, prediction_of
from epiframe.inference.sources import Source, sources_for
from epiframe.modeling.expressions.trees import Expression

Integers = NDArray[np.int64]
Entry = tuple[int, int]  # a place among the expressions, and a row


class Datum:
    """One value of a series, and how its prediction is read from the rows that it needs."""

    def __init__(self, source: Source, column: int, place: int) -> None:
        self.column, self.place = column, place
        self.day, self.until = float(source.series.days[place]), float(source.series.until[place])
        self._source, self.rows = source.of_datum(place)
        self.last_row = max(int(rows[-1]) for rows in self.rows.values())
        self.places: dict[int, Integers] = {}  # by expression: where its rows are among the values

    def prediction(
        self, values: Floats, spreads: Sequence[Spread], estimated: Floats
    ) -> Prediction:
        """Predict it from what has been recorded, by place and particle."""
        observed = {x: values[places].T for x, places in self.places.items()}
        return prediction_of(self._source, observed, spreads, estimated)


@attrs.define(eq=False)
class Stage:
    """A pause. The data whose last row this is are weighed, and then the particles resampled."""

    day: float
    places: Integers  # by expression: where it is recorded among the values, or -1
    data: list[Datum] = attrs.field(factory=list)
    shown: dict[float, Integers] = attrs.field(factory=dict)  # by day: the places of the states
    live: int = 0  # the places from this one on are not in use


class Stages:
    """The stages for some series. `expressions` are the states to be shown, and then the rest.

    The first of the rest is a `check` on a path. It is recorded once, at the last stage before the
    data end, and kept: a run that retraces that path must find the same.
    """

    def __init__(
        self, series: Sequence[Observed], means: Means, states: list[Expression], check: Expression
    ) -> None:
        self.expressions = [*states, check]
        sources, days = sources_for(series, means, self.expressions, [])
        data = [
            Datum(source, column, place)
            for column, source in enumerate(sources)
            for place in range(len(source.series.values))
        ]
        # The states of a date are shown once all its data are weighed, which a delay may put off.
        shown_at: dict[int, int] = {}
        for datum in data:
            row = int(days.searchsorted(datum.until))
            datum.last_row = max(datum.last_row, row)
            shown_at[row] = max(shown_at.get(row, 0), datum.last_row)
        last_use = {(x, row): last for row, last in shown_at.items() for x in range(len(states))}
        for datum in sorted(data, key=lambda datum: datum.last_row):
            for x, rows in datum.rows.items():
                last_use |= dict.fromkeys([(x, row) for row in rows.tolist()], datum.last_row)
        checked = max((row for _, row in last_use if row < max(shown_at)), default=None)
        if checked is not None:
            last_use[len(states), checked] = len(days) - 1
        stages = [Stage(day, np.full(len(self.expressions), -1, np.int64)) for day in days.tolist()]
        _allot_places(stages, last_use)
        table = np.array([stage.places for stage in stages])
        for datum in data:
            datum.places = {x: table[rows, x] for x, rows in datum.rows.items()}
            stages[datum.last_row].data.append(datum)
        for row, last in shown_at.items():
            stages[last].shown[stages[row].day] = table[row, : len(states)]
        self.all = [stage for stage in stages if stage.data or (stage.places >= 0).any()]
        self.place_count = max(stage.live for stage in stages)
        self.days = np.array([stage.day for stage in self.all])
        self.check = None if checked is None else (days[checked], table[checked, len(states)])
        self.shown_days = days[sorted(shown_at)]


def _allot_places(stages: list[Stage], last_use: dict[Entry, int]) -> None:
    """Give each value a place from when it is recorded to when it is last read."""
    recorded: list[list[int]] = [[] for _ in stages]
    for x, row in last_use:
        recorded[row].append(x)
    free, in_use, count = list[int](), list[tuple[int, int]](), 0
    for row, (stage, expressions) in enumerate(zip(stages, recorded, strict=True)):
        while in_use and in_use[0][0] < row:
            heapq.heappush(free, heapq.heappop(in_use)[1])
        for x in expressions:
            place, count = (heapq.heappop(free), count) if free else (count, count + 1)
            heapq.heappush(in_use, (last_use[x, row], place))
            stage.places[x] = place
        stage.live = count
