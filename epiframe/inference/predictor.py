"""What a model predicts of some data, and how likely they are, for many values at once."""

from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.batches.batch import Batch, Keep
from epiframe.batches.runner import Runner
from epiframe.engine.evaluation import Floats
from epiframe.engine.times import just_after
from epiframe.inference.data import Observed
from epiframe.inference.delays import delay_weights, whole_days
from epiframe.inference.means import Means
from epiframe.inference.observations import LogNormal
from epiframe.modeling.expressions.trees import Expression, Number
from epiframe.pickling import Fields, stored
from epiframe.quiet import quietly


@attrs.frozen(eq=False)
class Prediction:
    """A series' distribution. Each array has a row for each run or one for all; so for data."""

    series: Observed
    mean: Floats
    further: dict[str, Floats]

    def log_densities(self) -> Floats:
        """Return the log-likelihood of each datum, by run."""
        return self.series.observation._log_density(self.series.values, self.mean, self.further)

    def deviances(self) -> Floats:
        """Return, by run, how much likelier the data would be if they were their means, doubled."""
        means = np.broadcast_to(self.series.as_means(self.series.values), self.mean.shape)
        exact = attrs.evolve(self, mean=means)
        return np.asarray(2 * (exact.log_densities() - self.log_densities()).sum(axis=1))

    def draw(self, random: np.random.Generator) -> Floats:
        """Make up data, by run."""
        return self.series.observation._draw(self.mean, self.further, random)


@attrs.frozen(eq=False)
class Spread:
    """A dispersion or sd that was left to be estimated."""

    name: str
    role: str
    series: Observed

    @property
    def size(self) -> float:
        """The sd of the data, as a scale for that of their noise."""
        values = self.series.values
        values = np.log(values) if isinstance(self.series.observation, LogNormal) else values
        return float(np.std(values) or np.abs(values).max() or 1.0)


def spreads_of(series: Sequence[Observed]) -> list[Spread]:
    """List the spreads that are left to be estimated."""
    return [
        Spread(spread_name(role, one.name, len(series)), role, one)
        for one in series
        for role, given in one.observation._further().items()
        if given is None
    ]


def spread_name(role: str, column: object, columns: int) -> str:
    """Name a spread that is left to be estimated."""
    return role if columns == 1 else f"{role}_{column}"


class _Source:
    """How a series' prediction is read from the rows of some expressions."""

    def __init__(self, series: Observed, means: Means, expressions: list[Expression]) -> None:
        def place(expression: Expression) -> int:
            expressions.append(expression)
            return len(expressions) - 1

        self.series, self.delay = series, series.observation.delay
        mean, later_share = means.of(series)
        self.mean = place(mean)
        self.share = None if later_share is None else place(later_share)
        self.fixed = dict(series.columns)
        self.places: dict[str, int] = {}
        self.steady: set[str] = set()
        for name, given in series.observation._further().items():
            if isinstance(given, Number):
                self.fixed[name] = np.full((1, 1), given.value)
            elif given is not None:
                self.places[name] = place(given)
                self.steady |= {name} if means.is_steady(given) else set()
        self.edges = np.unique([x for x in (series.since, series.until) if x is not None])
        self.days = series.until  # on which rows are needed
        if self.delay is None:
            self.days = self.edges
        elif self.share is not None and series.since is not None:
            # The share is read in the middle of each day, or of each part of one.
            whole = whole_days(self.edges[-1])
            self.edges = np.union1d(self.edges, whole[whole < self.edges[-1]])
            self.days = np.union1d(self.days, (self.edges[1:] + self.edges[:-1]) / 2)
        if self.delay is not None:
            self.days = np.union1d(self.days, whole_days(self.edges[-1]))

    def locate(self, days: Floats) -> None:
        """Find the rows, once the days of all series are known."""
        series, edges = self.series, self.edges
        self.rows = days.searchsorted(series.until)
        among = days if self.delay is None else edges
        self.ends = among.searchsorted(series.until)
        self.beginnings = None if series.since is None else among.searchsorted(series.since)
        if self.delay is not None:
            self.whole_rows = days.searchsorted(whole_days(edges[-1]))
            self.weights = delay_weights(self.delay, edges, len(self.whole_rows)).T.copy()
            self.middle_rows = days.searchsorted((edges[1:] + edges[:-1]) / 2)

    def prediction(self, observed: Floats, spread: dict[str, Floats]) -> Prediction:
        """Read the prediction from what was observed, by expression, run and row."""
        further = self.fixed | spread
        for name, place in self.places.items():
            further[name] = observed[place][:, slice(1) if name in self.steady else self.rows]
        mean = self._mean(observed[self.mean]) if self.delay is None else self._delayed(observed)
        return Prediction(self.series, mean, further)

    def _mean(self, levels: Floats) -> Floats:
        mean = levels[:, self.ends]
        return mean if self.beginnings is None else mean - levels[:, self.beginnings]

    def _delayed(self, observed: Floats) -> Floats:
        passed, is_count = observed[self.mean][:, self.whole_rows], self.beginnings is not None
        levels = passed @ self.weights
        if self.share is not None and is_count:
            reported = np.diff(levels) * observed[self.share][:, self.middle_rows]
            levels[:, 0], levels[:, 1:] = 0, reported.cumsum(axis=1)
        mean = self._mean(levels)
        # Beside a jump, interpolation can take just below 0 what never is.
        is_signed: NDArray[np.bool_] = (np.diff(passed) if is_count else passed) < 0
        mean = np.where(is_signed.any(axis=1, keepdims=True), mean, np.maximum(mean, 0))
        return mean if self.share is None or is_count else mean * observed[self.share][:, self.rows]


@stored("predictor")
class Predictor:
    """Runs a model for some series. Its values are those varied, and then the spreads.

    Each thread needs a runner of its own, and can share the rest.
    """

    def __init__(self, shown: Batch, series: Sequence[Observed]) -> None:
        self.shown, self.series, self.spreads = shown, series, spreads_of(series)
        means, expressions = Means(shown.program(), shown.scenario.definition), list[Expression]()
        self._sources = [_Source(one, means, expressions) for one in series]
        days = np.unique(np.concatenate([[0.0], *(source.days for source in self._sources)]))
        for source in self._sources:
            source.locate(days)
        bare = attrs.evolve(
            shown.scenario, definition=means.definition, outcomes={}, row_days=tuple(days)
        )
        batch = Batch(bare, shown.varied, float(days[-1]), Keep.ALL, tuple(expressions), False)
        self.runner, self.varied_count = Runner(batch), len(shown.varied)

    def __getstate__(self) -> Fields:
        return {"shown": self.shown, "series": self.series}

    def __setstate__(self, fields: Fields) -> None:
        with quietly():  # it gave its warnings when it was made
            Predictor.__init__(self, **fields)

    def predictions(self, values: Floats, runner: Runner | None = None) -> list[Prediction]:
        """Predict each series. A run that fails, or stops too soon, gives NaN."""
        runner = runner or self.runner
        output = runner.run(values[:, : self.varied_count])
        observed, days = output.observed, runner.days
        if output.ends.min() < days[-1]:  # a Stop leaves the later data without a prediction
            observed[:, days > just_after(output.ends[:, None])] = np.nan
        estimated = list(zip(self.spreads, values.T[self.varied_count :, :, None], strict=True))
        return [
            source.prediction(
                observed, {x.role: k for x, k in estimated if x.series is source.series}
            )
            for source in self._sources
        ]

    def log_likelihoods(self, values: Floats, runner: Runner | None = None) -> Floats:
        """Return the log-likelihood of each row of values: NaN where its run fails."""
        return total_of(self.predictions(values, runner))

    def datum(self, series: Observed, place: int) -> str:
        """Word one datum, with its date."""
        calendar, day = self.shown.scenario.calendar, series.days[place]
        when = str(calendar.dates([day])[0]) if calendar.is_dated else f"day {day:g}"
        return f"{series.name!r} is {series.values[place]:g} on {when.removesuffix(' 00:00:00')}"

    def explain_failure(self, values: Floats) -> str:
        """Say why one row of values gives the data no likelihood."""
        runner = Runner(attrs.evolve(self.runner.batch, explains_failures=True))
        if failures := runner.run(values[None, : self.varied_count]).failures:
            return failures[0]
        for prediction in self.predictions(values[None]):
            series, is_wrong = prediction.series, ~np.isfinite(prediction.log_densities()[0])
            if is_wrong.any():
                place = int(is_wrong.argmax())
                if np.isnan(mean := prediction.mean[0, place]):
                    break
                further = "".join(
                    f", {name} {np.broadcast_to(x, prediction.mean.shape)[0, place]:g}"
                    for name, x in prediction.further.items()
                )
                return (
                    f"{self.datum(series, place)}, which "
                    f"{type(series.observation).__name__} cannot give (mean {mean:g}{further})."
                )
        return "The run stops before the data do, or what is observed is NaN."


def total_of(predictions: Sequence[Prediction]) -> Floats:
    """Return the log-likelihood of all the data, by run: NaN where a run failed."""
    total = np.zeros(len(predictions[0].mean))
    with np.errstate(all="ignore"):
        for prediction in predictions:
            total += prediction.log_densities().sum(axis=1)
            total[np.isnan(prediction.mean.sum(axis=1))] = np.nan  # whatever a user's density says
    return total
