"""Lags and fixed stays as graphs, which read what the engine plays back."""

import enum
import functools
from typing import TypeAlias, cast

import attrs
import numpy as np

from epiframe.engine.graph import ONE, TIME, ZERO, Node, fold, operation, ratio
from epiframe.engine.primitives import PACK
from epiframe.engine.records.delays import SHORTEST_DELAY
from epiframe.errors import ModelError
from epiframe.lowering.dynamics.parameters import Values
from epiframe.lowering.dynamics.queues import Queue
from epiframe.lowering.dynamics.scope import Check
from epiframe.lowering.meaning.quantities import Quantity
from epiframe.lowering.meaning.reading import Use
from epiframe.lowering.meaning.views import EACH
from epiframe.modeling.expressions.trees import Expression, Name, Number

DelayKey: TypeAlias = tuple[str, str]  # what is delayed, and by what, as written


class Playback(enum.Enum):
    """Where a scope gets the past from."""

    NONE = enum.auto()  # a lag is the value itself, and a fixed stay its equivalent rate
    RUN = enum.auto()  # polynomials in time
    ROWS = enum.auto()  # one number, as a row records it


@attrs.define(eq=False)
class Delay:
    """A lag or a queue. Its slots hold a polynomial for each series."""

    key: DelayKey
    days: Node
    first_slot: int
    width: int
    queue: Queue | None = None
    atom: Expression | None = None
    source: Node | None = None  # None until it is lowered, if it reads this very lag
    node: Node = ZERO  # what a lag is read as

    @property
    def series(self) -> int:
        """How many polynomials each group has."""
        return self.queue.series if self.queue else 1

    def slots_of(self, series: int) -> range:
        """Return the slots of one polynomial's constant terms."""
        first = self.first_slot + series * PACK * self.width
        return range(first, first + self.width)


class Delayed(Values):
    """A scope that also knows the past."""

    playback = Playback.NONE
    is_stochastic = False
    playback_slot = 0

    @functools.cached_property
    def delays(self) -> list[Delay]:
        """The lags and queues that have been lowered."""
        return []

    @functools.cached_property
    def lags(self) -> dict[DelayKey, Quantity[Node]]:
        """What each lag is read as."""
        return {}

    def lagged(self, atom: Expression, days: Expression) -> Quantity[Node]:
        """Return an atom as it was some days ago, as each group's own."""
        key = str(atom), str(days)
        if key not in self.lags:
            length = self._days(f"delay in lag({atom}, {days})", days)
            try:
                own = self.read(atom, EACH)
            except ModelError as error:
                if not getattr(error, "is_circular", False):
                    raise
                self.lags[key] = self._of_itself(key, atom, length)
            else:
                if key not in self.lags:  # as it is by now, if the atom reads this lag
                    self.lags[key] = self._of_other(key, atom, own, length, days)
        return self.lags[key]

    def _days(self, title: str, days: Expression) -> Node:
        node = self.value(days)
        if self.can_change(node) or self.differs(days):
            raise ModelError(f"the {title} must be one number, or a parameter that never changes.")
        self.checks.append(Check(f"The {title}", node, low=0))
        return node

    def _of_other(
        self, key: DelayKey, atom: Expression, own: Quantity[Node], length: Node, days: Expression
    ) -> Quantity[Node]:
        def delayed(node: Node, key: DelayKey) -> Node:
            delay = self._delay(key, length, node.is_grouped)
            delay.atom, delay.source = atom, node
            past = node + ZERO if self.playback == Playback.NONE else self._played(delay, 0)
            if own.compartments or str(atom) in self.definition.flows_and_branches:
                past = self._not_negative(past)
            if not (isinstance(days, Number) and days.value > 0):
                past = operation("where", length, past, node)
            delay.node = past
            return past

        if not self.can_change(own.value) and self.playback != Playback.NONE:
            return own
        found = attrs.evolve(own, value=delayed(own.value, key), literal=None)
        if own.as_count:
            count = delayed(own.as_count.value, (f"{key[0]} as people", key[1]))
            found.as_count = attrs.evolve(own.as_count, value=count)
        return found

    def _of_itself(self, key: DelayKey, atom: Expression, length: Node) -> Quantity[Node]:
        """Lag what reads its own past, as a rate that falls with last week's infections does."""
        title = f"The delay in lag({key[0]}, {key[1]}), which {key[0]} itself reads,"
        self.checks.append(Check(title, length, low=SHORTEST_DELAY))
        delay = self._delay(key, length, self.is_stratified)
        delay.atom, delay.node = atom, self._played(delay, 0)
        if not (isinstance(atom, Name) and atom.name in self.definition.parameters):
            delay.node = self._not_negative(delay.node)
            return Quantity(delay.node, reads_people=True, degree=1)
        return Quantity(delay.node)

    def source_of(self, delay: Delay) -> Node:
        """Return what a lag records, with a value for each of its groups."""
        if delay.source is not None:
            return delay.source
        node = self.read(cast(Expression, delay.atom), EACH).value
        return node * self.slots.weights(np.ones(self.layout.groups))

    def _delay(
        self, key: DelayKey, days: Node, is_grouped: bool, queue: Queue | None = None
    ) -> Delay:
        if not self.delays:
            self.playback_slot = self.slots.reserve(2)
        delay = Delay(key, days, len(self.slots.values), self.layout.groups**is_grouped, queue)
        self.slots.reserve(delay.series * PACK * delay.width)
        self.delays.append(delay)
        return delay

    def _played(self, delay: Delay, series: int) -> Node:
        first, is_grouped = delay.slots_of(series)[0], delay.width > 1
        is_grouped |= self.is_stratified and self.layout.groups == 1
        *lower, value = [
            Node("slot", index=first + power * delay.width, is_grouped=is_grouped)
            for power in range(PACK if self.playback == Playback.RUN else 1)
        ]
        middle, scale = (Node("slot", index=self.playback_slot + k) for k in range(2))
        distance = (TIME - middle) * scale
        for coefficient in reversed(lower):
            value = value * distance + coefficient
        value = operation("signed", value)
        value.uses_state = True  # though of the past
        return value

    def _not_negative(self, node: Node) -> Node:
        """Cut off the error of a polynomial near 0, which is no corner worth locating."""
        node = operation("where", node, node, ZERO)
        self.slots.never_negative.add(node)
        return node

    def stay(self, flow: str) -> Delay:
        """Return the delay of a timed flow."""
        key = flow, "after"
        if found := [delay for delay in self.delays if delay.key == key]:
            return found[0]
        queue, after = self.layout.queues[flow], cast(Expression, self.definition.flows[flow].after)
        days = self.value(after, EACH, Use.RATE)
        if not days.is_steady:
            raise ModelError(
                f"after={after} moves all the time. A stay is a number, or a value that changes "
                "in steps: by a Series, or by Set or Scale without a ramp."
            )
        title = f"Flow {flow!r}: its stay, after={after},"
        self.checks.append(Check(title, days, low=0, groups=queue.mask))
        self.checks.append(Check(title, days, low=SHORTEST_DELAY, groups=queue.mask))
        return self._delay(key, days, self.is_stratified, queue)

    def leaving(self, flow: str) -> Node:
        """Return the people per day whose stay is up, cohorts apart."""
        delay, queue = self.stay(flow), self.layout.queues[flow]
        if self.is_stochastic:
            return self.slots.weights(np.zeros(self.layout.groups))
        terms = [
            (self.signed_cells(queue.first_tracer + place) - ONE) * self._played(delay, place)
            for place in range(queue.series)
        ]
        return self._not_negative(fold("+", terms))

    def equivalent_rate(self, flow: str, hazard: Node) -> Node:
        """Return the rate that gives a fixed stay's mean, and its share of those who leave."""
        days = self.stay(flow).days
        risk = hazard * days
        exact = ratio(hazard, operation("exp", risk) - ONE)
        return operation("where", operation(">", risk, 1e-5), exact, (ONE - risk * 0.5) / days)
