"""What can be told about a graph from its shape alone."""

from collections.abc import Container, Iterable

from epiframe.engine.evaluation import C_FUNCTIONS
from epiframe.engine.graph import COMPARISONS, ONE, TRUTHS, ZERO, Node, fold, in_order, operation

_PRODUCTS = frozenset({"*", "/", "ratio"})
_KEEP_POSITIVE = _PRODUCTS | {"+", "minimum", "maximum", "total", "pool", "mix", "where", "floor"}
_KEEP_POSITIVE |= {"tanh", "sinh", "arctan", "arcsinh", "log1p", "expm1", "cbrt", "latch"}
_ALWAYS_POSITIVE = (TRUTHS - {"latch"}) | {"state", "time", "exp", "sqrt", "abs"}
_ALWAYS_POSITIVE |= {"cosh", "exp2", "hypot"}
# Functions of time that can hide a short pulse in a long quiet stretch.
_PULSES = frozenset({"exp", "**", "floor", "minimum", "maximum", "abs", *C_FUNCTIONS})
CORNERS = frozenset({"minimum", "maximum", "abs"})
_WAVES = frozenset({"sin", "cos"})


def never_negative_among(nodes: Iterable[Node], given: Container[Node]) -> set[Node]:
    """Pick out those of some nodes, listed after their operands, that cannot be negative."""
    positive: set[Node] = set()
    for node in nodes:
        operands = node.operands
        if (
            node in given
            or node.op in _ALWAYS_POSITIVE
            or (node.op == "constant" and node.index >= 0)
            or (node.op in _KEEP_POSITIVE and positive.issuperset(operands))
            or (node.op == "maximum" and not positive.isdisjoint(operands))
            or (node.op == "**" and operands[0] in positive)
        ):
            positive.add(node)
    return positive


def keeps_sign(root: Node, never_negative: Container[Node]) -> bool:
    """Tell whether a value is sure not to turn negative between two instants."""
    nodes = in_order([root])
    settled = never_negative_among(nodes, never_negative)
    for node in nodes:
        is_product = node.op in _PRODUCTS or (node.op == "where" and node.operands[0].is_steady)
        if node.is_steady or (is_product and settled.issuperset(node.operands)):
            settled.add(node)
    return root in settled


def size_of(root: Node) -> Node:
    """Return how large a value's terms are before they cancel, which sets its rounding error."""
    sizes: dict[Node, Node] = {}

    def is_combined(node: Node) -> bool:
        return node.op in ("+", "-", "*", "/", "ratio", "negative", "nudge", "total")

    for node in in_order([root], is_combined):
        if not is_combined(node):
            sizes[node] = node if node.op == "state" else operation("abs", node)
        elif node.op in ("/", "ratio"):
            divisor = operation("abs", node.operands[1])
            sizes[node] = operation("ratio", sizes[node.operands[0]], divisor)
        elif node.op in ("negative", "nudge"):
            sizes[node] = sizes[node.operands[0]]
        else:
            op = "+" if node.op == "-" else node.op
            sizes[node] = operation(op, *[sizes[operand] for operand in node.operands])
    return sizes[root]


def sides_compared(roots: Iterable[Node], *, corners: bool = False) -> list[tuple[Node, Node]]:
    """List the pairs whose crossing can make a value jump, or turn a corner in time.

    With `corners`, those that the state alone causes are listed too.
    """
    pairs, stepped = [], set[Node]()
    for node in in_order(roots, lambda node: not node.is_steady):
        if node.op == "latch" and node.operands[0].op == "floor":
            pairs.append((_zigzag(node.operands[0].operands[0]), ZERO))
            stepped.add(node)
        elif stepped and node.operands and all(x.is_steady or x in stepped for x in node.operands):
            stepped.add(node)  # it changes only when a latched whole number does
        elif node.op in COMPARISONS and not node.is_steady:
            pairs.append((node.operands[0], node.operands[1]))
        elif node.op in CORNERS and (node.uses_time or corners) and not node.is_steady:
            pairs.append((node.operands[0], ZERO if node.op == "abs" else node.operands[1]))
    return pairs


def _zigzag(node: Node) -> Node:
    """Return a value without jumps that changes sign wherever another passes a whole number."""
    nearest = operation("floor", node + 0.5)
    is_odd = nearest - operation("floor", nearest / 2) * 2
    return (node - nearest) * (ONE - is_odd * 2)


def can_pulse(nodes: Iterable[Node], *, or_wave: bool = False) -> bool:
    """Tell whether something among these nodes could come and go between distant samples."""
    suspects = _PULSES | _WAVES if or_wave else _PULSES
    return any(
        node.is_opaque
        or (node.uses_time and node.op in suspects)
        or (node.op in ("/", "ratio") and node.operands[1].uses_time)
        for node in nodes
    )


def rounding_of(root: Node) -> Node:
    """Return a generous bound on a value's rounding error, in units of that of the number 1."""
    sizes: dict[Node, Node] = {}
    for node in in_order([root], lambda node: not (node.is_steady or node.op in TRUTHS)):
        size, inner = operation("abs", node), [sizes.get(x, x) for x in node.operands]
        if node.is_steady or node.op == "signed":
            pass
        elif node.op in ("*", "+", "-"):
            size = operation("*" if node.op == "*" else "+", *inner)
        elif node.op in ("/", "ratio"):
            size = operation("ratio", inner[0], operation("abs", node.operands[1]))
        elif node.op in ("where", "negative", *CORNERS):
            size = fold("+", inner[-2:])
        elif node.op in ("sqrt", "**"):
            size += operation(node.op, inner[0], *node.operands[1:])
        elif node.op in ("log", "log2", "log10", "sin", "cos", "tan", "arccos", "arccosh", "call"):
            size += ONE
        sizes[node] = size
    return sizes[root]
