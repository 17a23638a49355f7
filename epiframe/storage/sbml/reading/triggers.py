"""Reads triggers for what they say of time, and keeps strict comparisons strict.

`time > 4` does not hold on day 4, so that day's row comes before the event. But a run takes times
within a rounding error of each other for one instant. Wherever a crossing can fall exactly on a
row, it is therefore put off by a moment.
"""

import functools
import math

from epiframe.modeling.expressions.trees import (
    Expression,
    Name,
    Number,
    Operation,
    substitute,
    walk,
)
from epiframe.storage.sbml.reading.algebra import (
    TIME,
    do,
    is_literal,
    minus,
    names_in,
    operands_of,
    plus,
    times,
)
from epiframe.storage.sbml.reading.system import System

_MOMENT = 1e-11  # as a share of the time, or of a day
_FAR_OFF = 1e5  # days; a time beyond it is a way of writing never
_FLIPPED = {">": "<", "<": ">", ">=": "<=", "<=": ">=", "==": "=="}


class Triggers:
    """The triggers of one system."""

    def __init__(self, system: System) -> None:
        self.system = system

    def of_time(self, condition: Expression) -> tuple[str, Expression] | None:
        """Read a condition that compares time with a constant, as if time were on the left."""
        for operator, flipped in _FLIPPED.items():
            if sides := operands_of(condition, operator):
                for (left, right), own in ((sides, operator), (sides[::-1], flipped)):
                    if isinstance(left, Name) and left.name == "t" and not self.system.moves(right):
                        return own, right
        return None

    def rises_once(self, trigger: Expression) -> bool:
        """Tell whether a trigger is a single window of time."""
        parts = operands_of(trigger, "and")
        return all(map(self.rises_once, parts)) if parts else self.of_time(trigger) is not None

    @functools.cached_property
    def moment(self) -> Expression:
        """A wait that a run can tell from none. All share it, so that they stay simultaneous."""
        found = [self.of_time(x) for event in self.system.events for x in walk(event.trigger)]
        days = [self.system.value_of(x[1]) for x in found if x]
        latest = max([x for x in days if x < _FAR_OFF] + [1])
        return Number(float(f"1e{math.ceil(math.log10(latest * _MOMENT))}"))

    def strictly(self, trigger: Expression) -> Expression:
        """Have `>` turn true, and `>=` turn false, a moment after their sides are equal."""
        return substitute(trigger, self._put_off)

    def _put_off(self, inner: Expression) -> Expression | None:
        system, sides = self.system, operands_of(inner, "<", ">", "<=", ">=")
        if not (sides and isinstance(inner, Operation)):
            return None
        if found := self.of_time(inner):
            is_late = found[0] in (">", "<=")
            return do(found[0], TIME, plus(found[1], self.moment)) if is_late else inner
        joining = "and" if inner.operator in "<>" else "or"
        if not self._clocked.isdisjoint(names_in(inner)):
            return do(joining, inner, substitute(inner, self._a_moment_ago))
        is_level = system.value_of(sides[0]) == system.value_of(sides[1])
        if is_level and not system.early and system.read_by(inner) & system.integrated:
            return do(joining, inner, do(">=" if joining == "and" else "<", TIME, _MOMENT))
        return None

    @functools.cached_property
    def _clocks(self) -> dict[str, Expression]:
        """The steady rates of whatever moves in a straight line."""
        rates = {name: self.system.change_of(name) for name in self.system.integrated}
        return {
            name: x for name, x in rates.items() if not (is_literal(x, 0) or self.system.moves(x))
        }

    @functools.cached_property
    def _clocked(self) -> set[str]:
        """Time, the clocks, and the formulas that read nothing else that moves by itself."""
        others = self.system.integrated - self._clocks.keys()
        return self.system.reading({"t", *self._clocks}) - self.system.reading(others)

    def _a_moment_ago(self, inner: Expression) -> Expression | None:
        if operands_of(inner, "lag"):
            return inner
        if not isinstance(inner, Name) or inner.name not in self._clocked:
            return None
        moment = times(Number(_MOMENT), do("maximum", TIME, 1))
        if inner.name in self._clocks:
            return minus(inner, times(self._clocks[inner.name], moment))
        if inner.name == "t":
            return do("maximum", minus(TIME, moment), 0)
        return substitute(self.system.formulas[inner.name], self._a_moment_ago)
