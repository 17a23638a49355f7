"""The plain tree that text is parsed into, and written from."""

from collections.abc import Hashable
from typing import TypeAlias

import attrs

COMPARISONS = frozenset({"<", "<=", ">", ">=", "==", "!="})
CONNECTIVES = frozenset({"and", "or", "not"})
# How many arguments each function takes.
FUNCTIONS = {
    **dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "abs", "cumulative"), 1),
    **dict.fromkeys(("minimum", "maximum", "recent"), 2),
    "where": 3,
}

# For each axis, the labels chosen on it.
Labels: TypeAlias = tuple[tuple[str, tuple[Hashable, ...]], ...]


@attrs.frozen
class Syntax:
    """One node.

    `kind` is an operator, a function, "number", "name", "call" or "sel". A long sum to be written
    out is "terms": a first term, followed by "then +" and "then -" nodes.
    """

    kind: str
    operands: tuple["Syntax", ...] = ()
    text: str = ""
    number: float = 0.0
    labels: Labels = ()
