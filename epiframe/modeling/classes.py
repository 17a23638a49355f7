"""Builds the definition of a class from its bodies, calling their `@ef.expression` methods."""

import inspect
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import attrs

from epiframe.errors import ModelError, blaming, warn
from epiframe.modeling.assembly import with_class_body
from epiframe.modeling.definition import Definition, expressions_in
from epiframe.modeling.expressions.built_in import CONSTANTS, OF_CALENDAR
from epiframe.modeling.expressions.methods import Method, Symbol
from epiframe.modeling.expressions.trees import (
    Expression,
    Name,
    Number,
    as_expression,
    is_number,
    walk,
)
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.parts import Derived, Parameter, Part, as_value

Body: TypeAlias = Mapping[str, object]
# Where each kind of part keeps what a value in its place would change.
_VALUE_FIELDS = ("rate", "total", "after", "expression", "value", "initial")
_ABSENT = object()


@attrs.frozen
class Assembled:
    """What a class's bodies come to."""

    definition: Definition
    names: frozenset[str]  # of its parts, and of those that it or a base removed
    read: frozenset[str] = frozenset()  # the plain attributes that its methods used


def assemble(cls: type, bodies: Sequence[Body]) -> Assembled:
    """Add up the bodies of a class and its bases, the most basic first."""
    # A method may use a part that only a later body adds, so the names are found beforehand.
    found = _added_up(cls, bodies, lambda *_: Name("N"))
    if any(isinstance(value, Method) for body in bodies for value in body.values()):
        caller = _Caller(cls, bodies, found)
        found = attrs.evolve(_added_up(cls, bodies, caller.call), read=frozenset(caller.read))
    _refuse_hidden_attributes(cls, found.definition)
    _warn_of_copied_numbers(cls, bodies, found)
    return found


def _added_up(
    cls: type, bodies: Sequence[Body], value_of: Callable[[str, Method, int, Definition], object]
) -> Assembled:
    definition, names = Definition(cls.__name__), set[str]()
    for place, body in enumerate(bodies):
        methods = {name: value for name, value in body.items() if isinstance(value, Method)}
        values = {name: value_of(name, x, place, definition) for name, x in methods.items()}
        definition = with_class_body(definition, {**body, **values})
        names.update(definition.parts)
    return Assembled(definition, frozenset(names))


def _refuse_hidden_attributes(cls: type, definition: Definition) -> None:
    """Catch `year = 365` beside "t / year", which would be read as the built-in name."""
    for name in {"year", "week", *OF_CALENDAR} - definition.parts.keys():
        own = inspect.getattr_static(cls, name, None)
        if not is_number(own) or own == CONSTANTS.get(name):
            continue
        used = [x for part in definition.parts.values() for x in expressions_in(part)]
        if any(isinstance(x, Name) and x.name == name for whole in used for x in walk(whole)):
            raise ModelError(
                f"{cls.__name__}.{name} is a plain number, which is no part of a model, so {name} "
                f"in its expressions would be ef.{name}. Write {name} = ef.Parameter({own}), or "
                "rename it."
            )


def _warn_of_copied_numbers(cls: type, bodies: Sequence[Body], found: Assembled) -> None:
    """Catch a new value for a plain number, when inherited parts hold the old one."""
    inherited = [part for name, part in found.definition.parts.items() if name not in bodies[-1]]
    for name, value in bodies[-1].items():
        old = next((body[name] for body in reversed(bodies[:-1]) if name in body), None)
        is_plain = is_number(value) and is_number(old) and name not in found.names | found.read
        if is_plain and old not in (0, 1, value):
            for part in [part for part in inherited if old in _numbers_in(part)][:1]:
                warn(
                    f"{cls.__name__}.{name} is a plain number, so {part.name} keeps the {old} that "
                    f"it was given. For subclasses to change it, write {name} = "
                    f"ef.Parameter({old}) in the base class. If it is not meant to, rename it."
                )


def _numbers_in(part: Part | Intervention) -> list[object]:
    inside = [
        x.value for whole in expressions_in(part) for x in walk(whole) if isinstance(x, Number)
    ]
    fields = [getattr(part, field.name) for field in attrs.fields(type(part))]
    return [*inside, *filter(is_number, fields)]


class _Caller:
    """Calls the methods of one class, on a stand-in for its instances."""

    def __init__(self, cls: type, bodies: Sequence[Body], outline: Assembled) -> None:
        self.cls, self.bodies, self.outline = cls, bodies, outline
        self.read: set[str] = set()

    def call(self, name: str, method: Method, place: int, inherited: Definition) -> object:
        """Return the value that a method in one of the bodies gives to its name."""
        with blaming(f"The method {self.cls.__name__}.{name}"):
            if name.startswith("_"):
                raise ModelError("a part's name starts with a letter. A helper needs no decorator.")
            stand_in = self._stand_in(place, inherited)
            try:
                answer = _with_super_of(stand_in, method.function)(stand_in())
            except (TypeError, AttributeError) as error:
                raise ModelError(
                    f"{str(error).rstrip('.')}. The method is called once, on symbols and not on "
                    "numbers. To choose between values, write ef.where(condition, x, y)."
                ) from error
            return _as_entry(name, answer, inherited)

    def _stand_in(self, place: int, inherited: Definition) -> type:
        """Make the class of `self`. Its base holds what `super()` finds."""
        above = {k: v for body in self.bodies[:place] for k, v in body.items() if k[:2] != "__"}
        for name, part in inherited.parts.items():
            is_replaced = any(name in body for body in self.bodies[place:])
            above[name] = _value_in(part) if is_replaced else self._part(name)

        def attribute(instance: object, name: str) -> object:
            return self._attribute(instance, name)

        return type(self.cls.__name__, (type("Base", (), above),), {"__getattribute__": attribute})

    def _part(self, name: str) -> object:
        part = self.outline.definition.parts.get(name)
        return part if isinstance(part, Intervention) else Symbol(name)

    def _attribute(self, instance: object, name: str) -> object:
        if name == "__class__":  # for super() in an ordinary method that is called on the way
            return self.cls
        if name == "_definition":
            raise ModelError("it is called before the model is made, and can only name its parts.")
        found: Any = inspect.getattr_static(self.cls, name, _ABSENT)
        # A name that the class lacks may yet be given by a subclass or a keyword, as in a string.
        if name in self.outline.names or (found is _ABSENT and not name.startswith("_")):
            return self._part(name)
        if found is _ABSENT:
            raise AttributeError(f"the class has no attribute {name!r}")
        self.read.add(name)
        return found.__get__(instance, self.cls) if hasattr(type(found), "__get__") else found


def _value_in(part: Part | Intervention) -> object:
    values = (getattr(part, field, None) for field in _VALUE_FIELDS)
    return next((value for value in values if value is not None), part)


def _with_super_of(cls: type, function: Callable[[Any], object]) -> Callable[[Any], object]:
    """Copy a function so that `super()` in it finds the base of another class.

    The real bases would give the part itself, or a mixin's text, and not the value so far.
    """
    if not isinstance(function, types.FunctionType):
        return function
    code = function.__code__
    cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
    if "__class__" not in cells:
        return function
    closure = tuple((cells | {"__class__": types.CellType(cls)}).values())
    copy = types.FunctionType(code, function.__globals__, None, function.__defaults__, closure)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _as_entry(name: str, answer: object, inherited: Definition) -> object:
    if answer is None or isinstance(answer, (Part, Intervention)):
        raise ModelError(
            f"it must return an expression, not {answer!r}. Parts are declared in the class body."
        )
    replaced = inherited.parts.get(name)
    value = as_expression(answer) if replaced is None else as_value(answer)
    is_formula = isinstance(value, Expression) and isinstance(replaced, (Parameter, Derived))
    if is_formula and any(isinstance(x, Name) and x.name == name for x in walk(value)):
        raise ModelError(f"it uses itself. For the value that it replaces, write super().{name}.")
    return value
