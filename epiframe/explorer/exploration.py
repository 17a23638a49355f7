"""What there is to explore, and the call of `simulate` that some settings stand for."""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs

from epiframe.dates import looks_like_date, to_timestamp
from epiframe.explorer import choosing
from epiframe.explorer.dials import Dial, Horizon, Value, dials_of_model, replacements, shown
from epiframe.explorer.intervention_dials import dials_of_intervention, with_value
from epiframe.explorer.solver_menu import SolverChoice, SolverMenu
from epiframe.model import Model
from epiframe.modeling.declared import changed
from epiframe.modeling.definition import expressions_in, map_expressions
from epiframe.modeling.expressions.trees import Expression, Name, Operation, walk
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.outcomes import Activations, DaysActive, Outcome
from epiframe.quiet import quietly
from epiframe.simulation.options import as_solver, scenario_of

_FIRST_SEED = 1
_FEWEST_ROWS = 50


@attrs.frozen
class Settings:
    """Where the controls stand."""

    solver: str
    values: Mapping[Dial, Value] = attrs.field(factory=dict)  # of the dials that were moved
    off: frozenset[str] = frozenset()

    def value_of(self, dial: Dial) -> Value:
        """Return where a dial stands."""
        return self.values.get(dial, dial.value)

    def with_value(self, dial: Dial, value: Value) -> "Settings":
        """Move a dial."""
        others = {other: x for other, x in self.values.items() if other is not dial}
        return attrs.evolve(self, values=others if value == dial.value else others | {dial: value})


@attrs.frozen(eq=False)
class Call:
    """The arguments of one run. The page both makes the run and writes its Python from these."""

    replacements: list[dict[str, Any]]  # the keywords of each `model.replace`
    interventions: list[Intervention]
    solver: SolverChoice
    seed: int


class Exploration:
    """A model with its dials, switches and outcomes. It never changes, so tabs can share it."""

    def __init__(
        self,
        model: Model,
        until: object,
        sliders: object,
        interventions: object,
        options: Mapping[str, Any],
    ) -> None:
        scenario = scenario_of(model, interventions, **options)
        self.model, self.definition = model, (definition := scenario.definition)
        with quietly():  # each run warns again
            self.horizon = Horizon(scenario.calendar, scenario.calendar.end_of_run(until))
        self.until: Any = self.horizon.end
        if looks_like_date(until):
            self.until = to_timestamp(until, "until")
        self.rules: dict[str, Intervention] = {
            x.name: changed(map_expressions(x.intervention, definition.by_name), name=x.name)
            for x in scenario.policies
        }
        dials = list(dials_of_model(definition, self.horizon))
        for rule in self.rules.values():
            dials += dials_of_intervention(rule, definition, self.horizon)
        dials = choosing.chosen_dials(dials, sliders, definition, self.horizon)
        self.model_dials = [dial for dial in dials if choosing.is_of_model(dial)]
        self.rule_dials = {
            name: [x for x in dials if x.owner == name and not choosing.is_of_model(x)]
            for name in self.rules
        }
        self.menu = SolverMenu(as_solver(options.get("solver")), self.horizon.end)
        seed = _FIRST_SEED if options.get("seed") is None else int(options["seed"])
        seeds = tuple(sorted({seed, *range(1, 101)}))
        self.seed = Dial("seed", "seed", seed, seeds, doc="Each gives another random run")
        self.quantities = choosing.quantities(definition, self.rules.values())
        self.outcomes = dict(scenario.outcomes) or choosing.default_outcomes(
            definition, self.rules.values(), list(self.quantities)
        )
        self.options: dict[str, Any] = {}
        if options.get("start") is not None:
            self.options["start"] = to_timestamp(options["start"], "start")
        every = scenario.record_every if "record_every" in options else _fine(self.horizon.end)
        self.options |= {} if every == 1 else {"record_every": every}
        self.first = Settings(self.menu.first)

    def call_for(self, settings: Settings) -> Call:
        """Work out the arguments of a run."""
        moved = {x: settings.values[x] for x in self.model_dials if x in settings.values}
        numbers, by_group = replacements(self.definition, moved)
        given = []
        for name in self.rules:
            rule = self._rule(name, settings)
            if name not in self.definition.interventions:
                given += [] if rule is None else [rule]
            elif rule is not self.rules[name]:
                numbers[name] = rule
        solver = self.menu.choice(settings.solver, settings.values)
        seed: Any = settings.value_of(self.seed)
        return Call([step for step in (numbers, by_group) if step], given, solver, seed)

    def _rule(self, name: str, settings: Settings) -> Intervention | None:
        rule = self.rules[name]
        if name in settings.off:
            # Whatever asks about it by name must still find it, and so it stays, never to start.
            is_needed = name in self._asked_about
            return Intervention(name=name, when="t < 0", each=rule.each) if is_needed else None
        for dial in self.rule_dials[name]:
            if dial in settings.values:
                rule = with_value(rule, dial.path, settings.values[dial])
        return rule

    @functools.cached_property
    def _asked_about(self) -> set[str]:
        holders = [*self.definition.parts.values(), *self.rules.values()]
        inside = [x for holder in holders for x in expressions_in(holder)]
        return set(_interventions_named([*inside, *self.outcomes.values()]))

    def is_random(self, settings: Settings) -> bool:
        """Tell whether a run draws on its seed."""
        solver = self.menu.choice(settings.solver, {}).solver
        return scenario_of(self.model, solver=solver, seed=0).is_random

    def differences(self, before: Settings, after: Settings) -> Iterator[str]:
        """Say what was changed between two settings, where that can matter."""

        def moves(dials: Iterable[Dial], prefix: str = "") -> Iterator[str]:
            for dial in dials:
                if (old := before.value_of(dial)) != (new := after.value_of(dial)):
                    yield f"{prefix}{dial.label} {shown(old)} → {shown(new)}"

        yield from moves(self.model_dials)
        for name, dials in self.rule_dials.items():
            if (name in before.off) != (name in after.off):
                yield f"{name} {'off' if name in after.off else 'on'}"
            elif name not in after.off:
                yield from moves(dials, f"{name}: ")
        if before.solver != after.solver:
            yield f"{before.solver} → {after.solver}"
        else:
            yield from moves(self.menu.dials_for(after.solver))
        yield from moves([self.seed] if self.is_random(after) else [])


def _fine(end: float) -> float:
    """Choose days between rows that divide a day, and give a smooth curve."""
    return min(1.0, 10.0 ** math.floor(math.log10(end / _FEWEST_ROWS))) if end else 1.0


def _interventions_named(expressions: Iterable[Expression]) -> Iterator[str]:
    for inner in (inner for expression in expressions for inner in walk(expression)):
        if isinstance(inner, (DaysActive, Activations)):
            yield inner.name
        elif isinstance(inner, Outcome):
            yield from _interventions_named(expressions_in(inner))
        elif isinstance(inner, Operation) and inner.operator == "active":
            yield from (x.name for x in inner.operands if isinstance(x, Name))
