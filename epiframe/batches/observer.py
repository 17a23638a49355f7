"""Evaluates expressions along the rows of a whole batch at once."""

import numpy as np

from epiframe.batches.batch import Batch, BatchResult
from epiframe.engine.evaluation import Floats
from epiframe.lowering.program import Program
from epiframe.simulation.history import evaluate_rows, scope_for_rows


class Observer:
    """The expressions that a batch observes."""

    def __init__(self, batch: Batch, program: Program) -> None:
        self.days = batch.days
        self.delay_columns = program.delay_columns
        self.scope = scope_for_rows(program.scenario, program.targets)
        self.nodes = [self.scope.value(expression) for expression in batch.observed]
        self._column_of_slot = {
            slot: column
            for column, parameter in enumerate(batch.varied)
            for slot in self.scope.number_slots.get((parameter.name, parameter.label), ())
        }

    @property
    def needs_result(self) -> bool:
        """Whether they need more than the rows, so that only each run's own result can tell."""
        is_recorded = all(delay.key in self.delay_columns for delay in self.scope.delays)
        scope = self.scope
        return bool(
            scope.calls or scope.recents or scope.rt or scope.logged_slots or not is_recorded
        )

    def observe(self, values: Floats, output: BatchResult) -> None:
        """Fill `output.observed`, given each run's varied values."""
        overrides = {
            slot: values[:, column].repeat(len(self.days))
            for slot, column in self._column_of_slot.items()
        }
        with np.errstate(all="ignore"):  # rows that were never written hold anything
            points = evaluate_rows(
                self.scope, self.days, output.table.copy(), overrides, self.delay_columns
            )
        for out, node in zip(output.observed, self.nodes, strict=True):
            out.ravel()[:] = points(node)[0]
