"""SBML's queue of events, made of variables and interventions.

One intervention notes each trigger that has turned, and gives the turn to the event that is due
with the highest priority. That event's own intervention carries it out, and hands the turn back.
So every trigger and priority is read again after every event, as SBML asks.
"""

from collections.abc import Callable
from typing import TypeAlias

from epiframe.errors import ModelError
from epiframe.modeling.actions import Set
from epiframe.modeling.expressions.trees import Expression, Name, Number
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.parts import Derived, Variable
from epiframe.storage.sbml.reading.algebra import (
    NAN,
    ONE,
    TIME,
    ZERO,
    as_number,
    as_truth,
    chain,
    do,
    is_literal,
)
from epiframe.storage.sbml.reading.system import Event, System

QueuePart: TypeAlias = Intervention | Variable | Derived

_HIGHEST = 1e300  # a variable is finite, and a priority need not be
_EVENTS_PER_KEEPER, _MOST_KEEPERS = 80, 8


class Queue:
    """Collects the parts that carry out some events. `assigning` gives the actions of one."""

    def __init__(
        self, system: System, assigning: Callable[[Event, list[Expression]], list[Set]]
    ) -> None:
        self.system, self._assigning = system, assigning
        self._parts: dict[str, QueuePart] = {}
        self._turn = self._variable("event_turn")  # the place of an event from 1, or 0
        self._reasons: list[Expression] = []  # to look at the queue
        self._noting: list[Set] = []
        self._due: list[tuple[Expression | None, Expression]] = []  # each with its priority

    def _variable(self, stem: str, initial: float = 0.0) -> Name:
        self._parts[name := self.system.names.fresh(stem)] = Variable(initial)
        return Name(name)

    def _named(self, stem: str, expression: Expression) -> Name:
        self._parts[name := self.system.names.fresh(stem)] = Derived(expression)
        return Name(name)

    def add(self, event: Event, trigger: Expression, *, is_once: bool, is_disturbed: bool) -> None:
        """Add an event, of no lower priority than those before it.

        A disturbed one has a trigger that other events can turn.
        """
        holds = self._named(f"{event.name}_trigger", trigger)
        held = self._variable(f"{event.name}_held", float(event.held_before))
        rises = do("and", holds, do("<", held, 0.5))
        triggered = self._variable(f"{event.name}_triggered")  # a count, as is the next
        done = self._variable(f"{event.name}_done")
        is_waiting = do(">", triggered, do("+", done, 0.5))
        delay = None if event.delay is None or is_literal(event.delay, 0) else event.delay
        # Where several can be under way at once, the run's own record of the past holds them.
        overlaps = delay is not None and event.is_persistent and not is_once
        values = self._values(event, rises, None if overlaps else is_waiting, is_disturbed)
        count = do("+", triggered, as_number(rises))
        self._noting.append(
            Set(triggered, count if event.is_persistent else do("where", holds, count, done))
        )
        if delay is None:
            is_due = is_waiting
        elif overlaps:
            if self.system.moves(delay):
                raise ModelError(
                    "its delay varies, and it can be triggered again while it waits, which cannot "
                    "be carried over. Give it a constant delay, or make it not persistent."
                )
            is_waiting = do(">", do("lag", triggered, delay), do("+", done, 0.5))
            is_due = do("and", is_waiting, do(">=", TIME, delay))
            values = [
                x if x is y else do("lag", x, delay)
                for x, y in zip(values, event.values, strict=True)
            ]
        else:
            time = self._variable(f"{event.name}_time")
            self._noting.append(Set(time, do("where", rises, do("+", TIME, delay), time)))
            is_due = do("and", is_waiting, do(">=", TIME, time))
        self._noting.append(Set(held, do("where", holds, ONE, ZERO)))
        self._reasons += [rises, do("and", do("not", holds), do(">", held, 0.5)), is_due]
        finishing = [Set(done, do("+", done, ONE)), Set(self._turn, 0)]
        actions = [*self._assigning(event, values), *finishing]
        self._due.append((event.priority, is_due))
        self._parts[event.name] = _whenever(_is(self._turn, len(self._due)), actions)

    def _values(
        self, event: Event, rises: Expression, is_waiting: Expression | None, is_disturbed: bool
    ) -> list[Expression]:
        """Return what an event assigns, keeping each value from its trigger if it must be."""
        system, values = self.system, []
        for name, value in zip(event.assignments, event.values, strict=True):
            if not (event.reads_at_trigger and system.moves(value)):
                values.append(value)
                continue
            can_pile_up = event.is_persistent and is_disturbed
            can_pile_up &= not system.assigned.isdisjoint(system.read_by(value))
            if can_pile_up and event.priority is not None:
                raise ModelError(
                    "other events can trigger it several times in one instant, each time with "
                    "values of its own, which cannot be carried over."
                )
            kept, new = self._variable(f"{event.name}_{name}"), value
            if can_pile_up and is_waiting is not None:  # the run fails before it loses a value
                new = do("where", do("and", is_waiting, do("!=", value, kept)), NAN, value)
            self._noting.append(Set(kept, do("where", rises, new, kept)))
            values.append(kept)
        return values

    def _choices(self) -> list[Set]:
        """Give the turn to the due event of highest priority or, among equals, to the last."""
        system, turn = self.system, self._turn
        if not any(system.moves(priority) for priority, _ in self._due):
            turns = [
                do("where", is_due, place, 0) for place, (_, is_due) in enumerate(self._due, 1)
            ]
            return [Set(turn, chain("maximum", turns, ZERO))]
        best, choices = self._variable("event_priority"), []
        for place, (given, is_due) in enumerate(self._due, 1):
            priority = (
                Number(-_HIGHEST) if given is None else do("clip", given, -_HIGHEST, _HIGHEST)
            )
            is_first = do("and", is_due, do("or", turn < 0.5, do(">=", priority, best)))
            choices.append(Set(turn, do("where", is_first, place, turn)))
            choices.append(Set(best, do("where", _is(turn, place), priority, best)))
        return choices

    def parts(self) -> dict[str, QueuePart]:
        """Return all the parts."""
        is_wanted = do("and", self._turn < 0.5, chain("or", self._reasons, as_truth(ZERO)))
        # A run takes it for endless switching if one intervention starts 100 times in an instant,
        # so several take turns at keeping a long queue.
        count = min(1 + len(self._due) // _EVENTS_PER_KEEPER, _MOST_KEEPERS)
        actions, names = self._noting + self._choices(), self.system.names
        keeper = self._variable("event_keeper") if count > 1 else None
        for place in range(count):
            condition = is_wanted if keeper is None else do("and", _is(keeper, place), is_wanted)
            handover = [] if keeper is None else [Set(keeper, (place + 1) % count)]
            self._parts[names.fresh("event_queue")] = _whenever(condition, actions + handover)
        return self._parts


def _is(counter: Expression, value: int) -> Expression:
    return do("<", do("abs", counter - value), 0.5)


def _whenever(condition: Expression, actions: list[Set]) -> Intervention:
    return Intervention(*actions, when=condition, duration=0, repeat=True)
