"""Builds a definition from class bodies and keywords: the naming rule."""

import re
from collections.abc import Mapping

import pandas as pd

from epiframe.errors import ModelError, blaming, nearest, unknown
from epiframe.modeling.actions import Action
from epiframe.modeling.declared import changed
from epiframe.modeling.definition import Definition, expressions_in, map_expressions
from epiframe.modeling.expressions.built_in import CONSTANTS, OF_CALENDAR
from epiframe.modeling.expressions.methods import Method, Symbol
from epiframe.modeling.expressions.trees import (
    Expression,
    Name,
    as_expression,
    is_function_of_snapshot,
    is_number,
    substitute,
    walk,
)
from epiframe.modeling.interventions import Intervention, check_initialised
from epiframe.modeling.parts import (
    ByGroup,
    Compartment,
    Derived,
    Flow,
    Infection,
    Parameter,
    Part,
    Variable,
    as_value,
)
from epiframe.modeling.random_walk import RandomWalk
from epiframe.modeling.strata import Strata
from epiframe.modeling.walks import is_step, still_walking, walks_of, with_steps

RESERVED = {
    **dict.fromkeys(("t", "time", "date"), "time"),
    **dict.fromkeys(("compartments", "parameters", "flows", "interventions"), "a model's mapping"),
    **dict.fromkeys(("replace", "stratify", "equations", "diagram"), "a model's method"),
    **dict.fromkeys(("r0", "herd_immunity_threshold", "equilibrium"), "a model's method"),
}
_SURELY_MISSPELT = 0.75
_ARITHMETIC = re.compile(r"[\d.e+\-*/() ]+")


def describe(part: Part | Intervention) -> str:
    """Name a part in a message."""
    kinds = {Compartment: "Compartment", Parameter: "Parameter", Flow: "Flow"}
    kinds |= {Variable: "Variable", Part: "Expression"}
    kind = next((word for kind, word in kinds.items() if isinstance(part, kind)), "Intervention")
    return f"{kind} {part.name!r}"


def with_class_body(inherited: Definition, body: Mapping[str, object]) -> Definition:
    """Add a class body. What is neither a part nor a value for one stays a plain attribute."""
    known = {"t", "N", *inherited.parts, *[n for n, value in body.items() if _is_part(value)]}
    entries: dict[str, object] = {}
    for name, value in body.items():
        if name == "N" and is_number(value) and name not in inherited.parts:
            entries[name] = Parameter(value)
        elif name.startswith("_") and not isinstance(value, (Part, Intervention)):
            continue
        elif name in inherited.parts or _is_part(value) or _is_formula(value, known):
            entries[name] = value
            known.add(name)
        elif _is_plain_value(value) and not (name.isupper() and len(name) > 1):
            _refuse_misspelling(name, inherited)
        else:
            _refuse_lost_part(name, value, body)
    return with_entries(inherited, entries)


def _is_part(value: object) -> bool:
    return isinstance(value, (Expression, Intervention, Action))


def _refuse_lost_part(name: str, value: object, body: Mapping[str, object]) -> None:
    """Catch a part that would be left out for a stray comma, or for want of brackets."""
    if any(
        value is kind for kind in (Compartment, Parameter, Flow, Infection, Intervention, Variable)
    ):
        raise ModelError(
            f"{name} is a class. Call it: {name} = ef.{getattr(value, '__name__', '')}(...)."
        )
    if isinstance(value, RandomWalk):
        raise ModelError(
            f"{name}: a RandomWalk is the value of a parameter, and the model has none of that "
            f"name. For a new one, write {name} = ef.Parameter(ef.RandomWalk(...))."
        )
    for item in value if isinstance(value, (tuple, list)) else ():
        is_unnamed = isinstance(item, Intervention) or (
            isinstance(item, Part) and item.name is None
        )
        if is_unnamed and not any(item is held for held in body.values()):
            raise ModelError(
                f"{name} is a {type(value).__name__}, so what it holds is no part of the model. "
                "Remove any comma at the end of its line, and give each part a name of its own."
            )


def _is_plain_value(value: object) -> bool:
    is_arithmetic = isinstance(value, str) and _ARITHMETIC.fullmatch(value) is not None
    return is_arithmetic or is_number(value) or isinstance(value, pd.Series) or value is None


def _is_formula(value: object, known: set[str]) -> bool:
    """Tell a named expression from a method or a description."""
    if not isinstance(value, str):
        return is_function_of_snapshot(value)
    try:
        # On its own, a word such as "weekday" is more likely a description.
        calendar = () if value.isidentifier() else OF_CALENDAR
        return bool(_names_in(as_expression(value)) & {*known, *calendar})
    except ModelError:
        return bool(set(value.split()) & known) and any(sign in value for sign in "*^<>")


def _names_in(expression: Expression) -> set[str]:
    return {inner.name for inner in walk(expression) if isinstance(inner, Name)}


def _refuse_misspelling(name: str, inherited: Definition) -> None:
    if guess := nearest(name, inherited.parts, _SURELY_MISSPELT):
        raise ModelError(
            f"{inherited.title} has no part {name!r} to change. Did you mean {guess!r}? "
            f"For a new parameter, write {name} = ef.Parameter(...)."
        )


def with_entries(
    base: Definition, entries: Mapping[str, object], *, is_varied: bool = False
) -> Definition:
    """Add, replace, revalue or remove parts by name, and fix the steps of walks.

    A number for a walk is its initial value, which goes without saying if it `is_varied`.
    """
    if steps := {name: value for name, value in entries.items() if is_step(name)}:
        others = {name: value for name, value in entries.items() if name not in steps}
        base = with_entries(base, others, is_varied=True)
        return changed(base, parts={**base.parts, **with_steps(base.parameters, base.walks, steps)})
    parts = dict(base.parts)
    for name, value in entries.items():
        if isinstance(value, Method):
            raise ModelError(f"{name}: @ef.expression is for a method in the body of a class.")
        if isinstance(value, (Part, Intervention)) and not _follows(value, parts.get(name)):
            parts[name] = changed(value, name=_checked_name(name, value))
        elif name not in parts:
            parts[name] = _new_expression(name, value, base)
        elif value is None:
            del parts[name]
        else:
            with blaming(describe(parts[name])):
                parts[name] = _revalued(parts[name], value, base.strata, is_varied)
    new = {name: value for name, value in entries.items() if name in parts}
    aliases = {**base.aliases, **_identities(new, base)}
    draft = Definition(base.title, parts, base.strata, aliases)
    formulas = {
        id(value): Name(name)
        for name, value in new.items()
        if isinstance(value, Expression) and not isinstance(value, (Part, Name))
    }
    for name, value in new.items():
        with blaming(describe(parts[name])):
            parts[name] = _resolved(parts[name], value, draft, formulas)
    for name in new.keys() - base.parts.keys():
        _refuse_stray_value(parts[name], base, parts)
    untouched = base.untouched and tuple(name for name in base.untouched if name not in entries)
    return Definition(base.title, parts, base.strata, aliases, base.unscaled, untouched)


def _follows(value: object, replaced: object) -> bool:
    """Tell whether a named part is given as the value of another, as in `beta=model.gamma`."""
    return (
        isinstance(value, (Parameter, Derived))
        and isinstance(replaced, (Compartment, Flow, Variable))
        and value.name is not None
    )


def _checked_name(name: str, value: object) -> str:
    if isinstance(value, Intervention):
        check_initialised(value)
    if name in RESERVED:
        raise ModelError(f"The name {name!r} clashes with {RESERVED[name]}. Choose another.")
    if name.startswith("_") or not (name.isidentifier() or isinstance(value, Intervention)):
        raise ModelError(
            f"{name!r} cannot name a part: use letters, digits and underscores, starting with a "
            "letter. A compartment's label can be any text."
        )
    return name


def _new_expression(name: str, value: object, base: Definition) -> Derived:
    if isinstance(value, Action):
        raise ModelError(f"{name!r} is an action. Wrap it: ef.Intervention({value!r}, start=...).")
    if name == "N" and is_number(value):
        raise ModelError(
            "N is the sum of the living compartments: set their sizes, as in S=999. For a fixed "
            f"denominator, write N=ef.Parameter({value})."
        )
    if not (isinstance(value, (Expression, str)) or callable(value)):
        complaint = unknown("name", name, base.parts, owner=base.title)
        advice = "" if value is None else f" For a new parameter, write {name}=ef.Parameter(...)."
        raise ModelError(f"{base.title}: {complaint}{advice}")
    with blaming(f"Expression {name!r}"):
        part: Derived = changed(Derived(value), name=_checked_name(name, value))
    return part


def _refuse_stray_value(
    part: object, base: Definition, parts: Mapping[str, Part | Intervention]
) -> None:
    """Catch `SIR(bta="0.3 + 0.1 * cos(t)")`, which would otherwise add a name that nothing uses."""
    built_in = {"t", *CONSTANTS, *OF_CALENDAR} - parts.keys()
    if not isinstance(part, Derived) or _names_in(part.expression) - built_in:
        return
    if nearest(part.name, base.parameters, _SURELY_MISSPELT) and not any(
        part.name in _names_in(x) for other in parts.values() for x in expressions_in(other)
    ):
        _refuse_misspelling(str(part.name), base)


def _revalued(part: Part | Intervention, value: object, strata: Strata, is_varied: bool) -> Part:
    if isinstance(part, Intervention):
        raise ModelError(f"replace it with another intervention or with None, not {value!r}.")
    if isinstance(part, Flow):
        role = next(x for x in ("rate", "total", "after") if getattr(part, x) is not None)
        return changed(part, **{role: as_expression(value)})
    if isinstance(part, Derived):
        return changed(part, expression=as_expression(value))
    field = "value" if isinstance(part, Parameter) else "initial"
    value = _labelled(as_value(value), strata, field)
    if isinstance(part, Parameter) and (walks := walks_of(part, strata)):
        value = still_walking(value, walks, warns=not is_varied)
    return changed(part, **{field: _by_group(value, getattr(part, field), strata, field)})


def _labelled(value: object, strata: Strata, field: str) -> object:
    """Turn a Series by label into a dict."""
    if isinstance(value, pd.Series) and strata.axes:
        labels = {label for axis in strata.axes for label in axis.labels}
        is_numeric = pd.api.types.is_numeric_dtype(value.index)
        by_label = set(value.index) <= labels if is_numeric else bool(set(value.index) & labels)
        if by_label or field == "initial" or isinstance(value.index, pd.MultiIndex):
            return as_value(value.to_dict())
    return value


def _by_group(value: object, before: object, strata: Strata, field: str) -> object:
    """Lay values by label over what was there before."""
    value = _labelled(value, strata, field)
    if not isinstance(value, dict):
        return value
    earlier = before if isinstance(before, ByGroup) else ByGroup(before, ())
    added = tuple((key, strata.labels_of(key), entry) for key, entry in value.items())
    kept = tuple(entry for entry in earlier.entries if entry[0] not in value)
    return ByGroup(earlier.others, kept + added)


def _identities(entries: Mapping[str, object], base: Definition) -> dict[int, str]:
    names: dict[int, str] = {}
    for name, part in entries.items():
        if isinstance(part, Part) and not _follows(part, base.parts.get(name)):
            if part._identity in names and part.name is None:
                raise ModelError(
                    f"The names {names[part._identity]!r} and {name!r} clash: they hold the same "
                    f"{type(part).__name__}. Make one for each, or for a second name write "
                    f'{name} = "{names[part._identity]}".'
                )
            names[part._identity] = name
    return names


def _resolved(
    part: Part | Intervention, given: object, draft: Definition, formulas: Mapping[int, Name]
) -> Part | Intervention:
    """Make a part refer to the others by name, so that replacing one reaches all who use it."""

    def name_for(inner: Expression) -> Expression | None:
        if isinstance(inner, Symbol):
            return Name(inner.name)
        formula = None if inner is given else formulas.get(id(inner))
        return draft.name_for(inner) if formula is None else formula

    part = map_expressions(part, lambda expression: substitute(expression, name_for))
    if isinstance(part, (Compartment, Parameter, Variable)):
        field = "value" if isinstance(part, Parameter) else "initial"
        others = 0.0 if field == "initial" else float("nan")
        part = changed(
            part, **{field: _by_group(getattr(part, field), others, draft.strata, field)}
        )
    return part
