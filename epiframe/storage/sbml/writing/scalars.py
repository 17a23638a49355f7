"""Writes a lowered model's graphs out group by group, as terms."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from epiframe.engine.graph import Node, in_order, pooled_axis
from epiframe.errors import ModelError
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.dynamics.series import Steps
from epiframe.storage.sbml.writing.terms import (
    ONE,
    TIME,
    ZERO,
    Symbol,
    Term,
    all_of,
    any_of,
    apply,
    not_,
    term,
    total,
    where,
)
from epiframe.storage.sbml.writing.writable import refusal

MAX_TERMS = 400_000

_SAME = ["exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "abs", "floor"]
_SAME += ["arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"]
_RENAMED = {"**": "power", "log": "ln", "log10": "log", "sqrt": "root", "negative": "minus"}
_RENAMED |= {"minimum": "min", "maximum": "max", ">": "gt", ">=": "geq"} | {x: x for x in _SAME}


def _ratio(x: Term, y: Term) -> Term:
    return ZERO if x.is_number(0) else where(apply("eq", y, 0), 0, x / y)


def _where(condition: Term, then: Term, otherwise: Term) -> Term:
    """Choose. A share of what can run out stays finite in a solver's step past that point."""
    if then.op == "divide" and then.operands[1] is condition:
        then = then.operands[0] / apply("max", condition, 1e-300)
    return where(condition, then, otherwise)


def _cube_root(x: Term) -> Term:
    return where(apply("lt", x, 0), -1, 1) * apply("power", apply("abs", x), 1 / 3)


def _angle(y: Term, x: Term) -> Term:
    side = where(apply("lt", y, 0), -math.pi, math.pi)
    upright = where(apply("eq", y, 0), 0, side / 2)
    turned = apply("arctan", y / x) + where(apply("lt", x, 0), side, 0)
    return where(apply("eq", x, 0), upright, turned)


def _near_0(x: Term, series: Term, exact: Term) -> Term:
    """Keep the precision of a function for which SBML has only a difference."""
    return where(apply("lt", apply("abs", x), 1e-5), x * series, exact)


_OPERATIONS: dict[str, Callable[..., Term]] = {
    **{op: functools.partial(apply, name) for op, name in _RENAMED.items()},
    **{"+": Term.__add__, "-": Term.__sub__, "*": Term.__mul__, "/": Term.__truediv__},
    **{"and": all_of, "or": any_of, "not": not_, "where": _where, "ratio": _ratio},
    **dict.fromkeys(("latch", "signed", "nudge"), lambda x, *_: x),
    "cbrt": _cube_root,
    "arctan2": _angle,
    "hypot": lambda x, y: apply("root", x * x + y * y),
    "log2": lambda x: apply("ln", x) / math.log(2),
    "exp2": lambda x: apply("power", 2, x),
    "log1p": lambda x: _near_0(x, ONE - x / 2 + x * x / 3, apply("ln", x + 1)),
    "expm1": lambda x: _near_0(x, ONE + x / 2 + x * x / 6, apply("exp", x) - 1),
}


class Scalars:
    """Gives each node its terms: one for each group, or one for all.

    Others say what the state and the changing slots are, and which nodes have names.
    """

    def __init__(self, scope: ModelGraph) -> None:
        self.scope, self.groups = scope, scope.layout.groups
        self.state: list[Symbol] = []
        self.slots: dict[int, Term] = {}
        self.naming: dict[Node, Callable[[list[Term]], list[Term]]] = {}
        self.latches: dict[Symbol, Term] = {}  # each is 1 while its condition holds
        self._known: dict[Node, list[Term]] = {}
        self._count = 0
        labels = itertools.product(*[axis.labels for axis in scope.strata.axes])
        self.suffixes = ["".join(f"_{label}" for label in group) for group in labels]

    def __call__(self, root: Node) -> list[Term]:
        """Return a node's terms."""
        for node in in_order([root], lambda node: node not in self._known):
            if node not in self._known:
                terms = self._terms(node)
                self.spend(len(terms))
                self._known[node] = self.naming[node](terms) if node in self.naming else terms
        return self._known[root]

    def by_group(self, node: Node) -> list[Term]:
        """Return a node's term for each group."""
        return self(node) * (1 if node.is_grouped else self.groups)

    def slot(self, index: int) -> Term:
        """Return what a slot holds."""
        if index in self.scope.series and index not in self.slots:
            self.slots[index] = _stepping(self.scope.series[index])
        return self.slots.get(index) or term(self.scope.slots.values[index])

    def spend(self, terms: int) -> None:
        """Count terms, and refuse a model that has too many."""
        self._count += terms
        if self._count > MAX_TERMS:
            raise ModelError(
                f"{self.scope.definition.title} is too large for SBML: with its groups written "
                f"out, it has over {MAX_TERMS:,} terms."
            )

    def _terms(self, node: Node) -> list[Term]:
        first, count = int(node.index) if node.op != "constant" else 0, self.groups**node.is_grouped
        if node.op in ("constant", "time"):
            return [TIME if node.op == "time" else term(node.index)]
        if node.op == "state":
            return list(self.state[first : first + count])
        if node.op == "slot":
            return [self.slot(first + group) for group in range(count)]
        if node.op == "total":
            return [total(self(node.operands[0]))]
        if node.op == "mix":
            return self._mixed(self.scope.matrices[first], self.by_group(node.operands[0]))
        if node.op == "pool":
            return _pooled(self.by_group(node.operands[0]), *pooled_axis(node))
        if node.op == "latch" and node.operands[0].op == ">":
            return [self._latched(condition) for condition in self(node.operands[0])]
        if node.op not in _OPERATIONS:
            raise refusal(f"the operation {node.op!r}")
        operands = [self.by_group(x)[:count] for x in node.operands]
        return [_OPERATIONS[node.op](*own) for own in zip(*operands, strict=True)]

    def _latched(self, condition: Term) -> Term:
        """Have events hold a condition, such as that a quota is still open.

        A flow that stops itself leaves the two sides equal, where a solver would make no headway.
        """
        if not condition.moves:
            return condition
        self.latches[flag := Symbol("is_open", where(condition, 1, 0))] = condition
        return flag

    def _mixed(self, matrix: np.ndarray, terms: Sequence[Term]) -> list[Term]:
        self.spend(2 * int(np.count_nonzero(matrix)))
        return [total(term(row[k]) * terms[int(k)] for k in np.flatnonzero(row)) for row in matrix]


def _pooled(terms: list[Term], stride: int, size: int) -> list[Term]:
    firsts = [group - group // stride % size * stride for group in range(len(terms))]
    sums = {first: total(terms[first : first + size * stride : stride]) for first in set(firsts)}
    return [sums[first] for first in firsts]


def _stepping(steps: Steps) -> Term:
    """Look a series up by halving, which keeps the formula shallow."""
    if (half := len(steps.days) // 2) == 0:
        return term(steps.values[0])
    early, late = (Steps(steps.days[x], steps.values[x]) for x in (slice(half), slice(half, None)))
    return where(apply("lt", TIME, late.days[0]), _stepping(early), _stepping(late))
