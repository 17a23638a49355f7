"""Turns libSBML's trees of MathML into expressions, with function definitions written out."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from epiframe.errors import ModelError
from epiframe.modeling.expressions.trees import Expression, Name, Number, walk
from epiframe.storage.sbml.library import libsbml
from epiframe.storage.sbml.reading.algebra import (
    NAN,
    ONE,
    TIME,
    ZERO,
    as_number,
    as_truth,
    chain,
    do,
    negated,
    number,
    over,
    plus,
    times,
)

Meanings: TypeAlias = Mapping[str, Expression]  # by id

_DEEPEST = 150
_LONGEST_PIECEWISE = 16  # that is nested piece by piece
_LARGEST_FACTORIAL = 170
_TRUE, _FALSE = as_truth(ONE), as_truth(ZERO)
_CONSTANTS = {
    "CONSTANT_E": Number(math.e),
    "CONSTANT_PI": Number(math.pi),
    "CONSTANT_TRUE": ONE,
    "CONSTANT_FALSE": ZERO,
    "NAME_TIME": TIME,
    "NAME_AVOGADRO": Number(6.02214179e23),  # as SBML fixes it
}
_RELATIONS = {"EQ": "==", "NEQ": "!=", "GEQ": ">=", "GT": ">", "LEQ": "<=", "LT": "<"}
_PLAIN = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _PLAIN, strict=True))
_RENAMED = {"ln": "log", "ceiling": "ceil"}
_RENAMED |= {x: x for x in ("abs", "exp", "floor", *_PLAIN, *[f"arc{x}" for x in _PLAIN])}
_ASSOCIATIVE = ("PLUS", "TIMES", "LOGICAL_AND", "LOGICAL_OR")


@functools.cache
def _kinds() -> dict[int, str]:
    """Name libSBML's kinds of node."""
    names = [name for name in dir(libsbml()) if name.startswith("AST_") and "TYPECODE" not in name]
    return {getattr(libsbml(), x): x.removeprefix("AST_").removeprefix("FUNCTION_") for x in names}


class Formulas:
    """Reads the formulas of one file, within a budget of terms for them all."""

    def __init__(self, functions: Mapping[str, Any], budget: int) -> None:
        self.functions, self.budget = functions, budget
        self.rates_of: dict[str, Callable[[], Expression]] = {}  # by name
        self._calling: list[str] = []

    def read(self, node: Any, meanings: Meanings) -> Expression:
        """Read a whole formula."""
        expression = self._read(node, meanings, 0)
        self._spend(sum(1 for _ in walk(expression)))
        return expression

    def _spend(self, terms: int) -> None:
        self.budget -= terms
        if self.budget < 0:
            raise ModelError("with function definitions written out, the formulas are too large.")

    def _read(self, node: Any, meanings: Meanings, depth: int) -> Expression:
        self._spend(1)
        if depth > _DEEPEST:
            raise ModelError(f"its formula is nested more than {_DEEPEST} deep.")
        kind = _kinds().get(node.getType(), "UNKNOWN")
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber():
            return number(_value_of(node, kind))
        if kind == "NAME":
            if node.getName() not in meanings:
                raise ModelError(
                    f"it uses {node.getName()!r}, which the file does not define there."
                )
            return meanings[node.getName()]
        operands = [self._read(x, meanings, depth + 1) for x in _children(node, kind)]
        if kind == "FUNCTION":
            return self._call(node.getName(), operands, depth)
        if kind == "RATE_OF" and len(operands) == 1:
            return self._rate_of(operands[0])
        found = _applied(kind, operands)
        if found is None:
            name = node.getName() or kind.lower()
            raise ModelError(f"{name} of {len(operands)} argument(s) cannot be carried over.")
        return found

    def _call(self, name: str, arguments: list[Expression], depth: int) -> Expression:
        if name not in self.functions:
            raise ModelError(f"it calls {name!r}, which no formula in the file defines.")
        if name in self._calling:
            raise ModelError(f"the function {name!r} calls itself.")
        function = self.functions[name]
        names = [function.getArgument(k).getName() for k in range(function.getNumArguments())]
        if len(names) != len(arguments):
            raise ModelError(f"{name!r} takes {len(names)} argument(s), not {len(arguments)}.")
        self._calling.append(name)
        body = self._read(function.getBody(), dict(zip(names, arguments, strict=True)), depth + 1)
        self._calling.pop()
        return body

    def _rate_of(self, operand: Expression) -> Expression:
        if isinstance(operand, Number):
            return ZERO
        if not isinstance(operand, Name) or operand.name not in self.rates_of:
            raise ModelError(f"rateOf({operand}) cannot be carried over.")
        return self.rates_of[operand.name]()


def _value_of(node: Any, kind: str) -> float:
    if kind == "REAL_E" and math.isfinite(node.getMantissa()):  # libSBML's own is a bit off
        digits, _, power = repr(node.getMantissa()).partition("e")
        return float(f"{digits}e{int(power or 0) + node.getExponent()}")
    return float(node.getValue())


def _children(node: Any, kind: str) -> list[Any]:
    """List a node's operands. libSBML nests those of a long sum to the left, two by two."""
    later: list[Any] = []
    while True:
        own = [node.getChild(place) for place in range(node.getNumChildren())]
        if not (kind in _ASSOCIATIVE and own and own[0].getType() == node.getType()):
            return own + later[::-1]
        node, later = own[0], later + own[:0:-1]


def _applied(kind: str, operands: list[Expression]) -> Expression | None:
    """Apply one of MathML's operators, unless it has no counterpart."""
    if kind.startswith("LOGICAL_"):
        return _connected(kind.removeprefix("LOGICAL_"), [as_truth(x) for x in operands])
    if kind.startswith("RELATIONAL_") and len(operands) > 1:
        operator = _RELATIONS[kind.removeprefix("RELATIONAL_")]
        return chain("and", [do(operator, *pair) for pair in itertools.pairwise(operands)], _TRUE)
    match kind, operands:
        case "PLUS", _:
            return plus(*operands)
        case "TIMES", _:
            return times(*operands)
        case "MAX" | "MIN", [_, *_]:
            return chain(f"{kind.lower()}imum", operands, NAN)
        case "PIECEWISE", _:
            pieces = list(zip(operands[::2], map(as_truth, operands[1::2]), strict=False))
            return _piecewise(pieces, operands[-1] if len(operands) % 2 else NAN)
        case _, [x]:
            return _of_one(kind.lower(), x)
        case _, [x, y]:
            return _of_two(kind, x, y)
    return None


def _connected(kind: str, truths: list[Expression]) -> Expression | None:
    match kind, truths:
        case "AND", _:
            return chain("and", truths, _TRUE)
        case "OR", _:
            return chain("or", truths, _FALSE)
        case "XOR", _:
            return do("==", do("%", plus(*map(as_number, truths)), 2), ONE)
        case "NOT", [x]:
            return do("not", x)
        case "IMPLIES", [x, y]:
            return do("or", do("not", x), y)
    return None


def _of_one(name: str, x: Expression) -> Expression | None:
    if name in _RENAMED:
        return do(_RENAMED[name], x)
    if name in _RECIPROCALS:
        return over(ONE, do(_RECIPROCALS[name], x))
    if name.removeprefix("arc") in _RECIPROCALS:
        return do(f"arc{_RECIPROCALS[name.removeprefix('arc')]}", over(ONE, x))
    if name == "factorial" and isinstance(x, Number) and x.value in range(_LARGEST_FACTORIAL + 1):
        return number(math.factorial(int(x.value)))
    if name in ("log", "root"):
        return do("log10" if name == "log" else "sqrt", x)
    return negated(x) if name == "minus" else None


def _of_two(kind: str, x: Expression, y: Expression) -> Expression | None:
    first = x.value if isinstance(x, Number) else None
    match kind:
        case "MINUS":
            return do("-", x, y)
        case "DIVIDE":
            return over(x, y)
        case "POWER":
            return do("**", x, y)
        case "ROOT":
            return do("sqrt", y) if first == 2 else do("**", y, over(ONE, x))
        case "LOG":
            return do("log10", y) if first == 10 else over(do("log", y), do("log", x))
        case "QUOTIENT":
            return do("trunc", over(x, y))
        case "REM":
            return do("-", x, times(y, do("trunc", over(x, y))))
        case "DELAY":
            return do("lag", x, y)
    return None


def _piecewise(pieces: Sequence[tuple[Expression, Expression]], rest: Expression) -> Expression:
    """Take the first piece whose condition holds."""
    if len(pieces) > _LONGEST_PIECEWISE:
        early, late = pieces[: len(pieces) // 2], pieces[len(pieces) // 2 :]
        is_early = chain("or", [condition for _, condition in early], _FALSE)
        return do("where", is_early, _piecewise(early[:-1], early[-1][0]), _piecewise(late, rest))
    for value, condition in reversed(pieces):
        rest = do("where", condition, value, rest)
    return rest
