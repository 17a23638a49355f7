"""Formulas of single numbers, in MathML's own operators, with what is known worked out at once."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import attrs

_COMPARISONS: dict[str, Callable[[float, float], bool]] = {
    "gt": float.__gt__,
    "geq": float.__ge__,
    "lt": float.__lt__,
    "leq": float.__le__,
    "eq": float.__eq__,
}
TRUTHS = frozenset({*_COMPARISONS, "and", "or", "not"})


class Term:
    """An operator of MathML and its operands. A condition counts as 1 or 0, and the reverse."""

    def __init__(self, op: str, operands: tuple["Term", ...] = (), value: float = 0.0) -> None:
        self.op, self.operands, self.value = op, operands, value
        self.moves: bool = op == "time" or any(x.moves for x in operands)

    def is_number(self, value: float | None = None) -> bool:
        """Tell whether it is a plain number, or some particular one."""
        return self.op == "number" and value in (None, self.value)

    def __add__(self, other: "Operand") -> "Term":
        return total([self, other])

    def __sub__(self, other: "Operand") -> "Term":
        right = term(other)
        if self.is_number() and right.is_number():
            return term(self.value - right.value)
        return self if right.is_number(0) else Term("minus", (self, right))

    def __mul__(self, other: "Operand") -> "Term":
        return product([self, other])

    def __truediv__(self, other: "Operand") -> "Term":
        right = term(other)
        if self.is_number() and right.is_number() and right.value:
            return term(self.value / right.value)
        return self if right.is_number(1) else Term("divide", (self, right))


class Symbol(Term):
    """A named number. `name` is what it would like to be called; the document gives it an id.

    It has a `formula` that always holds, or an `initial` value and then perhaps a `rate`.
    """

    def __init__(self, name: str, initial: "Operand | None" = None, *, moves: bool = True) -> None:
        super().__init__("symbol")
        self.name, self.moves, self.kind = name, moves, "parameter"
        self.initial = None if initial is None else term(initial)
        self.formula: Term | None = None
        self.rate: Term | None = None
        self.label: str | None = None
        self.note: str | None = None
        self.ends: tuple[Symbol | None, Symbol | None] = (None, None)  # of a reaction


@attrs.define(eq=False)
class Event:
    """Assignments that are made at once, with the values of that moment."""

    name: str
    trigger: Term
    priority: float
    assignments: dict[Symbol, Term]
    is_persistent: bool
    label: str | None


Operand: TypeAlias = Term | float


def term(value: Operand) -> Term:
    """Make a term of a number."""
    return value if isinstance(value, Term) else Term("number", value=float(value))


TIME, ZERO, ONE = Term("time"), term(0), term(1)


def defined(name: str, formula: Term) -> Symbol:
    """Name a formula."""
    symbol = Symbol(name, moves=formula.moves)
    symbol.formula = formula
    return symbol


def apply(op: str, *operands: Operand) -> Term:
    """Apply an operator."""
    terms = tuple(map(term, operands))
    if op in _COMPARISONS and all(x.is_number() for x in terms):
        return term(_COMPARISONS[op](terms[0].value, terms[1].value))
    if op in ("min", "max") and all(x.is_number() for x in terms):
        return term((min if op == "min" else max)(x.value for x in terms))
    return Term(op, terms)


def _joined(op: str, terms: list[Term], empty: Term) -> Term:
    flat = [y for x in terms for y in (x.operands if x.op == op and len(x.operands) < 8 else [x])]
    return Term(op, tuple(flat)) if len(terms) > 1 else next(iter(terms), empty)


def total(operands: Iterable[Operand]) -> Term:
    """Add up."""
    terms = [x for x in map(term, operands) if not x.is_number(0)]
    if all(x.is_number() for x in terms):
        return term(sum(x.value for x in terms))
    return _joined("plus", terms, ZERO)


def product(operands: Iterable[Operand]) -> Term:
    """Multiply."""
    terms = [x for x in map(term, operands) if not x.is_number(1)]
    if any(x.is_number(0) for x in terms):
        return ZERO
    if all(x.is_number() for x in terms):
        return term(math.prod(x.value for x in terms))
    return _joined("times", terms, ONE)


def truth(value: Term) -> Term:
    """Make a condition of a number, which holds if that is above 0."""
    return value if value.op in TRUTHS else apply("gt", value, 0)


def all_of(*conditions: Term) -> Term:
    """Join conditions that must all hold."""
    terms = [x for x in map(truth, conditions) if not x.is_number(1)]
    return ZERO if any(x.is_number(0) for x in terms) else _joined("and", terms, ONE)


def any_of(*conditions: Term) -> Term:
    """Join conditions of which one must hold."""
    terms = [x for x in map(truth, conditions) if not x.is_number(0)]
    return ONE if any(x.is_number(1) for x in terms) else _joined("or", terms, ZERO)


def not_(condition: Term) -> Term:
    """Negate a condition."""
    found = truth(condition)
    return term(not found.value) if found.is_number() else Term("not", (found,))


def where(condition: Term, then: Operand, otherwise: Operand) -> Term:
    """Choose between two values."""
    test, first, second = truth(condition), term(then), term(otherwise)
    if first is second or (first.is_number() and second.is_number(first.value)):
        return first
    return (
        (first if test.value else second)
        if test.is_number()
        else Term("where", (test, first, second))
    )


def inputs_of(found: Term) -> tuple[Term, ...]:
    """Return what a term is worked out from, at any one time."""
    return (found.formula,) if isinstance(found, Symbol) and found.formula else found.operands


def inside(
    roots: Iterable[Term], inputs: Callable[[Term], Iterable[Term]] = inputs_of
) -> Iterator[Term]:
    """Yield the terms under some roots, each once and, but for circles, after its inputs."""
    seen, pending = set[Term](), [(root, False) for root in roots][::-1]
    while pending:
        found, is_expanded = pending.pop()
        if is_expanded:
            yield found
        elif found not in seen:
            seen.add(found)
            pending += [(found, True), *[(x, False) for x in inputs(found)][::-1]]


def vanishes_with(root: Term, people: set[Symbol]) -> bool:
    """Tell whether a term is in proportion to some cells, and so cannot overdraw them."""
    found: set[Term] = set(people)
    for own in inside([root]):
        flags = [x in found for x in inputs_of(own)]
        is_whole = own.op in ("plus", "symbol") and bool(flags) and all(flags)
        if own.op == "divide":
            is_whole = flags[0] and not own.operands[1].moves
        if is_whole or own.is_number(0) or (own.op == "times" and any(flags) and _has_no_pole(own)):
            found.add(own)
    return root in found


def _has_no_pole(root: Term) -> bool:
    dividing = [x for x in inside([root]) if x.op in ("divide", "power")]
    return not any(x.operands[x.op == "divide"].moves for x in dividing)
