"""How much of the difference between two scenarios' outcomes is only the solver's error."""

import itertools
from collections.abc import Sequence

import attrs
import numpy as np

from epiframe.batches.batch import Keep
from epiframe.batches.chunks import ScenarioRuns
from epiframe.batches.runner import Runner
from epiframe.engine.evaluation import Floats
from epiframe.engine.records import Family
from epiframe.experiments.tables import Integers

_ROUNDING = 1e-12
_TOLERANCES = 10  # that an adaptive solver's errors add up to over a run
_SAMPLES, _FINER = 8, 8
_HEADROOM = 4  # of the error in any sample over that in the few that were run again


def solver_errors(
    scenarios: Sequence[ScenarioRuns], names: list[str], samples: Integers, means: Floats
) -> Floats:
    """Return, by pair of scenarios and outcome, the difference in their means that counts as none.

    A fixed step has no tolerance, and its errors mostly cancel between scenarios. So a few samples
    are run again with a finer step, and a difference that then mostly goes away was error.
    """
    errors = _share(scenarios) * np.maximum(np.abs(means[:, None]), np.abs(means))
    if scenarios[0].batch.scenario.scheme.family != Family.FIXED:
        return errors
    coarse, fine = (x.mean(axis=1) for x in _at_two_steps(scenarios, names, samples))
    is_error = np.abs(fine[:, None] - fine) < 0.5 * np.abs(coarse[:, None] - coarse)
    return np.where(is_error, np.inf, errors)


def without_solver_errors(
    scenarios: Sequence[ScenarioRuns], names: list[str], samples: Integers, values: Floats
) -> Floats:
    """Make equal the values, by scenario, sample and outcome, that differ only by the error."""
    values, share = values.copy(), _share(scenarios)
    of_step = np.zeros((len(scenarios), len(scenarios), len(names)))
    if scenarios[0].batch.scenario.scheme.family == Family.FIXED:
        coarse, fine = (np.abs(x[:, None] - x) for x in _at_two_steps(scenarios, names, samples))
        is_error = fine.max(axis=2) < 0.5 * coarse.max(axis=2)
        of_step = np.where(is_error, _HEADROOM * coarse.max(axis=2), 0.0)
    for one, other in itertools.combinations(range(len(scenarios)), 2):
        errors = share * np.maximum(np.abs(values[one]), np.abs(values[other]))
        is_same = np.abs(values[one] - values[other]) <= np.maximum(errors, of_step[one, other])
        values[other][is_same] = values[one][is_same]
    return values


def _share(scenarios: Sequence[ScenarioRuns]) -> float:
    return max(_ROUNDING, _TOLERANCES * scenarios[0].batch.scenario.scheme.rtol)


def _at_two_steps(
    scenarios: Sequence[ScenarioRuns], names: list[str], samples: Integers
) -> list[Floats]:
    """Return a few samples' outcomes, by scenario, at the step that was used and at a finer one."""
    some = samples[:: -(-len(samples) // _SAMPLES)]
    return [np.array([_again(x, names, some, by) for x in scenarios]) for by in (1, _FINER)]


def _again(scenario: ScenarioRuns, names: list[str], samples: Integers, divisor: int) -> Floats:
    batch, scheme = scenario.batch, scenario.batch.scenario.scheme
    finer = attrs.evolve(batch.scenario, scheme=attrs.evolve(scheme, dt=scheme.dt / divisor))
    batch = attrs.evolve(batch, scenario=finer, keep=Keep.OUTCOMES)
    outcomes = Runner(batch).run(scenario.values[samples]).outcomes
    return outcomes[:, [list(finer.outcomes).index(name) for name in names]]
