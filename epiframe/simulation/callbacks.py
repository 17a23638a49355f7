"""Lets the engine call a user's Python functions, and keeps Ctrl-C safe while it does."""

import contextlib
import ctypes
import signal
import threading
from collections.abc import Iterator

import numpy as np

from epiframe.engine.evaluation import Evaluator, Floats
from epiframe.engine.records import Family, Run, Status
from epiframe.lowering.checks import ambiguities
from epiframe.lowering.functions.evaluating import Caller, evaluator
from epiframe.lowering.program import Program

_MOST_PATHS = 32
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 6)


class Callback:
    """The function that generated code calls. It keeps what a user's function raised."""

    def __init__(self, program: Program, run: Run) -> None:
        self.program, self.run = program, run
        self.error: BaseException | None = None
        self.ambiguities: list[str] = []
        self._paths: set[tuple[str, ...]] = set()
        self._pointer = _SIGNATURE(self._call)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value or 0

    def _call(self, index: int, width: int, time: int, state: int, slots: int, out: int) -> None:  # noqa: PLR0913
        program = self.program
        groups = program.layout.groups if program.scope.calls[index].view.is_by_group else 1
        answer = np.full((groups, width), np.nan)
        if self.error is None:
            try:
                states = _copy(state, program.tracked, width)
                if program.scenario.scheme.family in (Family.ADAPTIVE, Family.FOREIGN):
                    floors = np.array(self.run.plan.floors[: program.tracked])  # type: ignore[index]
                    states = np.maximum(states, floors[:, None])  # a trial step may overshoot
                held = _copy(slots, self.run.plan.slot_count, 1)
                values = evaluator(program.scope, _copy(time, 1, width)[0], states, held)
                answer = values.call(index, values)
                if program.scope.trials:
                    self._examine(values)
            except BaseException as error:  # noqa: BLE001 (it cannot pass through compiled code)
                self.error, self.run.status = error, Status.FUNCTION_RAISED
        ctypes.memmove(out, answer.tobytes(), answer.nbytes)

    def _examine(self, values: Evaluator) -> None:
        """Look for ambiguities again whenever a function has taken a path that is new."""
        paths = values.call.paths if isinstance(values.call, Caller) else set()
        if not paths <= self._paths and len(self._paths) < _MOST_PATHS:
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


def _copy(address: int, rows: int, columns: int) -> Floats:
    return np.ndarray((rows, columns), np.float64, ctypes.string_at(address, 8 * rows * columns))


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
