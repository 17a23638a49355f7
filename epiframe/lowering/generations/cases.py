"""What one more case finds as it is, and the models in which cases cannot be counted."""

import numpy as np

from epiframe.engine.graph import Node, in_order
from epiframe.errors import ModelError
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.functions.evaluating import evaluator, stacked, typical
from epiframe.lowering.generations.roles import Roles, cells_of
from epiframe.lowering.meaning.views import EACH, TOTAL
from epiframe.modeling.parts import Infection


def surroundings(scope: ModelGraph, roles: Roles, rates: list[Node]) -> list[Node]:
    """List what one more case finds as it is: population sizes, and rates per person."""
    divisors = [node.operands[1] for node in in_order(rates) if node.op in ("/", "ratio")]
    flows = scope.definition.legs
    declared = [
        node
        for name, node in scope.declared_rates.items()
        if isinstance(flows[name], Infection) or name not in roles.new_infections
    ]
    sizes = [scope.named("N", view) for view in (EACH, TOTAL)]
    return [node for node in divisors + declared + sizes if node.operands or node.op == "call"]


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
