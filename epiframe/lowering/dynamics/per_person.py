"""Which flows vanish with their source, and so have a rate for each person in it."""

from epiframe.engine.graph import ZERO, Node, fold, in_order, operation, rewrite
from epiframe.engine.records import OUTSIDE
from epiframe.lowering.dynamics.demands import NEARLY_EMPTY
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.dynamics.layout import Passage


def is_per_person(scope: ModelGraph, passage: Passage) -> bool:
    """Tell whether a passage has such a rate, as a total like `beta * S * I / N` does too."""
    if passage.source == OUTSIDE or passage.is_timed:
        return False
    if not passage.is_total:
        return True
    demand, cells, vanishing = scope.pressure(str(passage.flow)), _cells(scope, passage), {ZERO}
    for node in in_order([demand]):
        inner = [operand in vanishing for operand in node.operands]
        if (
            (node.op == "state" and node.index in cells)
            or (node.op in ("*", "minimum") and any(inner))
            or (node.op in ("/", "ratio") and inner == [True, False])
            or (node.op in ("+", "where") and all(inner[-2:]))
        ):
            vanishing.add(node)
    return demand in vanishing


def rate_per_person(scope: ModelGraph, passage: Passage) -> Node:
    """Return that rate. For a total out of an empty source, it is the limit."""
    if not passage.is_total:
        return scope.rate_per_person(passage)
    cells = _cells(scope, passage)

    def floored(node: Node, rebuilt: Node) -> Node:
        is_source = node.op == "state" and node.index in cells
        return operation("maximum", node, NEARLY_EMPTY) if is_source else rebuilt

    demand, *stages = rewrite([scope.pressure(str(passage.flow)), *cells.values()], floored)
    return demand / fold("+", stages)


def _cells(scope: ModelGraph, passage: Passage) -> dict[float, Node]:
    """Return each stage of a flow's source, by where it is in the state."""
    stages = scope.layout.stages[str(scope.layout.ends[str(passage.flow)].source)]
    return {node.index: node for node in map(scope.cells, stages)}
