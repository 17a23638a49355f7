"""Calls a user's Python function, which reads the model through a snapshot."""

import math
from typing import Any, NoReturn

from epiframe.dates import Calendar
from epiframe.engine.evaluation import Evaluator
from epiframe.errors import ModelError, unknown
from epiframe.lowering.dynamics import calendar_days
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.dynamics.scope import Call
from epiframe.lowering.functions.traced_numbers import traced
from epiframe.modeling.definition import unselected
from epiframe.modeling.expressions.built_in import CONSTANTS, OF_CALENDAR
from epiframe.modeling.expressions.trees import Expression, Name, as_expression, is_number

_LEAST_GAP = 1e-300
_RT_IN_FUNCTION = (
    "A Python function cannot read rt, which is worked out only if an expression uses it. Write "
    "it as text, as in when='rt > 1', or name it in the model, as in rt_now='rt', and read "
    "s.rt_now. No rate or parameter can use it either way."
)


class UnknownNameError(ModelError, AttributeError):
    """A function asked its snapshot for a name that the model does not have."""


class Snapshot:
    """A model's values at one instant, by name: ``s.I``, ``s.beta``, ``s.t``, ``s.N``."""

    __slots__ = ("_reader",)
    _reader: "FunctionCall"

    def __init__(self, reader: "FunctionCall") -> None:
        object.__setattr__(self, "_reader", reader)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._reader.read(name)

    def __getitem__(self, name: str) -> Any:
        if name.isidentifier():
            return self._reader.read(name)
        inner, labels = unselected(self._reader.scope.definition.by_name(as_expression(name)))
        if not isinstance(inner, Name):
            raise ModelError(f"A snapshot is read by name, not by the expression {name!r}.")
        value: Any = self._reader.read(inner.name)
        return value.sel(**dict(labels)) if labels else value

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


class FunctionCall:
    """One call of a function, at one of an evaluator's points."""

    def __init__(self, scope: ModelGraph, call: Call, values: Evaluator, point: int) -> None:
        self.scope, self.call, self.values, self.point = scope, call, values, point
        self.names: list[str] = []  # that it has read
        self.gaps: list[float] = []

    def read(self, name: str) -> float:
        """Read a name for the function."""
        definition = self.scope.definition
        if name not in definition.parts and name not in ("t", "N", *definition.shares):
            if name in CONSTANTS:
                return CONSTANTS[name]
            if name in OF_CALENDAR:  # a run has no slots for it, unless an expression uses it
                calendar = self.scope.calendar or Calendar.starting(None)
                return calendar_days.at_time(name, calendar, float(self.read("t")))
            if name == "rt":
                raise UnknownNameError(_RT_IN_FUNCTION)
            complaint = unknown("name", name, definition.quantities, definition.title)
            raise UnknownNameError(f"{complaint} Time is t, in days.")
        self.names.append(name)
        return self.value_of(name)

    def value_of(self, name: str) -> float:
        """Return a name's value."""
        value = self.values(self.scope.named(name))
        number = value.item(0, self.point % value.shape[1])
        return traced(number, self.gaps) if self.call.is_condition else number

    def answer(self) -> float:
        """Call the function."""
        try:
            answer = self.call.function(Snapshot(self))
        except ZeroDivisionError as error:
            return self.share_of_nobody(error)
        return self.checked(answer)

    def share_of_nobody(self, error: ZeroDivisionError) -> float:
        """Give 0 for a division by zero where there are no people, as an expression does."""
        if self.read("N") != 0:
            raise error
        return 0.0

    def checked(self, answer: object) -> float:
        """Refuse an answer that is not a number."""
        if not is_number(answer):
            wanted = "True or False" if self.call.is_condition else "a number"
            advice = " Name that in the model, and read it as s.name."
            raise ModelError(
                f"{name_of(self.call)} must return {wanted}, not {answer!r}."
                + advice * isinstance(answer, Expression)
            )
        return answer

    def result(self, answer: float) -> float:
        """Turn a function's answer into what the engine wants of it."""
        if self.call.is_condition:  # its sign is the answer, its size how near that is to changing
            nearest = min((gap for gap in self.gaps if gap < math.inf), default=1.0)
            return max(nearest, _LEAST_GAP) * (1 if answer else -1)
        return float(answer)


def name_of(call: Call) -> str:
    """Name a function in a message."""
    return f"the function {getattr(call.function, '__qualname__', call.function)}"
