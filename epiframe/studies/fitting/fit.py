"""Fitting a model, and what a fit can tell."""

import statistics
import warnings
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError, SimulationError, check_format, listing
from epiframe.model import Model, definition_of
from epiframe.modeling.definition import expressions_in
from epiframe.modeling.expressions import Name, is_number
from epiframe.modeling.parts import Parameter
from epiframe.simulation.options import Options, as_seed
from epiframe.simulation.simulator import Origin, start_from
from epiframe.studies.fitting.data import as_table, default_start, line_up
from epiframe.studies.fitting.likelihood import IMPOSSIBLE, Likelihood
from epiframe.studies.fitting.observations import Observation
from epiframe.studies.runner import Runner
from epiframe.studies.samples import as_count

# Unknowns cannot be told apart if some blend of them is this much less certain than each alone.
_ENTANGLED = 1e-6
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
    """

    def __init__(self, likelihood: Likelihood, summit: Any) -> None:
        self._likelihood, self._summit = likelihood, summit
        values = likelihood.box.values(summit.point)
        self.values = pd.Series(values, likelihood.box.names)
        self.log_likelihood: float = -summit.cost
        self.aic: float = 2 * len(values) + 2 * summit.cost
        self.converged: bool = summit.is_converged
        origin = likelihood.shown.origin_of(values[: likelihood.knobs])
        self.model, self.result = origin.model, start_from(origin).run(likelihood.shown.until)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": _FORMAT, "fields": vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state["format"], _FORMAT, "fit")
        vars(self).update(state["fields"])

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Return each estimate's profile-likelihood interval, as `low` and `high`.

        An end that the data leave open is the bound that was given.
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

    def _points(self, count: int, seed: int | None) -> Floats:
        from epiframe.studies.fitting.search import draw_points  # noqa: PLC0415 (needs SciPy)

        random = np.random.default_rng(as_seed(seed, draw=False))
        return draw_points(self._likelihood, self._summit, count, random)

    def draws(self, n: int = 500, seed: int | None = 0) -> pd.DataFrame:
        """Draw the model's values in proportion to their likelihood, for `Experiment`'s `vary`."""
        box, knobs = self._likelihood.box, self._likelihood.knobs
        values = box.values(self._points(as_count(n, "The number of draws"), seed))
        return pd.DataFrame(values[:, :knobs], columns=box.names[:knobs]).rename_axis("sample")

    def plot(self, ax: Any = None) -> Any:
        """Draw the data, the fit, and the band in which it expects 95% of data to fall.

        Returns the Axes, or with several series an array of them.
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
    data: "pd.DataFrame | pd.Series[Any]",
    observe: Mapping[Any, Observation],
    estimate: Mapping[Any, tuple[Any, Any]],
    *,
    starts: int = 8,
    seed: int | None = 0,
    **simulator_options: Any,
) -> Fit:
    """Fit a model to data by maximum likelihood.

    It warns if it has not converged, if an estimate sits on a bound, and if the data cannot tell
    some estimates apart.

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
        How many of the best points of a Sobol survey to climb from.
    seed : int
    **simulator_options
        As for `Simulator`. `start` is by default where the data begin.
    """
    from epiframe.studies.fitting import search  # noqa: PLC0415 (needs SciPy)

    likelihood = likelihood_of(model, data, observe, estimate, simulator_options)
    random = np.random.default_rng(as_seed(seed, draw=False))
    points = search.starting_points(likelihood, as_count(starts, "starts"), random)
    summit = search.maximise(likelihood, points)
    if summit.cost >= IMPOSSIBLE:
        runner = Runner(attrs.evolve(likelihood.runner.design, explains_failures=True))
        failures = runner.run(likelihood.box.values(points[:1])[:, : likelihood.knobs]).failures
        reason = failures.get(0, "The run stops before the data do, or what is observed is NaN.")
        raise SimulationError(f"No values tried give the data a likelihood. {reason}")
    concerns = _on_bounds(likelihood, summit.point, search.AT_BOUND)
    concerns += _undetermined(likelihood, summit.point)
    if not summit.is_converged:
        concerns.insert(0, "The fit has not converged. Try more starts, or narrower ranges.")
    for concern in concerns:
        warnings.warn(concern, UserWarning, stacklevel=2)
    return Fit(likelihood, summit)


def likelihood_of(
    model: Model, data: Any, observe: Any, estimate: Any, options: dict[str, Any]
) -> Likelihood:
    """Check the arguments of a fit, and make its likelihood."""
    definition, table = definition_of(model), as_table(data, observe)
    if not isinstance(estimate, Mapping) or not estimate:
        raise ModelError("estimate gives a range for each name, as {'beta': (0.1, 5)}.")
    if options.get("start") is None:
        options = options | {"start": default_start(table, observe, definition)}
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
    series = [line_up(table[name], observe[name], definition, read.calendar) for name in observe]
    origin = Origin(model, read.setup(definition), read.record_every, None)
    return Likelihood(origin, series, estimate)


def _on_bounds(likelihood: Likelihood, point: Floats, margin: float) -> list[str]:
    box, concerns = likelihood.box, []
    for place in np.flatnonzero((point < margin) | (point > 1 - margin)):
        name, value = box.names[place], box.values(point)[place]
        concern = f"The estimate of {name!r} sits on a bound, {value:.6g}."
        if place < likelihood.knobs:
            concern += " Widen its range, unless that is a true limit."
        elif name.startswith("dispersion") and point[place] > 0.5:
            concern += " The counts scatter no more than ef.Poisson's."
        concerns.append(concern)
    return concerns


def _undetermined(likelihood: Likelihood, point: Floats) -> list[str]:
    names = np.array(likelihood.box.names[: likelihood.knobs])
    information = likelihood.information(point)[: len(names), : len(names)]
    sizes = np.sqrt(np.diag(information))
    is_felt, concerns = sizes > 0.1, []
    if not is_felt.all():
        concerns.append(
            f"The data say nothing about {listing(names[~is_felt])}: it is not identifiable, and "
            "cannot be told apart from any other value in its range."
        )
    felt, sizes = information[np.ix_(is_felt, is_felt)], sizes[is_felt]
    strengths, blends = np.linalg.eigh(felt / np.outer(sizes, sizes))
    # A blend is open if it hardly changes the fit, or could cross the whole box unnoticed.
    is_open = (strengths < _ENTANGLED) | (strengths < ((blends / sizes[:, None]) ** 2).sum(axis=0))
    is_entangled = (blends[:, is_open] ** 2).sum(axis=1) > 0.01
    if is_entangled.sum() > 1:
        concerns.append(
            f"{listing(names[is_felt][is_entangled])} cannot be told apart by these data: they are "
            "not identifiable, as a change in one can make up for another. Fix one of them."
        )
    return concerns
