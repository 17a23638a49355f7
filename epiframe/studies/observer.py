"""Evaluates expressions along the rows of a whole batch at once."""

import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.lowering.program import Program
from epiframe.simulation.history import evaluate_rows, scope_for_rows
from epiframe.studies.design import Design, Harvest


class Observer:
    """The expressions that a design observes."""

    def __init__(self, design: Design, program: Program) -> None:
        self.knobs, self.days = design.knobs, design.days
        self.scope = scope_for_rows(program.setup, program.grips)
        self.nodes = [self.scope.value(expression) for expression in design.observed]

    @property
    def needs_result(self) -> bool:
        """Whether they need more than the rows, so that only each run's own result can tell."""
        return bool(self.scope.calls or self.scope.recents)

    def observe(self, values: Floats, harvest: Harvest) -> None:
        """Fill `harvest.observed`, given each run's varied values."""
        overrides = {
            slot: column.repeat(len(self.days))
            for knob, column in zip(self.knobs, values.T, strict=True)
            for slot in self.scope.knobs.get((knob.name, knob.label), ())
        }
        with np.errstate(all="ignore"):  # rows that were never written hold anything
            points = evaluate_rows(self.scope, self.days, harvest.table.copy(), overrides)
        for out, node in zip(harvest.observed, self.nodes, strict=True):
            out.ravel()[:] = points(node)[0]
