"""The Arrow tables that a stored chunk consists of. Changing them needs a new store format."""

import json
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
import pyarrow as pa

from epiframe.engine.evaluation import Floats
from epiframe.engine.memory import dtype_of
from epiframe.engine.records import Event
from epiframe.errors import ModelError, listing
from epiframe.simulation.tables import Breakdown, event_table, heading_for
from epiframe.studies.chunks import Chunk, Gathered
from epiframe.studies.design import Harvest
from epiframe.studies.frames import LEVELS
from epiframe.studies.runner import jobs_for

_BY_DATE = ("states", "flows")  # in the order in which `Keep` adds them


@attrs.frozen
class _Columns:
    """The compartments or the flows of one scenario."""

    totals: list[str]
    by_group: list[str]
    in_harvest: slice
    skipped_rows: int  # a flow is labelled by the row before the one that counts it

    @staticmethod
    def of(scenario: Gathered, table: str) -> "_Columns":
        definition = scenario.design.origin.setup.definition
        is_flows, strata = table == "flows", definition.strata
        names = list(definition.flows if is_flows else definition.compartments)
        keys = Breakdown.by_every_axis(strata).labels
        by_group = [heading_for(name, key) for name in names for key in keys]
        first = len(definition.compartments) * strata.count if is_flows else 0
        return _Columns(names, by_group, slice(first, first + len(by_group)), int(is_flows))


class Schema:
    """Turns chunks into tables and back. A scenario that lacks a column has NaN in it."""

    def __init__(self, scenarios: Sequence[Gathered]) -> None:
        self.scenarios = scenarios
        self.columns = {"outcomes": _union(s.design.origin.setup.outcomes for s in scenarios)}
        for table in _BY_DATE:
            own = [_Columns.of(scenario, table) for scenario in scenarios]
            self.columns[table] = _union([*x.totals, *x.by_group] for x in own)
        if clashes := set(_union(self.columns.values())) & set(LEVELS):
            raise ModelError(
                f"A store has columns of its own named {listing(clashes)}. Rename those."
            )

    def tables_of(self, chunk: Chunk, harvest: Harvest) -> dict[str, Any]:
        """Return a chunk's tables by name, in the order in which to write them."""
        tables, failed = {}, sorted(harvest.failures)
        if failed:
            reasons = pa.array([harvest.failures[job] for job in failed], pa.string())
            tables["failures"] = self._keyed(chunk, failed, {"reason": reasons})
        if chunk.design.keep:
            tables["events"] = self._events(chunk, harvest)
        tables |= {name: self._rows(chunk, harvest, name) for name in _BY_DATE[: chunk.design.keep]}
        runs = np.arange(len(chunk.span))
        own = dict(zip(chunk.design.origin.setup.outcomes, harvest.outcomes.T, strict=True))
        outcomes = self._keyed(chunk, runs, self._filled("outcomes", own, len(runs)))
        notes = json.dumps({"failures": len(failed), "overdraw": harvest.overdraw})
        return tables | {"outcomes": outcomes.replace_schema_metadata({"epiframe": notes})}

    def _keyed(self, chunk: Chunk, runs: Any, columns: dict[str, Any]) -> Any:
        jobs = jobs_for(0, chunk.replicates, chunk.span)
        names = pa.repeat(str(self.scenarios[chunk.scenario].name), len(runs))
        keys = (names, jobs["sample"][runs], jobs["replicate"][runs])
        return pa.table(dict(zip(LEVELS, keys, strict=True)) | columns)

    def _filled(self, table: str, own: dict[str, Floats], length: int) -> dict[str, Floats]:
        return {name: own.get(name, np.full(length, np.nan)) for name in self.columns[table]}

    def _events(self, chunk: Chunk, harvest: Harvest) -> Any:
        calendar = chunk.design.origin.setup.calendar
        events = event_table(harvest.events, harvest.event_names, calendar)
        columns: dict[str, Any] = {"date": events.index, **{k: events[k] for k in events.columns}}
        for name in ("intervention", "kind"):  # or a chunk without events would leave them untyped
            columns[name] = pa.array(list(events[name]), pa.string())
        return self._keyed(chunk, harvest.events["job"], columns)

    def _rows(self, chunk: Chunk, harvest: Harvest, table: str) -> Any:
        scenario, setup = self.scenarios[chunk.scenario], chunk.design.origin.setup
        kept = _Columns.of(scenario, table)
        counts = harvest.rows - kept.skipped_rows
        runs, rows = np.nonzero(np.arange(len(scenario.days)) < counts[:, None])
        times = np.where(rows == harvest.rows[runs] - 1, harvest.ends[runs], scenario.days[rows])
        values = harvest.table[kept.in_harvest][:, runs, rows + kept.skipped_rows]
        totals = values.reshape(len(kept.totals), setup.definition.strata.count, len(runs)).sum(1)
        own = dict(zip([*kept.by_group, *kept.totals], [*values, *totals], strict=True))
        when = {"date": setup.calendar.dates(times), "time": times}
        return self._keyed(chunk, runs, when | self._filled(table, own, len(runs)))

    def harvest_of(self, chunk: Chunk, load: Callable[[str], Any]) -> Harvest:
        """Put a chunk together again from its tables, which `load` gives by name."""
        scenario, count = self.scenarios[chunk.scenario], len(chunk.span)
        outcomes, names = load("outcomes"), list(chunk.design.origin.setup.outcomes)
        room = np.empty((len(scenario.table), count, len(scenario.days)))
        harvest = Harvest.empty(count, len(names), room)
        for place, name in enumerate(names):
            harvest.outcomes[:, place] = outcomes[name].to_numpy()
        notes = json.loads(outcomes.schema.metadata[b"epiframe"])
        harvest.overdraw = notes["overdraw"]
        if notes["failures"]:
            failures = load("failures")
            reasons = zip(_runs_in(failures, chunk), failures["reason"].to_pylist(), strict=True)
            harvest.failures = {int(run): reason for run, reason in reasons}
        for name in _BY_DATE[: chunk.design.keep]:
            _read_rows(load(name), _Columns.of(scenario, name), chunk, harvest)
        if chunk.design.keep:
            _read_events(load("events"), chunk, harvest)
        return harvest


def agree(stored: Any, expected: Any) -> bool:
    """Tell whether a table has the expected values, whichever pandas and NumPy wrote it."""
    return len(stored) == len(expected) and all(
        _columns_agree(stored[name], expected[name]) for name in expected.column_names
    )


def _columns_agree(stored: Any, expected: Any) -> bool:
    stored = stored.cast(expected.type, safe=False)
    if not pa.types.is_floating(expected.type):
        return bool(stored.equals(expected))
    return np.allclose(stored.to_numpy(), expected.to_numpy(), rtol=1e-13, atol=0, equal_nan=True)


def _union(lists: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(name for names in lists for name in names))


def _runs_in(table: Any, chunk: Chunk) -> Any:
    """Tell which of a chunk's runs each row belongs to."""
    runs = table["sample"].to_numpy() * chunk.replicates + table["replicate"].to_numpy()
    return runs - chunk.span.start


def _read_rows(table: Any, kept: _Columns, chunk: Chunk, harvest: Harvest) -> None:
    runs = _runs_in(table, chunk)
    rows = np.arange(len(runs)) - np.searchsorted(runs, runs) + kept.skipped_rows
    for out, column in zip(harvest.table[kept.in_harvest], kept.by_group, strict=True):
        out[runs, rows] = table[column].to_numpy()
    if not kept.skipped_rows:
        harvest.rows[:] = np.bincount(runs, minlength=len(chunk.span))
        np.maximum.at(harvest.ends, runs, table["time"].to_numpy())


def _read_events(table: Any, chunk: Chunk, harvest: Harvest) -> None:
    harvest.events = events = np.zeros(len(table), dtype_of(Event))
    events["identity"], names = pd.factorize(table["intervention"].to_numpy())
    events["job"], events["is_start"] = _runs_in(table, chunk), table["kind"].to_numpy() == "start"
    for name in ("time", "triggered"):
        events[name] = table[name].to_numpy()
    harvest.event_names = list(names)
