"""Numbers that remember how they were made, for a Python function of a stratified model.

A function can then select groups and multiply by a parameter that differs, exactly as an expression
does: its arithmetic is put through the same rules.
"""

import operator
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Protocol, TypeAlias

import numpy as np

from epiframe.lowering.functions.traced_numbers import Traced
from epiframe.modeling.expressions.syntax import COMPARISONS
from epiframe.modeling.expressions.trees import UFUNCS, as_labels

# A name, a number, or an operator and its operands. "sel" has one operand, and its labels.
Term: TypeAlias = str | float | tuple[Any, ...]

_OPERATORS = {
    **{"add": "+", "sub": "-", "mul": "*", "truediv": "/", "floordiv": "//", "mod": "%"},
    **{"pow": "**", "neg": "negative", "abs": "abs", "lt": "<", "le": "<=", "gt": ">", "ge": ">="},
}


class _Call(Protocol):
    """The call of a function that a number was given to."""

    compared: list[Term]

    def number(self, term: Term, exact: float | None = None) -> "GroupedNumber": ...


class GroupedNumber(Traced):
    """A float with `sel`."""

    __slots__ = ("call", "exact", "term")
    call: _Call
    exact: float  # the float itself may be off, to see whether the function reads it directly
    term: Term

    def sel(self, **labels: Hashable | Iterable[Hashable]) -> "GroupedNumber":
        """Return the total over some groups, or for a parameter its mean over their people."""
        return self.call.number(("sel", self.term, as_labels(labels)))

    def __pos__(self) -> "GroupedNumber":
        return self

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> object:
        op = UFUNCS.get(ufunc.__name__)
        if op and method == "__call__" and not options and all(map(_is_plain, inputs)):
            return self._result(op, ufunc, inputs)
        floats = [float(x) if isinstance(x, GroupedNumber) else x for x in inputs]
        return getattr(ufunc, method)(*floats, **options)

    def _result(self, op: str, operate: Callable[..., Any], operands: tuple[Any, ...]) -> object:
        floats = [x.exact if isinstance(x, GroupedNumber) else x for x in operands]
        term = (op, *[x.term if isinstance(x, GroupedNumber) else float(x) for x in operands])
        value = operate(*floats)
        if op in COMPARISONS:
            self.gaps.append(abs(floats[0] - floats[1]))
            self.call.compared.append(term)
        return self.call.number(term, value) if isinstance(value, float) else value


def _is_plain(operand: object) -> bool:
    return isinstance(operand, (int, float, np.integer, np.bool_))


def _define(name: str, op: str) -> None:
    operate = getattr(operator, name)

    def forward(own: GroupedNumber, *others: object) -> object:
        is_plain = all(map(_is_plain, others))
        return own._result(op, operate, (own, *others)) if is_plain else NotImplemented

    def reflected(own: GroupedNumber, other: object) -> object:
        return own._result(op, operate, (other, own)) if _is_plain(other) else NotImplemented

    setattr(GroupedNumber, f"__{name}__", forward)
    if hasattr(float, f"__r{name}__"):
        setattr(GroupedNumber, f"__r{name}__", reflected)


for _name, _op in _OPERATORS.items():
    _define(_name, _op)
