"""Writes a model out: as differential equations, and as a summary."""

import itertools
from collections.abc import Iterator

import attrs

from epiframe.modeling.crossing import crossing_of, keeps_stage
from epiframe.modeling.definition import Definition, subject
from epiframe.modeling.expressions.notation import LATEX, TEXT, Notation, write
from epiframe.modeling.expressions.syntax import Syntax
from epiframe.modeling.expressions.trees import Expression, as_expression
from epiframe.modeling.parts import Flow, Infection
from epiframe.pickling import stored


@attrs.frozen
class _Equation:
    name: str
    right: Syntax
    is_derivative: bool = False


@stored("equations")
class Equations(str):
    """Differential equations: text when printed, typeset in a notebook.

    Attributes
    ----------
    latex : str
    """

    latex: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_latex_(self) -> str:
        return f"$${self.latex}$$"


def equations(definition: Definition) -> Equations:
    """Write the equations of a model."""
    lines = [*_derivatives(definition), *_definitions(definition)]
    notes = list(_notes(definition))
    text = [f"{_left(line, TEXT, 'd%s/dt')} = {write(line.right, TEXT)}" for line in lines]
    latex = [
        _left(line, LATEX, r"\frac{d%s}{dt}") + " &= " + write(line.right, LATEX) for line in lines
    ]
    latex += ["& " + LATEX.name(note).replace(" ", r"\ ") for note in notes]
    written = Equations("\n".join(text + notes))
    written.latex = "\\begin{aligned}\n" + " \\\\\n".join(latex) + "\n\\end{aligned}"
    return written


def _left(line: _Equation, notation: Notation, derivative: str) -> str:
    name = notation.name(line.name)
    return derivative % name if line.is_derivative else name


def _name(text: str) -> Syntax:
    return Syntax("name", text=text)


def _product(*factors: Syntax) -> Syntax:
    return factors[0] if len(factors) == 1 else Syntax("*", (_product(*factors[:-1]), factors[-1]))


def _signed_sum(terms: list[tuple[str, Syntax]]) -> Syntax:
    if not terms:
        return Syntax("number")
    (sign, first), *rest = sorted(terms, key=lambda term: term[0] == "-")
    # One flat node, since a model can have more compartments than Python has levels of recursion.
    operands = [_negated(first) if sign == "-" else first]
    operands += [Syntax(f"then {sign}", (term,)) for sign, term in rest]
    return Syntax("terms", tuple(operands))


def _negated(term: Syntax) -> Syntax:
    if term.kind in ("*", "/"):
        return Syntax(term.kind, (_negated(term.operands[0]), term.operands[1]))
    return Syntax("negative", (term,))


def _stages(definition: Definition, compartment: str) -> list[str]:
    exits = [f for f in definition.flows.values() if subject(f.source)[0] == compartment]
    count = max([flow.stages for flow in exits], default=1)
    return [compartment] if count == 1 else [f"{compartment}[{k + 1}]" for k in range(count)]


def _derivatives(definition: Definition) -> Iterator[_Equation]:
    terms: dict[str, list[tuple[str, Syntax]]] = {
        stage: [] for name in definition.compartments for stage in _stages(definition, name)
    }
    for name, flow in definition.flows.items():
        sources = _stages(definition, subject(flow.source)[0])
        for source, onward in itertools.pairwise(sources) if flow.stages > 1 else ():
            amount = _people_per_day(
                definition.legs[definition.legs_of(name)[0]], source, definition
            )
            terms[source].append(("-", amount))
            terms[onward].append(("+", amount))
        for leg in definition.legs_of(name):
            for source in sources[-1:] if flow.stages > 1 else sources:
                target, leaving, arriving = _along(leg, source, definition)
                terms.get(source, []).append(("-", leaving))
                terms.get(target, []).append(("+", arriving))
    for name, part in definition.compartments.items():
        for stage in _stages(definition, name):
            if part.alive and definition.strata.move_matrix() is not None:
                terms[stage].append(("+", Syntax("call", (_name(stage),), text="moved")))
            yield _Equation(stage, _signed_sum(terms[stage]), is_derivative=True)
    for name, variable in definition.variables.items():
        yield _Equation(name, _syntax(variable.change), is_derivative=True)


def _along(leg: str, source: str, definition: Definition) -> tuple[str, Syntax, Syntax]:
    """Return the stage that a leg leads to from one of its source's, who leaves and who arrives."""
    flow = definition.legs[leg]
    target = _stages(definition, subject(flow.target)[0])[0]
    leaving = arriving = _people_per_day(flow, source, definition)
    if leg in definition.shares:
        leaving = arriving = _product(_syntax(definition.shares[leg]), leaving)
    if crossing := crossing_of(flow, definition.strata):
        if flow.rate is None:
            leaving = Syntax("sel", (leaving,), labels=subject(flow.source)[1])
        arriving = Syntax("sel", (Syntax("call", (leaving,), text="into"),), labels=crossing.labels)
    return source if keeps_stage(flow, definition) else target, leaving, arriving


def _people_per_day(flow: Flow, source: str, definition: Definition) -> Syntax:
    if flow.after is not None:
        return Syntax("call", (_syntax(flow.source), _syntax(flow.after)), text="stayed")
    if flow.rate is None:
        total, whole = _syntax(flow.total), subject(flow.source)[0]
        share = Syntax("/", (_product(total, _name(source)), _name(whole)))
        return total if source == whole else share
    speed = [Syntax("number", number=flow.stages)] if flow.stages > 1 else []
    people = Syntax("sel", (_name(source),), labels=subject(flow.source)[1])
    amount = _product(*speed, _syntax(flow.rate), people if people.labels else _name(source))
    if not isinstance(flow, Infection):
        return amount
    by, population = _syntax(flow.by), _syntax(flow.population)
    is_mass_action = population.kind == "number" and population.number == 1
    if definition.strata.axes:
        prevalence = by if is_mass_action else Syntax("/", (by, population))
        return _product(amount, Syntax("call", (prevalence,), text="met"))
    amount = _product(amount, by)
    return amount if is_mass_action else Syntax("/", (amount, population))


def _syntax(expression: Expression | None) -> Syntax:
    return Syntax("number") if expression is None else expression._syntax()


def _definitions(definition: Definition) -> Iterator[_Equation]:
    if "N" not in definition.parts:
        yield _Equation("N", _signed_sum([("+", _name(name)) for name in definition.living]))
    for name in definition.compartments:
        if len(stages := _stages(definition, name)) > 1:
            yield _Equation(name, _signed_sum([("+", _name(stage)) for stage in stages]))
    for name, parameter in definition.parameters.items():
        if isinstance(parameter.value, Expression):
            yield _Equation(name, _syntax(parameter.value))
    for name, derived in definition.derived.items():
        yield _Equation(name, _syntax(derived.expression))


def _notes(definition: Definition) -> Iterator[str]:
    strata = definition.strata
    if strata.axes:
        axes = " and ".join(axis.name for axis in strata.axes)
        yield f"for each of the {strata.count} groups i by {axes}, where"
        weight = "contacts[i, j]" if strata.layer_names else "the share of people in j"
        yield f"met(x) adds up x in each group j times {weight}"
    if any(flow.after is not None for flow in definition.flows.values()):
        yield "stayed(x, d) is those a day who entered x d days ago and are still there"
    if any(crossing_of(flow, strata) for flow in definition.legs.values()):
        yield "into(x).sel(...) is x arriving in those groups, with its other labels kept"
    if strata.move_matrix() is not None:
        yield "moved(x) is arrivals less departures by moves[i, j]"
    for walk in definition.walks:
        given = walk.declared
        yield (
            f"{walk.name} starts at {as_expression(given.initial)}, and every {given.every:g} days "
            f"its logarithm takes a normal step with sd {given.sd}"
        )
    for name, flow in definition.flows.items():
        if isinstance(flow, Infection) and flow.noise is not None:
            yield f"in chain binomial steps, {name} has gamma noise of intensity {flow.noise}"


def summary(definition: Definition) -> str:
    """List a model's parts, kind by kind."""
    lines = [definition.title]
    for axis in definition.strata.axes:
        layers = ", ".join(str(layer) for layer in axis.layers if layer is not None)
        groups = f"  by {axis.name}: {len(axis.labels)} groups"
        lines.append(f"{groups} ({layers})" if layers else groups)
    levels = definition.compartments, definition.variables
    for parts in (*levels, definition.parameters, definition.flows, definition.derived):
        lines += [f"  {part!r}" for part in parts.values()]
    lines += [f"  {name} = {part!r}" for name, part in definition.interventions.items()]
    return "\n".join(lines)
