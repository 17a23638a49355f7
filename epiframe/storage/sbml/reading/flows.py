"""Turns reactions into flows between compartments, and tells which of those are infections."""

import attrs

from epiframe.modeling.declared import fingerprint
from epiframe.modeling.expressions.trees import Expression, Name
from epiframe.modeling.network import Link, loops, reachable
from epiframe.modeling.parts import Flow, Infection
from epiframe.storage.sbml.reading.algebra import (
    ONE,
    factors_of,
    is_literal,
    names_in,
    operands_of,
    over,
    times,
)
from epiframe.storage.sbml.reading.signs import Signs, Step


@attrs.frozen(eq=False)
class _Route:
    """A flow, with a rate for each one in its source or, from the outside, a total."""

    source: str | None
    target: str | None
    amount: Expression


class Network:
    """The compartments and flows of a system."""

    def __init__(self, signs: Signs) -> None:
        self.signs, self.system = signs, signs.system
        self._safe = {name for name in self.system.species if signs.is_safe(name)}
        steps = {name: self._steps_of(name) for name in self.system.reactions}
        everything = [own for both in steps.values() for own in both]
        self._losing = {x.species for own in everything for x in own if x.is_loss}
        # A species that only ever gains beside another is a count, and holds nobody of its own.
        holding = self._losing | {x.species for own in everything for x in self._ends(own) if x}
        idle = {name for name in self._safe if not self.system.effects_on[name]}
        self.compartments = holding | idle
        self._routes: dict[str, _Route] = {}
        for reaction, (forwards, backwards) in steps.items():
            self._add(reaction, forwards, is_whole=not backwards)
            self._add(f"{reaction}_reverse", backwards, is_whole=False)
        self._drivers: dict[str, set[str]] = {name: {name} for name in self.compartments}
        for name in [name for name in self.system.definitions if name in self.system.formulas]:
            self._drivers[name] = self._driving(self.system.formulas[name])

    def _steps_of(self, reaction: str) -> list[list[Step]]:
        safe = [name for name in self.system.reactions[reaction] if name in self._safe]
        both = [self.signs.steps(reaction, name) or [None, None] for name in safe]
        return [[step for own in both if (step := own[direction])] for direction in range(2)]

    def _ends(self, steps: list[Step]) -> tuple[Step | None, Step | None]:
        """Choose the loss and the gain that a process is chiefly about."""
        losses = [x for x in steps if x.is_loss]
        gains = sorted(
            (x for x in steps if not x.is_loss), key=lambda x: x.species not in self._losing
        )
        pairs = [(x, y) for x in losses for y in gains if _measure(x) == _measure(y)]
        return pairs[0] if pairs else (next(iter(losses), None), next(iter(gains), None))

    def _add(self, name: str, steps: list[Step], *, is_whole: bool) -> None:
        """Add the flows of one process. A flow has its reaction's name only if it has its value."""
        steps = [x for x in steps if x.species in self.compartments]
        loss, gain = self._ends(steps)
        if not (first := loss or gain):
            return
        gain = gain if gain and _measure(gain) == _measure(first) else None
        is_same = is_whole and is_literal(first.effect.size, 1) and not first.effect.volume
        stem = f"{name}_flow" if name in self.system.reactions else name
        own = name if is_same else self.system.names.fresh(stem)
        self._routes[own] = _Route(
            loss.species if loss else None, gain.species if gain else None, first.amount
        )
        for step in [x for x in steps if x not in (loss, gain)]:
            source, target = (step.species, None) if step.is_loss else (None, step.species)
            own = self.system.names.fresh(f"{name}_{step.species}")
            self._routes[own] = _Route(source, target, step.amount)

    def flows(self) -> dict[str, Flow]:
        """Make the flows."""
        infections, found = self._infections(), dict[str, Flow]()
        for name, route in self._routes.items():
            if name in infections:
                found[name] = self._infection(route)
            elif route.source is None:
                found[name] = Flow(None, _end(route.target), total=route.amount)
            else:
                found[name] = Flow(Name(route.source), _end(route.target), rate=route.amount)
        return found

    def _driving(self, expression: Expression) -> set[str]:
        """Name the compartments that a rate grows with: not those that it only divides by."""
        if isinstance(expression, Name):
            return self._drivers.get(expression.name, set())
        if factors := [x for x in map(self._driving, operands_of(expression, "*")) if x]:
            # In `N * I`, it is I that the rate cannot do without.
            return set().union(*[x for x in factors if len(x) == min(map(len, factors))])
        operands = operands_of(expression, "+", "minimum", "maximum")
        operands += operands_of(expression, "/", "**", "-", "lag")[:1]
        operands += operands_of(expression, "where")[1:]
        return set().union(*map(self._driving, operands))

    def _infections(self) -> set[str]:
        """Find the flows that feed themselves: those who take one go on to drive it, or another."""
        drivers = {name: self._driving(route.amount) for name, route in self._routes.items()}
        driven = {
            name: route
            for name, route in self._routes.items()
            if route.source and route.target and drivers[name] - {route.source}
        }
        susceptible = {x.source for x in driven.values()}.difference(*[drivers[x] for x in driven])
        onward = [
            (cause, route.target)
            for name, route in self._routes.items()
            for cause in ([route.source] if route.source else drivers[name])
            if route.target and name not in driven and route.target not in susceptible
        ]
        feeding = [
            (x, name) for name, route in driven.items() for x in drivers[name] - {route.source}
        ]
        leading = [(name, str(route.target)) for name, route in driven.items()]
        found = _on_cycles(onward + feeding + leading) & driven.keys()
        # Tracing takes those who are infected already, at a rate that the traced drive.
        infected = reachable(
            [x for x, flow in feeding if flow in found], [(y, x) for x, y in onward]
        )
        infected &= reachable([x for flow, x in leading if flow in found], onward)
        return {x for x in found if driven[x].source not in infected}

    def _infection(self, route: _Route) -> Flow:
        """Write a rate as `rate * by / population`."""
        above, below = factors_of(route.amount)
        by = [x for x in above if self._driving(x)]
        crowds = [x for x in below if self._is_crowd(x, str(route.source))][-1:]
        rate = times(*[x for x in above if not any(x is y for y in by)])
        rate = over(rate, times(*[x for x in below if not any(x is y for y in crowds)]))
        if any(self.signs.range_of(x).low < 0 for x in (rate, *crowds)):
            rate, by, crowds = ONE, [route.amount], []
        source, target = Name(str(route.source)), Name(str(route.target))
        return Infection(source, target, rate=rate, by=times(*by), population=times(*crowds))

    def _is_crowd(self, divisor: Expression, source: str) -> bool:
        """Tell whether a divisor is a population: it has the source, or is a number as large."""
        if source in self._driving(divisor):
            return True
        is_plain = not self._driving(divisor) and len(names_in(divisor)) <= 1
        return is_plain and self.system.value_of(divisor) >= max(self.system.at_start[source], 10)


def _on_cycles(links: list[Link]) -> set[str]:
    names = list({name for link in links for name in link})
    return {name for loop in loops(names, links) if len(loop) > 1 for name in loop}


def _measure(step: Step) -> tuple[str, str | None]:
    return fingerprint(step.effect.size), step.effect.volume


def _end(name: str | None) -> Name | None:
    return None if name is None else Name(name)
