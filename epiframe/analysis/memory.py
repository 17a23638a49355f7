"""Refuses, or warns of, the analyses that variables, lags or fixed stays would make wrong."""

import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.engine.graph import in_order
from epiframe.errors import ModelError, warn
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.functions.evaluating import at_cells
from epiframe.lowering.generations.cases import variables_in


def warn_if_drifting(scope: ModelGraph, flows: list[str], cells: Floats, what: str) -> None:
    """Warn of a variable that some flows read, and that moves even while nobody is infected."""
    values = at_cells(scope, cells)
    for name in variables_in(scope, [scope.pressure(flow) for flow in flows]):
        change = scope.changes_of_variables[name]
        if (np.abs(values(change)) > 1e-12).any() or scope.is_scheduled(change):
            warn(
                f"{what} is for {name} as on day 0, though it moves even while nobody is infected. "
                f"Start it where it would settle, or simulate the model and read result.rt."
            )


def check_equilibrium(scope: ModelGraph) -> None:
    """Refuse a model whose equilibrium does not follow from its people alone."""
    in_totals = set(in_order([scope.pressure(name) for name in scope.layout.totals]))
    if read := variables_in(scope, scope.rates):
        reason = f"its flows read the variable {read[0]}"
    elif found := [x for x in scope.delays if x.series > 1 or not (x.queue or x.source)]:
        reason = f"{found[0].key[0]} depends on a past that its state does not tell"
    elif found := [x for x in scope.delays if x.node in in_totals]:
        reason = f"a total flow reads lag({', '.join(found[0].key)})"
    else:
        return
    refuse_equilibrium(scope, reason)


def refuse_equilibrium(scope: ModelGraph, reason: str) -> None:
    """Say why an equilibrium cannot be worked out."""
    raise ModelError(
        f"The equilibrium of {scope.definition.title} cannot be worked out exactly: {reason}. "
        "Simulate it until it settles."
    )
