"""Works out the reproduction number during a run, when the engine asks for it."""

import math

import numpy as np

from epiframe.analysis.generations import Generations
from epiframe.analysis.roles import roles_in
from epiframe.engine.evaluation import Evaluator, Floats
from epiframe.engine.memory import Block
from epiframe.engine.records import Run
from epiframe.engine.times import just_after
from epiframe.errors import blaming
from epiframe.lowering.program import Program
from epiframe.simulation.history import evaluate_rows, scope_for_rows


class DailyRt:
    """Reads `rt` for one run, as its result would at a row."""

    def __init__(self, program: Program, block: Block[Run]) -> None:
        self.program, self.block = program, block
        self.scope = scope_for_rows(program.scenario, program.targets)
        self.scope.lower_everything()
        with blaming("rt"):
            self.generations = Generations(self.scope, roles_in(self.scope))
        # A strain counts from when it is first present, even if it has since died out.
        self._is_seen = np.zeros(len(self.generations.infected), dtype=bool)
        self._rows_seen = 0

    def begin_with(self, cells: Floats) -> None:
        """Forget the strains seen so far, and take on a run that had these cells on day 0."""
        self._is_seen, self._rows_seen = cells[self.generations.infected] > 0, 0

    def answer(self, table: Floats, own: Evaluator) -> None:
        """Take the reading that is due, given the run's rows and its values now."""
        run, first_midnight = self.block.record, self.program.scenario.calendar.first_midnight
        course, number = run.course, self._number(table, own)
        following = first_midnight + (math.floor(just_after(run.time) - first_midnight) + 1)
        is_before = course.rt_before_due <= just_after(run.time)
        if is_before:
            course.rt_before, course.rt_before_due = number, following
        if not (is_before and self.program.scenario.outcomes):
            course.rt_after, course.rt_after_due = number, following

    def _number(self, table: Floats, own: Evaluator) -> float:
        generations, state, rows = self.generations, self.block["state"], self.block.record.rows
        arrived = (generations.changes > 0) @ (state[self.scope.layout.cells :] > 0)
        recorded = table[generations.infected, self._rows_seen : rows.count] > 0
        self._is_seen |= (state[generations.infected] > 0) | arrived | recorded.any(axis=1)
        self._rows_seen, seen = rows.count, self._is_seen
        per_case = next(generations.along(self._as_row(own)))
        cells = generations.reached(per_case, seen) if seen.any() else None
        return generations.number(per_case, cells=cells)

    def _as_row(self, own: Evaluator) -> Evaluator:
        """Carry the state and the values in force over to the scope that the analysis uses."""
        run, scope, slots = self.block.record, self.scope, self.block["context.slots"]
        elapsed, overrides = run.time - run.course.controlled_at, dict[int, Floats]()
        controls = [
            np.polyval(slots[first :: x.stride][: x.degree + 1][::-1], elapsed)
            for x in self.program.scope.slots.controls
            for first in (x.factor, x.offset)
        ]
        delays = self.program.scope.delays
        held = [slots[k] for x in delays for own in range(x.series) for k in x.slots_of(own)]
        row = np.append(self.block["state"], controls + held)[:, None, None]
        columns = self.program.delay_columns
        values = evaluate_rows(scope, np.array([run.time]), row, overrides, columns)
        counts = {(x.block, own(x.days).item()): x.slot for x in self.program.scope.recents}
        for recent in scope.recents:
            first = counts[recent.block, values(recent.days).item()]
            overrides.update(enumerate(slots[first:][: scope.layout.groups, None], recent.slot))
        return values
