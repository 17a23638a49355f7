"""Evaluates a graph with NumPy, for many rows or samples at once, outside a run."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.engine.graph import Node, in_order, pooled_axis

Floats = NDArray[np.float64]

# The operations that compiled code leaves to the C library: NumPy's name for each, and C's.
C_FUNCTIONS = {
    **{name: name for name in ("tan", "sinh", "cosh", "tanh", "cbrt", "hypot")},
    **{name: name for name in ("log1p", "expm1", "log2", "log10", "exp2")},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in C_FUNCTIONS},
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power},
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "abs", "floor")},
    **{"minimum": np.minimum, "maximum": np.maximum, "negative": np.negative},
    **{"and": np.minimum, "or": np.maximum, "not": lambda x: 1.0 - x, "latch": lambda x: x},
    "signed": lambda x: x,
    ">": lambda x, y: np.greater(x, y) * 1.0,
    ">=": lambda x, y: np.greater_equal(x, y) * 1.0,
    "where": lambda condition, x, y: np.where(condition > 0, x, y),
    "nudge": lambda x, up, down: x * np.where(x > 0, up, down),
    "ratio": lambda x, y: np.where(y == 0, 0.0, np.divide(x, y)),
    "total": lambda x: np.sum(x, axis=0, keepdims=True),
}


@attrs.define
class Evaluator:
    """Values of nodes at some points.

    `state` and `slots` have a row for each entry, and a column for each point or one for all.
    Every value has a row for each group or one for all, and likewise columns.
    """

    groups: int
    time: Floats
    state: Floats
    slots: Floats
    matrices: Sequence[Floats]
    call: Callable[[int, "Evaluator"], Floats]
    slot_overrides: Mapping[int, Floats] = attrs.field(factory=dict)
    _known: dict[Node, Any] = attrs.field(factory=dict, init=False)

    def __call__(self, root: Node) -> Floats:
        """Evaluate a node."""
        known = self._known
        if root not in known and not root.operands:
            known[root] = self._compute(root)
        elif root not in known:
            with np.errstate(all="ignore"):
                for node in in_order([root], lambda node: node not in known):
                    if node not in known:
                        known[node] = self._compute(node)
        value: Floats = known[root]
        return value

    def hold(self, node: Node, value: Floats) -> None:
        """Give a node a value of the caller's choosing."""
        self._known[node] = value

    @property
    def points(self) -> int:
        """How many points there are."""
        widths = [value.shape[-1] for value in self.slot_overrides.values()]
        return int(max(self.time.shape[-1], self.state.shape[1], self.slots.shape[1], *widths))

    def slot_rows(self, first: int, count: int) -> Floats:
        """Return some slots, overridden or not."""
        wanted = range(first, first + count)
        if not any(slot in self.slot_overrides for slot in wanted):
            return self.slots[first : first + count]
        if count == 1:
            return self.slot_overrides[first][None]
        rows = [self.slot_overrides.get(slot, self.slots[slot]) for slot in wanted]
        return np.array(np.broadcast_arrays(*rows))

    def _compute(self, node: Node) -> Any:
        if node.op == "constant":
            return np.full((1, 1), node.index)
        if node.op == "time":
            return self.time.reshape(1, -1)
        first, count = int(node.index), self.groups if node.is_grouped else 1
        if node.op == "state":
            return self.state[first : first + count]
        if node.op == "slot":
            return self.slot_rows(first, count)
        if node.op == "call":
            return self.call(first, self)
        operands = [self._known[operand] for operand in node.operands]
        if node.op == "mix":
            return self.matrices[first] @ np.broadcast_to(
                operands[0], (count, operands[0].shape[1])
            )
        if node.op == "pool":
            stride, size = pooled_axis(node)
            by_label = operands[0].reshape(-1, size, stride, operands[0].shape[1])
            return by_label.sum(axis=1, keepdims=True).repeat(size, axis=1).reshape(count, -1)
        return OPERATIONS[node.op](*operands)
