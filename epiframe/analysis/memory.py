"""Refuses the analyses that a model's variables, lags or fixed stays would make wrong."""

import numpy as np

from epiframe.analysis.roles import Roles, cells_of
from epiframe.engine.evaluation import Floats
from epiframe.engine.graph import Node, in_order
from epiframe.errors import ModelError, warn
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.functions.evaluating import evaluator, stacked, typical


def variables_in(scope: ModelGraph, nodes: list[Node]) -> list[str]:
    """Name the variables that some nodes read. A Python function may read any."""
    inside, groups = in_order(nodes), scope.layout.groups
    read = {node.index // groups for node in inside if node.op == "state"}
    is_opaque = any(node.is_opaque for node in nodes)
    return [name for name, block in scope.layout.variables.items() if is_opaque or block in read]


def check_generations(scope: ModelGraph, roles: Roles) -> None:
    """Refuse a model whose cases cannot be counted from one generation to the next."""
    layout, lags = scope.layout, {x.node: x for x in scope.delays if not x.queue}
    for name, ends in layout.ends.items():
        if ends.source not in roles.infected and ends.target not in roles.infected:
            continue
        queue = layout.queues.get(scope.definition.declared_name(name))
        if queue and queue.series > 1:
            raise ModelError(
                f"Flow {name!r}: the infected change group during a fixed stay, so there is no "
                "exact reproduction number here. For an estimate, give it a rate and stages."
            )
        for lag in [lags[x] for x in in_order([scope.pressure(name)]) if x in lags]:
            if lag.source is None or (name in layout.totals and name not in roles.new_infections):
                raise ModelError(
                    f"Flow {name!r} reads lag({', '.join(lag.key)}), which leaves it unclear how "
                    "long a case lasts or what it causes, so there is no reproduction number. For "
                    "a fixed stay, write ef.Flow(..., after=days)."
                )
    if layout.variables:
        _refuse_reservoirs(scope, roles)


def _refuse_reservoirs(scope: ModelGraph, roles: Roles) -> None:
    """Refuse a variable that infects by itself, with nobody infected."""
    layout, ill = scope.layout, typical(scope).state
    well = ill.copy()
    well[cells_of(scope, roles.infected)] = 0
    forces = [scope.pressure(name) for name in roles.new_infections]
    for name in variables_in(scope, forces):
        raised = well.copy()
        raised[layout.variables[name] * layout.groups :][: layout.groups] += 1
        before, after = (stacked(forces, evaluator(scope, state=x)) for x in (well, raised))
        if not np.array_equal(before, after):
            raise ModelError(
                f"{name} infects people by itself, but a Variable is no part of a generation of "
                "cases. For a reproduction number, make it a Compartment with alive=False."
            )


def warn_if_drifting(scope: ModelGraph, flows: list[str], cells: Floats, what: str) -> None:
    """Warn of a variable that some flows read, and that moves even while nobody is infected."""
    values = evaluator(scope, state=np.append(cells, np.zeros(scope.layout.channels))[:, None])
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
