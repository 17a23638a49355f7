"""Lowers a model as for a run, and lays what comes of it out as an SBML document."""

import collections
import re
import unicodedata
from collections.abc import Iterable
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from epiframe.errors import ModelError, warn
from epiframe.lowering.program import program_for
from epiframe.model import Model
from epiframe.modeling.interventions import Intervention
from epiframe.simulation.options import scenario_of
from epiframe.storage.sbml.library import parsed
from epiframe.storage.sbml.lowered import lowered
from epiframe.storage.sbml.writing.dynamics import Dynamics
from epiframe.storage.sbml.writing.effects import Effects
from epiframe.storage.sbml.writing.mathml import MathML, text_of
from epiframe.storage.sbml.writing.rules import write_rules
from epiframe.storage.sbml.writing.scalars import Scalars
from epiframe.storage.sbml.writing.schedule import Schedule
from epiframe.storage.sbml.writing.terms import (
    TRUTHS,
    Event,
    Symbol,
    Term,
    defined,
    inputs_of,
    inside,
)
from epiframe.storage.sbml.writing.writable import check_writable

_SBML = {"xmlns": "http://www.sbml.org/sbml/level3/version2/core", "level": "3", "version": "2"}
_XHTML = "http://www.w3.org/1999/xhtml"
_NOT_IN_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_LISTS = ["FunctionDefinitions", "UnitDefinitions", "Compartments", "Species", "Parameters"]
_LISTS += ["InitialAssignments", "Rules", "Reactions", "Events"]
# A formula gets a name of its own if it is this long and used twice, or this long at all.
_WORTH_SHARING, _LONGEST, _DEEPEST = 12, 2_000, 40


def document_of(model: Model, interventions: Iterable[Intervention]) -> bytes:
    """Write a model and some interventions."""
    scenario = scenario_of(model, interventions)
    check_writable(scenario)
    program = program_for(scenario)
    _ = program.start  # refuses what a run would
    routines, policies = lowered(scenario)
    dynamics = Dynamics(scalars := Scalars(policies.scope))
    effects, schedule = Effects(scalars, routines, policies), Schedule(scalars)
    write_rules(policies, effects, schedule)
    symbols = dynamics.symbols()
    schedule.hold(scalars.latches)
    if schedule.spending.rate or any(schedule.spending in x.assignments for x in schedule.events):
        symbols.append(schedule.spending)
    text = _Document(scenario.definition.title, symbols, schedule.events).text
    try:
        parsed(text)
    except ModelError as error:
        raise ModelError(f"{scenario.definition.title} cannot be written: {error}") from None
    for message in program.ambiguities:
        warn(message)
    return text.encode()


def _needed(symbols: list[Symbol], events: list[Event]) -> list[Term]:
    """List all that some symbols and the triggers depend on, each after what it is made of."""
    assigned = collections.defaultdict(list)
    for event in events:
        for symbol, value in event.assignments.items():
            assigned[symbol].append(value)

    def causes(found: Term) -> list[Term]:
        own = [found.initial, found.rate, *assigned[found]] if isinstance(found, Symbol) else []
        return [*inputs_of(found), *[x for x in own if x]]

    return list(inside(inside([*symbols, *[x.trigger for x in events]], causes)))


def _shared(terms: list[Term]) -> dict[Term, Symbol]:
    """Name the formulas that would otherwise be written many times, or be too long."""
    uses = collections.Counter(x for term in terms for x in inputs_of(term))
    named = {
        x.formula: x for x in terms if isinstance(x, Symbol) and x.kind == "parameter" and x.formula
    }
    found, sizes, depths = dict[Term, Symbol](), dict[Term, int](), dict[Term, int]()
    for term in terms:
        size = 1 + sum(sizes[x] for x in term.operands)
        depth = 1 + max((depths[x] for x in term.operands), default=0)
        is_long = size > (_WORTH_SHARING if uses[term] > 1 else _LONGEST) or depth > _DEEPEST
        if is_long and term.op not in TRUTHS:
            found[term], size, depth = named.get(term) or defined("term", term), 1, 1
        sizes[term], depths[term] = size, depth
    return found


class _Document:
    def __init__(self, title: str, symbols: list[Symbol], events: list[Event]) -> None:
        terms = _needed(symbols, events)
        shared = _shared(terms)
        others = [x for x in terms if isinstance(x, Symbol)]
        self._taken, self._tried = set[str](), collections.Counter[str]()
        everything = list(dict.fromkeys([*symbols, *others, *shared.values()]))
        # Names that are ids as they stand come first, so that no other takes them.
        first = [x for x in symbols if _is_id(x.name)]
        self.ids = {x: self._id(x.name) for x in dict.fromkeys([*first, *everything])}
        self.math = MathML(self.ids, shared, self._id("choose"))
        root = Element("sbml", _SBML)
        model = SubElement(root, "model", id=self._id(title), name=_text(title), timeUnits="day")
        model.attrib |= {"substanceUnits": "item", "extentUnits": "item"}
        self.lists = {name: SubElement(model, f"listOf{name}") for name in _LISTS}
        day = SubElement(self.lists["UnitDefinitions"], "unitDefinition", id="day")
        SubElement(
            SubElement(day, "listOfUnits"),
            "unit",
            kind="second",
            exponent="1",
            scale="0",
            multiplier="86400",
        )
        self.place = self._id("population")
        SubElement(
            self.lists["Compartments"], "compartment", id=self.place, size="1", constant="true"
        )
        for symbol in everything:
            (self._reaction if symbol.kind == "reaction" else self._quantity)(symbol)
        for event in events:
            self._event(event)
        if self.math.has_chosen:
            self.math.define_choice(self.lists["FunctionDefinitions"])
        for empty in [x for x in self.lists.values() if not len(x)]:
            model.remove(empty)
        ElementTree.indent(root)
        self.text = (
            '<?xml version="1.0" encoding="UTF-8"?>\n'
            + ElementTree.tostring(root, "unicode")
            + "\n"
        )

    def _id(self, name: str) -> str:
        """Make an id of its own out of any text."""
        letters = "".join(map(_spelt, unicodedata.normalize("NFKD", name[:100])))
        stem = name if _is_id(name) else re.sub("_+", "_", letters).strip("_")
        id_ = stem = stem if stem[:1].isalpha() else f"x{stem}"
        while id_ in self._taken:
            self._tried[stem] += 1
            id_ = f"{stem}_{self._tried[stem] + 1}"
        self._taken.add(id_)
        return id_

    def _element(self, among: str, symbol: Symbol, **attributes: str) -> Element:
        element = SubElement(self.lists[among], symbol.kind, id=self.ids[symbol])
        if (name := symbol.label or symbol.name) != self.ids[symbol] and name != "term":
            element.set("name", _text(name))
        element.attrib |= attributes
        if symbol.note:
            SubElement(SubElement(element, "notes"), "p", xmlns=_XHTML).text = _text(symbol.note)
        return element

    def _quantity(self, symbol: Symbol) -> None:
        id_, initial = self.ids[symbol], symbol.initial
        if symbol.kind == "species":
            element = self._element(
                "Species", symbol, compartment=self.place, hasOnlySubstanceUnits="true"
            )
            element.attrib |= {"boundaryCondition": "false", "constant": "false"}
        else:
            is_constant = not (symbol.moves or symbol.formula)
            element = self._element("Parameters", symbol, constant=str(is_constant).lower())
        if initial and initial.is_number():
            element.set(
                "initialAmount" if symbol.kind == "species" else "value", text_of(initial.value)
            )
        elif initial:
            holder = SubElement(self.lists["InitialAssignments"], "initialAssignment", symbol=id_)
            self.math.write(holder, initial)
        if formula := symbol.formula or symbol.rate:
            rule = "assignmentRule" if symbol.formula else "rateRule"
            self.math.write(SubElement(self.lists["Rules"], rule, variable=id_), formula, symbol)

    def _reaction(self, symbol: Symbol) -> None:
        element, law = self._element("Reactions", symbol, reversible="false"), Element("kineticLaw")
        self.math.write(law, symbol.formula or symbol)
        for role, end in zip(("listOfReactants", "listOfProducts"), symbol.ends, strict=True):
            if end:
                reference = {"species": self.ids[end], "stoichiometry": "1", "constant": "true"}
                SubElement(SubElement(element, role), "speciesReference", reference)
        if read := [x for x in self.math.used if x.kind == "species" and x not in symbol.ends]:
            modifiers = SubElement(element, "listOfModifiers")
            for species in dict.fromkeys(read):
                SubElement(modifiers, "modifierSpeciesReference", species=self.ids[species])
        element.append(law)

    def _event(self, event: Event) -> None:
        element = SubElement(self.lists["Events"], "event", id=self._id(event.name))
        element.attrib |= {"name": _text(event.label)} if event.label else {}
        element.set("useValuesFromTriggerTime", "false")
        persistent = str(event.is_persistent).lower()
        trigger = SubElement(element, "trigger", initialValue="false", persistent=persistent)
        self.math.write_condition(trigger, event.trigger)
        self.math.write(SubElement(element, "priority"), Term("number", value=event.priority))
        assignments = SubElement(element, "listOfEventAssignments")
        for symbol, value in event.assignments.items():
            if symbol in self.ids:  # or nothing reads it
                holder = SubElement(assignments, "eventAssignment", variable=self.ids[symbol])
                self.math.write(holder, value)


def _is_id(name: str) -> bool:
    return name.isascii() and name.isidentifier()


def _spelt(letter: str) -> str:
    """Write a character as an id can have it. A Greek letter is spelt out."""
    if letter.isascii() or unicodedata.combining(letter):
        return letter if letter.isalnum() else "_" * letter.isascii()
    words = unicodedata.name(letter, "").split()
    if words[:1] != ["GREEK"]:
        return "_"
    name = words[-1].lower().replace("lamda", "lambda")
    return name.capitalize() if letter.isupper() else name


def _text(text: object) -> str:
    return _NOT_IN_XML.sub("\ufffd", str(text))
