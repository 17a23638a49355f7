"""Describes an experiment so that another process, or a later release, can tell if it is the same.

The description uses only public names and the meaning of things. Changing it would orphan every
stored experiment, so it needs a new format number and a migration.
"""

import functools
import inspect
import json
import pickle
import types
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from epiframe.batches.batch import Batch
from epiframe.engine.records import Family, Stepping
from epiframe.modeling import parts
from epiframe.modeling.declared import ADDED_LATER, Declared, fingerprint
from epiframe.modeling.definition import Definition, map_expressions
from epiframe.modeling.expressions import trees
from epiframe.storage.checksums import of_bytes

_DEEPEST_FUNCTION = 6
_NAMESPACES = (types.ModuleType, type)
_NO_BEARING = ("label", "doc")


def digest(value: object) -> str:
    """Hash a description."""
    return of_bytes(json.dumps(_plain(value)).encode())


def facets(batch: Batch) -> dict[str, Any]:
    """List what a scenario's runs depend on, apart from the samples and the seed."""
    scenario = batch.scenario
    definition, scheme, calendar = scenario.definition, scenario.scheme, scenario.calendar
    tableau = scheme.tableau if scheme.family == Family.FIXED else None
    return {
        "model": [dict(definition.parts), list(definition.strata.axes)],
        "interventions": {
            policy.name: map_expressions(policy.intervention, definition.by_name)
            for policy in scenario.policies
        },
        "outcomes": {name: _by_name(x, definition) for name, x in scenario.outcomes.items()},
        "solver": [
            *(scheme.family.name, scheme.dt, scheme.rtol, scheme.atol, scheme.negatives.name),
            tableau and [tableau.a, tableau.b],
            *[scheme.stepping.name] * (scheme.stepping != Stepping.EXPLICIT),
        ],
        "start": [str(calendar.wall_start), str(calendar.zone)],
        "varied names": [[parameter.name, parameter.label] for parameter in batch.varied],
        "end": batch.until,
        "record_every": scenario.record_every,
        "keep": batch.keep.name,
    }


def _by_name(outcome: trees.Expression, definition: Definition) -> trees.Expression:
    def named(inner: trees.Expression) -> trees.Expression | None:
        if isinstance(inner, (parts.Part, trees.Compound)):
            return definition.name_for(inner)
        return map_expressions(inner, definition.by_name)

    return trees.substitute(outcome, named)


def _plain(value: Any, depth: int = 0) -> object:
    """Turn a value into what JSON can hold."""
    plain = functools.partial(_plain, depth=depth)
    if value is None or isinstance(value, (str, bool, int, float)):
        return value
    if isinstance(value, trees.Operation):
        return [value.operator, *map(plain, value.operands)]
    if isinstance(value, Declared):
        kind = next(k for k in type(value).__mro__ if k.__module__.partition(".")[0] == "epiframe")
        fields = [
            f
            for f in attrs.fields(kind)
            if f.metadata != ADDED_LATER or _is_given(getattr(value, f.name), f.default)
        ]
        names = [
            field.name for field in fields if field.name[0] != "_" and field.name not in _NO_BEARING
        ]
        return {kind.__name__: {name: plain(getattr(value, name)) for name in names}}
    if isinstance(value, Mapping):
        return [[plain(key), plain(item)] for key, item in value.items()]
    if isinstance(value, (list, tuple, set, frozenset)):
        items = list(map(plain, value))
        return items if isinstance(value, (list, tuple)) else sorted(items, key=repr)
    if isinstance(value, (pd.Series, pd.DataFrame)):
        return [list(map(str, value.index)), plain(value.to_numpy())]
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        return [value.shape, of_bytes(value.astype("<f8").tobytes())]
    return _foreign(value, depth)


def _is_given(value: object, default: object) -> bool:
    return value is not None and value is not False and fingerprint(value) != fingerprint(default)


def _foreign(value: Any, depth: int) -> object:
    """Describe a user's function by its code and the values that it refers to."""
    if isinstance(value, _NAMESPACES) or depth > _DEEPEST_FUNCTION:
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, types.CodeType):
        return [value.co_code.hex(), value.co_names, _plain(value.co_consts, depth)]
    if isinstance(value, types.FunctionType):
        names = list(_names_in(value.__code__))
        referred = {name: value.__globals__[name] for name in names if name in value.__globals__}
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        held = [value.__code__, value.__defaults__, value.__kwdefaults__, enclosed, referred]
        settings = [s for owner in [*enclosed, *referred.values()] for s in _settings(owner, names)]
        return _plain(held + settings, depth + 1)
    if isinstance(value, functools.partial):
        return _plain([value.func, value.args, value.keywords], depth + 1)
    if isinstance(value, types.MethodType):
        return _plain([value.__func__, value.__self__], depth + 1)
    is_period = isinstance(value, pd.offsets.BaseOffset) and depth == 0  # and not inside a function
    if is_period or isinstance(value, (pd.Timestamp, np.generic, np.ufunc)):
        return str(value)
    if hasattr(value, "__dict__"):
        call = getattr(type(value), "__call__", None)  # noqa: B004
        code = call if isinstance(call, types.FunctionType) else None
        return _plain([type(value).__qualname__, code, vars(value)], depth + 1)
    try:
        return of_bytes(pickle.dumps(value, protocol=4))
    except (pickle.PicklingError, TypeError):
        return type(value).__qualname__


def _settings(owner: object, names: list[str], room: int = 3) -> Iterator[tuple[str, object]]:
    """Yield the values that a function may read from a class or a module, as `config.beta`."""
    for name in names if isinstance(owner, _NAMESPACES) and room else ():
        value = inspect.getattr_static(owner, name, None)
        if isinstance(value, _NAMESPACES):
            yield from _settings(value, names, room - 1)
        elif not (value is None or callable(value) or hasattr(value, "__get__")):
            yield name, value


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)
