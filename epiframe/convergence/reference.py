"""The run that a study measures the others against, and the steps that suit its model."""

import math

import attrs
import numpy as np

from epiframe.convergence.trials import Trial, Trials
from epiframe.errors import SimulationError, warn
from epiframe.modeling.declared import changed
from epiframe.modeling.expressions.trees import Expression, substitute
from epiframe.modeling.outcomes import Integral
from epiframe.simulation.result import Result, history_of
from epiframe.simulation.solvers import LSODA, Adaptive, Solver, Stiff

_REFERENCE_RTOL, _CHECK_RTOL = 1e-12, 1e-11
_HALVINGS = 5
# An explicit step of 12 evaluations that is twice the shortest stay is held back by stability.
_MANY_EVALUATIONS, _EVALUATIONS_PER_STAY = 100_000, 6


def reference_for(trials: Trials, chosen: Solver | None) -> tuple[Trial, float]:
    """Make the reference, and check it against another that takes other steps."""
    outcomes = {name: substitute(x, _by_solver) for name, x in trials.scenario.outcomes.items()}
    trials = attrs.evolve(trials, scenario=attrs.evolve(trials.scenario, outcomes=outcomes))
    solver = chosen or Adaptive(_REFERENCE_RTOL)
    reference = trials.run(solver)
    if chosen is None and not reference.failure and _is_stiff(reference):
        implicit = trials.run(stiff := Stiff(_REFERENCE_RTOL))
        solver, reference = (solver, reference) if implicit.failure else (stiff, implicit)
    if reference.failure:
        raise SimulationError(f"The reference failed. {reference.failure}", reference.result)
    if trials.replicates is not None:
        return reference, float(np.sqrt(reference.variance_of_mean.max()) / reference.population)
    check = trials.run(
        (type(solver) if isinstance(solver, (Stiff, LSODA)) else Adaptive)(_CHECK_RTOL)
    )
    uncertainty = max(check.error_from(reference), 1e-15)
    if not uncertainty < 1e-6:
        cause = "The model may be chaotic, or a threshold may be barely reached."
        if chosen is not None:
            cause = f"solver={chosen} made it. The solvers to study go in solvers=[...]."
        warn(
            f"The reference is itself uncertain by {uncertainty:.2g} of the population, so smaller "
            f"errors say nothing. {cause}"
        )
    return reference, uncertainty


def _by_solver(outcome: Expression) -> Expression | None:
    """Swap a sum over steps for the integral that it tends to."""
    return changed(outcome, rule="solver") if isinstance(outcome, Integral) else None


def _is_stiff(explicit: Trial) -> bool:
    if explicit.evaluations < _MANY_EVALUATIONS:
        return False
    stays = _fastest_rate(explicit.result) * history_of(explicit.result).end
    return explicit.evaluations < _EVALUATIONS_PER_STAY * stays


def _fastest_rate(reference: Result) -> float:
    history = history_of(reference)
    scope = history.new_scope()
    flows = history.scenario.definition.legs
    rates = [scope.pressure(name) for name, flow in flows.items() if flow.rate is not None]
    values = history.evaluator(scope)
    return max([float(values(rate).max()) for rate in rates], default=0.0)


def default_steps(reference: Result) -> list[float]:
    """Return five halvings, from a day or from what the model's fastest rate allows."""
    history, fastest = history_of(reference), _fastest_rate(reference)
    longest = min(1.0, history.end / 8 or 1.0, 1 / fastest if fastest > 0 else 1.0)
    longest = max(longest, history.end * 2**_HALVINGS / 2e7)  # a stiff model's would never end
    return [2.0 ** (math.floor(math.log2(longest)) - k) for k in range(_HALVINGS)]
