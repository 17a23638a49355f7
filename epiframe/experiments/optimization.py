"""Searching for the best policy."""

from collections.abc import Iterable
from typing import Any, Unpack, cast

import attrs
import numpy as np
import pandas as pd

from epiframe.batches.runner import warn_of_overdraw
from epiframe.batches.varied import as_count, as_range
from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError, SimulationError
from epiframe.experiments.response import Response
from epiframe.hints import FloatSeries, Keyed, Moment, Range, Whole
from epiframe.model import Model
from epiframe.modeling.expressions.trees import Expression, Operation
from epiframe.modeling.parts import Reference
from epiframe.pickling import stored
from epiframe.simulation.options import SearchOptions
from epiframe.simulation.result import Result
from epiframe.simulation.simulator import start_from

_MEMBERS_PER_NAME = 16
_FEWEST_EVALUATIONS = 200
_JUST_OVER = 1e-300  # what an equality falls short of a strict inequality by


@stored("optimum")
@attrs.frozen(repr=False)
class Optimum:
    """The best values that a search found.

    Attributes
    ----------
    values : Series
    objective : float
    result : Result
        The run with those values. For a stochastic solver, its first replicate.
    model : Model
        The model with those values.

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

    def __repr__(self) -> str:
        return f"Optimum with objective {self.objective:.6g}, at\n{self.values.to_string()}"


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
        The most values to try: by default 8,000 for each name.
    replicates : int, optional
        With a stochastic solver, outcomes are means of this many runs: 100 by default.
    seed : int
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
    given = [subject_to] if isinstance(subject_to, (Expression, str)) else list(subject_to)
    limits = [limit for constraint in given for limit in _comparisons(constraint)]
    outcomes = {"objective": goal} | {f"{k}: {x}": _excess(x) for k, x in enumerate(limits, 1)}
    options = {**simulator_options, "seed": seed, "replicates": replicates}
    response = Response(model, until, outcomes, over, options)
    bounds = np.array([as_range(name, ends, response.calendar) for name, ends in over.items()])
    budget = as_count(8000 * len(bounds) if evaluations is None else evaluations, "evaluations")

    landscape = _Landscape(response, 1.0 if maximize is None else -1.0, limits)
    _search(landscape, bounds, max(budget, _FEWEST_EVALUATIONS))
    best = landscape.ranked()[0]
    objective, violation = landscape.scores(best[:, None])[:, 0]
    if violation == np.inf:
        raise SimulationError(f"Every run of the search failed. {response.why_failed(best)}")
    warn_of_overdraw(response.overdraw)
    scenario = response.shown.scenario_for(best)
    result = start_from(scenario, warns=False).run(response.shown.until)
    values = pd.Series(best, response.names)
    if violation > 0:
        excesses = zip(limits, landscape.excesses(response(best[None]))[0], strict=True)
        missed = "; ".join(f"{limit} is missed by {by:.6g}" for limit, by in excesses if by > 0)
        raise SimulationError(
            f"No feasible policy was found among {response.calls:,} tried. At the closest, "
            f"{values.round(6).to_dict()}, {missed}. Widen the ranges, or relax a constraint.",
            result,
        )
    return Optimum(values, float(landscape.sign * objective), result, cast(Model, scenario.model))


def _comparisons(constraint: object) -> list[Operation]:
    if isinstance(constraint, Operation) and constraint.operator == "and":
        return [limit for operand in constraint.operands for limit in _comparisons(operand)]
    if isinstance(constraint, Operation) and constraint.operator in ("<", "<=", ">", ">=", "=="):
        return [constraint]
    raise ModelError(
        f"subject_to takes comparisons such as ef.Peak('I') <= 8000, not {constraint!r}."
    )


def _excess(limit: Operation) -> Expression:
    left, right = limit.operands
    if limit.operator == "==":
        return abs(left - right)
    return left - right if limit.operator.startswith("<") else right - left


class _Landscape:
    """The objective and the violation of the constraints, remembered for every point tried."""

    def __init__(self, response: Response, sign: float, limits: list[Operation]) -> None:
        self.response, self.sign = response, sign
        self.margins = np.array([_JUST_OVER * (x.operator in ("<", ">")) for x in limits])
        self.scales: Floats | None = None
        self.known: dict[bytes, Floats] = {}

    def excesses(self, outcomes: Floats) -> Floats:
        return np.asarray(np.maximum(outcomes[:, 1:] + self.margins, 0.0))

    def scores(self, columns: Floats) -> Floats:
        """Return a row of objectives and a row of violations, for points given as columns."""
        points = np.ascontiguousarray(columns.reshape(len(columns), -1).T)
        new = [point for point in points if point.tobytes() not in self.known]
        if new:
            outcomes = self.response(np.array(new))
            is_broken: Any = ~np.isfinite(outcomes).all(axis=1)
            excesses = self.excesses(np.where(is_broken[:, None], 0.0, outcomes))
            if self.scales is None:  # so that constraints in different units weigh alike
                self.scales = np.where(excesses.max(axis=0) > 1e-100, excesses.max(axis=0), 1.0)
            found = np.column_stack(
                [self.sign * outcomes[:, 0], (excesses / self.scales).sum(axis=1)]
            )
            found[is_broken] = np.inf
            self.known.update(zip([point.tobytes() for point in new], found, strict=True))
        return np.array([self.known[point.tobytes()] for point in points]).reshape(-1, 2).T

    def ranked(self) -> Floats:
        """List the points tried: the feasible by objective, then the rest by violation."""
        points = np.array([np.frombuffer(key) for key in self.known])
        return points[np.lexsort(np.array(list(self.known.values())).T)]


def _search(landscape: _Landscape, bounds: Floats, budget: int) -> None:
    from scipy import optimize, stats  # noqa: PLC0415 (slow to import)

    random = np.random.default_rng(landscape.response.seed)
    low, high = bounds.T
    survey = stats.qmc.Sobol(len(bounds), seed=random).random_base2(int(np.log2(budget / 2)))
    # Stretched a little and clipped, the survey also covers the faces of the box.
    landscape.scores(np.clip(low + (high - low) * (1.02 * survey - 0.01), low, high).T)
    members = landscape.ranked()[: min(_MEMBERS_PER_NAME * (len(bounds) + 1), max(budget // 20, 5))]
    if landscape.scores(members[0])[1, 0] == np.inf:
        return
    is_feasible = optimize.NonlinearConstraint(
        lambda x: landscape.scores(x)[1:].reshape(1, *x.shape[1:]), -np.inf, 0
    )
    with np.errstate(invalid="ignore"):  # failed runs score infinity
        optimize.differential_evolution(
            lambda columns: landscape.scores(columns)[0],
            bounds,
            strategy="rand1bin",
            maxiter=(budget - len(survey)) // len(members),
            tol=1e-9,
            init=members,
            constraints=[is_feasible],
            seed=random,
            polish=False,
            updating="deferred",
            vectorized=True,
        )
