"""How epiframe's objects are pickled: as a format number, a kind, and plain fields by name.

A pickle names `epiframe._restore` and public classes, and nothing else of ours, so modules and
internal classes can move. Kinds and field names are the format: changing one needs a new number.
"""

import enum
import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import attrs

from epiframe.errors import ModelError

FORMAT = 2
Fields: TypeAlias = dict[str, Any]
Kind = TypeVar("Kind", bound=type)

_classes: dict[str, type] = {}
_kinds: dict[type, str] = {}
# For fields that come without a format number, by kind. The module that opens format 1 fills it.
upgrades: dict[str, Callable[[Fields], Fields]] = {}


def class_of(kind: str) -> type:
    """Find the class of a kind. Those that are imported on first use are imported now."""
    package = importlib.import_module("epiframe")
    names = iter(package.__all__)
    while kind not in _classes and (name := next(names, None)):
        getattr(package, name)
    return _classes[kind]


def restore(version: int, kind: str | type, *arguments: object) -> object:
    """Make an object from some arguments, or a blank one that the pickle then gives its fields."""
    if version > FORMAT:
        raise ModelError("This was pickled by a later epiframe. Upgrade to open it.")
    cls: Any = class_of(kind) if isinstance(kind, str) else kind
    return cls(*arguments) if arguments else cls.__new__(cls)


restore.__module__, restore.__qualname__ = "epiframe", "_restore"


def stored(kind: str) -> Callable[[Kind], Kind]:
    """Pickle a class as some kind. A subclass without a kind goes by its own name."""

    def register(cls: Any) -> Any:
        _classes[kind], _kinds[cls] = cls, kind
        take: Any = getattr(cls, "__setstate__", None) or _update
        if not hasattr(take, "is_versioned"):

            def set_state(self: object, state: Any) -> None:
                fields = state[1] if isinstance(state, tuple) else upgrades.get(kind, dict)(state)
                take(self, _completed(type(self), fields))

            vars(set_state)["is_versioned"] = True
            cls.__setstate__, cls.__reduce_ex__ = set_state, _reduce
        return cls

    return register


def _reduce(self: Any, _: int) -> tuple[object, ...]:
    cls = type(self)
    made = FORMAT, _kinds.get(cls, cls)
    if hasattr(cls, "__getinitargs__"):  # flatter, for what can be nested deeply
        return restore, (*made, *self.__getinitargs__())
    fields = {
        name: int(value) if isinstance(value, enum.IntEnum) else value
        for name, value in (self.__getstate__() or {}).items()
        if not isinstance(getattr(cls, name, None), functools.cached_property)
    }
    return restore, (*made, str(self)) if isinstance(self, str) else made, (FORMAT, fields)


def _completed(cls: type, fields: Fields) -> Fields:
    """Give a field that was added later its default, and turn numbers back into enumerations."""
    for field in attrs.fields(cls) if attrs.has(cls) else ():
        if field.name not in fields and field.default is not attrs.NOTHING:
            make = getattr(field.default, "factory", None)
            fields[field.name] = make() if make else field.default
        if isinstance(field.type, enum.EnumType):
            fields[field.name] = field.type(fields[field.name])
    return fields


def _update(blank: object, fields: Fields) -> None:
    vars(blank).update(fields)
