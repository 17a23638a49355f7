"""Searching for the best policy."""

import math
from collections.abc import Iterable
from typing import Unpack, cast

import attrs
import numpy as np
import pandas as pd

from epiframe.batches.batch import Batch, Keep
from epiframe.batches.chunks import ScenarioRuns, floats_per_run
from epiframe.batches.progress import progress_bar
from epiframe.batches.runner import warn_of_overdraw
from epiframe.batches.varied import as_count, as_range
from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError, SimulationError, warn
from epiframe.experiments.constraints import Constraints
from epiframe.experiments.response import Response
from epiframe.experiments.runs import Runs
from epiframe.experiments.samples import chosen_in
from epiframe.experiments.search import Landscape, search
from epiframe.hints import Column, FloatSeries, Keyed, Moment, Range, Real, Whole
from epiframe.model import Model
from epiframe.modeling.expressions.trees import Expression, walk
from epiframe.modeling.outcomes import Outcome
from epiframe.modeling.parts import Reference
from epiframe.pickling import stored
from epiframe.simulation.options import SearchOptions
from epiframe.simulation.result import Result
from epiframe.simulation.simulator import start_from

_FEWEST_EVALUATIONS = 200
# For each name. Under uncertainty there are as many as make so many runs, within those bounds.
_EVALUATIONS, _EVALUATIONS_OF_MANY_RUNS, _RUNS = 8000, 1000, 200_000
_ASSURANCE = 0.95
_MISSES_TO_SEE, _MOST_RANDOM_RUNS = 10, 1000
_MOST_FLOATS_KEPT = 20_000_000


@stored("optimum")
@attrs.frozen(repr=False)
class Optimum:
    """The best values that a search found.

    Attributes
    ----------
    values : Series
    objective : float
        Its mean, where there are many runs.
    result : Result
        The run with those values. Where there are many, the first replicate of the first sample.
    model : Model
        The model with those values.
    assurance : DataFrame or None
        With `vary` or `assurance`, by constraint: the `share` of the search's runs in which it
        holds; if runs are random, the share when `retested` on new random numbers; and `low` and
        `high`, a 95% interval for its probability on new draws.
    runs : Runs or None
        With `vary` or `assurance`, all the runs with those values. Their outcomes include the
        `objective` and what the constraints compare.

    Examples
    --------
    >>> import epiframe as ef
    >>> best = ef.optimize(
    ...     ef.models.SIR(), 60, over={"beta": (0.1, 0.5)}, maximize=ef.Final("R"),
    ...     subject_to=[ef.Peak("I") <= 200], evaluations=200,
    ... )
    >>> bool(best.result["I"].max() <= 200)
    True
    """

    values: FloatSeries
    objective: float
    result: Result
    model: Model
    assurance: pd.DataFrame | None = None
    runs: Runs | None = None

    def __repr__(self) -> str:
        text = f"Optimum with objective {self.objective:.6g}, at\n{self.values.to_string()}"
        if self.assurance is None or self.assurance.empty:
            return text
        return f"{text}\n{self.assurance.to_string(float_format='{:.1%}'.format)}"


def optimize(  # noqa: PLR0913
    model: Model,
    until: "Moment",
    *,
    over: "Keyed[Reference, Range]",
    minimize: Expression | None = None,
    maximize: Expression | None = None,
    subject_to: Expression | Iterable[Expression] = (),
    evaluations: int | None = None,
    replicates: int | None = None,
    seed: Whole | None = 0,
    vary: "pd.DataFrame | Keyed[Reference, Column] | None" = None,
    assurance: Real | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **simulator_options: Unpack[SearchOptions],
) -> Optimum:
    """Search a box for the best values, by differential evolution from a Sobol survey.

    It uses no gradients, so the jumps that triggers cause do not mislead it.

    Parameters
    ----------
    model : Model
    until : number or date
    over : dict
        ``(low, high)`` for each parameter or initial value.
    minimize, maximize : outcome
        Give one of them.
    subject_to : list of comparisons of outcomes
        Such as ``ef.Peak("I") <= 8000``.
    evaluations : int, optional
        The most values to try: by default 8,000 for each name, or with `vary` or `assurance` as
        few as 1,000.
    replicates : int, optional
        How many times to run each sample, if runs are random. By default, enough for 100 runs in
        all, or for 200 at an assurance of 0.95.
    seed : int
    vary : DataFrame or dict of columns, optional
        Draws of what is uncertain, as for `Experiment`. The objective is the mean over them.
    assurance : float, optional
        The share of the runs in which each constraint must hold: with `vary`, 0.95 by default.
        With neither, a stochastic solver's constraints are on the means.
    workers : int, optional
        Threads to use: by default, one for each core. It never changes the answer.
    progress : bool, optional
        By default there is a bar only for long work in a terminal or a notebook.
    **simulator_options
        As for `Simulator`.

    Raises
    ------
    SimulationError
        If no values tried are feasible. Its `result` is the run that came closest.

    Examples
    --------
    >>> import epiframe as ef
    >>> best = ef.optimize(
    ...     ef.models.SIR(), 60, over={"beta": (0.1, 0.5)}, maximize=ef.Final("R"),
    ...     subject_to=[ef.Peak("I") <= 200], evaluations=200,
    ... )
    >>> round(float(best.values["beta"]), 1)
    0.2
    """
    goal = minimize if maximize is None else maximize
    if (minimize is None) == (maximize is None) or not isinstance(goal, Expression):
        raise ModelError("Give one outcome as minimize= or as maximize=, such as ef.Peak('I').")
    is_uncertain = vary is not None or assurance is not None
    assurance = _ASSURANCE if is_uncertain and assurance is None else assurance
    constraints = Constraints.of(subject_to, assurance)
    measured = {"objective": goal} | constraints.outcomes()
    options = {**simulator_options, "seed": seed}
    response = Response(
        model, until, measured, over, options, replicates=replicates, vary=vary, workers=workers
    )
    bounds = np.array([as_range(name, ends, response.calendar) for name, ends in over.items()])
    each = _EVALUATIONS
    if is_uncertain:
        _prepare_runs(response, constraints, bounds)
        each = min(each, max(_EVALUATIONS_OF_MANY_RUNS, _RUNS // response.runs))
    budget = as_count(each * len(bounds) if evaluations is None else evaluations, "evaluations")
    landscape = Landscape(response, 1.0 if maximize is None else -1.0, constraints)
    best = _best(landscape, bounds, max(budget, _FEWEST_EVALUATIONS), progress)
    if not is_uncertain:
        return _optimum(landscape, best)
    retested = None
    if response.is_random and constraints.limits:
        best, retested = landscape.confirmed()
        if misses := constraints.misses(retested):
            warn(
                f"The policy may owe its assurance to luck. On new random numbers, {misses}. "
                f"Raise replicates above {response.replicates:,}, or widen the ranges."
            )
    draws = _draws(response) or (0 if retested is None else retested.shape[1])
    return attrs.evolve(
        _optimum(landscape, best),
        assurance=constraints.table(landscape.excesses(best), retested, draws),
        runs=_runs(response, best, goal, constraints),
    )


def _draws(response: Response) -> int:
    """Count the samples, if they are draws that stand for others not seen."""
    varying = response.samples.columns[response.samples.nunique() > 1]
    return len(response.samples) * (len(varying) > len(chosen_in(response.samples).columns))


def _prepare_runs(response: Response, constraints: Constraints, bounds: Floats) -> None:
    """See that the runs behind each policy can be made, and are enough to show the assurance."""
    if not (response.is_random or len(response.samples.columns)):
        raise ModelError(
            "Nothing here is uncertain, so there is no assurance to give. Add draws of the "
            "parameters, as vary=fit.draws(200), or use a stochastic solver."
        )
    response.check_samples(np.linspace(bounds[:, 0], bounds[:, 1], 5))
    if not constraints.limits:
        return
    risk, draws = 1 - cast(float, constraints.assurance), _draws(response)
    wanted = round(_MISSES_TO_SEE / risk) if risk else math.inf
    response.make_at_least(int(min(wanted, _MOST_RANDOM_RUNS)))
    # A new draw is the worst of all with a chance of 1 / (draws + 1).
    if draws and 0 < risk * (draws + 1) < 1 - 1e-9:
        warn(
            f"{draws:,} draws cannot show an assurance of {constraints.assurance:g}: a limit that "
            f"is just met in all of them is missed in 1 of {draws + 1:,} new ones. Give vary "
            f"{wanted:,} rows, or write assurance=1 for a policy that holds in just these."
        )


def _best(landscape: Landscape, bounds: Floats, budget: int, progress: bool | None) -> Floats:
    """Search, and return the best feasible point."""
    response, constraints = landscape.response, landscape.constraints
    try:
        with progress_bar(budget, progress, "policy") as bar:
            landscape.on_progress = bar.update
            search(landscape, bounds, budget)
    except KeyboardInterrupt as error:
        if landscape.known and landscape.scores(best := landscape.ranked()[0])[1, 0] == 0:
            found = dict(zip(response.names, best.tolist(), strict=True))
            error.add_note(f"The best feasible values so far are {found}.")
        raise
    best = landscape.ranked()[0]
    objective, violation = landscape.scores(best)[:, 0]
    if violation == np.inf:
        what = "Every run" if constraints.assurance is None else "A run of every policy"
        raise SimulationError(f"{what} of the search failed. {response.why_failed(best)}")
    warn_of_overdraw(response.overdraw)
    other = landscape.passed_over
    if constraints.assurance is not None and other and (violation > 0 or other[0] < objective):
        warn(
            "A policy that may be better was passed over, as it has no mean objective while any "
            f"of its runs fails. {response.why_failed(other[1])}"
        )
    if violation > 0:
        closest, tried = _optimum(landscape, best), response.calls
        remedy = "" if constraints.assurance is None else " or the assurance"
        raise SimulationError(
            f"No feasible policy was found among {tried:,} tried. At the closest, "
            f"{closest.values.round(6).to_dict()}, {constraints.misses(landscape.excesses(best))}. "
            f"Widen the ranges, or relax a constraint{remedy}.",
            closest.result,
        )
    return cast(Floats, best)


def _chosen(response: Response, point: Floats) -> Batch:
    """Return the batch of a point's runs, in which only the samples vary."""
    shown, count = response.shown, len(point)
    scenario = attrs.evolve(shown, varied=shown.varied[:count]).scenario_for(point)
    return attrs.evolve(shown, scenario=scenario, varied=shown.varied[count:])


def _optimum(landscape: Landscape, point: Floats) -> Optimum:
    response = landscape.response
    first = response.shown.scenario_for(response.with_samples(point[None])[0])
    return Optimum(
        pd.Series(point, response.names),
        float(landscape.sign * landscape.scores(point)[0, 0]),
        start_from(first, warns=False).run(response.shown.until),
        cast(Model, _chosen(response, point).scenario.model),
    )


def _runs(response: Response, point: Floats, goal: Expression, constraints: Constraints) -> Runs:
    """Make a point's runs again as an experiment would, measuring what the search did."""
    sides = [side for limit in constraints.limits for side in limit.operands]
    measured = {str(x): x for x in sides if any(isinstance(inner, Outcome) for inner in walk(x))}
    outcomes = {"objective": goal, **measured, **response.shown.scenario.outcomes}
    batch = _chosen(response, point)
    scenario = attrs.evolve(batch.scenario, outcomes=outcomes)
    batch = attrs.evolve(batch, scenario=scenario, keep=Keep.STATES)
    if floats_per_run(batch) * response.runs > _MOST_FLOATS_KEPT:
        batch = attrs.evolve(batch, keep=Keep.OUTCOMES)
    values = response.with_samples(point[None])[:, len(point) :]
    runs = ScenarioRuns("optimum", batch, values, response.replicates)
    for chunk in runs.chunks(0):
        runs.take_in(chunk, chunk.compute())
    return Runs([runs], response.samples)
