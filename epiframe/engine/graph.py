"""The arithmetic of a lowered model: a graph over time, the state and the slots.

A node is one number or, if `is_grouped`, one for each group. Conditions are 1 or 0. The state
is never negative, unless it is read through "signed".
"""

from collections.abc import Callable, Iterable
from typing import TypeAlias

COMPARISONS = frozenset({">", ">="})
# A latch is a condition that must stay fixed within a step, whatever the solver.
TRUTHS = COMPARISONS | {"and", "or", "not", "latch"}

_MOST_LABELS = 2**20

Operand: TypeAlias = "Node | float"


class Node:
    """One operation. `index` locates a state, slot, matrix or function, or is a constant."""

    __slots__ = ("index", "is_grouped", "is_opaque", "op", "operands", "uses_state", "uses_time")

    def __init__(
        self, op: str, operands: tuple["Node", ...] = (), index: float = 0, is_grouped: bool = False
    ) -> None:
        self.op, self.operands, self.index = op, operands, index
        self.is_opaque: bool = op == "call"
        self.uses_time: bool = op in ("time", "call")
        self.uses_state: bool = op in ("state", "call")
        for operand in operands:
            is_grouped |= operand.is_grouped
            self.is_opaque |= operand.is_opaque
            self.uses_time |= operand.uses_time
            self.uses_state |= operand.uses_state
        self.is_grouped: bool = is_grouped and op != "total"

    @property
    def is_steady(self) -> bool:
        """Whether it can change only at an instant."""
        return not (self.uses_time or self.uses_state)

    def __add__(self, other: Operand) -> "Node":
        return operation("+", self, other)

    def __sub__(self, other: Operand) -> "Node":
        return operation("-", self, other)

    def __mul__(self, other: Operand) -> "Node":
        return self if other is ONE else operation("*", self, other)

    def __truediv__(self, other: Operand) -> "Node":
        return operation("/", self, other)


def constant(value: float) -> Node:
    """Make a number that is part of the structure. A user's numbers are slots instead."""
    return Node("constant", index=float(value))


TIME, ZERO, ONE = Node("time"), constant(0), constant(1)


def operation(op: str, *operands: Operand) -> Node:
    """Apply an operation to each group alike."""
    return Node(op, tuple([x if isinstance(x, Node) else constant(x) for x in operands]))


def fold(op: str, nodes: Iterable[Node], empty: Node = ZERO) -> Node:
    """Join nodes from left to right."""
    result = None
    for node in nodes:
        result = node if result is None else operation(op, result, node)
    return empty if result is None else result


def ratio(numerator: Node, denominator: Node) -> Node:
    """Divide, giving 0 where the denominator is 0."""
    return Node("ratio", (numerator, denominator))


def nudged(node: Node, share: float) -> Node:
    """Raise a value by a tiny share of its size, or lower it by a negative share."""
    return operation("nudge", node, 1 + share, 1 - share)


def over_groups(node: Node) -> Node:
    """Add up a grouped node. Anything else is left as it is."""
    return Node("total", (node,)) if node.is_grouped else node


def pooled(node: Node, stride: int, size: int) -> Node:
    """Give each group the sum of a grouped node along one axis, whose labels are `stride` apart."""
    return Node("pool", (node,), index=stride * _MOST_LABELS + size)


def pooled_axis(node: Node) -> tuple[int, int]:
    """Return the stride and the size of the axis that a node adds up along."""
    return divmod(int(node.index), _MOST_LABELS)


def in_order(roots: Iterable[Node], descend: Callable[[Node], bool] | None = None) -> list[Node]:
    """List the nodes under some roots, each once and after its operands."""
    ordered: list[Node] = []
    seen: set[Node] = set()
    pending = [(root, False) for root in roots][::-1]
    while pending:
        node, is_expanded = pending.pop()
        if is_expanded:
            ordered.append(node)
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            if descend is None or descend(node):
                pending.extend([(operand, False) for operand in reversed(node.operands)])
    return ordered


def rewrite(roots: list[Node], change: Callable[[Node, Node], Node]) -> list[Node]:
    """Rebuild a graph from the leaves up. `change` gets each node as it was, and as rebuilt."""
    rebuilt: dict[Node, Node] = {}
    for node in in_order(roots):
        operands = tuple([rebuilt[operand] for operand in node.operands])
        is_same = operands == node.operands
        copy = node if is_same else Node(node.op, operands, node.index, node.is_grouped)
        rebuilt[node] = change(node, copy)
    return [rebuilt[root] for root in roots]
