"""The search of a box for the best policy that meets some constraints."""

from collections.abc import Callable
from typing import Any

import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.experiments.constraints import Constraints
from epiframe.experiments.response import Response

_MEMBERS_PER_NAME = 16
_CLOSINGS, _POINTS_TO_CLOSE = 4, 5
_MOST_RETESTED, _RETEST_RUNS = 12, 5  # policies, and new runs of each for every run of the search


class Landscape:
    """The objective and the violation of the constraints, remembered for every point tried."""

    def __init__(self, response: Response, sign: float, constraints: Constraints) -> None:
        self.response, self.sign, self.constraints = response, sign, constraints
        self.scales: Floats | None = None
        self.known: dict[bytes, Floats] = {}
        self.held: dict[bytes, int] = {}  # the fewest runs in which any constraint holds
        # The best of the points that are out only because some of their runs failed.
        self.passed_over: tuple[float, Floats] | None = None
        self.on_progress: Callable[[int], object] = lambda points: None

    def scores(self, columns: Floats) -> Floats:
        """Return a row of objectives and a row of violations, for points given as columns."""
        points = np.ascontiguousarray(columns.reshape(len(columns), -1).T)
        if new := [point for point in points if point.tobytes() not in self.known]:
            self._try(np.array(new))
        return np.array([self.known[point.tobytes()] for point in points]).reshape(-1, 2).T

    def _try(self, points: Floats) -> None:
        parts = [self._summary(outcomes) for outcomes in self.response.by_run(points)]
        objectives, excesses, held, is_broken = map(np.concatenate, zip(*parts, strict=True))
        excesses[is_broken] = 0.0
        if self.scales is None:  # so that constraints in different units weigh alike
            self.scales = np.where(excesses.max(axis=0) > 1e-100, excesses.max(axis=0), 1.0)
        is_hopeful = is_broken & (held >= self.constraints.needed(self.response.runs))
        for place in np.flatnonzero(is_hopeful & np.isfinite(objectives)):
            if self.passed_over is None or objectives[place] < self.passed_over[0]:
                self.passed_over = objectives[place], points[place]
        found = np.column_stack([objectives, (excesses / self.scales).sum(axis=1)])
        found[is_broken] = np.inf
        keys = [point.tobytes() for point in points]
        self.held.update(zip(keys, held, strict=True))
        self.known.update(zip(keys, found, strict=True))

    def _summary(self, outcomes: Floats) -> tuple[np.ndarray, ...]:
        self.on_progress(len(outcomes))
        is_finished: Any = np.isfinite(outcomes).all(axis=2)
        with np.errstate(invalid="ignore"):
            totals = np.where(is_finished[..., None], outcomes, 0.0).sum(axis=1)[:, 0]
            objectives = self.sign * totals / is_finished.sum(axis=1)
            missed_by = self.constraints.missed_by(outcomes[..., 1:])
        held = self.constraints.held(outcomes[..., 1:]).min(axis=1, initial=self.response.runs)
        return objectives, missed_by, held, ~is_finished.all(axis=1)

    def ranked(self) -> Floats:
        """List the points tried: the feasible by objective, then the rest by violation."""
        points = np.array([np.frombuffer(key) for key in self.known])
        return points[np.lexsort(np.array(list(self.known.values())).T)]

    def excesses(self, point: Floats, replicates: range | None = None) -> Floats:
        """Run one point again, and return its constraints' excesses."""
        return next(self.response.by_run(point[None], replicates))[..., 1:]

    def confirmed(self) -> tuple[Floats, Floats]:
        """Return the best point that is also assured on new random numbers, or else the nearest.

        The best of many is partly the luckiest. So while one fails, the next to be tried is the
        best of those that held in more of the search's runs. Its new excesses come with it.
        """
        runs, first = self.response.runs, self.response.replicates
        fresh, needed = range(first, first * (1 + _RETEST_RUNS)), self.constraints.needed(runs)
        feasible = [x for x in self.ranked() if self.known[x.tobytes()][1] == 0]
        records = np.maximum.accumulate([self.held[point.tobytes()] for point in feasible])
        levels = needed - 1 + np.geomspace(1, records[-1] - needed + 1, _MOST_RETESTED).round()
        tried = []
        for place in np.unique(np.searchsorted(records, levels)):
            excesses = self.excesses(feasible[place], fresh)
            tried.append((self.constraints.held(excesses).min(), feasible[place], excesses))
            if not self.constraints.missed_by(excesses).any():
                break
        return max(tried, key=lambda entry: entry[0])[1:]


def _close_in(landscape: Landscape) -> None:
    """Move from the best point up to the limits, towards the nearest that would be better."""
    for _ in range(_CLOSINGS):
        points = landscape.ranked()
        objectives, violations = landscape.scores(points.T)
        if violations[0] > 0 or not len(better := points[objectives < objectives[0]]):
            return
        distances = np.linalg.norm((better - points[0]) / np.ptp(points, axis=0), axis=1)
        line = np.linspace(points[0], better[np.argmin(distances)], _POINTS_TO_CLOSE + 2)
        landscape.scores(line[1:-1].T)


def search(landscape: Landscape, bounds: Floats, budget: int) -> None:
    """Survey a box, and go on by differential evolution from the best points."""
    from scipy import optimize, stats  # noqa: PLC0415 (slow to import)

    random = np.random.default_rng(landscape.response.seed)
    low, high = bounds.T
    survey = stats.qmc.Sobol(len(bounds), seed=random).random_base2(int(np.log2(budget / 2)))
    # Stretched a little and clipped, the survey also covers the faces of the box.
    landscape.scores(np.clip(low + (high - low) * (1.02 * survey - 0.01), low, high).T)
    members = landscape.ranked()[: min(_MEMBERS_PER_NAME * (len(bounds) + 1), max(budget // 20, 5))]
    if landscape.scores(members[0])[1, 0] == np.inf:
        return
    # Under an assurance the budget is small, and evolution alone would stop short of the limit.
    is_assured = landscape.constraints.assurance is not None
    left = budget - len(survey) - is_assured * _CLOSINGS * _POINTS_TO_CLOSE
    is_feasible = optimize.NonlinearConstraint(
        lambda x: landscape.scores(x)[1:].reshape(1, *x.shape[1:]), -np.inf, 0
    )
    with np.errstate(invalid="ignore"):  # failed runs score infinity
        optimize.differential_evolution(
            lambda columns: landscape.scores(columns)[0],
            bounds,
            strategy="rand1bin",
            maxiter=left // len(members),
            tol=1e-9,
            init=members,
            constraints=[is_feasible],
            seed=random,
            polish=False,
            updating="deferred",
            vectorized=True,
        )
    if is_assured:
        _close_in(landscape)
