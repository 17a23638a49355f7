"""The search for the longest step that is within a tolerance.

Error need not grow with the step: one that happens to land on a jump, or whose errors cancel, can
pass where shorter ones fail. So the search first goes down until steps are safely within, and
then up in small strides as far as the first that fails.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

MOST_STEPS = 1e8  # in one trial
_MANY_STEPS = 50_000  # past which trials are costly, and where each step lands matters little
_DOWN = 0.618  # no simple fraction, so that lucky steps do not follow one another
_SAFE_SHARE, _SAFE_PASSES = 0.25, 3
_SMALLEST_STRIDE, _LARGEST_STRIDE = 1.01, 1.17
_RESOLUTION, _SHORTEST_MOVE = 1.002, 1.0011  # the second is more than `_tidy` can undo
# Shares of the answer that are also tried: a few, or very many where the error is jagged.
_CHECKED, _COMBED = (0.75, 0.83, 0.89, 0.94, 0.97, 0.99), tuple(np.geomspace(0.75, 0.997, 95))
_JAGGED = 0.1  # a fall in the error as the step grows, as a share of the tolerance


class StepSearch:
    """Searches the steps of one solver."""

    def __init__(
        self,
        error_at: Callable[[float], float],
        known: Mapping[float, float],
        tolerance: float,
        order: int,
        span: tuple[float, int],
    ) -> None:
        """Take a step's error, infinite if it overdraws or fails, and a trial's days and runs."""
        self._error_at, self._errors, self._tolerance = error_at, dict(known), tolerance
        self._order, self._end, self._days_stepped = order, span[0], math.prod(span)

    def longest(self) -> float:
        """Return the longest step that passes, with no failure found below. NaN if none will do."""
        while not math.isnan(safe := self._descend()):
            dt = self._ascend(safe)
            if self._is_confirmed(dt):
                return dt
        return math.nan

    def _is_confirmed(self, dt: float) -> bool:
        def all_pass(shares: tuple[float, ...]) -> bool:
            return all(self._passes(_tidy(dt * share)) for share in shares)

        if self._is_costly(dt):
            return all_pass(_CHECKED[-2:])
        if not all_pass(_CHECKED):
            return False
        errors = self._errors_up_to(dt)
        falls = np.maximum.accumulate(errors) - errors
        return bool(falls.max() <= _JAGGED * self._tolerance) or all_pass(_COMBED)

    def _errors_up_to(self, longest: float) -> list[float]:
        return [error for dt, error in sorted(self._errors.items()) if dt <= longest]

    def _error(self, dt: float) -> float:
        if dt not in self._errors:
            self._errors[dt] = self._error_at(dt)
        return self._errors[dt]

    def _passes(self, dt: float) -> bool:
        return self._error(dt) <= self._tolerance

    def _is_costly(self, dt: float) -> bool:
        return self._days_stepped / dt > _MANY_STEPS

    def _shortest_failure(self) -> float:
        return min((dt for dt in self._errors if not self._passes(dt)), default=math.inf)

    def _room(self, dt: float) -> float:
        """Return the factor on a step that would bring its error to the limit, going by order."""
        return float((self._tolerance / max(self._error(dt), 1e-300)) ** (1 / self._order))

    def _descend(self) -> float:
        """Go down from the shortest failure, to a step below which none is to be expected."""
        dt, passes = min(self._shortest_failure(), max(self._errors), self._end), 0
        while self._days_stepped / dt <= MOST_STEPS or dt in self._errors:
            passes = passes + 1 if self._passes(dt) else 0
            is_well_within = self._error(dt) <= _SAFE_SHARE * self._tolerance
            if passes >= (1 if self._is_costly(dt) else _SAFE_PASSES * (2 - is_well_within)):
                return dt
            is_foreseen = self._is_costly(dt) and self._error(dt) < math.inf
            dt = _tidy(dt * (self._room(dt) / _SHORTEST_MOVE if is_foreseen else _DOWN))
        return math.nan

    def _ascend(self, dt: float) -> float:
        """Stride up to the first failure, more finely as the error nears the limit. Then bisect."""
        while dt < self._end and (ceiling := self._shortest_failure()) > dt * _RESOLUTION:
            if self._is_costly(dt):
                stride = min(max(self._room(dt), _SHORTEST_MOVE), 1 / _DOWN)
            else:
                headroom = self._tolerance / max(*self._errors_up_to(dt), 1e-300)
                stride = min(max(headroom ** (1 / 24), _SMALLEST_STRIDE), _LARGEST_STRIDE)
            longer = min(_tidy(min(dt * stride, math.sqrt(dt * ceiling))), self._end)
            dt = longer if self._passes(longer) else dt
        ceiling = self._shortest_failure()
        return max(x for x in self._errors if x < ceiling and x <= self._end)


def _tidy(dt: float) -> float:
    """Round a step, so that the one which is printed is the one which was tried."""
    return float(f"{dt:.4g}")
