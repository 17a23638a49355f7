"""What the runs of a batch share, and what comes of them."""

from collections.abc import Iterable, Sequence
from enum import IntEnum

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.batches.varied import VariedParameter, revalued
from epiframe.engine.evaluation import Floats
from epiframe.engine.memory import Records, dtype_of
from epiframe.engine.primitives import PACK
from epiframe.engine.records import Event, Family, Stepping
from epiframe.engine.times import just_after
from epiframe.lowering.program import Program, program_for
from epiframe.lowering.scenario import Scenario
from epiframe.model import with_definition
from epiframe.modeling.expressions.trees import Expression
from epiframe.pickling import stored
from epiframe.simulation.recording import row_times, rows_needed
from epiframe.simulation.tables import EventName

# Past this many cells, one run fills the vector registers as well as eight side by side do.
_MOST_CELLS_IN_LANES = 96


class Keep(IntEnum):
    """How much of each run is kept."""

    OUTCOMES = 0
    STATES = 1
    ALL = 2


@stored("batch")
@attrs.frozen(eq=False)
class Batch:
    """A scenario with some of its numbers varied, an end, and what is to be kept of each run."""

    scenario: Scenario
    varied: tuple[VariedParameter, ...]
    until: float
    keep: Keep = Keep.OUTCOMES
    observed: tuple[Expression, ...] = ()  # to evaluate at each row, which needs Keep.ALL
    explains_failures: bool = True

    def scenario_for(
        self, values: Iterable[float], sample: int = 0, replicate: int = 0
    ) -> Scenario:
        """Return the scenario of one of the runs, on its own."""
        definition = revalued(self.scenario.definition, self.varied, values)
        model = self.scenario.model and with_definition(self.scenario.model, definition)
        return attrs.evolve(
            self.scenario, definition=definition, model=model, sample=sample, replicate=replicate
        )

    def program(self) -> Program:
        """Lower the scenario, with a plain number wherever one is varied."""
        scenario = self.scenario_for(np.ones(len(self.varied))) if self.varied else self.scenario
        size = len(scenario.definition.compartments) * scenario.definition.strata.count
        in_lanes = scenario.scheme.family <= Family.FIXED and size <= _MOST_CELLS_IN_LANES
        in_lanes &= scenario.scheme.stepping == Stepping.EXPLICIT
        return program_for(
            scenario, width=PACK if in_lanes else 1, keeps_flows=self.keep == Keep.ALL
        )

    @property
    def days(self) -> Floats:
        """The day of each row of a run that reaches the end."""
        scenario = self.scenario
        if scenario.row_days is not None:
            return np.array(scenario.row_days)
        count = rows_needed(self.until, scenario.record_every, 1, scenario.calendar)
        days = row_times(scenario.record_every, count)
        return np.append(days[just_after(days) < self.until], self.until)


@attrs.define
class BatchResult:
    """What came of some runs. A failed run has NaN outcomes and no rows."""

    outcomes: Floats  # by run and outcome
    table: Floats  # by column, run and row
    rows: NDArray[np.int64]
    ends: Floats
    evaluations: NDArray[np.int64]
    events: Records
    event_names: list[EventName] = attrs.field(factory=list)
    failures: dict[int, str] = attrs.field(factory=dict)
    overdraw: str | None = None
    ambiguities: dict[str, None] = attrs.field(factory=dict)  # in order, each once
    observed: Floats = attrs.field(
        factory=lambda: np.empty((0, 0, 0))
    )  # by expression, run and row

    @staticmethod
    def empty(runs: int, outcomes: int, table: Floats) -> "BatchResult":
        """Make room for some runs."""
        rows, evaluations = np.zeros((2, runs), dtype=np.int64)
        events = np.empty(0, dtype_of(Event))
        return BatchResult(
            np.empty((runs, outcomes)), table, rows, np.zeros(runs), evaluations, events
        )


def relabelled(events: Records, names: Sequence[EventName], all_names: list[EventName]) -> Records:
    """Copy events, with identities that are places in `all_names`, which gains any new names."""
    all_names[:] = dict.fromkeys([*all_names, *names])
    place_of = {name: place for place, name in enumerate(all_names)}
    places = np.array([place_of[name] for name in names], dtype=np.int64)
    events = events.copy()
    events["identity"] = places[events["identity"]]
    return events


class CancelledError(Exception):
    """The runs were called off before they had finished."""
