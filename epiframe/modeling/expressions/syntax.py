"""The plain tree that text is parsed into, and written from."""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeAlias, TypeVar

import attrs

COMPARISONS = frozenset({"<", "<=", ">", ">=", "==", "!="})
CONNECTIVES = frozenset({"and", "or", "not"})
# NumPy's elementary functions beyond the first few, with how many arguments each takes.
ELEMENTARY = {
    **dict.fromkeys(("tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh"), 1),
    **dict.fromkeys(("arcsinh", "arccosh", "arctanh", "log1p", "expm1", "log2", "log10"), 1),
    **dict.fromkeys(("exp2", "cbrt", "square", "reciprocal", "floor", "ceil", "trunc", "sign"), 1),
    **dict.fromkeys(("arctan2", "hypot"), 2),
}
# How many arguments each function takes.
FUNCTIONS = {
    **dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "abs", "cumulative", "active"), 1),
    **dict.fromkeys(("minimum", "maximum", "recent", "lag"), 2),
    "where": 3,
    "interpolate": 1,
    **ELEMENTARY,
    "clip": 3,
}

# The operators that can follow one another without brackets, each with its inverse.
CHAINS = {"+": ("+", "-"), "-": ("+", "-"), "*": ("*",), "and": ("and",), "or": ("or",)}

Term = TypeVar("Term")
# For each axis, the labels chosen on it.
Labels: TypeAlias = tuple[tuple[str, tuple[Hashable, ...]], ...]


@attrs.frozen
class Syntax:
    """One node.

    `kind` is an operator, a function, "number", "name", "call", "sel" or "to". A name such as
    `np.pi` is a "constant". A long sum to be written out is "terms": a first term, followed by
    "then +" and "then -" nodes. The operands of "interpolate" are each a "point": a value, at the
    day `number` or the date `text`.
    """

    kind: str
    operands: tuple["Syntax", ...] = ()
    text: str = ""
    number: float = 0.0
    labels: Labels = ()


def in_halves(chain: Sequence[tuple[str, Term]], join: Callable[[str, Term, Term], Term]) -> Term:
    """Join terms, each given with the operator before it, into a tree of the least depth."""
    if len(chain) == 1:
        return chain[0][1]
    left, right = chain[: len(chain) // 2], chain[len(chain) // 2 :]
    operator = right[0][0]
    if operator == "-":  # a - b + c is a - (b - c)
        right = [("+" if sign == "-" else "-", term) for sign, term in right]
    return join(operator, in_halves(left, join), in_halves(right, join))
