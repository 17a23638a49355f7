"""Calls a function of a model without groups, reading plain names straight from the run's memory.

This is what `calls.py` does, several times as quickly. Whatever is not plain is left to that.
"""

import operator
import struct
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.engine.graph import Node, in_order
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.dynamics.scope import Call
from epiframe.lowering.functions.calls import FunctionCall, Snapshot
from epiframe.lowering.functions.evaluating import evaluator

# The time, copies of the states and the slots, how many points the states hold, and which this is.
Point: TypeAlias = tuple[float, bytes, bytes, int, int]

_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_PLAIN = {*_ARITHMETIC, "time", "slot", "state", "constant", "signed"}
_MOST_NODES = 60
_float_at = struct.Struct("d").unpack_from


def direct_caller(scope: ModelGraph, call: Call, floors: Floats) -> Callable[[Point], float]:
    """Make a function that calls the user's at a point, where no entry is below its floor."""

    class Direct(Snapshot):
        __slots__ = ("_general", "_point")

        @property
        def _reader(self) -> FunctionCall:  # type: ignore[override]
            if not hasattr(self, "_general"):
                time, states, slots, width, place = self._point
                state = np.maximum(np.frombuffer(states)[place::width], floors)[:, None]
                values = evaluator(scope, np.array([time]), state, np.frombuffer(slots)[:, None])
                object.__setattr__(self, "_general", FunctionCall(scope, call, values, 0))
            return self._general  # type: ignore[no-any-return]

        def __getattr__(self, name: str) -> Any:
            value = super().__getattr__(name)
            if name in self._reader.names and (read := _reader_of(scope.named(name), floors)):
                setattr(Direct, name, property(read))  # from now on
            return value

    function, blank, place_at = call.function, object.__new__, vars(Direct)["_point"].__set__

    def answer_at(point: Point) -> float:
        place_at(snapshot := blank(Direct), point)
        try:
            answer = function(snapshot)
        except ZeroDivisionError as error:
            return snapshot._reader.share_of_nobody(error)
        return answer if isinstance(answer, float) else float(snapshot._reader.checked(answer))

    return answer_at


def _reader_of(root: Node, floors: Floats) -> Callable[[Any], float] | None:
    nodes = in_order([root])
    is_plain = len(nodes) <= _MOST_NODES and all(node.op in _PLAIN for node in nodes)
    return _reader(root, floors) if is_plain else None


def _reader(node: Node, floors: Floats) -> Callable[[Any], float]:
    index, inner = int(node.index), [_reader(operand, floors) for operand in node.operands]
    if node.op == "time":
        return lambda snapshot: snapshot._point[0]
    if node.op == "slot":
        return lambda snapshot: _float_at(snapshot._point[2], 8 * index)[0]
    if node.op == "constant":
        return lambda _: node.index
    if node.op == "state":
        floor = float(floors[index])

        def level(snapshot: Any) -> float:
            _, states, _, width, place = snapshot._point
            value: float = _float_at(states, 8 * (index * width + place))[0]
            return max(value, floor)

        return level
    if node.op == "signed":
        return inner[0]
    combine, left, right = _ARITHMETIC[node.op], *inner
    return lambda snapshot: combine(left(snapshot), right(snapshot))
