"""Evaluating a lowered model outside the engine."""

from collections.abc import Iterator, Mapping

import numpy as np

from epiframe.engine.evaluation import Evaluator, Floats
from epiframe.engine.graph import Node
from epiframe.errors import ModelError
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.dynamics.scope import Call
from epiframe.lowering.functions.calls import FunctionCall, name_of
from epiframe.lowering.functions.grouped_calls import AtPoint, GroupedCall


class Caller:
    """Calls a model's functions for an evaluator, and notes which names they read."""

    def __init__(self, scope: ModelGraph) -> None:
        self.scope = scope
        self.under_way: set[int] = set()
        # The names that each function's calls read, in order, by its identity.
        self.paths: set[tuple[int, tuple[str, ...]]] = set()

    def __call__(self, index: int, values: Evaluator) -> Floats:
        """Return a function's answers, by group and point."""
        call = self.scope.calls[index]
        if index in self.under_way:
            raise ModelError(
                f"The definition of {name_of(call)} is circular: it reads its own value."
            )
        self.under_way.add(index)
        try:
            return np.transpose([self._at(call, values, p) for p in range(values.points)])
        finally:
            self.under_way.discard(index)

    def _at(self, call: Call, values: Evaluator, point: int) -> list[float]:
        calls = [FunctionCall(self.scope, call, values, point)]
        if self.scope.is_stratified:
            reading = AtPoint(self.scope, values, point)
            groups = range(values.groups if call.view.is_by_group else 1)
            calls = [GroupedCall(reading, call, group) for group in groups]
        results = [one.result(one.answer()) for one in calls]
        self.paths.update((id(call.function), tuple(one.names)) for one in calls)
        return results


def evaluator(
    scope: ModelGraph,
    time: Floats | None = None,
    state: Floats | None = None,
    slots: Floats | None = None,
    overrides: Mapping[int, Floats] | None = None,
) -> Evaluator:
    """Evaluate nodes lowered so far. By default, on day 0 with nobody in any cell."""
    layout = scope.layout
    return Evaluator(
        layout.groups,
        np.zeros(1) if time is None else time,
        np.zeros((layout.cells + layout.channels, 1)) if state is None else state,
        np.array(scope.slots.values)[:, None] if slots is None else slots,
        scope.matrices,
        Caller(scope),
        {} if overrides is None else overrides,
    )


def stacked(blocks: list[Node], values: Evaluator) -> Floats:
    """Evaluate blocks of cells or channels into one array, with a column for each point."""
    shape = (values.groups, values.points)
    rows: Iterator[Floats] = (np.broadcast_to(values(block), shape) for block in blocks)
    return np.concatenate([np.empty((0, values.points)), *rows])


def at_cells(scope: ModelGraph, cells: Floats) -> Evaluator:
    """Evaluate on day 0 at some cells, or at each column of them, with no flow yet counted."""
    columns = cells.reshape(len(cells), -1)
    counts = np.zeros((scope.layout.channels, columns.shape[1]))
    return evaluator(scope, state=np.vstack([columns, counts]))


def initial_cells(scope: ModelGraph) -> Floats:
    """Return the cells on day 0."""
    return stacked(scope.initial, evaluator(scope))[:, 0]


def typical(scope: ModelGraph, overrides: Mapping[int, Floats] | None = None) -> Evaluator:
    """Evaluate on day 0, but with some people in every cell, so that no term vanishes."""
    cells = stacked(scope.initial, evaluator(scope, overrides=overrides))
    by_group = cells.reshape(-1, scope.layout.groups, cells.shape[1])
    blocks = scope.layout.people // scope.layout.groups
    some = 0.01 * by_group[:blocks].sum(axis=0) / max(blocks, 1)
    totals = np.tile(some, (len(scope.layout.passages), 1))
    state = np.vstack([*(by_group[:blocks] + some), *by_group[blocks:], totals])
    return evaluator(scope, state=state, overrides=overrides)
