"""Makes small SBML files from formulas in text, and draws some at random."""

import random

import pytest

libsbml = pytest.importorskip("libsbml")


def _set(element, **attributes):
    for name, value in attributes.items():
        if name == "Math":
            formula = libsbml.parseL3Formula(str(value))
            assert formula is not None, libsbml.getLastParseL3Error()
            element.setMath(formula)
        elif value is not None:
            getattr(element, f"set{name}")(value)
    return element


def _add_reaction(model, name, equation, law, own=None):
    """Add a reaction such as "2 A + n=3 B -> C", where n is the id of a stoichiometry."""
    reaction = _set(model.createReaction(), Id=name, Reversible=True, Fast=False)
    sides = zip(
        equation.split("->"), (reaction.createReactant, reaction.createProduct), strict=True
    )
    for side, create in sides:
        for *size, species in [x.split() for x in side.split("+") if x.strip()]:
            id_, _, number = "".join(size).rpartition("=")
            _set(
                create(),
                Species=species,
                Stoichiometry=float(number or 1),
                Constant=False,
                Id=id_ or None,
            )
    kinetics = _set(reaction.createKineticLaw(), Math=law)
    for id_, value in (own or {}).items():
        local = (
            kinetics.createLocalParameter() if model.getLevel() > 2 else kinetics.createParameter()
        )
        _set(local, Id=id_, Value=value)


def event(trigger, *, delay=None, priority=None, persistent=True, held=True, early=True, **sets):
    def add(model):
        own = _set(
            model.createEvent(), Id=f"E{model.getNumEvents()}", UseValuesFromTriggerTime=early
        )
        _set(own.createTrigger(), Math=trigger, Persistent=persistent, InitialValue=held)
        for create, formula in ((own.createDelay, delay), (own.createPriority, priority)):
            if formula is not None:
                _set(create(), Math=formula)
        for name, formula in sets.items():
            _set(own.createEventAssignment(), Variable=name, Math=formula)

    return add


def sbml_file(*events, level=(3, 2), change=None, **given):
    """Make a file. A species is its initial concentration, or a dict of its attributes."""
    document = libsbml.SBMLDocument(*level)
    model = _set(document.createModel(), Id="made_up")
    for name, formula in given.get("functions", {}).items():
        _set(model.createFunctionDefinition(), Id=name, Math=formula)
    changing = {*given.get("rates", ()), *given.get("rules", ())}
    for name, size in given.get("sizes", {"C": 1}).items():
        _set(
            model.createCompartment(), Id=name, Size=size, Constant=not (events or name in changing)
        )
    for name, own in given.get("species", {}).items():
        usual = dict.fromkeys(("HasOnlySubstanceUnits", "BoundaryCondition", "Constant"), False)
        attributes = own if isinstance(own, dict) else {"InitialConcentration": own}
        _set(model.createSpecies(), **{"Id": name, "Compartment": "C", **usual, **attributes})
    for name, value in given.get("values", {}).items():
        _set(
            model.createParameter(), Id=name, Value=value, Constant=not (events or name in changing)
        )
    for name, formula in given.get("initial", {}).items():
        _set(model.createInitialAssignment(), Symbol=name, Math=formula)
    for kind, create in (("rules", model.createAssignmentRule), ("rates", model.createRateRule)):
        for name, formula in given.get(kind, {}).items():
            _set(create(), Variable=name, Math=formula)
    for name, reaction in given.get("reactions", {}).items():
        _add_reaction(model, name, *reaction)
    for add in [*events, *([change] if change else [])]:
        add(model)
    return libsbml.writeSBMLToString(document).encode()


SIR = {
    "species": {"S": 990, "I": 10, "R": 0},
    "values": {"beta": 0.5, "gamma": 0.125, "N": 1000},
    "reactions": {
        "infection": ("S + I -> 2 I", "C * beta * S * I / N"),
        "recovery": ("I -> R", "C * gamma * I"),
    },
}
_LAWS = [
    "k * A",
    "k * A * C",
    "k * A - 0.2 * B",
    "k",
    "-k * A",
    "k * A * B / (1 + B^2)",
    "k * x * A",
]
_LAWS += [
    "k * A * (1 - B / 3)",
    "k * A * cos(time)",
    "piecewise(k * A, time < 2.37, 0.1)",
    "f(A, k)",
]


def drawn_file(seed):
    """Draw a file in which the rules of SBML meet. Its events have priorities, and so an order."""
    chance = random.Random(seed)

    def some(low, high):
        return round(chance.uniform(low, high), 3)

    species = {}
    for name in ("A", "B", "D"):
        species[name] = {
            chance.choice(["InitialAmount", "InitialConcentration"]): some(0.5, 2),
            "Compartment": chance.choice("CCK"),
            "HasOnlySubstanceUnits": chance.random() < 0.3,
            "BoundaryCondition": chance.random() < 0.15,
            "ConversionFactor": "factor" if chance.random() < 0.15 else None,
        }
    values = {"k": some(0.1, 0.5), "x": some(0.5, 1), "y": 1.0, "z": None, "factor": 1.5}
    rates = {"y": chance.choice(["0.31", "A - y", "-0.43 * y"])}
    rates |= {"K": "0.1"} if chance.random() < 0.3 else {}
    reactions = {}
    for name in ("J0", "J1", "J2")[: chance.randint(1, 3)]:
        first, second, third = chance.sample("ABD", 3)
        shape = chance.choice(
            ["A -> B", "A -> B", "A ->", "2 A -> B + D", "A + D -> 2 D", f"A -> n{name}=2 B"]
        )
        names = str.maketrans("ABD", first + second + third)
        own = {"k": some(0.1, 0.5)} if chance.random() < 0.3 else None
        reactions[name] = shape.translate(names), chance.choice(_LAWS).translate(names), own
    events = []
    for priority in chance.sample(range(9), chance.choice([0, 1, 2, 3, 4])):
        triggers = [
            "time >= 1.234",
            f"time > {some(0.1, 4)}",
            f"A < {some(0.3, 1.5)}",
            f"x > {some(0.5, 1.2)}",
        ]
        # Not `time < 3`, which libroadrunner takes to hold whenever a delay is up.
        triggers += [f"sin({some(2, 5)} * time) > 0.3", f"B > {some(0.5, 2)} && x < 1.1"]
        targets = chance.sample(["A", "B", "x", "y", "k", "C"], chance.randint(1, 2))
        formulas = [
            some(0.2, 1.4),
            some(0.2, 1.4),
            "0.3 + x / 2",
            "0.4 + abs(y) / 3",
            "0.5 + time / 9",
        ]
        events.append(
            event(
                chance.choice(triggers),
                delay=chance.choice([None, None, None, 0.417, 1.931]),
                priority=priority,
                persistent=chance.random() < 0.6,
                held=chance.random() < 0.6,
                early=chance.random() < 0.5,
                **{name: chance.choice(formulas) for name in targets[: 1 if "C" in targets else 2]},
            )
        )
    return sbml_file(
        *events,
        functions={"f": "lambda(a, b, a * b / (2 + a^2))"},
        sizes={"C": chance.choice([1, 1, 2.5]), "K": chance.choice([1, 0.4])},
        species=species,
        values=values,
        initial=chance.choice([{}, {"A": "2 * x"}, {"k": "B / 5"}, {"y": "z"}]),
        rules={"z": "B * x + time"},
        rates=rates,
        reactions=reactions,
    )
