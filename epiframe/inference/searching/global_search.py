"""The global search: rounds of local searches, until the best optimum has been found again."""

import contextlib
import math
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import stats

from epiframe.batches.progress import progress_bar
from epiframe.engine.evaluation import Floats
from epiframe.inference.likelihood import IMPOSSIBLE, Likelihood, LocalOptimum
from epiframe.inference.searching.diagnostics import misfit_at
from epiframe.inference.searching.local_search import make_sure
from epiframe.inference.searching.scoring import ascend
from epiframe.modeling.parts import ByGroup

_SURVEY_PER_UNKNOWN = 64
_DECADES = 10  # below the top of a range that begins at 0, which a survey also covers
_AS_GOOD = 0.05  # in log-likelihood
_SAME_POINT = 1e-5
# Runs for each unknown after which no further round begins: compiled, and through Python.
_ENOUGH_RUNS, _ENOUGH_SLOW_RUNS = 25_000, 1_500
# Rounds that must find nothing better, unless most searches agree: more if the best is suspect.
_QUIET_ROUNDS, _QUIET_ROUNDS_IF_BAD = 2, 4
_MOSTLY, _RARELY = 0.75, 0.2  # of the searches reach the best
_PATTERN = 4.0  # standard deviations of the count of neighbours on one side
_MOST_STARTS_PER_UNKNOWN = 8


class _BudgetSpentError(Exception):
    """The search has made all the runs that it may."""


class GlobalSearch:
    """One search for the maximum-likelihood estimate."""

    def __init__(
        self, likelihood: Likelihood, starts: int, budget: int | None, random: np.random.Generator
    ) -> None:
        self.likelihood, self.starts, self.budget, self.random = likelihood, starts, budget, random
        each = _ENOUGH_RUNS if likelihood.runner.is_compiled else _ENOUGH_SLOW_RUNS
        self.enough, self.runs = budget or each * likelihood.varied_count, 0
        self.optima: list[LocalOptimum] = []  # where each local search ended
        self.best = self.best_tried = LocalOptimum(self._own_values(), IMPOSSIBLE)

    def search(self, progress: bool | None) -> LocalOptimum:
        """Return the best optimum. It has converged only if it was reached, and reached twice."""
        with progress_bar(self.enough, progress) as bar, contextlib.suppress(_BudgetSpentError):
            self.likelihood.on_nlls = lambda points, nlls: self._note(points, nlls, bar)
            try:
                self._rounds()
            finally:
                del self.likelihood.on_nlls
        is_better = self.best_tried.nll < self.best.nll - _AS_GOOD
        best = self.best_tried if is_better else self.best
        is_converged = best.is_converged and sum(self._is_same(x, best) for x in self.optima) > 1
        return attrs.evolve(best, is_converged=is_converged, rivals=tuple(self.optima))

    def _note(self, points: Floats, nlls: Floats, bar: Any) -> None:
        self.runs += len(points)
        bar.update(len(points))
        if nlls.min() < self.best_tried.nll:
            self.best_tried = LocalOptimum(points[nlls.argmin()].copy(), float(nlls.min()))
        if self.budget is not None and self.runs >= self.budget:
            raise _BudgetSpentError

    def _rounds(self) -> None:
        count, quiet = self.starts, -1
        starts = np.vstack([self._survey(count), self.best.point])
        while True:
            quiet = 0 if self._improves_from(starts) else quiet + 1
            if self.best.nll >= IMPOSSIBLE or self.runs >= self.enough or self._is_settled(quiet):
                return
            count = max(
                min(2 * count, _MOST_STARTS_PER_UNKNOWN * self.likelihood.varied_count), self.starts
            )
            starts = self._survey(count)

    def _improves_from(self, starts: Floats) -> bool:
        before = self.best
        points, nlls = ascend(self.likelihood, starts, before.nll)
        found = [
            LocalOptimum(points[k], float(nlls[k]))
            for k in np.argsort(nlls)
            if nlls[k] < IMPOSSIBLE
        ]
        if found and not self._is_same(found[0], before):
            found[0] = make_sure(self.likelihood, found[0])
        self.optima += found
        if found and found[0].nll < before.nll and not self._is_same(found[0], before):
            self.best = found[0]
        return self.best is not before

    def _is_same(self, one: LocalOptimum, other: LocalOptimum) -> bool:
        varied_count, sizes = self.likelihood.varied_count, self.likelihood.box.sizes(other.point)
        gap = np.abs((one.point - other.point) / sizes)[:varied_count].max()
        is_near = gap < _SAME_POINT and other.nll < IMPOSSIBLE
        return bool(abs(one.nll - other.nll) < _AS_GOOD or is_near)

    def _is_settled(self, quiet: int) -> bool:
        hits = sum(self._is_same(optimum, self.best) for optimum in self.optima)
        if hits < 2:
            return False
        share, point = hits / len(self.optima), self.best.point
        predictor, values = self.likelihood.predictor, self.likelihood.box.values(point)
        if share < _RARELY or misfit_at(predictor, values) or self._has_pattern(point):
            return quiet >= _QUIET_ROUNDS_IF_BAD
        return share >= _MOSTLY or quiet >= _QUIET_ROUNDS

    def _has_pattern(self, point: Floats) -> bool:
        """Tell whether the data stay on one side of the fit for long, however wide the noise."""
        for prediction in self.likelihood.predictions(point[None]):
            values = prediction.series.as_means(prediction.series.values)
            sides = np.sign(values - prediction.mean[0]) * (values != 0)
            if sides[1:] @ sides[:-1] > _PATTERN * math.sqrt(len(sides)):
                return True
        return False

    def _survey(self, count: int) -> Floats:
        """Survey the box, and return its best points and some others from its better half."""
        likelihood, varied_count = self.likelihood, self.likelihood.varied_count
        size = min(max(_SURVEY_PER_UNKNOWN * varied_count, 4 * count), max(self.enough // 4, 2))
        shares = stats.qmc.Sobol(varied_count, seed=self.random).random_base2(
            math.ceil(math.log2(size))
        )
        points, nlls = self._ranked(shares)
        # The very best tend to lie in one broad basin, which need not be the deepest.
        places = np.arange(count) + len(points) // 2 * np.linspace(0, 1, count) ** 3
        wanted = np.unique(places.astype(int).clip(max=len(points) - 1))
        from_zero = likelihood.box.low[:varied_count] == 0
        if not from_zero.any():
            return np.asarray(points[wanted])
        # A range from 0 says nothing of the scale of its unknown, which may be far below its top.
        is_small = from_zero & (self.random.random(shares.shape) < 0.5)
        small, small_nlls = self._ranked(np.where(is_small, 10 ** (-_DECADES * shares), shares))
        return np.vstack([points[wanted], small[small_nlls < nlls[0]][: max(count // 2, 1)]])

    def _ranked(self, shares: Floats) -> tuple[Floats, Floats]:
        spreads = self._first_spreads()
        points = np.column_stack([shares, np.tile(spreads, (len(shares), 1))])
        order = np.argsort(nlls := self.likelihood.nlls(points), kind="stable")
        return points[order], nlls[order]

    def _first_spreads(self) -> Floats:
        box, varied_count = self.likelihood.box, self.likelihood.varied_count
        return box.points(np.r_[box.low[:varied_count], self.likelihood.first_spreads])[
            varied_count:
        ]

    def _own_values(self) -> Floats:
        """Return the model's own values as a point. One that is no number is mid-range."""
        batch, box = self.likelihood.shown, self.likelihood.box
        scenario, values = batch.scenario, box.values(np.full(len(box.names), 0.5))
        for place, parameter in enumerate(batch.varied):
            own = parameter.declared_in(scenario.definition)
            own = own.get(parameter.label, own.others) if isinstance(own, ByGroup) else own
            if isinstance(own, (float, pd.Timestamp)) and own == own:  # noqa: PLR0124 (not NaN)
                values[place] = scenario.calendar.day(own, parameter.name)
        return np.append(box.points(values)[: len(batch.varied)], self._first_spreads())
