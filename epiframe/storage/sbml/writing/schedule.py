"""What all rules share: the order of things within an instant, and the counts of recent days."""

import enum

from epiframe.lowering.functions.evaluating import evaluator
from epiframe.storage.sbml.writing.scalars import Scalars
from epiframe.storage.sbml.writing.terms import (
    ONE,
    TIME,
    ZERO,
    Event,
    Symbol,
    Term,
    all_of,
    apply,
    defined,
    not_,
    where,
)

# A simulator finds an event a little after its time. This much later is still the same instant.
SLACK = 1e-9


class Stage(enum.IntEnum):
    """The priorities of events. Starts come in declared order, from `START` down."""

    REVIEWED = 1
    NEXT_ROUND = 2
    START = 1_000_000
    TRIGGER = 2_000_000
    END = 3_000_000
    MIDNIGHT = 4_000_000
    LATCH = 5_000_000


class Schedule:
    """Collects events. In each round of an instant come all ends, then triggers, then starts.

    SBML reads every trigger again after every event, so `phase` tells them which part of the round
    it is. It is 1 once something has ended, and 2 once something has started.
    """

    def __init__(self, scalars: Scalars) -> None:
        self._events: list[Event] = []
        self._counts = dict.fromkeys(Stage, 0)
        self.phase, self.starts = Symbol("event_phase", 0), Symbol("event_starts", 0)
        self.spending = Symbol("spending", 0)
        self.is_up_to_date, self.now = ONE, TIME
        self.add("next_round", apply("gt", self.phase, 0), Stage.NEXT_ROUND, {self.phase: ZERO})
        if scalars.scope.recents:
            self._count_days(scalars)

    def add(
        self,
        name: str,
        trigger: Term,
        stage: Stage,
        assignments: dict[Symbol, Term],
        label: str | None = None,
    ) -> None:
        """Add an event. Those of one stage have priorities of their own, in the order given."""
        if trigger.is_number(0):
            return
        self._counts[stage] += 1
        place = self._counts[stage]
        priority = -place if stage == Stage.REVIEWED else stage - place * (stage > Stage.NEXT_ROUND)
        is_persistent = stage not in (Stage.TRIGGER, Stage.REVIEWED)
        self._events.append(Event(name, trigger, priority, assignments, is_persistent, label))

    @property
    def events(self) -> list[Event]:
        """The events, unless there is nothing for them to do."""
        is_needed = any(self.phase in event.assignments for event in self._events[1:])
        return self._events[1:] + self._events[:1] * is_needed

    def hold(self, latches: dict[Symbol, Term]) -> None:
        """Keep each of some flags at 1 while its condition holds, and otherwise at 0."""
        for flag, condition in latches.items():
            self.add("opens", all_of(condition, not_(flag)), Stage.LATCH, {flag: ONE})
            self.add("closes", all_of(not_(condition), flag), Stage.LATCH, {flag: ZERO})

    def up_to(self, phase: int) -> Term:
        """Return the condition that a round has got no further than some phase."""
        return all_of(apply("leq", self.phase, phase), self.is_up_to_date)

    def _count_days(self, scalars: Scalars) -> None:
        """Keep each running total as it was at the last few midnights."""
        scope, layout = scalars.scope, scalars.scope.layout
        midnight, values = Symbol("next_midnight", 1), evaluator(scope)
        assignments: dict[Symbol, Term] = {midnight: midnight + 1}
        pasts: dict[Symbol, list[Symbol]] = {}
        for recent in scope.recents:
            days = int(values(recent.days).item())
            scalars.spend(2 * days * layout.groups)
            for group in range(layout.groups):
                count = scalars.state[layout.cells + recent.block * layout.groups + group]
                past = pasts.setdefault(count, [count])
                while len(past) < days + 2:
                    past.append(Symbol(f"{count.name}_day_{len(past) - 1}", 0))
                    assignments[past[-1]] = past[-2]
                name = f"recent_{days}{count.name.removeprefix('cumulative')}"
                scalars.slots[recent.slot + group] = defined(
                    name, apply("max", past[1] - past[days + 1], 0)
                )
        self.add("midnight", apply("geq", TIME, midnight), Stage.MIDNIGHT, assignments)
        self.is_up_to_date = apply("lt", TIME, midnight)
        self.now = where(apply("lt", TIME, midnight - (1 - SLACK)), midnight - 1, TIME)
