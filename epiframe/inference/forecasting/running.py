"""Makes a forecast's runs, from draws of the unknowns."""

import contextlib
import threading
from collections.abc import Callable, Hashable, Sequence

import attrs
import numpy as np
import pandas as pd

from epiframe.batches import executors
from epiframe.batches.batch import Batch, BatchResult, Keep
from epiframe.batches.chunks import ScenarioRuns, floats_per_run
from epiframe.batches.progress import progress_bar
from epiframe.batches.runner import Runner, jobs_for, warn_of_overdraw, warn_once_of
from epiframe.batches.varied import as_count
from epiframe.dates import DATE_TYPES, Calendar, to_positive_days
from epiframe.engine.evaluation import Floats
from epiframe.engine.memory import Records
from epiframe.errors import ModelError, SimulationError, blaming, warn
from epiframe.experiments.runs import Runs
from epiframe.inference.data import Observed
from epiframe.inference.forecasting.forecast import Forecast
from epiframe.inference.forecasting.outlook import Outlook
from epiframe.inference.forecasting.rows import SAME_DAY, continued
from epiframe.inference.forecasting.scenarios import (
    check_scenario,
    default_outcomes,
    moment,
    scenarios_after,
)
from epiframe.inference.predictor import Predictor
from epiframe.limits import check_memory
from epiframe.quiet import quietly
from epiframe.simulation.options import as_outcomes, as_seed
from epiframe.simulation.retracing import PAST_CHANGED

_MOST_NUMBERS = 2**22  # in the rows of the runs that are observed at once
_SOLVER_ERROR = 1e-6


@attrs.frozen(eq=False)
class Fitted:
    """What a forecast goes on from. Row k of the values is run as sample k of the batch."""

    batch: Batch  # which ends where the data do
    series: Sequence[Observed]
    names: list[str]  # of the values: those varied, and then the spreads
    # Given a count and a seed: rows of values, and the batch that is to run them.
    draw: Callable[[int, int], tuple[Floats, Batch]]

    @staticmethod
    def deterministic(
        predictor: Predictor, names: list[str], values: Callable[[int, int], Floats]
    ) -> "Fitted":
        """Describe a fit whose values alone fix the past."""
        shown = predictor.shown
        return Fitted(shown, predictor.series, names, lambda *given: (values(*given), shown))


def forecast_from(  # noqa: PLR0913
    fitted: Fitted,
    horizon: object,
    scenarios: object,
    n: object,
    seed: object,
    *,
    replicates: object,
    outcomes: object,
) -> Forecast:
    """Check the arguments of a forecast, and make it."""
    draws, times = as_count(n, "n"), as_count(replicates, "replicates")
    count, seed = draws * times, as_seed(seed, draw=True) or 0
    base, end = fitted.batch.scenario, fitted.batch.until
    until, series = _horizon(horizon, fitted.series, base.calendar, end)
    measured = base.outcomes if outcomes is None else as_outcomes(outcomes)
    by_name = scenarios_after(base, scenarios, end)
    each = floats_per_run(Batch(base, (), until, Keep.ALL)) + 3 * sum(len(x.days) for x in series)
    remedy = "Lower n, or give a shorter horizon."
    check_memory(float(count) * each * len(by_name), "The runs of this forecast", remedy)

    values, drawn = fitted.draw(draws, seed)
    own = attrs.evolve(
        drawn.scenario,
        outcomes=measured or default_outcomes(base.definition),
        seed=seed if base.is_random else None,
    )
    varied = values[:, : len(drawn.varied)]
    before, filling = Runner(fitted.batch), []
    said = set(before.ambiguities(varied))  # by the fit
    for name, scenario in by_name.items():
        onward = attrs.evolve(own, policies=scenario.policies, absent=scenario.absent)
        with blaming(f"Scenario {name!r}", always=True):
            runner = Runner(Batch(onward, drawn.varied, until, Keep.ALL))
            check_scenario(runner, varied, before.program, end)
        warn_once_of(runner.ambiguities(varied), said)
        filling.append(ScenarioRuns(name, runner.batch, varied, times))

    outlooks: dict[Hashable, list[Outlook]] = {}
    with progress_bar(2 * count * len(filling), None) as bar:
        _run(filling, bar.update)
        for runs in filling:
            is_as_fitted = len(runs.batch.scenario.policies) == len(base.policies)
            with quietly() if is_as_fitted else blaming(f"Scenario {runs.name!r}"):
                predictor = Predictor(runs.batch, series)
            outlooks[runs.name] = _outlooks(predictor, values, times, seed, bar.update)
    _share_past(filling, end)
    warn_once_of([x for runs in filling for x in runs.ambiguities], said)
    for runs in filling:
        _account_for(runs, outlooks[runs.name])
    samples = pd.DataFrame(varied, columns=fitted.names[: varied.shape[1]]).rename_axis("sample")
    return Forecast(Runs(filling, samples), outlooks, base.calendar, end)


def _horizon(
    given: object, series: Sequence[Observed], calendar: Calendar, end: float
) -> tuple[float, list[Observed]]:
    """Return the day on which the runs end, and each series with its rows up to then."""
    is_date = isinstance(given, (str, *DATE_TYPES))
    if is_date and not calendar.is_dated:
        raise ModelError(
            f"The data have day numbers and the fit had no start, so give the horizon as a number "
            f"of days past day {end:g}, not as {given!r}."
        )
    until = calendar.day(given, "horizon") if is_date else end + to_positive_days(given, "horizon")
    if not end - SAME_DAY < until < calendar.last_day:
        problem = "before the data do" if until < end else "too late to have a date"
        raise ModelError(
            f"The forecast would end ({given}) {problem}. They end on {moment(end, calendar)}: "
            "give a date after that, or a number of days past it."
        )
    longer = [continued(one, calendar, until, is_date=is_date) for one in series]
    if all(len(x.days) == len(y.days) for x, y in zip(longer, series, strict=True)):
        raise ModelError(
            f"The forecast would end on {moment(until, calendar)}, before the next row of the data "
            "is due. Give a longer horizon."
        )
    return max(until, end), longer


def _run(filling: list[ScenarioRuns], count_off: Callable[[int], object]) -> None:
    chunks = [chunk for place, runs in enumerate(filling) for chunk in runs.chunks(place)]
    is_compiled = all(Runner(runs.batch).is_compiled for runs in filling)
    workers = executors.available_cores() if is_compiled else 1
    with contextlib.closing(executors.on_threads(chunks, filling, workers)) as finished:
        for chunk, output in finished:
            filling[chunk.scenario].take_in(chunk, output)
            count_off(len(chunk.span))


class _Numbering(Runner):
    """Numbers its runs on from one call to the next, as each number has draws of its own."""

    replicates, _done = 1, 0

    def run(
        self,
        values: Floats,
        jobs: Records | None = None,
        table: Floats | None = None,
        cancelled: threading.Event | None = None,
    ) -> BatchResult:
        span, self._done = range(self._done, self._done + len(values)), self._done + len(values)
        jobs = jobs_for(0, self.replicates, span)
        jobs["values"] = np.arange(len(values))
        return super().run(values, jobs, table, cancelled)


def _outlooks(
    predictor: Predictor,
    values: Floats,
    replicates: int,
    seed: int,
    count_off: Callable[[int], object],
) -> list[Outlook]:
    runner, parts = _Numbering(predictor.runner.batch), []
    runner.replicates, values = replicates, values.repeat(replicates, axis=0)
    size = max(_MOST_NUMBERS // (runner.columns * len(runner.days)), 8)
    for first in range(0, len(values), size):
        parts.append(predictor.predictions(some := values[first : first + size], runner))
        count_off(len(some))
    return [Outlook.of(own, (seed, place)) for place, own in enumerate(zip(*parts, strict=True))]


def _share_past(filling: list[ScenarioRuns], end: float) -> None:
    """Give all scenarios one past. Theirs differ by the solver's error, as its steps do."""
    first = min(filling, key=lambda runs: len(runs.batch.scenario.policies))
    rows = int(first.days.searchsorted(end - SAME_DAY))
    for runs in [runs for runs in filling if runs is not first]:
        both = (first.rows > rows) & (runs.rows > rows)
        runs.table[:, both, :rows] = first.table[:, both, :rows]
        if first.days[rows] < end + SAME_DAY:  # the last row, but for what is moved at that instant
            own, shared = runs.table[:, both, rows], first.table[:, both, rows]
            runs.table[:, both, rows] = np.where(
                np.isclose(own, shared, _SOLVER_ERROR), shared, own
            )


def _account_for(runs: ScenarioRuns, outlooks: list[Outlook]) -> None:
    """Tell of the runs that a scenario's quantiles lack."""
    if PAST_CHANGED in runs.failures.values():  # then the others have kept theirs only by chance
        raise ModelError(f"Scenario {runs.name!r}: {PAST_CHANGED}")
    warn_of_overdraw(runs.overdraws[min(runs.overdraws)] if runs.overdraws else None)
    is_lost = ~np.isfinite(sum((x.mean[:, x.ahead].sum(axis=1) for x in outlooks), runs.ends))
    is_lost[list(runs.failures)] = True
    if not is_lost.any():
        return
    cause = "They were ended by Stop, or failed after the horizon, or what is observed is NaN."
    if runs.failures:
        cause = f"The first to fail: {runs.failures[min(runs.failures)]}"
    if len(runs.failures) == runs.count:
        raise SimulationError(f"Scenario {runs.name!r}: every run failed. {cause}")
    warn(
        f"Scenario {runs.name!r}: {is_lost.sum():,} of {runs.count:,} runs do not reach the end of "
        f"the forecast. Its quantiles are those of the others, and may be biased. {cause}"
    )
