"""A model's parts by name: everything that the rest of the library knows about a model."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

import attr
import attrs

from epiframe.errors import ModelError, listing, unknown
from epiframe.modeling.actions import Action
from epiframe.modeling.allocation import Priorities
from epiframe.modeling.branches import branch_name, shares_in
from epiframe.modeling.declared import Declared, changed, fingerprint
from epiframe.modeling.expressions.built_in import in_our_words
from epiframe.modeling.expressions.syntax import Labels
from epiframe.modeling.expressions.trees import (
    Expression,
    Function,
    Name,
    Operation,
    Selection,
    substitute,
    walk,
)
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.network import course_of_disease
from epiframe.modeling.parts import (
    ByGroup,
    Compartment,
    Derived,
    Flow,
    Infection,
    Parameter,
    Part,
    Variable,
)
from epiframe.modeling.random_walk import RandomWalk
from epiframe.modeling.strata import Strata
from epiframe.modeling.walks import Walk, walks_of
from epiframe.pickling import stored

Kind = TypeVar("Kind")


@stored("definition")
@attr.s(auto_attribs=True, eq=False)
class Definition(Declared):
    """Named parts, which refer to each other by name."""

    title: str
    parts: Mapping[str, Part | Intervention] = attrs.field(factory=dict)
    strata: Strata = attrs.field(factory=Strata)
    # The names that unnamed parts were given, by their identity.
    aliases: Mapping[int, str] = attrs.field(factory=dict, metadata={"fingerprint": False})
    # The model before `stratify` changed its size, and the parts that have not been changed since.
    unscaled: "Definition | None" = None
    untouched: tuple[str, ...] | None = None

    @functools.cached_property
    def compartments(self) -> dict[str, Compartment]:
        """The compartments, in the order of the course of the disease."""
        declared = self._of_kind(Compartment)
        infections_first = sorted(self.legs.values(), key=lambda f: not isinstance(f, Infection))
        links = [(subject(flow.source)[0], subject(flow.target)[0]) for flow in infections_first]
        infections = sum(isinstance(flow, Infection) for flow in infections_first)
        susceptible = [source for source, _ in links[:infections]]
        return {name: declared[name] for name in course_of_disease(declared, links, susceptible)}

    @functools.cached_property
    def living(self) -> list[str]:
        """The compartments that count towards N."""
        return [name for name, part in self.compartments.items() if part.alive]

    @functools.cached_property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters, as declared."""
        return self._of_kind(Parameter)

    @functools.cached_property
    def flows(self) -> dict[str, Flow]:
        """The flows, as declared."""
        return self._of_kind(Flow)

    @functools.cached_property
    def variables(self) -> dict[str, Variable]:
        """The variables, as declared."""
        return self._of_kind(Variable)

    @functools.cached_property
    def walks(self) -> list[Walk]:
        """The random walks that parameters follow."""
        return [walk for part in self.parameters.values() for walk in walks_of(part, self.strata)]

    @functools.cached_property
    def legs(self) -> dict[str, Flow]:
        """The flows with one target each: a plain flow, or a branch before its share is taken."""
        legs: dict[str, Flow] = {}
        for name, flow in self.flows.items():
            for target, _ in shares_in(flow.target):
                if (leg := branch_name(name, target)) in legs:
                    raise ModelError(f"Flow {name!r} has two branches to {target}. Add them up.")
                legs[leg] = changed(flow, name=leg, target=target)
            legs |= {} if shares_in(flow.target) else {name: flow}
        return legs

    @functools.cached_property
    def shares(self) -> dict[str, Expression]:
        """The share of each leg that is a branch."""
        found = [(name, x) for name, flow in self.flows.items() for x in shares_in(flow.target)]
        return {branch_name(name, target): share for name, (target, share) in found}

    def legs_of(self, flow: str) -> list[str]:
        """Name the legs of a declared flow."""
        return [branch_name(flow, x) for x, _ in shares_in(self.flows[flow].target)] or [flow]

    def declared_name(self, leg: str) -> str:
        """Name the declared flow that a leg is, or is a branch of."""
        return leg.partition(".")[0] if leg in self.shares else leg

    @functools.cached_property
    def flows_and_branches(self) -> dict[str, Flow]:
        """All that can stand as a flow. `to` may leave out a selection that is not needed."""
        found = dict(self.flows)
        for name in self.flows:
            legs = [self.legs[leg] for leg in self.legs_of(name)]
            targets = [subject(leg.target)[0] or None for leg in legs]
            for leg, target in zip(legs, targets, strict=True):
                found[branch_name(name, leg.target) if subject(leg.target)[1] else name] = leg
                found |= {branch_name(name, target): leg} if targets.count(target) == 1 else {}
        return found | self.flows

    @functools.cached_property
    def derived(self) -> dict[str, Derived]:
        """The named expressions, as declared."""
        return self._of_kind(Derived)

    @functools.cached_property
    def interventions(self) -> dict[str, Intervention]:
        """The interventions that are parts of the model, as declared."""
        return self._of_kind(Intervention)

    @functools.cached_property
    def numbers(self) -> dict[str, float]:
        """The parameters and initial values that are plain numbers, or walk from one."""
        declared = {name: _declared(part) for name, part in self.parts.items()}
        return {name: value for name, value in declared.items() if isinstance(value, float)}

    @functools.cached_property
    def shape(self) -> str:
        """A fingerprint of everything but the values of `numbers`, and of their fixed steps."""
        parts = [
            _without_number(part) if name in self.numbers else fingerprint(part)
            for name, part in self.parts.items()
        ]
        return "".join(
            [self.title, fingerprint([self.strata, self.unscaled, self.untouched]), *parts]
        )

    def _of_kind(self, kind: type[Kind]) -> dict[str, Kind]:
        return {name: part for name, part in self.parts.items() if isinstance(part, kind)}

    @property
    def quantities(self) -> list[str]:
        """The names that an expression can use, other than time."""
        names = [name for name in self.parts if name not in self.interventions]
        names += self.shares
        return names if "N" in names else [*names, "N"]

    def reach_of(self, expression: Expression) -> list[Expression]:
        """List all that is inside an expression, and inside the values and formulas it names."""
        found, pending, seen = list[Expression](), [self.by_name(expression)], set[str]()
        while pending:
            found += (inside := list(walk(pending.pop())))
            for name in [x.name for x in inside if isinstance(x, Name)]:
                if name not in seen and (name in self.parameters or name in self.derived):
                    seen.add(name)
                    pending += expressions_in(self.parts[name])
        return found

    def find(self, name: str) -> Part:
        """Look up a name, or say which one was probably meant."""
        part = self.parts[name] if name in self.parts else self._branch(name)
        if isinstance(part, Intervention):
            raise ModelError(f"{name!r} is an intervention, which has no value.")
        if part is None:
            complaint = unknown("name", name, self.quantities, owner=self.title)
            raise ModelError(complaint + in_our_words(name))
        return part

    def _branch(self, name: str) -> Flow | None:
        flow, is_branch, _ = name.partition(".to(")
        if is_branch and name not in self.flows_and_branches:
            self.find_subject(Name(flow), Flow)
            known = [branch_name(flow, self.legs[leg].target) for leg in self.legs_of(flow)]
            raise ModelError(f"there is no branch {name}. There are: {listing(known)}.")
        return self.flows_and_branches[name] if is_branch else None

    def find_subject(self, reference: Expression, *kinds: type[Kind]) -> tuple[Kind, Labels]:
        """Look up the part that a flow, action or outcome acts on, and the groups selected."""
        name, labels = subject(self.by_name(reference))
        wanted = " or ".join(kind.__name__.lower() for kind in kinds)
        if not name:
            check_owned(self.by_name(reference))
            raise ModelError(f"expected a {wanted}, not the expression {reference}.")
        part = self.parts[name] if name in self.parts else self._branch(name)
        if isinstance(part, kinds):
            return part, labels
        fitting = [known for known, part in self.parts.items() if isinstance(part, kinds)]
        if name not in self.quantities:
            raise ModelError(unknown(wanted, name, fitting, owner=self.title))
        raise ModelError(f"{name!r} is not a {wanted}. {self.title} has: {listing(fitting)}.")

    def by_name(self, expression: Expression) -> Expression:
        """Swap each part inside an expression for its name in this model."""
        return substitute(expression, self.name_for)

    def name_for(self, expression: Expression) -> Name | None:
        """Return a part's name in this model, if it is a part and has one."""
        if isinstance(expression, Operation) and expression.operator == "to":
            flow, target = map(self.by_name, expression.operands)
            if not isinstance(flow, (Name, Part)):
                raise ModelError(f"{flow} has no branches. Write flow.to(D), and then any .sel().")
            is_named = not any(isinstance(x, Part) for x in (flow, *walk(target)))
            return Name(branch_name(str(flow), target)) if is_named else None
        is_constant = isinstance(expression, Name) and expression._is_constant
        if is_constant and str(expression) in self.parts:
            raise ModelError(
                f"in a string, the constant {expression} would be read as this model's own "
                f"{expression}, even with np. or ef. before it. Write the number, or rename the "
                "part."
            )
        if not isinstance(expression, Part):
            return None
        name = expression.name
        if name not in self.parts:
            name = self.aliases.get(expression._identity, name)
        return None if name is None else Name(name)


def _without_number(part: Part | Intervention) -> str:
    bounds, alive = getattr(part, "bounds", None), getattr(part, "alive", None)
    level = [part.change, part.shared] if isinstance(part, Variable) else []
    if isinstance(walk := getattr(part, "value", None), RandomWalk):
        level = [walk.sd, walk.every, len(walk.steps)]
    return fingerprint([part.name, type(part).__name__, bounds, alive, *level])


def _declared(part: object) -> object:
    if isinstance(part, (Compartment, Variable)):
        return part.initial
    value = part.value if isinstance(part, Parameter) else None
    return value.initial if isinstance(value, RandomWalk) else value


def unselected(reference: Expression | None) -> tuple[Expression | None, Labels]:
    """Split `I.sel(...)` into `I` and the labels."""
    labels: Labels = ()
    while isinstance(reference, Selection):
        labels = reference.labels + labels
        reference = reference.operand
    return reference, labels


def subject(reference: Expression | None) -> tuple[str, Labels]:
    """Split `I.sel(...)` into its name and labels. The name is "" if it is not a name."""
    inner, labels = unselected(reference)
    return inner.name if isinstance(inner, Name) else "", labels


def check_owned(expression: Expression) -> None:
    """Refuse parts that were used in an expression but never given a name in the model."""
    for inner in walk(expression):
        if isinstance(inner, Priorities):
            raise ModelError(
                "allocate can only be the whole total of a Flow. Put any arithmetic inside it, as "
                "in total=ef.allocate(2 * doses)."
            )
        if isinstance(inner, Part):
            raise ModelError(
                f"it uses {inner!r}, which is not a part of this model. Give it a name there: "
                "as a class attribute, or as a keyword."
            )


def expressions_in(value: attrs.AttrsInstance) -> Iterator[Expression]:
    """Yield the expressions that a part, action or intervention holds."""
    for field in attrs.fields(type(value)):
        yield from _expressions_among(getattr(value, field.name))


def _expressions_among(value: object) -> Iterator[Expression]:
    if isinstance(value, Expression):
        yield value
    elif isinstance(value, (Action, ByGroup, RandomWalk)):
        yield from expressions_in(value)
    elif isinstance(value, (tuple, dict)):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _expressions_among(item)


_Holder = TypeVar("_Holder", bound=Declared)


def map_expressions(holder: _Holder, convert: Callable[[Expression], Expression]) -> _Holder:
    """Copy a part, action or intervention with each of its expressions converted."""

    def mapped(value: object) -> object:
        if isinstance(value, Expression):
            return convert(value)
        if isinstance(value, (Action, ByGroup, RandomWalk)):
            return map_expressions(value, convert)
        if isinstance(value, dict):
            return {key: mapped(item) for key, item in value.items()}
        return tuple(map(mapped, value)) if isinstance(value, tuple) else value

    names = [field.name for field in attrs.fields(type(holder))]
    return changed(holder, **{name: mapped(getattr(holder, name)) for name in names})


def likeness(intervention: Intervention, definition: Definition) -> str:
    """Return a fingerprint that is equal for two interventions that were written alike."""

    def code_of(function: object) -> object:
        if not inspect.isfunction(function):
            return function
        code, cells = function.__code__, [x.cell_contents for x in function.__closure__ or ()]
        return repr([code.co_code, code.co_consts, code.co_names, function.__defaults__, cells])

    def plain(inner: Expression) -> Expression | None:
        if isinstance(inner, Function):
            return Name(fingerprint(code_of(inner.function)))
        return definition.name_for(inner)

    written = map_expressions(intervention, lambda expression: substitute(expression, plain))
    return fingerprint(changed(written, name=None, actions=tuple(map(code_of, written.actions))))
