"""Lets the engine call a user's Python functions, and keeps Ctrl-C safe while it does."""

import contextlib
import ctypes
import math
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from epiframe.engine.evaluation import Evaluator, Floats
from epiframe.engine.records import Family, Run, Status
from epiframe.lowering.checks import ambiguities
from epiframe.lowering.functions.direct import direct_caller
from epiframe.lowering.functions.evaluating import Caller, evaluator
from epiframe.lowering.program import Program

_MOST_PATHS = 32  # for each use of a function
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 6)


class Callback:
    """The function that generated code calls. It keeps what a user's function raised."""

    def __init__(self, program: Program, run: Run) -> None:
        self.program, self.run = program, run
        self.error: BaseException | None = None
        self.ambiguities: list[str] = []
        self._paths: set[tuple[int, tuple[str, ...]]] = set()
        self._prepared: dict[tuple[int, ...], Callable[[], None]] = {}
        self._pointer = _SIGNATURE(self._call)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value or 0

    def _call(self, *arguments: int) -> None:
        """Take a function, how many points, and where the time, state, slots and answers are."""
        if self.error is None:
            try:
                (self._prepared.get(arguments) or self._prepare(*arguments))()
                return
            except BaseException as error:  # noqa: BLE001 (it cannot pass through compiled code)
                self.error, self.run.status = error, Status.FUNCTION_RAISED
        self._answers(arguments[0], arguments[1], arguments[-1])[:] = np.nan

    def _answers(self, index: int, width: int, address: int) -> Floats:
        is_by_group = self.program.scope.calls[index].view.is_by_group
        groups = self.program.layout.groups if is_by_group else 1
        return np.frombuffer(_floats(address, groups * width)).reshape(groups, width)

    def _prepare(self, *arguments: int) -> Callable[[], None]:
        """Look up once what is the same each time that one routine calls one function."""
        index, width, time, state, slots, out = arguments
        program, run, call = self.program, self.run, self.program.scope.calls[index]
        times, states = _floats(time, width), _floats(state, program.tracked * width)
        held, floors = _floats(slots, run.plan.slot_count), np.full(program.tracked, -np.inf)
        if program.scenario.scheme.family in (Family.ADAPTIVE, Family.FOREIGN):
            floors[:] = run.plan.floors[: program.tracked]  # type: ignore[index] # a trial step may overshoot

        def in_general() -> None:
            now, fixed = np.array(times), np.array(held)[:, None]
            levels = np.maximum(np.frombuffer(states).reshape(-1, width), floors[:, None])
            values = evaluator(program.scope, now, levels, fixed)
            self._answers(index, width, out)[:] = found = values.call(index, values)
            run.doubts_functions |= not (found.min() >= 0 and found.max() < math.inf)
            if program.scope.trials:
                self._examine(values)

        answer_at, answers = direct_caller(program.scope, call, floors), _floats(out, width)

        def directly() -> None:
            levels, fixed = bytes(states), bytes(held)
            for place in range(width):
                answers[place] = found = answer_at((times[place], levels, fixed, width, place))
                if not 0.0 <= found < math.inf:
                    run.doubts_functions = True

        is_plain = not (program.scope.is_stratified or call.is_condition)
        return self._prepared.setdefault(arguments, directly if is_plain else in_general)

    def _examine(self, values: Evaluator) -> None:
        """Look for ambiguities again whenever a function has taken a path that is new."""
        paths = values.call.paths if isinstance(values.call, Caller) else set()
        has_room = len(self._paths) < _MOST_PATHS * len(self.program.scope.calls)
        if has_room and not paths <= self._paths:
            self._paths |= paths
            self.ambiguities += ambiguities.of_functions(self.program.scope, values)

    def forgive(self) -> None:
        """Forget what a function raised, unless it was Ctrl-C or the like."""
        if not isinstance(self.error, Exception):
            self.raise_any_error()
        self.error = None

    def raise_any_error(self) -> None:
        """Raise what a function raised, with its own traceback."""
        error, self.error = self.error, None
        if error is not None:
            raise error


def _floats(address: int, count: int) -> Any:
    return (ctypes.c_double * count).from_address(address)


@contextlib.contextmanager
def interrupts_deferred(run: Run) -> Iterator[None]:
    """Hold a first Ctrl-C back until the engine has finished its step, and make that soon.

    It is needed whenever Python runs inside a step. A second Ctrl-C is not held back.
    """
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    pressed: list[int] = []

    def note(number: int, frame: object) -> None:
        pressed.append(number)
        run.budget = 0
        if len(pressed) > 1:
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if pressed:
        previous(signal.SIGINT, None)
