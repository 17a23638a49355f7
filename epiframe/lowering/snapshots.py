"""Evaluating a lowered model outside the engine, and calling its Python functions."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import numpy as np

from epiframe.engine.evaluation import Evaluator, Floats
from epiframe.engine.graph import Node
from epiframe.errors import ModelError, unknown
from epiframe.lowering.dynamics import Dynamics
from epiframe.lowering.grouped_numbers import GroupedNumber, Groups, grouped
from epiframe.lowering.products import is_of_parameters, is_people
from epiframe.lowering.scope import EACH, Call
from epiframe.lowering.tracing import traced
from epiframe.modeling.definition import unselected
from epiframe.modeling.expressions import Expression, Name, as_expression, is_number

_LEAST_GAP = 1e-300


class UnknownNameError(ModelError, AttributeError):
    """A function asked its snapshot for a name that the model does not have."""


class Snapshot:
    """A model's values at one instant, by name: ``s.I``, ``s.beta``, ``s.t``, ``s.N``."""

    __slots__ = ("_reader",)
    _reader: "_Reader"

    def __init__(self, reader: "_Reader") -> None:
        object.__setattr__(self, "_reader", reader)

    def __getattr__(self, name: str) -> float:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._reader.read(name)

    def __getitem__(self, name: str) -> float:
        if name.isidentifier():
            return self._reader.read(name)
        inner, labels = unselected(as_expression(name))
        if not isinstance(inner, Name):
            raise ModelError(f"A snapshot is read by name, not by the expression {name!r}.")
        value: Any = self._reader.read(inner.name)
        return float(value.sel(**dict(labels)) if labels else value)

    def _refuse_arithmetic(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(
            "A function in a model is given a snapshot, not the time. Read its values by name, "
            "as in lambda s: f(s.t)."
        )

    __float__ = __array__ = __neg__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse_arithmetic
    __add__ = __sub__ = __mul__ = __truediv__ = __mod__ = __pow__ = _refuse_arithmetic
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = _refuse_arithmetic

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A snapshot is read-only. To change the run, use an intervention.")

    def __dir__(self) -> list[str]:
        return ["t", *self._reader.scope.definition.quantities]

    def __repr__(self) -> str:
        names = ["t", *self._reader.scope.definition.compartments]
        return f"Snapshot({', '.join(f'{name}={self[name]:g}' for name in names)})"


class _Reader:
    """Reads names for one call of a function: at one point, and for one group."""

    def __init__(self, scope: Dynamics, call: Call, values: Evaluator, place: tuple[int, int]):
        self.scope, self.call, self.values, self.place = scope, call, values, place
        self.has_read_people = False
        self.gaps: list[float] = []

    def read(self, name: str) -> float:
        definition = self.scope.definition
        if name not in definition.parts and name not in ("t", "N"):
            complaint = unknown("name", name, definition.quantities, definition.title)
            raise UnknownNameError(f"{complaint} Time is t, in days.")
        node = self.scope.named(name, self.call.view)
        if self.call.is_headcount:
            self.has_read_people |= self.scope.degree_of(node) > 0
        value, (group, point) = self.values(node), self.place
        number = value.item(group % value.shape[0], point % value.shape[1])
        if self.scope.is_stratified and (groups := self._groups(name)):
            return grouped(number, groups, self.gaps)
        return traced(number, self.gaps) if self.call.is_condition else number

    def _groups(self, name: str) -> Groups | None:
        scope, view = self.scope, self.call.view
        counts_people = is_people(Name(name), scope.definition)
        if not (counts_people or is_of_parameters(Name(name), scope.definition)):
            return None
        values = self.values(node := scope.named(name, EACH))
        return Groups(
            scope.strata,
            np.broadcast_to(values[:, self.place[1] % values.shape[1]], scope.strata.count),
            counts_people,
            node.is_grouped and not counts_people,
            None if view.is_each else scope.mask_of(view),
        )


class _Caller:
    """Calls a model's functions for an evaluator."""

    def __init__(self, scope: Dynamics) -> None:
        self.scope = scope
        self.under_way: set[int] = set()

    def __call__(self, index: int, values: Evaluator) -> Floats:
        call = self.scope.calls[index]
        if index in self.under_way:
            raise ModelError(
                f"The definition of {_name(call)} is circular: it reads its own value."
            )
        self.under_way.add(index)
        try:
            groups, points = range(values.groups if call.view.is_each else 1), range(values.points)
            return np.array([[self._once(call, values, (g, p)) for p in points] for g in groups])
        finally:
            self.under_way.discard(index)

    def _once(self, call: Call, values: Evaluator, place: tuple[int, int]) -> float:
        reader = _Reader(self.scope, call, values, place)
        try:
            answer: Any = call.function(Snapshot(reader))
        except ZeroDivisionError:
            if reader.read("N") != 0:
                raise
            return 0.0  # a share of nobody, as in an expression
        _check_answer(call, answer)
        if call.is_headcount and not reader.has_read_people:
            return float(answer * self.scope.strata.shares[place[0]])
        if call.is_condition:  # its sign is the answer, and its size how near that is to changing
            nearest = min((gap for gap in reader.gaps if gap < math.inf), default=1.0)
            return max(nearest, _LEAST_GAP) * (1 if answer else -1)
        return float(answer)


def _check_answer(call: Call, answer: object) -> None:
    if not is_number(answer):
        wanted = "True or False" if call.is_condition else "a number"
        advice = (
            " Name that in the model, and read it as s.name."
            if isinstance(answer, Expression)
            else ""
        )
        raise ModelError(f"{_name(call)} must return {wanted}, not {answer!r}.{advice}")
    if call.is_one_count and isinstance(answer, GroupedNumber) and answer.groups.has_own_parameter:
        raise ModelError(
            f"{_name(call)} gives one count for all groups, but uses a parameter that differs "
            "between them. Write it as an expression, or give a fraction."
        )


def _name(call: Call) -> str:
    return f"the function {getattr(call.function, '__qualname__', call.function)}"


def evaluator(
    scope: Dynamics,
    time: Floats | None = None,
    state: Floats | None = None,
    slots: Floats | None = None,
    overrides: Mapping[int, Floats] | None = None,
) -> Evaluator:
    """Evaluate nodes lowered so far. By default, on day 0 with nobody in any cell."""
    layout = scope.layout
    return Evaluator(
        layout.groups,
        np.zeros(1) if time is None else time,
        np.zeros((layout.cells + layout.channels, 1)) if state is None else state,
        np.array(scope.slots.values)[:, None] if slots is None else slots,
        scope.matrices,
        _Caller(scope),
        {} if overrides is None else overrides,
    )


def stacked(blocks: list[Node], values: Evaluator) -> Floats:
    """Evaluate blocks of cells or channels into one array, with a column for each point."""
    shape = (values.groups, values.points)
    rows: Iterator[Floats] = (np.broadcast_to(values(block), shape) for block in blocks)
    return np.concatenate([np.empty((0, values.points)), *rows])
