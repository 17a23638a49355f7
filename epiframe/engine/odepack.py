"""SciPy's LSODA, made safe on threads and in long processes.

Its steps are SciPy's own. Three faults around them can be mended only through private attributes:

- Before SciPy 1.17 it keeps its state in Fortran globals, so a process has room for one at a time.
- SciPy 1.17 never lets go of the work arrays, which grow with the square of the state.
- It warns of each failure that it also returns, which only the process's filters could silence.
"""

import contextlib
import os
import threading
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.integrate import LSODA

from epiframe.engine.evaluation import Floats
from epiframe.errors import SimulationError

_HAS_GLOBAL_STATE = np.lib.NumpyVersion(scipy.__version__) < "1.17.0"
_WORK_ARRAYS = {"rwork": 4, "iwork": 5}  # and their places among the arguments

_turn = threading.RLock()
_this_thread = threading.local()
_spare_arrays: dict[tuple[Any, int], list[NDArray[Any]]] = {}


def exclusively() -> contextlib.AbstractContextManager[object]:
    """Keep other threads out of LSODA, if this SciPy needs it. Step only inside this."""
    return _turn if _HAS_GLOBAL_STATE else contextlib.nullcontext()


def _forget_other_threads() -> None:
    global _turn  # noqa: PLW0603 (a forked process would wait for a thread that it does not have)
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


class _FailedError(Exception):
    """Leaves SciPy before it warns."""


class Integration:
    """One problem, from time 0 to `end`. While it is kept, `solver` holds its last step."""

    def __init__(
        self, slope: Callable[[float, Floats], Floats], start: Floats, end: float, **options: object
    ) -> None:
        self.solver = LSODA(slope, 0.0, start, end, **options)
        self._integrator: Any = None
        with contextlib.suppress(AttributeError):  # a SciPy with other insides is left as it is
            self._mend()

    def _mend(self) -> None:
        self._integrator = integrator = self.solver._lsoda_solver._integrator
        runner = integrator.runner

        def run(*arguments: Any) -> object:
            *_, status = returned = runner(*arguments)
            if status < 0:
                raise _FailedError
            return returned

        integrator.runner = run
        for name, place in _WORK_ARRAYS.items():
            integrator.call_args[place] = array = self._borrow(getattr(integrator, name))
            setattr(integrator, name, array)

    @property
    def is_displaced(self) -> bool:
        """Whether another integration has taken over the global state since the last step."""
        handle = getattr(self._integrator, "handle", None)
        return handle is not None and handle != self._integrator.active_global_handle

    def step(self) -> bool:
        """Take a step, and tell whether that could be done."""
        if getattr(_this_thread, "is_stepping", False):  # it would wreck the outer step
            raise SimulationError(
                "LSODA cannot be used inside a function that LSODA is calling. "
                "Give one of the two runs another solver."
            )
        _this_thread.is_stepping = True
        try:
            self.solver.step()
        except _FailedError:
            return False
        finally:
            _this_thread.is_stepping = False
        return bool(self.solver.status != "failed")

    def _borrow(self, values: NDArray[Any]) -> NDArray[Any]:
        """Move values into an array that SciPy has held before, as it would keep a new one too."""
        size = 1 << len(values).bit_length()  # so that a few arrays serve models of every size
        spares = _spare_arrays.setdefault((values.dtype, size), [])
        try:
            array = spares.pop()
        except IndexError:
            array = np.zeros(size, values.dtype)
        array[: len(values)] = values
        weakref.finalize(self, spares.append, array)
        return array
