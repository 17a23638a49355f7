"""Fitting a model, and what a fit can tell."""

import statistics
from collections.abc import Hashable, Mapping
from typing import Any, Unpack, cast

import attrs
import numpy as np
import pandas as pd

from epiframe.batches.batch import Batch
from epiframe.batches.runner import Runner, warn_once_of
from epiframe.batches.varied import as_count, as_range, find_varied, name_of
from epiframe.engine.evaluation import Floats
from epiframe.errors import FitWarning, ModelError, SimulationError, warn
from epiframe.hints import Keyed, Panels, Range, Whole
from epiframe.inference.data import as_table, default_start, line_up, periods_of
from epiframe.inference.likelihood import IMPOSSIBLE, Likelihood, LocalOptimum
from epiframe.inference.observations import Observation
from epiframe.model import Model, definition_of, with_definition
from epiframe.modeling.definition import expressions_in
from epiframe.modeling.expressions.trees import Name, is_number
from epiframe.modeling.parts import Parameter, Reference
from epiframe.pickling import stored
from epiframe.simulation.options import SearchOptions, as_seed, scenario_of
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
        from epiframe.inference.intervals import profile_limit  # noqa: PLC0415 (needs SciPy)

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
        from epiframe.inference.draws import draw_points  # noqa: PLC0415 (needs SciPy)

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
        for series, (mean, spread) in zip(
            likelihood.series, likelihood.predictions(points), strict=True
        ):
            made_up = series.observation._draw(mean, spread, random)
            low, high = np.quantile(made_up, [0.025, 0.975], axis=0)
            fitted[str(series.name)] = Band("fit", series.days, mean[0], low, high), series.values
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
        For each column, a `Poisson`, `NegativeBinomial` or `Normal`.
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
    from epiframe.inference.diagnostics import warnings_about  # noqa: PLC0415 (needs SciPy)
    from epiframe.inference.global_search import GlobalSearch  # noqa: PLC0415

    budget = None if evaluations is None else as_count(evaluations, "evaluations")
    likelihood = likelihood_of(model, data, observe, estimate, simulator_options)
    random = np.random.default_rng(as_seed(seed, draw=False))
    optimum = GlobalSearch(likelihood, as_count(starts, "starts"), budget, random).search(progress)
    values = likelihood.box.values(optimum.point[None])[:, : likelihood.varied_count]
    if optimum.nll >= IMPOSSIBLE:
        runner = Runner(attrs.evolve(likelihood.runner.batch, explains_failures=True))
        reason = "The run stops before the data do, or what is observed is NaN."
        reason = runner.run(values).failures.get(0, reason)
        raise SimulationError(f"No values tried give the data a likelihood. {reason}")
    warn_once_of(Runner(likelihood.shown).ambiguities(values), set())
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
    definition, table = definition_of(model), as_table(data, observe)
    if not isinstance(estimate, Mapping) or not estimate:
        raise ModelError("estimate gives a range for each name, as {'beta': (0.1, 5)}.")
    periods = periods_of(data, observe, definition)
    if options.get("start") is None:
        options = options | {"start": default_start(table, observe, periods)}
    # A share or a spread that only the observations use need not be declared in the model.
    used = [x for o in observe.values() for x in expressions_in(o) if x is not o.x]
    named = {x.name for x in used if isinstance(x, Name) and x.name in estimate}
    if new := sorted(named - definition.parts.keys()):
        model = model.replace(**{name: Parameter(1) for name in new})
    scenario = scenario_of(model, **options)
    if scenario.scheme.is_stochastic:
        raise ModelError(
            "fit needs a deterministic solver: one stochastic run has no likelihood. Fit with "
            "the default, then run fit.model stochastically."
        )
    scenario.seed, calendar = None, scenario.calendar
    series = [line_up(table[name], observe[name], periods[name], calendar) for name in observe]
    ranges = {name_of(name): as_range(name, ends, calendar) for name, ends in estimate.items()}
    varied = tuple(find_varied(name, scenario.definition) for name in estimate)
    return Likelihood(
        Batch(scenario, varied, max(float(x.until.max()) for x in series)), series, ranges
    )
