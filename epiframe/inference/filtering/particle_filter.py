"""The particle filter as users call it, and what it returns."""

from collections.abc import Hashable, Sequence
from typing import Any, TypedDict, Unpack

import attrs
import numpy as np
import pandas as pd

from epiframe.batches.progress import progress_bar
from epiframe.batches.runner import warn_of_overdraw, warn_once_of
from epiframe.batches.varied import as_count
from epiframe.dates import Calendar
from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError, listing, unknown
from epiframe.experiments.tables import CENTRAL, as_levels
from epiframe.hints import Date, FloatSeries, Keyed, Panels, Real, Whole
from epiframe.inference.data import Observed
from epiframe.inference.filtering.diagnostics import check
from epiframe.inference.filtering.filter import Filter
from epiframe.inference.filtering.samples import Samples
from epiframe.inference.observation import Observation
from epiframe.inference.predictor import Prediction
from epiframe.inference.problem import problem_of
from epiframe.model import Model
from epiframe.modeling.definition import Definition
from epiframe.pickling import stored
from epiframe.simulation.options import Interventions, as_seed
from epiframe.simulation.solvers import Solver


class FilterOptions(TypedDict, total=False):
    """The keywords of `Simulator` that bear on a particle filter."""

    interventions: Interventions | None
    start: Date | None


@stored("particle filter")
@attrs.frozen(eq=False, repr=False, slots=False)
class ParticleFilter:
    """What `particle_filter` found.

    Attributes
    ----------
    log_likelihood : float
        An estimate whose exponential is unbiased.
    particles, seed : int

    Examples
    --------
    >>> import pandas as pd
    >>> import epiframe as ef
    >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
    >>> observe, solver = {"ill": ef.Poisson("I")}, ef.Gillespie()
    >>> found = ef.particle_filter(ef.models.SIR(), data, observe, solver=solver, seed=1)
    >>> round(found.log_likelihood)
    -14
    """

    log_likelihood: float
    particles: int
    seed: int
    _definition: Definition
    _calendar: Calendar
    _ess: dict[float, float]  # by the day of a datum
    _days: Floats
    _states: dict[str, Floats]  # each by day and particle
    _series: list[tuple[Observed, Floats, dict[str, Floats]]]  # with means and further arguments

    @property
    def ess(self) -> FloatSeries:
        """The effective sample size after weighing the data of each date."""
        dates = self._calendar.dates(list(self._ess)).rename("date")
        return pd.Series(list(self._ess.values()), dates, name="ess")

    def quantiles(self, q: Real | Sequence[Real] | np.ndarray = CENTRAL) -> pd.DataFrame:
        """Return quantiles of the states, each given the data up to then.

        Parameters
        ----------
        q : float or list of float

        Returns
        -------
        DataFrame
            By (date, quantile), at the end of each datum's period. After the compartments come any
            variables, and any parameters that walk.

        Examples
        --------
        >>> import pandas as pd
        >>> import epiframe as ef
        >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
        >>> observe, solver = {"ill": ef.Poisson("I")}, ef.Gillespie()
        >>> found = ef.particle_filter(ef.models.SIR(), data, observe, solver=solver, seed=1)
        >>> found.quantiles([0.25, 0.75]).shape
        (10, 3)
        """
        shares = as_levels(q)
        dates = self._calendar.dates(self._days)
        index = pd.MultiIndex.from_product([dates, shares], names=["date", "quantile"])
        columns = {k: np.quantile(x, shares, axis=1).T.ravel() for k, x in self._states.items()}
        return pd.DataFrame(columns, index).rename_axis(columns="compartment")

    def plot(self, *names: str, ax: "Panels | None" = None) -> Any:
        """Draw the data and the filtered band for them, or else the median and 95% of some states.

        Returns the Axes, or with several series an array of them.

        Examples
        --------
        >>> import pandas as pd
        >>> import epiframe as ef
        >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
        >>> observe, solver = {"ill": ef.Poisson("I")}, ef.Gillespie()
        >>> found = ef.particle_filter(ef.models.SIR(), data, observe, solver=solver, seed=1)
        >>> ax = found.plot("I", "R")
        """
        from epiframe.inference.filtering import figures  # noqa: PLC0415 (slow to import)

        if not names:
            return figures.of_data([Prediction(*one) for one in self._series], self._calendar, ax)
        shown = [str(getattr(name, "name", name)) for name in names]
        for name in [name for name in shown if name not in self._states]:
            raise ModelError(f"There is an {unknown('state', name, self._states, 'The filter')}")
        states = {name: self._states[name] for name in shown}
        return figures.of_states(states, self._days, self._calendar, self._definition, ax)

    def __repr__(self) -> str:
        return (
            f"<Particle filter with log-likelihood {self.log_likelihood:.2f}; "
            f"{self.particles:,} particles, of which at least {min(self._ess.values()):,.0f} "
            "were effective>"
        )


def particle_filter(  # noqa: PLR0913
    model: Model,
    data: pd.DataFrame | pd.Series,
    observe: Keyed[Hashable, Observation],
    particles: Whole = 1000,
    *,
    solver: Solver,
    seed: Whole | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **simulator_options: Unpack[FilterOptions],
) -> ParticleFilter:
    """Estimate the likelihood and the hidden states of a stochastic model, given some data.

    Each particle is a run of its own, with its own interventions. It warns if the estimate is too
    noisy, and raises a `DataError` where no particle can explain a datum.

    Parameters
    ----------
    model, data, observe
        As for `fit`, but every `dispersion` or `sd` needs a value.
    particles : int
    solver : solver
        `ChainBinomial` or `Gillespie`. With a `RandomWalk` it may be deterministic.
    seed : int, optional
        Without one, a seed is drawn and kept in the result.
    workers : int, optional
        Threads to use: by default, one for each core. It never changes the answer.
    progress : bool, optional
        By default there is a bar only for long work in a terminal or a notebook.
    **simulator_options
        `interventions`, and `start`, which is by default where the data begin.

    Examples
    --------
    >>> import pandas as pd
    >>> import epiframe as ef
    >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
    >>> observe, solver = {"ill": ef.Poisson("I")}, ef.Gillespie()
    >>> ef.particle_filter(ef.models.SIR(), data, observe, solver=solver, seed=1).ess.size
    5
    """
    size, seed = as_count(particles, "particles"), as_seed(seed, draw=True) or 0
    problem = problem_of(model, data, observe, (), {**simulator_options, "solver": solver})
    if not problem.scenario.is_random:
        raise ModelError(
            "Nothing in this run is random, so every particle would be the same. Give "
            "solver=ef.ChainBinomial(dt) or ef.Gillespie(), or a RandomWalk. For the likelihood "
            "of a deterministic model, use ef.log_likelihood."
        )
    values, seeds = np.empty((1, 0)), np.random.default_rng(seed).integers(2**63, size=1)
    with Filter(problem, (), workers) as own:
        _refuse_missing_values(own, values)
        warn_once_of(own.ambiguities(values), said := set[str]())
        with progress_bar(len(own.stages.all), progress, "date") as bar:
            samples = Samples(own, size, bar)
            found = own.run(values, size, seeds, keeps_ancestry=True, watch=samples.take)
        warn_once_of(own.swarms.ambiguities(), said)
        warn_of_overdraw(own.swarms.overdraw)
        check(own, found, samples.last_predictions)
    ess: dict[float, float] = {}
    for number, weighings in found.weighings.items():
        for datum in own.stages.all[number].data:
            ess[datum.day] = min(ess.get(datum.day, np.inf), float(weighings["ess"][0]))
    return ParticleFilter(
        float(found.log_likelihoods[0]),
        size,
        seed,
        problem.scenario.definition,
        problem.scenario.calendar,
        dict(sorted(ess.items())),
        own.stages.shown_days,
        dict(zip(own.states, samples.states, strict=True)),
        samples.series,
    )


def _refuse_missing_values(own: Filter, values: Floats) -> None:
    if missing := [f"the {x.role} of {x.series.name!r}" for x in own.spreads]:
        raise ModelError(
            f"A particle filter estimates no parameters, so it needs {listing(missing)}. Give the "
            f"observation {own.spreads[0].role}=..."
        )
    for problem in own.problems(values).values():
        raise ModelError(problem)
