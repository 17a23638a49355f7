"""What a model predicts of some data, and how likely they are, for many values at once."""

from collections.abc import Sequence

import attrs
import numpy as np

from epiframe.batches.batch import Batch, Keep
from epiframe.batches.runner import Runner
from epiframe.engine.evaluation import Floats
from epiframe.engine.times import just_after
from epiframe.inference.data import Observed
from epiframe.inference.observations import LogNormal
from epiframe.inference.sources import Recorded, Source, sources_for
from epiframe.inference.stochastic_means import means_for
from epiframe.modeling.expressions.trees import Expression
from epiframe.pickling import Fields, stored
from epiframe.quiet import quietly


@attrs.frozen(eq=False)
class Prediction:
    """A series' distribution. Each array has a row for each run or one for all; so for data."""

    series: Observed
    mean: Floats
    further: dict[str, Floats]

    @staticmethod
    def joined(parts: Sequence["Prediction"]) -> "Prediction":
        """Put the runs of several predictions of one series together."""
        further = {
            name: np.vstack([np.broadcast_to(x.further[name], x.mean.shape) for x in parts])
            for name in parts[0].further
        }
        return Prediction(parts[0].series, np.vstack([x.mean for x in parts]), further)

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


def prediction_of(
    source: Source, observed: Recorded, spreads: Sequence[Spread], values: Floats
) -> Prediction:
    """Predict a series, given the values of the spreads to be estimated, by spread and run."""
    pairs, name = zip(spreads, values, strict=True), source.series.name
    own = {spread.role: x[:, None] for spread, x in pairs if spread.series.name == name}
    return Prediction(source.series, *source.read(observed, own))


@stored("predictor")
class Predictor:
    """Runs a model for some series. Its values are those varied, and then the spreads.

    Each thread needs a runner of its own, and can share the rest.
    """

    def __init__(self, shown: Batch, series: Sequence[Observed]) -> None:
        self.shown, self.series, self.spreads = shown, series, spreads_of(series)
        means, expressions = (
            means_for(shown.program(), shown.scenario.definition),
            list[Expression](),
        )
        self._sources, days = sources_for(series, means, expressions, [0.0])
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
        estimated = values.T[self.varied_count :]
        return [prediction_of(x, observed, self.spreads, estimated) for x in self._sources]

    def log_likelihoods(self, values: Floats, runner: Runner | None = None) -> Floats:
        """Return the log-likelihood of each row of values: NaN where its run fails."""
        return total_of(self.predictions(values, runner))

    def datum(self, series: Observed, place: int) -> str:
        """Word one datum, with its date."""
        when = series.when(place, self.shown.scenario.calendar)
        return f"{series.name!r} is {series.values[place]:g} on {when}"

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
