"""One person's exploring: their settings, their baseline, and the runs of both."""

import io
import math
import time
from collections.abc import Hashable
from typing import TypeAlias

import attrs

from epiframe.engine.entry import engine
from epiframe.errors import ModelError
from epiframe.explorer.dials import Value
from epiframe.explorer.exploration import Exploration
from epiframe.explorer.runs import Report, Run, reporting, run
from epiframe.simulation.solvers import scheme_of

Group: TypeAlias = tuple[str, Hashable] | None  # an axis and a label, or everyone

LEAST_SECONDS = 5.0  # that a run is given
_SLOWER = 10  # a model that is slow as given gets this many times its first run


@attrs.frozen
class Opening:
    """The runs that every session begins with."""

    current: Run
    baseline: Run
    seconds: float


def opening_of(exploration: Exploration) -> Opening:
    """Run a model as given, and without its interventions. What is wrong as given is raised."""
    engine(for_heavy_work=True)
    began = time.monotonic()
    current = run(exploration, exploration.first, math.inf)
    if isinstance(current.report.error, ModelError):
        raise current.report.error
    seconds = max(LEAST_SECONDS, _SLOWER * (time.monotonic() - began))
    without = attrs.evolve(exploration.first, off=frozenset(exploration.rules))
    return Opening(current, run(exploration, without, seconds) if without.off else current, seconds)


class Session:
    """The state of one tab. Change `settings`, then `update`."""

    def __init__(self, exploration: Exploration, opening: Opening) -> None:
        self.exploration, self._opening = exploration, opening
        self.quantity = next(iter(exploration.quantities))
        self.group: Group = None
        self._r0_values: list[Value] | None = None  # the model's, when R0 was last found
        self.reset()

    def reset(self) -> None:
        """Go back to the values and the baseline that the page opened with."""
        self.settings, self.baseline = self.exploration.first, self._opening.baseline
        self.is_pinned = False
        self._adopt(self._opening.current)

    def update(self) -> None:
        """Run the settings, if they are new."""
        if self.settings != self.current.settings:
            self._adopt(run(self.exploration, self.settings, self._opening.seconds))

    def pin(self) -> None:
        """Make the present run the baseline, unless it failed."""
        self.update()
        if self.current.result is not None:
            self.baseline, self.is_pinned = self.current, True

    def _adopt(self, current: Run) -> None:
        exploration, settings = self.exploration, current.settings
        self.current, self.accurate = current, None
        if current.result is not None and not exploration.call_for(settings).solver.is_accurate:
            self.accurate = run(exploration, settings, self._opening.seconds, accurately=True)
        values = [settings.value_of(dial) for dial in exploration.model_dials]
        if current.model is None:
            self.r0, self.r0_report, self._r0_values = math.nan, Report(), None
        elif values != self._r0_values:
            self.r0, self._r0_values = math.nan, values
            with reporting() as self.r0_report:
                self.r0 = current.model.r0()

    @property
    def accurate_title(self) -> str:
        """What to call the accurate run. A stochastic one differs from it by chance, not error."""
        solver = self.exploration.call_for(self.current.settings).solver.solver
        return "Deterministic" if scheme_of(solver).is_stochastic else "Accurate"

    @property
    def notes(self) -> list[str]:
        """What the runs on the page, and R0, warn of."""
        notes = dict.fromkeys(self.current.report.warnings + self.r0_report.warnings, "")
        for name, other in (("Baseline", self.baseline), (self.accurate_title, self.accurate)):
            if other is not None and other is not self.current:
                for message in filter(None, [other.report.failure, *other.report.warnings]):
                    notes.setdefault(message, f"{name}: ")
        return [prefix + message for message, prefix in notes.items()]

    def csv(self) -> str:
        """Write the present run as `Result.to_csv` does: by group, if one is on show."""
        result, file = self.current.result, io.StringIO()
        if result is None:
            raise ModelError("The run failed, so there is no table to download.")
        (result if self.group is None else result.by(self.group[0])).to_csv(file)
        return file.getvalue()
