"""Turns runs into tables indexed by scenario, sample and replicate."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epiframe.batches.batch import Keep
from epiframe.batches.chunks import LEVELS, ScenarioRuns, kept_names
from epiframe.batches.runner import Runner, jobs_for
from epiframe.engine.evaluation import Floats
from epiframe.engine.memory import dtype_of
from epiframe.engine.records import Event
from epiframe.engine.times import is_same_instant, tidy_days
from epiframe.errors import ModelError
from epiframe.quiet import quietly
from epiframe.simulation.by_group import Split
from epiframe.simulation.tables import Breakdown, event_table, has_copies

CENTRAL = (0.025, 0.5, 0.975)
Integers = NDArray[np.int64]


def as_levels(q: object) -> Floats:
    """Read the levels of some quantiles."""
    levels = np.atleast_1d(np.asarray(q))
    is_numbers = levels.ndim == 1 and levels.dtype.kind in "fiu" and len(levels)
    if not (is_numbers and ((levels >= 0) & (levels <= 1)).all()):
        raise ModelError(f"q must be from 0 to 1, as [0.05, 0.5, 0.95], not {q!r}.")
    return levels.astype(float)


def run_index(
    scenarios: Sequence[ScenarioRuns],
    runs: Sequence[Integers],
    repeats: Integers | int = 1,
    dates: tuple[pd.DatetimeIndex, NDArray[np.integer]] | None = None,
) -> pd.MultiIndex:
    """Index some runs of each scenario, each repeated, and by dates given as (level, codes)."""
    first = scenarios[0]
    which = np.repeat(np.arange(len(scenarios)), [len(own) for own in runs])
    names = pd.Index([scenario.name for scenario in scenarios], tupleize_cols=False)
    levels: list[Any] = [names, pd.RangeIndex(len(first.values)), pd.RangeIndex(first.replicates)]
    parts = [which, *np.divmod(np.concatenate(runs), first.replicates)]
    pairs = zip(parts, levels, strict=True)
    codes: list[Any] = [
        _repeated(part.astype(_code_type(len(level))), repeats) for part, level in pairs
    ]
    if dates is not None:
        levels, codes = [*levels, dates[0]], [*codes, dates[1]]
    return pd.MultiIndex(
        levels, codes, names=[*LEVELS, "date"][: len(levels)], verify_integrity=False
    )


def _repeated(codes: NDArray[np.integer], repeats: Integers | int) -> NDArray[np.integer]:
    """Do as `np.repeat`, but several times faster when every run has as many rows."""
    if not len(codes) or np.ptp(repeats) > 0:
        return np.repeat(codes, repeats)
    shape = len(codes), int(np.max(repeats))
    if not codes.any():  # zeros take no memory until they are written to
        return np.zeros(shape, codes.dtype).ravel()
    return np.broadcast_to(codes[:, None], shape).flatten()


def _code_type(count: int) -> np.dtype[np.integer]:
    return np.min_scalar_type(-count - 2)


def outcome_table(scenarios: Sequence[ScenarioRuns]) -> pd.DataFrame:
    """Tabulate the outcomes of the runs that have finished."""
    frames = [
        pd.DataFrame(s.outcomes[s.is_done], columns=list(s.batch.scenario.outcomes), copy=False)
        for s in scenarios
    ]
    index = run_index(scenarios, [np.flatnonzero(scenario.is_done) for scenario in scenarios])
    return _joined(frames, index)


def any_copies(scenarios: Sequence[ScenarioRuns]) -> bool:
    """Tell whether an intervention in any scenario has `each`."""
    return any(has_copies(scenario.event_names) for scenario in scenarios)


def outcome_table_by_group(
    scenarios: Sequence[ScenarioRuns], axes: tuple[str, ...]
) -> pd.DataFrame:
    """Run again the runs that have finished, and tabulate their outcomes for each group shown."""
    frames = []
    for runs in scenarios:
        whole = runs.batch.scenario
        split = Split(whole, Breakdown(whole.definition.strata, axes))
        batch = attrs.evolve(runs.batch, scenario=split.scenario, keep=Keep.OUTCOMES)
        jobs = jobs_for(len(runs.values), runs.replicates)[runs.is_done]
        measured = Runner(batch).run(runs.values, jobs).outcomes
        frames.append(pd.DataFrame(split.filled(measured), columns=split.columns))
    return _joined(frames, run_index(scenarios, [np.flatnonzero(x.is_done) for x in scenarios]))


def _joined(frames: list[pd.DataFrame], index: pd.MultiIndex) -> pd.DataFrame:
    table = frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)
    table.index = index
    return table


def failure_table(scenarios: Sequence[ScenarioRuns]) -> pd.DataFrame:
    """Tabulate the runs that failed."""
    runs = [np.array(sorted(scenario.failures), dtype=np.int64) for scenario in scenarios]
    reasons = [s.failures[run] for s in scenarios for run in sorted(s.failures)]
    return pd.DataFrame({"reason": np.array(reasons, dtype=object)}, run_index(scenarios, runs))


def events_table(scenarios: Sequence[ScenarioRuns]) -> pd.DataFrame:
    """Tabulate every run's events."""
    calendar = scenarios[0].batch.scenario.calendar
    events = [np.concatenate([np.empty(0, dtype_of(Event)), *s.events]) for s in scenarios]
    pairs, by_group = zip(events, scenarios, strict=True), any_copies(scenarios)
    table = pd.concat(
        [event_table(x, s.event_names, calendar, by_group=by_group) for x, s in pairs]
    )
    codes, dates = pd.factorize(table.index, sort=True)
    runs = [own["job"] for own in events]
    return table.set_axis(run_index(scenarios, runs, 1, (pd.DatetimeIndex(dates), codes)))


def trajectories(scenario: ScenarioRuns, names: Sequence[str], breakdown: Breakdown) -> Floats:
    """Return compartments or flows by name and group shown, run and row."""
    places = {name: [place] for place, name in enumerate(kept_names(scenario.batch))}
    flat = scenario.table.reshape(len(scenario.table), -1)
    with np.errstate(all="ignore"):  # rows that were never written hold anything
        gathered = breakdown.gather(flat, {name: places[name] for name in names})
    return gathered.reshape(-1, *scenario.table.shape[1:])


def _states_or_flows(
    scenario: ScenarioRuns, axes: tuple[str, ...], *, flows: bool
) -> tuple[Floats, "pd.Index[Any]"]:
    """Return the trajectories of all compartments or of all flows, and their column labels."""
    definition = scenario.batch.scenario.definition
    names = list(definition.flows if flows else definition.compartments)
    breakdown = Breakdown(definition.strata, axes)
    columns = breakdown.columns(names, "flow" if flows else "compartment")
    return trajectories(scenario, names, breakdown), columns


def row_table(
    scenarios: Sequence[ScenarioRuns], axes: tuple[str, ...], *, flows: bool
) -> pd.DataFrame:
    """Tabulate every run's states, or its flows, which are labelled by the row they start at."""
    frames, counts, skipped = [], [], int(flows)
    for scenario in scenarios:
        values, columns = _states_or_flows(scenario, axes, flows=flows)
        values = values[:, :, skipped:]
        counts.append(rows := np.maximum(scenario.rows - skipped, 0))
        if (rows == values.shape[2]).all():
            values = values.reshape(len(values), -1)
        else:
            values = values[:, np.arange(values.shape[2]) < rows[:, None]]
        frames.append(pd.DataFrame(values.T, columns=columns, copy=False))
    repeats = np.concatenate(counts)
    ends = None if flows else np.concatenate([scenario.ends for scenario in scenarios])
    runs = [np.arange(scenario.count) for scenario in scenarios]
    return _joined(frames, run_index(scenarios, runs, repeats, _dates(scenarios[0], repeats, ends)))


def _dates(
    scenario: ScenarioRuns, rows: Integers, ends: Floats | None
) -> tuple[pd.DatetimeIndex, NDArray[np.integer]]:
    """Return the dates of all rows as a level and codes. A stopped run has its own last date."""
    days, calendar = scenario.days, scenario.batch.scenario.calendar
    last_days = np.zeros(0) if ends is None else tidy_days(ends[rows > 0])
    is_shared = is_same_instant(last_days, days[rows[rows > 0] - 1][: len(last_days)])
    codes, level = pd.factorize(
        calendar.dates(np.concatenate([days, last_days[~is_shared]])), sort=True
    )
    codes = codes.astype(_code_type(len(level)))
    by_row = np.broadcast_to(codes[: len(days)], (len(rows), len(days)))
    if (rows == len(days)).all():
        by_row = by_row.flatten()
    else:
        by_row = by_row[np.arange(len(days)) < rows[:, None]]
    by_row[(np.cumsum(rows) - 1)[rows > 0][: len(last_days)][~is_shared]] = codes[len(days) :]
    return pd.DatetimeIndex(level), by_row


def quantile_table(
    scenario: ScenarioRuns, shares: Floats, axes: tuple[str, ...], *, flows: bool
) -> pd.DataFrame:
    """Tabulate quantiles of a scenario's states, or of its flows, by date."""
    values, columns = _states_or_flows(scenario, axes, flows=flows)
    values = held_after_stops(values, scenario.rows, flows=flows)
    found = quantiles_over_runs(values[:, :, int(flows) :], shares)
    dates = scenario.batch.scenario.calendar.dates(scenario.days[: found.shape[2]])
    index = pd.MultiIndex.from_product([dates, shares], names=["date", "quantile"])
    return pd.DataFrame(found.transpose(2, 0, 1).reshape(len(index), -1), index, columns)


def held_after_stops(values: Floats, counts: Integers, *, flows: bool = False) -> Floats:
    """Blank the rows of failed runs. A stopped run stays as it ended, and nothing flows in it."""
    places, rows = np.arange(values.shape[2]), counts[:, None]
    if (rows == len(places)).all():
        return values
    held = np.take_along_axis(values, np.minimum(places, rows - 1)[None], axis=2)
    if flows:
        held[:, places >= rows] = 0.0
    return np.where(rows > 0, held, np.nan)


def quantiles_over_runs(values: Floats, shares: Floats) -> Floats:
    """Take quantiles along the second axis, ignoring blanks."""
    with quietly():  # if every run failed
        take = np.nanquantile if np.isnan(values).any() else np.quantile
        return np.asarray(take(values, shares, axis=1))
