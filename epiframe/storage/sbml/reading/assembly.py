"""Gives each name of a system the part that suits it, and makes the model."""

import math

from epiframe.errors import ModelError
from epiframe.lowering.checks.bounds import check_numbers
from epiframe.lowering.functions.evaluating import evaluator
from epiframe.model import Model, definition_of, with_definition
from epiframe.modeling.declared import changed
from epiframe.modeling.expressions.trees import Expression, Name
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.parts import Compartment, Derived, Parameter, Part, Variable
from epiframe.simulation.options import scenario_of
from epiframe.storage.sbml.lowered import lowered
from epiframe.storage.sbml.reading.algebra import names_in, plain
from epiframe.storage.sbml.reading.events import Events
from epiframe.storage.sbml.reading.flows import Network
from epiframe.storage.sbml.reading.signs import Signs
from epiframe.storage.sbml.reading.system import System


def model_of(system: System) -> Model:
    """Make a model, and raise now whatever a run of it would refuse."""
    _check_delays(system)
    _check_numbers(system)
    model = Model(**_Parts(system).parts)
    model = with_definition(model, changed(definition_of(model), title=system.title))
    if system.events:
        policies = lowered(scenario_of(model))[1]
        check_numbers(policies.scope, values := evaluator(policies.scope))
        for problem in policies.timing_problems(values).values():
            raise ModelError(problem)
    return model


def _check_delays(system: System) -> None:
    """Refuse a `delay` that is no `lag`, whose past is the same throughout as day 0 is."""
    timed = system.reading({"t", *system.derivatives}, or_start=True)
    for delay in system.delays():
        delayed, days = delay.operands
        if system.moves(days):
            problem = "its length varies"
        elif not timed.isdisjoint(names_in(delayed)):
            problem = "it would read time, or a rateOf, before day 0"
        elif system.early:
            problem = f"event {system.early[0]!r} acts on day 0, and so would change its past"
        else:
            continue
        raise ModelError(f"delay({delayed}, {days}) cannot be carried over: {problem}.")


def _check_numbers(system: System) -> None:
    """Refuse what is sure to fail the run."""
    needed = {f"the rate of {name!r}": x for name, x in system.rates.items()}
    needed |= {f"reaction {name!r}": Name(name) for name, x in system.reactions.items() if x}
    for event in system.events:
        constant = {
            name: x.value for name, x in event.assignments.items() if not system.moves(x.value)
        }
        needed |= {f"what event {event.name!r} gives {name!r}": x for name, x in constant.items()}
        if not (
            event.delay is None or system.moves(event.delay) or system.value_of(event.delay) >= 0
        ):
            raise ModelError(f"the delay of event {event.name!r} must be 0 or more.")
    for subject, expression in needed.items():
        if not math.isfinite(value := system.value_of(expression)):
            raise ModelError(f"{subject} is {value} on day 0, and a run needs a finite number.")


class _Parts:
    def __init__(self, system: System) -> None:
        self.system, self.network, events = system, Network(Signs(system)), Events(system)
        self.levels = {*system.integrated, *system.assigned - events.held}
        self.of_state = system.reading(self.levels)
        self.initials: dict[str, str] = {}  # what holds a name's value on day 0, if any must
        self.starts = self._starts()
        self.parts: dict[str, Part | Intervention] = {
            name: self._started(name) for name in system.starts
        }
        self.parts |= {
            x: self._constant(name, self.starts[name]) for name, x in self.initials.items()
        }
        self.parts |= {name: self._formula(name) for name in system.formulas}
        self.parts |= self.network.flows() | events.parts
        if not any(isinstance(part, (Compartment, Variable)) for part in self.parts.values()):
            self.parts[system.names.fresh("elapsed")] = Variable(0, change=1)  # a run needs a state

    def _starts(self) -> dict[str, Expression]:
        """Write the values of day 0 in terms of parameters, so that they follow those."""
        system, starts = self.system, {}
        for name, expression in reversed(system.definitions.items()):
            if name in system.starts or name in self.initials:
                starts[name] = system.on_day_0(expression, self.initials)
        return starts

    def _started(self, name: str) -> Part:
        system, label = self.system, self.system.labels.get(name)
        start = Name(self.initials[name]) if name in self.initials else self.starts[name]
        if name in self.network.compartments:
            return Compartment(plain(start), label=label)
        if name in self.levels:
            return Variable(plain(start), change=system.change_of(name), label=label)
        if name in system.ones:
            return Parameter(1, bounds=(1, 1), doc=self._doc(name))
        return self._constant(name, start)

    def _formula(self, name: str) -> Part:
        formula = self.system.formulas[name]
        is_derived = name in self.of_state or name in self.system.reactions
        return Derived(formula) if is_derived else self._constant(name, formula)

    def _constant(self, name: str, value: Expression) -> Part:
        """Make a parameter, which can be varied and scaled, of whatever is finite."""
        if math.isfinite(self.system.at_start[name]) or name in self.system.assigned:
            return Parameter(plain(value), doc=self._doc(name))
        return Derived(value)

    def _doc(self, name: str) -> str | None:
        return self.system.notes.get(name, self.system.labels.get(name))
