"""Compartmental epidemic models with triggered interventions, as dated DataFrames.

The names in `__all__`, and those of `epiframe.models`, are the public interface. All other modules
are internal.
"""

import importlib
from typing import TYPE_CHECKING

from epiframe import models
from epiframe.errors import (
    DataError,
    DataWarning,
    ModelError,
    ModelWarning,
    SimulationError,
    StepSizeWarning,
)
from epiframe.model import Model
from epiframe.modeling.actions import Action, Move, Scale, Set, Stop, contacts
from epiframe.modeling.expressions import Expression
from epiframe.modeling.functions import (
    N,
    cos,
    cumulative,
    exp,
    log,
    maximum,
    minimum,
    recent,
    sin,
    sqrt,
    t,
    where,
)
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.outcomes import (
    Activations,
    DaysActive,
    Duration,
    Final,
    Integral,
    Outcome,
    Peak,
    PeakTime,
    Spend,
    Total,
)
from epiframe.modeling.parts import Compartment, Flow, Infection, Parameter
from epiframe.simulation.result import Result
from epiframe.simulation.simulator import Simulator, simulate
from epiframe.simulation.solvers import (
    LSODA,
    RK4,
    Adaptive,
    ChainBinomial,
    Euler,
    Gillespie,
    Heun,
    RungeKutta,
    Solver,
)

if TYPE_CHECKING:
    from epiframe.readers.contacts import read_contacts
    from epiframe.readers.series import read_series
    from epiframe.studies.experiment import Experiment
    from epiframe.studies.fitting.fit import Fit, fit
    from epiframe.studies.fitting.observations import NegativeBinomial, Normal, Observation, Poisson
    from epiframe.studies.optimization import Optimum, optimize
    from epiframe.studies.runs import Runs
    from epiframe.studies.samples import grid, sample
    from epiframe.studies.sobol import sensitivity
    from epiframe.studies.step_size import StepSizeStudy, step_size_study

# These are imported on first use, which a plain simulation need not wait for.
_ON_FIRST_USE = {
    "read_contacts": "epiframe.readers.contacts",
    "read_series": "epiframe.readers.series",
    "Experiment": "epiframe.studies.experiment",
    "Fit": "epiframe.studies.fitting.fit",
    "Observation": "epiframe.studies.fitting.observations",
    "Optimum": "epiframe.studies.optimization",
    "StepSizeStudy": "epiframe.studies.step_size",
    "fit": "epiframe.studies.fitting.fit",
    "NegativeBinomial": "epiframe.studies.fitting.observations",
    "Normal": "epiframe.studies.fitting.observations",
    "Poisson": "epiframe.studies.fitting.observations",
    "optimize": "epiframe.studies.optimization",
    "Runs": "epiframe.studies.runs",
    "grid": "epiframe.studies.samples",
    "sample": "epiframe.studies.samples",
    "sensitivity": "epiframe.studies.sobol",
    "step_size_study": "epiframe.studies.step_size",
}

__version__ = "0.1.0"

__all__ = [
    "LSODA",
    "RK4",
    "Action",
    "Activations",
    "Adaptive",
    "ChainBinomial",
    "Compartment",
    "DataError",
    "DataWarning",
    "DaysActive",
    "Duration",
    "Euler",
    "Experiment",
    "Expression",
    "Final",
    "Fit",
    "Flow",
    "Gillespie",
    "Heun",
    "Infection",
    "Integral",
    "Intervention",
    "Model",
    "ModelError",
    "ModelWarning",
    "Move",
    "N",
    "NegativeBinomial",
    "Normal",
    "Observation",
    "Optimum",
    "Outcome",
    "Parameter",
    "Peak",
    "PeakTime",
    "Poisson",
    "Result",
    "RungeKutta",
    "Runs",
    "Scale",
    "Set",
    "SimulationError",
    "Simulator",
    "Solver",
    "Spend",
    "StepSizeStudy",
    "StepSizeWarning",
    "Stop",
    "Total",
    "contacts",
    "cos",
    "cumulative",
    "exp",
    "fit",
    "grid",
    "log",
    "maximum",
    "minimum",
    "models",
    "optimize",
    "read_contacts",
    "read_series",
    "recent",
    "sample",
    "sensitivity",
    "simulate",
    "sin",
    "sqrt",
    "step_size_study",
    "t",
    "where",
]


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _ON_FIRST_USE:
            raise AttributeError(f"module 'epiframe' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(_ON_FIRST_USE[name]), name)
        return globals()[name]


del TYPE_CHECKING
