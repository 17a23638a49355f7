"""Reads a file's model as a system of equations."""

import collections
import functools
from pathlib import PurePath
from typing import Any

from epiframe.errors import ModelError, blaming
from epiframe.modeling.expressions.trees import Expression, Name, Number
from epiframe.storage.sbml.library import parsed
from epiframe.storage.sbml.reading.algebra import (
    ONE,
    ZERO,
    as_number,
    as_truth,
    is_literal,
    minus,
    names_in,
    number,
    over,
    plus,
    times,
)
from epiframe.storage.sbml.reading.elements import (
    by_id,
    checked_ids,
    locals_of,
    own_value,
    references,
    refuse_unsupported,
    repeated,
)
from epiframe.storage.sbml.reading.formulas import Formulas, Meanings
from epiframe.storage.sbml.reading.screening import Screened, screened
from epiframe.storage.sbml.reading.system import Assignment, Effect, Event, Names, System

# The terms that a file's formulas may come to, and the characters of it that allow for one more.
_TERMS, _CHARACTERS_PER_TERM = 40_000, 4


def system_in(data: bytes, name: str) -> System:
    """Read the contents of the file with some name."""
    file = screened(data)
    document = parsed(file.text)  # it owns the memory of all that is read from it
    if (model := document.getModel()) is None:
        raise ModelError("it has no model.")
    refuse_unsupported(model)
    title = " ".join((model.getName() or model.getId() or PurePath(name).stem).split())
    return _Reader(model, file, title[:200] or "Model").system


class _Reader:
    def __init__(self, model: Any, file: Screened, title: str) -> None:
        self.model, self.reactions = model, list(model.getListOfReactions())
        self.compartments = {x.getId(): x for x in model.getListOfCompartments()}
        self.species = {x.getId(): x for x in model.getListOfSpecies()}
        named = [x for reaction in self.reactions for x in references(reaction) if x.isSetId()]
        settable = [*model.getListOfCompartments(), *model.getListOfSpecies(), *named]
        settable += model.getListOfParameters()
        events = [x for x in model.getListOfEvents() if x.isSetId()]
        ids = checked_ids([*settable, *self.reactions, *events])
        self.system = system = System(title, Names(ids))
        self.names = {id_: system.names.for_id(id_) for id_ in ids}
        self.values = {x.getId(): own_value(x) for x in settable}
        self._sort_rules()
        self.meanings = self._meanings([*self.compartments, *[x.getId() for x in named]])
        functions = {
            x.getId(): x
            for x in model.getListOfFunctionDefinitions()
            if x.getBody() is not None and x.getId() not in file.redefined
        }
        self.formulas = Formulas(functions, _TERMS + len(file.text) // _CHARACTERS_PER_TERM)
        self.rates_asked: dict[str, str] = {}  # the name of each rateOf, by id
        for id_ in self.values.keys() - self.assignments.keys():
            self.formulas.rates_of[self.names[id_]] = functools.partial(self._ask_rate, id_)
        self.amounts: dict[str, str] = {}  # of species whose concentration is in a moving volume
        for element in settable:
            self._read_quantity(id_ := element.getId())
            self._describe(self.amounts.get(id_, self.names[id_]), element, file.notes.get(id_))
        self.local_ids = collections.Counter(
            x.getId() for r in self.reactions for x in locals_of(r)
        )
        for reaction in self.reactions:
            self._read_reaction(reaction)
        for event in model.getListOfEvents():
            self._read_event(event)
        self._define_rates()
        # A species that rates read and nothing changes, such as a total population, is a constant.
        read = names_in(*[system.formulas[name] for name in system.reactions])
        for name in [x for x in read & system.species.keys() if not system.effects_on[x]]:
            del system.species[name]

    def _sort_rules(self) -> None:
        """Find what sets each id. Level 3 lets any of these have no formula, and so no effect."""
        model = self.model
        rules = [x for x in model.getListOfRules() if x.isSetMath()]
        initial = [x for x in model.getListOfInitialAssignments() if x.isSetMath()]
        self.assignments = {x.getVariable(): x for x in rules if x.isAssignment()}
        self.rate_rules = {x.getVariable(): x for x in rules if x.isRate()}
        self.initial = {x.getSymbol(): x for x in initial}
        of_events = [
            x for event in model.getListOfEvents() for x in event.getListOfEventAssignments()
        ]
        assigned = [x.getVariable() for x in of_events if x.isSetMath()]
        ruled = [x.getVariable() for x in rules]
        self.changing = {*ruled, *assigned}
        for id_ in sorted((self.changing | self.initial.keys()) - self.values.keys()):
            raise ModelError(f"it sets {id_!r}, which is no species, compartment or parameter.")
        for ids in (
            ruled,
            [*self.assignments, *[x.getSymbol() for x in initial]],
            [*self.assignments, *set(assigned)],
        ):
            for id_ in repeated(ids):
                raise ModelError(f"it sets {id_!r} in two ways that conflict.")

    def _meanings(self, sizes: list[str]) -> dict[str, Expression]:
        """Say what each id stands for. Compartments and stoichiometries of 1 are left out."""
        ones = {x for x in sizes if self.values[x] == 1} - self.changing - self.initial.keys()
        ones -= {
            x.getId() for r in self.reactions for x in references(r) if x.isSetStoichiometryMath()
        }
        self.system.ones = {self.names[id_] for id_ in ones}
        ids = [*self.values, *[reaction.getId() for reaction in self.reactions]]
        return {id_: ONE if id_ in ones else Name(self.names[id_]) for id_ in ids}

    def _math(self, holder: Any, meanings: Meanings | None = None) -> Expression:
        return as_number(
            self.formulas.read(holder.getMath(), self.meanings if meanings is None else meanings)
        )

    def _optional(self, holder: Any) -> Expression | None:
        return self._math(holder) if holder is not None and holder.isSetMath() else None

    def _describe(self, name: str, element: Any, note: str | None = None) -> None:
        if element.getName() not in ("", element.getId()):
            self.system.labels[name] = element.getName()
        if note:
            self.system.notes[name] = note

    def _size_of(self, species: Any) -> Expression:
        if species.getCompartment() not in self.compartments:
            raise ModelError(f"its compartment, {species.getCompartment()!r}, is not in the file.")
        return self.meanings[species.getCompartment()]

    def _volume_of(self, id_: str) -> Expression:
        """Return what divides an amount to give an id's value: 1, but for a concentration."""
        if (species := self.species.get(id_)) is None:
            return ONE
        size, compartment = self._size_of(species), self.compartments[species.getCompartment()]
        is_point = compartment.getSpatialDimensionsAsDouble() == 0
        is_sized = compartment.isSetSize() or compartment.getId() in {*self.changing, *self.initial}
        is_point &= species.getLevel() < 3 or not is_sized  # Level 3 goes by the size alone
        return ONE if is_point or species.getHasOnlySubstanceUnits() else size

    def _is_diluted(self, id_: str) -> bool:
        """Tell whether an id is a concentration in a compartment that changes."""
        is_concentration = not is_literal(self._volume_of(id_), 1)
        return is_concentration and self.species[id_].getCompartment() in self.changing

    def _read_quantity(self, id_: str) -> None:
        system, name = self.system, self.names[id_]
        with blaming(f"the value of {id_!r}"):
            if id_ in self.assignments:
                system.formulas[name] = self._math(self.assignments[id_])
                return
            if id_ in self.rate_rules:
                system.rates[name] = self._math(self.rate_rules[id_])
            elif self._is_diluted(id_):  # it is the amount that stays as the compartment changes
                self.amounts[id_] = name = system.names.fresh(f"{name}_amount")
                system.formulas[self.names[id_]] = over(Name(name), self._volume_of(id_))
            if (start := self._start_of(id_)) is not None:
                system.starts[name] = start
            elif id_ in self.changing or id_ in self.species:
                raise ModelError("the file gives it no initial value.")
        species = self.species.get(id_)
        is_free = species is not None and not (
            species.getBoundaryCondition() or species.getConstant()
        )
        if is_free and id_ not in self.rate_rules:
            system.species[name] = None

    def _start_of(self, id_: str) -> Expression | None:
        volume, species = self._volume_of(id_), self.species.get(id_)
        is_amount = id_ in self.amounts or is_literal(volume, 1)
        if id_ in self.initial:
            return times(self._math(self.initial[id_]), volume if is_amount else ONE)
        if species is not None and species.isSetInitialAmount():
            return over(number(species.getInitialAmount()), ONE if is_amount else volume)
        if species is not None and species.isSetInitialConcentration():
            size = self._size_of(species) if is_amount else ONE
            return times(number(species.getInitialConcentration()), size)
        return None if (value := self.values[id_]) is None else number(value)

    def _read_reaction(self, reaction: Any) -> None:
        system, name = self.system, self.names[reaction.getId()]
        with blaming(f"reaction {reaction.getId()!r}"):
            own = {id_: self._local(id_, x, name) for id_, x in by_id(locals_of(reaction)).items()}
            meanings = collections.ChainMap(own, self.meanings)
            system.formulas[name] = self._math(reaction.getKineticLaw(), meanings)
            sizes: dict[str, Expression] = {}
            for place, reference in enumerate(references(reaction)):
                id_, size = reference.getSpecies(), self._stoichiometry(reference)
                if id_ not in self.species:
                    raise ModelError(f"its species {id_!r} is not in the file.")
                if not self.species[id_].getBoundaryCondition():
                    is_used = place < reaction.getNumReactants()
                    sizes[id_] = _added(sizes.get(id_, ZERO), size, -1 if is_used else 1)
            changed = {id_: size for id_, size in sizes.items() if not is_literal(size, 0)}
            system.reactions[name] = dict(self._effect(*pair) for pair in changed.items())

    def _local(self, id_: str, parameter: Any, reaction: str) -> Expression:
        system, value = self.system, own_value(parameter)
        if value is None:
            raise ModelError(f"the file gives its parameter {id_!r} no value.")
        is_unique = self.local_ids[id_] == 1 and id_ not in self.names
        name = system.names.fresh(id_ if is_unique else f"{reaction}_{id_}")
        system.starts[name] = number(value)
        self.formulas.rates_of[name] = lambda: ZERO
        self._describe(name, parameter)
        return Name(name)

    def _stoichiometry(self, reference: Any) -> Expression:
        if reference.isSetStoichiometryMath():
            size = self._optional(reference.getStoichiometryMath())
            if size is not None and reference.isSetId():
                self.system.starts.pop(self.names[reference.getId()], None)
                self.system.formulas[self.names[reference.getId()]] = size
        elif reference.isSetId():
            size = self.meanings[reference.getId()]
        else:
            size = None if (value := own_value(reference)) is None else number(value)
        if size is None:
            raise ModelError(f"the file gives {reference.getSpecies()!r} no stoichiometry in it.")
        return size

    def _effect(self, id_: str, size: Expression) -> tuple[str, Effect]:
        name = self.amounts.get(id_, self.names[id_])
        if name not in self.system.species:
            raise ModelError(
                f"it changes {id_!r}, which is constant or has a rule, yet is no boundary species."
            )
        if factor := self.species[id_].getConversionFactor() or self.model.getConversionFactor():
            if factor not in self.values:
                raise ModelError(f"the conversion factor {factor!r} is not in the file.")
            size = times(size, self.meanings[factor])
        volume = ONE if id_ in self.amounts else self._volume_of(id_)
        return name, Effect(size, volume.name if isinstance(volume, Name) else None)

    def _read_event(self, event: Any) -> None:
        trigger, system = event.getTrigger(), self.system
        given = [x for x in event.getListOfEventAssignments() if x.isSetMath()]
        if trigger is None or not trigger.isSetMath() or not given:
            return
        name = self.names[event.getId()] if event.isSetId() else system.names.fresh("event")
        with blaming(f"event {event.getId() or name!r}"):
            for id_ in repeated([x.getVariable() for x in given]):
                raise ModelError(f"it sets {id_!r} twice.")
            is_old = event.getLevel() < 3
            found = Event(
                name,
                as_truth(self.formulas.read(trigger.getMath(), self.meanings)),
                held_before=is_old or trigger.getInitialValue(),
                is_persistent=is_old or trigger.getPersistent(),
                reads_at_trigger=event.getUseValuesFromTriggerTime(),
                delay=self._optional(event.getDelay()),
                priority=self._optional(event.getPriority()),
                assignments=dict(self._assignment(x) for x in given),
            )
        system.events.append(found)

    def _assignment(self, assignment: Any) -> tuple[str, Assignment]:
        id_, value = assignment.getVariable(), self._math(assignment)
        if id_ in self.amounts:
            return self.amounts[id_], Assignment(value, str(self._volume_of(id_)))
        return self.names[id_], Assignment(value)

    def _ask_rate(self, id_: str) -> Expression:
        if id_ not in self.rates_asked:
            self.rates_asked[id_] = self.system.names.fresh(f"{self.names[id_]}_rate")
        return Name(self.rates_asked[id_])

    def _define_rates(self) -> None:
        system = self.system
        for id_, name in self.rates_asked.items():
            rate = system.change_of(self.amounts.get(id_, self.names[id_]))
            if id_ in self.amounts:
                volume = self._volume_of(id_)
                if str(volume) in system.formulas:
                    raise ModelError(f"rateOf({id_}) needs that of {volume}, which a rule assigns.")
                dilution = times(self.meanings[id_], system.change_of(str(volume)))
                rate = over(minus(rate, dilution), volume)
            system.formulas[name] = rate
            system.derivatives.add(name)
        for id_ in [x for x in self.rate_rules if self._is_diluted(x)]:
            if not system.assigned.isdisjoint(system.read_by(self._volume_of(id_))):
                raise ModelError(
                    f"an event changes the compartment of {id_!r}, whose concentration has a rate "
                    "rule. That cannot be carried over. Give the rule for its amount."
                )


def _added(total: Expression, size: Expression, sign: int) -> Expression:
    if isinstance(total, Number) and isinstance(size, Number):
        return number(total.value + sign * size.value)
    return plus(total, size) if sign > 0 else minus(total, size)
