"""How much of the difference between two scenarios' outcomes is only the solver's error."""

from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.batches.batch import Keep
from epiframe.batches.chunks import ScenarioRuns
from epiframe.batches.runner import Runner
from epiframe.engine.evaluation import Floats
from epiframe.engine.records import Family

_ROUNDING = 1e-12
_TOLERANCES = 10  # that an adaptive solver's errors add up to over a run
_SAMPLES, _FINER = 8, 8


def solver_errors(
    scenarios: Sequence[ScenarioRuns], names: list[str], samples: NDArray[np.int64], means: Floats
) -> Floats:
    """Return, by pair of scenarios and outcome, the difference in their means that counts as none.

    A fixed step has no tolerance, and its errors mostly cancel between scenarios. So a few samples
    are run again with a finer step, and a difference that then mostly goes away was error.
    """
    scheme = scenarios[0].batch.scenario.scheme
    share = max(_ROUNDING, _TOLERANCES * scheme.rtol)
    errors = share * np.maximum(np.abs(means[:, None]), np.abs(means))
    if scheme.family != Family.FIXED:
        return errors
    some = samples[:: -(-len(samples) // _SAMPLES)]
    coarse, fine = (
        np.array([_mean(scenario, names, some, scheme.dt / divisor) for scenario in scenarios])
        for divisor in (1, _FINER)
    )
    is_error = np.abs(fine[:, None] - fine) < 0.5 * np.abs(coarse[:, None] - coarse)
    return np.where(is_error, np.inf, errors)


def _mean(
    scenario: ScenarioRuns, names: list[str], samples: NDArray[np.int64], dt: float
) -> Floats:
    batch = scenario.batch
    finer = attrs.evolve(batch.scenario, scheme=attrs.evolve(batch.scenario.scheme, dt=dt))
    batch = attrs.evolve(batch, scenario=finer, keep=Keep.OUTCOMES)
    outcomes = Runner(batch).run(scenario.values[samples]).outcomes.mean(axis=0)
    return np.asarray(outcomes[[list(finer.outcomes).index(name) for name in names]])
