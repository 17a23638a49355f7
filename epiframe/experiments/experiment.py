"""Experiments: scenarios × samples × replicates."""

import contextlib
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias, Unpack

import attrs
import pandas as pd

from epiframe.batches import executors
from epiframe.batches.batch import Batch, Keep
from epiframe.batches.chunks import ScenarioRuns, floats_per_run
from epiframe.batches.progress import progress_bar
from epiframe.batches.runner import Runner, warn_of_overdraw, warn_once_of
from epiframe.batches.varied import VariedParameter, as_count, find_varied
from epiframe.errors import ModelError, blaming, warn
from epiframe.experiments.runs import Runs
from epiframe.experiments.samples import as_numbers, as_samples
from epiframe.hints import Column, Executor, Keyed, Moment, Whole
from epiframe.limits import check_memory
from epiframe.lowering.scenario import Scenario
from epiframe.model import Model
from epiframe.modeling.declared import fingerprint
from epiframe.modeling.definition import Definition
from epiframe.modeling.expressions.trees import Expression, is_number
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.outcomes import Final, Peak
from epiframe.modeling.parts import Reference
from epiframe.pickling import stored
from epiframe.simulation.options import (
    ExperimentOptions,
    Interventions,
    Outcomes,
    as_interventions,
    as_seed,
    scenario_of,
    warn_if_undated,
)

# Interventions, a variant of the model, or a list of a variant and then its interventions.
ScenarioLike: TypeAlias = Model | Interventions | Sequence[Model | Interventions] | None

_SAMPLES_CHECKED_AT_ONCE = 256


@stored("arm")
@attrs.frozen
class _Arm:
    """One of the scenarios that are compared."""

    name: Hashable
    scenario: Scenario
    varied: dict[int, VariedParameter]  # by column of the samples; a variant may lack some


@stored("experiment")
class Experiment:
    """Runs of a model under each scenario, for each sample of values, some number of times.

    Parameters
    ----------
    model : Model
    scenarios : dict, optional
        By name, a list of interventions or a variant of the model. By default, one "baseline".
    vary : DataFrame or dict of columns, optional
        A row for each sample, over parameters and initial values. See `grid` and `sample`.
    replicates : int
        How many times to run each, for a stochastic solver.
    outcomes : dict, optional
        By default, each compartment's peak and final value, as ``peak_I`` and ``final_I``.
    **simulator_options
        As for `Simulator`. Its interventions apply in every scenario.

    Attributes
    ----------
    interrupted : Runs or None
        The runs that had finished, if the last `run` was ended by Ctrl-C or an error.

    Examples
    --------
    >>> import epiframe as ef
    >>> scenarios = {"baseline": [], "masks": [ef.Intervention(ef.Scale("beta", 0.5))]}
    >>> runs = ef.Experiment(ef.models.SIR(), scenarios).run(100)
    >>> runs.outcomes["peak_I"].round().tolist()
    [478.0, 234.0]
    """

    def __init__(
        self,
        model: Model,
        scenarios: "Keyed[Hashable, ScenarioLike] | None" = None,
        vary: "pd.DataFrame | Keyed[Reference, Column] | None" = None,
        replicates: Whole = 1,
        outcomes: "Outcomes | None" = None,
        **simulator_options: Unpack[ExperimentOptions],
    ) -> None:
        shared = as_interventions(simulator_options.pop("interventions", ()))
        base = scenario_of(model, outcomes=outcomes, **simulator_options)
        self._is_seeded = simulator_options.get("seed") is not None
        self._replicates = as_count(replicates, "replicates")
        self._samples = as_samples(vary)
        self._values = as_numbers(self._samples, base.calendar)
        options = {**simulator_options, "seed": base.seed, "outcomes": outcomes}
        by_name = _by_name(model, scenarios, shared, options)
        varied = _varied([scenario.definition for scenario in by_name.values()], self._samples)
        self._scenarios = [
            _Arm(name, scenario, own)
            for (name, scenario), own in zip(by_name.items(), varied, strict=True)
        ]
        self.interrupted: Runs | None = None
        for scenario in self._scenarios:
            self._check(scenario)
        _warn_if_overridden(
            [x for x in self._scenarios if isinstance(x.scenario.model, type(model))]
        )

    def _check(self, scenario: _Arm) -> None:
        """Refuse what no sample could mend. A fault in some samples costs only their runs."""
        with blaming(f"Scenario {scenario.name!r}", always=len(self._scenarios) > 1):
            runner = Runner(Batch(scenario.scenario, tuple(scenario.varied.values()), 0.0))
            every = -(-len(self._values) // _SAMPLES_CHECKED_AT_ONCE)
            values = self._values[::every, list(scenario.varied)]
            problems = runner.problems(values)
            if len(problems) == len(values) and every == 1:
                raise ModelError(problems[0])

    def run(  # noqa: PLR0913
        self,
        until: "Moment",
        keep: str = "states",
        workers: int | None = None,
        executor: Executor | None = None,
        store: "str | os.PathLike[str] | None" = None,
        progress: bool | None = None,
    ) -> Runs:
        """Run everything up to a day number or a date.

        Parameters
        ----------
        until : number or date
        keep : {"states", "outcomes", "all"}
            "outcomes" keeps no trajectories or events, and "all" adds the flows.
        workers : int, optional
            Threads to use: by default, one for each core. It never changes the answer.
        executor : dask.distributed.Client or concurrent.futures.Executor, optional
            Computes the chunks of work in place of those threads.
        store : folder, optional
            Each finished chunk is written there as Parquet. The same call then resumes.
        progress : bool, optional
            By default there is a bar only for long work in a terminal or a notebook.

        Examples
        --------
        >>> import epiframe as ef
        >>> experiment = ef.Experiment(ef.models.SIR(), vary={"beta": [0.3, 0.5]})
        >>> experiment.run(100, keep="outcomes").outcomes["peak_I"].round().tolist()
        [301.0, 478.0]
        """
        workers = executors.available_cores() if workers is None else as_count(workers, "workers")
        filling = [
            ScenarioRuns(s.name, batch, self._values[:, list(s.varied)], self._replicates)
            for s, batch in zip(self._scenarios, self._batches(until, keep), strict=True)
        ]
        said: set[str] = set()
        warn_once_of([x for s in filling for x in Runner(s.batch).ambiguities(s.values)], said)
        if executor is not None:
            executors.check_executor(executor)
        folder = None
        if store is not None:
            from epiframe.storage.store import Store  # noqa: PLC0415 (needs pyarrow)

            folder = Store(store, filling, self._samples, is_seeded=self._is_seeded)
        runs, self.interrupted = Runs(filling, self._samples), None
        try:
            _compute(filling, _Means(workers, executor, folder, progress))
        except BaseException as error:
            self.interrupted = runs
            error.add_note("The runs that had finished are in the experiment's `interrupted`.")
            raise
        warn_once_of([x for scenario in filling for x in scenario.ambiguities], said)
        _warn(filling)
        return runs

    def __repr__(self) -> str:
        names = ", ".join(str(scenario.name) for scenario in self._scenarios)
        sizes = f"samples: {len(self._values):,}; replicates: {self._replicates:,}"
        return f"<Experiment with scenarios: {names}; {sizes}. Call run(until)>"

    def _batches(self, until: "Moment", keep: str) -> list[Batch]:
        if keep not in ("outcomes", "states", "all"):
            raise ModelError(f"keep is 'outcomes', 'states' or 'all', not {keep!r}.")
        first = self._scenarios[0].scenario
        day = first.calendar.end_of_run(until)
        if is_number(until):
            warn_if_undated([arm.scenario for arm in self._scenarios], day)
        kept = Keep[keep.upper()]
        batches = [Batch(s.scenario, tuple(s.varied.values()), day, kept) for s in self._scenarios]
        runs = len(self._values) * self._replicates
        remedy = 'Use keep="outcomes", or raise record_every.' if kept else "Run it in parts."
        floats = runs * sum(map(floats_per_run, batches))
        check_memory(floats, f"The results of {runs * len(batches):,} runs", remedy)
        return batches


def _by_name(
    model: Model, scenarios: object, shared: Sequence[Intervention], options: dict[str, object]
) -> dict[Hashable, Scenario]:
    scenarios = {"baseline": []} if scenarios is None else scenarios
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise ModelError(
            "scenarios is a dict by name, as {'baseline': [], 'lockdown': [lockdown]}."
        )
    by_name = {}
    for name, scenario in scenarios.items():
        with blaming(f"Scenario {name!r}"):
            items = list(scenario) if isinstance(scenario, (list, tuple)) else [scenario]
            variant = items.pop(0) if items and isinstance(items[0], (Model, type)) else model
            own = [x for item in items for x in as_interventions(item)]
            by_name[name] = scenario_of(variant, [*shared, *own], **options)
        if options["outcomes"] is None:
            by_name[name].outcomes = peaks_and_finals(by_name[name].definition)
    names = frozenset(policy.name for scenario in by_name.values() for policy in scenario.policies)
    seed = next((x.seed for x in by_name.values() if x.is_random), options["seed"])
    for scenario in by_name.values():  # a variant may be the first to have a walk
        scenario.absent, scenario.seed = names, as_seed(seed, draw=False)
    return by_name


def peaks_and_finals(definition: Definition) -> dict[str, Expression]:
    """Return the outcomes that are measured unless others are asked for."""
    kinds = (("peak", Peak), ("final", Final))
    return {
        f"{word}_{name}": kind(name) for word, kind in kinds for name in definition.compartments
    }


def _varied(
    definitions: list[Definition], samples: pd.DataFrame
) -> list[dict[int, VariedParameter]]:
    """Find each varied name in each scenario. It is misspelt only if none has it."""
    varied: list[dict[int, VariedParameter]] = [{} for _ in definitions]
    for column, reference in enumerate(samples.columns):
        errors = []
        for own, definition in zip(varied, definitions, strict=True):
            try:
                own[column] = find_varied(reference, definition)
            except ModelError as error:
                errors.append(error)
        if len(errors) == len(definitions):
            raise errors[0]
    return varied


def _warn_if_overridden(variants: list[_Arm]) -> None:
    """Warn where variants of one model differ in a value that the samples replace in all."""
    values: dict[str, set[object]] = {}
    for arm in variants:
        for x in [x for x in arm.varied.values() if x.label is None]:
            value = x.declared_in(arm.scenario.definition)
            values.setdefault(x.name, set()).add(fingerprint(value))
    for name in [name for name, found in values.items() if len(found) > 1]:
        warn(
            f"The scenarios differ in {name}, but `vary` replaces it in all of them, so they will "
            f"not. To keep a difference, use an intervention such as ef.Scale({name!r}, 0.5), or "
            f"leave {name} out of vary. Otherwise, give every scenario the same {name}."
        )


@attrs.frozen
class _Means:
    """How the work is to be done, none of which changes the answer."""

    workers: int
    executor: Executor | None
    store: Any
    progress: bool | None


def _compute(scenarios: list[ScenarioRuns], means: _Means) -> None:
    with progress_bar(sum(scenario.count for scenario in scenarios), means.progress) as bar:
        missing = []
        for chunk in (c for place, s in enumerate(scenarios) for c in s.chunks(place)):
            if (stored := means.store and means.store.read(chunk)) is None:
                missing.append(chunk)
            else:
                scenarios[chunk.scenario].take_in(chunk, stored)
                bar.update(len(chunk.span))
        if means.executor is not None:
            finished = executors.on_executor(missing, means.executor)
        else:
            # Python holds the GIL, and a user's functions need not be safe on threads.
            is_threaded = len(missing) > 1 and all(Runner(s.batch).is_compiled for s in scenarios)
            finished = executors.on_threads(missing, scenarios, means.workers if is_threaded else 1)
        with contextlib.closing(finished):
            for chunk, output in finished:
                scenarios[chunk.scenario].take_in(chunk, output)
                if means.store:
                    means.store.write(chunk, output)
                bar.update(len(chunk.span))


def _warn(scenarios: list[ScenarioRuns]) -> None:
    overdraws = (s.overdraws[min(s.overdraws)] for s in scenarios if s.overdraws)
    warn_of_overdraw(next(overdraws, None))
    if failed := sum(len(scenario.failures) for scenario in scenarios):
        first = next(s.failures[min(s.failures)] for s in scenarios if s.failures)
        warn(
            f"{failed:,} of {sum(s.count for s in scenarios):,} runs failed, and their outcomes "
            f"are NaN. See runs.failures. The first: {first}"
        )
