"""The Arrow tables that a stored chunk consists of. Changing them needs a new store format."""

import json
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import attrs
import numpy as np
import pyarrow as pa

from epiframe.batches.batch import BatchResult
from epiframe.batches.chunks import LEVELS, Chunk, ScenarioRuns
from epiframe.batches.runner import jobs_for
from epiframe.engine.evaluation import Floats
from epiframe.engine.memory import dtype_of
from epiframe.engine.records import Event
from epiframe.errors import ModelError, listing
from epiframe.simulation.tables import Breakdown, EventName, event_table, has_copies, heading_for

_BY_DATE = ("states", "flows")  # in the order in which `Keep` adds them


@attrs.frozen
class _Columns:
    """The compartments or the flows of one scenario."""

    totals: list[str]
    by_group: list[str]
    in_output: slice
    skipped_rows: int  # a flow is labelled by the row before the one that counts it

    @staticmethod
    def of(scenario: ScenarioRuns, table: str) -> "_Columns":
        definition = scenario.batch.scenario.definition
        is_flows, strata = table == "flows", definition.strata
        names = list(definition.flows if is_flows else definition.compartments)
        keys = Breakdown.by_every_axis(strata).labels
        by_group = [heading_for(name, key) for name in names for key in keys]
        first = len(definition.compartments) * strata.count if is_flows else 0
        return _Columns(names, by_group, slice(first, first + len(by_group)), int(is_flows))


class Schema:
    """Turns chunks into tables and back. A scenario that lacks a column has NaN in it."""

    def __init__(self, scenarios: Sequence[ScenarioRuns]) -> None:
        self.scenarios = scenarios
        self.columns = {"outcomes": _union(s.batch.scenario.outcomes for s in scenarios)}
        for table in _BY_DATE:
            own = [_Columns.of(scenario, table) for scenario in scenarios]
            self.columns[table] = _union([*x.totals, *x.by_group] for x in own)
        self.by_group = any(has_copies(scenario.event_names) for scenario in scenarios)
        if clashes := set(_union(self.columns.values())) & set(LEVELS):
            raise ModelError(
                f"A store has columns of its own named {listing(clashes)}. Rename those."
            )

    def tables_of(self, chunk: Chunk, output: BatchResult) -> dict[str, Any]:
        """Return a chunk's tables by name, in the order in which to write them."""
        tables, failed = {}, sorted(output.failures)
        if failed:
            reasons = pa.array([output.failures[job] for job in failed], pa.string())
            tables["failures"] = self._keyed(chunk, failed, {"reason": reasons})
        if chunk.batch.keep:
            tables["events"] = self._events(chunk, output)
        tables |= {name: self._rows(chunk, output, name) for name in _BY_DATE[: chunk.batch.keep]}
        runs = np.arange(len(chunk.span))
        own = dict(zip(chunk.batch.scenario.outcomes, output.outcomes.T, strict=True))
        outcomes = self._keyed(chunk, runs, self._filled("outcomes", own, len(runs)))
        notes = json.dumps({"failures": len(failed), "overdraw": output.overdraw})
        return tables | {"outcomes": outcomes.replace_schema_metadata({"epiframe": notes})}

    def _keyed(
        self, chunk: Chunk, runs: Sequence[int] | np.ndarray, columns: dict[str, Any]
    ) -> Any:
        jobs = jobs_for(0, chunk.replicates, chunk.span)
        names = pa.repeat(str(self.scenarios[chunk.scenario].name), len(runs))
        keys = (names, jobs["sample"][runs], jobs["replicate"][runs])
        return pa.table(dict(zip(LEVELS, keys, strict=True)) | columns)

    def _filled(self, table: str, own: dict[str, Floats], length: int) -> dict[str, Floats]:
        return {name: own.get(name, np.full(length, np.nan)) for name in self.columns[table]}

    def _events(self, chunk: Chunk, output: BatchResult) -> Any:
        calendar = chunk.batch.scenario.calendar
        events = event_table(output.events, output.event_names, calendar, by_group=self.by_group)
        columns: dict[str, Any] = {"date": events.index, **{k: events[k] for k in events.columns}}
        for name in ("intervention", "kind"):  # or a chunk without events would leave them untyped
            columns[name] = pa.array(list(events[name]), pa.string())
        if "group" in events:  # as text, since labels may be of several types
            labels = [None if label is None else str(label) for label in events["group"]]
            columns["group"] = pa.array(labels, pa.string())
        return self._keyed(chunk, output.events["job"], columns)

    def _rows(self, chunk: Chunk, output: BatchResult, table: str) -> Any:
        scenario, shared = self.scenarios[chunk.scenario], chunk.batch.scenario
        kept = _Columns.of(scenario, table)
        counts = output.rows - kept.skipped_rows
        runs, rows = np.nonzero(np.arange(len(scenario.days)) < counts[:, None])
        times = np.where(rows == output.rows[runs] - 1, output.ends[runs], scenario.days[rows])
        values = output.table[kept.in_output][:, runs, rows + kept.skipped_rows]
        totals = values.reshape(len(kept.totals), shared.definition.strata.count, len(runs)).sum(1)
        own = dict(zip([*kept.by_group, *kept.totals], [*values, *totals], strict=True))
        when = {"date": shared.calendar.dates(times), "time": times}
        return self._keyed(chunk, runs, when | self._filled(table, own, len(runs)))

    def output_of(self, chunk: Chunk, load: Callable[[str], Any]) -> BatchResult:
        """Put a chunk together again from its tables, which `load` gives by name."""
        scenario, count = self.scenarios[chunk.scenario], len(chunk.span)
        outcomes, names = load("outcomes"), list(chunk.batch.scenario.outcomes)
        room = np.empty((len(scenario.table), count, len(scenario.days)))
        output = BatchResult.empty(count, len(names), room)
        for place, name in enumerate(names):
            output.outcomes[:, place] = outcomes[name].to_numpy()
        notes = json.loads(outcomes.schema.metadata[b"epiframe"])
        output.overdraw = notes["overdraw"]
        if notes["failures"]:
            failures = load("failures")
            reasons = zip(_runs_in(failures, chunk), failures["reason"].to_pylist(), strict=True)
            output.failures = {int(run): reason for run, reason in reasons}
        for name in _BY_DATE[: chunk.batch.keep]:
            _read_rows(load(name), _Columns.of(scenario, name), chunk, output)
        if chunk.batch.keep:
            _read_events(load("events"), chunk, output)
        return output


def _union(lists: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(name for names in lists for name in names))


def _runs_in(table: Any, chunk: Chunk) -> np.ndarray:
    """Tell which of a chunk's runs each row belongs to."""
    runs = table["sample"].to_numpy() * chunk.replicates + table["replicate"].to_numpy()
    return np.asarray(runs - chunk.span.start)


def _read_rows(table: Any, kept: _Columns, chunk: Chunk, output: BatchResult) -> None:
    runs = _runs_in(table, chunk)
    rows = np.arange(len(runs)) - np.searchsorted(runs, runs) + kept.skipped_rows
    for out, column in zip(output.table[kept.in_output], kept.by_group, strict=True):
        out[runs, rows] = table[column].to_numpy()
    if not kept.skipped_rows:
        output.rows[:] = np.bincount(runs, minlength=len(chunk.span))
        np.maximum.at(output.ends, runs, table["time"].to_numpy())


def _read_events(table: Any, chunk: Chunk, output: BatchResult) -> None:
    output.events = events = np.zeros(len(table), dtype_of(Event))
    names = _event_names(table, chunk)
    places = {name: place for place, name in enumerate(dict.fromkeys(names))}
    events["identity"] = [places[name] for name in names]
    events["job"], events["is_start"] = _runs_in(table, chunk), table["kind"].to_numpy() == "start"
    for name in ("time", "triggered"):
        events[name] = table[name].to_numpy()
    output.event_names = list(places)


def _event_names(table: Any, chunk: Chunk) -> list[EventName]:
    """Name each row's intervention, with a copy's label as it was before it became text."""
    names, scenario = table["intervention"].to_pylist(), chunk.batch.scenario
    if "group" not in table.column_names:
        return list(names)
    labels = {str(x): x for axis in scenario.definition.strata.axes for x in axis.labels}
    own = {(p.name, str(p.group[1])): p.group[1] for p in scenario.policies if p.group}
    return [
        name if text is None else (name, own.get((name, text), labels[text]))
        for name, text in zip(names, table["group"].to_pylist(), strict=True)
    ]
