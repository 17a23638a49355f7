"""What a run recorded, and the value of any expression along it."""

import functools
from collections.abc import Mapping, Sequence

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.analysis import reproduction
from epiframe.engine.evaluation import Evaluator, Floats
from epiframe.engine.memory import Records
from epiframe.engine.times import is_same_instant, just_after, tidy_days
from epiframe.errors import ModelError
from epiframe.lowering.activity import axes_by_name
from epiframe.lowering.dynamics.delays import Delay, DelayKey, Playback
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.dynamics.layout import Layout
from epiframe.lowering.dynamics.slots import Target, TargetKey
from epiframe.lowering.functions.evaluating import evaluator
from epiframe.lowering.policies.rules import InterventionInfo
from epiframe.lowering.scenario import Scenario
from epiframe.pickling import stored
from epiframe.simulation.activity import activity_along


@stored("history")
@attrs.define(slots=False, on_setattr=attrs.setters.NO_OP)
class History:
    """The rows of a run. The simulator may still write to the last, so that one is a copy."""

    scenario: Scenario
    targets: Mapping[TargetKey, Target]
    known: Sequence[InterventionInfo]  # by identity
    shared_table: Floats
    shared_times: Floats
    count: int
    last_row: Floats
    end: float
    events: Records
    outcomes: Floats
    daily: Floats | None
    seed: int | None
    delay_columns: Mapping[DelayKey, int] = attrs.field(factory=dict, kw_only=True)
    stream: tuple[int, int] = (0, 0)  # the sample and the replicate

    def __getstate__(self) -> dict[str, object]:
        fields = {field.name: getattr(self, field.name) for field in attrs.fields(History)}
        fields["known"] = list(self.known)
        return fields | {"shared_table": self.rows(slice(None)), "shared_times": self.times}

    @functools.cached_property
    def layout(self) -> Layout:
        """Where things are among the columns."""
        return layout_of(self.scenario.definition)

    @functools.cached_property
    def times(self) -> Floats:
        """The day of each row."""
        times = self.shared_times[: self.count].copy()
        if times[-1] != self.end and not is_same_instant(times[-1], self.end):
            times[-1] = tidy_days(np.array(self.end))
        return times

    def rows(self, columns: slice) -> Floats:
        """Copy some columns of the table. Each is a row of the array."""
        values = self.shared_table[columns, : self.count].copy()
        values[:, -1] = self.last_row[columns]
        return values

    def cells(self) -> Floats:
        """Return the people in each cell at each row."""
        return self.rows(slice(self.layout.cells))

    def passed(self) -> Floats:
        """Return who passed along each channel in the time up to each row, since the one before."""
        layout = self.layout
        return np.maximum(self.rows(slice(layout.cells, layout.cells + layout.channels)), 0.0)

    def new_scope(self) -> ModelGraph:
        """Make a scope in which to lower expressions for `evaluator`."""
        scope = scope_for_rows(self.scenario, self.targets)
        logged = {x.name: x.group[0] if x.group else None for x in self.known}
        scope.logged = dict.fromkeys(self.scenario.absent) | logged
        return scope

    def evaluator(self, scope: ModelGraph) -> Evaluator:
        """Evaluate what has been lowered in a scope, at every row."""
        if scope.calls or scope.rt:
            scope.lower_everything()
        layout, overrides = self.layout, dict[int, Floats]()
        table = self.rows(slice(None))[:, None]
        values = evaluate_rows(scope, self.times, table, overrides, self.delay_columns)
        for recent in scope.recents:
            channels = slice(recent.block * layout.groups, (recent.block + 1) * layout.groups)
            counts = self._recent(channels, float(values(recent.days)[0, 0]))
            overrides.update(enumerate(counts.T, start=recent.slot))
        overrides.update(activity_along(scope, self.known, self.events, self.times))
        if scope.rt:
            overrides[int(scope.rt.index)] = reproduction.along(scope, values)
        for delay in [x for x in scope.delays if x.key not in self.delay_columns]:
            rows = self._lagged(scope, delay, values)
            overrides.update(zip(delay.slots_of(0), rows, strict=True))
        return values

    def _lagged(self, scope: ModelGraph, delay: Delay, values: Evaluator) -> Floats:
        """Read a lag that the run did not record from earlier rows."""
        then = np.maximum(self.times - values(delay.days)[0], 0.0)
        rows = self.times.searchsorted(just_after(then), side="right") - 1
        if (values(delay.days) < 0).any():
            raise ModelError(f"The delay in lag({', '.join(delay.key)}) cannot be negative.")
        if not is_same_instant(self.times[rows], then).all():
            raise ModelError(
                f"lag({', '.join(delay.key)}) falls between these rows. Use a record_every that "
                "divides the delay, or name the expression in the model."
            )
        return np.broadcast_to(values(scope.source_of(delay)), (delay.width, self.count))[:, rows]

    def midnights_by(self, days: Floats) -> NDArray[np.int64]:
        """Count the midnights that have come by some days."""
        since_first = just_after(days) - self.scenario.calendar.first_midnight
        return np.asarray(np.floor(since_first) + 1, dtype=np.int64)

    def counts_by_day(self) -> Floats:
        """Return who passed along each channel on each day, the unfinished one included."""
        days = int(self.midnights_by(np.array(self.end))) + 1
        if self.daily is not None:
            return self.daily[:days]
        first, last = self.midnights_by(self.times[:-1]), self.midnights_by(self.times[1:] - 1e-6)
        if (last > first).any():
            raise ModelError(
                "recent() counts by day, but these rows do not include every midnight. Use a "
                "record_every that divides a day, or name the expression in the model."
            )
        counts = np.zeros((days, self.layout.channels))
        np.add.at(counts, first, self.passed()[:, 1:].T)
        return counts

    def _recent(self, channels: slice, days: float) -> Floats:
        if not (days >= 1 and days == round(days)):
            raise ModelError(
                f"The days in recent() must be a whole number from 1 up, not {days:g}."
            )
        by_day = self.counts_by_day()[:, channels]
        sums = np.zeros_like(by_day)
        for back in range(1, min(int(days) + 1, len(by_day))):
            sums[back:] += by_day[:-back]
        return sums[self.midnights_by(self.times)]


def scope_for_rows(scenario: Scenario, targets: Mapping[TargetKey, Target]) -> ModelGraph:
    """Make a scope whose controls are plain numbers, as rows record them."""
    as_recorded = {target: attrs.evolve(how, ramps=0) for target, how in targets.items()}
    scope = ModelGraph(scenario.definition, scenario.calendar, as_recorded)
    scope.playback, scope.is_stochastic = Playback.ROWS, scenario.scheme.is_stochastic
    scope.logged = {k: x for k, x in axes_by_name(scenario).items() if ("active", k) not in targets}
    return scope


def evaluate_rows(
    scope: ModelGraph,
    times: Floats,
    table: Floats,
    overrides: dict[int, Floats],
    delay_columns: Mapping[DelayKey, int],
) -> Evaluator:
    """Evaluate along a table by column, run and row, which is used up. `overrides` is added to."""
    cells, channels = scope.layout.cells, scope.layout.channels
    passed = table[cells : cells + channels]
    np.maximum(passed, 0.0).cumsum(axis=2, out=passed)
    points = table.reshape(len(table), -1)
    times = times[None].repeat(table.shape[1], axis=0).ravel()
    overrides.update({slot: steps.at(times) for slot, steps in scope.series.items()})
    for index, control in enumerate(scope.slots.controls):
        first = cells + channels + 2 * index
        overrides[control.factor], overrides[control.offset] = points[first : first + 2]
    first, delays = len(table) - sum(delay_columns.values()), {x.key: x for x in scope.delays}
    for key, count in delay_columns.items():
        if delay := delays.get(key):
            slots = [slot for series in range(delay.series) for slot in delay.slots_of(series)]
            overrides.update(zip(slots, points[first : first + count], strict=True))
        first += count
    return evaluator(scope, times, points[: cells + channels], overrides=overrides)


layout_of = functools.lru_cache(maxsize=64)(Layout)
