"""Forms: how one kind of value is written as JSON data, and read back with its type checked."""

import collections
import contextlib
import functools
import inspect
import json
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, NoReturn

import attrs

from epiframe.errors import ModelError, listing, unknown
from epiframe.modeling.strata import Strata
from epiframe.storage.model_files.text import MAX_ENTRIES, Repeating

CHARACTERS, LOOKUPS = "characters of names and expressions", "values by label times groups"

_LIMITS = {
    "entries": MAX_ENTRIES,
    CHARACTERS: 500_000,
    LOOKUPS: 100_000_000,
}
_KNOWN_ELSEWHERE = ("name", "_identity")  # a part's name is its key, and its identity is not kept


@attrs.define
class Place:
    """Where something is in a file, and what is known of the file so far."""

    keys: tuple[str | int, ...] = ()
    strata: Strata = attrs.field(factory=Strata)
    used: collections.Counter[str] = attrs.field(factory=collections.Counter)

    def __truediv__(self, key: str | int) -> "Place":
        return Place((*self.keys, key), self.strata, self.used)

    def refuse(self, reason: object) -> NoReturn:
        """Raise a ModelError that says where."""
        steps = [f".{x}" if str(x).isidentifier() else f"[{shown(x)}]" for x in self.keys]
        where = "".join(steps).removeprefix(".")
        raise ModelError(f"{where}: {reason}" if where else str(reason)) from None

    def expect(self, is_right: object, wanted: str, data: Any) -> None:
        """Refuse data that is not what was wanted."""
        if not is_right:
            self.refuse(f"expected {wanted}, not {shown(data)}.")

    def count(self, amount: int, unit: str = "entries") -> None:
        """Add to the file's size, before the work that it stands for is done."""
        self.used[unit] += amount
        if self.used[unit] > _LIMITS[unit]:
            self.refuse(f"the model is too large: the limit is {_LIMITS[unit]:,} {unit}.")

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Say where a constructor, ours or another library's, refused what it was given."""
        try:
            yield
        except (ValueError, TypeError, ArithmeticError) as error:
            self.refuse(error)


def shown(data: Any) -> str:
    """Quote some of a file in a message."""
    if isinstance(data, (dict, list)):
        return "an object" if isinstance(data, dict) else "a list"
    text = json.dumps(data, ensure_ascii=False).encode(errors="backslashreplace").decode()
    return text if len(text) <= 60 else f"{text[:57]}..."


@attrs.frozen
class Form:
    """A way to write some values, and to read them."""

    write: Callable[[Any, Place], Any]
    read: Callable[[Any, Place], Any]


def _text(data: Any, place: Place) -> str:
    if not isinstance(data, str):
        is_json = data is None or isinstance(data, (int, float, list, dict))
        place.refuse(f"expected text, not {shown(data) if is_json else repr(data)}.")
    with place.blamed():
        return str.encode(data).decode()  # which refuses half a character, and drops a subclass


def _read_flag(data: Any, place: Place) -> bool:
    place.expect(isinstance(data, bool), "true or false", data)
    return bool(data)


def _read_whole(data: Any, place: Place) -> int:
    is_whole = type(data) is int or (type(data) is float and data.is_integer())
    place.expect(is_whole, "a whole number", data)
    return int(data)


def _write_number(value: float, _: Place) -> float:
    """Write the fewest digits that give back the same bits."""
    text = repr(float(value))
    return int(value) if text.endswith(".0") and text != "-0.0" else float(value)


def _read_number(data: Any, place: Place) -> float:
    place.expect(type(data) in (int, float), "a number", data)
    with place.blamed():
        number = float(data)
    place.expect(math.isfinite(number), "a finite number", data)
    return number


TEXT = Form(_text, _text)
FLAG = Form(lambda value, _: bool(value), _read_flag)
WHOLE = Form(lambda value, _: int(value), _read_whole)
NUMBER = Form(_write_number, _read_number)


def optional(form: Form) -> Form:
    """Let null stand for None."""
    return Form(
        lambda value, place: None if value is None else form.write(value, place),
        lambda data, place: None if data is None else form.read(data, place),
    )


def one_of(*words: str) -> Form:
    """Take only some words."""

    def read(data: Any, place: Place) -> str:
        place.expect(data in words, f"one of {listing(words)}", data)
        return str(data)

    return Form(_text, read)


def list_of(form: Form) -> Form:
    """Hold several values as a list."""

    def write(values: Iterable[Any], place: Place) -> list[Any]:
        return [form.write(value, place / k) for k, value in enumerate(values)]

    def read(data: Any, place: Place) -> list[Any]:
        place.expect(isinstance(data, list), "a list", data)
        place.count(len(data))
        return [form.read(item, place / k) for k, item in enumerate(data)]

    return Form(write, read)


def pairs_of(keys: Form, values: Form) -> Form:
    """Hold pairs in order: as an object if every key is written as text, or else as a list."""

    def write(pairs: Iterable[tuple[Any, Any]], place: Place) -> Any:
        written = []
        for k, (key, value) in enumerate(pairs):
            data = keys.write(key, place / k)
            written.append([data, values.write(value, place / (data if type(data) is str else k))])
        names = {key for key, _ in written if isinstance(key, str)}
        return dict(written) if len(names) == len(written) else written

    def read(data: Any, place: Place) -> list[tuple[Any, Any]]:
        if isinstance(data, dict):
            found = entries(data, place).items()
            return [(keys.read(k, place / k), values.read(x, place / k)) for k, x in found]
        place.expect(isinstance(data, list), "an object, or a list of pairs", data)
        place.count(len(data))
        pairs: dict[Any, Any] = {}
        for k, pair in enumerate(data):
            here = place / k
            here.expect(isinstance(pair, list) and len(pair) == 2, "a pair", pair)
            if (key := keys.read(pair[0], here / 0)) in pairs:
                here.refuse(f"the key {key!r} is repeated.")
            pairs[key] = values.read(pair[1], here / 1)
        return list(pairs.items())

    return Form(write, read)


def entries(
    data: Any, place: Place, known: Collection[str] | None = None, needed: Iterable[str] = ()
) -> dict[str, Any]:
    """Check an object's keys."""
    place.expect(isinstance(data, dict), "an object", data)
    place.count(len(data))
    if isinstance(data, Repeating):
        place.refuse(f"the key {shown(data.repeated)} is repeated.")
    for key in [key for key in data if known is not None and key not in known]:
        place.refuse(unknown("key", key[:60], known or (), owner="This place"))
    for key in [key for key in needed if key not in data]:
        place.refuse(f"the key {shown(key)} is missing.")
    return dict(data)


@attrs.frozen
class Record:
    """An object whose keys are the arguments of a constructor, which then checks them.

    `take` gives the arguments that would make a value. Without it, they are its attributes.
    """

    kind: str
    make: Callable[..., Any]
    forms: Mapping[str, Form]
    take: Callable[[Any], Iterable[Any]] | None = None

    @functools.cached_property
    def _parameters(self) -> dict[str, inspect.Parameter]:
        found = dict(inspect.signature(self.make).parameters)
        needed = inspect.Parameter("keyword", inspect.Parameter.KEYWORD_ONLY)
        return {key: found.get(key, needed) for key in self.forms}

    def write(self, value: Any, place: Place) -> dict[str, Any]:
        """Write the arguments that differ from their defaults."""
        written: dict[str, Any] = {"kind": self.kind}
        with place.blamed():
            given = list(self.take(value) if self.take else self._attributes(value))
        for (key, form), argument in zip(self.forms.items(), given, strict=True):
            data, default = form.write(argument, place / key), self._parameters[key].default
            if default is inspect.Parameter.empty or not _is_written(form, default, data, place):
                written[key] = data
        return written

    def _attributes(self, value: Any) -> list[Any]:
        cls = self.make
        for field in attrs.fields(cls) if isinstance(cls, type) and attrs.has(cls) else ():
            if field.name not in (*self.forms, *_KNOWN_ELSEWHERE):
                held = getattr(value, field.name)
                if type(held) is not type(field.default) or repr(held) != repr(field.default):
                    raise ModelError(f"a model file has no place for its {field.name}.")
        return [getattr(value, key) for key in self.forms]

    def read(self, data: Any, place: Place) -> Any:
        """Call the constructor."""
        listed = [k for k, x in self._parameters.items() if x.kind is x.VAR_POSITIONAL]
        needed = [
            k for k, x in self._parameters.items() if x.default is x.empty and k not in listed
        ]
        given = entries(data, place, ["kind", *self.forms], needed)
        arguments = {k: self.forms[k].read(x, place / k) for k, x in given.items() if k != "kind"}
        several = [item for key in listed for item in arguments.pop(key, ())]
        with place.blamed():
            return self.make(*several, **arguments)


def _is_written(form: Form, value: Any, data: Any, place: Place) -> bool:
    written = form.write(value, place)
    return type(written) is type(data) and repr(written) == repr(data)


class Kinds:
    """The records that can stand in some place. Each object says which it is by its "kind"."""

    def __init__(self, by_class: Mapping[type, Record], *others: Record) -> None:
        self.by_class = by_class
        self.by_name = {record.kind: record for record in (*by_class.values(), *others)}

    def record_for(self, value: object) -> Record | None:
        """Find a value's record. A user's subclass is saved as the class that it extends."""
        for cls in type(value).__mro__:
            if cls in self.by_class or cls.__module__.partition(".")[0] == "epiframe":
                return self.by_class.get(cls)
        return None

    def write(self, value: object, place: Place) -> dict[str, Any]:
        """Write a value as its record, or say why it has none."""
        if record := self.record_for(value):
            return record.write(value, place)
        function = getattr(value, "function", value)
        if not callable(function):
            place.refuse(f"a model file cannot hold {value!r}, which is a {type(value).__name__}.")
        while isinstance(function, functools.partial):
            function = function.func
        name = getattr(function, "__qualname__", type(function).__name__).rpartition("<locals>.")[2]
        place.refuse(
            f"the Python function {name} cannot be saved, since opening a model file runs no code. "
            "Write it as text, as an @ef.expression method, or as actions such as ef.Set."
        )

    def read(self, data: Any, place: Place) -> Any:
        """Read an object as the kind that it names."""
        kind = TEXT.read(entries(data, place, needed=["kind"])["kind"], place / "kind")
        if kind not in self.by_name:
            place.refuse(unknown("kind", kind[:60], self.by_name, owner="This place"))
        return self.by_name[kind].read(data, place)

    @property
    def form(self) -> Form:
        """These records as a form."""
        return Form(self.write, self.read)
