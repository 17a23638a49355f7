"""Differentiates a graph with respect to the state, in a form that stays sparse.

A sum over groups, a contact matrix or a long sum would make every rate depend on every cell. So
each such *link* is an unknown of its own, with an equation that says how it depends on the others.
Every partial derivative is then within one group, and costs no more than the value does.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import attrs

from epiframe.engine.graph import ONE, TRUTHS, ZERO, Node, constant, in_order, operation

# A link, or a block of the state as where it begins and whether each group reads its own.
Unknown: TypeAlias = Node | tuple[int, bool]
Gradient: TypeAlias = dict[Unknown, Node]

ACROSS_GROUPS = frozenset({"total", "pool", "mix"})
_LEVEL = TRUTHS | {"floor"}
_MOST_TERMS = 24


def _of(op: str, x: Node) -> Node:
    return operation(op, x)


# By operation: the derivative with respect to each operand, given the value and the operands.
_PARTIALS: dict[str, Callable[..., Sequence[Node]]] = {
    "+": lambda *_: [ONE, ONE],
    "-": lambda *_: [ONE, constant(-1)],
    "negative": lambda *_: [constant(-1)],
    "signed": lambda *_: [ONE],
    "nudge": lambda *_: [ONE, ZERO, ZERO],
    "*": lambda _, x, y: [y, x],
    "/": lambda z, _, y: [ONE / y, ZERO - z / y],
    "ratio": lambda z, _, y: [operation("ratio", ONE, y), ZERO - operation("ratio", z, y)],
    "**": lambda z, x, y: [y * operation("**", x, y - 1), z * _of("log", x)],
    "abs": lambda _, x: [operation("where", ZERO - x, -1, 1)],
    "exp": lambda z, _: [z],
    "exp2": lambda z, _: [z * math.log(2)],
    "expm1": lambda z, _: [z + 1],
    "log": lambda _, x: [ONE / x],
    "log2": lambda _, x: [ONE / (x * math.log(2))],
    "log10": lambda _, x: [ONE / (x * math.log(10))],
    "log1p": lambda _, x: [ONE / (x + 1)],
    "sqrt": lambda z, _: [ONE / (z * 2)],
    "cbrt": lambda z, _: [ONE / (z * z * 3)],
    "hypot": lambda z, x, y: [x / z, y / z],
    "sin": lambda _, x: [_of("cos", x)],
    "cos": lambda _, x: [ZERO - _of("sin", x)],
    "tan": lambda z, _: [z * z + 1],
    "sinh": lambda _, x: [_of("cosh", x)],
    "cosh": lambda _, x: [_of("sinh", x)],
    "tanh": lambda z, _: [ONE - z * z],
    "arcsin": lambda _, x: [ONE / _of("sqrt", ONE - x * x)],
    "arccos": lambda _, x: [constant(-1) / _of("sqrt", ONE - x * x)],
    "arctan": lambda _, x: [ONE / (x * x + 1)],
    "arctan2": lambda _, y, x: [x / (x * x + y * y), ZERO - y / (x * x + y * y)],
    "arcsinh": lambda _, x: [ONE / _of("sqrt", x * x + 1)],
    "arccosh": lambda _, x: [ONE / _of("sqrt", x * x - 1)],
    "arctanh": lambda _, x: [ONE / (ONE - x * x)],
}
# By operation: the condition under which the value is its last operand but one, and not its last.
_CHOICES: dict[str, Callable[..., Node]] = {
    "where": lambda condition, *_: condition,
    "minimum": lambda x, y: operation(">=", y, x),
    "maximum": lambda x, y: operation(">=", x, y),
}


@attrs.frozen
class Derivatives:
    """The gradients of some roots, and of the links that those depend on.

    A link across groups has the gradient of its operand, which for a matrix is a link too. A Python
    function is a link with no gradient, since nothing is known of it.
    """

    of_roots: list[Gradient]
    of_links: dict[Node, Gradient]


def differentiate(roots: Sequence[Node]) -> Derivatives:
    """Differentiate some nodes. A condition counts as fixed, and a corner as one of its sides."""
    gradients: dict[Node, Gradient] = {}
    links: dict[Node, Gradient] = {}

    def linked(node: Node, gradient: Gradient) -> Gradient:
        links.setdefault(node, gradient)
        return {node: ONE}

    for node in in_order(roots, lambda node: node.uses_state and node.op not in _LEVEL):
        inner = [gradients.get(operand, {}) for operand in node.operands]
        if node.op == "state":
            gradient: Gradient = {(int(node.index), node.is_grouped): ONE}
        elif node.op == "call":
            gradient = linked(node, {})
        elif node.op in _LEVEL or not any(inner):
            gradient = {}
        elif node.op in ACROSS_GROUPS:
            is_matrix = node.op == "mix"
            gradient = linked(node, linked(node.operands[0], inner[0]) if is_matrix else inner[0])
        elif node.op in _CHOICES:
            gradient = _chosen(_CHOICES[node.op](*node.operands), *inner[-2:])
        else:
            gradient = _chained(_PARTIALS[node.op](node, *node.operands), inner)
        gradients[node] = linked(node, gradient) if len(gradient) > _MOST_TERMS else gradient
    return Derivatives([gradients[root] for root in roots], links)


def _chosen(condition: Node, first: Gradient, second: Gradient) -> Gradient:
    """Select rather than multiply, since the side that is not taken may be undefined."""
    return {
        unknown: operation("where", condition, first.get(unknown, ZERO), second.get(unknown, ZERO))
        for unknown in first | second
    }


def _chained(partials: Sequence[Node], inner: list[Gradient]) -> Gradient:
    gradient: Gradient = {}
    for partial, own in zip(partials, inner, strict=True):
        for unknown, slope in own.items():
            term = slope if partial is ONE else partial * slope
            gradient[unknown] = gradient[unknown] + term if unknown in gradient else term
    return gradient
