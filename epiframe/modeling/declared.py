"""What every declared object shares: it is immutable, and its meaning has a fingerprint."""

import functools
import hashlib
from collections.abc import Mapping
from typing import Self, TypeVar

import attr
import attrs
import numpy as np
import pandas as pd

from epiframe.pickling import stored

_LONGEST_PLAIN_FINGERPRINT = 200
# Marks a field that stores made before it do not know. It counts there only if it is true.
ADDED_LATER = {"added_later": True}
_CLOCKS = (pd.DatetimeIndex, pd.PeriodIndex)


@stored("declared")
@attr.s(auto_attribs=True, eq=False, repr=False)
class Declared:
    """Base of the attrs classes that users declare.

    Only the declared fields are frozen, so a user's subclass may keep attributes of its own.
    """

    def __setattr__(self, name: str, value: object) -> None:
        if name in self.__dict__ and name in attrs.fields_dict(type(self)):
            raise attrs.exceptions.FrozenInstanceError
        self.__dict__[name] = value

    def __delattr__(self, name: str) -> None:
        raise attrs.exceptions.FrozenInstanceError

    def __getstate__(self) -> dict[str, object]:
        # What was worked out from the fields is left behind: a copy may get other fields, and a
        # fingerprint holds the addresses of functions, which mean nothing to another process.
        return {
            name: value
            for name, value in self.__dict__.items()
            if name != "_fingerprint"
            and not isinstance(getattr(type(self), name, None), functools.cached_property)
        }

    def __deepcopy__(self, memo: object) -> Self:
        return self


_Kind = TypeVar("_Kind", bound=Declared)


def changed(original: _Kind, **fields: object) -> _Kind:
    """Copy a declared object with other fields. A subclass's own `__init__` is not called."""
    duplicate = object.__new__(type(original))
    duplicate.__dict__.update(original.__getstate__(), **fields)
    return duplicate


def fingerprint(value: object) -> str:
    """Return text that is equal for two values only if they mean the same.

    Functions count by identity, so whoever keeps a fingerprint must keep the value too.
    """
    if isinstance(value, Declared):
        known: str | None = value.__dict__.get("_fingerprint")
        if known is None:
            known = value.__dict__["_fingerprint"] = _shorten(_spell_out(value))
        return known
    if value is None or isinstance(value, (str, float, int)):
        return repr(value)
    if isinstance(value, (tuple, list)):
        return f"[{','.join(map(fingerprint, value))}]"
    if isinstance(value, Mapping):
        return fingerprint(list(value.items()))
    if isinstance(value, np.ndarray):
        content = repr(value.tolist()).encode() if value.dtype == object else value.tobytes()
        return f"{value.dtype}{value.shape}{_digest(content)}"
    if isinstance(value, pd.Series):
        times = (
            value.index.astype("int64").to_numpy()
            if isinstance(value.index, _CLOCKS)
            else value.index.to_numpy()
        )
        return fingerprint([str(value.index.dtype), times, value.to_numpy()])
    return f"<{id(value)}>" if callable(value) else f"{type(value).__name__}:{value!r}"


def _spell_out(value: Declared) -> str:
    fields = [f.name for f in attrs.fields(type(value)) if f.metadata.get("fingerprint", True)]
    if value.__dict__.get("name") is not None and "_identity" in fields:
        fields.remove("_identity")  # a named part is found by its name alone
    described = [fingerprint(value.__dict__[name]) for name in fields]
    return f"{type(value).__qualname__}({','.join(described)})"


def _shorten(text: str) -> str:
    if len(text) <= _LONGEST_PLAIN_FINGERPRINT:
        return text
    return _digest(text.encode(errors="backslashreplace"))


def _digest(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=16).hexdigest()
