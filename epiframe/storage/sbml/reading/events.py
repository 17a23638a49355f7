"""Turns events into interventions. Those that can get in each other's way go through a queue."""

import collections
import math

from epiframe.errors import ModelError, blaming
from epiframe.modeling.actions import Set
from epiframe.modeling.expressions.trees import Expression, Name
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.parts import Variable
from epiframe.storage.sbml.reading.algebra import do, names_in, plain, plus
from epiframe.storage.sbml.reading.queue import Queue, QueuePart
from epiframe.storage.sbml.reading.system import Event, System, expressions_of
from epiframe.storage.sbml.reading.triggers import Triggers


class Events:
    """The interventions and variables that stand for a system's events."""

    def __init__(self, system: System) -> None:
        self.system, self._triggers = system, Triggers(system)
        self.parts: dict[str, QueuePart] = {}
        self.held: set[str] = set()  # what can stay a parameter, which interventions hold
        self._times = {event.name: self._time_of(event) for event in system.events}
        self._writers: dict[str, list[Event]] = collections.defaultdict(list)
        for event in system.events:
            for name in event.assignments:
                self._writers[name].append(event)
        for event in system.events:
            self._refuse_random_order(event)
        if not all(map(self._is_independent, system.events)):
            self._queue()
            return
        for event in system.events:
            with blaming(f"event {event.name!r}"):
                self.parts[event.name] = self._alone(event)
        self.held = {name for name in system.assigned if self._can_be_held(name)}

    def _time_of(self, event: Event) -> float | None:
        """Return when an event is carried out, if that is once and is known from the start."""
        system, comparison = self.system, self._triggers.of_time(event.trigger)
        if comparison is None or "<" in comparison[0] or system.moves(event.delay):
            return None
        time = system.value_of(comparison[1])
        is_cancelled = comparison[0] == "==" and not event.is_persistent
        if not 0 <= time < math.inf or is_cancelled or self._begins_spent(event):
            return None
        return time + (0 if event.delay is None else system.value_of(event.delay))

    def _begins_spent(self, event: Event) -> bool:
        return event.held_before and bool(self.system.value_of(event.trigger))

    def _rivals(self, event: Event, names: set[str]) -> list[Event]:
        """List the other events that set any of some names, and may do so at the same instant."""
        own = self._times[event.name]
        return [
            other
            for name in names & self._writers.keys()
            for other in self._writers[name]
            if other is not event and not _are_apart(own, self._times[other.name])
        ]

    def _refuse_random_order(self, event: Event) -> None:
        """Refuse events whose order matters, and is left to chance by equal priorities."""
        if event.priority is None:
            return
        system, priority = self.system, self.system.value_of(event.priority)
        touched = system.read_by(*expressions_of(event)) | event.assignments.keys()
        for other in self._rivals(event, touched):
            if other.priority is None or system.value_of(other.priority) != priority:
                continue
            raise ModelError(
                f"events {event.name!r} and {other.name!r} have the same priority, so SBML takes "
                "them in a random order, which cannot be carried over. Give them different ones."
            )

    def _is_independent(self, event: Event) -> bool:
        """Tell whether an event can be an intervention that knows nothing of the others."""
        system, is_timed = self.system, self._times[event.name] is not None
        read, watched = system.read_by(*event.values), system.read_by(event.trigger)
        if (event.delay is not None and not is_timed) or self._begins_spent(event):
            return False
        if event.reads_at_trigger and (
            self._rivals(event, read) or (event.delay is not None and read & system.moving)
        ):
            return False
        if event.priority is not None and any(
            not _are_apart(self._times[event.name], self._times[x.name])
            for x in system.events
            if x is not event
        ):
            return False
        # One that sets what it watches, or two that do, can turn its trigger and turn it back.
        setting = {x.name for name in watched & self._writers.keys() for x in self._writers[name]}
        return len(setting) <= 1 and (event.is_persistent or not setting - {event.name})

    def _can_be_held(self, name: str) -> bool:
        system, events = self.system, self._writers[name]
        return name not in system.integrated and all(
            self._times[x.name] is not None and system.timed.isdisjoint(names_in(*x.values))
            for x in events
        )

    def _alone(self, event: Event) -> Intervention:
        actions = self._assignments(event, event.values)
        if (
            self._times[event.name] is None
            or (found := self._triggers.of_time(event.trigger)) is None
        ):
            trigger = self._triggers.strictly(event.trigger)
            return Intervention(*actions, when=trigger, until=do("not", trigger), repeat=True)
        operator, start = found
        delay = [] if event.delay is None else [event.delay]
        delay += [self._triggers.moment] if operator == ">" else []
        return Intervention(*actions, start=plain(start), delay=plain(plus(*delay)))

    def _assignments(self, event: Event, values: list[Expression]) -> list[Set]:
        """Set an event's targets as if all at once. Actions are taken one after another."""
        first, later, done = list[Set](), list[Set](), set[str]()
        for (name, assignment), given in zip(event.assignments.items(), values, strict=True):
            value = assignment.stored(given)
            if not done.isdisjoint(self.system.read_by(value)):
                kept = self.system.names.fresh(f"{event.name}_{name}")
                self.parts[kept] = Variable(0)
                first.append(Set(Name(kept), value))
                value = Name(kept)
            later.append(Set(Name(name), plain(value)))
            done.add(name)
        return first + later

    def _priority(self, event: Event) -> float:
        """Return an event's priority on day 0."""
        value = math.nan if event.priority is None else self.system.value_of(event.priority)
        return -math.inf if math.isnan(value) else value

    def _queue(self) -> None:
        queue = Queue(self.system, self._assignments)
        for event in sorted(self.system.events, key=self._priority, reverse=True)[::-1]:
            is_once = self._triggers.rises_once(event.trigger)
            is_disturbed = bool(self._rivals(event, self.system.read_by(event.trigger)))
            with blaming(f"event {event.name!r}"):
                queue.add(
                    event,
                    self._triggers.strictly(event.trigger),
                    is_once=is_once,
                    is_disturbed=is_disturbed,
                )
        self.parts |= queue.parts()


def _are_apart(first: float | None, second: float | None) -> bool:
    return (
        first is not None and second is not None and not math.isclose(first, second, abs_tol=1e-8)
    )
