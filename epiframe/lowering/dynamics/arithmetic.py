"""The numbers that the rules of meaning work in: nodes when lowering, arrays inside a function."""

import numpy as np

from epiframe.engine.evaluation import OPERATIONS
from epiframe.engine.graph import (
    ZERO,
    Node,
    constant,
    in_order,
    nudged,
    operation,
    over_groups,
    pooled,
)
from epiframe.lowering.dynamics.slots import Slots
from epiframe.modeling.expressions.syntax import COMPARISONS
from epiframe.modeling.strata import Floats, Mask, Strata

ROUNDING = 1e-13  # sides that are this near compare as equal
_EQUAL_WITHIN = 1e-12
_ON_ARRAYS = OPERATIONS | {
    "<": lambda x, y: OPERATIONS[">"](y, x),
    "<=": lambda x, y: OPERATIONS[">="](y, x),
    "==": lambda x, y: np.equal(x, y) * 1.0,
    "!=": lambda x, y: np.not_equal(x, y) * 1.0,
}


class OnGraphs:
    """Builds nodes. Numbers by group go in slots."""

    def __init__(self, slots: Slots, strata: Strata) -> None:
        self.slots, self.strata = slots, strata

    def apply(self, op: str, *operands: Node) -> Node:
        """Apply an operation to each group alike."""
        return _compare(op, *operands) if op in COMPARISONS else operation(op, *operands)

    def constant(self, value: float) -> Node:
        """Make a number that is the same for all groups."""
        return constant(value) if value else ZERO

    def by_group(self, values: Floats | Mask) -> Node:
        """Make a number for each group, which is not negative."""
        return self.slots.weights(values)

    def add_up(self, value: Node, kept: frozenset[str]) -> Node:
        """Add up over every axis but some."""
        if not kept:
            return over_groups(value)
        stride = self.strata.count
        for axis in self.strata.axes:
            stride //= len(axis.labels)
            value = value if axis.name in kept else pooled(value, stride, len(axis.labels))
        return value

    def is_grouped(self, value: Node) -> bool:
        """Tell whether a value has an entry for each group."""
        return value.is_grouped


class OnArrays:
    """Works out numbers. One that is the same for all groups has a single entry."""

    def __init__(self, strata: Strata) -> None:
        self.strata = strata

    def apply(self, op: str, *operands: Floats) -> Floats:
        """Apply an operation to each group alike."""
        with np.errstate(all="ignore"):
            return np.asarray(_ON_ARRAYS[op](*operands))

    def constant(self, value: float) -> Floats:
        """Make a number that is the same for all groups."""
        return np.array([value], dtype=np.float64)

    def by_group(self, values: Floats | Mask) -> Floats:
        """Make a number for each group, which is not negative."""
        return np.asarray(values, dtype=np.float64)

    def add_up(self, value: Floats, kept: frozenset[str]) -> Floats:
        """Add up over every axis but some."""
        return self.strata.added_up(value, kept) if kept else value.sum(keepdims=True)

    def is_grouped(self, value: Floats) -> bool:
        """Tell whether a value has an entry for each group."""
        return len(value) > 1


def latched(rounded: Node) -> Node:
    """Hold a floor, or its negative, still within a step, if it is of a straight line in time.

    Anything else could itself jump past a whole number, unseen.
    """
    if rounded.op == "negative":
        return operation("negative", latched(rounded.operands[0]))
    inside = in_order(rounded.operands, lambda node: not node.is_steady)
    if rounded.is_steady or not all(map(_keeps_straight, inside)):
        return rounded
    return operation("latch", rounded) + 0  # a bare latch would pass for a condition


def _keeps_straight(node: Node) -> bool:
    if node.op in ("*", "/"):
        return node.operands[1].is_steady or (node.op == "*" and node.operands[0].is_steady)
    return node.is_steady or node.op in ("time", "+", "-", "negative")


def _compare(op: str, left: Node, right: Node) -> Node:
    """Compare, counting sides that differ only by rounding as equal."""
    if op in ("==", "!="):
        # A wider band, so that a value passing quickly through is seen to enter and to leave it.
        low, high = nudged(right, -_EQUAL_WITHIN), nudged(right, _EQUAL_WITHIN)
        equal = operation("and", operation(">=", left, low), operation(">=", high, left))
        return equal if op == "==" else operation("not", equal)
    threshold = nudged(right, ROUNDING if op in (">", "<=") else -ROUNDING)
    if op in ("<", "<="):
        return operation(op.replace("<", ">"), threshold, left)
    return operation(op, left, threshold)
