"""The likelihood as a function on the unit cube, with a coordinate for each unknown."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.engine.times import just_after
from epiframe.errors import ModelError
from epiframe.modeling.expressions import Expression, Number, Operation, Selection
from epiframe.simulation.simulator import Origin
from epiframe.simulation.tables import Breakdown
from epiframe.studies.design import Design, Keep
from epiframe.studies.fitting.data import Observed
from epiframe.studies.runner import Runner
from epiframe.studies.samples import as_range, find_knob, name_of

IMPOSSIBLE = 1e100  # the cost of values at which the run fails
_NUDGE = 1e-6
_WIDE_RANGE = 20.0  # from this ratio of its ends, a range is searched on a log scale
_DISPERSIONS, _FIRST_DISPERSION = (1e-2, 1e6), 10.0


@attrs.frozen(eq=False, slots=False)
class Box:
    """The unknowns and their ranges."""

    names: list[str]
    low: Floats
    high: Floats

    @functools.cached_property
    def is_logarithmic(self) -> Any:
        """Mark the unknowns that are searched on a log scale."""
        return (self.low > 0) & (self.high >= _WIDE_RANGE * self.low)

    def _warp(self, values: Floats) -> Floats:
        return np.where(self.is_logarithmic, np.log(np.maximum(values, 1e-300)), values)

    @functools.cached_property
    def _ends(self) -> tuple[Floats, Floats]:
        return self._warp(self.low), self._warp(self.high)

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


@attrs.frozen(eq=False)
class _Source:
    """Where a series' mean and spread come from. A number is used as it is."""

    series: Observed
    rows: Any
    rows_before: Any
    # An integer here is a place among the observed expressions.
    terms: list[tuple[int, int | float]]  # values to add up, each times the share reported
    spread: int | float
    unknown: int | None  # the coordinate of the spread, if it is estimated

    def prediction(self, observed: Floats, values: Floats) -> tuple[Floats, Floats]:
        def at_rows(place: int | float) -> Floats:
            return (
                observed[place][:, self.rows] if isinstance(place, int) else np.full((1, 1), place)
            )

        def reported(value: int, share: int | float) -> Floats:
            before = 0.0 if self.rows_before is None else observed[value][:, self.rows_before]
            return (at_rows(value) - before) * at_rows(share)

        mean = functools.reduce(np.add, itertools.starmap(reported, self.terms))
        return mean, at_rows(self.spread) if self.unknown is None else values[:, [self.unknown]]


class Likelihood:
    """Minus the log-likelihood, here called the cost, for many points at once."""

    def __init__(
        self, origin: Origin, series: Sequence[Observed], estimate: Mapping[Any, Any]
    ) -> None:
        self.series, setup = series, origin.setup
        edges = [days for one in series for days in (one.since, one.until) if days is not None]
        days = np.unique(np.concatenate([[0.0], *edges]))
        ranges = {
            name_of(name): as_range(name, ends, setup.calendar) for name, ends in estimate.items()
        }
        self._strata = setup.definition.strata
        self.first_spreads: list[float] = []
        self._expressions: list[Expression] = []
        self._sources = [self._source(one, days, ranges) for one in series]
        self.box = Box(list(ranges), *np.transpose(list(ranges.values())))
        knobs = tuple(find_knob(name, setup.definition) for name in estimate)
        self.shown = Design(origin, knobs, float(days[-1]))
        bare = attrs.evolve(origin, setup=attrs.evolve(setup, outcomes={}), row_days=tuple(days))
        self.runner = Runner(
            Design(bare, knobs, float(days[-1]), Keep.ALL, tuple(self._expressions), False)
        )
        self.knobs, self._nudges = len(knobs), _NUDGE * np.eye(len(ranges))

    def _place(self, expression: Expression | None) -> int | float:
        if expression is None or isinstance(expression, Number):
            return 1.0 if expression is None else expression.value
        return self._observe(expression)

    def _observe(self, expression: Expression) -> int:
        self._expressions.append(expression)
        return len(self._expressions) - 1

    def _terms(self, value: Expression, series: Observed) -> list[tuple[Expression, Expression]]:
        """Pair a value with the share of it that is reported, group by group if that may differ."""
        reporting = series.observation.reporting
        if isinstance(reporting, Number) or not self._strata.axes:
            return [(value, reporting)]
        if series.since is None:
            return [(reporting * value, Number(1.0))]
        groups = Breakdown.by_every_axis(self._strata).selections
        return [(Selection(value, labels), Selection(reporting, labels)) for labels in groups]

    def _source(
        self, series: Observed, days: Floats, ranges: dict[str, tuple[float, float]]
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
        is_count = series.since is not None
        value = Operation("cumulative", (observation.x,)) if is_count else observation.x
        return _Source(
            series,
            rows=np.searchsorted(days, series.until),
            rows_before=None if series.since is None else np.searchsorted(days, series.since),
            terms=[(self._observe(x), self._place(y)) for x, y in self._terms(value, series)],
            spread=self._place(given),
            unknown=unknown,
        )

    def predictions(self, points: Floats) -> list[tuple[Floats, Floats]]:
        """Return each series' mean and spread, by point and datum."""
        values = self.box.values(points)
        harvest = self.runner.run(values[:, : self.knobs])
        observed, days = harvest.observed, self.runner.days
        if harvest.ends.min() < days[-1]:  # a Stop leaves the later data without a prediction
            observed[:, days > just_after(harvest.ends[:, None])] = np.nan
        return [source.prediction(observed, values) for source in self._sources]

    def costs(self, points: Floats) -> Floats:
        """Return the cost at each point."""
        total = np.zeros(len(points))
        with np.errstate(all="ignore"):
            for series, (mean, spread) in zip(self.series, self.predictions(points), strict=True):
                total -= series.observation._log_density(series.values, mean, spread).sum(axis=1)
        return np.where(np.abs(total) < IMPOSSIBLE, total, IMPOSSIBLE)

    def _stencil(self, point: Floats, free: Any) -> tuple[Floats, Floats]:
        """Return a point, those just above it, and those just below; and how far apart they are."""
        nudges = self._nudges[free]
        above, below = np.minimum(point + nudges, 1), np.maximum(point - nudges, 0)
        return np.concatenate([point[None], above, below]), (above - below).sum(axis=1)

    def cost_and_slope(self, point: Floats, free: Any) -> tuple[float, Floats]:
        """Return the cost, and its gradient along the free coordinates, from one batch of runs."""
        stencil, widths = self._stencil(point, free)
        costs = self.costs(stencil)
        cost = float(costs[0])
        above, below = np.where(costs[1:] < IMPOSSIBLE, costs[1:], cost).reshape(2, -1)
        return cost, (above - below) / widths * (cost < IMPOSSIBLE)

    def information(self, point: Floats) -> Floats:
        """Return the expected Fisher information."""
        stencil, widths = self._stencil(point, slice(None))
        total = np.zeros((len(point), len(point)))
        for series, prediction in zip(self.series, self.predictions(stencil), strict=True):
            mean, spread = np.broadcast_arrays(*prediction)
            weights = series.observation._information(mean[0], spread[0])
            for values, weight in zip((mean, spread), weights, strict=True):
                above, below = values[1:].reshape(2, len(point), -1)
                slopes = np.nan_to_num((above - below) / widths[:, None])
                total += (slopes * weight) @ slopes.T
        return total
