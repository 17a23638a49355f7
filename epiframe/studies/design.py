"""What the runs of a batch share, and what comes of them."""

import copy
from collections.abc import Iterable, Sequence
from enum import IntEnum

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.engine.evaluation import Floats
from epiframe.engine.memory import Records, dtype_of
from epiframe.engine.primitives import PACK
from epiframe.engine.records import Event, Family
from epiframe.engine.times import just_after
from epiframe.lowering.program import Program, program_for
from epiframe.modeling.expressions import Expression
from epiframe.simulation.recording import row_times, rows_needed
from epiframe.simulation.simulator import Origin
from epiframe.studies.samples import Knob, revalued

# Past this many cells, one run fills the vector registers as well as eight side by side do.
_MOST_CELLS_IN_LANES = 96


class Keep(IntEnum):
    """How much of each run is kept."""

    OUTCOMES = 0
    STATES = 1
    ALL = 2


@attrs.frozen(eq=False)
class Design:
    """What the runs of a batch share."""

    origin: Origin
    knobs: tuple[Knob, ...]
    until: float
    keep: Keep = Keep.OUTCOMES
    observed: tuple[Expression, ...] = ()  # to evaluate at each row, which needs Keep.ALL
    explains_failures: bool = True

    def origin_of(self, values: Iterable[float], sample: int = 0, replicate: int = 0) -> Origin:
        """Return what one of the runs begins from, on its own."""
        definition = revalued(self.origin.setup.definition, self.knobs, values)
        model = copy.copy(self.origin.model)
        model.__dict__["_definition"] = definition
        setup = attrs.evolve(self.origin.setup, definition=definition)
        return attrs.evolve(
            self.origin, model=model, setup=setup, sample=sample, replicate=replicate
        )

    def program(self) -> Program:
        """Lower the setup, with a plain number wherever one is varied."""
        setup = self.origin_of(np.ones(len(self.knobs))).setup if self.knobs else self.origin.setup
        size = len(setup.definition.compartments) * setup.definition.strata.count
        in_lanes = setup.scheme.family <= Family.FIXED and size <= _MOST_CELLS_IN_LANES
        return program_for(setup, width=PACK if in_lanes else 1, keeps_flows=self.keep == Keep.ALL)

    @property
    def days(self) -> Floats:
        """The day of each row of a run that reaches the end."""
        origin = self.origin
        if origin.row_days is not None:
            return np.array(origin.row_days)
        count = rows_needed(self.until, origin.record_every, 1, origin.setup.calendar)
        days = row_times(origin.record_every, count)
        return np.append(days[just_after(days) < self.until], self.until)


@attrs.define
class Harvest:
    """What came of some runs. A failed run has NaN outcomes and no rows."""

    outcomes: Floats  # by run and outcome
    table: Floats  # by column, run and row
    rows: NDArray[np.int64]
    ends: Floats
    evaluations: NDArray[np.int64]
    events: Records
    event_names: list[str] = attrs.field(factory=list)
    failures: dict[int, str] = attrs.field(factory=dict)
    overdraw: str | None = None
    doubts: dict[str, None] = attrs.field(factory=dict)  # in order, each once
    observed: Floats = attrs.field(
        factory=lambda: np.empty((0, 0, 0))
    )  # by expression, run and row

    @staticmethod
    def empty(runs: int, outcomes: int, table: Floats) -> "Harvest":
        """Make room for some runs."""
        rows, evaluations = np.zeros((2, runs), dtype=np.int64)
        events = np.empty(0, dtype_of(Event))
        return Harvest(np.empty((runs, outcomes)), table, rows, np.zeros(runs), evaluations, events)


def relabelled(events: Records, names: Sequence[str], all_names: list[str]) -> Records:
    """Copy events, with identities that are places in `all_names`, which gains any new names."""
    all_names += [name for name in names if name not in all_names]
    places = np.array([all_names.index(name) for name in names], dtype=np.int64)
    events = events.copy()
    events["identity"] = places[events["identity"]]
    return events


class CancelledError(Exception):
    """The runs were called off before they had finished."""
