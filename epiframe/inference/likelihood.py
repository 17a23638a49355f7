"""The likelihood as a function on the unit cube, with a coordinate for each unknown."""

import functools
from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.batches.batch import Batch, Keep
from epiframe.batches.runner import Runner
from epiframe.engine.evaluation import Floats
from epiframe.engine.times import just_after
from epiframe.errors import ModelError
from epiframe.inference.data import Observed
from epiframe.inference.means import Means
from epiframe.modeling.expressions.trees import Expression, Number
from epiframe.pickling import Fields, stored
from epiframe.quiet import quietly

IMPOSSIBLE = 1e100  # the negative log-likelihood of values at which the run fails
_NUDGE = 1e-6
_LEAST_SIZE = 1e-10
_WIDE_RANGE = 20.0  # from this ratio of its ends, a range is searched on a log scale
_DISPERSIONS, _FIRST_DISPERSION = (1e-2, 1e6), 10.0


@attrs.frozen(eq=False, slots=False)
class Box:
    """The unknowns and their ranges."""

    names: list[str]
    low: Floats
    high: Floats

    @functools.cached_property
    def is_logarithmic(self) -> NDArray[np.bool_]:
        """Mark the unknowns that are searched on a log scale."""
        return (self.low > 0) & (self.high >= _WIDE_RANGE * self.low)

    def _warp(self, values: Floats) -> Floats:
        return np.where(self.is_logarithmic, np.log(np.maximum(values, 1e-300)), values)

    @functools.cached_property
    def _ends(self) -> tuple[Floats, Floats]:
        return self._warp(self.low), self._warp(self.high)

    def sizes(self, points: Floats) -> Floats:
        """Return how far is far along each coordinate. Near a lower end of 0, that is relative."""
        return np.where(self.low == 0, np.clip(10 * points, _LEAST_SIZE, 1), 1.0)

    def values(self, points: Floats) -> Floats:
        """Map points of the unit cube to values."""
        low, high = self._ends
        values = low + (high - low) * points
        np.exp(values, out=values, where=self.is_logarithmic)
        return np.minimum(np.maximum(values, self.low), self.high)

    def points(self, values: Floats) -> Floats:
        """Map values to the nearest points of the unit cube."""
        low, high = self._ends
        return np.clip((self._warp(values) - low) / (high - low), 0, 1)


@stored("local optimum")
@attrs.frozen(eq=False)
class LocalOptimum:
    """A local maximum of the likelihood."""

    point: Floats
    nll: float
    is_converged: bool = False
    rivals: tuple["LocalOptimum", ...] = ()  # those that other starts led to


@attrs.frozen(eq=False)
class _Source:
    """Where a series' mean and spread come from. A number is used as it is."""

    series: Observed
    rows: NDArray[np.intp]
    rows_before: NDArray[np.intp] | None
    mean: int  # a place among the observed expressions
    spread: int | float  # likewise, if it is an integer
    unknown: int | None  # the coordinate of the spread, if it is estimated

    def prediction(self, observed: Floats, values: Floats) -> tuple[Floats, Floats]:
        mean, spread = observed[self.mean][:, self.rows], self.spread
        if self.rows_before is not None:
            mean = mean - observed[self.mean][:, self.rows_before]
        if self.unknown is not None:
            return mean, values[:, [self.unknown]]
        is_place = isinstance(spread, int)
        return mean, observed[int(spread)][:, self.rows] if is_place else np.full((1, 1), spread)


@stored("likelihood")
class Likelihood:
    """The negative log-likelihood (nll), for many points at once."""

    on_nlls: Callable[[Floats, Floats], None] | None = None  # is told of every batch

    def __init__(
        self, shown: Batch, series: Sequence[Observed], ranges: Mapping[str, tuple[float, float]]
    ) -> None:
        self.shown, self.series, self._ranges, ranges = shown, series, ranges, dict(ranges)
        edges = [days for one in series for days in (one.since, one.until) if days is not None]
        days, varied = np.unique(np.concatenate([[0.0], *edges])), shown.varied
        means = Means(shown.program(), shown.scenario.definition)
        self.first_spreads: list[float] = []
        self._expressions: list[Expression] = []
        self._sources = [self._source(one, means.of(one), days, ranges) for one in series]
        self.box = Box(list(ranges), *np.transpose(list(ranges.values())))
        bare = attrs.evolve(
            shown.scenario, definition=means.definition, outcomes={}, row_days=tuple(days)
        )
        self.runner = Runner(
            Batch(bare, varied, float(days[-1]), Keep.ALL, tuple(self._expressions), False)
        )
        self.varied_count = len(varied)

    def __getstate__(self) -> Fields:
        return {"shown": self.shown, "series": self.series, "ranges": self._ranges}

    def __setstate__(self, fields: Fields) -> None:
        with quietly():  # the fit gave its warnings when it was made
            Likelihood.__init__(self, **fields)

    def _place(self, expression: Expression | None) -> int | float:
        if expression is None or isinstance(expression, Number):
            return 1.0 if expression is None else expression.value
        return self._observe(expression)

    def _observe(self, expression: Expression) -> int:
        self._expressions.append(expression)
        return len(self._expressions) - 1

    def _source(
        self,
        series: Observed,
        mean: Expression,
        days: Floats,
        ranges: dict[str, tuple[float, float]],
    ) -> _Source:
        observation, unknown = series.observation, None
        role = observation._spread_name
        given = None if role is None else getattr(observation, role)
        if role is not None and given is None:
            name, unknown = role if len(self.series) == 1 else f"{role}_{series.name}", len(ranges)
            if name in ranges:
                raise ModelError(
                    f"To estimate {name!r} within a range, observe with {role}={name!r}."
                )
            size = float(np.std(series.values) or np.abs(series.values).max() or 1.0)
            ranges[name] = _DISPERSIONS if role == "dispersion" else (1e-9 * size, 1e3 * size)
            self.first_spreads.append(_FIRST_DISPERSION if role == "dispersion" else size)
        return _Source(
            series,
            rows=np.searchsorted(days, series.until),
            rows_before=None if series.since is None else np.searchsorted(days, series.since),
            mean=self._observe(mean),
            spread=self._place(given),
            unknown=unknown,
        )

    def predictions(self, points: Floats) -> list[tuple[Floats, Floats]]:
        """Return each series' mean and spread, by point and datum."""
        values = self.box.values(points)
        output = self.runner.run(values[:, : self.varied_count])
        observed, days = output.observed, self.runner.days
        if output.ends.min() < days[-1]:  # a Stop leaves the later data without a prediction
            observed[:, days > just_after(output.ends[:, None])] = np.nan
        return [source.prediction(observed, values) for source in self._sources]

    def nlls(self, points: Floats) -> Floats:
        """Return the nll at each point."""
        return self._nlls(points, self.predictions(points))

    def _nlls(self, points: Floats, predictions: list[tuple[Floats, Floats]]) -> Floats:
        total = np.zeros(len(points))
        with np.errstate(all="ignore"):
            for series, (mean, spread) in zip(self.series, predictions, strict=True):
                total -= series.observation._log_density(series.values, mean, spread).sum(axis=1)
        nlls = np.where(np.abs(total) < IMPOSSIBLE, total, IMPOSSIBLE)
        if self.on_nlls is not None:
            self.on_nlls(points, nlls)
        return nlls

    def _stencils(self, points: Floats, free: NDArray[np.bool_] | slice) -> tuple[Floats, Floats]:
        """Return each point, those just above and those just below; and how far apart they are."""
        nudges = _NUDGE * (self.box.sizes(points)[:, None] * np.eye(points.shape[1]))[:, free]
        middle = points[:, None]
        above, below = np.minimum(middle + nudges, 1), np.maximum(middle - nudges, 0)
        stencils = np.concatenate([middle, above, below], axis=1)
        return stencils.reshape(-1, points.shape[1]), (above - below).sum(axis=2)

    def nll_and_slope(self, point: Floats, free: NDArray[np.bool_]) -> tuple[float, Floats]:
        """Return the nll, and its gradient along the free coordinates, from one batch of runs."""
        stencil, widths = self._stencils(point[None], free)
        nlls = self.nlls(stencil)
        return float(nlls[0]), _slopes(nlls, widths)[0]

    def slopes_and_information(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the nll's gradient and the expected Fisher information at each point."""
        (stencils, widths), (count, size) = self._stencils(points, slice(None)), points.shape
        predictions, total = self.predictions(stencils), np.zeros((count, size, size))
        with np.errstate(all="ignore"):
            for series, prediction in zip(self.series, predictions, strict=True):
                mean, spread = (
                    x.reshape(count, 2 * size + 1, -1) for x in np.broadcast_arrays(*prediction)
                )
                weights = series.observation._information(mean[:, 0], spread[:, 0])
                for values, weight in zip((mean, spread), weights, strict=True):
                    rises = values[:, 1 : size + 1] - values[:, size + 1 :]
                    slopes = np.nan_to_num(rises / widths[..., None])
                    total += (slopes * weight[:, None]) @ slopes.transpose(0, 2, 1)
        information = np.nan_to_num(total, posinf=IMPOSSIBLE, neginf=-IMPOSSIBLE)
        return _slopes(self._nlls(stencils, predictions), widths), information

    def information(self, point: Floats) -> Floats:
        """Return the expected Fisher information."""
        return np.asarray(self.slopes_and_information(point[None])[1][0])

    def deviances(self, point: Floats) -> list[float]:
        """Return how much likelier each series would be if its means were its data, doubled."""
        found = []
        for series, (mean, spread) in zip(self.series, self.predictions(point[None]), strict=True):
            density = functools.partial(series.observation._log_density, series.values)
            found.append(float(2 * (density(series.values, spread) - density(mean, spread)).sum()))
        return found


def _slopes(nlls: Floats, widths: Floats) -> Floats:
    """Take gradients from the nlls on some stencils. A run that failed counts as no change."""
    nlls = nlls.reshape(len(widths), -1)
    middle, size = nlls[:, :1], widths.shape[1]
    around = np.where(nlls[:, 1:] < IMPOSSIBLE, nlls[:, 1:], middle)
    return np.asarray((around[:, :size] - around[:, size:]) / widths * (middle < IMPOSSIBLE))
