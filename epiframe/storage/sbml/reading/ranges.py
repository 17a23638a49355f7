"""The value of an expression, and the range that it is sure to stay in."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from epiframe.engine.evaluation import OPERATIONS
from epiframe.modeling.expressions.syntax import COMPARISONS, CONNECTIVES
from epiframe.modeling.expressions.trees import Expression, Name, Number, Operation
from epiframe.storage.sbml.reading.algebra import NAN

_OPERATIONS: dict[str, Callable[..., Any]] = OPERATIONS | {
    **{"<": np.less, "<=": np.less_equal, "==": np.equal, "!=": np.not_equal},
    **{"ceil": np.ceil, "trunc": np.trunc, "%": np.mod, "lag": lambda x, _: x},
}
# These rise or fall with each operand, wherever the other stands, so their extremes are at corners.
_MONOTONIC = frozenset({"+", "-", "negative", "minimum", "maximum", "floor", "ceil", "trunc"})
_MONOTONIC |= {"exp", "sinh", "tanh", "arctan", "arcsinh"}
_MONOTONIC_FROM_0 = frozenset({"sqrt", "log", "log10", "**"})


class Range(NamedTuple):
    """The lowest and the highest that a value can be."""

    low: float
    high: float

    def including(self, other: "Range") -> "Range":
        """Return the least range that holds both."""
        return Range(min(self.low, other.low), max(self.high, other.high))


ANY, NOT_NEGATIVE = Range(-math.inf, math.inf), Range(0.0, math.inf)


def _applied(operator: str, *operands: float) -> float:
    with np.errstate(all="ignore"):
        return float(_OPERATIONS[operator](*operands))


def value_of(expression: Expression, values: Mapping[str, float]) -> float:
    """Work out an expression on day 0."""
    if isinstance(expression, Operation):
        return _applied(expression.operator, *[value_of(x, values) for x in expression.operands])
    return expression.value if isinstance(expression, Number) else values[str(expression)]


def around(*values: float) -> Range:
    """Return the least range that holds some values."""
    return ANY if any(map(math.isnan, values)) else Range(min(values), max(values))


class Ranges:
    """Interval arithmetic, given the range of each name."""

    def __init__(self, of_names: Mapping[str, Range]) -> None:
        self._of_names = of_names
        self._known: dict[int, tuple[Expression, Range]] = {}  # holding it keeps its id its own

    def __call__(self, expression: Expression) -> Range:
        """Return an expression's range."""
        if isinstance(expression, Number):
            return around(expression.value)
        if isinstance(expression, Name):
            return self._of_names[expression.name]
        if id(expression) not in self._known and isinstance(expression, Operation):
            self._known[id(expression)] = expression, self._of_operation(expression)
        return self._known[id(expression)][1]

    def _of_operation(self, expression: Operation) -> Range:
        operator, operands = expression.operator, [self(x) for x in expression.operands]
        first = operands[0]
        if operator == "where":  # a piece that is undefined fails the run, whatever its sign
            pieces = zip(expression.operands[1:], operands[1:], (1, 0), strict=True)
            taken = [own for x, own, truth in pieces if truth in first and x is not NAN]
            return taken[0].including(taken[-1]) if taken else ANY
        if all(x.low == x.high for x in operands):
            return around(_applied(operator, *[x.low for x in operands]))
        if operator in _MONOTONIC or (operator in _MONOTONIC_FROM_0 and first.low >= 0):
            return around(*[_applied(operator, *corner) for corner in itertools.product(*operands)])
        if operator in ("*", "/"):
            second = operands[1] if operator == "*" else _reciprocal(operands[1])
            return around(*[x * y if x and y else 0.0 for x in first for y in second])
        return _of_any_operands(operator, operands)


def _reciprocal(divisor: Range) -> Range:
    if divisor.low >= 0 or divisor.high < 0:
        return around(*[1 / x if x else math.inf for x in divisor])
    return ANY


def _of_any_operands(operator: str, operands: list[Range]) -> Range:
    if operator in COMPARISONS | CONNECTIVES:
        return Range(0.0, 1.0)
    if operator in ("sin", "cos"):
        return Range(-1.0, 1.0)
    if operator == "lag":
        return operands[0]
    is_even_power = operator == "**" and operands[1].low == operands[1].high
    is_even_power = is_even_power and operands[1].low % 2 == 0
    return NOT_NEGATIVE if is_even_power or operator in ("abs", "sqrt", "cosh") else ANY
