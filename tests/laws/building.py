"""Turns a case into a model, interventions and outcomes, in any spelling and under any names."""

import copy
import random
import re
from dataclasses import dataclass, field, replace

import numpy as np
from generator import DAYS, WALK, ByLabel, Formula

import epiframe as ef

NAME = re.compile(r"(?<![\w.'])[A-Za-z]\w*(?![\w(=])")
FORMS = ("string", "object", "function")
BUILT_IN = ("t", "N", "rt", "week", "weekday", "day_of_year")
_IN_PYTHON = vars(np) | {"minimum": min, "where": lambda condition, x, y: x if condition else y}
_ON_SYMBOLS = vars(np) | vars(ef)
_NOT_IN_FUNCTIONS = re.compile(r"\b(interpolate|active|rt)\b")


@dataclass
class Style:
    """Choices that must change nothing."""

    form: str = "string"
    respells: bool = False
    shuffles: bool = False  # and renames
    start: object = None  # the date of day 0; times are then given as dates
    seed: int = 0
    chance: random.Random = field(init=False)

    def __post_init__(self):
        self.chance = random.Random(self.seed)

    def name(self, name):
        if not self.shuffles or name in (None, "drift", *BUILT_IN):
            return name
        return random.Random(f"{self.seed}{name}").choice("abxyz") + name[::-1]

    def ordered(self, items):
        items = list(items)
        return self.chance.sample(items, len(items)) if self.shuffles else items


@dataclass
class Built:
    model: ef.Model
    options: dict

    def run(self, until=DAYS, **options):
        return ef.simulate(self.model, until, **self.options | options)


class Builder:
    def __init__(self, case, style=None):
        self.case, self.style = case, style or Style()
        self.start = case.start if self.style.start is None else self.style.start
        self.selection = {self.style.name(axis): x for axis, x in case.selection.items()}

    def text(self, spelling):
        chosen = ", ".join(f"{axis}={label!r}" for axis, label in self.selection.items())
        spelling = NAME.sub(lambda found: self.style.name(found[0]), spelling)
        spelling = re.sub(r"\$(\d+)", lambda found: repr(self.day(int(found[1]))), spelling)
        return spelling.replace(".sel(@)", f".sel({chosen})" if chosen else "")

    def day(self, number):
        if self.start is None:
            return number
        return str((self.start + np.timedelta64(number, "D")).date())

    def subject(self, name, is_selected):
        return name and self.text(name + ".sel(@)" * is_selected)

    def expression(self, formula, *, may_be_function=True):
        if not isinstance(formula, Formula):
            return formula
        style = self.style
        text = self.text(style.chance.choice(formula.spellings[: None if style.respells else 1]))
        may_be_function = may_be_function and not _NOT_IN_FUNCTIONS.search(text)
        if style.form == "function" and may_be_function and style.chance.random() < 0.4:
            return eval("lambda s: " + NAME.sub(r"s.\g<0>", text), dict(_IN_PYTHON))
        if style.form == "object":  # inherited parts, which this makes of each name
            return eval(NAME.sub(r"(+part('\g<0>'))", text), _ON_SYMBOLS | {"part": _part})
        return text

    def value(self, value):
        if self.start is not None and hasattr(value, "index"):
            return value.set_axis(self.start + value.index * np.timedelta64(24 * 60, "m"))
        return self.expression(value)

    def flow(self, flow):
        ends = (
            self.subject(flow.source, flow.is_selected),
            self.subject(flow.target, flow.is_selected and flow.source is None),
        )
        # On a selection, a function cannot be seen to read only its source, and so warns.
        amount = self.expression(
            flow.formula,
            may_be_function=not (flow.is_selected and flow.source) and flow.kind != "after",
        )
        if flow.branches:
            shares = flow.branches.items()
            ends = ends[0], {self.text(name): self.expression(share) for name, share in shares}
        if flow.regroups:
            axis = self.case.axes[0]
            onward = f".sel({self.style.name(axis.name)}={list(axis.people)[1]!r})"
            ends = ends[0], ends[1] + onward
        if flow.uptake:
            amount = ef.allocate(amount, list(self.case.axes[0].people), flow.uptake)
        if flow.kind == "infection":
            noise = self.case.noise if isinstance(self.case.solver, ef.ChainBinomial) else None
            return ef.Infection(*ends, rate=amount, by=self.expression(flow.by), noise=noise)
        return ef.Flow(*ends, **{flow.kind: amount}, stages=flow.stages)

    def model(self):
        case, style = self.case, self.style
        parts = {n: ef.Compartment(x, alive=alive) for n, (x, alive) in case.compartments.items()}
        by_label = {n: x for n, x in case.parameters.items() if isinstance(x, ByLabel)}
        for name, value in case.parameters.items():
            parts[name] = ef.Parameter(1 if name in by_label else self.value(value))
        parts |= {"drift": ef.Parameter(WALK)} if case.has_walk else {}
        parts |= {name: self.text(text) for name, text in case.derived.items()}
        for name, (change, is_shared) in case.variables.items():
            parts[name] = ef.Variable(-0.1, change=self.expression(change), shared=is_shared)
        # A selection can be made only once there are groups.
        flows = {name: self.flow(flow) for name, flow in case.flows.items()}
        later = {
            n: flows.pop(n) for n, flow in case.flows.items() if flow.is_selected or flow.uptake
        }
        parts = {style.name(n): x for n, x in style.ordered((parts | flows).items())}
        has_methods = case.has_methods != style.respells and style.form == "string"
        model = ef.Model(**self.through_methods(parts) if has_methods else parts)
        for axis in style.ordered(case.axes):
            order = list(range(len(axis.people)))
            if not (axis is case.axes[0] and case.has_action("Age")):  # which follows the order
                order = style.ordered(order)
            people = dict([list(axis.people.items())[place] for place in order])
            matrices = [x if x is None else x[order][:, order] for x in (axis.contacts, axis.moves)]
            model = model.stratify(style.name(axis.name), people, *matrices)
        later |= {name: value.values for name, value in by_label.items()}
        return model.replace(**{style.name(name): value for name, value in later.items()})

    def through_methods(self, parts):
        """Have a subclass's methods name the expressions, and give flows their rates or totals."""
        case, name, bodies = self.case, self.style.name, {}

        def on_self(text):
            return NAME.sub(lambda x: x[0] if x[0] in BUILT_IN else f"self.{x[0]}", text)

        inherited = dict(parts)
        for derived in map(name, case.derived):
            bodies[derived] = on_self(inherited.pop(derived))
        for n, flow in case.flows.items():
            if name(n) in parts and flow.kind != "after":
                inherited[name(n)] = self.flow(replace(flow, formula=1))
                bodies[name(n)] = f"super().{name(n)} * ({on_self(self.expression(flow.formula))})"
        methods = [f" @expression\n def {n}(self): return {body}\n" for n, body in bodies.items()]
        scope = _ON_SYMBOLS | {"Base": type("Base", (ef.Model,), inherited)}
        exec("class Drawn(Base):\n" + "".join(methods), scope)
        model = scope["Drawn"]()  # whose class no pickle could find, so only its parts are kept
        return {n: getattr(model, n) for n in parts}

    def action(self, action):
        subject = self.subject(action.subject, action.is_selected)
        amount = self.expression(action.amount)
        if action.kind == "Move":
            return ef.Move(subject, self.text("R"), fraction=amount)
        if action.kind == "Import":
            return ef.Move(None, subject, count=amount)
        if action.kind == "Regroup":
            axis = self.case.axes[0]
            ends = [f"{subject}.sel({self.style.name(axis.name)}={x!r})" for x in axis.people]
            return ef.Move(*ends[:2], fraction=amount)
        if action.kind == "Age":
            return ef.Age(self.style.name(self.case.axes[0].name), amount)
        if action.kind == "Ban":
            axis = next(axis for axis in self.case.axes if axis.moves is not None)
            moves = ef.moves(self.style.name(axis.name))
            return ef.Scale(moves.sel(**self.selection) if action.is_selected else moves, amount)
        if action.kind == "Contacts":
            return ef.Scale(ef.contacts(), amount)
        return getattr(ef, action.kind)(
            subject, amount, **{"follow": True} if action.follows else {}
        )

    def rule(self, name, rule):
        timing = rule.timing | {"each": self.style.name(rule.each)}
        if self.start is not None:
            timing["start"] = self.start + np.timedelta64(int(timing["start"]), "D")
        actions = map(self.action, rule.actions)
        return ef.Intervention(*actions, when=self.expression(rule.when), name=name, **timing)

    def outcome(self, outcome):
        # What a function answers is one number, which a weight by group cannot be paired with.
        is_open = outcome.kind != "Total" and outcome.weight is None
        measured = self.expression(outcome.formula, may_be_function=is_open)
        found = getattr(ef, outcome.kind)(measured)
        found = found.sel(**self.selection) if outcome.is_selected else found
        if outcome.weight is None:
            return found
        weight = _part(self.text(outcome.weight))
        return found * weight if self.style.respells else weight * found

    def built(self):
        case = self.case
        options = {
            "interventions": [self.rule(*item) for item in case.rules.items()],
            "outcomes": {name: self.outcome(x) for name, x in case.outcomes.items()},
            "solver": case.solver,
            "seed": case.seed,
        }
        return Built(self.model(), options | {"start": self.start})


def _part(name):
    if name in BUILT_IN:
        return getattr(ef, name)
    return ef.Model(**{name: ef.Compartment()}).compartments[name]


def build(case, **style):
    return Builder(case, Style(seed=case.seed, **style)).built()


def accurately(case):
    """Copy a case, with a solver whose error is far below what the laws allow."""
    case = copy.deepcopy(case)
    case.solver = ef.Adaptive(1e-11)
    return case
