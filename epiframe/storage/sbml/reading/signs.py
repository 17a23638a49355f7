"""Finds the species that can never go below zero, and splits reactions into one-way processes.

SBML lets any rate and any species be negative, and a compartment or a flow cannot. A species is
safe if all that it gains is sure not to be negative, and all that it loses is in proportion to it.
"""

import contextlib
import math
from collections.abc import Iterator

import attrs

from epiframe.errors import ModelError
from epiframe.modeling.expressions.trees import Expression, Name, Number, Operation
from epiframe.storage.sbml.reading.algebra import (
    NAN,
    ONE,
    ZERO,
    do,
    is_literal,
    minus,
    names_in,
    negated,
    operands_of,
    over,
    plus,
    times,
)
from epiframe.storage.sbml.reading.ranges import ANY, NOT_NEGATIVE, Range, Ranges, around
from epiframe.storage.sbml.reading.system import Effect, System

_EXACT_ROUNDS, _MOST_ROUNDS = 3, 40


@attrs.frozen(eq=False)
class Step:
    """What a process does to one species: it loses or gains `size / volume` for each unit."""

    species: str
    is_loss: bool
    effect: Effect  # with a size that is not negative
    amount: Expression  # per day or, of a loss, per day for each one there


class Signs:
    """The ranges of a system's names throughout any run, at the file's own values."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._quotients: dict[tuple[str, str], Expression | None] = {}
        self.of_names = {name: around(value) for name, value in system.at_start.items()}
        for name in ["t", *system.integrated]:
            self.of_names[name] = NOT_NEGATIVE if self.of_names[name].low >= 0 else ANY
        # Suppose the best, and give up each range that the others do not bear out.
        for round_ in range(_MOST_ROUNDS):
            if not self._widen(is_exact=round_ < _EXACT_ROUNDS):
                return
        self.of_names |= dict.fromkeys(system.moving - {"t"}, ANY)
        self._widen(is_exact=False)

    def is_safe(self, name: str) -> bool:
        """Tell whether something is sure never to be negative."""
        return self.of_names[name].low >= 0

    def _widen(self, *, is_exact: bool) -> bool:
        system, known = self.system, self.of_names
        self.range_of = Ranges(known)
        self._parts: dict[str, tuple[Expression, Expression] | None] = {}
        self._processes: dict[str, list[Expression]] = {}
        for name in [name for name in system.definitions if name in system.formulas]:
            known[name] = self.range_of(system.formulas[name])
        wider = {name: ANY for name in system.species if not self._stays_safe(name)}
        wider |= {name: ANY for name, x in system.rates.items() if not self._keeps_safe(name, x)}
        for event in system.events:
            for name, assignment in event.assignments.items():
                value = assignment.stored(assignment.value)
                found = wider.get(name, known[name]).including(self._assigned(name, value))
                is_kept = is_exact or found == known[name]
                wider[name] = found if is_kept else NOT_NEGATIVE if found.low >= 0 else ANY
        is_wider = any(found != known[name] for name, found in wider.items())
        known |= wider
        return is_wider

    def _assigned(self, name: str, value: Expression) -> Range:
        """Return the range of what an event assigns. `S - 0.1 * S` is a share of `S`."""
        found = self.range_of(value)
        share = self.divided(value, name) if found.low < 0 and self.is_safe(name) else None
        return NOT_NEGATIVE if share is not None and self.range_of(share).low >= 0 else found

    def _stays_safe(self, name: str) -> bool:
        reactions = self.system.effects_on[name]
        return self.is_safe(name) and all(self.steps(x, name) is not None for x in reactions)

    def _keeps_safe(self, name: str, rate: Expression) -> bool:
        parts = self._split(rate) if self.is_safe(name) else None
        return parts is not None and self.divided(parts[1], name) is not None

    def steps(self, reaction: str, species: str) -> list[Step | None] | None:
        """Say what each direction of a reaction does to a species, if that keeps it safe."""
        return self._steps(
            self.directions(reaction), species, self.system.reactions[reaction][species]
        )

    def _steps(
        self, directions: list[Expression], species: str, effect: Effect
    ) -> list[Step | None] | None:
        size = self.range_of(effect.size)
        if not directions or size.low < 0 < size.high or self.range_of(effect.divisor).low <= 0:
            return None
        effect = Effect(_magnitude(effect.size), effect.volume) if size.low < 0 else effect
        steps: list[Step | None] = []
        for rate, is_loss in zip(directions, (size.low < 0, size.low >= 0), strict=True):
            if is_literal(rate, 0):
                steps.append(None)
                continue
            amount = self.divided(rate, species) if is_loss else rate
            if amount is None or self.range_of(amount).low < 0:
                return None
            if effect.volume:  # which a law of concentrations usually has as a factor
                cancelled = self.divided(amount, effect.volume)
                amount = over(amount, effect.divisor) if cancelled is None else cancelled
            steps.append(Step(species, is_loss, effect, times(effect.size, amount)))
        return steps

    def directions(self, reaction: str) -> list[Expression]:
        """Split a reaction's rate into forwards and backwards, or into nothing if that fails."""
        if reaction not in self._processes:
            effects = self.system.reactions[reaction].items()
            ways = list(self._ways_to_split(self.system.formulas[reaction]))
            fitting = (x for x in ways if all(self._steps(x, *effect) for effect in effects))
            self._processes[reaction] = next(fitting, ways[0] if ways else [])
        return self._processes[reaction]

    def _ways_to_split(self, rate: Expression) -> Iterator[list[Expression]]:
        if self.range_of(rate).low >= 0:
            yield [rate, ZERO]
        if parts := self._split(rate):
            yield list(parts)

    def _split(self, expression: Expression) -> tuple[Expression, Expression] | None:
        with contextlib.suppress(ModelError):  # multiplied out, it would be too large
            return self._parts_of(expression)
        return None

    def _parts_of(self, expression: Expression) -> tuple[Expression, Expression] | None:
        """Write an expression as the difference of two that are not negative."""
        system, found = self.system, self.range_of(expression)
        operands = operands_of(expression, "+", "-", "negative", "*", "/")
        is_open = operands and not system.species.keys().isdisjoint(names_in(expression))
        if found.low >= 0 and not is_open:
            return expression, ZERO
        if found.high <= 0 and not is_open:
            return ZERO, negated(expression)
        if isinstance(expression, Name) and expression.name in system.formulas:
            if expression.name not in self._parts:
                self._parts[expression.name] = self._split(system.formulas[expression.name])
            return self._parts[expression.name]
        parts = [x for x in map(self._parts_of, operands) if x]
        if isinstance(expression, Operation) and operands and len(parts) == len(operands):
            return _combined(expression.operator, parts)
        return (expression, ZERO) if found.low >= 0 else None

    def divided(self, expression: Expression, name: str) -> Expression | None:
        """Take a name out of an expression, if it is a factor of it."""
        with contextlib.suppress(ModelError):  # with formulas written out, it would be too large
            return self._divided(expression, name)
        return None

    def _divided(self, expression: Expression, name: str) -> Expression | None:
        if isinstance(expression, Name):
            key, formula = (expression.name, name), self.system.formulas.get(expression.name)
            if expression.name == name or formula is None:
                return ONE if expression.name == name else None
            if key not in self._quotients:
                self._quotients[key] = self.divided(formula, name)
            return self._quotients[key]
        if expression is NAN or is_literal(expression, 0):
            return expression
        return (
            self._divided_operation(expression, name) if isinstance(expression, Operation) else None
        )

    def _divided_operation(self, expression: Operation, name: str) -> Expression | None:
        operator, (first, *others) = expression.operator, expression.operands
        if operator == "*":
            # A factor that is written comes before one inside a formula, which keeps its name.
            pairs = [(first, others[0]), (others[0], first)]
            for own, other in sorted(pairs, key=lambda pair: name not in names_in(pair[0])):
                if (rest := self._divided(own, name)) is not None:
                    return times(rest, other) if own is first else times(other, rest)
        elif operator in ("/", "**") and (rest := self._divided(first, name)) is not None:
            if operator == "/":
                return over(rest, others[0])
            if 1 <= self.range_of(others[0]).low < math.inf:
                return times(rest, _power_less_one(first, others[0]))
        elif operator in ("+", "-", "negative", "where"):
            kept = [first] if operator == "where" else []
            terms = [self._divided(x, name) for x in expression.operands[len(kept) :]]
            if len(found := [x for x in terms if x is not None]) == len(terms):
                return do(operator, *kept, *found)
        return None


def _magnitude(size: Expression) -> Expression:
    first, *others = operands_of(size, "*") or [size]
    return times(negated(first), *others)


def _power_less_one(base: Expression, power: Expression) -> Expression:
    if isinstance(power, Number) and power.value in (1, 2):
        return ONE if power.value == 1 else base
    return do("**", base, power.value - 1 if isinstance(power, Number) else minus(power, ONE))


def _combined(
    operator: str, parts: list[tuple[Expression, Expression]]
) -> tuple[Expression, Expression] | None:
    (gain, loss), (other_gain, other_loss) = parts[0], parts[-1]

    def product(x: Expression, y: Expression) -> Expression:
        return ZERO if is_literal(x, 0) or is_literal(y, 0) else times(x, y)

    if operator == "negative":
        return loss, gain
    if operator == "+":
        return plus(gain, other_gain), plus(loss, other_loss)
    if operator == "-":
        return plus(gain, other_loss), plus(loss, other_gain)
    if operator == "*":
        return (
            plus(product(gain, other_gain), product(loss, other_loss)),
            plus(product(gain, other_loss), product(loss, other_gain)),
        )
    if not is_literal(other_loss, 0):
        return None
    gain, loss = (x if is_literal(x, 0) else over(x, other_gain) for x in (gain, loss))
    return gain, loss
