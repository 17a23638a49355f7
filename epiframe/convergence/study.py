"""The step-size study: what each solver and step costs, and how wrong it is."""

import functools
import math
import sys
from collections.abc import Iterable, Mapping
from typing import Any, Unpack

import attrs
import numpy as np
import pandas as pd

from epiframe.batches.progress import progress_bar
from epiframe.batches.varied import as_count
from epiframe.convergence.candidates import SolverLike, as_list, candidates, makers_for, with_step
from epiframe.convergence.longest import MOST_STEPS, StepSearch
from epiframe.convergence.reference import default_steps, reference_for
from epiframe.convergence.trials import Trial, Trials
from epiframe.errors import ModelError, listing, warn
from epiframe.hints import FloatSeries, Length, Moment, Panels, Real
from epiframe.lowering.program import program_for
from epiframe.model import Model
from epiframe.modeling.expressions.trees import is_number
from epiframe.pickling import stored
from epiframe.simulation.options import SimulatorOptions, as_seed, scenario_of
from epiframe.simulation.result import Result, history_of
from epiframe.simulation.solvers import ChainBinomial, Gillespie, Solver, scheme_of

_COLUMNS = ("error", "order", "event_error", "evaluations", "seconds", "overdrawn", "failed")
_FAR_DAYS, _FAR_SHARE = 3.0, 0.05
_REPLICATES = 1000


@stored("step-size study")
@attrs.frozen(repr=False)
class StepSizeStudy:
    """Solvers and steps, measured against a reference.

    Attributes
    ----------
    table : DataFrame
        By (solver, dt): `error`, the largest difference from the reference as a share of the
        initial population; the observed `order`; `event_error` in days; `evaluations` of the
        rates; `seconds`; whether the step was `overdrawn`, or `failed`; and each outcome. A
        stochastic study compares means, and adds `monte_carlo_error`. With `tolerances`, the
        rows of adaptive solvers are named as ``Adaptive(rtol=0.001)``, and have a `tolerance`.
    reference : Result
        What they are judged against. In a stochastic study, the mean of Gillespie's runs.
    reference_error : float
        How far the reference itself may be off. Smaller errors say nothing.
    failures : dict
        Why each failed row did.

    Examples
    --------
    >>> import epiframe as ef
    >>> study = ef.step_size_study(ef.models.SIR(), 30, [ef.Euler, ef.RK4], [1, 0.5])
    >>> round(study.table["order"]["RK4", 0.5])
    4
    """

    table: pd.DataFrame
    reference: Result
    reference_error: float
    failures: Mapping[tuple[str, float], str]
    _solvers: list[Solver]
    _trials: Trials | None = None  # to try further steps with

    def recommend(self, tolerance: float = 1e-3) -> Solver:
        """Return the solver with the fewest evaluations whose error is within a tolerance.

        Examples
        --------
        >>> import epiframe as ef
        >>> study = ef.step_size_study(ef.models.SIR(), 30, [ef.Euler, ef.RK4], [1, 0.5])
        >>> study.recommend(tolerance=1e-3)
        RK4(dt=1.0)
        """
        _check_tolerance(tolerance)
        table = self.table.reset_index()
        sound = table[~table["overdrawn"] & ~table["failed"]]
        if (good := sound[sound["error"] <= tolerance]).empty:
            best = f"The smallest error is {sound['error'].min():.2g}. " if len(sound) else ""
            raise ModelError(
                f"No solver tried is within {tolerance:g} without overdrawing. {best}"
                "Try shorter steps, or use ef.Adaptive()."
            )
        place = int(good.sort_values(["evaluations", "error"]).index[0])
        if faults := self._faults(self.table.iloc[place]):
            warn(
                f"{self._solvers[place]} is within {tolerance:g} of the population, but "
                f"{listing(faults)}. See study.table, and ask for a smaller tolerance."
            )
        return self._solvers[place]

    def _faults(self, row: pd.Series) -> list[str]:
        """List what is far off in a row, though small beside the whole population."""
        faults = []
        if row["event_error"] > _FAR_DAYS:
            faults.append(f"an event is {row['event_error']:.3g} days off")
        for name, true in self.reference.outcomes.items():
            if abs(row[str(name)] - true) > _FAR_SHARE * abs(true) > 0:
                faults.append(f"{name!r} is {row[str(name)] / true - 1:+.0%} off")
        return faults

    def longest_step(self, tolerance: float = 1e-3) -> FloatSeries:
        """Search for each fixed-step solver's longest step within a tolerance, without overdrawing.

        It runs the model again, at longer and shorter steps than the study's. The step returned
        was itself tried, and so were shorter ones, all of which passed. It is at most the run's
        length, and NaN, with a warning, if it would take over 100 million steps.

        Examples
        --------
        >>> import epiframe as ef
        >>> study = ef.step_size_study(ef.models.SIR(), 30, [ef.Heun, ef.RK4], [1, 0.5])
        >>> study.longest_step(1e-3).round(1).to_dict()
        {'Heun': 0.2, 'RK4': 1.7}
        """
        _check_tolerance(tolerance)
        trials = self._trials_for(tolerance)
        is_sound = ~(self.table["overdrawn"] | self.table["failed"])
        errors = self.table["error"].where(is_sound, math.inf)
        tolerance = min(tolerance, sys.float_info.max)  # so that an overdraw never passes
        fixed = {
            name: solver
            for (name, _), solver in zip(errors.index, self._solvers, strict=True)
            if hasattr(solver, "dt")
        }
        if not fixed:
            raise ModelError("The study has no solver with a fixed step. Add one, such as ef.RK4.")
        found, span = {}, (trials.until, trials.replicates or 1)
        for name, solver in fixed.items():
            error_at = functools.partial(self._error_at, trials, solver)
            known, order = errors.loc[name].to_dict(), getattr(solver, "order", 2)
            found[name] = StepSearch(error_at, known, tolerance, order, span).longest()
        if hopeless := [name for name, dt in found.items() if math.isnan(dt)]:
            warn(
                f"To be within {tolerance:g} without overdrawing, {listing(hopeless)} would take "
                f"over {MOST_STEPS:,.0f} steps, so the step is NaN. Use a solver of higher order, "
                "or an adaptive one."
            )
        return pd.Series(found, name="dt", dtype=float).rename_axis("solver")

    def _trials_for(self, tolerance: float) -> Trials:
        if self._trials is None:
            raise ModelError(
                "This study was saved by an earlier epiframe, without all that it takes to run "
                "its model again. Repeat the study."
            )
        if not self._trials.until > 0:
            raise ModelError("The study's run has no length, so any step will do.")
        is_stochastic = self._trials.replicates is not None
        # The difference of two means has about 1.4 times the standard error of one.
        if tolerance < (floor := (5 if is_stochastic else 3) * self.reference_error):
            raise ModelError(
                f"The reference is uncertain by {self.reference_error:.2g}, so it cannot judge a "
                f"tolerance under {floor:.2g}.{' Raise replicates.' * is_stochastic}"
            )
        return self._trials

    def _error_at(self, trials: Trials, solver: Solver, dt: float) -> float:
        trial = trials.run(with_step(solver, dt))
        return math.inf if trial.overdrawn else trial.error_from(Trial(self.reference))

    def plot(self, ax: "Panels | None" = None) -> Any:
        """Draw error against dt, and against work. Return the two Axes.

        Examples
        --------
        >>> import epiframe as ef
        >>> study = ef.step_size_study(ef.models.SIR(), 30, [ef.Euler, ef.RK4], [1, 0.5])
        >>> by_step, by_work = study.plot()
        """
        from epiframe.plots.studies import draw_convergence  # noqa: PLC0415 (slow to import)

        return draw_convergence(self.table, ax)

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return self.table.to_html(float_format="{:.4g}".format)


def step_size_study(  # noqa: PLR0913
    model: Model,
    until: "Moment",
    solvers: "SolverLike | Iterable[SolverLike] | None" = None,
    steps: "Length | Iterable[Length] | None" = None,
    *,
    tolerances: Real | Iterable[Real] | None = None,
    replicates: int | None = None,
    progress: bool | None = None,
    **simulator_options: Unpack[SimulatorOptions],
) -> StepSizeStudy:
    """Run a model with several solvers and steps, and measure each against a reference.

    Parameters
    ----------
    model : Model
    until : number or date
    solvers : list, optional
        Classes, solvers whose step is to be replaced, or functions of dt. Euler, Heun and RK4
        by default. With `ChainBinomial`, means are compared with Gillespie's.
    steps : list of float, optional
        By default five halvings, from a day or from what the model's fastest rate allows.
    tolerances : list of float, optional
        Each adaptive class in `solvers` is tried at each, as its `rtol`. If there is none there,
        all of them are.
    replicates : int, optional
        Runs behind each mean of a stochastic study: 1,000 by default.
    progress : bool, optional
    **simulator_options
        As for `Simulator`. A `solver` given here makes the reference.

    Examples
    --------
    >>> import epiframe as ef
    >>> study = ef.step_size_study(ef.models.SIR(), 30, [ef.Euler, ef.RK4], [1, 0.5])
    >>> study.table["error"].idxmin()[0]
    'RK4'
    """
    scenario = scenario_of(model, **simulator_options)
    has_tolerances = tolerances is not None
    own = {*_COLUMNS, "monte_carlo_error", *["tolerance"] * has_tolerances}
    if clashes := scenario.outcomes.keys() & own:
        raise ModelError(
            f"The study has columns of its own named {listing(clashes)}. Rename those."
        )
    makers = makers_for(solvers, tolerances)
    kinds = {scheme_of(maker(1.0)).is_stochastic for maker in makers}
    if len(kinds) > 1:
        raise ModelError(
            "Study stochastic and deterministic solvers apart: their references differ."
        )
    is_stochastic = kinds.pop()
    if is_stochastic and not scenario.definition.compartments:
        raise ModelError("A stochastic study compares compartments, and this model has none.")
    lengths = [ChainBinomial(dt).dt for dt in as_list(steps, [], "steps")]
    scenario.seed = as_seed(scenario.seed, draw=is_stochastic)
    runs = as_count(_REPLICATES if replicates is None else replicates, "replicates")
    trials = Trials(scenario, scenario.calendar.end_of_run(until), runs if is_stochastic else None)

    chosen = simulator_options.get("solver")
    if is_stochastic and not (chosen is None or isinstance(chosen, Gillespie)):
        warn(
            f"solver={chosen} is not used: the reference of a stochastic study is Gillespie's "
            "exact method. Leave it out. The solvers to study go in solvers=[...]."
        )
    reference, uncertainty = reference_for(trials, Gillespie() if is_stochastic else chosen)
    program = program_for(history_of(reference.result).scenario)
    for message in program.ambiguities:
        warn(message)
    lengths = sorted(set(lengths or default_steps(reference.result)), reverse=True)
    tried = candidates(makers, lengths, names_tolerance=has_tolerances)
    rows = {}
    with progress_bar(len(tried), progress, "solver") as bar:
        for key, solver in tried.items():
            rows[key] = trials.run(solver)
            bar.update(1)
    table = _tabulate(rows, reference, uncertainty, list(scenario.outcomes))
    failures = {key: trial.failure for key, trial in rows.items() if trial.failure}
    made = list(tried.values())
    if has_tolerances:
        table.insert(0, "tolerance", [getattr(solver, "rtol", math.nan) for solver in made])
    # The user's own class might not pickle, and only a callable action can ask for it.
    has_callables = program.policies.actions.callables
    bare = attrs.evolve(scenario, outcomes={}, model=model if has_callables else None)
    further = attrs.evolve(trials, scenario=bare, is_timed=False)
    return StepSizeStudy(table, reference.result, uncertainty, failures, made, further)


def _check_tolerance(tolerance: object) -> None:
    if not (is_number(tolerance) and tolerance > 0):
        raise ModelError(f"The tolerance must be a number above 0, not {tolerance!r}.")


def _tabulate(
    trials: dict[tuple[str, float], Trial],
    reference: Trial,
    uncertainty: float,
    outcomes: list[str],
) -> pd.DataFrame:
    rows, before = [], dict[str, tuple[float, float]]()
    for (name, dt), trial in trials.items():
        error, noise = trial.error_from(reference), trial.noise_beside(reference)
        is_telling = (
            3 * (uncertainty if noise is None else noise) < error < math.inf and not trial.overdrawn
        )
        longer, larger = before.get(name, (math.nan, math.nan))
        before[name] = (dt, error if is_telling else math.nan)
        order = math.log(larger / error) / math.log(longer / dt) if is_telling else math.nan
        figures = (trial.evaluations, trial.seconds, trial.overdrawn, bool(trial.failure))
        row = dict(
            zip(_COLUMNS, (error, order, trial.event_error(reference), *figures), strict=True)
        )
        row |= {} if noise is None else {"monte_carlo_error": noise}
        rows.append(row | dict(zip(outcomes, trial.outcomes, strict=True)))
    names, steps = zip(*trials, strict=True)
    # The levels keep the order of the rows, so that pandas finds the index sorted.
    factors: list[Any] = [pd.factorize(np.array(keys)) for keys in (names, steps)]
    codes, levels = zip(*factors, strict=True)
    index = pd.MultiIndex(levels, codes, names=["solver", "dt"])
    return pd.DataFrame(rows, index)
