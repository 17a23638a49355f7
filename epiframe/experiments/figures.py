"""Works out what the figures of an experiment show, and hands that to `plots`."""

from collections.abc import Hashable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from epiframe.batches.batch import Keep
from epiframe.batches.chunks import ScenarioRuns, kept_names
from epiframe.batches.runner import Runner, jobs_for
from epiframe.batches.varied import name_of
from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError, unknown
from epiframe.experiments import tables
from epiframe.experiments.samples import chosen_in
from epiframe.modeling.expressions.trees import ExpressionLike, Selection, as_expression
from epiframe.modeling.strata import Places
from epiframe.plots.heatmaps import draw_heatmap
from epiframe.plots.lines import Wording
from epiframe.plots.phase import draw_phase
from epiframe.plots.studies import Band, Key, draw_bands
from epiframe.plots.style import key_text, short_text
from epiframe.plots.timeline import Timeline
from epiframe.simulation.tables import Breakdown

_MOST_PATHS = 100
_MOST_RUN_AGAIN = 2_000
_MOST_SAMPLES_NAMED = 12
_BINS = 10


def over_time(
    scenarios: Sequence[ScenarioRuns],
    samples: pd.DataFrame,
    names: Sequence[ExpressionLike],
    axes: tuple[str, ...],
    ax: Axes | None,
) -> Axes:
    """Draw a band for each scenario, name and group shown, and for each choice of values."""
    first, days = scenarios[0].batch.scenario, scenarios[0].batch.days
    is_crowded, wording = len(scenarios) > 1, Wording.of(first.definition)
    has_lead = (is_crowded or axes) and "I" in first.definition.compartments
    names = names or (["I"] if has_lead else list(first.definition.compartments))
    is_named = len(names) > 1 or not (is_crowded or axes)
    sweep, families = _Sweep.of(chosen_in(samples)), list[list[Band]]()
    for scenario in scenarios:
        groups = Breakdown(scenario.batch.scenario.definition.strata, axes)
        again = sweep.runs_to_repeat(scenario)
        for name in names:
            words = [scenario.name] if is_crowded else []
            words += [wording.label(name_of(name))] if is_named else []
            paths = _paths(scenario, name, groups, again)
            for key, values in zip(groups.labels, paths, strict=True):
                label, family = key_text((*words, *key)), []
                for runs in sweep.split(scenario, values, again):
                    found = tables.quantiles_over_runs(runs[None], np.array(tables.CENTRAL))
                    low, middle, high = found[:, 0]
                    family.append(
                        Band(label, days, middle, low, high, name_of(name), len(families))
                    )
                families.append(family)
    bands, legend = sweep.labelled(families)
    return draw_bands(bands, Timeline(first.calendar, days), wording, legend, ax)


@attrs.frozen(eq=False)
class _Sweep:
    """The choices of values that get a line each. With none, all samples are one choice."""

    choices: pd.DataFrame  # those that are drawn
    by_sample: Places  # the number of each sample's choice
    count: int

    @staticmethod
    def of(chosen: pd.DataFrame) -> "_Sweep":
        numbers = np.zeros(len(chosen), dtype=np.int64)
        if len(chosen.columns):
            numbers += chosen.groupby(list(chosen), sort=False, dropna=False).ngroup().to_numpy()
        every = chosen.iloc[np.unique(numbers, return_index=True)[1]].reset_index(drop=True)
        return _Sweep(every.iloc[_spanning(len(every), _MOST_PATHS)], numbers, len(every))

    def runs_to_repeat(self, scenario: ScenarioRuns) -> Places:
        """Pick the runs to work out what was not kept, as many for each choice that is drawn."""
        own, most = self.by_sample.repeat(scenario.replicates), _MOST_RUN_AGAIN // len(self.choices)
        by_choice = [np.flatnonzero(own == choice) for choice in self.choices.index]
        return np.sort(np.concatenate([runs[_evenly(len(runs), most)] for runs in by_choice]))

    def split(self, scenario: ScenarioRuns, paths: Floats, again: Places) -> list[Floats]:
        """Divide among the choices the paths of all a scenario's runs, or of those run again."""
        if self.count == 1:
            return [paths]
        own = self.by_sample.repeat(scenario.replicates)
        own = own if len(paths) == len(own) else own[again]
        return [paths[own == choice] for choice in self.choices.index]

    def labelled(self, families: list[list[Band]]) -> tuple[list[Band], Key]:
        """Tell lines apart by their family or, if there is only one, by their values."""
        bands = [band for family in families for band in family]
        if self.count == 1:
            return bands, Key()
        varied = key_text(tuple(self.choices))
        notes = [f"{len(self.choices)} of {self.count:,} shown"] * (len(self.choices) < self.count)
        if len(bands) > _MOST_SAMPLES_NAMED and any((x.high > x.low).any() for x in bands):
            bands = [attrs.evolve(x, low=x.middle, high=x.middle) for x in bands]
            notes.append("Medians")
        if len(families) > 1:
            return bands, Key("\n".join([*notes, f"A line for each\n{varied}"]))
        named, heading = self.choices, varied
        if len(named) > _MOST_SAMPLES_NAMED and len(named.columns) > 1:
            notes.append(f"A line for each\n{varied}")
            named, heading = named.iloc[:, :1], f"Coloured by {named.columns[0]}"
        rows = list(named.itertuples(index=False, name=None))
        places = {row: place for place, row in enumerate(dict.fromkeys(rows))}
        listed = _spanning(len(places), _MOST_SAMPLES_NAMED)
        for k, row in enumerate(rows):
            label = key_text(tuple(map(short_text, row))) if places[row] in listed else ""
            bands[k] = attrs.evolve(bands[k], label=label, place=places[row])
        return bands, Key("\n".join([*notes, heading]), is_graded=True)


def _spanning(count: int, most: int) -> list[int]:
    """Pick no more than so many places, from the first to the last."""
    return [round(place) for place in np.linspace(0, count - 1, min(count, most))]


def phase_portrait(
    scenarios: Sequence[ScenarioRuns],
    samples: pd.DataFrame,
    plane: tuple[ExpressionLike, ExpressionLike],
    ax: Axes | None,
) -> Axes:
    """Draw a family of paths for each scenario or, if there are only a few, for each sample."""
    is_by_sample = len(scenarios) == 1 and 1 < len(samples) <= _MOST_SAMPLES_NAMED
    families: dict[Hashable, list[tuple[Floats, Floats]]] = {}
    for scenario in scenarios:
        totals = Breakdown(scenario.batch.scenario.definition.strata)
        across, up = (_paths(scenario, wanted, totals)[0] for wanted in plane)
        if len(across) != len(up):  # one was kept in full, and the other run again in part
            across, up = (paths[_evenly(len(paths), _MOST_RUN_AGAIN)] for paths in (across, up))
        runs = _evenly(scenario.count, len(across))
        for place in _evenly(len(across), _MOST_PATHS):
            key = scenario.name
            if is_by_sample:
                key = tuple(map(short_text, samples.iloc[runs[place] // scenario.replicates]))
            families.setdefault(key, []).append((across[place], up[place]))
    wording = Wording.of(scenarios[0].batch.scenario.definition)
    titles = wording.label(name_of(plane[0])), wording.label(name_of(plane[1]))
    heading = key_text(tuple(samples.columns)) if is_by_sample else ""
    return draw_phase(families, titles, heading, ax, is_graded=is_by_sample)


def _evenly(count: int, most: int) -> list[int]:
    """Pick no more than so many places, evenly spaced."""
    return list(range(0, count, -(-count // most)))


def _paths(
    scenario: ScenarioRuns, wanted: ExpressionLike, groups: Breakdown, again: Places | None = None
) -> Floats:
    """Return an expression by group shown, run and row. What was not kept is run again."""
    batch, name = scenario.batch, name_of(wanted)
    if name in batch.scenario.definition.compartments and name in kept_names(batch):
        return tables.held_after_stops(tables.trajectories(scenario, [name], groups), scenario.rows)
    observed = tuple(Selection(as_expression(wanted), labels) for labels in groups.selections)
    runner = Runner(attrs.evolve(batch, keep=Keep.ALL, observed=observed))
    jobs = jobs_for(len(scenario.values), scenario.replicates)
    jobs = jobs[_evenly(len(jobs), _MOST_RUN_AGAIN) if again is None else again]
    jobs["values"] = np.arange(len(jobs))
    output = runner.run(scenario.values[jobs["sample"]], jobs)
    return tables.held_after_stops(output.observed, output.rows)


def heatmap(
    outcome: "pd.Series[float]",
    samples: pd.DataFrame,
    plane: tuple[str, str],
    meaning: str,
    ax: Axes | None,
) -> Axes:
    """Draw the mean of one scenario's outcome over two columns of the samples."""
    by_run = samples.iloc[outcome.index.get_level_values("sample")].reset_index(drop=True)
    keys = []
    for name in map(name_of, reversed(plane)):
        if name not in samples:
            complaint = unknown("varied name", name, samples, "The experiment")
            raise ModelError(f"There is an {complaint}")
        keys.append(by_run[name])
    is_grid = keys[0].nunique() * keys[1].nunique() <= max(2 * len(samples), _BINS**2)
    keys = [key if is_grid or key.nunique() <= _BINS else _binned(key) for key in keys]
    return draw_heatmap(outcome.reset_index(drop=True).groupby(keys).mean().unstack(), meaning, ax)


def _binned(values: "pd.Series[Any]") -> Any:
    width = (values.max() - values.min()) / _BINS
    return values.min() + (((values - values.min()) // width).clip(upper=_BINS - 1) + 0.5) * width
