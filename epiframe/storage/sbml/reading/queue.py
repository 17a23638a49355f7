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
_EVENTS_PER_KEEPER, _MOST_KEEPERS = 40, 8


class Queue:
    """Collects the parts that carry out some events. `assigning` gives the actions of one."""

    def __init__(
        self, system: System, assigning: Callable[[Event, list[Expression]], list[Set]]
    ) -> None:
        self.system, self._assigning = system, assigning
        self._parts: dict[str, QueuePart] = {}
        self._turn = self._variable("event_turn")  # the place of an event from 1, or 0
        self._best = self._variable("event_priority")
        self._reasons: list[Expression] = []  # to look at the queue
        self._noting: list[Set] = []
        self._choosing: list[Set] = []
        self._count = 0

    def _variable(self, stem: str, initial: float = 0.0) -> Name:
        self._parts[name := self.system.names.fresh(stem)] = Variable(initial)
        return Name(name)

    def _named(self, stem: str, expression: Expression) -> Name:
        self._parts[name := self.system.names.fresh(stem)] = Derived(expression)
        return Name(name)

    def add(self, event: Event, trigger: Expression, *, is_once: bool, is_disturbed: bool) -> None:
        """Add an event. A disturbed one has a trigger that other events can turn."""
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
        self._parts[event.name] = _whenever(self._given_turn(event, is_due), actions)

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

    def _given_turn(self, event: Event, is_due: Expression) -> Expression:
        """Have an event take the turn from any of lower priority. Return whether it has it."""
        self._count += 1
        has_turn, is_first = _is(self._turn, self._count), self._turn < 0.5
        priority: Expression = Number(-_HIGHEST)
        if event.priority is not None:
            priority = do("clip", event.priority, -_HIGHEST, _HIGHEST)
            is_first = do("or", is_first, do(">", priority, self._best))
        taken = do("where", do("and", is_due, is_first), self._count, self._turn)
        self._choosing += [
            Set(self._turn, taken),
            Set(self._best, do("where", has_turn, priority, self._best)),
        ]
        return has_turn

    def parts(self) -> dict[str, QueuePart]:
        """Return all the parts."""
        is_wanted = do("and", self._turn < 0.5, chain("or", self._reasons, as_truth(ZERO)))
        # A run takes it for endless switching if one intervention starts 100 times in an instant,
        # so several take turns at keeping a long queue.
        count, names = min(1 + self._count // _EVENTS_PER_KEEPER, _MOST_KEEPERS), self.system.names
        actions, keeper = (
            self._noting + self._choosing,
            self._variable("event_keeper") if count > 1 else None,
        )
        for place in range(count):
            condition = is_wanted if keeper is None else do("and", _is(keeper, place), is_wanted)
            handover = [] if keeper is None else [Set(keeper, (place + 1) % count)]
            self._parts[names.fresh("event_queue")] = _whenever(condition, actions + handover)
        return self._parts


def _is(counter: Expression, value: int) -> Expression:
    return do("<", do("abs", counter - value), 0.5)


def _whenever(condition: Expression, actions: list[Set]) -> Intervention:
    return Intervention(*actions, when=condition, duration=0, repeat=True)
