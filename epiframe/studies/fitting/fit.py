"""Fitting a model, and what a fit can tell."""

import statistics
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, Unpack

import attrs
import numpy as np
import pandas as pd

from epiframe.engine.evaluation import Floats
from epiframe.errors import FitWarning, ModelError, SimulationError, check_format, warn
from epiframe.hints import Keyed, Panels, Range, Whole, later
from epiframe.model import Model, definition_of
from epiframe.modeling.definition import expressions_in
from epiframe.modeling.expressions import Name, is_number
from epiframe.modeling.parts import Parameter, Reference
from epiframe.simulation.options import Options, SearchOptions, as_seed
from epiframe.simulation.simulator import Origin, start_from
from epiframe.studies.fitting.data import as_table, default_start, line_up, periods_of
from epiframe.studies.fitting.likelihood import IMPOSSIBLE, Likelihood
from epiframe.studies.fitting.observations import Observation
from epiframe.studies.runner import Runner, warn_once_of
from epiframe.studies.samples import as_count

if TYPE_CHECKING:
    from epiframe.studies.fitting.search import Summit
else:
    Summit = later("epiframe.studies.fitting.search:Summit")  # needs SciPy

_DRAWS_IN_BAND = 1000
_FORMAT = 1  # of a pickled fit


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

    def __init__(self, likelihood: Likelihood, summit: "Summit") -> None:
        self._likelihood, self._summit = likelihood, summit
        values = likelihood.box.values(summit.point)
        self.values = pd.Series(values, likelihood.box.names)
        self.log_likelihood: float = -summit.cost
        self.aic: float = 2 * len(values) + 2 * summit.cost
        self.converged: bool = summit.is_converged
        origin = likelihood.shown.origin_of(values[: likelihood.knobs])
        self.model, self.result = origin.model, start_from(origin).run(likelihood.shown.until)
        if (calendar := origin.setup.calendar).is_dated:
            self.model._fitted_from = str(calendar.dates([0])[0]).removesuffix(" 00:00:00")

    def __getstate__(self) -> dict[str, object]:
        return {"format": _FORMAT, "fields": vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state["format"], _FORMAT, "fit")
        vars(self).update(state["fields"])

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
        from epiframe.studies.fitting.search import profile_limit  # noqa: PLC0415 (needs SciPy)

        if not (is_number(level) and 0 < level < 1):
            raise ModelError(f"level must be between 0 and 1, as 0.95, not {level!r}.")
        likelihood = self._likelihood
        drop = statistics.NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2  # half of chi-squared
        places = range(len(self.values))
        limits = [
            [profile_limit(likelihood, self._summit, k, side, drop) for k in places]
            for side in (-1, 1)
        ]
        return pd.DataFrame(
            likelihood.box.values(np.array(limits)).T, self.values.index, ["low", "high"]
        )

    def _points(self, count: int, seed: Whole | None) -> Floats:
        from epiframe.studies.fitting.search import draw_points  # noqa: PLC0415 (needs SciPy)

        random = np.random.default_rng(as_seed(seed, draw=False))
        return draw_points(self._likelihood, self._summit, count, random)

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
        box, knobs = self._likelihood.box, self._likelihood.knobs
        values = box.values(self._points(as_count(n, "The number of draws"), seed))
        return pd.DataFrame(values[:, :knobs], columns=box.names[:knobs]).rename_axis("sample")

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
        points = np.vstack([self._summit.point, self._points(_DRAWS_IN_BAND, 0)])
        for series, (mean, spread) in zip(
            likelihood.series, likelihood.predictions(points), strict=True
        ):
            made_up = series.observation._draw(mean, spread, random)
            low, high = np.quantile(made_up, [0.025, 0.975], axis=0)
            fitted[str(series.name)] = Band("fit", series.days, mean[0], low, high), series.values
        return draw_fit(fitted, self.result._timeline(), ax)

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
    from epiframe.studies.fitting.concerns import concerns_about  # noqa: PLC0415 (needs SciPy)
    from epiframe.studies.fitting.restarts import Restarts  # noqa: PLC0415

    budget = None if evaluations is None else as_count(evaluations, "evaluations")
    likelihood = likelihood_of(model, data, observe, estimate, simulator_options)
    random = np.random.default_rng(as_seed(seed, draw=False))
    summit = Restarts(likelihood, as_count(starts, "starts"), budget, random).search(progress)
    values = likelihood.box.values(summit.point[None])[:, : likelihood.knobs]
    if summit.cost >= IMPOSSIBLE:
        runner = Runner(attrs.evolve(likelihood.runner.design, explains_failures=True))
        reason = "The run stops before the data do, or what is observed is NaN."
        reason = runner.run(values).failures.get(0, reason)
        raise SimulationError(f"No values tried give the data a likelihood. {reason}")
    warn_once_of(Runner(likelihood.shown).doubts(values), set())
    for concern in concerns_about(likelihood, summit):
        warn(concern, FitWarning)
    return Fit(likelihood, summit)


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
    read = Options.read(**options)
    if read.solver._scheme.is_stochastic:
        raise ModelError(
            "fit needs a deterministic solver: one stochastic run has no likelihood. Fit with "
            "the default, then run fit.model stochastically."
        )
    # A share or a spread that only the observations use need not be declared in the model.
    used = [x for o in observe.values() for x in expressions_in(o) if x is not o.x]
    named = {x.name for x in used if isinstance(x, Name) and x.name in estimate}
    if new := sorted(named - definition.parts.keys()):
        definition = definition_of(model := model.replace(**{name: Parameter(1) for name in new}))
    series = [line_up(table[name], observe[name], periods[name], read.calendar) for name in observe]
    origin = Origin(model, read.setup(definition), read.record_every, None)
    return Likelihood(origin, series, estimate)
