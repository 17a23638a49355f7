"""What a file says, as equations: no longer SBML, and not yet compartments and flows."""

import functools
import graphlib
import keyword
from collections.abc import Iterable, Iterator

import attrs

from epiframe.errors import ModelError
from epiframe.modeling.assembly import RESERVED
from epiframe.modeling.expressions.trees import (
    Expression,
    Name,
    Number,
    Operation,
    substitute,
    walk,
)
from epiframe.storage.sbml.reading.algebra import (
    ONE,
    ZERO,
    minus,
    names_in,
    negated,
    operands_of,
    over,
    plus,
    times,
)
from epiframe.storage.sbml.reading.ranges import value_of


class Names:
    """Hands out the names of parts."""

    def __init__(self, ids: Iterable[str]) -> None:
        self._taken = {*ids, *RESERVED, *keyword.kwlist}
        self._tried: dict[str, int] = {}

    def for_id(self, id_: str) -> str:
        """Name what has an id. A reserved name gains an underscore, and none may begin with one."""
        if not (id_ in RESERVED or keyword.iskeyword(id_) or id_.startswith("_")):
            return id_
        name = id_.lstrip("_") + "_"
        name = name if name[0].isalpha() else f"x{name}"
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def fresh(self, stem: str) -> str:
        """Name something that the file does not."""
        name = stem = stem if stem[0].isalpha() else f"x{stem}"
        while name in self._taken or name == "N":
            self._tried[stem] = self._tried.get(stem, 1) + 1
            name = f"{stem}_{self._tried[stem]}"
        self._taken.add(name)
        return name


@attrs.frozen(eq=False)
class Effect:
    """What a reaction does to a species: it adds `size / volume` for each unit of its rate."""

    size: Expression
    volume: str | None

    @property
    def divisor(self) -> Expression:
        """The volume, or 1."""
        return Name(self.volume) if self.volume else ONE


@attrs.frozen(eq=False)
class Assignment:
    """What an event sets. A concentration is multiplied by the volume when that is done."""

    value: Expression
    volume: str | None = None

    def stored(self, value: Expression) -> Expression:
        """Return what is set, given the value as it was read."""
        return times(value, Name(self.volume)) if self.volume else value


@attrs.frozen(eq=False)
class Event:
    """Assignments that follow each time that a trigger turns from false to true."""

    name: str
    trigger: Expression
    held_before: bool  # day 0
    is_persistent: bool
    reads_at_trigger: bool
    delay: Expression | None
    priority: Expression | None
    assignments: dict[str, Assignment]

    @property
    def values(self) -> list[Expression]:
        """What it assigns."""
        return [x.value for x in self.assignments.values()]


@attrs.define(slots=False, eq=False)
class System:
    """Every name has either a formula, which always holds, or a start, which holds on day 0."""

    title: str
    names: Names
    formulas: dict[str, Expression] = attrs.field(factory=dict)
    starts: dict[str, Expression] = attrs.field(factory=dict)
    rates: dict[str, Expression] = attrs.field(factory=dict)  # by rate rules
    species: dict[str, None] = attrs.field(factory=dict)  # that only reactions and events change
    reactions: dict[str, dict[str, Effect]] = attrs.field(factory=dict)  # each has a formula
    events: list[Event] = attrs.field(factory=list)
    derivatives: set[str] = attrs.field(factory=set)  # the formulas that stand for a rateOf
    ones: set[str] = attrs.field(factory=set)  # sizes of 1, which the formulas leave out
    labels: dict[str, str] = attrs.field(factory=dict)
    notes: dict[str, str] = attrs.field(factory=dict)

    @functools.cached_property
    def definitions(self) -> dict[str, Expression]:
        """The formulas and the starts, each after those that it uses."""
        given = self.starts | self.formulas
        uses = {name: sorted(names_in(x) - {"t"}) for name, x in given.items()}
        for name, used in uses.items():
            self._check_defined(repr(name), used)
        for name, rate in self.rates.items():
            self._check_defined(f"the rate of {name!r}", names_in(rate))
        for name, effects in self.reactions.items():
            sizes = [y for x in effects.values() for y in (x.size, x.divisor)]
            self._check_defined(f"reaction {name!r}", sorted(names_in(*sizes)))
        for event in self.events:
            used = sorted(names_in(*expressions_of(event)) | event.assignments.keys())
            self._check_defined(f"event {event.name!r}", used)
        try:
            return {name: given[name] for name in graphlib.TopologicalSorter(uses).static_order()}
        except graphlib.CycleError as error:
            circle = " -> ".join(error.args[1][:-12:-1])
            raise ModelError(f"these are defined in terms of each other: {circle}.") from None

    def _check_defined(self, user: str, used: Iterable[str]) -> None:
        for name in used:
            if name != "t" and name not in self.starts and name not in self.formulas:
                raise ModelError(f"{user} needs {name!r}, to which the file gives no value.")

    @functools.cached_property
    def at_start(self) -> dict[str, float]:
        """Every name's value on day 0, before any event."""
        values = {"t": 0.0}
        for name, expression in self.definitions.items():
            values[name] = value_of(expression, values)
        return values

    def value_of(self, expression: Expression) -> float:
        """Work out an expression on day 0, before any event."""
        return value_of(expression, self.at_start)

    @functools.cached_property
    def assigned(self) -> set[str]:
        """What events set."""
        return {name for event in self.events for name in event.assignments}

    @functools.cached_property
    def integrated(self) -> set[str]:
        """What a solver moves: the species, and whatever has a rate rule."""
        return {*self.species, *self.rates}

    @functools.cached_property
    def early(self) -> list[str]:
        """The events that are triggered on day 0."""
        return [x.name for x in self.events if not x.held_before and self.value_of(x.trigger)]

    @functools.cached_property
    def moving(self) -> set[str]:
        """The names whose values can change during a run."""
        return self.reading({"t", *self.integrated, *self.assigned})

    @functools.cached_property
    def timed(self) -> set[str]:
        """Time, and the formulas that read it."""
        return self.reading({"t"})

    def reading(self, names: Iterable[str], *, or_start: bool = False) -> set[str]:
        """Add to some names the formulas that read them and, if asked, the starts that do."""
        found = set(names)
        for name in self.definitions:
            if (or_start or name in self.formulas) and not found.isdisjoint(self._uses[name]):
                found.add(name)
        return found

    def read_by(self, *expressions: Expression | None) -> set[str]:
        """Return the names that some expressions read, through any formulas."""
        pending = list(found := names_in(*expressions))
        while pending:
            if (name := pending.pop()) in self.formulas:
                pending += (new := self._uses[name] - found)
                found |= new
        return found

    @functools.cached_property
    def _uses(self) -> dict[str, set[str]]:
        return {name: names_in(x) for name, x in self.definitions.items()}

    @functools.cached_property
    def effects_on(self) -> dict[str, dict[str, Effect]]:
        """What changes each species, by reaction."""
        found: dict[str, dict[str, Effect]] = {name: {} for name in self.species}
        for reaction, effects in self.reactions.items():
            for name, effect in effects.items():
                found[name][reaction] = effect
        return found

    def change_of(self, name: str) -> Expression:
        """Return the rate at which something without a formula changes."""
        if name not in self.species:
            return self.rates.get(name, ZERO)
        gains, losses = list[Expression](), list[Expression]()
        for reaction, effect in self.effects_on[name].items():
            is_loss = isinstance(effect.size, Number) and effect.size.value < 0
            rate = times(negated(effect.size) if is_loss else effect.size, Name(reaction))
            (losses if is_loss else gains).append(over(rate, effect.divisor))
        return minus(plus(*gains), plus(*losses))

    def moves(self, expression: Expression | None) -> bool:
        """Tell whether an expression can change during a run."""
        return not self.moving.isdisjoint(names_in(expression))

    def delays(self) -> Iterator[Operation]:
        """Yield each use of `delay`."""
        in_events = [x for event in self.events for x in expressions_of(event)]
        for expression in [*self.definitions.values(), *self.rates.values(), *in_events]:
            yield from (
                x for x in walk(expression) if isinstance(x, Operation) and x.operator == "lag"
            )

    def on_day_0(self, expression: Expression, initials: dict[str, str]) -> Expression:
        """Rewrite an expression for day 0. What moves is read by a name in `initials`."""

        def replacement(inner: Expression) -> Expression | None:
            if delayed := operands_of(inner, "lag"):
                return substitute(delayed[0], replacement)
            if not isinstance(inner, Name) or inner.name not in self.moving:
                return None
            if inner.name == "t":
                return ZERO
            if inner.name not in initials:
                initials[inner.name] = self.names.fresh(f"{inner.name}_initial")
            return Name(initials[inner.name])

        return substitute(expression, replacement)


def expressions_of(event: Event) -> list[Expression]:
    """List all the formulas of an event."""
    volumes = [Name(x.volume) for x in event.assignments.values() if x.volume]
    given = [x for x in (event.trigger, event.delay, event.priority) if x is not None]
    return [*given, *event.values, *volumes]
