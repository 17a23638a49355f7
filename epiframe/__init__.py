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
from epiframe.modeling.actions import Action, Age, Move, Scale, Set, Stop, contacts
from epiframe.modeling.allocation import allocate
from epiframe.modeling.expressions.functions import (
    N,
    active,
    ceil,
    cos,
    cumulative,
    day_of_year,
    exp,
    floor,
    interpolate,
    lag,
    log,
    maximum,
    minimum,
    recent,
    rt,
    sin,
    sqrt,
    t,
    tanh,
    week,
    weekday,
    where,
    year,
)
from epiframe.modeling.expressions.methods import expression
from epiframe.modeling.expressions.trees import Expression
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.movement import moves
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
from epiframe.modeling.parts import Compartment, Flow, Infection, Parameter, Variable
from epiframe.modeling.random_walk import RandomWalk
from epiframe.pickling import restore as _restore  # noqa: F401 (pickles name it)
from epiframe.simulation.result import Result
from epiframe.simulation.simulator import Simulator, simulate
from epiframe.simulation.solvers import (
    LSODA,
    RK4,
    Adaptive,
    BackwardEuler,
    ChainBinomial,
    Euler,
    Gillespie,
    Heun,
    Patankar,
    RungeKutta,
    Solver,
    Stiff,
    Trapezoid,
)
from epiframe.storage import format_1 as _format_1

if TYPE_CHECKING:
    from epiframe.convergence.study import StepSizeStudy, step_size_study
    from epiframe.experiments.decision import Decision
    from epiframe.experiments.experiment import Experiment
    from epiframe.experiments.optimization import Optimum, optimize
    from epiframe.experiments.runs import Runs
    from epiframe.experiments.samples import grid, sample
    from epiframe.experiments.sensitivity import sensitivity
    from epiframe.explorer.entry import explore
    from epiframe.inference.filtering.particle_filter import ParticleFilter, particle_filter
    from epiframe.inference.fit import Fit, fit
    from epiframe.inference.forecasting.forecast import Forecast
    from epiframe.inference.forecasting.scores import weighted_interval_score
    from epiframe.inference.infer import infer
    from epiframe.inference.log_likelihood import log_likelihood
    from epiframe.inference.observations import (
        Binomial,
        LogNormal,
        NegativeBinomial,
        Normal,
        Observation,
        Poisson,
    )
    from epiframe.inference.posterior import Posterior
    from epiframe.readers.contacts import read_contacts
    from epiframe.readers.series import read_series
    from epiframe.storage.model_files.files import load, save

# These are imported on first use, which a plain simulation need not wait for.
_ON_FIRST_USE = {
    "StepSizeStudy": "epiframe.convergence.study",
    "step_size_study": "epiframe.convergence.study",
    "Decision": "epiframe.experiments.decision",
    "Experiment": "epiframe.experiments.experiment",
    "Optimum": "epiframe.experiments.optimization",
    "optimize": "epiframe.experiments.optimization",
    "Runs": "epiframe.experiments.runs",
    "grid": "epiframe.experiments.samples",
    "sample": "epiframe.experiments.samples",
    "sensitivity": "epiframe.experiments.sensitivity",
    "explore": "epiframe.explorer.entry",
    "ParticleFilter": "epiframe.inference.filtering.particle_filter",
    "particle_filter": "epiframe.inference.filtering.particle_filter",
    "Fit": "epiframe.inference.fit",
    "fit": "epiframe.inference.fit",
    "Forecast": "epiframe.inference.forecasting.forecast",
    "weighted_interval_score": "epiframe.inference.forecasting.scores",
    "infer": "epiframe.inference.infer",
    "log_likelihood": "epiframe.inference.log_likelihood",
    "Binomial": "epiframe.inference.observations",
    "LogNormal": "epiframe.inference.observations",
    "NegativeBinomial": "epiframe.inference.observations",
    "Normal": "epiframe.inference.observations",
    "Observation": "epiframe.inference.observations",
    "Poisson": "epiframe.inference.observations",
    "Posterior": "epiframe.inference.posterior",
    "read_contacts": "epiframe.readers.contacts",
    "read_series": "epiframe.readers.series",
    "load": "epiframe.storage.model_files.files",
    "save": "epiframe.storage.model_files.files",
}

__version__ = "0.1.0"

__all__ = [
    "LSODA",
    "RK4",
    "Action",
    "Activations",
    "Adaptive",
    "Age",
    "BackwardEuler",
    "Binomial",
    "ChainBinomial",
    "Compartment",
    "DataError",
    "DataWarning",
    "DaysActive",
    "Decision",
    "Duration",
    "Euler",
    "Experiment",
    "Expression",
    "Final",
    "Fit",
    "Flow",
    "Forecast",
    "Gillespie",
    "Heun",
    "Infection",
    "Integral",
    "Intervention",
    "LogNormal",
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
    "ParticleFilter",
    "Patankar",
    "Peak",
    "PeakTime",
    "Poisson",
    "Posterior",
    "RandomWalk",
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
    "Stiff",
    "Stop",
    "Total",
    "Trapezoid",
    "Variable",
    "active",
    "allocate",
    "ceil",
    "contacts",
    "cos",
    "cumulative",
    "day_of_year",
    "exp",
    "explore",
    "expression",
    "fit",
    "floor",
    "grid",
    "infer",
    "interpolate",
    "lag",
    "load",
    "log",
    "log_likelihood",
    "maximum",
    "minimum",
    "models",
    "moves",
    "optimize",
    "particle_filter",
    "read_contacts",
    "read_series",
    "recent",
    "rt",
    "sample",
    "save",
    "sensitivity",
    "simulate",
    "sin",
    "sqrt",
    "step_size_study",
    "t",
    "tanh",
    "week",
    "weekday",
    "weighted_interval_score",
    "where",
    "year",
]


def _published(name: str, value: object) -> object:
    """Let a public class or function go by its public name, in pickles above all."""
    if callable(value):
        value.__module__ = __name__
    globals()[name] = value
    return value


for _name in set(__all__) - set(_ON_FIRST_USE):
    _published(_name, globals()[_name])
_format_1.install()


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _ON_FIRST_USE:
            raise AttributeError(f"module 'epiframe' has no attribute {name!r}")
        return _published(name, getattr(importlib.import_module(_ON_FIRST_USE[name]), name))


del TYPE_CHECKING
