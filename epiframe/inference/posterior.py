"""A posterior, and what it can tell."""

import functools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from epiframe.batches.batch import Batch
from epiframe.batches.varied import as_count
from epiframe.engine.evaluation import Floats
from epiframe.errors import FitWarning, ModelError, listing, unknown, warn
from epiframe.experiments.tables import CENTRAL, as_levels
from epiframe.hints import Keyed, Moment, Panels, Real, Whole
from epiframe.inference.filtering.estimator import Filters
from epiframe.inference.filtering.filter import Filter
from epiframe.inference.forecasting.forecast import Forecast
from epiframe.inference.forecasting.running import Fitted, forecast_from
from epiframe.inference.observation import Observation
from epiframe.inference.predictor import Prediction, Predictor
from epiframe.inference.problem import Problem
from epiframe.inference.sampling.sampler import Chains, Ending
from epiframe.inference.threads import Workers
from epiframe.limits import check_memory
from epiframe.model import Model, definition_of
from epiframe.modeling.walks import is_step
from epiframe.pickling import stored
from epiframe.quiet import quietly
from epiframe.simulation.options import Interventions, Outcomes, as_seed
from epiframe.simulation.result import Result, timeline_of
from epiframe.simulation.simulator import start_from

_DRAWS_IN_BAND, _PATHS = 2000, 500
_MOST_IN_PAIRS = 12


@stored("given to infer")
@attrs.frozen(eq=False)
class Given:
    """The arguments that a posterior came from."""

    model: Model
    data: pd.DataFrame | pd.Series
    observe: dict[Hashable, Observation]
    options: dict[str, Any]


@stored("posterior")
class Posterior:
    """Draws of a model's unknowns, given some data.

    Attributes
    ----------
    samples : DataFrame
        By (chain, draw), with a column for each unknown. A walk's steps are named as in
        ``"beta.step[1]"``.
    converged : bool
        Whether every unknown has the effective draws that were asked for, and an R-hat under 1.01.
    log_evidence : float
        The log of the data's probability under the priors, for comparing models. Under a
        stochastic solver it is NaN unless the posterior has converged.

    Examples
    --------
    >>> import pandas as pd
    >>> import epiframe as ef
    >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
    >>> post = ef.infer(ef.models.SIR(), data, {"ill": ef.Poisson("I")}, {"beta": (0.1, 2)})
    >>> post.converged, round(float(post.samples["beta"].median()), 1)
    (True, 0.5)
    """

    _filters: Filters | None = None  # under a stochastic solver, those behind the draws

    def __init__(
        self,
        given: Given,
        predictor: Predictor,
        names: list[str],
        chains: Chains,
        filters: Filters | None = None,
    ) -> None:
        self._filters = filters
        self._given, self._predictor, self._names, self._chains = given, predictor, names, chains
        self.converged: bool = chains.ending == Ending.CONVERGED
        self.log_evidence: float = float(chains.log_evidence)

    @property
    def samples(self) -> pd.DataFrame:
        """Every draw, by (chain, draw)."""
        shape = self._chains.values.shape[:2]
        index = pd.MultiIndex.from_product(list(map(range, shape)), names=["chain", "draw"])
        return pd.DataFrame(self._all.copy(), index, self._names)

    @property
    def _all(self) -> Floats:
        return self._chains.values.reshape(-1, len(self._names))

    def _values(self, count: int, seed: Whole | None = 0) -> Floats:
        """Choose draws from all over the chains, each as rarely as can be."""
        random = np.random.default_rng(as_seed(seed, draw=False))
        places = (random.random() + np.arange(count)) * len(self._all) / count
        return self._all.take(random.permutation(places.astype(int)), axis=0, mode="clip")

    def _predictions(self, values: Floats) -> list[Prediction]:
        with Workers(self._predictor, None) as workers:
            return workers.predictions(values)

    def _with_pasts(self, values: Floats, seed: int = 0) -> tuple[Floats, Batch]:
        """Return some draws, and a batch whose sample k has a past that goes with draw k."""
        shown = self._predictor.shown
        if self._filters is None:
            return values, shown
        with quietly():  # it gave its warnings when the posterior was made
            problem = Problem(shown.scenario, list(self._predictor.series))
            own = Filter(problem, self._names[: len(shown.varied)])
        with own:
            return self._filters.retraced(own, shown, values, seed)

    def _runs(self, values: Floats) -> Iterator[Result]:
        values, batch = self._with_pasts(values)
        for sample, own in enumerate(values):
            scenario = batch.scenario_for(own[: len(batch.varied)], sample)
            yield start_from(scenario, warns=False).run(batch.until)

    def _predicted(self) -> list[Prediction]:
        """Predict the data for a band: along hidden paths, under a stochastic solver."""
        if self._filters is None:
            return self._predictions(self._values(_DRAWS_IN_BAND))
        values, batch = self._with_pasts(self._values(_PATHS))
        with quietly():
            predictor = Predictor(batch, self._predictor.series)
        return predictor.predictions(values)

    def summary(self) -> pd.DataFrame:
        """Return each unknown's `mean`, `sd`, `low`, `median`, `high`, `r_hat` and `ess`.

        `low` to `high` is the central 95%. `ess` is the bulk effective sample size.

        Examples
        --------
        >>> import pandas as pd
        >>> import epiframe as ef
        >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
        >>> post = ef.infer(ef.models.SIR(), data, {"ill": ef.Poisson("I")}, {"beta": (0.1, 2)})
        >>> bool(post.summary().loc["beta", "ess"] > 1000)
        True
        """
        values, chains = self._all, self._chains
        low, median, high = np.quantile(values, CENTRAL, axis=0)
        columns = {"mean": values.mean(axis=0), "sd": values.std(axis=0, ddof=len(values) > 1)}
        columns |= {"low": low, "median": median, "high": high}
        columns |= {"r_hat": chains.r_hats, "ess": chains.effective_sizes}
        return pd.DataFrame(columns, self._names)

    def draws(self, n: int = 500, seed: Whole | None = 0) -> pd.DataFrame:
        """Draw the model's values, with the steps of its walks, for `vary`.

        Unknowns that only the observations use are left out, as the model has no such names.
        Under a stochastic solver the draws have no steps, and runs of them are new outbreaks. For
        the one that was observed, use `forecast`.

        Examples
        --------
        >>> import pandas as pd
        >>> import epiframe as ef
        >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
        >>> post = ef.infer(ef.models.SIR(), data, {"ill": ef.Poisson("I")}, {"beta": (0.1, 2)})
        >>> runs = ef.Experiment(ef.models.SIR(), vary=post.draws(100)).run(60)
        """
        count, parts = as_count(n, "The number of draws"), definition_of(self._given.model).parts
        check_memory(count * len(self._names), "These draws", "Draw fewer.")
        varied, walks = (
            self._predictor.shown.varied,
            self._predictor.shown.scenario.definition.walks,
        )
        if walks and self._filters is not None:
            warn(
                f"Under a stochastic solver the steps of {listing(x.name for x in walks)} belong "
                "to the hidden path, so runs of these draws walk anew from day 0. For the fitted "
                "past, use forecast(...).runs. For the values alone, use samples.",
                FitWarning,
            )
        places = [k for k, x in enumerate(varied) if x.name in parts or is_step(x.name)]
        table = pd.DataFrame(self._values(count, seed), columns=self._names)
        return table.iloc[:, places].rename_axis("sample")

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
        """Go on past the data, with the same start, solver and interventions.

        Under a stochastic solver each draw goes on from a hidden path that the data allow, with
        its own people, interventions and reports still to come.

        Parameters
        ----------
        horizon : days or date
            Days count from the end of the last datum's period.
        scenarios : dict, optional
            By name, interventions that are added where the data end. By default, one "baseline".
        n : int
            The draws to run in each scenario.
        seed : int
        replicates : int
            The random futures of each draw. `decision` needs several, to tell chance from doubt.
        outcomes : dict, optional
            What `runs` measures, from day 0. By default those given to `infer`, or else
            ``peak_I``, ``final_I``, ``total_infection`` and the like, and ``cost``.

        Examples
        --------
        >>> import pandas as pd
        >>> import epiframe as ef
        >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
        >>> post = ef.infer(ef.models.SIR(), data, {"ill": ef.Poisson("I")}, {"beta": (0.1, 2)})
        >>> post.forecast(6).quantiles().shape
        (3, 3)
        """

        def draw(count: int, seed: int) -> tuple[Floats, Batch]:
            return self._with_pasts(self._values(count, seed), seed)

        fitted = Fitted(self._predictor.shown, self._predictor.series, self._names, draw)
        return forecast_from(
            fitted, horizon, scenarios, n, seed, replicates=replicates, outcomes=outcomes
        )

    def rt(self, q: Real | Sequence[Real] | np.ndarray = CENTRAL) -> pd.DataFrame:
        """Return quantiles of the reproduction number: by date, with a column for each.

        They are taken over 500 draws, from day 0 to the end of the data.

        Examples
        --------
        >>> import pandas as pd
        >>> import epiframe as ef
        >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
        >>> post = ef.infer(ef.models.SIR(), data, {"ill": ef.Poisson("I")}, {"beta": (0.1, 2)})
        >>> round(post.rt()[0.5].iloc[0])
        5
        """
        columns = pd.Index(shares := as_levels(q), name="quantile")
        return pd.DataFrame(np.quantile(self._rts, shares, axis=1).T, self._rts.index, columns)

    @functools.cached_property
    def _rts(self) -> pd.DataFrame:
        return pd.concat([run.rt for run in self._runs(self._values(_PATHS))], axis=1)

    def plot(self, ax: "Panels | None" = None) -> Any:
        """Draw the data, the median of their mean, and the bands in which data are expected.

        Returns the Axes, or with several series an array of them. Interventions are marked as in
        the likeliest draw. Under a stochastic solver the bands are about the hidden paths, given
        all the data.

        Examples
        --------
        >>> import pandas as pd
        >>> import epiframe as ef
        >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
        >>> post = ef.infer(ef.models.SIR(), data, {"ill": ef.Poisson("I")}, {"beta": (0.1, 2)})
        >>> ax = post.plot()
        """
        from epiframe.plots.posteriors import Predicted, draw_predicted  # noqa: PLC0415 (slow)

        random, panels = np.random.default_rng(0), []
        for prediction in self._predicted():
            series = prediction.series
            noisy = [prediction.draw(random) for _ in range(_DRAWS_IN_BAND // len(prediction.mean))]
            made_up, data = map(series.as_means, (np.vstack(noisy), series.values))
            middle = np.median(prediction.mean, axis=0)
            panels.append(Predicted(series.title, series.days, data, middle, made_up))
        (best,) = self._runs(self._chains.best[None])
        return draw_predicted(panels, timeline_of(best), ax)

    def plot_pairs(self, *names: str) -> Any:
        """Draw each unknown's distribution, and each pair's. Returns a square array of Axes.

        Parameters
        ----------
        *names : str
            By default, every unknown but the steps of walks, up to 12.

        Examples
        --------
        >>> import pandas as pd
        >>> import epiframe as ef
        >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
        >>> priors = {"beta": (0.1, 2), "I": (0.1, 10)}
        >>> ef.infer(ef.models.SIR(), data, {"ill": ef.Poisson("I")}, priors).plot_pairs().shape
        (2, 2)
        """
        from epiframe.plots.posteriors import draw_pairs  # noqa: PLC0415 (slow to import)

        given: Any = names
        chosen = list(
            given[0] if len(names) == 1 and isinstance(given[0], (list, tuple)) else names
        )
        for name in [name for name in chosen if name not in self._names]:
            raise ModelError(f"There is an {unknown('name', name, self._names, 'The posterior')}")
        usual = [name for name in self._names if not is_step(name)] or self._names
        table = pd.DataFrame(self._values(len(self._all)), columns=self._names)
        return draw_pairs(table[list(dict.fromkeys(chosen)) or usual[:_MOST_IN_PAIRS]])

    def to_arviz(self) -> Any:
        """Return the samples, the data and each datum's log-likelihood, for ArviZ.

        It is an xarray DataTree, or an InferenceData where ArviZ is older than 1.0. Under a
        stochastic solver it has no log-likelihoods, as data that share a hidden path have none
        of their own.

        Examples
        --------
        >>> import pandas as pd
        >>> import epiframe as ef
        >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
        >>> post = ef.infer(ef.models.SIR(), data, {"ill": ef.Poisson("I")}, {"beta": (0.1, 2)})
        >>> list(post.to_arviz().posterior)
        ['beta']
        """
        from epiframe.inference.arviz import as_arviz  # noqa: PLC0415 (needs xarray)

        series, predictions = self._predictor.series, []
        if self._filters is None:
            data = sum(len(one.values) for one in series)
            check_memory(3 * data * len(self._all), "Each datum's log-likelihood", "Use samples.")
            predictions = self._predictions(self._all)
        calendar = self._predictor.shown.scenario.calendar
        return as_arviz(self._names, self._chains.values, series, predictions, calendar)

    def __repr__(self) -> str:
        chains, summary = self._chains, self.summary()
        heading = (
            f"Posterior with log evidence {self.log_evidence:.2f}, from {chains.evaluations:,}"
        )
        heading += (
            f" filters of up to {self._filters.particles:,} particles" if self._filters else " runs"
        )
        heading += f" ({chains.failures:,} failed)" * bool(chains.failures)
        heading += " (not converged)" * (not self.converged)
        formats = {"r_hat": "{:.3f}".format, "ess": "{:.0f}".format}
        return f"{heading}\n{summary.to_string(float_format='{:.4g}'.format, formatters=formats)}"
