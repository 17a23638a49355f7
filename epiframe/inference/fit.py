"""Fitting a model, and what a fit can tell."""

import statistics
from collections.abc import Hashable, Mapping
from typing import Any, Unpack, cast

import numpy as np
import pandas as pd

from epiframe.batches.runner import Runner, warn_once_of
from epiframe.batches.varied import as_count, as_range, name_of
from epiframe.engine.evaluation import Floats
from epiframe.errors import FitWarning, ModelError, SimulationError, listing, warn
from epiframe.hints import Keyed, Moment, Panels, Range, Whole
from epiframe.inference.forecasting.forecast import Forecast
from epiframe.inference.forecasting.running import Fitted, forecast_from
from epiframe.inference.likelihood import IMPOSSIBLE, Likelihood, LocalOptimum
from epiframe.inference.observations import Observation
from epiframe.inference.predictor import spreads_of
from epiframe.inference.problem import problem_of
from epiframe.model import Model, with_definition
from epiframe.modeling.expressions.trees import is_number
from epiframe.modeling.parts import Reference
from epiframe.pickling import stored
from epiframe.simulation.options import Interventions, Outcomes, SearchOptions, as_seed
from epiframe.simulation.result import timeline_of
from epiframe.simulation.simulator import start_from

_DRAWS_IN_BAND = 1000


@stored("fit")
class Fit:
    """A maximum-likelihood fit.

    Attributes
    ----------
    values : Series
        The estimates, with any `dispersion` or `sd`. With several series, these are named after
        their column, as ``dispersion_cases``.
    log_likelihood, aic : float
    converged : bool
    model : Model
        The model with the estimates in it.
    result : Result
        That model's run over the time of the data.

    Examples
    --------
    >>> import pandas as pd
    >>> import epiframe as ef
    >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
    >>> fit = ef.fit(ef.models.SIR(), data, {"ill": ef.Poisson("I")}, {"beta": (0.1, 2)})
    >>> fit.converged, round(fit.model.r0())
    (True, 5)
    """

    def __init__(self, likelihood: Likelihood, optimum: LocalOptimum) -> None:
        self._likelihood, self._optimum = likelihood, optimum
        values = likelihood.box.values(optimum.point)
        self.values = pd.Series(values, likelihood.box.names)
        self.log_likelihood: float = -optimum.nll
        self.aic: float = 2 * len(values) + 2 * optimum.nll
        self.converged: bool = optimum.is_converged
        scenario = likelihood.shown.scenario_for(values[: likelihood.varied_count])
        begins = str(scenario.calendar.dates([0])[0]).removesuffix(" 00:00:00")
        self.model = with_definition(
            cast(Model, scenario.model),
            scenario.definition,
            begins if scenario.calendar.is_dated else None,
        )
        self.result = start_from(scenario).run(likelihood.shown.until)

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Return each estimate's profile-likelihood interval, as `low` and `high`.

        An end that the data leave open is the bound that was given.

        Examples
        --------
        >>> import pandas as pd
        >>> import epiframe as ef
        >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
        >>> fit = ef.fit(ef.models.SIR(), data, {"ill": ef.Poisson("I")}, {"beta": (0.1, 2)})
        >>> fit.intervals().loc["beta"].round(2).tolist()
        [0.47, 0.52]
        """
        from epiframe.inference.searching.intervals import profile_limit  # noqa: PLC0415 (needs SciPy)

        if not (is_number(level) and 0 < level < 1):
            raise ModelError(f"level must be between 0 and 1, as 0.95, not {level!r}.")
        likelihood = self._likelihood
        drop = statistics.NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2  # half of chi-squared
        places = range(len(self.values))
        limits = [
            [profile_limit(likelihood, self._optimum, k, side, drop) for k in places]
            for side in (-1, 1)
        ]
        return pd.DataFrame(
            likelihood.box.values(np.array(limits)).T, self.values.index, ["low", "high"]
        )

    def _points(self, count: int, seed: Whole | None) -> Floats:
        from epiframe.inference.searching.draws import draw_points  # noqa: PLC0415 (needs SciPy)

        random = np.random.default_rng(as_seed(seed, draw=False))
        return draw_points(self._likelihood, self._optimum, count, random)

    def draws(self, n: int = 500, seed: Whole | None = 0) -> pd.DataFrame:
        """Draw the model's values in proportion to their likelihood, for `Experiment`'s `vary`.

        Examples
        --------
        >>> import pandas as pd
        >>> import epiframe as ef
        >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
        >>> fit = ef.fit(ef.models.SIR(), data, {"ill": ef.Poisson("I")}, {"beta": (0.1, 2)})
        >>> fit.draws(100).shape
        (100, 1)
        """
        box, varied_count = self._likelihood.box, self._likelihood.varied_count
        values = box.values(self._points(as_count(n, "The number of draws"), seed))
        return pd.DataFrame(values[:, :varied_count], columns=box.names[:varied_count]).rename_axis(
            "sample"
        )

    def forecast(  # noqa: PLR0913
        self,
        horizon: "Moment",
        scenarios: "Keyed[Hashable, Interventions | None] | None" = None,
        n: int = 1000,
        seed: Whole | None = 0,
        *,
        replicates: int = 1,
        outcomes: "Outcomes | None" = None,
    ) -> Forecast:
        """Go on past the data from this fit's `draws`, as `Posterior.forecast` does.

        Examples
        --------
        >>> import pandas as pd
        >>> import epiframe as ef
        >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
        >>> fit = ef.fit(ef.models.SIR(), data, {"ill": ef.Poisson("I")}, {"beta": (0.1, 2)})
        >>> fit.forecast(6).quantiles().shape
        (3, 3)
        """
        box = self._likelihood.box
        fitted = Fitted.deterministic(
            self._likelihood.predictor, box.names, lambda *given: box.values(self._points(*given))
        )
        return forecast_from(
            fitted, horizon, scenarios, n, seed, replicates=replicates, outcomes=outcomes
        )

    def plot(self, ax: "Panels | None" = None) -> Any:
        """Draw the data, the fit, and the band in which it expects 95% of data to fall.

        Returns the Axes, or with several series an array of them.

        Examples
        --------
        >>> import pandas as pd
        >>> import epiframe as ef
        >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
        >>> fit = ef.fit(ef.models.SIR(), data, {"ill": ef.Poisson("I")}, {"beta": (0.1, 2)})
        >>> ax = fit.plot()
        """
        from epiframe.plots.studies import Band, draw_fit  # noqa: PLC0415 (slow to import)

        likelihood, random, fitted = self._likelihood, np.random.default_rng(0), {}
        points = np.vstack([self._optimum.point, self._points(_DRAWS_IN_BAND, 0)])
        for prediction in likelihood.predictions(points):
            series, made_up = prediction.series, prediction.draw(random)
            low, high = np.quantile(series.as_means(made_up), [0.025, 0.975], axis=0)
            band = Band("fit", series.days, prediction.mean[0], low, high)
            fitted[series.title] = band, series.as_means(series.values)
        return draw_fit(fitted, timeline_of(self.result), ax)

    def __repr__(self) -> str:
        heading = f"Fit with log-likelihood {self.log_likelihood:.7g} and AIC {self.aic:.7g}"
        return f"{heading}{'' if self.converged else ' (not converged)'}\n{self.values.to_string()}"


def fit(  # noqa: PLR0913
    model: Model,
    data: pd.DataFrame | pd.Series,
    observe: Keyed[Hashable, Observation],
    estimate: "Keyed[Reference, Range]",
    *,
    starts: int = 8,
    seed: Whole | None = 0,
    evaluations: int | None = None,
    progress: bool | None = None,
    **simulator_options: Unpack[SearchOptions],
) -> Fit:
    """Fit a model to data by maximum likelihood.

    It searches from the model's own values and from a survey of the ranges, and goes on until its
    best optimum has been found again. It warns if it has not converged, if an estimate sits on a
    bound, if the data cannot tell some estimates apart, and if they lie far outside their noise.

    Parameters
    ----------
    model : Model
    data : DataFrame
        Indexed by date or by day number. Dates may be uneven, and NaN is a missing value.
    observe : dict
        For each column, an `Observation` such as `Poisson` or `NegativeBinomial`.
    estimate : dict
        ``(low, high)`` for each parameter or initial value. To estimate a number in an
        intervention, make it a parameter.
    starts : int
        How many points of the first survey to search from.
    seed : int
    evaluations : int, optional
        The most runs that the search may make.
    progress : bool, optional
        By default there is a bar only for long work in a terminal or a notebook.
    **simulator_options
        As for `Simulator`. `start` is by default where the data begin.

    Examples
    --------
    >>> import pandas as pd
    >>> import epiframe as ef
    >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
    >>> fit = ef.fit(ef.models.SIR(), data, {"ill": ef.Poisson("I")}, {"beta": (0.1, 2)})
    >>> round(float(fit.values["beta"]), 1)
    0.5
    """
    from epiframe.inference.searching.diagnostics import warnings_about  # noqa: PLC0415 (needs SciPy)
    from epiframe.inference.searching.global_search import GlobalSearch  # noqa: PLC0415

    budget = None if evaluations is None else as_count(evaluations, "evaluations")
    likelihood = likelihood_of(model, data, observe, estimate, simulator_options)
    random = np.random.default_rng(as_seed(seed, draw=False))
    optimum = GlobalSearch(likelihood, as_count(starts, "starts"), budget, random).search(progress)
    values = likelihood.box.values(optimum.point)
    if optimum.nll >= IMPOSSIBLE:
        reason = likelihood.predictor.explain_failure(values)
        raise SimulationError(f"No values tried give the data a likelihood. {reason}")
    warn_once_of(
        Runner(likelihood.shown).ambiguities(values[None, : likelihood.varied_count]), set()
    )
    for warning in warnings_about(likelihood, optimum):
        warn(warning, FitWarning)
    return Fit(likelihood, optimum)


def likelihood_of(
    model: Model,
    data: pd.DataFrame | pd.Series,
    observe: Any,
    estimate: object,
    options: SearchOptions,
) -> Likelihood:
    """Check the arguments of a fit, and make its likelihood."""
    if not isinstance(estimate, Mapping) or not estimate:
        raise ModelError("estimate gives a range for each name, as {'beta': (0.1, 5)}.")
    problem = problem_of(model, data, observe, estimate, options)
    if problem.scenario.scheme.is_stochastic:
        raise ModelError(
            "fit needs a deterministic solver: one stochastic run has no likelihood. ef.infer "
            "takes a stochastic one. Or fit with the default, then run fit.model stochastically."
        )
    if walks := problem.scenario.definition.walks:
        raise ModelError(
            f"fit cannot estimate a RandomWalk, and {listing(x.name for x in walks)} follows one. "
            "Use ef.infer, which estimates its steps, or give the parameter a plain value."
        )
    spreads, calendar = {x.name for x in spreads_of(problem.series)}, problem.scenario.calendar
    varied = [name for name in estimate if name_of(name) not in spreads]
    if not varied:
        raise ModelError("estimate needs a parameter or an initial value of the model.")
    ranges = {name_of(name): as_range(name, estimate[name], calendar) for name in varied}
    for name in [name for name in estimate if name_of(name) in spreads]:
        ranges[name] = as_range(name, estimate[name])
    return Likelihood(problem.predictor(varied), ranges)
