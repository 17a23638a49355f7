"""The people per day that total flows ask for, whether or not their source has them."""

from epiframe.engine.graph import Node, in_order, operation, rewrite
from epiframe.lowering.dynamics.layout import Ends
from epiframe.lowering.dynamics.parameters import Values
from epiframe.lowering.dynamics.scope import Check
from epiframe.lowering.meaning.quantities import Quantity
from epiframe.lowering.meaning.reading import Use
from epiframe.lowering.meaning.views import EACH, View, packed
from epiframe.modeling.assembly import describe
from epiframe.modeling.expressions.trees import Expression, Function, Name, Selection
from epiframe.modeling.parts import Flow

NEARLY_EMPTY = 1e-100  # people


class Demands:
    """The totals of one scope, by leg."""

    def __init__(self, scope: Values) -> None:
        self.scope = scope
        self.quantities: dict[str, Quantity[Node]] = {}  # as read, before any is shared out
        self.shared_out: set[str] = set()  # allocations, and those like `doses * S / (S + R)`

    def of(self, flow: Flow, total: Expression) -> Node:
        """Return the people per day that a leg asks of each group, before any branch's share."""
        scope = self.scope
        name, ends = str(flow.name), scope.layout.ends[str(flow.name)]
        view, source = self._view_of_total(total, ends), ends.source
        self.quantities[name] = quantity = scope.read(total, view)
        node = scope.used(quantity, total, view, Use.COUNT)
        if view.kept is not None and ends.mask is not None:
            node *= scope.slots.weights(scope.strata.shares_within(ends.mask, view.kept))
        entrance = None if source is None else scope.cells(scope.layout.stages[source][0])
        if entrance is not None and self._is_share_of_few(node, entrance):
            node = _just_above_empty(node, entrance)
            self.shared_out.add(name)
        return check_amount(scope, flow, f"total, {total},", node)

    def _view_of_total(self, total: Expression, ends: Ends) -> View:
        """Choose whose people a total reads. On a selection, that is all along the axes it names.

        So births into the young come from everyone in their region. But a total that reads only
        its own source, as `0.01 * S`, is a rate by another name, and reads each group's own.
        """
        scope = self.scope
        if ends.mask is None:
            return EACH
        others = {*scope.definition.compartments, *scope.definition.flows_and_branches, "N"}
        others -= {ends.source}
        if not any(
            isinstance(x, (Function, Selection)) or (isinstance(x, Name) and x.name in others)
            for x in scope.definition.reach_of(total)
        ):
            return View(kept=None, recipients=packed(ends.mask))
        kept = frozenset(axis.name for axis in scope.strata.axes) - ends.axes
        return View(kept, recipients=packed(ends.mask), is_drawn=ends.source is not None)

    def _is_share_of_few(self, demand: Node, source: Node) -> bool:
        """Tell whether a demand divides by people who can run out, as `S / (S + R)` does."""
        divisors = [node.operands[1] for node in in_order([demand]) if node.op == "ratio"]
        everyone = self.scope.named("N", EACH)
        read = in_order([divisor for divisor in divisors if divisor is not everyone])
        return any(node.op == "state" and node.index == source.index for node in read)


def check_amount(scope: Values, flow: Flow, role: str, node: Node) -> Node:
    """Have one of a flow's numbers checked before a run, if it is known by then."""
    if node.is_steady:
        scope.checks.append(Check(f"{describe(flow)}: its {role}", node, low=0))
    return node


def _just_above_empty(demand: Node, source: Node) -> Node:
    """Give a demand its limit as its source empties. Were it 0, running dry would go unseen."""

    def floored(node: Node, rebuilt: Node) -> Node:
        if node.op == "signed":
            return node
        lowest = NEARLY_EMPTY if node.index == source.index else 0.0
        return operation("maximum", node, lowest) if node.op == "state" else rebuilt

    return rewrite([demand], floored)[0]
