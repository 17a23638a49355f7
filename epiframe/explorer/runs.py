"""Makes the explorer's runs, and keeps what they warn of and why they fail."""

import contextlib
import functools
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import attrs

from epiframe.errors import ModelError, SimulationError
from epiframe.explorer.exploration import Exploration, Settings
from epiframe.explorer.solver_menu import ACCURATE
from epiframe.model import Model
from epiframe.simulation.deadline import time_limit
from epiframe.simulation.result import Result
from epiframe.simulation.simulator import simulate


@attrs.define
class Report:
    """What went wrong in some work, and what it warned of."""

    error: Exception | None = None
    warnings: list[str] = attrs.field(factory=list)

    @property
    def failure(self) -> str:
        """The message of the error, if there was one."""
        if self.error is None or isinstance(self.error, (ModelError, SimulationError)):
            return str(self.error or "")
        return f"{type(self.error).__name__}: {self.error}"


class _Listener(threading.local):
    """Stands for a filter's pattern, as in `quiet`: it matches on the thread that listens."""

    match: Callable[[str], object] = frozenset[str]().__contains__


@contextlib.contextmanager
def reporting() -> Iterator[Report]:
    """Turn this thread's warnings, and any error, into a report for the page."""
    report, listener, heard = Report(), _Listener(), defaultdict[str, object](object)
    listener.match = heard.__getitem__
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", listener, UserWarning, None, 0))
    try:
        yield report
    except Exception as error:  # noqa: BLE001 (a user's function can raise anything)
        report.error = error
    finally:
        del listener.match
        with contextlib.suppress(ValueError):
            filters.remove(entry)
        report.warnings = list(heard)


@attrs.frozen(eq=False, slots=False)
class Run:
    """The run of some settings. It has a result unless it failed."""

    settings: Settings
    report: Report
    model: Model | None
    result: Result | None

    @functools.cached_property
    def outcomes(self) -> dict[str, float]:
        """Its outcomes by name."""
        return {} if self.result is None else {str(k): x for k, x in self.result.outcomes.items()}


def run(
    exploration: Exploration, settings: Settings, seconds: float, *, accurately: bool = False
) -> Run:
    """Simulate for at most some seconds."""
    model = result = None
    with reporting() as report, time_limit(seconds):
        call = exploration.call_for(settings)
        model = functools.reduce(lambda m, x: m.replace(**x), call.replacements, exploration.model)
        result = simulate(
            model,
            exploration.until,
            call.interventions,
            solver=ACCURATE if accurately else call.solver.solver,
            outcomes=exploration.outcomes,
            seed=call.seed,
            **exploration.options,
        )
    return Run(settings, report, model, result)
