"""The disease-free state that R0 is defined at: who would be susceptible, had nobody been ill."""

import functools
import math
from collections.abc import Callable, Iterable

import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.errors import listing, warn
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.functions.evaluating import at_cells, initial_cells, typical
from epiframe.lowering.generations.roles import Roles
from epiframe.modeling.network import Link, connected, reachable

_SAME, _AT_REST = 1e-6, 0.01


class Susceptibles:
    """Sorts a model's compartments by its flows alone. `r0_at` takes a state of its cells."""

    def __init__(self, scope: ModelGraph, roles: Roles, r0_at: Callable[[Floats], float]) -> None:
        self.scope, self.infected, self.r0_at = scope, set(roles.infected), r0_at
        layout, parts = scope.layout, scope.definition.compartments
        cells = initial_cells(scope).reshape(-1, layout.groups)
        self.people = {name: cells[blocks].sum(axis=0) for name, blocks in layout.stages.items()}
        pairs = [(x.source, x.target) for x in layout.ends.values() if x.source and x.target]
        self.links: list[Link] = [(a, b) for a, b in pairs if parts[a].alive == parts[b].alive]
        self.after_infection = reachable(self.infected, pairs)
        self.healthy = [link for link in self.links if self.infected.isdisjoint(link)]
        infections = [layout.ends[name] for name in roles.new_infections]
        self.entries = [(x.source, x.target) for x in infections if x.source and x.target]
        self.sources = {source for source, _ in self.entries}

    @functools.cached_property
    def populations(self) -> list[set[str]]:
        """The sets of compartments that flows join, of the living or of those that are not."""
        return _components(self.people, self.links)

    @functools.cached_property
    def _born_into(self) -> set[str | None]:
        values, ends = typical(self.scope), self.scope.layout.ends
        births = [name for name in ends if ends[name].source is None]
        return {ends[name].target for name in births if values(self.scope.pressure(name)).any()}

    def wholly_susceptible(self) -> Floats:
        """Return the cells with everyone susceptible: the most so, if there is a choice."""
        homes = {name: name for own in self.populations for name in self._kept(own, warns=True)}
        joins = [*self.entries, *[x for x in self.links if self.infected.issuperset(x)]]
        joins += [(a, b) for a in homes for b in reachable([a], self.healthy) & homes.keys()]
        rivals = [x & homes.keys() for x in _components(homes, joins)]
        for names in [sorted(x) for x in rivals if len(x) > 1]:
            found = {x: self._r0_with(homes | dict.fromkeys(names, x)) for x in names}
            best = max(names, key=found.__getitem__)
            if not math.isclose(min(found.values()), found[best], rel_tol=_SAME):
                warn(
                    f"{listing(names)} can all be infected, and R0 puts everyone in the most "
                    f"susceptible, {best}, which gives {found[best]:.4g}. That is right if the "
                    f"others are the vaccinated: to say so, give at={{{best!r}: people}}. If they "
                    "are classes of risk, write at='start' for day 0's mix of them."
                )
            homes |= dict.fromkeys(names, best)
        people = self._sent_home(homes, self.people)
        self._warn_of_bystanders(people, homes)
        self._warn_of_sizes(people, homes)
        return self._cells(people)

    def _warn_of_bystanders(self, people: dict[str, Floats], homes: dict[str, str]) -> None:
        """Warn of the living whom no flow joins to the susceptibles, if they make a difference."""
        parts = self.scope.definition.compartments
        apart = [x for own in self.populations if own.isdisjoint(homes) for x in sorted(own)]
        apart = [name for name in apart if parts[name].alive and people[name].any()]
        living = {home for home in homes.values() if parts[home].alive}
        if not (apart and len(living) == 1):
            return
        home = living.pop()
        joined = people | {home: sum([people[x] for x in apart], people[home])}
        taken, other = (
            self.r0_at(self._cells(x)) for x in (people, joined | {x: 0 * people[x] for x in apart})
        )
        if not math.isclose(taken, other, rel_tol=_SAME):
            warn(
                f"No flow joins {listing(apart)} to {home}, so R0 leaves them as they are, which "
                f"gives {taken:.4g}. If that is meant, write at='start'. With them susceptible too "
                f"it is {other:.4g}: for that, give at={{{home!r}: people}}."
            )

    def _warn_of_sizes(self, people: dict[str, Floats], homes: dict[str, str]) -> None:
        """Warn of a population that births and deaths would resize, if R0 depends on its size."""
        scope, cells = self.scope, self._cells(people)
        values = at_cells(scope, cells)
        ends = scope.layout.ends.items()
        for own in [
            own for own in self.populations if own & self._born_into and own & homes.keys()
        ]:
            births = [
                name for name, x in ends if x.target in own - self.infected and x.source not in own
            ]
            deaths = [name for name, x in ends if x.source in own and x.target not in own]
            born, dying = (
                sum(values(scope.named(x)).item() for x in flows) for flows in (births, deaths)
            )
            home = homes[min(own & homes.keys())]
            larger = people | {x: 2 * people[x] + (x == home) * (not people[x].any()) for x in own}
            is_moving = abs(born - dying) > _AT_REST * max(born, dying)
            if is_moving and not math.isclose(
                self.r0_at(cells), self.r0_at(self._cells(larger)), rel_tol=_AT_REST
            ):
                warn(
                    f"R0 depends on how many are in {home}, and is for day 0's number, though "
                    f"births and deaths ({born:.3g} and {dying:.3g} a day) would change it. "
                    "If that is meant, write at='start'. For the size at which they balance, start "
                    f"the model there, or give at={{{home!r}: people}}."
                )

    def as_at_the_start(self) -> Floats:
        """Return the cells of day 0, with the infected back among the susceptibles."""
        homes = {name: name for own in self.populations for name in self._kept(own, warns=False)}
        return self._cells(self._sent_home(homes, self.infected))

    def _kept(self, population: set[str], *, warns: bool) -> set[str]:
        """Pick a population's susceptibles among the sources of its infections."""
        sources = population & self.sources
        held = {x for x in sources if self.people[x].any() or x in self._born_into} or sources
        recovered = set(filter(self._has_recovered, held))
        if not (naive := held - recovered):
            return held

        @functools.cache
        def susceptibility(name: str) -> float:
            return self._r0_with({x: name if x in held else x for x in {*held, *elsewhere}})

        elsewhere, kept = self.sources - population, set(naive)
        for name in sorted(recovered):
            earlier = [x for x in naive if name in reachable([x], self.links)]
            is_more = all(susceptibility(name) > susceptibility(x) * (1 + _SAME) for x in earlier)
            if not earlier or (is_more and connected([name], self.healthy) & naive):
                kept.add(name)  # as is S in an SIS model whose people are vaccinated
            elif is_more and warns and self._is_on_a_cycle(name):
                warn(
                    f"R0 takes {name} for the recovered and leaves it out, though it is the most "
                    f"susceptible. If that is right, give at={{{min(earlier)!r}: people}}. If "
                    f"{name} is where everyone would be, give at={{{name!r}: people}}."
                )
        return kept

    def _has_recovered(self, name: str) -> bool:
        """Tell whether people come to a compartment by being ill, and not by birth or waning."""
        if name in self._born_into or name not in self.after_infection:
            return False
        is_direct = any(a in self.infected and b == name for a, b in self.links)
        others = [x for x in self.links if x[0] not in self.sources]
        return is_direct or (
            name in reachable(self.infected, others) and not self._is_on_a_cycle(name)
        )

    def _is_on_a_cycle(self, name: str) -> bool:
        return name in reachable([b for a, b in self.entries if a == name], self.links)

    def _r0_with(self, homes: dict[str, str]) -> float:
        return self.r0_at(self._cells(self._sent_home(homes, self.people)))

    def _sent_home(self, homes: dict[str, str], moved: Iterable[str]) -> dict[str, Floats]:
        """Send people back to the susceptibles that they came from, and those on to their homes."""
        people = {name: own.copy() for name, own in self.people.items()}
        downstream = {name: reachable([name], self.links) for name in homes}
        for name in moved:
            owners = [name] if name in homes else [x for x in homes if name in downstream[x]]
            if not owners and self.scope.definition.compartments[name].alive:
                owners = [x for x in homes if x in connected([name], self.links)]
            if owners or name in self.after_infection:
                people[name] -= self.people[name]
            weights = np.array([self.people[x] for x in owners]) + np.finfo(float).tiny
            for owner, weight in zip(owners, weights / weights.sum(axis=0), strict=True):
                people[homes[owner]] += weight * self.people[name]
        return people

    def _cells(self, people: dict[str, Floats]) -> Floats:
        layout = self.scope.layout
        cells = initial_cells(self.scope).reshape(-1, layout.groups)
        cells[: layout.people // layout.groups] = 0
        for name, own in people.items():
            cells[layout.stages[name][0]] = np.maximum(own, 0)
        return cells.ravel()


def _components(names: Iterable[str], links: list[Link]) -> list[set[str]]:
    components, seen = [], set[str]()
    for name in names:
        if name not in seen:
            components.append(connected([name], links))
            seen |= components[-1]
    return components
